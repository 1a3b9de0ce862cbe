"""The local environments of a supercell's sites, which determine how each hole is fabricated.

A hole that is out of range of all others is fabricated alone, so its environment is the hole itself, and a
nanobeam's strips if it is near their sidewalls. Other holes interact: through the blur, by merging under an
offset, or as teeth whose roots overlap. For those the supercell is tiled with rectangles, one per site, and
the environment of a *tile* consists of all the holes that affect the pattern in it. Lengths are in periods,
and "hole" stands for all the shapes of one site.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely

from fabkit.core.arrays import Floats
from fabkit.geometry.blur import BLUR_RANGE
from fabkit.geometry.defects import DefectGeometry
from fabkit.geometry.fabrication import Fabrication
from fabkit.geometry.motif import Motif
from fabkit.geometry.offset import MITRE_LIMIT, SLIVER_WIDTH
from fabkit.geometry.planar import Box, centred_range

_HULL_TOLERANCE = 2e-3
"""How far, in periods, the convex hull that stands for a hole in tests of range may lie inside the true one.

A smaller value makes the tests slower, and a larger one treats more holes as interacting.
"""


@dataclass(frozen=True)
class Environment:
    """The surroundings of a site, in coordinates whose origin is the site, or on the axis of a nanobeam.

    Attributes:
        holes: the x, y and scale factor of each hole.
        tile: the rectangle that the environment accounts for, or None for a hole that is fabricated alone.
        host: the uniform ε around the holes, or None if a nanobeam's sidewall is within range.
    """

    holes: tuple[tuple[float, ...], ...]
    tile: Box | None
    host: float | None

    def reflected(self, signs: tuple[int, int]) -> "Environment":
        """Return the environment with x and y multiplied by `signs`, and with its holes in sorted order."""
        holes = tuple(sorted((signs[0] * x, signs[1] * y, scale) for x, y, scale in self.holes))
        if self.tile is None:
            return Environment(holes, None, self.host)
        (left, bottom), (right, top) = np.sort(np.reshape(self.tile, (2, 2)) * signs, axis=0).tolist()
        return Environment(holes, (left, bottom, right, top), self.host)


Placements = dict[tuple[int, int], list[Floats]]
"""The positions at which an environment occurs, for each pair of signs by which it is reflected there."""


def environments(
    geometry: DefectGeometry,
    size: tuple[int, int],
    lengths: tuple[float, float],
    fabrication: Fabrication,
    wall_offset: float,
) -> dict[Environment, Placements]:
    """Return the distinct environments of a rectangular supercell. Mirror images count as the same one."""
    mirrors = [(1, -1) if geometry.motif.has_mirror(axis) else (1,) for axis in (0, 1)]
    distinct: dict[Environment, Placements] = defaultdict(lambda: defaultdict(list))
    equivalents: dict[Environment, tuple[Environment, tuple[int, int]]] = {}
    for environment, position in _site_environments(geometry, size, lengths, fabrication, wall_offset):
        if environment not in equivalents:
            images = [(environment.reflected((x, y)), (x, y)) for x, y in itertools.product(*mirrors)]
            equivalents[environment] = min(images, key=lambda image: (image[0].holes, image[0].tile or ()))
        representative, signs = equivalents[environment]
        distinct[representative][signs].append(position)
    return distinct


def _site_environments(
    geometry: DefectGeometry,
    size: tuple[int, int],
    lengths: tuple[float, float],
    fabrication: Fabrication,
    wall_offset: float,
) -> Iterator[tuple[Environment, Floats]]:
    """Yield each environment that contributes to the supercell, with the position of its origin."""
    motif, sites = geometry.motif, geometry.sites(*size)
    all_holes = np.array([(*geometry.position(*site), geometry.change(*site).scale) for site in sites])
    holes = all_holes[all_holes[:, 2] > 0]
    offsets = np.array([0, fabrication.edge_error, fabrication.edge_error + wall_offset])
    # Holes grow with the solid unless they have the lowest ε, and with its complement unless the highest.
    values = [motif.host_epsilon, *(shape.epsilon for shape in (*motif.strips, *motif.shapes))]
    growth = max(
        max(offsets.max() * (shape.epsilon > min(values)), -offsets.min() * (shape.epsilon < max(values)))
        for shape in motif.shapes
    )
    blur_range = BLUR_RANGE * fabrication.blur + SLIVER_WIDTH + 2 * _HULL_TOLERANCE
    reach = blur_range + 2 * np.abs(np.diff(offsets)).sum()
    # A nanobeam's strips are at a fixed y, so its environments are translated along x only.
    translation = np.array([1.0, float(not motif.is_beam)])

    hull = shapely.get_coordinates(
        motif.outline.convex_hull.simplify(_HULL_TOLERANCE * motif.outline.length / 4)
    )
    margin = reach + 2 * (np.abs(hull).max() * holes[:, 2].max(initial=0) + (1 + MITRE_LIMIT) * growth) + 1
    images, originals = _with_images(holes, np.multiply(lengths, translation), margin)
    drawn = shapely.polygons(hull * images[:, 2, None, None] + images[:, None, :2])
    grown = shapely.buffer(drawn, growth, join_style="mitre") if growth else drawn
    is_coupled = np.zeros(len(holes), dtype=bool)
    for outlines, distance, applies in (
        (drawn, blur_range, fabrication.blur),
        (grown, 0.01, offsets.any()),
        (drawn, 0.0, not motif.tooth_roots.is_empty),
    ):
        if applies:
            first, second = shapely.STRtree(outlines).query(outlines[: len(holes)], "dwithin", distance)
            is_coupled[first[first != second]] = True

    def environment(members: Floats, origin: Floats, tile: Floats | None, host: float | None) -> Environment:
        local = tuple(map(tuple, (members - (*origin, 0)).round(9).tolist()))
        return Environment(local, None if tile is None else tuple((tile - [*origin] * 2).round(9)), host)

    for hole, (_, bottom, _, top), coupled in zip(holes, shapely.bounds(grown), is_coupled, strict=False):
        if not coupled:
            host, origin = _epsilon_between(motif, bottom - reach, top + reach), hole[:2] * translation
            yield environment(hole[None], origin, None, host), origin
    if is_coupled.any():
        members, footprints = images[is_coupled[originals]], grown[is_coupled[originals]]
        tree, host = shapely.STRtree(footprints), None if motif.is_beam else motif.host_epsilon
        for hole, tile in zip(all_holes, _tiles(geometry, size, lengths, all_holes[:, 0]), strict=True):
            if len(nearby := tree.query(shapely.box(*tile), "dwithin", reach)):
                origin = hole[:2] * translation
                yield environment(members[np.sort(nearby)], origin, tile, host), origin


def _with_images(holes: Floats, periods: Floats, margin: float) -> tuple[Floats, np.ndarray]:
    """Return the holes (n, 3) followed by their periodic images near the supercell, and each one's original.

    A period of zero means that there are no images along that axis.
    """
    counts = [int(margin / period) + 1 if period else 0 for period in periods]
    steps = sorted(itertools.product(*(range(-count, count + 1) for count in counts)), key=any)
    images = (holes + np.pad(steps * periods, ((0, 0), (0, 1)))[:, None]).reshape(-1, 3)
    is_near = (np.abs(images[:, :2]) <= np.abs(holes[:, :2]).max(axis=0, initial=0) + margin).all(axis=1)
    return images[is_near], np.tile(np.arange(len(holes)), len(steps))[is_near]


def _tiles(
    geometry: DefectGeometry, size: tuple[int, int], lengths: tuple[float, float], x: Floats
) -> Floats:
    """Return the rectangles (n, 4) that tile the supercell, for its sites at the positions `x` (n,).

    They meet halfway between the rows of the lattice, and halfway between the neighbouring sites of a row.
    """

    def borders(centers: Floats, period: float) -> tuple[Floats, Floats]:
        order = np.argsort(centers)
        middles = np.convolve(
            [centers[order[-1]] - period, *centers[order], centers[order[0]] + period], [0.5, 0.5]
        )
        return middles[1:-2][np.argsort(order)], middles[2:-1][np.argsort(order)]

    rows = np.array(centred_range(len(x) // size[0]))
    bottoms, tops = borders(
        rows * geometry.row_height + np.sign(rows) * geometry.lattice_shift[1], lengths[1]
    )
    lefts, rights = np.transpose([borders(row, lengths[0]) for row in x.reshape(size[0], -1).T], (1, 2, 0))
    return np.stack(np.broadcast_arrays(lefts, bottoms, rights, tops), axis=-1).reshape(-1, 4)


def _epsilon_between(motif: Motif, low: float, high: float) -> float | None:
    """Return the ε under the holes between two values of y, or None if a strip's sidewall lies there."""
    host = motif.host_epsilon
    for strip in motif.strips:
        bottom, top = strip.vertices[:, 1].min(), strip.vertices[:, 1].max()
        if low < bottom < high or low < top < high:
            return None
        host = strip.epsilon if bottom < low < top else host
    return host
