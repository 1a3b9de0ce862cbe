"""A waveguide's bands in a gap, solved at a few k-points and interpolated with their group velocities."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator
from scipy.optimize import linear_sum_assignment

from fabkit.core.arrays import Floats
from fabkit.core.progress import progress, tracked
from fabkit.core.threads import single_blas_thread
from fabkit.solvers.slab.defects.anchor import ModeAnchor, Variants, derivatives_of, is_bound
from fabkit.solvers.slab.defects.iteration import SupercellModes
from fabkit.solvers.slab.defects.observables import (
    ModePicture,
    energy_density,
    first_order_shifts,
    picture_of,
)
from fabkit.solvers.slab.defects.search import sector_modes
from fabkit.solvers.slab.defects.setting import RESOLUTIONS, Setting, Window, first_settings, grid_error
from fabkit.solvers.slab.defects.supercell import DefectStructure
from fabkit.solvers.slab.defects.tails import Tail, tails_of

K_POINTS = np.linspace(0, 0.5, 21).round(9)
"""Where bands are solved, in units of 2π over the pitch."""

_LISTED_STEP = 0.005
_UNDER_LIGHT = 0.012
"""A mode must lie this share under the light line. Closer, a band bends too sharply to interpolate."""
_STEP, _LEAKY = 5e-4, 1e-5
_ALIKE = 0.6
"""The least overlap of a band's fields at neighbouring k-points."""
_MOST_BANDS = 24
_MOST_ROUNDS, _SLACK = 5, 3


@dataclass(frozen=True, eq=False)
class WaveguideBand:
    """One band, where it is guided. Its picture, tails and anchor are those of its last k-point.

    Attributes:
        k: ascending, in units of 2π over the pitch.
        frequencies, velocities: a/λ, and the group velocity in units of c.
        frequency_error: the estimated relative error of a frequency.
        parity: of Hz (TE) or Ez (TM) under y → −y, or 0 without that mirror.
        derivatives: ∂ln ω/∂p along the band, for each of the variants.
    """

    k: Floats
    frequencies: Floats
    velocities: Floats
    frequency_error: float
    parity: int
    derivatives: Mapping[Hashable, Floats]
    tails: tuple[Tail | None, Tail | None]
    picture: ModePicture
    setting: Setting
    anchor: ModeAnchor


@dataclass(frozen=True, eq=False)
class _Point:
    setting: Setting
    modes: SupercellModes
    row: int

    @property
    def mode(self) -> SupercellModes:
        return self.modes[self.row : self.row + 1]

    @property
    def frequency(self) -> float:
        return float(self.modes.frequencies[self.row].real)


def solve_waveguide(
    structure: DefectStructure,
    window: Window,
    projected: Callable[[float], Window],
    accuracy: float,
    variants: Variants,
) -> list[WaveguideBand]:
    """The bands that enter the gap `window`: the even ones first, and of each parity the lowest first.

    `projected` gives the gap at one k, in which a band is followed beyond the window.
    """
    settings, bands = first_settings(structure, window), []
    with single_blas_thread(), progress("Waveguide bands", len(settings)) as update:
        for done, first in enumerate(settings):
            setting = replace(first, resolution=RESOLUTIONS[1])
            for rounds in range(_MOST_ROUNDS):
                chains = [
                    chain
                    for chain in _linked(
                        [_solved_at(setting, k, projected(k)) for k in tracked("k-points", K_POINTS)]
                    )
                    if len(chain) > 1 and any(window[0] < point.frequency < window[1] for point in chain)
                ]
                errors = np.reshape([_errors(chain) for chain in chains], (-1, 3))
                # A higher band gets its error too, but only a large one is worth another round.
                ends = np.array([chain[-1].frequency for chain in chains])
                weights = np.where(ends > ends.min(initial=np.inf), 1 / _SLACK, 1)[:, None]
                better = _improved(setting, (weights * errors).max(axis=0, initial=0), accuracy, window[1])
                if better == setting or not better.fits(window[1]) or rounds == _MOST_ROUNDS - 1:
                    break
                setting = better
            bands += [
                _band(chain, float(parts.sum()), variants)
                for chain, parts in zip(chains, errors, strict=True)
            ]
            update(done + 1, "")
    return sorted(bands, key=lambda band: (band.parity < 0, band.k[-1] < 0.5, band.frequencies[-1]))


def _solved_at(setting: Setting, k: float, window: Window) -> list[_Point]:
    structure, setting = setting.structure, replace(setting, phases=(k, 0.5))
    top = window[1]
    if structure.film is not None:
        top = min(top, k / structure.geometry.pitch / structure.film.cladding_index * (1 - _UNDER_LIGHT))
    if not window[0] < top:
        return []
    clusters = setting.search((window[0], top))
    return [
        _Point(setting, modes, row)
        for setting, modes in sector_modes(setting, clusters, (window[0], top), False, _MOST_BANDS).groups
        for row in np.flatnonzero(is_bound(modes)).tolist()
        if window[0] < modes.frequencies[row].real < top
    ]


def _linked(columns: Sequence[list[_Point]]) -> list[list[_Point]]:
    """Join the modes of neighbouring k-points whose periodic parts are most alike."""
    chains: list[list[_Point]] = []
    ends: list[list[_Point]] = []
    for points in columns:
        overlaps = np.reshape(
            [_overlap(chain[-1], point) for chain in ends for point in points], (len(ends), len(points))
        )
        pairs = zip(*linear_sum_assignment(overlaps, maximize=True), strict=True)
        joined = {new: ends[old] for old, new in pairs if overlaps[old, new] > _ALIKE}
        ends = [joined.get(place, []) for place in range(len(points))]
        for chain, point in zip(ends, points, strict=True):
            if not chain:
                chains.append(chain)
            chain.append(point)
    return chains


def _overlap(first: _Point, second: _Point) -> float:
    a, b = second.modes.operator.taken_from(first.modes.operator, first.mode.fields), second.mode.fields
    return float(abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b))


def _errors(chain: Sequence[_Point]) -> Floats:
    """Those of the grid, the supercell's width and the degree: the worst at the band's middle and end."""
    errors: list[list[float]] = []
    for point in (chain[len(chain) // 2], chain[-1]):
        setting = point.setting
        coarser = max(each for each in RESOLUTIONS if each < setting.resolution)
        others = [replace(setting, resolution=coarser), replace(setting, phases=(setting.phases[0], 0.0))]
        others += [replace(setting, degree=setting.degree + 2)] if setting.structure.film else []
        grid, width, *depth = (
            abs(other.follow(point.modes).frequencies[point.row].real / point.frequency - 1)
            for other in others
        )
        errors.append(
            [
                float(grid_error(setting.structure, coarser, setting.resolution, grid)),
                width / 2,
                1.5 * sum(depth),
            ]
        )
    return np.asarray(np.max(errors, axis=0))


def _improved(setting: Setting, errors: Floats, accuracy: float, frequency: float) -> Setting:
    grid, width, depth = errors / accuracy
    setting = (setting.finer(frequency) or setting) if grid > 0.7 else setting
    setting = setting.larger() if width > 0.2 else setting
    return replace(setting, degree=setting.degree + 2) if depth > 0.25 else setting


def _band(chain: Sequence[_Point], error: float, variants: Variants) -> WaveguideBand:
    last, structure = chain[-1], chain[-1].setting.structure
    solved_k, frequencies = np.array([(point.setting.phases[0], point.frequency) for point in chain]).T
    # Where a band leaks into the other polarisation, T is not Hermitian and its neighbours give the slope.
    rough = PchipInterpolator(solved_k, frequencies)(solved_k, 1)
    slopes = [
        slope if abs(point.mode.losses[0]) > _LEAKY and point.setting.phases[0] < 0.5 else _slope(point)
        for point, slope in zip(chain, rough, strict=True)
    ]
    spline = CubicHermiteSpline(solved_k, frequencies, slopes)
    k = np.linspace(solved_k[0], solved_k[-1], 1 + round(np.ptp(solved_k) / _LISTED_STEP)).round(9)
    found = [derivatives_of(point.setting, point.mode, variants) for point in chain]
    operator = last.modes.operator
    return WaveguideBand(
        k,
        spline(k),
        spline(k, 1) * structure.geometry.pitch,
        error,
        last.setting.parities[1] * (1 if structure.polarization == "TE" else -1),
        {key: np.interp(k, solved_k, [each[key][0] for each in found]) for key in variants},
        tails_of(operator, energy_density(operator, last.mode.fields)[0]),
        picture_of(last.mode, (3 * structure.geometry.pitch, min(operator.axes[1].length / 2, 4))),
        last.setting,
        ModeAnchor(last.setting, last.modes, last.row),
    )


def _slope(point: _Point) -> float:
    """∂(a/λ)/∂k."""
    k, across = point.setting.phases
    others = [replace(point.setting, phases=(k + step, across)).operator() for step in (_STEP, -_STEP)]
    more, less = first_order_shifts(point.mode, others)[:, 0]
    return float((more - less) / (2 * _STEP) * point.frequency)
