"""The gradient of a cost function of a multilayer's reflectance R or transmittance T, by the adjoint method.

The work is a few passes through the film, however many layers it has. A forward pass carries the tangential
fields (E, H) up from the substrate, and stores them between segments of the film. R and T then change through
the Wronskian W = E′H − H′E of the field with an adjoint field (E′, H′), whose derivatives
`kernels.sensitivities` gives. For R the field is its own adjoint, by reciprocity. A name `by_x` holds the
cost's derivatives with respect to x.

A segment is a run of layers. A long one may be solved as blocks, which are groups of layers whose matrices
are interpolated in wavelength. In the comments, Y is the ambient's admittance.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.threads import thread_map
from fabkit.solvers.tmm.blocks import Blocks
from fabkit.solvers.tmm.fields import Fields, Light, is_lossless, kernel_layers, propagate_parallel
from fabkit.solvers.tmm.interpolated import is_long, max_field_error, split_runs, tile_width
from fabkit.solvers.tmm.structure import Layers, Medium

_WIDTH = 128
"""The wavelengths in one task of the layer-by-layer kernels. It must not exceed the size of their batches."""
_MAX_SEGMENT_LAYERS = 256
"""The most layers whose adjoint fields are stored at once for T, which bounds the memory."""
_NO_FIELDS = Fields(np.empty((1, 0), complex), np.empty((1, 0), complex), np.empty((1, 0)))
"""The empty adjoint field, which tells the kernel that the field is its own adjoint."""


def power_gradient(
    layers: Layers,
    wavelength_nm: Floats,
    cost_derivative: Callable[[Floats, slice], Floats],
    *,
    quantity: str = "R",
    slopes: Floats | None = None,
    ambient: float | Floats = 1.0,
    substrate: Medium = 1.0,
    angle_deg: float = 0.0,
    polarization: str = "s",
) -> tuple[Floats, Floats, Floats]:
    """Return R or T at each wavelength, and a cost's derivatives by each layer's parameter and thickness.

    The cost is a sum over the wavelengths. `cost_derivative(values, columns)` must return its derivative by
    the `quantity` ("R" or "T") at the slice `columns` of the wavelengths, where the quantity has those
    `values`.

    A layer's parameter is the real part of its index. Dispersive layers must be given as an `IndexBlend`, in
    which each index is a weighted sum of rows of a shared table. Their parameter may be any variable, such as
    the porosity, and `slopes` (layers, terms) must hold the derivatives of those weights with respect to it.
    The derivatives by thickness are per nm. A `polarization` other than "s" or "p" gives the mean of the two.
    """
    wavelengths = np.array(wavelength_nm, float)
    cosines = np.cos(np.radians([angle_deg]))
    p_flags = [False] if cosines[0] == 1 else {"s": [False], "p": [True]}.get(polarization, [False, True])
    if slopes is None:
        if np.ndim(layers.index) != 1:  # type: ignore[arg-type]
            raise TypeError("dispersive layers need slopes")
        slopes = np.ones((len(layers.thickness_nm), 1))

    width = tile_width(len(wavelengths)) if is_long(layers, len(wavelengths)) else _WIDTH

    def solve_tile(start: int) -> tuple[Floats, Floats]:
        columns = slice(start, start + width)
        lights = [Light(wavelengths, columns, cosines, ambient, is_p) for is_p in p_flags]
        passes = [_ForwardPass(layers, light, substrate, quantity) for light in lights]
        power = np.mean([forward.power for forward in passes], axis=0)
        by_power = cost_derivative(power, columns) / len(passes)
        return power, np.sum([forward.sensitivities(slopes, by_power) for forward in passes], axis=0)

    tiles = thread_map(solve_tile, range(0, len(wavelengths), width))
    by_parameter, by_thickness = np.asarray(sum(sums for _, sums in tiles))
    return np.concatenate([power for power, _ in tiles]), by_parameter, by_thickness


class _Segment(NamedTuple):
    """A run of layers, its interpolated blocks if it has any, and the fields under and over it."""

    run: slice
    blocks: Blocks | None
    under: Fields
    over: Fields


class _ForwardPass:
    """The fields of one polarisation throughout the film, from which its derivatives follow.

    Attributes:
        segments: the segments from the top down. Their fields' scales are relative to that at the top of the
            stack.
        power: R or T at each wavelength.
        weight: the factor in d(power) = Re(weight · dW).
        adjoint: the adjoint field at the top, or None where the field is its own adjoint.
    """

    def __init__(self, layers: Layers, light: Light, substrate: Medium, quantity: str) -> None:
        """Carry the fields up from the substrate, and keep what is needed to differentiate R or T."""
        self.layers, self.light = layers, light
        above, below = light.admittance(light.ambient)[0], light.admittance(substrate)
        fields = light.fields(1, below)
        self.segments: list[_Segment] = []
        for run, blocks in reversed(list(_segments(layers, light, quantity))):
            under, fields = fields, fields.copy()
            if blocks:
                blocks.propagate(fields, *np.zeros((2, light.shape[1])))
            else:
                propagate_parallel(layers.pick(run), light, fields)
            self.segments.insert(0, _Segment(run, blocks, under, fields))
        e, h, log_scale = fields.e[0], fields.h[0], fields.log_scale[0].copy()
        for interface in (fields, *(segment.under for segment in self.segments)):
            interface.log_scale[0] -= log_scale
        incoming = above * e + h
        if quantity == "R":  # r = (Y − Z)/(Y + Z) with Z = H/E, and by reciprocity E² dZ = dW.
            r = (above * e - h) / incoming
            self.power = r.real**2 + r.imag**2
            self.weight, self.adjoint = r.conj() * -4 * above / incoming**2, None
        else:  # t = 2Y/W, where the adjoint field is the wave that leaves into the ambient.
            self.power = 4 * above.real * below[0].real * np.exp(-2 * log_scale) / np.abs(incoming) ** 2
            self.weight, self.adjoint = -2 * self.power / incoming, light.fields(1, above)

    def sensitivities(self, slopes: Floats, by_power: Floats) -> Floats:
        """Return the cost's derivatives by each layer's parameter and thickness, with shape (2, layers).

        This carries `adjoint` down in place, so it can be called only once.
        """
        weight = by_power * self.weight
        sums = [
            blocks.sensitivities(slopes[run], under, over, self.adjoint, weight)
            if blocks
            else self._layer_sensitivities(self.layers.pick(run), slopes[run], under, weight)
            for run, blocks, under, over in self.segments
        ]
        return np.hstack(sums)

    def _layer_sensitivities(
        self, layers: Layers, slopes: Floats, under: Fields, weight: Complexes
    ) -> Floats:
        """Return those derivatives for one segment that has no blocks, given the fields `under` it."""
        from fabkit.solvers.tmm import kernels

        adjoint = self.adjoint or _NO_FIELDS
        lossless = self.adjoint is None and self.light.cosines[0] == 1 and is_lossless(layers, self.light)

        def solve(columns: slice, light: Light) -> Floats:
            fields, weights = under.row(columns), weight[columns]
            if lossless:
                index, thickness = np.array(layers.index, float), np.array(layers.thickness_nm, float)
                sums = kernels.sensitivities_lossless(index, thickness, light.wavelength_nm, fields, weights)
                sums[0] *= slopes[:, 0]
                return sums
            arrays, incidence = kernel_layers(layers, light), light.kernel_arguments()
            return kernels.sensitivities(arrays, slopes, incidence, fields, adjoint.row(columns), weights)

        return np.asarray(sum(self.light.map_subtiles(solve, _WIDTH)))


def _segments(layers: Layers, light: Light, quantity: str) -> Iterator[tuple[slice, Blocks | None]]:
    """Yield the segments from the top down, each as a slice of the layers with its blocks or None.

    Unlike the forward solver, the gradient cannot repeat single wavelengths exactly, so a run whose blocks
    are inaccurate is solved layer by layer at all of them. For T, such a run is cut into segments of at most
    `_MAX_SEGMENT_LAYERS`.
    """
    for run, blocks in split_runs(layers, light):
        if blocks and blocks.error.sum() < max_field_error(layers):
            yield run, blocks
        elif quantity == "R" or run.stop - run.start <= _MAX_SEGMENT_LAYERS:
            yield run, None
        else:
            for start in range(run.start, run.stop, _MAX_SEGMENT_LAYERS):
                yield slice(start, min(start + _MAX_SEGMENT_LAYERS, run.stop)), None
