"""Cavities and waveguides: the one geometry that is both solved and drawn.

Lengths are in periods, from the defect's middle, with the rows along x. A site is (column, row): rows count
from the defect's, and in each row column 0 is the site nearest to x = 0, or the right one of two.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, product, zip_longest

import numpy as np
import shapely

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, prefixed
from fabkit.geometry.cell import Cell, PolygonRegion
from fabkit.geometry.motif import TOUCHING, Motif, motif_of, polygon_of, transformed
from fabkit.geometry.planar import corners_of, mapped, moved, united
from fabkit.geometry.regions import beam_vectors
from fabkit.spec.defects import Defect, Site
from fabkit.spec.lattice import Periodicity
from fabkit.spec.shapes import MIN_LENGTH

SiteIndex = tuple[int, int]
_SAME = 1e-6


@dataclass(frozen=True)
class SiteChange:
    """How far a site's hole is moved, and by what factor it is resized. A scale of 0 leaves it out."""

    x: float = 0.0
    y: float = 0.0
    scale: float = 1.0

    def __add__(self, other: "SiteChange") -> "SiteChange":
        return SiteChange(self.x + other.x, self.y + other.y, self.scale * other.scale)


@dataclass(frozen=True, eq=False)
class DefectGeometry:
    """One defect in an endless lattice.

    Attributes:
        offset: the x of site (0, 0) in the perfect lattice: half a pitch if the middle lies between two.
        spread: how far the lattice beyond the defect moves outward on each side: along x for a taper, where
            it is negative if the pitch shrinks, and along y for a W1 of another width.
        changes: the altered sites, on top of `spread`. A waveguide lists column 0, for the whole row.
    """

    motif: Motif
    kind: str
    offset: float
    spread: tuple[float, float]
    changes: Mapping[SiteIndex, SiteChange]

    @property
    def is_waveguide(self) -> bool:
        return self.kind == "W1"

    @property
    def pitch(self) -> float:
        return float(self.motif.vectors[0, 0])

    @property
    def row_height(self) -> float:
        return float(self.motif.vectors[1, 1])

    @property
    def center(self) -> Floats:
        """The defect's middle in the unit cell's coordinates, were it at row 0 and column 0."""
        return self.motif.center - (self.offset, 0)

    def lattice_point(self, column: int, row: int) -> Floats:
        """Where a site lies in the perfect lattice."""
        x = self.offset + row * self.motif.vectors[1, 0]
        x -= math.ceil(x / self.pitch - 0.5 - _SAME) * self.pitch
        return np.array([x + column * self.pitch, row * self.row_height])

    def site_at(self, point: Floats) -> SiteIndex | None:
        """The site of the perfect lattice at a point, if there is one."""
        row = round(point[1] / self.row_height)
        column = round((point[0] - self.lattice_point(0, row)[0]) / self.pitch)
        return (column, row) if np.abs(self.lattice_point(column, row) - point).max() < 1e-3 else None

    def change(self, column: int, row: int) -> SiteChange:
        return self.changes.get((0 if self.is_waveguide else column, row), SiteChange())

    def position(self, column: int, row: int) -> Floats:
        """Where the centroid of a site's holes lies."""
        point, change = self.lattice_point(column, row), self.change(column, row)
        return np.asarray(point + np.sign(point) * self.spread + (change.x, change.y))

    @cached_property
    def extent(self) -> tuple[float, float]:
        """The greatest |x| and |y| of an altered site, in the perfect lattice."""
        x, y = np.abs([self.lattice_point(*site) for site in self.changes] or [np.zeros(2)]).max(axis=0)
        return 0.0 if self.is_waveguide else float(x), float(y)

    @cached_property
    def mirrors(self) -> tuple[bool, bool]:
        """Whether the whole structure is unchanged by x → −x, and by y → −y."""
        return self._has_mirror(0), self._has_mirror(1)

    def _has_mirror(self, axis: int) -> bool:
        flip = np.array([-1, 1] if axis == 0 else [1, -1])
        for site in [(0, 0), *([] if self.motif.is_beam else [(0, 1)]), *self.changes]:
            image = self.site_at(self.lattice_point(*site) * flip)
            if image is None or abs(self.change(*image).scale - self.change(*site).scale) > _SAME:
                return False
            apart = self.position(*image) - self.position(*site) * flip
            if self.is_waveguide:
                apart[0] = math.remainder(apart[0], self.pitch)
            if self.change(*site).scale > 0 and np.abs(apart).max() > 1e-4:
                return False
        return self.motif.has_mirror(axis)

    def sites(self, columns: int, rows: int) -> list[SiteIndex]:
        """The sites of a supercell, those that are left out included. A beam has one row."""
        rows = 1 if self.motif.is_beam else rows
        across, up = (range(-(count // 2), count - count // 2) for count in (columns, rows))
        return list(product(across, up))

    def supercell(self, columns: int, rows: int = 1) -> Cell:
        """`columns` × `rows` sites with the defect's middle at the origin. A waveguide needs one column.

        It is a rectangle if the lattice repeats after that many rows, as a triangular one does after an even
        number. A beam's second vector only bounds its shapes.
        """
        motif, sites = self.motif, self.sites(columns, rows)
        if not self.changes.keys() <= set(sites):
            raise ValueError(f"{columns} × {rows} sites do not hold the defect.")
        length = columns * self.pitch + 2 * self.spread[0]
        holes = [(self.position(*site), self.change(*site).scale) for site in sites]
        shapes = (
            *(_stretched(strip, length) for strip in motif.strips),
            *(transformed(shape, at, scale) for shape in motif.shapes for at, scale in holes if scale > 0),
        )
        if motif.is_beam:
            return Cell(beam_vectors(shapes, length), motif.host, shapes)
        stagger = math.remainder(rows * motif.vectors[1, 0], self.pitch)
        second = stagger if abs(stagger) > _SAME else 0, rows * self.row_height + 2 * self.spread[1]
        return Cell(np.array([(length, 0), second]), motif.host, shapes)


def _stretched(strip: PolygonRegion, length: float) -> PolygonRegion:
    heights = strip.vertices[:, 1]
    return replace(strip, vertices=corners_of((-length / 2, heights.min(), length / 2, heights.max())))


def defect_geometries(
    cell: Cell, defects: Sequence[Defect], periodicity: Periodicity = "crystal", key: str = "defects"
) -> tuple[DefectGeometry, ...]:
    """Each defect alone in the cell's lattice. Raises InputError, under `key`, if one cannot be made."""
    if not defects:
        return ()
    with prefixed(key):
        motif = motif_of(cell, periodicity)
    geometries = []
    for index, defect in enumerate(defects):
        with prefixed(f"{key}.{index}"):
            geometries.append(geometry_of(motif, defect))
            check_clearance(geometries[-1])
    return tuple(geometries)


def geometry_of(motif: Motif, defect: Defect) -> DefectGeometry:
    """The sites that a defect alters, unchecked for overlaps."""
    if motif.is_beam and (defect.is_waveguide or defect.row or any(site.row for site in defect.sites)):
        raise InputError('a beam has one row of holes. Use kind = "taper" or "Ln", and no row.')
    if defect.kind == "taper" and not motif.is_beam:
        raise InputError('a taper is a cavity in a beam. Use lattice = "beam", or a kind such as "L3".')
    count = 0 if defect.kind == "taper" else int(defect.kind[1:])
    offset = 0.0 if count % 2 else float(motif.vectors[0, 0]) / 2
    changes = {(column - count // 2, 0): SiteChange(scale=0) for column in range(count)}
    spread = 0.0, (defect.width - 1) * float(motif.vectors[1, 1])
    if defect.kind == "taper":
        spread, changes = _taper(defect)
    plain = DefectGeometry(motif, defect.kind, offset, spread, dict(changes))
    outward = zip(zip_longest(defect.shifts, defect.scales), _neighbours(plain, count), strict=False)
    for (shift, scale), sites in outward:
        for site in sites:
            point = plain.lattice_point(*site) * (not plain.is_waveguide, 1)
            x, y = (shift or 0) * point / np.linalg.norm(point)
            change = SiteChange(float(x), float(y), 1 if scale is None else scale)
            changes[site] = changes.get(site, SiteChange()) + change
    named: set[SiteIndex] = set()
    for entry in defect.sites:
        for site, change in _images(plain, entry).items():
            if site in named:
                raise InputError(f"sites: column {site[0]}, row {site[1]} is named twice. Keep one entry.")
            named.add(site)
            changes[site] = (
                change if plain.change(*site).scale == 0 else changes.get(site, SiteChange()) + change
            )
    # A hole of no size, as at the start of a sweep, is left out.
    return replace(
        plain,
        changes={site: it if it.scale >= MIN_LENGTH else SiteChange(scale=0) for site, it in changes.items()},
    )


def _taper(defect: Defect) -> tuple[tuple[float, float], dict[SiteIndex, SiteChange]]:
    """Hole j = 0 … N−1 from the middle, and the pitch on its inner side, differ from the usual ones by the
    share 1 − (j/N)² of the difference in the middle. The middle lies between two holes."""
    shares = 1 - (np.arange(defect.taper_holes) / defect.taper_holes) ** 2
    shifts = (defect.center_pitch - 1) * (np.cumsum(shares) - 0.5)
    scales = 1 + (defect.center_scale - 1) * shares
    changes = {
        (column, 0): SiteChange(float(side * (shift - shifts[-1])), 0.0, float(scale))
        for place, (shift, scale) in enumerate(zip(shifts, scales, strict=True))
        for side, column in ((1, place), (-1, -1 - place))
    }
    return (float(shifts[-1]), 0.0), changes


def _neighbours(plain: DefectGeometry, count: int) -> Iterator[list[SiteIndex]]:
    """The groups of sites that `shifts` and `scales` address, nearest first."""
    if plain.kind == "H1" and not plain.motif.is_beam:
        sites = [(round(math.hypot(*plain.lattice_point(*site)), 3), site) for site in plain.sites(43, 43)]
        for _, ring in groupby(sorted(sites)[1:], key=lambda entry: entry[0]):
            yield [site for _, site in ring]
    for step in range(1, 100):
        ends = [((count - 1) // 2 + step, 0), (-(count // 2) - step, 0)]
        yield [(0, step), (0, -step)] if plain.is_waveguide else ends


def _images(plain: DefectGeometry, entry: Site) -> dict[SiteIndex, SiteChange]:
    """A named site with its change and, if it is mirrored, its images with theirs."""
    point = plain.lattice_point(entry.column, entry.row)
    signs = (1, -1) if entry.mirrored else (1,)
    images: dict[SiteIndex, SiteChange] = {}
    for x, y in product((1,) if plain.is_waveguide else signs, signs):
        site = plain.site_at(point * (x, y))
        if site is None:
            raise InputError(
                f"sites: this lattice has no mirror image of column {entry.column}, row {entry.row}. "
                "Remove mirrored, and list each site."
            )
        images.setdefault(site, SiteChange(x * entry.shift_x, y * entry.shift_y, entry.scale))
    return images


def check_clearance(geometry: DefectGeometry) -> None:
    """Raise InputError if the defect makes two holes touch, or a hole touch the wall of its beam."""
    motif, outline = geometry.motif, geometry.motif.outline
    altered = {site for site, change in geometry.changes.items() if change.scale > 0}
    if geometry.spread[1] < 0:
        altered |= {site for site in ((0, 1), (0, -1)) if geometry.change(*site).scale > 0}
    if not altered:
        return
    radius = float(np.linalg.norm(shapely.get_coordinates(outline), axis=1).max())
    reach = 2 * max(math.hypot(it.x, it.y) + radius * max(it.scale, 1) for it in geometry.changes.values())
    steps = geometry.sites(
        *(2 * math.ceil(reach / step) + 5 for step in (geometry.pitch, geometry.row_height))
    )
    nearby = {(column + across, row + up) for column, row in altered for across, up in steps}
    sites = sorted(site for site in nearby if geometry.change(*site).scale > 0)
    holes = {
        site: moved(mapped(outline, geometry.change(*site).scale * np.eye(2)), geometry.position(*site))
        for site in sites
    }
    tree = shapely.STRtree(list(holes.values()))
    strip = united(polygon_of(_stretched(strip, 1e4)) for strip in motif.strips)
    is_enclosed = strip.contains_properly(outline)
    advice = "Use a smaller shift or scale" + {
        "W1": ", or a greater width.",
        "taper": ", or a center_pitch and center_scale nearer to 1.",
    }.get(geometry.kind, ".")
    for site in sorted(altered, reverse=True):
        where = f"the hole at column {site[0]}, row {site[1]}"
        if is_enclosed and not strip.contains_properly(holes[site]):
            raise InputError(f"{where} overlaps the beam's wall. {advice}")
        for other in (sites[found] for found in tree.query(holes[site], "dwithin", TOUCHING)):
            # Holes of pixels may meet at a corner in the perfect lattice too.
            if other != site and (holes[site].intersection(holes[other]).length > 0):
                raise InputError(f"{where} overlaps the one at column {other[0]}, row {other[1]}. {advice}")
