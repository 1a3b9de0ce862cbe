"""A layout as GDSII and OASIS."""

import datetime
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Hashable
from pathlib import Path

import cloudpickle
import gdstk
import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.child import python_output
from fabkit.geometry.planar import corners_of
from fabkit.masks.access import Port
from fabkit.masks.cutting import MAX_VERTICES, fractured
from fabkit.masks.device import Device
from fabkit.masks.layers import Layer
from fabkit.masks.layout import Exposure, Layout

MAX_ARRAY_SIDE = 32_767
"""GDSII counts columns and rows in signed 16-bit numbers."""

_GDS, _OASIS = "mask.gds", "mask.oas"
_PIN_REACH_NM = 10
_TIMESTAMP = datetime.datetime(2000, 1, 1)
"""Fixed, so that one spec always gives the same bytes."""


def mask_bytes(layout: Layout) -> tuple[bytes, bytes]:
    """The GDSII and the OASIS file.

    gdstk writes only to files, and on Windows only by ASCII paths. Where the temporary folder has none, as
    under an accented user name, a process that works in that folder gives gdstk bare names.
    """
    with tempfile.TemporaryDirectory() as folder:
        try:
            if folder.isascii():
                _write(layout, Path(folder))
            else:
                python_output(["-m", __name__], folder, cloudpickle.dumps(layout))
        except (OSError, subprocess.SubprocessError) as error:
            place = Path(folder).parent
            raise OSError(f"the mask could not be written to {place}. Free some space there") from error
        return Path(folder, _GDS).read_bytes(), Path(folder, _OASIS).read_bytes()


def _write(layout: Layout, folder: Path) -> None:
    library, gds, oasis = _Library(layout).built(), folder / _GDS, folder / _OASIS
    library.write_gds(gds, max_points=MAX_VERTICES, timestamp=_TIMESTAMP)
    library.write_oas(oasis, detect_trapezoids=False, validation="crc32")
    # gdstk reports no failed write, so look for the record that ends each format.
    if not gds.read_bytes().endswith(b"\x00\x04\x04\x00") or not gdstk.oas_validate(oasis)[0]:
        raise OSError("a file is cut short")


class _Library:
    """Gathers the cells. Every argument is in grid steps, and gdstk is given micrometres."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._scale = layout.process.mask.grid_nm / 1000
        self._library = gdstk.Library(layout.name, unit=1e-6, precision=layout.process.mask.grid_nm / 1e9)
        self._polygons: dict[tuple[Device, Hashable], list[Ints]] = {}
        self._numbered = 0

    def built(self) -> gdstk.Library:
        layout, layers = self._layout, self._layout.layers
        top = self._library.new_cell(layout.name)
        for exposure in layout.exposures:
            self._place(top, self._device(exposure), exposure.offset)
            if exposure.lettering is not None:
                self._draw(top, fractured(exposure.lettering), layers.labels)
                self._label(top, exposure.label, exposure.lettering.bounds[:2], layers.labels)
        if layout.marks:
            mark = self._library.new_cell(f"{layout.name}_MARK")
            self._draw(mark, fractured(layout.mark), layers.marks)
            for centre in layout.marks:
                self._place(top, mark, centre)
        if grid := layout.write_fields:
            square = self._library.new_cell(f"{layout.name}_WRITE_FIELD")
            self._draw(square, [corners_of((0, 0, grid.size, grid.size))], layers.write_fields)
            self._place(top, square, grid.origin, (grid.columns, grid.rows), (grid.size, grid.size))
        if layers.floor_plan is not None:
            self._draw(top, [corners_of(grid.bounds if grid else layout.bounds)], layers.floor_plan)
        return self._library

    def _device(self, exposure: Exposure) -> gdstk.Cell:
        device, lattice = exposure.device, exposure.device.field.lattice
        cell = self._library.new_cell(exposure.cell)
        pieces: dict[Hashable, gdstk.Cell] = {}
        for placement in device.field.placements:
            key = placement.key
            if (device, key) not in self._polygons:
                self._polygons[device, key] = fractured(device.field.piece(key))
            if not self._polygons[device, key]:
                continue
            if key not in pieces:
                pieces[key] = self._numbered_cell("TILE")
                self._draw(pieces[key], self._polygons[device, key], exposure.layer)
            pitch = lattice.pitch, lattice.cycle * lattice.height
            self._place(cell, pieces[key], placement.origin, (placement.columns, placement.rows), pitch)
        self._draw(cell, fractured(device.access), exposure.layer)
        layers = self._layout.layers
        for port in device.ports:
            self._label(cell, port.name, (port.x, port.y), layers.ports)
            if layers.pins is not None:
                self._pin(cell, port, layers.pins)
        if layers.outline is not None:
            self._draw(cell, [corners_of(device.bounds)], layers.outline)
        return cell

    def _pin(self, cell: gdstk.Cell, port: Port, layer: Layer) -> None:
        """As SiEPIC-Tools reads one: a path of the guide's width, outward across the port, and a name."""
        step = max(round(_PIN_REACH_NM / self._layout.process.mask.grid_nm), 1) * (
            -1 if port.direction_deg else 1
        )
        ends = [self._point((port.x + side * step, port.y)) for side in (-1, 1)]
        width = 2 * round(port.width / 2) * self._scale  # OASIS stores half the width
        cell.add(
            gdstk.FlexPath(
                ends, width, tolerance=self._scale / 10, simple_path=True, layer=layer[0], datatype=layer[1]
            )
        )
        self._label(cell, port.name, (port.x, port.y), layer)

    def _numbered_cell(self, kind: str) -> gdstk.Cell:
        self._numbered += 1
        return self._library.new_cell(f"{self._layout.name}_{kind}{self._numbered}")

    def _draw(self, cell: gdstk.Cell, polygons: list[Ints] | list[Floats], layer: Layer) -> None:
        cell.add(*(gdstk.Polygon(points * self._scale, *layer) for points in polygons))  # type: ignore[arg-type]

    def _label(self, cell: gdstk.Cell, text: str, point: tuple[float, float], layer: Layer) -> None:
        cell.add(gdstk.Label(text, self._point(point), anchor="sw", layer=layer[0], texttype=layer[1]))

    def _point(self, point: tuple[float, float]) -> tuple[float, float]:
        return point[0] * self._scale, point[1] * self._scale

    def _place(
        self,
        parent: gdstk.Cell,
        child: gdstk.Cell,
        origin: tuple[int, int],
        counts: tuple[int, int] = (1, 1),
        pitch: tuple[int, int] = (0, 0),
    ) -> None:
        """An unrotated rectangular array; one with too long a side becomes an array of blocks, and a rest."""
        if max(counts) <= MAX_ARRAY_SIDE:
            spacing = self._point(pitch) if max(counts) > 1 else None
            parent.add(
                gdstk.Reference(
                    child, self._point(origin), columns=counts[0], rows=counts[1], spacing=spacing
                )
            )
            return
        long_side = np.arange(2) == np.argmax(counts)
        blocks, rest = divmod(max(counts), MAX_ARRAY_SIDE)

        def along(value: int, other: tuple[int, int]) -> tuple[int, int]:
            first, second = np.where(long_side, value, other).tolist()
            return first, second

        block, step = self._numbered_cell("BLOCK"), MAX_ARRAY_SIDE * pitch[int(np.argmax(counts))]
        self._place(block, child, (0, 0), along(MAX_ARRAY_SIDE, (1, 1)), pitch)
        self._place(parent, block, origin, along(blocks, counts), along(step, pitch))
        if rest:
            start = along(origin[int(np.argmax(counts))] + blocks * step, origin)
            self._place(parent, child, start, along(rest, counts), pitch)


if __name__ == "__main__":
    _write(pickle.load(sys.stdin.buffer), Path())
