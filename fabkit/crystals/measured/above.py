"""How far a made device's spectrum from above lies from its design's."""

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

_REACH = 0.05  # of the wavelength
_WEAK = 0.3  # a resonance under this share of the strongest one's amplitude is not followed
_POINTS = 600
_FLAT = 0.05  # a spectrum that changes by less has nothing to land


def spectrum_shifts(design: LatticeSpec) -> Callable[[LatticeSpec], Floats]:
    """ln(λ made / λ designed) of the design's strong resonances or, with none, of its spectrum's outline.

    If the main resonance has no like, the outline stands for it, unless another strong one would shape that.
    """
    light, period_nm = design.spectrum, design.period_nm
    assert light is not None and period_nm
    given = sample_values(light.wavelength_nm)
    ends = np.array([given.min(), given.max()])
    truncation = choose_truncation(design, period_nm)
    wanted = _followed(resonances_at(design, period_nm, truncation))
    designed = cache(lambda: _reflectance(LatticeSample(design, period_nm, truncation), ends))

    def shifts_of(made: LatticeSpec) -> Floats:
        assert made.period_nm
        wider = (ends * np.exp([-_REACH, _REACH])).clip(*common_range_nm(film_materials(made).materials))
        if wanted:
            widened = unchecked_copy(made, spectrum=light.replace(wavelength_nm=wider))
            found = resonances_at(widened, made.period_nm, truncation)
            main, *others = (_resonance_shift(one, found) for one in wanted)
            if others or not np.isnan(main):
                return np.array([main, *(shift for shift in others if not np.isnan(shift))])
        sample = LatticeSample(made, made.period_nm, truncation)
        shifts = _outline_shift(designed(), _reflectance(sample, wider))
        return np.array([np.nan]) if wanted and not len(shifts) else shifts

    return shifts_of


def _followed(resonances: Sequence[FilmResonance]) -> list[FilmResonance]:
    """The main one, and then the other strong ones."""
    ranked = sorted(resonances, key=prominence, reverse=True)
    least = _WEAK * max((one.strength for one in ranked), default=0.0)
    return ranked[:1] + [one for one in ranked[1:] if one.strength > least]


def _resonance_shift(wanted: FilmResonance, found: Sequence[FilmResonance]) -> float:
    """To its like: in the same light, and nearest in wavelength and Q. NaN if that is beyond reach."""
    ratios = np.log(
        [
            (other.wavelength_nm / wanted.wavelength_nm, other.Q / wanted.Q)
            for other in found
            if (other.angle_deg, other.polarization) == (wanted.angle_deg, wanted.polarization)
        ]
    )
    nearest = ratios[np.argmin(np.abs(ratios) @ (1, 0.02)), 0] if len(ratios) else np.nan
    return float(nearest) if abs(nearest) < _REACH else np.nan


def _reflectance(sample: LatticeSample, ends: Floats) -> tuple[Floats, Floats]:
    """ln λ, and R in the spec's first light."""
    light = sample.spec.spectrum
    assert light is not None
    wavelength_nm = np.geomspace(ends[0], ends[1], _POINTS)
    polarization = "p" if light.polarization[0] == "p" else "s"
    rays = polarised(sample_values(light.angle_deg)[:1], polarization, light.azimuth_deg or 0.0)
    return np.log(wavelength_nm), sample.respond(wavelength_nm, rays, "R")[0]


def _outline_shift(designed: tuple[Floats, Floats], made: tuple[Floats, Floats]) -> Floats:
    """The stretch of the wavelength that lays one on the other; none if that is beyond reach."""
    shifts = np.linspace(-_REACH, _REACH, 2001)
    best = int(np.argmin([np.var(np.interp(designed[0] + shift, *made) - designed[1]) for shift in shifts]))
    return shifts[[best] if 0 < best < len(shifts) - 1 and np.ptp(designed[1]) > _FLAT else []]
