"""The wavelength shifts between a fabricated device's spectrum from above and that of its design.

A shift is ln(λ fabricated / λ designed).
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.spectrum.film import film_materials
from fabkit.crystals.spectrum.sample import LatticeSample, choose_truncation, resonances_at
from fabkit.crystals.spectrum.solve import FilmResonance, prominence
from fabkit.fitting.cone import polarised
from fabkit.materials.indices import common_range_nm
from fabkit.spec.base import sample_values, unchecked_copy
from fabkit.spec.lattice import LatticeSpec

_MAX_SHIFT = 0.05
"""The largest shift that is sought. It is a heuristic: a wider search copes with larger fabrication errors,
but is more likely to pair a resonance with a different mode.
"""
_MIN_RELATIVE_STRENGTH = 0.3
"""Resonances weaker than this fraction of the strongest one's amplitude, or about a tenth of its power, are
not tracked.
"""
_SPECTRUM_POINTS = 600
"""The wavelengths at which two line shapes are compared. More resolve finer features, and take longer."""
_MIN_CONTRAST = 0.05
"""A spectrum whose R varies by less than this is treated as featureless, since its shift is ill defined."""


def spectrum_shifts(design: LatticeSpec) -> Callable[[LatticeSpec], Floats]:
    """Return a function that gives the shifts of the design's strong resonances in a fabricated device.

    The main resonance comes first, and is NaN if it has no counterpart. The shift of the whole line shape is
    used instead if the design has no resonance, or if its only strong one has no counterpart. The array is
    empty if the design has neither a resonance nor a line shape that can be matched.
    """
    light, period_nm = design.spectrum, design.period_nm
    assert light is not None and period_nm
    wavelength_nm = sample_values(light.wavelength_nm)
    span_nm = np.array([wavelength_nm.min(), wavelength_nm.max()])
    truncation = choose_truncation(design, period_nm)
    tracked = _strong_resonances(resonances_at(design, period_nm, truncation))
    design_spectrum = cache(lambda: _reflectance(LatticeSample(design, period_nm, truncation), span_nm))

    def shifts_of(fabricated: LatticeSpec) -> Floats:
        assert fabricated.period_nm
        range_nm = common_range_nm(film_materials(fabricated).materials)
        wider_nm = (span_nm * np.exp([-_MAX_SHIFT, _MAX_SHIFT])).clip(*range_nm)
        if tracked:
            widened = unchecked_copy(fabricated, spectrum=light.replace(wavelength_nm=wider_nm))
            candidates = resonances_at(widened, fabricated.period_nm, truncation)
            main, *others = (_resonance_shift(resonance, candidates) for resonance in tracked)
            if others or not np.isnan(main):
                return np.array([main, *(shift for shift in others if not np.isnan(shift))])
        sample = LatticeSample(fabricated, fabricated.period_nm, truncation)
        shifts = _lineshape_shift(design_spectrum(), _reflectance(sample, wider_nm))
        return np.array([np.nan]) if tracked and not len(shifts) else shifts

    return shifts_of


def _strong_resonances(resonances: Sequence[FilmResonance]) -> list[FilmResonance]:
    """Return the main resonance, followed by the other strong ones."""
    ranked = sorted(resonances, key=prominence, reverse=True)
    threshold = _MIN_RELATIVE_STRENGTH * max((resonance.strength for resonance in ranked), default=0.0)
    return ranked[:1] + [resonance for resonance in ranked[1:] if resonance.strength > threshold]


def _resonance_shift(designed: FilmResonance, candidates: Sequence[FilmResonance]) -> float:
    """Return the shift from a designed resonance to its counterpart, or NaN if it has none nearby.

    The counterpart has the same angle and polarisation, and is nearest in ln λ and ln Q. The weight of ln Q
    is 0.02, so a factor of e in Q counts as much as 2% in wavelength.
    """
    incidence = designed.angle_deg, designed.polarization
    matches = [other for other in candidates if (other.angle_deg, other.polarization) == incidence]
    ratios = [(other.wavelength_nm / designed.wavelength_nm, other.Q / designed.Q) for other in matches]
    log_ratios = np.log(ratios)
    nearest = log_ratios[np.argmin(np.abs(log_ratios) @ (1, 0.02)), 0] if len(log_ratios) else np.nan
    return float(nearest) if abs(nearest) < _MAX_SHIFT else np.nan


def _reflectance(sample: LatticeSample, span_nm: Floats) -> tuple[Floats, Floats]:
    """Return ln λ and R across `span_nm`, for the first angle and polarisation of the spec's `[spectrum]`."""
    light = sample.spec.spectrum
    assert light is not None
    wavelength_nm = np.geomspace(span_nm[0], span_nm[1], _SPECTRUM_POINTS)
    polarization = "p" if light.polarization[0] == "p" else "s"
    rays = polarised(sample_values(light.angle_deg)[:1], polarization, light.azimuth_deg or 0.0)
    return np.log(wavelength_nm), sample.respond(wavelength_nm, rays, "R")[0]


def _lineshape_shift(designed: tuple[Floats, Floats], fabricated: tuple[Floats, Floats]) -> Floats:
    """Return the shift that best aligns two spectra, each given as ln λ and R, in an array of length 1.

    It minimises the variance of their difference, in steps of 5e-5. The array is empty if the best shift is
    at the end of the range, or if the designed spectrum is featureless.
    """
    shifts = np.linspace(-_MAX_SHIFT, _MAX_SHIFT, 2001)
    variances = [np.var(np.interp(designed[0] + shift, *fabricated) - designed[1]) for shift in shifts]
    best = int(np.argmin(variances))
    return shifts[[best] if 0 < best < len(shifts) - 1 and np.ptp(designed[1]) > _MIN_CONTRAST else []]
