"""The adjoint gradient of any function of R or T: a few passes, whatever the number of layers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.threads import thread_map
from fabkit.solvers.tmm.blocks import Blocks
from fabkit.solvers.tmm.fields import Fields, Light, is_lossless
from fabkit.solvers.tmm.interpolated import (
    cross_plainly,
    is_long,
    map_stretches,
    most_doubt,
    runs_of,
    tile_width,
)
from fabkit.solvers.tmm.structure import Layers, Medium

_WIDTH = 128
_SEGMENT = 256  # layers whose adjoint fields are kept at once
_NO_FIELDS = Fields(np.empty((1, 0), complex), np.empty((1, 0), complex), np.empty((1, 0)))


def power_gradient(
    layers: Layers,
    wavelength_nm: Floats,
    pull: Callable[[Floats, slice], Floats],
    *,
    quantity: str = "R",
    slopes: Floats | None = None,
    ambient: float | Floats = 1.0,
    substrate: Medium = 1.0,
    angle_deg: float = 0.0,
    polarization: str = "s",
) -> tuple[Floats, Floats, Floats]:
    """R or T (wavelengths,), and a cost's derivatives (layers,) by each layer's parameter and thickness.

    The cost is a sum over wavelengths, and `pull(values, columns)` gives its derivative by the quantity at
    some of them. The parameter is the real part of the index; for a blend, it is whatever `slopes`
    (layers, terms) are the weights' derivatives by.
    """
    wavelengths = np.array(wavelength_nm, float)
    cosines = np.cos(np.radians([angle_deg]))
    in_p = [False] if cosines[0] == 1 else {"s": [False], "p": [True]}.get(polarization, [False, True])
    if slopes is None:
        if np.ndim(layers.index) != 1:  # type: ignore[arg-type]
            raise TypeError("dispersive layers need slopes")
        slopes = np.ones((len(layers.thickness_nm), 1))

    width = tile_width(len(wavelengths)) if is_long(layers, len(wavelengths)) else _WIDTH

    def solve_tile(start: int) -> tuple[Floats, Floats]:
        columns = slice(start, start + width)
        lights = [Light(wavelengths, columns, cosines, ambient, p) for p in in_p]
        passes = [_upward(layers, light, substrate, quantity) for light in lights]
        power = np.mean([one.power for one in passes], axis=0)
        by_power = pull(power, columns) / len(passes)
        return power, np.sum([one.sensitivities(slopes, by_power) for one in passes], axis=0)

    tiles = thread_map(solve_tile, range(0, len(wavelengths), width))
    by_parameter, by_thickness = np.asarray(sum(sums for _, sums in tiles))
    return np.concatenate([power for power, _ in tiles]), by_parameter, by_thickness


class _Segment(NamedTuple):
    """A run of layers, and the fields at its faces."""

    run: slice
    blocks: Blocks | None
    under: Fields
    over: Fields


@dataclass(frozen=True)
class _Pass:
    """One polarisation, carried up. d power = Re(weight · dW), with W as in `kernels.sensitivities`."""

    layers: Layers
    light: Light
    segments: list[_Segment]
    """From the top down. Their growths count from the top of the stack."""
    power: Floats
    weight: Complexes
    adjoint: Fields | None
    """None where the field is its own adjoint."""

    def sensitivities(self, slopes: Floats, by_power: Floats) -> Floats:
        weight = by_power * self.weight
        sums = [
            blocks.sensitivities(slopes[run], under, over, self.adjoint, weight)
            if blocks
            else self._plain(self.layers.pick(run), slopes[run], under, weight)
            for run, blocks, under, over in self.segments
        ]
        return np.hstack(sums)

    def _plain(self, layers: Layers, slopes: Floats, under: Fields, weight: Complexes) -> Floats:
        from fabkit.solvers.tmm import kernels

        thickness, adjoint = np.array(layers.thickness_nm, float), self.adjoint or _NO_FIELDS
        quick = self.adjoint is None and self.light.cosines[0] == 1 and is_lossless(layers, self.light)

        def solve(some: slice, light: Light) -> Floats:
            state = (under.e[0, some], under.h[0, some], under.growth[0, some])
            if quick:
                index = np.array(layers.index, float)
                sums = kernels.sensitivities_lossless(
                    index, thickness, light.wavelength_nm, state, weight[some]
                )
                sums[0] *= slopes[:, 0]
                return sums
            blend = layers.as_blend(len(light.all_wavelengths))
            return kernels.sensitivities(
                (blend.table, blend.first, blend.weights),
                slopes,
                light.columns.start,
                thickness,
                light.wavelength_nm,
                light.ambient_row(),
                light.cosines[0],
                light.p,
                state,
                (adjoint.e[0, some], adjoint.h[0, some], adjoint.growth[0, some]),
                weight[some],
            )

        return np.asarray(sum(map_stretches(solve, self.light, _WIDTH)))


def _upward(layers: Layers, light: Light, substrate: Medium, quantity: str) -> _Pass:
    above, below = light.admittance(light.ambient)[0], light.admittance(substrate)
    fields = light.fields(1, below)
    segments: list[_Segment] = []
    for run, blocks in reversed(list(_runs(layers, light, quantity))):
        under, fields = fields, fields.copy()
        if blocks:
            blocks.cross(fields, *np.zeros((2, light.shape[1])))
        else:
            cross_plainly(layers.pick(run), light, fields)
        segments.insert(0, _Segment(run, blocks, under, fields))
    e, h, growth = fields.e[0], fields.h[0], fields.growth[0].copy()
    for face in (fields, *(segment.under for segment in segments)):
        face.growth[0] -= growth
    incoming = above * e + h
    if quantity == "R":  # r = (Y − Z)/(Y + Z) with Z = H/E, and by reciprocity E² dZ = dW
        r = (above * e - h) / incoming
        return _Pass(
            layers, light, segments, r.real**2 + r.imag**2, r.conj() * -4 * above / incoming**2, None
        )
    # t = 2Y/W, where the adjoint is the wave that leaves into the ambient.
    transmitted = 4 * above.real * below[0].real * np.exp(-2 * growth) / np.abs(incoming) ** 2
    return _Pass(layers, light, segments, transmitted, -2 * transmitted / incoming, light.fields(1, above))


def _runs(layers: Layers, light: Light, quantity: str) -> Iterator[tuple[slice, Blocks | None]]:
    """No wavelength is solved again here, so a run whose blocks are poor is crossed plainly as a whole."""
    for run, blocks in runs_of(layers, light):
        if blocks and blocks.error.sum() < most_doubt(layers):
            yield run, blocks
        elif quantity == "R" or run.stop - run.start <= _SEGMENT:
            yield run, None
        else:
            for start in range(run.start, run.stop, _SEGMENT):
                yield slice(start, min(start + _SEGMENT, run.stop)), None
