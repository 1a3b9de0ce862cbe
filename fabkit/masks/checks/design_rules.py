"""Rule checks on the written polygons. The crystal repeats, so a few windows stand for any field."""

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
from fabkit.geometry import torus
from fabkit.geometry.planar import Box, contact_points, inside, mapped, moved, padded, polygons_of, thickness
from fabkit.masks.cut_tiling import CutTiling
from fabkit.masks.device import Device
from fabkit.masks.field import Field, Placement
from fabkit.masks.process import Lithography
from fabkit.masks.spacing import acute_corners, narrow_places, tiny_islands
from fabkit.spec.mask import Tone

Check = Literal["width", "space", "tiny-island", "corner-contact", "floating-solid", "acute-corner"]
Place = Literal["crystal", "defect", "access", "border"]

MAX_MARKERS = 100
"""Of one check in one window. The search stops there."""
_ENOUGH_SPANS = 20_000
_BORDER_SAMPLES = 16
_CLEAR_OF_DEFECTS = 3
_BLOCK = 3
"""Altered holes are checked in windows of this many sites each way."""


@dataclass(frozen=True, eq=False)
class Marker:
    """One finding. `points` are a point, the ends of a span, or an island's outline.

    `value` is a span or an island's inscribed diameter in grid steps, or a corner's angle in radians.
    """

    check: Check
    tone: Tone
    points: Floats
    value: float = 0.0
    place: Place = "crystal"

    @property
    def middle(self) -> Floats:
        return (self.points.min(axis=0) + self.points.max(axis=0)) / 2

    @property
    def is_fault(self) -> bool:
        return self.check != "acute-corner"


def check_device(device: Device, process: Lithography) -> list[Marker]:
    """All findings in one cell of each kind of row; if those pass, also at defects, ports and the border."""
    lattice = device.field.lattice
    # Any crystal has a span of each tone shorter than this, so a larger rule need not look farther.
    limits = {tone: min(process.least(tone), 1.5 * lattice.span) for tone in ("solid", "air")}

    def findings(written: Callable[[Box], Geometry], core: Box) -> Iterator[Marker]:
        window = padded(core, 2 * max(limits.values()) + 4)
        return _window_markers(written(window), process, limits, core, window)

    cores = _crystal_cores(device, process)
    markers = [marker for core in cores for marker in findings(device.tiling.bulk, core)]
    if not any(marker.check == "corner-contact" for marker in markers):
        markers += _design_contacts(device, cores[0])
    if process.suspended:
        markers += _floating(device, cores[0])
    if process.rules is None or any(marker.is_fault for marker in markers):
        return markers
    places = list(_edge_cores(device, max(limits.values())))
    with progress("Checking the mask", len(places)) as update:
        for done, (place, core) in enumerate(places, start=1):
            written = partial(_holes_near, device) if place == "defect" else device.written
            markers += [replace(found, place=place) for found in findings(written, core) if found.is_fault]
            update(done, "")
    return markers


def _holes_near(device: Device, window: Box) -> Geometry:
    """The written region without the holes outside `window`, of which a long cavity has hundreds."""
    box = shapely.box(*window)
    return shapely.MultiPolygon(
        [
            shapely.Polygon(part.exterior, [hole for hole in part.interiors if box.intersects(hole.envelope)])
            for part in polygons_of(device.written(window))
            if box.intersects(part)
        ]
    )


def _window_markers(
    drawn: Geometry, process: Lithography, limits: dict[str, float], core: Box, window: Box
) -> Iterator[Marker]:
    contacts = contact_points(drawn)
    for point in contacts[inside(contacts, core)][:MAX_MARKERS]:
        yield Marker("corner-contact", "solid", point[None])
    if process.rules is None:
        return
    rest = shapely.box(*padded(window, 1)).difference(drawn)
    tones: dict[Tone, Check] = {"solid": "width", "air": "space"}
    for tone, check in tones.items():
        region, limit = drawn if tone == process.mask.draw else rest, limits[tone]
        if limit > 0:
            for span in _worst_spans(region, limit, core):
                yield Marker(check, tone, span, float(np.linalg.norm(span[1] - span[0])))
            for island in tiny_islands(region, limit, core, window)[:MAX_MARKERS]:
                yield Marker(
                    "tiny-island", tone, shapely.get_coordinates(island.exterior)[:-1], thickness(island)
                )
        corners, angles = acute_corners(region, core)
        for corner, angle in zip(corners[:MAX_MARKERS], angles, strict=False):
            yield Marker("acute-corner", tone, corner[None], float(angle))


def _worst_spans(region: Geometry, limit: float, core: Box) -> Floats:
    """The narrowest span of each narrow place: those within `limit` of a narrower one are the same place."""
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
        if len(kept) == MAX_MARKERS or seen > _ENOUGH_SPANS:
            break
    return kept


def _crystal_cores(device: Device, process: Lithography) -> list[Box]:
    """One cell's rectangle in each kind of row, near the middle and clear of the defects if there is room.

    Rounding moves a row by one of two distances against the next, so rows differ by a grid step.
    """
    lattice, frame = device.field.lattice, device.field.frame
    x, y = device.field.centre
    if process.periodicity == "beam":
        return [(x - lattice.pitch // 2, frame[1] - 1, x - lattice.pitch // 2 + lattice.pitch, frame[3] + 1)]
    middle = round(y / lattice.height)
    available = lattice.rows(frame[1] + lattice.height, frame[3] - 2 * lattice.height)
    reach = 2 * _CLEAR_OF_DEFECTS * len(process.defects) + lattice.cycle
    nearest = sorted(range(middle - reach, middle + reach + 1), key=lambda row: abs(row - middle))
    clear = [
        row
        for row in nearest
        if row in available
        and all(abs(row - defect.row) >= _CLEAR_OF_DEFECTS for defect in process.defects.values())
    ]
    steps = {
        (lattice.shift(row + 1) - lattice.shift(row)) % lattice.pitch: row
        for row in reversed(clear or [middle])
    }
    rows = {(row + above) % lattice.cycle: row + above for above in (1, 0) for row in steps.values()}
    left, bottom = x - lattice.pitch // 2, y - middle * lattice.height - lattice.height // 2
    return [
        (left, bottom + row * lattice.height, left + lattice.pitch, bottom + (row + 1) * lattice.height)
        for row in sorted(rows.values(), key=lambda row: abs(row - middle))
    ]


def _design_contacts(device: Device, core: Box) -> list[Marker]:
    """A bias hides a contact in the mask, and the process that it offsets brings the contact back."""
    points = contact_points(
        torus.unrolled(device.pattern.solid, device.field.lattice.vectors, padded(core, 2))
    )
    return [
        Marker("corner-contact", "solid", point[None]) for point in points[inside(points, core)][:MAX_MARKERS]
    ]


def _floating(device: Device, core: Box) -> list[Marker]:
    vectors = device.field.lattice.vectors
    target = np.reshape(core, (2, 2)).mean(axis=0) @ np.linalg.inv(vectors)
    markers = []
    for island in torus.pieces_of(device.pattern.solid).islands[:MAX_MARKERS]:
        nearby = mapped(moved(island, np.rint(target - island.centroid.coords[0])), vectors)
        outline = shapely.get_coordinates(shapely.get_exterior_ring(shapely.get_geometry(nearby, 0)))
        markers.append(Marker("floating-solid", "solid", outline[:-1]))
    return markers


def _edge_cores(device: Device, limit: float) -> Iterator[tuple[Place, Box]]:
    """Windows on altered holes, on the corners of access waveguides, and on the border of a cut field.

    Neither a border of whole stamps, with its margin of one rule, nor a missing site can add a fault.
    """
    field, lattice = device.field, device.field.lattice
    across, up = _BLOCK * lattice.pitch, _BLOCK * lattice.height
    blocks = {
        block
        for left, bottom, right, top in (padded(box, limit / 2 + 1) for box in field.altered)
        for block in product(
            range(int(left // across), int(right // across) + 1), range(int(bottom // up), int(top // up) + 1)
        )
    }
    for column, row in sorted(blocks):
        yield "defect", (column * across, row * up, (column + 1) * across, (row + 1) * up)
    for x, y in np.unique(shapely.get_coordinates(device.access), axis=0).tolist():
        yield "access", padded((x, y, x, y), limit / 2 + 1)
    if isinstance(device.tiling, CutTiling):
        for placement in _border_rows(field):
            for column, row in product({0, placement.columns - 1}, {0, placement.rows - 1}):
                offset = np.add(
                    placement.origin, (column * lattice.pitch, row * lattice.cycle * lattice.height)
                )
                yield "border", padded(moved(field.piece(placement.key), offset).bounds, 1)


def _border_rows(field: Field) -> list[Placement]:
    """The first and last rows, and one of each kind of step from row to row, up to a limit."""
    rows = field.placements
    steps = {
        (row.key, *np.sign([row.origin[0] - before.origin[0], after.origin[0] - row.origin[0]])): row
        for before, row, after in zip(rows, rows[1:], rows[2:], strict=False)
    }
    return list(dict.fromkeys([rows[0], rows[-1], *steps.values()]))[:_BORDER_SAMPLES]
