"""A field of crystal as a few distinct pieces, and the rectangular arrays in which they stand."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

from shapely import Geometry

from fabkit.core.errors import InputError
from fabkit.core.progress import tracked
from fabkit.geometry.planar import Box, moved, straightened, united
from fabkit.masks.lattice import Rows

MAX_CIRCLE_ROWS = 40_000

Run = tuple[Hashable, int, int]
"""Equal pieces side by side in one row: their key, the first one's x, and their number."""


@dataclass(frozen=True)
class FieldOutline:
    """The room that a field may take, in grid steps."""

    width: int
    height: int
    circular: bool = False

    def around(self, x: int, y: int) -> tuple[int, int, int, int]:
        left, bottom = x - self.width // 2, y - self.height // 2
        return left, bottom, left + self.width, bottom + self.height

    def half_chord(self, bottom: float, top: float) -> float:
        """Half the width that fits between two heights above the middle; −1 if they reach outside."""
        farthest = max(abs(bottom), abs(top))
        if farthest > self.height / 2:
            return -1
        return math.sqrt(self.width**2 / 4 - farthest**2) if self.circular else self.width / 2


@dataclass(frozen=True)
class Placement:
    """Copies of one piece: a pitch apart along x, and a supercell apart along y."""

    key: Hashable
    origin: tuple[int, int]
    columns: int
    rows: int


@dataclass(frozen=True, eq=False)
class Field:
    """The polygons of one field. Pieces abut, and never overlap.

    Attributes:
        piece: the region, on the grid, that a placement's key stands for.
        frame: the box that the field fills or, if it is round, fits in.
        sites: how many lattice sites are drawn.
        fitting: the columns of a row that lie inside, for a field that can have defects.
        altered: boxes around the holes that defects move or resize; one stands for a whole row.
    """

    lattice: Rows
    piece: Callable[[Hashable], Geometry]
    placements: tuple[Placement, ...]
    frame: Box
    sites: int
    fitting: Callable[[int], range] = lambda row: range(0)
    altered: tuple[Box, ...] = ()

    @property
    def centre(self) -> tuple[int, int]:
        return int(self.frame[0] + self.frame[2]) // 2, int(self.frame[1] + self.frame[3]) // 2

    def copies(self, window: Box) -> Iterator[Geometry]:
        """Every placed piece that reaches into `window`."""
        for placement in self.placements:
            yield from carved(placement, self.piece(placement.key), self.lattice, window)[1]

    def written(self, window: Box) -> Geometry:
        """The drawn region, with its seams closed. It is complete within `window`."""
        return straightened(united(self.copies(window)))


def carved(
    placement: Placement, piece: Geometry, lattice: Rows, window: Box
) -> tuple[list[Placement], list[Geometry]]:
    """The arrays that are left without the copies that reach into `window`, and those copies."""
    if piece.is_empty:
        return [placement], []
    pitch, rise = lattice.pitch, lattice.height * lattice.cycle
    (x, y), (left, bottom, right, top) = placement.origin, piece.bounds
    columns = _overlapping(window[0] - right - x, window[2] - left - x, pitch, placement.columns)
    rows = _overlapping(window[1] - top - y, window[3] - bottom - y, rise, placement.rows)
    if not (columns and rows):
        return [placement], []
    blocks = [
        (range(placement.columns), range(rows.start)),
        (range(columns.start), rows),
        (range(columns.stop, placement.columns), rows),
        (range(placement.columns), range(rows.stop, placement.rows)),
    ]
    kept = [
        Placement(placement.key, (x + across.start * pitch, y + up.start * rise), len(across), len(up))
        for across, up in blocks
        if across and up
    ]
    return kept, [
        moved(piece, (x + column * pitch, y + row * rise)) for column, row in product(columns, rows)
    ]


def without(columns: range, gaps: Iterable[int]) -> list[range]:
    """The runs of `columns` between the gaps."""
    stops = [columns.start - 1, *sorted({gap for gap in gaps if gap in columns}), columns.stop]
    return [range(start + 1, stop) for start, stop in pairwise(stops) if stop > start + 1]


def _overlapping(low: float, high: float, step: int, count: int) -> range:
    return range(max(0, math.ceil(low / step)), min(count, math.floor(high / step) + 1))


def row_groups(
    rows: range, cycle: int, outline: FieldOutline, apart: Iterable[int] = ()
) -> list[tuple[int, int]]:
    """Each row that stands for others, and how many rows, a cycle apart, it stands for.

    Rows in `apart` stand alone, as do all rows of a circle. A rectangle thus costs the same at any size.
    """
    if outline.circular:
        if len(rows) > MAX_CIRCLE_ROWS:
            raise InputError(
                f"mask.width_um: a circle of {len(rows):,} rows is over the limit of {MAX_CIRCLE_ROWS:,}. "
                'Make it smaller, or use outline = "rectangle".'
            )
        return [(row, 1) for row in rows]
    stops = {rows.start, rows.stop, *(stop for row in apart if row in rows for stop in (row, row + 1))}
    return [
        (row, len(range(row, stop, cycle)))
        for start, stop in pairwise(sorted(stops))
        for row in range(start, min(stop, start + cycle))
    ]


def placed(
    lattice: Rows, groups: Sequence[tuple[int, int]], runs: Callable[[int], list[Run]]
) -> tuple[Placement, ...]:
    return tuple(
        Placement(key, (x, row * lattice.height), columns, repeats)
        for row, repeats in tracked("Rows", groups)
        for key, x, columns in runs(row)
    )


def too_small(outline: FieldOutline, needed: tuple[float, float], grid_nm: float) -> InputError:
    width, height, needed_width, needed_height = (
        f"{length * grid_nm / 1000:g}" for length in (outline.width, outline.height, *needed)
    )
    return InputError(
        f"mask.width_um: the field of {width} × {height} µm is too small for one cell of {needed_width} × "
        f"{needed_height} µm. Enlarge it; the field is in µm and the period in nm."
    )
