"""Propagating the tangential fields up through coherent layers, repeats and rough interfaces.

The fields are (E, H) for s polarisation, and (H, E) in their place for p. The work is done on one tile at a
time, which is some of the requested angles and a run of the wavelengths. The kernels are the compiled loops
of `kernels`, and a repeat is a group of layers that is repeated periodically. In a medium of permittivity
ε = n², θ is the angle of refraction. Thicknesses and wavelengths are in nm.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.threads import Answer, thread_map
from fabkit.solvers.tmm.structure import Coherent, Layers, Medium, Repeat, RoughInterface

_MAX_UNROLLED_LAYERS = 400
"""A repeat of up to this many layers in all is faster to solve layer by layer than by a matrix power."""
_SUBTILE_WIDTH = 256
"""The wavelengths in one task of `propagate_parallel`, which is one batch of the kernels."""

Matrix = tuple[Complexes, Complexes, Complexes, Complexes]
"""The entries of a 2 × 2 matrix, by rows."""

_MIN_ADMITTANCE = 1e-7
"""The least magnitude of an admittance at a rough interface.

At a critical angle the admittance vanishes, and the upward and downward plane waves cannot be told apart.
"""


class Fields(NamedTuple):
    """The tangential fields (angles, wavelengths), whose true values are (e, h) · exp(log_scale)."""

    e: Complexes
    h: Complexes
    log_scale: Floats

    def at(self, angles: slice = slice(None), columns: slice = slice(None)) -> "Fields":
        """Return a view of the fields at some angles and wavelengths."""
        return Fields(self.e[angles, columns], self.h[angles, columns], self.log_scale[angles, columns])

    def row(self, columns: slice) -> tuple[Complexes, Complexes, Floats]:
        """Return views of the first angle's fields at some wavelengths, in the kernels' format."""
        return self.e[0, columns], self.h[0, columns], self.log_scale[0, columns]

    def take(self, columns: Ints) -> "Fields":
        """Return a copy of the fields at the wavelengths with these indices."""
        return Fields(self.e.take(columns, 1), self.h.take(columns, 1), self.log_scale.take(columns, 1))

    def copy(self) -> "Fields":
        return Fields(self.e.copy(), self.h.copy(), self.log_scale.copy())


@dataclass(frozen=True)
class Light:
    """The incident light of one tile, in one polarisation.

    Attributes:
        all_wavelengths: the wavelengths in nm of the whole request, at which dispersive media are given.
        columns: the tile's slice of them.
        cosines: the cosines of the tile's angles of incidence.
        ambient: the ambient's index.
        is_p: true for p polarisation, and false for s.
    """

    all_wavelengths: Floats
    columns: slice
    cosines: Floats
    ambient: float | Floats
    is_p: bool

    @property
    def wavelength_nm(self) -> Floats:
        return self.all_wavelengths[self.columns]

    @property
    def shape(self) -> tuple[int, int]:
        """The tile's numbers of angles and of wavelengths."""
        return len(self.cosines), len(self.wavelength_nm)

    def index(self, medium: Medium) -> Complexes:
        """Return a medium's index at the tile's wavelengths, or an array of one value if it is constant."""
        values = np.asarray(medium)
        return values[self.columns] if values.ndim else values[None]

    def normal_index(self, medium: Medium) -> Complexes:
        """Return q = n cos θ in the medium at each angle and wavelength, for a wave that decays downward."""
        ambient = self.index(self.ambient)
        square = self.index(medium) ** 2 - ambient**2 + (ambient * self.cosines[:, None]) ** 2
        return np.sqrt(square.real + 1j * np.abs(square.imag))

    def admittance(self, medium: Medium) -> Complexes:
        """Return the medium's admittance Y, which is q for s polarisation and q/ε for p."""
        q = self.normal_index(medium)
        return q / self.index(medium) ** 2 if self.is_p else q

    def fields(self, e: complex, h: complex | Complexes) -> Fields:
        """Return new fields with these values, broadcast over the tile."""
        return Fields(np.full(self.shape, e, complex), np.full(self.shape, h, complex), np.zeros(self.shape))

    def ambient_row(self) -> Floats:
        """Return the ambient's index at each of the tile's wavelengths."""
        return np.full(self.shape[1], self.index(self.ambient), float)

    def kernel_arguments(self) -> tuple[int, Floats, Floats, Floats, bool]:
        """Return this light as a `kernels.KernelLight`."""
        return self.columns.start, self.wavelength_nm, self.ambient_row(), self.cosines, self.is_p

    def map_subtiles(self, solve: Callable[[slice, "Light"], Answer], width: int) -> list[Answer]:
        """Return `solve(columns, subtile)` for each run of `width` wavelengths in the tile, using all cores.

        `columns` counts from the start of this tile, and `subtile` is the light at those wavelengths.
        """
        first, count = self.columns.start, self.shape[1]
        if count <= width:
            return [solve(slice(0, count), self)]

        def solve_from(start: int) -> Answer:
            stop = min(start + width, count)
            return solve(slice(start, stop), replace(self, columns=slice(first + start, first + stop)))

        return thread_map(solve_from, range(0, count, width))


def kernel_layers(layers: Layers, light: Light) -> tuple[Complexes, Ints, Floats, Floats]:
    """Return the layers as a `kernels.KernelLayers`, with a column for each of the light's wavelengths."""
    blend = layers.as_blend(len(light.all_wavelengths))
    return blend.table, blend.first_row, blend.weights, np.array(layers.thickness_nm, float)


def is_lossless(layers: Layers, light: Light) -> bool:
    """Return whether the faster lossless kernel applies.

    In every layer, q = n cos θ must be real and the same at all wavelengths. It must also exceed 0.01, since
    that kernel divides by it.
    """
    index = layers.index
    if not isinstance(index, np.ndarray) or index.ndim != 1 or np.iscomplexobj(index):
        return False
    sine_squared = 1 - light.cosines.min() ** 2
    if np.ndim(light.ambient) and sine_squared:
        return False
    return bool(index.min(initial=np.inf) ** 2 - np.max(light.ambient) ** 2 * sine_squared > 1e-4)


def propagate(parts: Sequence[Coherent], light: Light, fields: Fields) -> Fields:
    """Return the fields above `parts`, given those below. The arrays of `fields` may be overwritten."""
    from fabkit.solvers.tmm import kernels

    for part in reversed(parts):
        part = _unroll(part)
        arrays = fields.e, fields.h, fields.log_scale
        if isinstance(part, Repeat):
            fields = _propagate_repeat(part, light, fields)
        elif isinstance(part, RoughInterface):
            fields = _propagate_rough(part, light, fields)
        elif is_lossless(part, light):
            index, thickness = np.array(part.index, float), np.array(part.thickness_nm, float)
            incidence = light.wavelength_nm, float(np.max(light.ambient)), light.cosines, light.is_p
            kernels.propagate_lossless(index, thickness, *incidence, arrays)
        else:
            kernels.propagate(kernel_layers(part, light), light.kernel_arguments(), arrays)
    return fields


def propagate_parallel(layers: Layers, light: Light, fields: Fields) -> None:
    """Carry `fields` up through the layers in place, dividing the wavelengths among the cores."""
    light.map_subtiles(lambda at, tile: propagate([layers], tile, fields.at(columns=at)), _SUBTILE_WIDTH)


def reverse_parts(parts: Sequence[Coherent]) -> tuple[Coherent, ...]:
    """Return the parts turned upside down, for illumination from the substrate's side."""

    def flip(part: Coherent) -> Coherent:
        if isinstance(part, RoughInterface):
            return RoughInterface(part.below, part.above, part.rms_nm)
        if isinstance(part, Repeat):
            return Repeat(part.count, reverse_parts(part.parts))
        return part.pick(slice(None, None, -1))

    return tuple(map(flip, reversed(parts)))


def _unroll(part: Coherent) -> Coherent:
    """Return a short repeat of one run of layers as plain layers, and any other part unchanged."""
    if isinstance(part, Repeat) and len(part.parts) == 1 and isinstance(period := part.parts[0], Layers):
        size = len(period.thickness_nm)
        if size * part.count <= _MAX_UNROLLED_LAYERS:
            return period.pick(np.tile(np.arange(size), part.count))
    return part


def _propagate_repeat(repeat: Repeat, light: Light, fields: Fields) -> Fields:
    """Return the fields above a repeat, by raising its period's matrix to the power by repeated squaring."""
    left, right = (propagate(repeat.parts, light, light.fields(*unit)) for unit in ((1, 0), (0, 1)))
    count = repeat.count
    while count:
        if count & 1:
            fields = _apply_matrix(left, right, fields)
        count >>= 1
        if count:
            left, right = _apply_matrix(left, right, left), _apply_matrix(left, right, right)
    return fields


def _apply_matrix(left: Fields, right: Fields, vector: Fields) -> Fields:
    """Return the matrix with the columns `left` and `right` times `vector`, rescaled to a size near 1."""
    ratio = np.exp(right.log_scale - left.log_scale)
    e = left.e * vector.e + ratio * right.e * vector.h
    h = left.h * vector.e + ratio * right.h * vector.h
    _, exponent = np.frexp(np.abs(e) + np.abs(h))
    scale = np.ldexp(1.0, -exponent)
    return Fields(e * scale, h * scale, left.log_scale + vector.log_scale + exponent * np.log(2))


def _propagate_rough(interface: RoughInterface, light: Light, fields: Fields) -> Fields:
    """Return the fields above a rough interface, given those below, by scalar scattering theory.

    The interface's height is Gaussian with RMS σ, and varies slowly on the scale of a wavelength. Averaging
    the phases that a height adds multiplies the Fresnel coefficients between media 1 (above) and 2 (below) by

        r₁₂: exp(−2 φ₁²),    r₂₁: exp(−2 φ₂²),    t₁₂ and t₂₁: exp(−½ (φ₁ − φ₂)²),

    where φ = 2π σ Re(n cos θ) / λ. The power that they lose is scattered out of the specular beam. Between
    transparent media this is a mean of unitary matrices, so it cannot give gain. Beside an absorber it can
    give a slight gain, which is divided out.
    """
    depth = 2 * np.pi * light.index(interface.rms_nm).real / light.wavelength_nm
    media = interface.above, interface.below
    phase_above, phase_below = (depth * light.normal_index(medium).real for medium in media)
    above, below = (
        np.where(abs(y) < _MIN_ADMITTANCE, _MIN_ADMITTANCE, y) for y in map(light.admittance, media)
    )
    total = above + below
    r = (above - below) / np.where(total == 0, _MIN_ADMITTANCE, total)
    log_scale = 0.5 * (phase_above - phase_below) ** 2
    r_down, r_up = r * np.exp(-2 * phase_above**2), -r * np.exp(-2 * phase_below**2)
    matrix = _transfer_matrix(above, below, r_down, r_up, 1 + r, (1 - r * r) * np.exp(-2 * log_scale))
    if above.imag.any() or below.imag.any():
        matrix = _limit_gain(matrix, log_scale, np.abs(above), np.abs(below))
    a, b, c, d = matrix
    return _apply_matrix(Fields(a, c, log_scale), Fields(b, d, log_scale), fields)


def _transfer_matrix(
    above: Complexes | Floats,
    below: Complexes | Floats,
    r_down: Complexes,
    r_up: Complexes,
    t_down: Complexes,
    round_trip: Complexes,
) -> Matrix:
    """Return the matrix that carries the tangential fields up, from an interface's Fresnel coefficients.

    `above` and `below` are admittances. `r_down` is r₁₂, `r_up` is r₂₁, `t_down` is t₁₂, and `round_trip` is
    t₁₂ t₂₁.
    """
    rest, half = round_trip - r_down * r_up, 0.5 / t_down
    return (
        (1 + r_down - r_up + rest) * half,
        (1 + r_down + r_up - rest) * half / below,
        (1 - r_down - r_up - rest) * half * above,
        (1 - r_down + r_up + rest) * half * above / below,
    )


def _limit_gain(matrix: Matrix, log_scale: Floats, above: Floats, below: Floats) -> Matrix:
    """Return `matrix` after scaling the interface's scattering matrix to a spectral norm of at most 1.

    The true transfer matrix is `matrix` · exp(`log_scale`), both before and after. The scattering matrix is
    taken between media of the real admittances `above` and `below`, where power is well defined.
    """
    a, b, c, d = above * matrix[0], above * below * matrix[1], matrix[2], below * matrix[3]
    incoming = a + b + c + d
    r_down, r_up = (a + b - c - d) / incoming, (b + d - a - c) / incoming
    t = 2 * np.sqrt(above * below) * np.exp(-log_scale) / incoming
    first, second = abs(r_down) ** 2 + abs(t) ** 2, abs(r_up) ** 2 + abs(t) ** 2
    largest = (first + second) / 2 + np.hypot((first - second) / 2, abs(r_down.conj() * t + t.conj() * r_up))
    scale = 1 / np.sqrt(np.maximum(largest, 1))
    t_down = 2 * above * scale / incoming
    return _transfer_matrix(above, below, r_down * scale, r_up * scale, t_down, (t * scale) ** 2)
