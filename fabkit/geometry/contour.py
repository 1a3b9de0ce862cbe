"""The region in which a smooth periodic function is positive, as a polygon with few vertices.

Marching squares finds the connectivity of the zero contour, and Newton's method moves its points onto the
contour itself. The vertices are then placed by a rule that depends only on the contour, and not on the grid,
so that the polygon keeps the function's symmetry and varies smoothly with it. Lengths are in periods.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.geometry import periodic
from fabkit.geometry.planar import pad_box, union_of

Field = Callable[[Complexes], tuple[Floats, Complexes]]
"""A function that returns its values and gradients at points. A vector (x, y) is the number x + iy."""

_MAX_TURN = 0.15
"""The largest angle, in radians, by which the contour turns along one edge of the polygon.

A smaller angle takes more vertices. At this one, the polygon is within 0.2% of the local radius of curvature
of the contour, and that deviation averages to zero along each edge.
"""
_NEWTON_STEPS = 8
"""The limit on the Newton steps of one projection. Three are enough, except beside a saddle point."""
_GRID_ORIGIN = np.array([0.3183, 0.2718])
"""The position of the grid, in grid cells. It is arbitrary, and keeps nodes off the lines of a drawing."""
_CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


@dataclass(frozen=True, eq=False)
class _Curve:
    """A contour with the positive side on its left. After its last point comes the first plus `period`."""

    points: Complexes
    period: complex

    @property
    def closed(self) -> Complexes:
        """The points, followed by the one that completes the period."""
        return np.append(self.points, self.points[0] + self.period)


def positive_region(
    field: Field, vectors: Floats, seeds: Floats, reach: float, spacing: float, max_edge: float
) -> Geometry:
    """Return the periodic region in which `field` is positive.

    Args:
        field: a function with the periodicity of the lattice `vectors`.
        seeds: points (n, 2) in lattice coordinates. The whole contour must lie within `reach` of them, and
            the function is sampled only there.
        spacing: the spacing of the grid, which must resolve the contour.
        max_edge: the greatest length of an edge of the polygon.
    """
    curves = []
    for curve in _marching_squares(field, vectors, seeds, reach, spacing):
        # Each pass measures the contour more accurately, on the points that the previous one placed.
        for tolerance in (1e-2, 1e-3, 1e-3):
            points, normals = _project(field, curve.points, spacing, tolerance)
            curve = _resample(_Curve(points, curve.period), normals, max_edge)
        points, normals = _project(field, curve.points, spacing, 1e-5)
        curves.append(_equal_area_polygon(_Curve(points, curve.period), normals))
    return _positive_faces(field, curves, vectors)


def _marching_squares(
    field: Field, vectors: Floats, seeds: Floats, reach: float, spacing: float
) -> Iterator[_Curve]:
    """Yield the zero contours, interpolated linearly on those cells of a periodic grid that are near a seed.

    The libraries' routines need the whole of a grid, whose size is unbounded as the spacing falls.
    """
    basis = vectors @ (1, 1j)
    shape = np.maximum(np.ceil(np.abs(basis) / spacing), 3).astype(np.int64)

    def flat(indices: Ints) -> Ints:
        return np.asarray(indices[..., 0] % shape[0] * shape[1] + indices[..., 1] % shape[1])

    def distinct(indices: Ints) -> Ints:
        return np.column_stack(np.divmod(np.unique(flat(indices)), shape[1]))

    cells = distinct(np.floor(seeds * shape - _GRID_ORIGIN).astype(np.int64))
    widths = np.ceil(reach * np.hypot(*np.linalg.inv(vectors)) * shape).astype(np.int64)
    for width, axis in zip(widths, np.eye(2, dtype=np.int64), strict=True):
        cells = distinct(cells[:, None] + np.outer(np.arange(-width, width + 1), axis))
    corners = cells[:, None] + _CORNERS
    nodes = distinct(corners)
    values = field((nodes + _GRID_ORIGIN) / shape @ basis)[0][np.searchsorted(flat(nodes), flat(corners))]

    # Side k of a cell runs from its corner k to the next. A contour enters where the sign turns negative.
    positive, following = values > 0, np.roll(values, -1, axis=1)
    cell, side = np.nonzero(positive & (following <= 0))
    is_exit = ~positive & (following > 0)
    # At a saddle there are two exits, and the sign of the bilinear interpolant's saddle value decides between
    # them (Nielson and Hamann, 1991). In a tie, as between squares that share a corner, they stay apart.
    diagonals = (values * np.roll(values, 2, axis=1))[cell]
    positives, negatives = (diagonals[np.arange(len(cell)), (side + k) % 4] for k in (0, 1))
    turn = np.where(positives > (1 + 1e-6) * negatives, 1, -1)[:, None]
    candidates = (side[:, None] + turn * np.arange(1, 4)).astype(np.int64) % 4
    exit_side = candidates[np.arange(len(cell)), is_exit[cell[:, None], candidates].argmax(axis=1)]
    fraction = values[cell, side] / (values - following)[cell, side]
    crossings = corners[cell, side] + fraction[:, None] * (np.roll(_CORNERS, -1, axis=0) - _CORNERS)[side]
    crossings = (crossings + _GRID_ORIGIN) / shape
    entries = 4 * flat(cells[cell]) + side
    outward = np.array([[0, -1], [1, 0], [0, 1], [-1, 0]])[exit_side]
    successors = np.searchsorted(entries, 4 * flat(cells[cell] + outward) + (exit_side + 2) % 4)

    unvisited = dict(enumerate(successors.tolist()))
    while unvisited:
        path = [next(iter(unvisited))]
        while path[-1] in unvisited:
            path.append(unvisited.pop(path[-1]))
        points = np.unwrap(crossings[path], period=1, axis=0)
        if np.linalg.det(vectors) < 0:
            points = points[::-1]
        yield _Curve(points[:-1] @ basis, np.rint(points[-1] - points[0]) @ basis)


def _project(
    field: Field, points: Complexes, spacing: float, tolerance: float
) -> tuple[Complexes, Complexes]:
    """Return the points moved onto the contour by Newton's method, and the unit normals to its left there.

    No step exceeds `spacing`. A point is done after a step of under `tolerance` times that, and its error is
    then of the order of the square of that step.
    """
    points, normals, active = points.copy(), np.empty_like(points), np.arange(len(points))
    for _ in range(_NEWTON_STEPS):
        values, gradients = field(points[active])
        normals[active] = np.exp(1j * np.angle(gradients))
        steps = np.clip(values / np.maximum(np.abs(gradients), 1e-300), -spacing, spacing)
        points[active] -= steps * normals[active]
        active = active[np.abs(steps) > tolerance * spacing]
        if not len(active):
            break
    return points, normals


def _resample(curve: _Curve, normals: Complexes, max_edge: float) -> _Curve:
    """Return the curve with two points for each edge of its polygon, which are its start and its middle.

    The points are equally spaced in a measure that combines length and turning. They start at the phase of a
    strong harmonic of the curvature, and their number is a multiple of that harmonic's order. Any rotation or
    reflection that maps the contour onto itself therefore maps the vertices onto each other.
    """
    closed = curve.closed
    turns = np.angle(np.roll(normals, -1) / normals)
    lengths = np.abs(np.diff(closed)) / np.sinc(turns / (2 * np.pi))
    steps = np.hypot(lengths / max_edge, turns / _MAX_TURN) + 1e-12
    measure = np.append(0, np.cumsum(steps)) / steps.sum()
    orders = np.arange(1, 13)[:, None]
    weights = np.diff(np.exp(2j * np.pi * orders * measure)) / (2j * np.pi * orders)
    harmonics = weights @ (turns / steps)
    order = int(np.argmax(np.abs(harmonics) >= 0.4 * np.abs(harmonics).max())) + 1
    # A contour that is one period long must not waver between two counts, hence the small allowance.
    count = 2 * order * int(np.ceil(max(steps.sum(), 8) / order - 0.01))
    start = np.angle(harmonics[order - 1]) / (2 * np.pi * order)
    laps, targets = np.divmod(start + np.arange(count) / count, 1)
    return _Curve(np.interp(targets, measure, closed) + laps * curve.period, curve.period)


def _equal_area_polygon(curve: _Curve, normals: Complexes) -> _Curve:
    """Return every other point of the curve, displaced so that the edges enclose the same area as it does.

    The area between an edge and the curve is 4/3 of that of the triangle with the point between its ends, as
    for a parabola. Inscribed vertices would have an error of second order in the edge length, and these have
    one of fourth order.
    """
    ends = curve.closed[::2]
    chords = np.diff(ends)
    areas = 2 / 3 * ((curve.points[1::2] - ends[:-1]) * chords.conj()).imag
    spans = np.abs(chords + np.roll(chords, 1))
    return _Curve(ends[:-1] + (areas + np.roll(areas, 1)) / (spans + 1e-300) * normals[::2], curve.period)


def _positive_faces(field: Field, curves: list[_Curve], vectors: Floats) -> Geometry:
    """Return the union of the faces, between the curves and their images, in which `field` is positive.

    Each face is tested at its innermost point. The faces extend beyond the unit square, so that the slivers
    between a curve and the edge of the window, which cannot be tested reliably, are discarded.
    """
    window = pad_box(periodic.UNIT_SQUARE.bounds, 0.1)
    lines = [shapely.box(*window).exterior]
    for curve in curves:
        outline = np.column_stack([curve.closed.real, curve.closed.imag]) @ np.linalg.inv(vectors)
        outline = np.rint(outline / periodic.PRECISION) * periodic.PRECISION
        outline[-1] = outline[0] + np.rint(outline[-1] - outline[0])
        first, last = np.ceil(window[:2] - outline.max(axis=0)), np.floor(window[2:] - outline.min(axis=0))
        steps = itertools.product(*map(np.arange, first, last + 1))
        lines += [shapely.LineString(outline + step) for step in steps]
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(shapely.union_all(lines))))
    faces = faces[shapely.intersects(faces, periodic.UNIT_SQUARE)]
    circles = shapely.maximum_inscribed_circle(faces, shapely.area(faces) / shapely.length(faces) / 2)
    innermost = shapely.get_coordinates(shapely.get_point(circles, 0)) @ vectors @ (1, 1j)
    return periodic.clip(union_of(faces[field(innermost)[0] > 0]))
