"""One layer of a GDSII or OASIS file. Arrays stay arrays, and only what lies in a window is unpacked.

Lengths are in nm.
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
MAX_COPIES = 20_000
MAX_UNPACKED_VERTICES = 300_000
_TIMEOUT_S = 60
_KLAYOUT_NOTES = "$$$CONTEXT_INFO$$$"
_DAMAGED = "is damaged or cut short. Export it again from your layout editor."

LayerNumbers = tuple[int, int]
Copies = Floats | tuple[tuple[int, int], Floats]
"""Offsets (n, 2), or the counts and the two vectors of an array."""
Contents = tuple[list[tuple[LayerNumbers, Floats, Copies]], list[tuple[str, Floats, Floats, Copies]]]
"""A cell's polygons, and its references: name, matrix, origin and copies."""


@dataclass(frozen=True)
class _Element:
    """A polygon's vertices, or a cell that `matrix` and `origin` place. `box` holds its first copy."""

    content: Floats | str
    copies: Copies
    box: Floats
    matrix: Floats | None = None
    origin: Floats | None = None


@dataclass(frozen=True, eq=False)
class LayoutLayer:
    """What one cell, with all the cells in it, holds on one layer."""

    cells: Mapping[str, list[_Element]]
    top: str
    bounds: Box
    grid_nm: float

    def polygons(self, window: Box) -> list[Floats]:
        """The vertices of every polygon that may reach into `window`."""
        found, visits, vertices = [], 0, 0
        waiting = [(self.top, np.eye(2), np.zeros(2))]
        while waiting:
            name, matrix, origin = waiting.pop()
            local = _box_of((corners_of(window) - origin) @ np.linalg.inv(matrix))
            for element in self.cells[name]:
                for offset in _offsets(element.copies, local - element.box[::-1]):
                    if isinstance(element.content, str):
                        assert element.matrix is not None and element.origin is not None
                        place = (element.origin + offset) @ matrix + origin
                        waiting.append((element.content, element.matrix @ matrix, place))
                    else:
                        found.append((element.content + offset) @ matrix + origin)
                        vertices += len(element.content)
                    visits += 1
                    if visits > MAX_COPIES or vertices > MAX_UNPACKED_VERTICES:
                        raise _too_dense()
            visits += len(self.cells[name]) // 10
        return found


def _too_dense() -> InputError:
    return InputError(
        f"one period holds over {MAX_COPIES:,} polygons and cells, or {MAX_UNPACKED_VERTICES:,} vertices. "
        "Check the period and the file's units, or save a simpler unit cell."
    )


def _box_of(points: Floats) -> Floats:
    """(2, 2): the lower left corner, and the upper right."""
    return np.array([points.min(axis=0), points.max(axis=0)])


def _corners(box: Floats) -> Floats:
    return corners_of((box[0, 0], box[0, 1], box[1, 0], box[1, 1]))


def _extremes(copies: Copies) -> Floats:
    if not isinstance(copies, tuple):
        return copies
    return corners_of((0, 0, copies[0][0] - 1, copies[0][1] - 1)) @ copies[1]


def _offsets(copies: Copies, box: Floats) -> Floats:
    """The offsets of the copies that lie in `box`."""
    if isinstance(copies, tuple):
        counts, vectors = np.array(copies[0], dtype=float), copies[1] * (np.array(copies[0]) > 1)[:, None]
        low, high = _box_of(_corners(box) @ np.linalg.pinv(vectors))
        first, stop = np.maximum(np.floor(low), 0), np.minimum(np.ceil(high) + 1, counts)
        if np.linalg.matrix_rank(vectors) < (counts > 1).sum():
            first, stop = np.zeros(2), counts
        if (stop <= first).any():
            return np.empty((0, 2))
        if math.prod(stop - first) > 10 * MAX_COPIES:
            raise _too_dense()
        copies = (np.indices((stop - first).astype(int)).reshape(2, -1).T + first) @ vectors
    return copies[((copies >= box[0]) & (copies <= box[1])).all(axis=1)]


@lru_cache(maxsize=4)
def _contents(data: bytes) -> tuple[float, dict[str, Contents]]:
    """The file's grid, and its cells."""
    if not data:
        raise InputError("is empty. Export the cell again from your layout editor.")
    is_oasis = data.startswith(b"%SEMI-OASIS\r\n")
    if not (is_oasis or data.startswith(b"\x00\x06\x00\x02")):
        raise InputError("is neither GDSII nor OASIS. Export it as one of those, and not as an archive.")
    if is_oasis and data[-256:-255] != b"\x02":  # the END record, which has 256 bytes
        raise InputError(_DAMAGED)
    # gdstk opens only files, and on Windows only by ASCII paths; so it gets a bare name in its own folder.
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
    contents[1].pop(_KLAYOUT_NOTES, None)
    return contents


def read_layer(file: InputFile, cell: str | None, layer: LayerNumbers | None) -> LayoutLayer:
    """The cell may be left out if there is one top cell, and the layer if only one holds polygons."""
    try:
        return _layer(file.data, cell, layer)
    except InputError as error:
        raise InputError(f"{file.name} {error}") from None


@lru_cache(maxsize=8)
def _layer(data: bytes, cell: str | None, layer: LayerNumbers | None) -> LayoutLayer:
    grid_nm, contents = _contents(data)
    children = {
        name: {reference[0] for reference in references} for name, (_, references) in contents.items()
    }
    try:
        order = list(TopologicalSorter(children).static_order())
    except CycleError:
        raise InputError("has a cell that holds itself. Export it again from your layout editor.") from None
    if cell is None:
        tops = sorted(contents.keys() - set().union(*children.values()))
        if len(tops) > 1:
            raise InputError(
                f'has {len(tops)} top cells: {_some(tops)}. Name one, as cell = "{tops[0]:.40}".'
            )
        if not tops:
            raise InputError("holds no cell. Export the unit cell again from your layout editor.")
        cell = tops[0]
    elif cell not in contents:
        near = get_close_matches(cell, contents, n=8, cutoff=0)
        raise InputError(f"has no cell {cell!r}. {suggest(cell, near)}")
    used = {cell}
    for name in reversed(order):
        used |= children.get(name, set()) if name in used else set()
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
        listed = _some([str(list(found)) for found in layers])
        raise InputError(f"has {lacking} {listed}. Name one, as layer = {list(layers[0])}.")
    cells: dict[str, list[_Element]] = {}
    boxes: dict[str, Floats] = {}
    for name in (name for name in order if name in used):
        cells[name] = list(_elements(contents[name], layer or layers[0], boxes))
        if cells[name]:
            ends = [element.box + _box_of(_extremes(element.copies)) for element in cells[name]]
            boxes[name] = _box_of(np.concatenate(ends))
    if cell not in boxes or not np.abs(boxes[cell]).max() < 1e100:
        raise InputError(_DAMAGED)
    left, bottom, right, top = boxes[cell].ravel().tolist()
    return LayoutLayer(cells, cell, (left, bottom, right, top), grid_nm)


def _elements(contents: Contents, layer: LayerNumbers, boxes: Mapping[str, Floats]) -> Iterator[_Element]:
    polygons, references = contents
    for own, points, copies in polygons:
        if own == layer and len(points) > 2:
            yield _Element(points, copies, _box_of(points))
    for name, matrix, origin, copies in references:
        if name in boxes and 1e-20 < abs(np.linalg.det(matrix)) < 1e20:
            box = _box_of(_corners(boxes[name]) @ matrix + origin)
            yield _Element(name, copies, box, matrix, origin)


def _some(names: list[str]) -> str:
    return ", ".join(f"{name:.40}" for name in names[:8]) + " …" * (len(names) > 8)
