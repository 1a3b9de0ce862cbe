"""The devices of one chip, as functions of what the fabrication did to all of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fabkit.core.errors import InputError, suggest
from fabkit.core.options import option
from fabkit.crystals.scale import wanted_kind
from fabkit.geometry.from_spec import cell_of, given_period_nm
from fabkit.masks.mask import mask_layout
from fabkit.search.parameters import Parameter, free_parameters, with_values
from fabkit.spec.base import unchecked_copy
from fabkit.spec.lattice import LatticeSpec
from fabkit.spec.material import Free, value_of
from fabkit.spec.shapes import AnyShape, LayoutShape

EDGE_ERROR = "edge_error_nm"


@dataclass(frozen=True)
class ChipDevice:
    """One design as it was drawn."""

    spec: LatticeSpec
    period_nm: float
    extra_solid_nm: float = 0.0
    """How far a matrix's field has its edges moved beyond the mask's own bias."""
    dose: float | None = None
    stretch: float = 1.0
    """A field's period over the design's. Its whole cell is drawn so much larger."""


def device_of(spec: LatticeSpec, period_nm: float, field: str | None) -> ChipDevice:
    """The design at `period_nm`; or the field of its mask's matrix that has this label."""
    matrix = spec.mask and spec.mask.matrix
    if spec.mask is None or matrix is None:
        if field is not None:
            raise InputError(
                f"{option('field')} names a field of a mask's matrix, and the spec has none. Leave it out."
            )
        return ChipDevice(spec, period_nm)
    layout = mask_layout(spec, cell_of(spec, period_nm), period_nm)
    fields = {one.label: one for one in layout.exposures}
    if field is None and len(fields) > 1:
        raise InputError(
            f"The mask is a matrix of {len(fields)} fields. Say which was measured with {option('field')}, "
            f"by its label in matrix.csv, such as {next(iter(fields))!r}."
        )
    typed = (field or next(iter(fields))).lower().replace("+", "").split()
    found = next((one for label, one in fields.items() if label.lower().split() == typed), None)
    if found is None:
        raise InputError(f"The matrix has no field {field!r}. {suggest(str(field), fields)}")
    extra = layout.solid_bias_nm(found.device)
    return ChipDevice(spec, found.device.period_nm, extra, found.dose, found.device.period_nm / period_nm)


@dataclass(frozen=True)
class Chip:
    """Its devices share the edge error of each dose, and every free number with the same name or path."""

    devices: Sequence[ChipDevice]

    @cached_property
    def _own(self) -> list[list[Parameter]]:
        """Each device's parameters. Its edge error comes first, unless a plain number holds it."""
        return [
            [*self._edge_error(one), *free_parameters(unchecked_copy(one.spec, edge_error_nm=None))]
            for one in self.devices
        ]

    def _edge_error(self, device: ChipDevice) -> list[Parameter]:
        given, first = device.spec.edge_error_nm, self.devices[0]
        path = EDGE_ERROR if device.dose == first.dose else f"{EDGE_ERROR}.dose-{device.dose or 1:g}"
        if isinstance(given, Free):
            return [Parameter((path,), given.value, given.min, given.max)]
        reach = float(np.clip(0.1 * first.period_nm, 20, 100))
        return [Parameter((path,), 0, -reach, reach)] * (given is None)

    @cached_property
    def parameters(self) -> list[Parameter]:
        shared: dict[str, Parameter] = {}
        for one in (one for own in self._own for one in own):
            first = shared.setdefault(one.label, one)
            differs = (first.start, first.low, first.high) != (one.start, one.low, one.high)
            if differs and not _is_edge_error(one):
                raise InputError(
                    f"{one.label} is free in two devices, with different values or bounds. Give both the "
                    "same, to share it, or give each a name of its own."
                )
        return sorted(shared.values(), key=lambda one: not _is_edge_error(one))

    @property
    def start(self) -> list[float]:
        return [one.start for one in self.parameters]

    def fitted(self, place: int, values: Sequence[float]) -> LatticeSpec:
        """A device's spec with these values as plain numbers."""
        found = {one.label: value for one, value in zip(self.parameters, values, strict=False)}
        own = [replace(one, paths=(EDGE_ERROR,)) if _is_edge_error(one) else one for one in self._own[place]]
        return with_values(self.devices[place].spec, own, [found[one.label] for one in self._own[place]])

    def made(self, place: int, values: Sequence[float]) -> LatticeSpec:
        """A device as it lies on the chip: at its own period, and with no mask."""
        device, spec = self.devices[place], self.fitted(place, values)
        edge_error_nm = value_of(spec.edge_error_nm or 0.0) + device.extra_solid_nm
        shapes = tuple(_stretched(shape, device.stretch) for shape in spec.shapes)
        return at_period(unchecked_copy(spec, edge_error_nm=edge_error_nm, shapes=shapes), device.period_nm)


def _stretched(shape: AnyShape, stretch: float) -> AnyShape:
    sizes = {f"{key}_nm": getattr(shape, f"{key}_nm") for key in shape.sizes}
    return unchecked_copy(shape, **{key: value_of(size) * stretch for key, size in sizes.items() if size})


def _is_edge_error(parameter: Parameter) -> bool:
    return parameter.paths[0].partition(".")[0] == EDGE_ERROR


def at_period(spec: LatticeSpec, period_nm: float) -> LatticeSpec:
    """Only what is simulated, with nothing left to choose the period."""
    spec, gap = with_drawn_periods(spec), wanted_kind(spec)
    return unchecked_copy(spec, period_nm=period_nm, wavelength_nm=None, tune=None, mask=None, gap=gap)


def with_drawn_periods(spec: LatticeSpec) -> LatticeSpec:
    """Each layout file with the period at which it is drawn, so that its polygons scale with any other."""
    shapes = tuple(
        unchecked_copy(shape, drawn_period_nm=shape.drawn_period_nm or given_period_nm(spec))
        if isinstance(shape, LayoutShape)
        else shape
        for shape in spec.shapes
    )
    return unchecked_copy(spec, shapes=shapes) if shapes != spec.shapes else spec
