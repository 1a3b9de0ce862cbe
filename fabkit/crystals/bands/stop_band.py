"""The stop band of a nanobeam or a grating, in the terms of coupled-mode theory.

A uniform Bragg grating is described by its Bragg wavelength λ, its coupling coefficient κ and the group index
n_g of the underlying waveguide. The band edges lie where the detuning equals ±κ, so their distance Δλ gives

    κ = π n_g Δλ / λ².

All wavelengths are those in vacuum, and all figures include material dispersion.
"""

import math
from dataclasses import dataclass

import numpy as np

from fabkit.crystals.bands.solve import SolvedCell
from fabkit.solvers.pwe.gaps import Gap
from fabkit.solvers.slab.zone_edge import AXIAL_ZONE_EDGE, bragg_pair

_DISPERSION_STEP = 0.01
"""The relative step in frequency over which the slope of the material dispersion is taken. It spans several
points of the dispersion table, whose interpolation is only piecewise linear."""


@dataclass(frozen=True)
class StopBand:
    """The stop band of an infinitely long nanobeam or grating.

    Attributes:
        center_nm: the Bragg wavelength, midway between the band edges.
        width_nm: the distance between the band edges.
        center_error_nm, width_error_nm: the solver's estimated errors.
        group_index: that of the underlying waveguide at the Bragg wavelength. It is None if the stop band is
            not bounded by two guided modes at the zone edge, where coupled-mode theory does not apply.
    """

    center_nm: float
    width_nm: float
    center_error_nm: float
    width_error_nm: float
    group_index: float | None

    @property
    def kappa_per_mm(self) -> float | None:
        """The coupling coefficient of the field amplitudes. A length L reflects tanh²(κL) at the centre."""
        return self.group_index and 1e6 * math.pi * self.group_index * self.width_nm / self.center_nm**2


def stop_band_of(solved: SolvedCell, gap: Gap | None = None) -> StopBand | None:
    """Return the stop band that corresponds to `gap`, by default the target gap.

    The result is None for a 2D crystal, and if there is no such gap.
    """
    gap = gap or solved.target_gap
    if gap is None or solved.period_nm is None or solved.spec.periodicity == "crystal":
        return None
    short_nm, long_nm = solved.period_nm / gap.upper, solved.period_nm / gap.lower
    center_nm = (short_nm + long_nm) / 2
    center_error_nm = center_nm * (gap.lower_error + gap.upper_error) / 2
    group_index = _group_index(solved, gap)
    return StopBand(center_nm, long_nm - short_nm, center_error_nm, center_nm * gap.error, group_index)


def _group_index(solved: SolvedCell, gap: Gap) -> float | None:
    """Return the group index of the underlying waveguide with material dispersion, or None if it has none.

    The solver's group index holds for fixed permittivities. It is divided by the derivative of the corrected
    frequency with respect to the solved one, averaged over the two band edges.
    """
    if len(gap.below) > 1 or gap.lower_on_light_line or gap.upper_on_light_line:
        return None
    ((polarization, band),) = gap.below.items()
    bands, k_points = solved.crystal.bands[polarization], AXIAL_ZONE_EDGE
    pair = bragg_pair(bands, band)
    if pair is None or math.isnan(group_index := pair.group_index()):
        return None
    frequencies = bands.frequencies(k_points)
    stepped = np.multiply.outer([1 - _DISPERSION_STEP, 1 + _DISPERSION_STEP], frequencies)
    slopes = np.diff(solved.correct(polarization, k_points, stepped), axis=0) / np.diff(stepped, axis=0)
    return group_index / float(slopes[0][np.isin(frequencies, pair.frequencies)].mean())
