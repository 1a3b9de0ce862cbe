"""The offset, which moves every edge of a region outward by the same distance and keeps its corners sharp.

It serves the edge error, sloped sidewalls and the mask bias. A *periodic region* is stored as in
`fabkit.geometry.periodic`, and `vectors` holds the lattice vectors as rows, in the unit of the distance.
"""

import math
from dataclasses import replace

import numpy as np
import shapely
from scipy.special import ellipe
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.geometry import periodic, planar
from fabkit.geometry.cell import Cell, EllipticRegion, Region
from fabkit.geometry.level_sets import MIN_FEATURE, split_isolated
from fabkit.geometry.motif import polygon_of, regions_of
from fabkit.geometry.planar import cross, dot, overlay, transform

MITRE_LIMIT = 4.9
"""The furthest that an edge of a cell is extended at a corner, in units of the offset.

Corners down to 23° stay sharp, and a more acute one is cut off instead of growing into a long spike.
"""
SLIVER_WIDTH = 5e-4
"""A line or slit of a cell that is narrower than this many periods is a rounding error in the drawing.

Shapes that are meant to be flush leave one if their positions are given to three decimals. It is removed,
since the offset would otherwise widen it into a real feature.
"""
_COLLINEAR = 1e-8
"""A vertex within this many periods of a straight edge is a rounding error, and would blunt a corner."""
_OVERLAP = 0.01
"""The fraction of the offset by which the strips along the edges overlap the region and each other.

Pieces that merely abut leave slits after rounding. Any small value avoids that.
"""


def offset_region(region: Geometry, distance: float, mitre_limit: float = 1) -> Geometry:
    """Return the region with every edge moved outward by `distance`, or inward if that is negative.

    A strip is swept along each edge, and the strips are added to the region or subtracted from it. Corners
    stay sharp, except that no edge is extended by more than `mitre_limit` times the distance. With a limit of
    1, an acute corner is cut off instead of growing into a spike, as in KLayout's default sizing.
    """
    if distance == 0 or region.is_empty:
        return region
    starts, ends, previous = planar.edges_of(region)
    following = np.argsort(previous)
    along = planar.normalise(ends - starts)
    outward = np.column_stack([along[:, 1], -along[:, 0]]) * distance
    # tan(bend/2) at each edge's start. It is positive where the moved edges diverge, leaving a gap to fill.
    incoming = along[previous]
    mitre = np.sign(distance) * cross(incoming, along) / np.maximum(1 + dot(incoming, along), 1e-12)
    extension = np.clip(mitre, 0, mitre_limit)[:, None] * abs(distance)
    first = starts + outward - extension * along
    last = ends + outward + extension[following] * along
    mitred = ((mitre > 0) & (mitre <= mitre_limit + 1e-9))[:, None]
    first = np.where(mitred, last[previous], first)
    start_feet = starts - _OVERLAP * (outward + abs(distance) * along)
    end_feet = ends - _OVERLAP * (outward - abs(distance) * along)
    strips = shapely.polygons(np.stack([start_feet, first, last, end_feet], axis=1))
    apexes = starts - _OVERLAP * (first + last[previous] - 2 * starts)
    bevels = shapely.polygons(np.stack([apexes, last[previous], first], axis=1)[mitre > mitre_limit + 1e-9])
    band = overlay(shapely.union_all, [*strips, *bevels])
    return planar.simplify(overlay(shapely.union if distance > 0 else shapely.difference, region, band))


def offset_periodic(region: Geometry, vectors: Floats, distance: float) -> Geometry:
    """Return a periodic region with its edges moved outward by `distance`, or inward if that is negative.

    The region is offset together with its periodic images, so that the boundary of the unit cell is not
    mistaken for an edge.
    """
    if distance == 0:
        return region
    patch = periodic.unroll_cell(region, vectors, 2 * abs(distance))
    return periodic.clip(transform(offset_region(patch, distance), np.linalg.inv(vectors)))


def offset_cell(cell: Cell, distance: float) -> Cell:
    """Return the cell with the solid grown by `distance` at every interface, or shrunk if it is negative.

    The distance is in periods. Each level set is offset as a whole, together with its periodic images. An
    isolated ellipse remains an ellipse, with the area of its exact offset.
    """
    if abs(distance) < periodic.PRECISION:
        return cell
    # Of two materials, the growing one simply covers the other. A third must be out of reach.
    clearance = SLIVER_WIDTH + 2 * abs(distance) * (len(cell.epsilons) > 2)
    remainder, isolated = split_isolated(cell, clearance)

    def offset_level_set(region: Geometry, sign: float) -> Geometry:
        patch = periodic.unroll_cell(region, cell.vectors, (1 + MITRE_LIMIT) * abs(distance) + SLIVER_WIDTH)
        grown = _offset_in_periods(patch, sign * distance)
        return periodic.clip(transform(grown, cell.reciprocal.T))

    result = remainder.map(offset_level_set)
    shapes = [
        _offset_shape(shape, distance if shape.epsilon > host else -distance) for shape, host in isolated
    ]
    return replace(result, shapes=sum(shapes, result.shapes))


def _offset_shape(shape: Region, growth: float) -> tuple[Region, ...]:
    """Return what is left of an isolated shape after its edges have moved outward by `growth`."""
    if isinstance(shape, EllipticRegion):
        change = _radius_change(min(shape.radii), max(shape.radii), growth)
        radii = shape.radii[0] + change, shape.radii[1] + change
        return (replace(shape, radii=radii),) if min(shape.radii) + growth > MIN_FEATURE else ()
    grown = _offset_in_periods(polygon_of(shape), growth)
    parts = [part for part in planar.polygons_of(grown) if part.area > MIN_FEATURE**2]
    return regions_of(shapely.MultiPolygon(parts), shape.epsilon)


def _radius_change(minor: float, major: float, growth: float) -> float:
    """Return the change of both radii that gives an ellipse the area of its exact offset by `growth`.

    By Steiner's formula the area changes by P d + π d², for the perimeter P and the offset d. A deep erosion
    breaks that formula, and the change is then limited so that the ellipse vanishes at d = −`minor`.
    """
    if minor == major:
        return growth
    mean, perimeter = (minor + major) / 2, 4 * major * ellipe(1 - (minor / major) ** 2)
    change = math.sqrt(max(mean**2 + perimeter / math.pi * growth + growth**2, 0)) - mean
    return max(change, (minor + growth) / 2 - minor)


def _offset_in_periods(region: Geometry, distance: float) -> Geometry:
    """Return a region without its slivers, which an opening and a closing remove, offset by `distance`."""
    region = planar.simplify(region, _COLLINEAR)
    if shapely.minimum_clearance(region) < SLIVER_WIDTH:
        for factor in (-0.5, 1, -0.5):
            region = region.buffer(factor * SLIVER_WIDTH, join_style="mitre", mitre_limit=50)
    return offset_outline(planar.simplify(region, _COLLINEAR), distance, MITRE_LIMIT)


def offset_outline(region: Geometry, distance: float, mitre_limit: float = 1) -> Geometry:
    """Return the region with every edge moved outward by `distance`, by moving its vertices if possible.

    As long as no edge vanishes and no two meet, it is enough to move each vertex to the intersection of its
    displaced edges. That gives the result of `offset_region`, and is much faster for a curved outline.
    """
    region = shapely.orient_polygons(region)
    starts, ends, previous = planar.edges_of(region)
    along, following = planar.normalise(ends - starts), np.argsort(previous)
    cosines = dot(along[previous], along)
    if len(starts) and cosines.min() > 2 / (1 + mitre_limit**2) - 1:
        moved = starts + distance * (along[previous] + along)[:, ::-1] * (1, -1) / (1 + cosines[:, None])
        firsts = np.flatnonzero(previous > np.arange(len(previous)))
        closed = np.insert(moved, previous[firsts] + 1, moved[firsts], axis=0)
        result = shapely.transform(region, lambda _: closed)
        if dot(moved[following] - moved, along).min() > 0 and result.is_valid:
            return result
    return offset_region(region, distance, mitre_limit)
