"""Reading one layer of a GDSII or OASIS file. Lengths are in nm, and "cell" means a cell of the file.

Arrays of references are kept as arrays, and only the polygons within a window are ever flattened, so the cost
does not depend on the size of the field. The limits below bound the time and memory that an unsuitable or
damaged file can take. They are round numbers, well above what a unit cell needs.
"""

import math
import pickle
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.child import python_output
from fabkit.core.errors import InputError, suggest
from fabkit.core.files import InputFile
from fabkit.geometry.planar import Box, corners_of

MAX_ELEMENTS = 100_000
"""The limit on the polygons, paths and references of a file, with each array counted once."""
MAX_COPIES = 20_000
"""The limit on the polygons and cell instances that are flattened within one window."""
MAX_UNPACKED_VERTICES = 300_000
"""The limit on the vertices that are flattened within one window."""
_TIMEOUT_S = 60
"""A file that takes longer than this to parse is taken to be damaged."""
_KLAYOUT_METADATA_CELL = "$$$CONTEXT_INFO$$$"
_DAMAGED = "is damaged or cut short. Export it again from your layout editor."

LayerNumbers = tuple[int, int]
Copies = Floats | tuple[tuple[int, int], Floats]
"""The repetition of an element: either offsets (n, 2), or the two counts and two vectors of
a regular array.
"""
Contents = tuple[list[tuple[LayerNumbers, Floats, Copies]], list[tuple[str, Floats, Floats, Copies]]]
"""A cell's polygons as (layer, vertices, copies), and its references as (name, matrix, origin, copies)."""


@dataclass(frozen=True)
class _Element:
    """A polygon or a cell reference, with its repetition.

    Attributes:
        content: the vertices (n, 2) of a polygon, or the name of the referenced cell.
        box: the lower left and upper right corners (2, 2) of the bounding box of the copy at zero offset.
        matrix: for a reference, the rotation, reflection and magnification, which act on row vectors.
        origin: for a reference, the position of the referenced cell's origin.
    """

    content: Floats | str
    copies: Copies
    box: Floats
    matrix: Floats | None = None
    origin: Floats | None = None


@dataclass(frozen=True, eq=False)
class LayoutLayer:
    """The contents of one layer of the cell `top`, and of all the cells that it references."""

    cells: Mapping[str, list[_Element]]
    top: str
    bounds: Box
    grid_nm: float

    def polygons(self, window: Box) -> list[Floats]:
        """Return the vertices (n, 2) of every polygon that may overlap `window`, in the top
        cell's coordinates.
        """
        found, visits, vertices = [], 0, 0
        stack = [(self.top, np.eye(2), np.zeros(2))]
        while stack:
            name, matrix, origin = stack.pop()
            local = _box_of((corners_of(window) - origin) @ np.linalg.inv(matrix))
            for element in self.cells[name]:
                for offset in _offsets_within(element.copies, local - element.box[::-1]):
                    if isinstance(element.content, str):
                        assert element.matrix is not None and element.origin is not None
                        position = (element.origin + offset) @ matrix + origin
                        stack.append((element.content, element.matrix @ matrix, position))
                    else:
                        found.append((element.content + offset) @ matrix + origin)
                        vertices += len(element.content)
                    visits += 1
                    if visits > MAX_COPIES or vertices > MAX_UNPACKED_VERTICES:
                        raise _too_dense_error()
            # Elements outside the window take time too, and count as a tenth of a copy each.
            visits += len(self.cells[name]) // 10
        return found


def _too_dense_error() -> InputError:
    return InputError(
        f"one period holds over {MAX_COPIES:,} polygons and cells, or {MAX_UNPACKED_VERTICES:,} vertices. "
        "Check the period and the file's units, or save a simpler unit cell."
    )


def _box_of(points: Floats) -> Floats:
    """Return the lower left and upper right corners (2, 2) of the bounding box of the points (n, 2)."""
    return np.array([points.min(axis=0), points.max(axis=0)])


def _corners(box: Floats) -> Floats:
    """Return all four corners of a box that is given by two."""
    return corners_of((box[0, 0], box[0, 1], box[1, 0], box[1, 1]))


def _extreme_offsets(copies: Copies) -> Floats:
    """Return offsets (n, 2) that have the same bounding box as all the copies."""
    if not isinstance(copies, tuple):
        return copies
    return corners_of((0, 0, copies[0][0] - 1, copies[0][1] - 1)) @ copies[1]


def _offsets_within(copies: Copies, box: Floats) -> Floats:
    """Return the offsets (n, 2) that lie within `box`.

    Only the part of an array near the box is enumerated.
    """
    if isinstance(copies, tuple):
        counts, vectors = np.array(copies[0], dtype=float), copies[1] * (np.array(copies[0]) > 1)[:, None]
        low, high = _box_of(_corners(box) @ np.linalg.pinv(vectors))
        first, stop = np.maximum(np.floor(low), 0), np.minimum(np.ceil(high) + 1, counts)
        if np.linalg.matrix_rank(vectors) < (counts > 1).sum():
            first, stop = np.zeros(2), counts
        if (stop <= first).any():
            return np.empty((0, 2))
        if math.prod(stop - first) > 10 * MAX_COPIES:
            raise _too_dense_error()
        copies = (np.indices((stop - first).astype(int)).reshape(2, -1).T + first) @ vectors
    return copies[((copies >= box[0]) & (copies <= box[1])).all(axis=1)]


@lru_cache(maxsize=4)
def _read_contents(data: bytes) -> tuple[float, dict[str, Contents]]:
    """Return the grid of a file, in nm, and the contents of its cells by name."""
    if not data:
        raise InputError("is empty. Export the cell again from your layout editor.")
    is_oasis = data.startswith(b"%SEMI-OASIS\r\n")
    if not (is_oasis or data.startswith(b"\x00\x06\x00\x02")):
        raise InputError("is neither GDSII nor OASIS. Export it as one of those, and not as an archive.")
    if is_oasis and data[-256:-255] != b"\x02":  # The END record fills the last 256 bytes.
        raise InputError(_DAMAGED)
    # gdstk reads only from files, and on Windows only by ASCII paths, so it runs in the file's own folder.
    name, program = "cell.oas" if is_oasis else "cell.gds", Path(__file__).with_name("layout_dump.py")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(data)
        try:
            dump = python_output([str(program), name, str(MAX_ELEMENTS)], folder, timeout_s=_TIMEOUT_S)
        except subprocess.SubprocessError:
            raise InputError(_DAMAGED) from None
    contents: tuple[float, dict[str, Contents]] | None = pickle.loads(dump)
    if contents is None:
        raise InputError(f"holds over {MAX_ELEMENTS:,} polygons and references. Save one unit cell alone.")
    if not 0 < contents[0] < math.inf:
        raise InputError(_DAMAGED)
    contents[1].pop(_KLAYOUT_METADATA_CELL, None)
    return contents


def read_layer(file: InputFile, cell: str | None, layer: LayerNumbers | None) -> LayoutLayer:
    """Return one layer of one cell of a file.

    `cell` may be None if there is only one top cell, and `layer` if only one layer holds polygons.
    """
    try:
        return _layer(file.data, cell, layer)
    except InputError as error:
        raise InputError(f"{file.name} {error}") from None


@lru_cache(maxsize=8)
def _layer(data: bytes, cell: str | None, layer: LayerNumbers | None) -> LayoutLayer:
    """Return the layer for `read_layer`, which prefixes the message of any InputError with the file's name.

    Cells are visited children first, so that each bounding box is known when a parent needs it. A coordinate
    that is NaN or absurdly large marks a damaged file.
    """
    grid_nm, contents = _read_contents(data)
    children = {name: {child for child, *_ in references} for name, (_, references) in contents.items()}
    try:
        order = list(TopologicalSorter(children).static_order())
    except CycleError:
        raise InputError("has a cell that holds itself. Export it again from your layout editor.") from None
    if cell is None:
        tops = sorted(contents.keys() - set().union(*children.values()))
        if len(tops) > 1:
            raise InputError(
                f'has {len(tops)} top cells: {_short_list(tops)}. Name one, as cell = "{tops[0]:.40}".'
            )
        if not tops:
            raise InputError("holds no cell. Export the unit cell again from your layout editor.")
        cell = tops[0]
    elif cell not in contents:
        near = get_close_matches(cell, contents, n=8, cutoff=0)
        raise InputError(f"has no cell {cell!r}. {suggest(cell, near)}")
    used = {cell}
    for name in reversed(order):
        if name in used:
            used |= children.get(name, set())
    if missing := sorted(used - contents.keys()):
        raise InputError(
            f"refers to the cell {missing[0]!r:.40}, and lacks it. Export it with all its cells."
        )
    layers = sorted({polygon[0] for name in used for polygon in contents[name][0]})
    if not layers:
        raise InputError(
            f"has no polygon in the cell {cell!r:.40}. Draw the unit cell, or name another cell."
        )
    if layer not in layers and (layer is not None or len(layers) > 1):
        lacking = f"no polygon on {list(layer)}, only" if layer else f"polygons on {len(layers)} layers:"
        listed = _short_list([str(list(found)) for found in layers])
        raise InputError(f"has {lacking} {listed}. Name one, as layer = {list(layers[0])}.")
    cells: dict[str, list[_Element]] = {}
    boxes: dict[str, Floats] = {}
    for name in (name for name in order if name in used):
        cells[name] = list(_elements(contents[name], layer or layers[0], boxes))
        if cells[name]:
            ends = [element.box + _box_of(_extreme_offsets(element.copies)) for element in cells[name]]
            boxes[name] = _box_of(np.concatenate(ends))
    if cell not in boxes or not np.abs(boxes[cell]).max() < 1e100:
        raise InputError(_DAMAGED)
    left, bottom, right, top = boxes[cell].ravel().tolist()
    return LayoutLayer(cells, cell, (left, bottom, right, top), grid_nm)


def _elements(contents: Contents, layer: LayerNumbers, boxes: Mapping[str, Floats]) -> Iterator[_Element]:
    """Yield a cell's polygons on `layer`, and its references to the cells in `boxes`, which are not empty.

    A reference with a singular or absurd magnification is skipped.
    """
    polygons, references = contents
    for polygon_layer, points, copies in polygons:
        if polygon_layer == layer and len(points) > 2:
            yield _Element(points, copies, _box_of(points))
    for name, matrix, origin, copies in references:
        if name in boxes and 1e-20 < abs(np.linalg.det(matrix)) < 1e20:
            box = _box_of(_corners(boxes[name]) @ matrix + origin)
            yield _Element(name, copies, box, matrix, origin)


def _short_list(names: list[str]) -> str:
    """Return the first eight names, each cut to 40 characters, as a list for a message."""
    return ", ".join(f"{name:.40}" for name in names[:8]) + " …" * (len(names) > 8)
