"""What belongs to one lattice site: its whole holes or rods. Lengths are in periods."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Bools, Floats
from fabkit.core.errors import InputError
from fabkit.geometry import torus
from fabkit.geometry.cell import Cell, EllipticRegion, PolygonRegion, Region, rotation_matrix
from fabkit.geometry.planar import mapped, moved, polygons_of, united
from fabkit.geometry.regions import outline_of
from fabkit.spec.lattice import Periodicity

TOUCHING = 1e-7
"""Outlines nearer than this touch."""


@dataclass(frozen=True, eq=False)
class Motif:
    """One site of a lattice whose rows run along x.

    Attributes:
        vectors: (2, 2). a1 lies along +x, and a2 leads to the nearest site of the row above.
        host: ε wherever no shape lies.
        shapes: the site's holes or rods, with their centroid at the origin.
        strips: in a beam, the rectangles that run its whole length, about the same origin. They lie under
            the shapes.
        center: where that origin lies in the unit cell, once that is turned to lay a1 along x.
    """

    vectors: Floats
    host: float
    shapes: tuple[Region, ...]
    strips: tuple[PolygonRegion, ...]
    center: Floats
    is_beam: bool

    @cached_property
    def outline(self) -> Geometry:
        return united(map(polygon_of, self.shapes))

    def has_mirror(self, axis: int) -> bool:
        """Whether the site is unchanged when x (axis 0) or y (axis 1) changes sign."""
        flip = np.diag([-1.0, 1.0] if axis == 0 else [1.0, -1.0])
        layers = [self.shapes] if axis == 0 else [self.shapes, self.strips]
        return all(
            region.symmetric_difference(mapped(region, flip)).area <= 1e-4 * region.area
            for shapes in layers
            for region in _visible(shapes).values()
        )


def polygon_of(shape: Region) -> shapely.Polygon:
    return shapely.Polygon(outline_of(shape), shape.holes if isinstance(shape, PolygonRegion) else ())


def regions_of(region: Geometry, epsilon: float) -> tuple[PolygonRegion, ...]:
    rings = ([np.array(ring.coords)[:-1] for ring in shapely.get_rings(part)] for part in polygons_of(region))
    return tuple(PolygonRegion(outer, epsilon, tuple(holes)) for outer, *holes in rings)


def transformed(shape: Region, offset: Floats, scale: float = 1, turn: float = 0) -> Region:
    """The shape scaled and turned anticlockwise about the origin, and then moved."""
    matrix = scale * rotation_matrix(turn).T
    if isinstance(shape, EllipticRegion):
        (x, y), radii = shape.center @ matrix + offset, (scale * shape.radii[0], scale * shape.radii[1])
        return EllipticRegion((float(x), float(y)), radii, shape.epsilon, shape.rotation + turn)
    holes = tuple(hole @ matrix + offset for hole in shape.holes)
    return replace(shape, vertices=shape.vertices @ matrix + offset, holes=holes)


def row_basis(vectors: Floats, along_first: bool) -> tuple[Floats, float]:
    """A right-handed basis of the same lattice, and the turn that lays its first vector along +x."""
    first, second = vectors
    choices = [(first, second), (second, first), (first + second, second), (first - second, second)]
    level = [(row, other) for row, other in choices[: 1 if along_first else 4] if abs(row[1]) < 1e-6]
    row, other = level[0] if level else choices[0]
    if level and row[0] < 0:
        row = -row
    if np.linalg.det([row, other]) < 0:
        other = -other
    other = other - math.ceil(other @ row / (row @ row) - 0.5 - 1e-9) * row
    return np.array([row, other]), -math.atan2(row[1], row[0])


def wrapped_region(cell: Cell, basis: Floats, epsilon: float, outlines: list[Geometry]) -> Geometry:
    """Where the cell has this ε, in the unit square of `basis`. `outlines` are its shapes', in that basis."""
    if cell.pixels is not None:
        change = np.rint(cell.vectors @ np.linalg.inv(basis))
        return torus.wrapped(mapped(_pixel_region(cell.pixels == epsilon), change))
    region = torus.UNIT_SQUARE if cell.background == epsilon else shapely.MultiPolygon()
    for shape, outline in zip(cell.shapes, outlines, strict=True):
        region = torus.painted(region, torus.wrapped(outline), covers=shape.epsilon == epsilon)
    return region


def anchor_of(cell: Cell, basis: Floats, outlines: list[Geometry]) -> Floats:
    """The middle of the features that belong to the site at the origin, in the coordinates of `basis`."""
    if cell.pixels is not None:
        return np.array([0.5, 0.5]) @ np.rint(cell.vectors @ np.linalg.inv(basis))
    return np.asarray(shapely.get_coordinates(shapely.centroid(outlines)).mean(axis=0))


def gathered(islands: tuple[Geometry, ...], anchor: Floats) -> Geometry:
    """Of each island, the copy nearest to `anchor`; all in lattice coordinates."""
    return united(moved(island, -_cell_of(island, anchor)) for island in islands)


def _cell_of(island: Geometry, anchor: Floats) -> Floats:
    return np.asarray(np.floor(shapely.get_coordinates(island.centroid)[0] - anchor + 0.5 + 1e-6))


def _pixel_region(solid: Bools) -> Geometry:
    """The solid pixels in the unit square. They are united on whole numbers, where corners are exact."""
    steps = np.diff(np.pad(solid.astype(int), ((0, 0), (1, 1))), axis=1)
    (columns, bottoms), (_, tops) = np.nonzero(steps == 1), np.nonzero(steps == -1)
    region = shapely.simplify(united(shapely.box(columns, bottoms, columns + 1, tops)), 0)
    return shapely.transform(region, lambda points: points / solid.shape)


def _visible(shapes: tuple[Region, ...]) -> dict[float, Geometry]:
    """What later shapes leave of each ε."""
    seen: dict[float, Geometry] = {}
    for shape in shapes:
        polygon = polygon_of(shape)
        seen = {epsilon: region.difference(polygon) for epsilon, region in seen.items()}
        seen[shape.epsilon] = polygon.union(seen.get(shape.epsilon, shapely.Polygon()))
    return seen


def motif_of(cell: Cell, periodicity: Periodicity = "crystal") -> Motif:
    """The site at the origin. Raises InputError if its holes or rods join those of the next site."""
    if periodicity == "grating":
        raise InputError('a grating confines no light along its lines. Use lattice = "beam" for a cavity.')
    basis, turn = row_basis(cell.vectors, along_first=True)
    strips: tuple[PolygonRegion, ...] = ()
    if periodicity == "beam":
        strips, cell = _strips_apart(cell)
    if len(cell.epsilons) < 2 and not (strips and cell.shapes):
        raise InputError("the cell has no hole or rod to leave out. Check the shapes.")
    outlines = [mapped(polygon_of(shape), np.linalg.inv(basis)) for shape in cell.shapes]
    anchor = anchor_of(cell, basis, outlines)
    host, shapes = cell.background, _whole_shapes(cell, basis, outlines, anchor)
    if not shapes and periodicity != "beam" and len(cell.epsilons) == 2:
        host, shapes = _islands(cell, basis, outlines, anchor)
    if not shapes:
        raise InputError(
            "a site can be left out only if its holes or rods stand apart from those of the next site, and "
            "here they join. Make them smaller, or remove the defects."
        )
    shapes = tuple(transformed(shape, np.zeros(2), turn=turn) for shape in shapes)
    features = united(part for epsilon, part in _visible(shapes).items() if strips or epsilon != host)
    if features.is_empty:
        raise InputError("the cell has no hole or rod to leave out. Check the shapes.")
    center = shapely.get_coordinates(features.centroid)[0].round(12)
    vectors = basis @ rotation_matrix(turn).T
    vectors[0, 1] = 0
    strips = tuple(replace(strip, vertices=strip.vertices - center) for strip in strips)
    shapes = tuple(transformed(shape, -center) for shape in shapes)
    return Motif(vectors, host, shapes, strips, center, periodicity == "beam")


def _strips_apart(cell: Cell) -> tuple[tuple[PolygonRegion, ...], Cell]:
    """A beam's rectangles that span the period, and the cell of its other shapes."""
    strips: list[PolygonRegion] = []
    others: list[Region] = []
    for shape in cell.shapes:
        polygon = polygon_of(shape)
        left, _, right, _ = polygon.bounds
        if right - left < 1 - TOUCHING:
            others.append(shape)
            continue
        is_straight = isinstance(shape, PolygonRegion) and polygon.area > (1 - 1e-9) * polygon.envelope.area
        if not is_straight or any(polygon.intersection(polygon_of(other)).area > 0 for other in others):
            raise InputError(
                "a cavity in a beam needs a straight strip with holes or teeth that stand apart. Give the "
                "strip first, as a rectangle of width = 1, and then shapes narrower than the period."
            )
        strips.append(PolygonRegion(outline_of(shape), shape.epsilon))
    return tuple(strips), Cell(cell.vectors, cell.background, tuple(others))


def _whole_shapes(cell: Cell, basis: Floats, outlines: list[Geometry], anchor: Floats) -> tuple[Region, ...]:
    """The shapes themselves, each with its nearest copy, unless they touch a copy in another cell."""
    whole = united(outlines)
    if whole.is_empty:
        return ()
    across, up = (math.ceil(high - low) for low, high in zip(whole.bounds[:2], whole.bounds[2:], strict=True))
    steps = ((i, j) for i in range(across + 1) for j in range(-up, up + 1) if (i, j) > (0, 0))
    if any(whole.dwithin(moved(whole, step), TOUCHING) for step in steps):
        return ()
    islands = polygons_of(whole)
    homes = (
        next(part for part in islands if part.intersects(outline.point_on_surface())) for outline in outlines
    )
    return tuple(
        transformed(shape, -_cell_of(home, anchor) @ basis)
        for shape, home in zip(cell.shapes, homes, strict=True)
    )


def _islands(
    cell: Cell, basis: Floats, outlines: list[Geometry], anchor: Floats
) -> tuple[float, tuple[Region, ...]]:
    """The host's ε and the finite pieces of the other material: holes if there are such, and else rods."""
    for inside, host in (cell.epsilons, cell.epsilons[::-1]):
        pieces = torus.pieces_of(wrapped_region(cell, basis, inside, outlines))
        if pieces.endless == 0:
            return host, regions_of(mapped(gathered(pieces.islands, anchor), basis), inside)
    return cell.background, ()
