"""Carrying the tangential fields up through coherent layers and repeats, for one tile of light."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.solvers.tmm.roughness import rough_face
from fabkit.solvers.tmm.structure import Coherent, Layers, Medium, Repeat, RoughFace

_UNROLL = 400  # up to this many layers, the kernel crosses a repeat sooner than numpy raises its matrix


class Fields(NamedTuple):
    """The true fields are (e, h) · exp(growth). Each has shape (angles, wavelengths)."""

    e: Complexes
    h: Complexes
    growth: Floats

    def at(self, angles: slice = slice(None), columns: slice = slice(None)) -> "Fields":
        """A view of some of the light."""
        return Fields(self.e[angles, columns], self.h[angles, columns], self.growth[angles, columns])

    def take(self, columns: Ints) -> "Fields":
        return Fields(self.e.take(columns, 1), self.h.take(columns, 1), self.growth.take(columns, 1))

    def copy(self) -> "Fields":
        return Fields(self.e.copy(), self.h.copy(), self.growth.copy())


@dataclass(frozen=True)
class Light:
    """Some angles and a run of the wavelengths, in one polarisation."""

    all_wavelengths: Floats
    columns: slice
    cosines: Floats
    ambient: float | Floats
    p: bool

    @property
    def wavelength_nm(self) -> Floats:
        return self.all_wavelengths[self.columns]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cosines), len(self.wavelength_nm)

    def index(self, medium: Medium) -> Complexes:
        """A medium's index at these wavelengths, or as one value if it has no dispersion."""
        values = np.asarray(medium)
        return values[self.columns] if values.ndim else values[None]

    def normal_index(self, medium: Medium) -> Complexes:
        """q = n cos θ in the medium, decaying downward."""
        ambient = self.index(self.ambient)
        square = self.index(medium) ** 2 - ambient**2 + (ambient * self.cosines[:, None]) ** 2
        return np.sqrt(square.real + 1j * np.abs(square.imag))

    def admittance(self, medium: Medium) -> Complexes:
        """Y of `kernels`: q for s light, and q/ε for p."""
        q = self.normal_index(medium)
        return q / self.index(medium) ** 2 if self.p else q

    def fields(self, e: complex, h: complex | Complexes) -> Fields:
        return Fields(np.full(self.shape, e, complex), np.full(self.shape, h, complex), np.zeros(self.shape))

    def ambient_row(self) -> Floats:
        return np.full(self.shape[1], self.index(self.ambient), float)


def is_lossless(layers: Layers, light: Light) -> bool:
    """Whether q is real, well above zero and the same at every wavelength, so the quick kernel serves."""
    index = layers.index
    if not isinstance(index, np.ndarray) or index.ndim != 1 or np.iscomplexobj(index):
        return False
    sine_squared = 1 - light.cosines.min() ** 2
    if np.ndim(light.ambient) and sine_squared:
        return False
    return bool(index.min(initial=np.inf) ** 2 - np.max(light.ambient) ** 2 * sine_squared > 1e-4)


def propagate(parts: Sequence[Coherent], light: Light, fields: Fields) -> Fields:
    """The fields above `parts` from those below. The arrays of `fields` are used up."""
    from fabkit.solvers.tmm import kernels

    for part in reversed(parts):
        part = _unrolled(part)
        if isinstance(part, Repeat):
            fields = _propagate_repeat(part, light, fields)
            continue
        if isinstance(part, RoughFace):
            fields = _cross_rough_face(part, light, fields)
            continue
        thickness, state = np.array(part.thickness_nm, float), (fields.e, fields.h, fields.growth)
        if is_lossless(part, light):
            index, ambient = np.array(part.index, float), float(np.max(light.ambient))
            kernels.propagate_lossless(
                index, thickness, light.wavelength_nm, ambient, light.cosines, light.p, state
            )
        else:
            blend = part.as_blend(len(light.all_wavelengths))
            kernels.propagate(
                (blend.table, blend.first, blend.weights),
                light.columns.start,
                thickness,
                light.wavelength_nm,
                light.ambient_row(),
                light.cosines,
                light.p,
                state,
            )
    return fields


def upside_down(parts: Sequence[Coherent]) -> tuple[Coherent, ...]:
    def turned(part: Coherent) -> Coherent:
        if isinstance(part, RoughFace):
            return RoughFace(part.below, part.above, part.rms_nm)
        if isinstance(part, Repeat):
            return Repeat(part.count, upside_down(part.parts))
        return part.pick(slice(None, None, -1))

    return tuple(map(turned, reversed(parts)))


def _cross_rough_face(face: RoughFace, light: Light, fields: Fields) -> Fields:
    depth = 2 * np.pi * light.index(face.rms_nm).real / light.wavelength_nm
    phases = (depth * light.normal_index(medium).real for medium in (face.above, face.below))
    (a, b, c, d), growth = rough_face(light.admittance(face.above), light.admittance(face.below), *phases)
    return _apply(Fields(a, c, growth), Fields(b, d, growth), fields)


def _unrolled(part: Coherent) -> Coherent:
    if isinstance(part, Repeat) and len(part.parts) == 1 and isinstance(period := part.parts[0], Layers):
        size = len(period.thickness_nm)
        if size * part.count <= _UNROLL:
            return period.pick(np.tile(np.arange(size), part.count))
    return part


def _propagate_repeat(repeat: Repeat, light: Light, fields: Fields) -> Fields:
    """Raise the period's matrix to its power by squaring. A matrix is kept as its two columns."""
    left, right = (propagate(repeat.parts, light, light.fields(*unit)) for unit in ((1, 0), (0, 1)))
    count = repeat.count
    while count:
        if count & 1:
            fields = _apply(left, right, fields)
        count >>= 1
        if count:
            left, right = _apply(left, right, left), _apply(left, right, right)
    return fields


def _apply(left: Fields, right: Fields, vector: Fields) -> Fields:
    """left · e + right · h, scaled back to a size near one."""
    ratio = np.exp(right.growth - left.growth)
    e = left.e * vector.e + ratio * right.e * vector.h
    h = left.h * vector.e + ratio * right.h * vector.h
    _, exponent = np.frexp(np.abs(e) + np.abs(h))
    scale = np.ldexp(1.0, -exponent)
    return Fields(e * scale, h * scale, left.growth + vector.growth + exponent * np.log(2))
