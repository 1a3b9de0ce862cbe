"""Design-rule checks on the drawn polygons. Lengths are in grid steps.

The crystal is periodic, so a few small boxes, called *cores*, stand for a field of any size. Each core is
checked within a larger *window*, so that its border hides nothing. The minimum width applies to the
*tone* "solid" and the minimum space to "air", whichever of the two is drawn.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Literal

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.core.progress import progress
from fabkit.geometry import periodic, planar
from fabkit.geometry.planar import Box, indices_in_box, pad_box, transform, translate
from fabkit.masks.checks.spacing import acute_corners, narrow_places, tiny_islands
from fabkit.masks.layout.device import Device
from fabkit.masks.pattern.lithography import Lithography
from fabkit.masks.tiling.cut import CutTiling
from fabkit.masks.tiling.field import Field, Placement
from fabkit.spec.mask import Tone

Check = Literal["width", "space", "tiny-island", "corner-contact", "floating-solid", "acute-corner"]
Place = Literal["crystal", "defect", "access", "border"]
"""Where a marker lies: in the periodic crystal, at a defect, on an access waveguide, or at
the field's border.
"""

MAX_MARKERS = 100
"""The most markers of one check in one core.

The search stops there, since more would tell a user nothing new.
"""
_MAX_SPANS = 20_000
"""The number of narrow spans after which the search of one core stops.

It bounds the time for a dense pattern.
"""
_BORDER_SAMPLES = 16
"""The most rows whose ends are checked in a cut field. More would find rarer faults, and take longer."""
_DEFECT_CLEARANCE_ROWS = 3
"""How many rows from any defect the crystal's own cores lie, so that their markers fall on
undisturbed holes.
"""
_BLOCK_SITES = 3
"""Modified holes are checked in cores of this many sites each way.

Smaller cores need more windows, and larger ones compare more pairs of edges. The value is a heuristic.
"""


@dataclass(frozen=True, eq=False)
class Marker:
    """One finding of a check, in the coordinates of its device.

    Attributes:
        points: (n, 2), a single point, the two ends of a narrow span, or the outline of an island.
        value: the length of the span, the inscribed diameter of a tiny island, or a corner's angle in
            radians.
    """

    check: Check
    tone: Tone
    points: Floats
    value: float = 0.0
    place: Place = "crystal"

    @property
    def centre(self) -> Floats:
        """The centre of the bounding box of the points."""
        return (self.points.min(axis=0) + self.points.max(axis=0)) / 2

    @property
    def is_fault(self) -> bool:
        """Whether the marker is a violation. An acute corner is only listed."""
        return self.check != "acute-corner"


def check_device(device: Device, process: Lithography) -> list[Marker]:
    """Return the markers in one cell of each kind of row.

    If there are rules and those cells pass them, the defects, access waveguides and border are checked too.
    """
    lattice = device.field.lattice
    # Any crystal has a feature of each tone narrower than 1.5 sites, so a larger rule need not look farther.
    limits = {tone: min(process.least(tone), 1.5 * lattice.site_size) for tone in ("solid", "air")}

    def check_core(drawn: Callable[[Box], Geometry], core: Box) -> Iterator[Marker]:
        """Yield the markers in `core`, given a function that returns the drawn region within a window."""
        # The padding keeps the window's own border more than a rule away from any edge that is measured.
        window = pad_box(core, 2 * max(limits.values()) + 4)
        return _window_markers(drawn(window), process, limits, core, window)

    cores = _crystal_cores(device, process)
    markers = [marker for core in cores for marker in check_core(device.tiling.bulk, core)]
    if not any(marker.check == "corner-contact" for marker in markers):
        # A bias hides a contact on the mask, but the process that it compensates for restores the contact.
        design = periodic.unroll(device.pattern.solid, lattice.vectors, pad_box(cores[0], 2))
        markers += _contact_markers(design, cores[0])
    if process.suspended:
        markers += _floating_markers(device, cores[0])
    if process.rules is None or any(marker.is_fault for marker in markers):
        return markers
    places = list(_irregular_cores(device, max(limits.values())))
    with progress("Checking the mask", len(places)) as update:
        for done, (place, core) in enumerate(places, start=1):
            drawn = partial(_drawn_without_far_holes, device) if place == "defect" else device.drawn_region
            markers += [replace(found, place=place) for found in check_core(drawn, core) if found.is_fault]
            update(done, "")
    return markers


def _drawn_without_far_holes(device: Device, window: Box) -> Geometry:
    """Return the drawn region without the holes outside `window`, of which a long cavity has hundreds."""
    box = shapely.box(*window)
    parts = []
    for part in filter(box.intersects, planar.polygons_of(device.drawn_region(window))):
        holes = [hole for hole in part.interiors if box.intersects(hole.envelope)]
        parts.append(shapely.Polygon(part.exterior, holes))
    return shapely.MultiPolygon(parts)


def _window_markers(
    drawn: Geometry, process: Lithography, limits: dict[str, float], core: Box, window: Box
) -> Iterator[Marker]:
    """Yield the markers in `core` of the region drawn in `window`.

    `limits` holds each tone's minimum width.
    """
    yield from _contact_markers(drawn, core)
    if process.rules is None:
        return
    undrawn = shapely.box(*pad_box(window, 1)).difference(drawn)
    tones: dict[Tone, Check] = {"solid": "width", "air": "space"}
    for tone, check in tones.items():
        region, limit = drawn if tone == process.mask.draw else undrawn, limits[tone]
        if limit > 0:
            for span in _worst_spans(region, limit, core):
                yield Marker(check, tone, span, float(np.linalg.norm(span[1] - span[0])))
            for island in tiny_islands(region, limit, core, window)[:MAX_MARKERS]:
                outline = shapely.get_coordinates(island.exterior)[:-1]
                yield Marker("tiny-island", tone, outline, planar.inscribed_diameter(island))
        corners, angles = acute_corners(region, core)
        for corner, angle in zip(corners[:MAX_MARKERS], angles, strict=False):
            yield Marker("acute-corner", tone, corner[None], float(angle))


def _worst_spans(region: Geometry, limit: float, core: Box) -> Floats:
    """Return the shortest span (n, 2, 2) of each narrow place.

    Spans within `limit` of it belong to that place.
    """
    kept, seen = np.empty((0, 2, 2)), 0
    for batch in narrow_places(region, limit, core):
        spans = np.concatenate([kept, batch])
        spans = spans[np.argsort(np.linalg.norm(spans[:, 1] - spans[:, 0], axis=1), kind="stable")]
        chosen: list[Floats] = []
        while len(spans) and len(chosen) < MAX_MARKERS:
            chosen.append(spans[0])
            spans = spans[np.linalg.norm((spans - spans[0]).mean(axis=1), axis=1) > limit]
        kept = np.reshape(chosen, (-1, 2, 2))
        seen += len(batch)
        if len(kept) == MAX_MARKERS or seen > _MAX_SPANS:
            break
    return kept


def _crystal_cores(device: Device, process: Lithography) -> list[Box]:
    """Return the rectangle of one cell in each kind of row, near the centre and clear of
    defects if there is room.

    Rounding shifts a row against the next by one of two distances, a grid step apart, and each is one kind.
    """
    lattice, frame = device.field.lattice, device.field.frame
    x, y = device.field.centre
    left, height = x - lattice.pitch // 2, lattice.row_height
    right = left + lattice.pitch
    if process.periodicity == "beam":
        return [(left, frame[1] - 1, right, frame[3] + 1)]
    middle = round(y / height)
    available = lattice.rows(frame[1] + height, frame[3] - 2 * height)
    radius = 2 * _DEFECT_CLEARANCE_ROWS * len(process.defects) + lattice.supercell_rows
    nearest = sorted(range(middle - radius, middle + radius + 1), key=lambda row: abs(row - middle))
    too_near = range(1 - _DEFECT_CLEARANCE_ROWS, _DEFECT_CLEARANCE_ROWS)
    blocked = {defect.row + step for defect in process.defects.values() for step in too_near}
    usable = [row for row in nearest if row in available and row not in blocked] or [middle]
    steps = {}
    for row in reversed(usable):  # The row nearest to the centre comes last, and is kept.
        steps[(lattice.row_offset(row + 1) - lattice.row_offset(row)) % lattice.pitch] = row
    rows = {(row + above) % lattice.supercell_rows: row + above for above in (1, 0) for row in steps.values()}
    offsets = sorted((row - middle for row in rows.values()), key=abs)
    bottoms = (y + offset * height - height // 2 for offset in offsets)
    return [(left, bottom, right, bottom + height) for bottom in bottoms]


def _contact_markers(region: Geometry, core: Box) -> list[Marker]:
    """Return a marker for each point in `core` where features touch only at a corner."""
    points = planar.contact_points(region)
    in_core = points[indices_in_box(points, core)][:MAX_MARKERS]
    return [Marker("corner-contact", "solid", point[None]) for point in in_core]


def _floating_markers(device: Device, core: Box) -> list[Marker]:
    """Return a marker on the copy nearest to `core` of each island of solid, which a
    suspended film would lose.
    """
    vectors = device.field.lattice.vectors
    target = np.reshape(core, (2, 2)).mean(axis=0) @ np.linalg.inv(vectors)
    markers = []
    for island in periodic.components_of(device.pattern.solid).islands[:MAX_MARKERS]:
        nearby = transform(translate(island, np.rint(target - island.centroid.coords[0])), vectors)
        outline = shapely.get_coordinates(shapely.get_exterior_ring(shapely.get_geometry(nearby, 0)))
        markers.append(Marker("floating-solid", "solid", outline[:-1]))
    return markers


def _irregular_cores(device: Device, limit: float) -> Iterator[tuple[Place, Box]]:
    """Yield the cores around modified holes, the corners of access waveguides, and the border of a cut field.

    `limit` is the larger design rule. Neither a missing site nor a border of whole holes, which keeps a
    margin of one rule, can add a violation.
    """
    field, lattice = device.field, device.field.lattice
    width, height = _BLOCK_SITES * lattice.pitch, _BLOCK_SITES * lattice.row_height
    blocks: set[tuple[int, int]] = set()
    for left, bottom, right, top in (pad_box(box, limit / 2 + 1) for box in field.defect_boxes):
        columns = range(int(left // width), int(right // width) + 1)
        blocks.update(product(columns, range(int(bottom // height), int(top // height) + 1)))
    for column, row in sorted(blocks):
        yield "defect", (column * width, row * height, (column + 1) * width, (row + 1) * height)
    for x, y in np.unique(shapely.get_coordinates(device.access), axis=0).tolist():
        yield "access", pad_box((x, y, x, y), limit / 2 + 1)
    if isinstance(device.tiling, CutTiling):
        for placement in _border_rows(field):
            for column, row in product({0, placement.columns - 1}, {0, placement.rows - 1}):
                offset = np.add(placement.origin, (column * lattice.pitch, row * lattice.supercell_height))
                yield "border", pad_box(translate(field.piece(placement.key), offset).bounds, 1)


def _border_rows(field: Field) -> list[Placement]:
    """Return the first and last arrays of a field, and one for each way in which its side
    steps from row to row.
    """
    rows = field.placements
    steps = {
        (row.key, *np.sign([row.origin[0] - before.origin[0], after.origin[0] - row.origin[0]])): row
        for before, row, after in zip(rows, rows[1:], rows[2:], strict=False)
    }
    return list(dict.fromkeys([rows[0], rows[-1], *steps.values()]))[:_BORDER_SAMPLES]
