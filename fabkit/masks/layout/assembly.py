"""The whole mask: one field, or a matrix of them with labels and marks."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.errors import InputError
from fabkit.core.progress import progress
from fabkit.geometry.cell import Cell
from fabkit.geometry.planar import Box, moved, padded
from fabkit.masks.device import Device, build_device, check_span
from fabkit.masks.layers import Layer, LayerMap, cell_stem, layers_of
from fabkit.masks.lettering import LINE_HEIGHT, cross_mark, lettered
from fabkit.masks.process import Lithography, solid_per_bias
from fabkit.masks.write_fields import WriteFields, covering, seams_for
from fabkit.spec.mask import Matrix

MAX_REFERENCES = 500_000
_LEAST_STROKE_UM = 0.25
_MARK_STROKE_UM = 1.0


@dataclass(frozen=True, eq=False)
class Exposure:
    """One copy of a device, as a named cell moved by `offset`. In a matrix it has a dose and a label."""

    cell: str
    device: Device
    layer: Layer
    offset: tuple[int, int] = (0, 0)
    dose: float | None = None
    label: str = ""
    lettering: Geometry | None = None

    @property
    def bounds(self) -> Box:
        return moved(shapely.box(*self.device.bounds), self.offset).bounds


@dataclass(frozen=True, eq=False)
class Layout:
    """All that the files hold. `marks` are the centres of the copies of `mark`.

    `period_nm` is the one that was solved, on the grid; a matrix may hold others.
    """

    name: str
    process: Lithography
    layers: LayerMap
    devices: tuple[Device, ...]
    exposures: tuple[Exposure, ...]
    mark: Geometry
    marks: tuple[tuple[int, int], ...]
    write_fields: WriteFields | None
    bounds: Box
    period_nm: float

    def solid_bias_nm(self, device: Device) -> float:
        """How much more solid a field has at each edge than the design, if `mask.bias_nm` is right."""
        mask = self.process.mask
        return (device.bias_nm - mask.bias_nm) * solid_per_bias(mask)

    def first_exposure(self, device: Device) -> Exposure:
        return next(exposure for exposure in self.exposures if exposure.device is device)


def build_layout(title: str, cell: Cell, process: Lithography, period_nm: float) -> Layout:
    mask, name, layers = process.mask, cell_stem(title), layers_of(process)
    matrix = mask.matrix or Matrix()
    sizes = list(product(matrix.period_nm or [period_nm], matrix.bias_nm or [mask.bias_nm]))
    devices = []
    with progress("Drawing the mask", len(sizes)) as update:
        for size in sizes:
            devices.append(build_device(cell, process, *size))
            _check_references(len(devices[-1].field.placements) * len(sizes) * len(matrix.dose))
            update(len(devices), "")
    write_field = process.steps(mask.write_field_um) if mask.write_field_um else None
    rule = math.ceil(max(process.least("solid"), process.least("air"), 1))
    stroke = max(process.steps(_MARK_STROKE_UM), rule)
    mark, marks = cross_mark(stroke), tuple[tuple[int, int], ...]()
    if mask.matrix is None:
        exposures = [Exposure(f"{name}_DEVICE", devices[0], layers.crystal[0])]
    else:
        exposures = _matrix(name, devices, layers, process, write_field, rule)
    bounds = _bounds([shapely.box(*exposure.bounds) for exposure in exposures])
    grid = None
    if write_field is not None:
        x, y = np.add(seams_for(devices[0], write_field), exposures[0].offset).tolist()
        grid = covering(bounds, (x, y), write_field)
    if mask.matrix is not None:
        lettered_bounds = _bounds([shapely.box(*bounds), *(exposure.lettering for exposure in exposures)])
        marks = _mark_centres(
            padded(lettered_bounds, process.steps(matrix.spacing_um) + 10 * stroke + rule), grid
        )
        bounds = _bounds([moved(mark, centre) for centre in marks])
        grid = grid and covering(bounds, grid.origin, grid.size)
    left, bottom, right, top = grid.bounds if grid else bounds
    check_span(max(right - left, top - bottom), mask, "the layout")
    own = round(round(period_nm / mask.grid_nm) * mask.grid_nm, 6)
    return Layout(name, process, layers, tuple(devices), tuple(exposures), mark, marks, grid, bounds, own)


def _bounds(regions: list[Geometry]) -> Box:
    left, bottom, right, top = shapely.total_bounds(regions).tolist()
    return left, bottom, right, top


def _mark_centres(box: Box, grid: WriteFields | None) -> tuple[tuple[int, int], ...]:
    """The corners of `box`, each moved out to the middle of a write field so that no seam cuts its mark."""
    if grid is not None:
        x, y = (corner + grid.size // 2 for corner in grid.origin)
        box = covering(box, (x, y), grid.size).bounds
    left, bottom, right, top = map(int, box)
    return tuple(product((left, right), (bottom, top)))


def _check_references(count: int) -> None:
    if count > MAX_REFERENCES:
        raise InputError(
            f"mask.matrix: it needs about {count:,} arrays, over the limit of {MAX_REFERENCES:,}. "
            'Use fewer or smaller fields, or outline = "rectangle".'
        )


def _matrix(
    name: str,
    devices: list[Device],
    layers: LayerMap,
    process: Lithography,
    write_field: int | None,
    rule: int,
) -> list[Exposure]:
    """Doses from left to right, sizes from the top down, and each label under its field."""
    matrix = process.mask.matrix or Matrix()
    width, height = np.max([np.ptp(np.reshape(device.bounds, (2, 2)), axis=0) for device in devices], axis=0)
    labels = {
        (row, column): f"d{_digits(dose)} P{_digits(device.period_nm)} b{_digits(device.bias_nm)}"
        for (row, device), (column, dose) in product(enumerate(devices), enumerate(matrix.dose))
    }
    widest = max(lettered(label, 1).bounds[2] for label in labels.values())
    stroke = max(process.steps(_LEAST_STROKE_UM), rule, min(int(width / widest), process.steps(2.0)))
    spacing, label_room = max(process.steps(matrix.spacing_um), rule), 2 * LINE_HEIGHT * stroke
    # A pitch of whole write fields puts every copy at the same place in its own.
    step = write_field or 1
    across, down = (
        math.ceil((size + spacing) / step) * step
        for size in (max(width, widest * stroke), height + label_room)
    )
    exposures = []
    for (row, column), label in labels.items():
        (x, y), device = (column * across, -row * down), devices[row]
        text = lettered(label, stroke)
        lettering = moved(text, (x - text.bounds[2] // 2, y - height // 2 - label_room))
        offset = x - device.field.centre[0], y - device.field.centre[1]
        cell = f"{name}_R{row + 1}_C{column + 1}"
        exposures.append(
            Exposure(cell, device, layers.crystal[column], offset, matrix.dose[column], label, lettering)
        )
    return exposures


def _digits(value: float) -> str:
    return np.format_float_positional(round(value, 4) + 0.0, trim="-")
