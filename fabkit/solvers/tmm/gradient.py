"""The adjoint gradient of any function of R or T: a few passes, whatever the number of layers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.threads import thread_map
from fabkit.solvers.tmm.fields import Fields, Light, is_lossless, propagate
from fabkit.solvers.tmm.structure import Layers, Medium

_WIDTH = 128
_SEGMENT = 256  # layers whose adjoint fields are kept at once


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
    kinds = [False] if cosines[0] == 1 else {"s": [False], "p": [True]}.get(polarization, [False, True])
    if slopes is None:
        if np.ndim(layers.index) != 1:  # type: ignore[arg-type]
            raise TypeError("dispersive layers need slopes")
        slopes = np.ones((len(layers.thickness_nm), 1))

    def solve_block(start: int) -> tuple[Floats, Floats]:
        columns = slice(start, start + _WIDTH)
        lights = [Light(wavelengths, columns, cosines, ambient, p) for p in kinds]
        passes = [_upward(layers, light, substrate, quantity) for light in lights]
        power = np.mean([one.power for one in passes], axis=0)
        by_power = pull(power, columns) / len(passes)
        return power, np.sum([one.sensitivities(slopes, by_power) for one in passes], axis=0)

    blocks = thread_map(solve_block, range(0, len(wavelengths), _WIDTH))
    by_parameter, by_thickness = np.asarray(sum(sums for _, sums in blocks))
    return np.concatenate([power for power, _ in blocks]), by_parameter, by_thickness


reflectance_gradient = power_gradient


@dataclass(frozen=True)
class _Pass:
    """One polarisation, carried up. d power = Re(weight · dW), with W as in `kernels.sensitivities`."""

    layers: Layers
    light: Light
    power: Floats
    weight: Complexes
    segments: list[tuple[slice, Fields]]
    """Runs of layers from the top down, each with the field under it, whose growth counts from the top."""
    adjoint: tuple[Complexes, Complexes, Floats]

    def sensitivities(self, slopes: Floats, by_power: Floats) -> Floats:
        from fabkit.solvers.tmm import kernels

        light, weight, sums = self.light, by_power * self.weight, []
        for run, under in self.segments:
            layers = self.layers.pick(run)
            thickness, state = np.array(layers.thickness_nm, float), (under.e[0], under.h[0], under.growth[0])
            if is_lossless(layers, light) and light.cosines[0] == 1 and not len(self.adjoint[0]):
                index = np.array(layers.index, float)
                return kernels.sensitivities_lossless(index, thickness, light.wavelength_nm, state, weight)
            blend = layers.as_blend(len(light.all_wavelengths))
            found = kernels.sensitivities(
                (blend.table, blend.first, blend.weights),
                slopes[run],
                light.columns.start,
                thickness,
                light.wavelength_nm,
                light.ambient_row(),
                light.cosines[0],
                light.p,
                state,
                self.adjoint,
                weight,
            )
            sums.append(found)
        return np.hstack(sums)


def _upward(layers: Layers, light: Light, substrate: Medium, quantity: str) -> _Pass:
    above, below = light.admittance(light.ambient)[0], light.admittance(substrate)
    count = max(1, len(layers.thickness_nm))
    size = count if quantity == "R" else _SEGMENT
    fields, segments = light.fields(1, below), []
    for start in reversed(range(0, count, size)):
        run = slice(start, start + size)
        segments.append((run, Fields(*(part.copy() for part in fields))))
        fields = propagate([layers.pick(run)], light, fields)
    e, h, growth = (row[0] for row in fields)
    segments = [(run, under._replace(growth=under.growth - growth)) for run, under in reversed(segments)]
    incoming = above * e + h
    if quantity == "R":  # r = (Y − Z)/(Y + Z) with Z = H/E, and by reciprocity E² dZ = dW
        r = (above * e - h) / incoming
        none = (np.empty(0, complex), np.empty(0, complex), np.empty(0))
        return _Pass(
            layers, light, r.real**2 + r.imag**2, r.conj() * -4 * above / incoming**2, segments, none
        )
    # t = 2Y/W, where the adjoint is the wave that leaves into the ambient.
    transmitted = 4 * above.real * below[0].real * np.exp(-2 * growth) / np.abs(incoming) ** 2
    leaving = light.fields(1, above)
    adjoint = (leaving.e[0], leaving.h[0], leaving.growth[0])
    return _Pass(layers, light, transmitted, -2 * transmitted / incoming, segments, adjoint)
