"""The gap of the crystal as it will be made: on the grid, with round corners, and with its edges moved."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.progress import progress
from fabkit.geometry import torus
from fabkit.geometry.cell import Cell, PolygonRegion
from fabkit.geometry.motif import gathered, regions_of
from fabkit.geometry.planar import corners_of, mapped, padded, polygons_of, straightened, symmetrised
from fabkit.geometry.regions import beam_vectors
from fabkit.masks.beam_tiling import BeamTiling
from fabkit.masks.bias import cell_box
from fabkit.masks.cut_tiling import CutTiling
from fabkit.masks.device import Device
from fabkit.masks.line_tiling import GratingTiling, spans_along
from fabkit.masks.process import Lithography
from fabkit.solvers.pwe.gaps import width_over_middle

Edges = tuple[float, float]
"""A gap's lower and upper frequency, a/λ. It is closed if the upper one is not above the lower."""

CLOSING_REACH = 0.25
"""How far, in periods, edges are moved in search of the error that closes the gap."""
_CLOSING_STEPS = 8
_USUAL_CLOSING_SOLVES = 5
_CLOSING_TOLERANCE = 0.03
_SLAB_TOLERANCE = 0.12
"""A slab is solved in 3D at each step, so its search ends sooner."""
_ARC_TOLERANCE = 1e-4
_ROUNDING = 0.3
"""The mean distance, in grid steps, by which rounding parts an outline from its mirror image."""


Case = tuple[float, float]
"""An edge error, positive where the solid grows, and an error in thickness; both in nm."""


@dataclass(frozen=True)
class MadeGap:
    """A gap under the errors of a process.

    Attributes:
        edges: the gap in each case, or None where only one material is left or a band is not guided.
        closing_nm: the edge error nearest to zero that closes the gap at the nominal thickness; None if none
            was sought or found.
    """

    edges: dict[Case, Edges | None]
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
    assert not isinstance(tiling, BeamTiling)
    if isinstance(tiling, GratingTiling):
        piece, is_drawn = tiling.tile(0, tiling.lattice.height), True
    elif isinstance(tiling, CutTiling):
        piece, is_drawn = tiling.piece(0), True
    else:
        piece, is_drawn = tiling.stamp, not tiling.inverted
    region = torus.wrapped(mapped(piece, np.linalg.inv(tiling.lattice.vectors)))
    return region if is_drawn == (process.mask.draw == "solid") else torus.complement(region)


def made_cell(device: Device, process: Lithography, error_nm: float) -> Cell | None:
    """The cell of an unbiased `device`, with all corners rounded and then the solid grown by the error."""
    grid, vectors = process.mask.grid_nm, device.field.lattice.vectors
    radius, error, period = process.mask.corner_radius_nm / grid, error_nm / grid, device.period_nm / grid
    reach, (air, dielectric) = 4 * radius + abs(error) + 1, device.pattern.epsilons

    def processed(patch: Geometry) -> Geometry:
        for distance in filter(None, (-radius, 2 * radius, -radius, error)):
            patch = straightened(patch.buffer(distance), _ARC_TOLERANCE * period / 4)
        return patch

    if isinstance(device.tiling, BeamTiling):
        return _beam_cell(device.tiling.one_period(processed, reach), period, air, dielectric)
    solid = snapped_solid(device, process)
    if radius or error:
        patch = processed(torus.unrolled(solid, vectors, padded(cell_box(vectors), reach)))
        solid = torus.clipped(mapped(patch, np.linalg.inv(vectors)))
    if not 1e-6 < solid.area < 1 - 1e-6:
        return None
    if process.periodicity == "grating":
        return Cell(vectors / period, air, _lines(solid, dielectric))
    if process.thickness_nm is not None:
        for region, inside, host in ((torus.complement(solid), air, dielectric), (solid, dielectric, air)):
            if (pieces := torus.pieces_of(region)).endless == 0:
                features = _evened(mapped(gathered(pieces.islands, device.pattern.anchor), vectors), 0, 1)
                return Cell(vectors / period, host, regions_of(mapped(features, np.eye(2) / period), inside))
    return Cell(vectors / period, air, regions_of(mapped(solid, vectors / period), dielectric))


def _evened(features: Geometry, *axes: int) -> Geometry:
    """With the mirrors that only rounding to the grid has broken, since each halves a 3D solve."""
    for axis in axes:
        even = symmetrised(features, axis, (features.bounds[axis] + features.bounds[axis + 2]) / 2)
        mismatch = even.symmetric_difference(features).area / features.length
        if mismatch < _ROUNDING and abs(even.area - features.area) < 0.1 * _ROUNDING * features.length:
            features = even
    return features


def _beam_cell(solid: Geometry, period: float, air: float, dielectric: float) -> Cell | None:
    """One period as a designer gives it: each outline, and then its holes."""
    parts = sorted(polygons_of(solid), key=lambda part: -shapely.Polygon(part.exterior).area)
    shapes = tuple(
        shape
        for part in parts
        for inner, ring in enumerate(shapely.get_rings(part))
        for shape in regions_of(
            mapped(_evened(shapely.Polygon(ring), 0), np.eye(2) / period), air if inner else dielectric
        )
    )
    return Cell(beam_vectors(shapes), air, shapes) if shapes else None


def _lines(solid: Geometry, epsilon: float) -> tuple[PolygonRegion, ...]:
    """A grating's whole lines, as rectangles of the cell's full height."""
    spans = spans_along(solid, shapely.LineString([(0, 0.5), (1, 0.5)]), 0)
    if len(spans) > 1 and spans[0][0] == 0 and spans[-1][1] == 1:
        spans = [(spans[-1][0] - 1, spans[0][1]), *spans[1:-1]]
    return tuple(PolygonRegion(corners_of((left, -0.5, right, 0.5)), epsilon) for left, right in spans)


def made_gap(device: Device, process: Lithography, solve: Callable[[Cell, float], Edges]) -> MadeGap:
    """`solve` gives the edges of the gap between two fixed bands, for any cell in a film so many nm thicker.

    More solid, at the edges or in thickness, lowers every band. The two cases in which both errors have one
    sign therefore bound all other combinations, and the mixed ones need no solve.
    """
    edge, thickness = process.mask.edge_error_nm, process.mask.thickness_error_nm
    steps = [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, 1)]
    cases = sorted({(across * edge + 0.0, up * thickness + 0.0) for across, up in steps})
    found: dict[Case, Edges | None] = {}
    total = len(cases) + (_USUAL_CLOSING_SOLVES if edge else 0)
    with progress("Solving the gap as made", total) as update:

        def edges(case: Case) -> Edges | None:
            if case not in found:
                cell = made_cell(device, process, case[0])
                solved = None if cell is None else solve(cell, case[1])
                found[case] = solved if solved is not None and np.isfinite(solved).all() else None
                update(min(len(found), total - 1), f"edges {case[0]:+.3g} nm")
            return found[case]

        gaps, closing = {case: edges(case) for case in cases}, None
        if edge:
            reach = CLOSING_REACH * device.period_nm
            tolerance = _CLOSING_TOLERANCE if process.thickness_nm is None else _SLAB_TOLERANCE
            closing = closing_error(lambda at: relative_width(edges((at, 0.0))), edge, reach, tolerance)
        update(total, "")
    return MadeGap(gaps, closing)


def closing_error(
    width: Callable[[float], float], first: float, reach: float, tolerance: float = _CLOSING_TOLERANCE
) -> float | None:
    """The error of least size, within `reach` either way, at which `width` falls to zero.

    `tolerance` is a share of that error.
    """
    if width(0.0) <= 0:
        return 0.0
    nearest = None
    for sign in sorted((-1, 1), key=lambda sign: width(sign * first)):
        if nearest is not None and width(sign * reach) > 0:
            break
        found = _first_zero(lambda size, sign=sign: width(sign * size), first, reach, tolerance)  # type: ignore[misc]
        if found is not None:
            nearest, reach = sign * found, found
    return nearest


def _first_zero(
    width: Callable[[float], float], first: float, reach: float, tolerance: float
) -> float | None:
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
        if abs(guess - previous) < tolerance * guess:
            break
        low, high = (guess, high) if width(guess) > 0 else (low, guess)
    return guess if guess <= reach else None
