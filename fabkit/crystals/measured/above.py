"""How far a made device's spectrum from above lies from its design's."""

from collections.abc import Iterator, Sequence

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


def spectrum_shifts(design: LatticeSpec, made: LatticeSpec) -> Floats:
    """ln(λ made / λ designed) of the design's strong resonances or, with none, of its spectrum's outline."""
    assert design.spectrum is not None and design.period_nm and made.period_nm
    given = sample_values(design.spectrum.wavelength_nm)
    ends = np.array([given.min(), given.max()])
    wider = (ends * np.exp([-_REACH, _REACH])).clip(*common_range_nm(film_materials(made).materials))
    truncation = choose_truncation(design, design.period_nm)
    if wanted := resonances_at(design, design.period_nm, truncation):
        light = design.spectrum.replace(wavelength_nm=wider)
        found = resonances_at(unchecked_copy(made, spectrum=light), made.period_nm, truncation)
        if shifts := list(_resonance_shifts(wanted, found)):
            return np.array(shifts)
    designed = _reflectance(LatticeSample(design, design.period_nm, truncation), ends)
    return _outline_shift(designed, _reflectance(LatticeSample(made, made.period_nm, truncation), wider))


def _resonance_shifts(wanted: Sequence[FilmResonance], found: Sequence[FilmResonance]) -> Iterator[float]:
    """The main one first, and each to its like: in the same light, and nearest in wavelength and Q."""
    strongest = max(one.strength for one in wanted)
    main, *others = sorted(wanted, key=prominence, reverse=True)
    for one in (main, *(one for one in others if one.strength > _WEAK * strongest)):
        ratios = np.log(
            [
                (other.wavelength_nm / one.wavelength_nm, other.Q / one.Q)
                for other in found
                if (other.angle_deg, other.polarization) == (one.angle_deg, one.polarization)
            ]
        )
        if len(ratios) and abs(nearest := ratios[np.argmin(np.abs(ratios) @ (1, 0.02)), 0]) < _REACH:
            yield nearest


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
