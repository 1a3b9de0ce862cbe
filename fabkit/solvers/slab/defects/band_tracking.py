"""Tracking one band of a waveguide along k, from a mode that is known at one wavenumber.

Frequencies are a/λ, and the Bloch wavenumber k is in units of 2π over the pitch, which is the period along
the waveguide. Each mode is the initial guess for the next, so no search for modes is needed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.solvers.numerics.linalg import to_double_precision
from fabkit.solvers.slab.defects import observables
from fabkit.solvers.slab.defects.discretization import Discretization, ReferenceMode, Window
from fabkit.solvers.slab.defects.operator import build_operator
from fabkit.solvers.slab.defects.supercell import DefectStructure, Supercell

K_STEP = 0.005
"""The spacing in k at which bands are listed, and the smallest step along a band."""
SLOPE_TOLERANCE = 1e-9
"""The squared relative error of a field from which a group velocity is taken.

The velocity's error is first order in that of the field. At a group index of 50 it is 4% with the
eigensolver's default tolerance, and under 0.1% with this one.
"""
MIN_BAND_OVERLAP = 0.6
"""The least overlap of one band's fields at neighbouring k-points.

It is a heuristic. A higher value breaks a band where its field changes quickly, and a lower one may join
different bands.
"""
_LIGHT_LINE_MARGIN = 0.012
"""The fraction by which a mode must lie below the light line.

Closer to it, a band bends too sharply to interpolate, while a wider margin would cut more of the band off.
"""
_STRIDE = 2
"""The usual step along a band, as a multiple of `K_STEP`.

Where a flat band turns into a fast one, a cubic spline misses the group index by up to 6% with steps of
0.025, and by under 0.5% with these.
"""


def guided_limit(structure: DefectStructure, k: float) -> float:
    """Return the highest a/λ that counts as guided: the light line less a margin, or infinity in 2D."""
    if structure.film is None:
        return np.inf
    return k / structure.geometry.pitch / structure.film.light_line_index * (1 - _LIGHT_LINE_MARGIN)


def wavenumber(point: ReferenceMode) -> float:
    """Return the k at which a mode was solved."""
    return point.discretization.bloch_phases[0]


def bloch_overlap(first: ReferenceMode, second: ReferenceMode) -> float:
    """Return the overlap, from 0 to 1, of the periodic parts of two Bloch modes at different k."""
    transferred = second.modes.operator.transfer_from(first.modes.operator, first.mode.fields)
    return observables.overlap(transferred, second.mode.fields)


def follow_mode(
    point: ReferenceMode, discretization: Discretization, k: float, frequency: float
) -> ReferenceMode | None:
    """Return the mode that continues `point` in another discretisation and at another k, near `frequency`.

    The result is None if the iteration reaches no bound mode, or one of another band.
    """
    at_k = replace(discretization, bloch_phases=(k, discretization.bloch_phases[1]))
    modes = at_k.follow(point.mode, ratio=frequency / point.frequency, tolerance=SLOPE_TOLERANCE)
    followed = ReferenceMode(at_k, modes, 0)
    is_same_band = observables.is_bound(modes)[0] and bloch_overlap(point, followed) > MIN_BAND_OVERLAP
    return followed if is_same_band else None


def track_band(
    start: ReferenceMode, gap: Callable[[float], Window], max_loss: float = np.inf
) -> list[ReferenceMode]:
    """Return the modes of the band through `start` by ascending k, as far as it is guided on each side.

    A mode is guided if it is bound, lies below the light line, and lies in the range of a/λ that `gap` gives
    for its k. Its 1/Q must also be under `max_loss`. A step that fails is shortened, so each end of the band
    is located to within `K_STEP`.
    """
    discretization = start.discretization

    def is_guided(k: float, frequency: float) -> bool:
        low, high = gap(k)
        return low < frequency < min(high, guided_limit(discretization.structure, k))

    def next_mode(points: list[ReferenceMode], direction: int) -> ReferenceMode | None:
        known_k, known = np.transpose([(wavenumber(point), point.frequency) for point in points[-3:]])
        extrapolation = np.polyfit(known_k, known, len(known) - 1)
        for stride in range(_STRIDE, 0, -1):
            k = round(wavenumber(points[-1]) + direction * stride * K_STEP, 9)
            guess = float(np.polyval(extrapolation, k))
            if 0 <= k <= 0.5 and is_guided(k, guess):
                point = follow_mode(points[-1], discretization, k, guess)
                if point is not None and is_guided(k, point.frequency) and point.mode.losses[0] < max_loss:
                    return point
        return None

    points = [start]
    for direction in (-1, 1):
        points.reverse()
        while (point := next_mode(points, direction)) is not None:
            points.append(point)
    return points


def band_shifts(points: Sequence[ReferenceMode], structures: Sequence[DefectStructure]) -> Floats:
    """Return Δln ω of a band's modes in each slightly different structure, with shape (structures, modes).

    These are first-order shifts, by the Hellmann–Feynman theorem. If a structure's supercell is wider, the
    grid is stretched with it. A bandwidth depends on their second derivative along k, so they are computed in
    double precision.
    """
    base = points[0].discretization
    supercells = [Supercell(structure, base.columns, base.rows) for structure in structures]
    shifts = np.zeros((len(structures), len(points)))
    for column, point in enumerate(points if structures else ()):
        operator, others = point.modes.operator, []
        for supercell in supercells:
            x, y = (
                axis if length == axis.length else replace(axis, length=length)
                for axis, length in zip(operator.axes, supercell.lengths, strict=True)
            )
            others.append(build_operator(supercell, (x, y), base.degree, 0.0, operator))
        mode = replace(point.mode, fields=to_double_precision(point.mode.fields))
        shifts[:, column] = observables.first_order_shifts(mode, others)[:, 0]
    return shifts
