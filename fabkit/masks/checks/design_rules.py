"""Design-rule checks on the drawn polygons. Lengths are in grid steps.

A mask has two *tones*: "solid", the material of higher permittivity, and "air". The minimum width applies to
the solid and the minimum space to the air, whichever of the two is drawn. Both checks search a region for
*spans*, which are line segments across it that are shorter than the rule. An *island* is a connected
component of finite size.

A *field* is one finite patch of crystal. It is periodic, so a few small boxes, called *cores*, represent a
field of any size. Each core is checked within a larger *window*, so that violations across its border are
found, and only those centred within the core are reported.

Edges are given by their `starts` and `ends` (n, 2), with the region on their left. The index arrays `edge_a`
and `edge_b` list pairs of edges. A *grid step* is the mask's address unit, `mask.grid_nm`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Literal

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.core.progress import progress
from fabkit.geometry import periodic, planar
from fabkit.geometry.planar import Box, cross, dot, edges_of, indices_in_box, pad_box, translate
from fabkit.masks.layout.device import Device
from fabkit.masks.pattern.lithography import Lithography
from fabkit.masks.tiling.cut import CutTiling
from fabkit.masks.tiling.field import Field, Placement
from fabkit.masks.tiling.finite_beam import FiniteBeamTiling
from fabkit.spec.mask import Tone

Check = Literal["width", "space", "tiny-island", "corner-contact", "floating-solid", "acute-corner"]
Place = Literal["crystal", "defect", "access", "border", "cell", "lead"]
"""A marker lies in the periodic crystal, at a defect, on an access waveguide or at the field's border. In a
finite beam it may also lie in a single cell, or where a lead meets the first or the last."""

MAX_MARKERS = 100
"""The most markers of one check in one core.

The search stops there, since more would tell a user nothing new.
"""
_MAX_SPANS = 20_000
"""The number of narrow spans after which the search of one core stops.

It bounds the time for a dense pattern.
"""
_BORDER_SAMPLES = 16
"""The most rows whose ends are checked where the field's border cuts the pattern. More would take longer."""
_DEFECT_CLEARANCE_ROWS = 3
"""The crystal's cores lie this many rows from any defect, so that their markers fall on undisturbed holes."""
_BLOCK_SITES = 3
"""Modified holes are checked in cores of this many sites each way.

Smaller cores need more windows, and larger ones compare more pairs of edges. The value is a heuristic.
"""


MAX_FACING_ANGLE = np.radians(59)
"""Edges that enclose less than this angle face each other, so a 60° corner passes and a sharper one fails."""
ACUTE_ANGLE = np.radians(85)
"""A corner sharper than this is listed as acute.

The margin of 5° spares right angles that the grid distorts.
"""
_MAX_GRID_TILT = np.radians(4)
"""The largest allowance for the tilt of short edges by the grid. A wedge below 55° therefore always fails."""
_PAIRS_PER_BATCH = 300_000
"""Roughly the most pairs of edges that are tested at once.

It bounds the memory, and lets a caller stop early.
"""
_EPSILON = 1e-6
"""The tolerance for floating-point error, far below one grid step."""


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
    """Return the markers of the design-rule checks on one device.

    One unit cell of each distinct row is checked first (see `_crystal_cores`). Without design rules, only
    corner contacts and, in a suspended film, unsupported solid are sought. If there are rules and those cells
    pass them, the defects, the access waveguides and the field's border are checked too.
    """
    lattice = device.field.lattice
    # Any crystal has a feature of each tone narrower than 1.5 sites, so a larger rule need not look farther.
    limits = {tone: min(process.min_size(tone), 1.5 * lattice.site_size) for tone in ("solid", "air")}

    def check_core(drawn: Callable[[Box], Geometry], core: Box) -> Iterator[Marker]:
        """Yield the markers in `core`, given a function that returns the drawn region within a window."""
        # The padding keeps the window's own border more than a rule away from any edge that is measured.
        window = pad_box(core, 2 * max(limits.values()) + 4)
        return _window_markers(drawn(window), process, limits, core, window)

    cores = _crystal_cores(device, process)
    markers = [marker for core in cores for marker in check_core(device.tiling.bulk, core)]
    if process.beam is not None and process.rules and not process.beam.is_regular.any():
        markers = [marker for marker in markers if not marker.is_fault]  # The unit cell itself is not drawn.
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
            markers += [replace(entry, place=place) for entry in check_core(drawn, core) if entry.is_fault]
            update(done, "")
            if place == "cell" and len(markers) > MAX_MARKERS:
                break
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
    """Return the end points (n, 2, 2) of the shortest span at each narrow place in `core`.

    Spans whose midpoints lie within `limit` of a shorter span's are dropped as duplicates.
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
    """Return the rectangle of one unit cell in each distinct row of the crystal.

    Snapping to the grid shifts each row against the next by one of two distances, which differ by a grid
    step. The two rows on either side of each such shift are checked. They are chosen near the centre of the
    field, and clear of defects if there is room. A nanobeam has a single core, of the field's full height.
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
    """Return a marker for each island of solid, which would fall out of a suspended film.

    The marker is placed on the periodic image of the island that is nearest to `core`.
    """
    vectors = device.field.lattice.vectors
    target = np.reshape(core, (2, 2)).mean(axis=0) @ np.linalg.inv(vectors)
    markers = []
    for island in periodic.components_of(device.pattern.solid).islands[:MAX_MARKERS]:
        nearby = planar.transform(translate(island, np.rint(target - island.centroid.coords[0])), vectors)
        outline = shapely.get_coordinates(shapely.get_exterior_ring(shapely.get_geometry(nearby, 0)))
        markers.append(Marker("floating-solid", "solid", outline[:-1]))
    return markers


def _irregular_cores(device: Device, limit: float) -> Iterator[tuple[Place, Box]]:
    """Yield the cores where the pattern is not periodic, each with its kind of place.

    They surround displaced or resized holes, the corners of access waveguides, and the field's border if that
    cuts through the pattern. `limit` is the larger design rule. An omitted hole cannot add a violation, and
    nor can a border that leaves all holes whole, since it keeps a margin of one design rule.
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
    if isinstance(device.tiling, FiniteBeamTiling):
        ends = 0, len(device.tiling.cell_edges) - 1
        for cell, core in sorted(device.tiling.cores, key=lambda entry: entry[0] not in ends):
            yield "lead" if cell in ends else "cell", core
    if isinstance(device.tiling, CutTiling):
        for placement in _border_rows(field):
            for column, row in product({0, placement.columns - 1}, {0, placement.rows - 1}):
                offset = np.add(placement.origin, (column * lattice.pitch, row * lattice.supercell_height))
                yield "border", pad_box(translate(field.piece(placement.key), offset).bounds, 1)


def _border_rows(field: Field) -> list[Placement]:
    """Return a sample of a field's arrays that represents every shape of its left border.

    The sample holds the first and the last array, and one for each combination of a tile with the directions
    in which the border steps to the rows before and after it. It is limited to `_BORDER_SAMPLES` arrays.
    """
    rows = field.placements
    steps = {
        (row.key, *np.sign([row.origin[0] - before.origin[0], after.origin[0] - row.origin[0]])): row
        for before, row, after in zip(rows, rows[1:], rows[2:], strict=False)
    }
    return list(dict.fromkeys([rows[0], rows[-1], *steps.values()]))[:_BORDER_SAMPLES]


def narrow_places(region: Geometry, limit: float, core: Box) -> Iterator[Floats]:
    """Yield batches of segments (n, 2, 2) across the region, shorter than `limit` and centred in `core`.

    A segment counts if it is the shortest between two edges that face each other, or if it spans a neck, such
    as that between a corner and an edge, whatever the angles of the edges.
    """
    starts, ends, previous = edges_of(region)
    lines = shapely.linestrings(np.stack([starts, ends], axis=1))
    tree = shapely.STRtree(lines)
    nearby = np.sort(tree.query(shapely.box(*planar.pad_box(core, limit / 2 + 1))))
    shapely.prepare(region)
    for batch in np.array_split(nearby, min(len(nearby) ** 2 // _PAIRS_PER_BATCH, len(nearby)) + 1):
        index, neighbours = tree.query(lines[batch], "dwithin", limit)
        pairs = batch[index], neighbours
        facing = _facing_spans(starts, ends, *pairs, core)
        segments = np.concatenate([facing, _neck_spans(starts, ends, previous, *pairs)])
        segments = segments[np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) < limit - _EPSILON]
        segments = segments[indices_in_box(segments.mean(axis=1), core)]
        yield segments[shapely.dwithin(region, shapely.points(segments.mean(axis=1)), _EPSILON)]


def _project(points: Floats, starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Return the point of each segment that is nearest to each of `points`, and the projection's parameter.

    The parameter runs from 0 at the segment's start to 1 at its end, and is not clipped to that range.
    """
    along = ends - starts
    fraction = dot(points - starts, along) / np.maximum(dot(along, along), _EPSILON**2)
    return starts + fraction.clip(0, 1)[:, None] * along, fraction


def _part_in_front(starts: Floats, ends: Floats, edge_a: Ints, edge_b: Ints) -> tuple[Floats, Floats, Bools]:
    """Clip each `edge_a` to the half-plane on the left (the inner side) of its `edge_b`.

    Return the start and the end (n, 2) of the part that remains, and whether any part does.
    """
    along = planar.normalise(ends[edge_b] - starts[edge_b])
    first, last = cross(along, starts[edge_a] - starts[edge_b]), cross(along, ends[edge_a] - starts[edge_b])
    fraction = first / np.where(first == last, 1, first - last)
    crossing = starts[edge_a] + fraction[:, None] * (ends[edge_a] - starts[edge_a])
    start = np.where(first[:, None] < 0, crossing, starts[edge_a])
    return start, np.where(last[:, None] < 0, crossing, ends[edge_a]), np.maximum(first, last) > _EPSILON


def _facing_spans(starts: Floats, ends: Floats, edge_a: Ints, edge_b: Ints, core: Box) -> Floats:
    """Return the shortest segment (n, 2, 2) between each pair of edges that face each other.

    Snapping can tilt an edge of length L by about 1/L radians, so the angle between two edges is increased by
    their tilts, up to `_MAX_GRID_TILT`, before it is compared with `MAX_FACING_ANGLE`.
    """
    lengths, along = np.linalg.norm(ends - starts, axis=1), planar.normalise(ends - starts)
    angle = np.arccos(-dot(along[edge_a], along[edge_b]).clip(-1, 1))
    tilt = np.minimum(1 / lengths[edge_a] + 1 / lengths[edge_b], _MAX_GRID_TILT)
    opposed = (angle + tilt < MAX_FACING_ANGLE) & (edge_a < edge_b)
    edge_a, edge_b = edge_a[opposed], edge_b[opposed]
    *near, near_exists = _part_in_front(starts, ends, edge_a, edge_b)
    *far, far_exists = _part_in_front(starts, ends, edge_b, edge_a)
    # The shortest distance between two segments that do not cross is reached at an end of one of them.
    pairs = [[end, _project(end, *edge)[0]] for part, edge in [(near, far), (far, near)] for end in part]
    trials = np.transpose(pairs, (2, 0, 1, 3))
    widths = np.linalg.norm(trials[:, :, 1] - trials[:, :, 0], axis=2)
    spans = trials[np.arange(len(edge_a)), widths.argmin(axis=1)]
    # The parallel edges of a stripe end far outside the core, so they are measured beside its centre.
    corners = np.reshape(core, (2, 2))
    beside = _project(np.broadcast_to(corners.mean(axis=0), near[0].shape), *near)[0]
    across = _project(beside, *far)[0]
    is_long = np.minimum(lengths[edge_a], lengths[edge_b]) >= np.ptp(corners, axis=0).min()
    is_stripe = is_long & (np.linalg.norm(across - beside, axis=1) <= widths.min(axis=1) + _EPSILON)
    spans[is_stripe] = np.stack([beside, across], axis=1)[is_stripe]
    return np.asarray(spans[near_exists & far_exists])


def _neck_spans(starts: Floats, ends: Floats, previous: Ints, edge_a: Ints, edge_b: Ints) -> Floats:
    """Return the segments (n, 2, 2) from a reflex corner to an edge or corner that are locally the shortest.

    A reflex corner has an interior angle above 180°. It is the start of `edge_a`, and `previous` gives the
    edge before each edge.
    """
    along = planar.normalise(ends - starts)
    is_reflex = cross(along[previous], along) < 0
    edge_a, edge_b = edge_a[is_reflex[edge_a]], edge_b[is_reflex[edge_a]]

    def points_away(corner: Ints, direction: Floats) -> Bools:
        """Return whether a corner is reflex, and `direction` is at 90° or more to both of its edges."""
        leaves_outgoing = dot(direction, along[corner]) <= _EPSILON
        leaves_incoming = dot(direction, along[previous[corner]]) >= -_EPSILON
        return is_reflex[corner] & leaves_outgoing & leaves_incoming

    foot, fraction = _project(starts[edge_a], starts[edge_b], ends[edge_b])
    span = foot - starts[edge_a]
    to_edge = (fraction > 0) & (fraction < 1) & (cross(along[edge_b], -span) > _EPSILON)
    to_corner = (fraction <= 0) & points_away(edge_b, -span) & (dot(span, span) > 0)
    return np.stack([starts[edge_a], foot], axis=1)[points_away(edge_a, span) & (to_edge | to_corner)]


def tiny_islands(region: Geometry, limit: float, core: Box, window: Box) -> list[shapely.Polygon]:
    """Return the islands whose largest inscribed circle has a diameter below `limit`.

    Only those that lie wholly within `window` and are centred in `core` count. The limit is lowered by 0.05
    steps, which covers the numerical error of the diameter.
    """
    whole = [piece for piece in planar.polygons_of(region) if shapely.box(*window).contains_properly(piece)]
    centres = shapely.get_coordinates(shapely.centroid(whole))
    in_core = (whole[index] for index in indices_in_box(centres, core))
    return [island for island in in_core if planar.inscribed_diameter(island) < limit - 0.05]


def acute_corners(region: Geometry, core: Box) -> tuple[Floats, Floats]:
    """Return the acute corners (n, 2) of the region in `core`, and their interior angles in radians."""
    starts, ends, previous = edges_of(region)
    along = planar.normalise(ends - starts)
    angles = np.pi - np.arctan2(cross(along[previous], along), dot(along[previous], along))
    chosen = np.intersect1d(np.flatnonzero(angles < ACUTE_ANGLE), indices_in_box(starts, core))
    return starts[chosen], angles[chosen]
