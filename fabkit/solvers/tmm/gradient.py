"""The adjoint gradient of any function of R: two passes, whatever the number of layers."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.threads import thread_map
from fabkit.solvers.tmm.fields import Light, is_lossless, propagate
from fabkit.solvers.tmm.structure import Layers, Medium

_WIDTH = 128


def reflectance_gradient(
    layers: Layers,
    wavelength_nm: Floats,
    pull: Callable[[Floats, slice], Floats],
    *,
    slopes: Floats | None = None,
    ambient: float | Floats = 1.0,
    substrate: Medium = 1.0,
    angle_deg: float = 0.0,
    polarization: str = "s",
) -> tuple[Floats, Floats, Floats]:
    """R (wavelengths,), and a cost's derivatives (layers,) by each layer's parameter and by its thickness.

    The cost is a sum over wavelengths, and `pull(R, columns)` gives its derivative by R at some of them.
    The parameter is the real part of the index; for a blend, it is whatever `slopes` (layers, terms) are
    the weights' derivatives by.
    """
    from fabkit.solvers.tmm import kernels

    wavelengths, thickness = np.array(wavelength_nm, float), np.array(layers.thickness_nm, float)
    cosine = float(np.cos(np.radians(angle_deg)))
    everything = Light(wavelengths, slice(0, None), np.array([cosine]), ambient, polarization == "p")
    quick = is_lossless(layers, everything) and cosine == 1 and not everything.p
    blend = layers.as_blend(len(wavelengths))
    if slopes is None:
        if np.ndim(layers.index) != 1:  # type: ignore[arg-type]
            raise TypeError("dispersive layers need slopes")
        slopes = np.ones((len(thickness), 1))

    def solve_block(start: int) -> tuple[Floats, Floats]:
        light = replace(everything, columns=slice(start, start + _WIDTH))
        above, below = light.admittance(ambient)[0], light.admittance(substrate)
        e, h, growth = (row[0] for row in propagate([layers], light, light.fields(1, below)))
        incoming = above * e + h
        r = (above * e - h) / incoming
        reflected = r.real**2 + r.imag**2
        # r = (Y − Z)/(Y + Z) and dR = 2 Re(r* dr); the kernel's fields are not yet divided by E at the top.
        weight = pull(reflected, light.columns) * r.conj() * -4 * above / incoming**2
        bottom = light.fields(1, below)
        state = (bottom.e[0], bottom.h[0], -growth)
        if quick:
            index = np.array(layers.index, float)
            return reflected, kernels.sensitivities_lossless(
                index, thickness, light.wavelength_nm, state, weight
            )
        return reflected, kernels.sensitivities(
            (blend.table, blend.first, blend.weights),
            slopes,
            start,
            thickness,
            light.wavelength_nm,
            light.ambient_row(),
            cosine,
            light.p,
            state,
            weight,
        )

    blocks = thread_map(solve_block, range(0, len(wavelengths), _WIDTH))
    by_parameter, by_thickness = np.asarray(sum(sums for _, sums in blocks))
    return np.concatenate([reflected for reflected, _ in blocks]), by_parameter, by_thickness
