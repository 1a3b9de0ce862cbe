"""The gap of the crystal as it will be made: on the grid, with round corners, and with its edges moved."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.geometry import torus
from fabkit.geometry.cell import Cell, PolygonRegion
from fabkit.geometry.planar import mapped, padded, polygons_of, straightened
from fabkit.masks.bias import cell_box
from fabkit.masks.cut_tiling import CutTiling
from fabkit.masks.device import Device, Lithography
from fabkit.solvers.pwe.gaps import width_over_middle

Edges = tuple[float, float]
"""A gap's lower and upper frequency, a/λ. It is closed if the upper one is not above the lower."""

CLOSING_REACH = 0.25
"""How far, in periods, edges are moved in search of the error that closes the gap."""
_CLOSING_STEPS = 8
_CLOSING_TOLERANCE = 0.03
_ARC_TOLERANCE = 1e-4


@dataclass(frozen=True)
class MadeGap:
    """Errors are in nm, and positive where the solid grows.

    Attributes:
        edges: the gap at each edge error, or None where only one material is left.
        closing_nm: the error nearest to zero that closes the gap; None if none was sought or found.
    """

    edges: dict[float, Edges | None]
    closing_nm: float | None

    @property
    def common(self) -> Edges | None:
        """What is a gap at every one of the errors."""
        found = [edges for edges in self.edges.values() if edges is not None]
        if len(found) < len(self.edges):
            return None
        return max(lower for lower, _ in found), min(upper for _, upper in found)


def relative_width(edges: Edges | None) -> float:
    """Negative for bands that overlap, and 0 where there is no crystal."""
    return 0.0 if edges is None else width_over_middle(*edges)


def snapped_solid(device: Device, process: Lithography) -> Geometry:
    """The solid that the written polygons of one cell stand for, as a periodic region."""
    tiling = device.tiling
    if isinstance(tiling, CutTiling):
        piece, is_drawn = tiling.piece(0), True
    else:
        piece, is_drawn = tiling.stamp, not tiling.inverted
    region = torus.wrapped(mapped(piece, np.linalg.inv(tiling.lattice.vectors)))
    return region if is_drawn == (process.mask.draw == "solid") else torus.complement(region)


def made_cell(device: Device, process: Lithography, error_nm: float) -> Cell | None:
    """The cell of an unbiased `device`, with all corners rounded and then the solid grown by the error."""
    grid, vectors = process.mask.grid_nm, device.field.lattice.vectors
    radius, error, period = process.mask.corner_radius_nm / grid, error_nm / grid, device.period_nm / grid
    solid = snapped_solid(device, process)
    if radius or error:
        patch = torus.unrolled(solid, vectors, padded(cell_box(vectors), 4 * radius + abs(error) + 1))
        for distance in filter(None, (-radius, 2 * radius, -radius, error)):
            patch = straightened(patch.buffer(distance), _ARC_TOLERANCE * period / 4)
        solid = torus.clipped(mapped(patch, np.linalg.inv(vectors)))
    if not 1e-6 < solid.area < 1 - 1e-6:
        return None
    air, dielectric = device.pattern.epsilons
    shapes = tuple(
        PolygonRegion(_open(part.exterior), dielectric, tuple(map(_open, part.interiors)))
        for part in polygons_of(mapped(solid, vectors / period))
    )
    return Cell(vectors / period, air, shapes)


def _open(ring: shapely.LinearRing) -> Floats:
    return shapely.get_coordinates(ring)[:-1]


def made_gap(device: Device, process: Lithography, solve: Callable[[Cell], Edges]) -> MadeGap:
    """`solve` gives the edges of the gap between two fixed bands, for any cell."""

    @cache
    def edges(error_nm: float) -> Edges | None:
        cell = made_cell(device, process, error_nm)
        return None if cell is None else solve(cell)

    error = process.mask.edge_error_nm
    if error == 0:
        return MadeGap({0.0: edges(0.0)}, None)
    closing = closing_error(lambda at: relative_width(edges(at)), error, CLOSING_REACH * device.period_nm)
    return MadeGap({at: edges(at) for at in (-error, 0.0, error)}, closing)


def closing_error(width: Callable[[float], float], first: float, reach: float) -> float | None:
    """The error of least size, within `reach` either way, at which `width` falls to zero."""
    if width(0.0) <= 0:
        return 0.0
    nearest = None
    for sign in sorted((-1, 1), key=lambda sign: width(sign * first)):
        found = _first_zero(lambda size, sign=sign: width(sign * size), first, reach)  # type: ignore[misc]
        if found is not None:
            nearest, reach = sign * found, found
    return nearest


def _first_zero(width: Callable[[float], float], first: float, reach: float) -> float | None:
    """Follow the secant outward until the gap closes, then narrow the bracket. Each value costs a solve."""
    low, high = 0.0, first
    while width(high) > 0:
        if high >= reach:
            return None
        fall = (width(low) - width(high)) / (high - low)
        ahead = 1.1 * (high + width(high) / fall) if fall > 0 else reach
        low, high = high, min(max(ahead, 1.5 * high), max(3 * high, reach / 3), reach)
    guess = high
    for _ in range(_CLOSING_STEPS):
        # A width of exactly 0 tells no slope: the bands touch, or one material is gone.
        share = width(low) / (width(low) - width(high)) if width(high) < -1e-4 else 0.5
        previous, guess = guess, low + share * (high - low)
        if abs(guess - previous) < _CLOSING_TOLERANCE * guess:
            break
        low, high = (guess, high) if width(guess) > 0 else (low, guess)
    return guess if guess <= reach else None
