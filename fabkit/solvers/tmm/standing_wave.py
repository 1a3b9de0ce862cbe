"""The intensity of the electric field against depth, in a stack of coherent layers.

The tangential fields (e, h) are (E, H) for s polarisation and (H, E) for p, and are stored divided by
exp(log_scale). A layer's normal index is q = n cos θ, and its admittance is q for s and q/n² for p. Angles of
incidence are in degrees in the ambient.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.solvers.tmm.fields import Fields, Light, propagate
from fabkit.solvers.tmm.structure import Coherent, Layers, Repeat, RoughInterface, Stack


def intensity_in_depth(
    stack: Stack, wavelength_nm: Floats, angle_deg: float, is_p: bool, step_nm: float
) -> tuple[Floats, Floats]:
    """Return depths in nm below the top surface, and |E|² relative to the incident wave's at each.

    The light is p-polarised if `is_p` is set, and s-polarised otherwise. The intensities have the shape
    (wavelengths, depths). Each layer has points at most `step_nm` apart, and one on each of its interfaces,
    where the field of p polarisation is discontinuous.
    """
    light = Light(wavelength_nm, slice(0, None), np.cos(np.radians([angle_deg])), stack.ambient, is_p)
    n_sin = (light.index(stack.ambient) * np.sin(np.radians(angle_deg)))[:, None]
    fields, height = light.fields(1, light.admittance(stack.substrate)), 0.0
    heights, logarithms = [], []
    for part in _layers_upward(stack.parts, len(wavelength_nm)):  # type: ignore[arg-type]
        if isinstance(part, Layers) and (thickness := float(part.thickness_nm[0])):
            index = np.asarray(part.index)[0]
            rise = np.linspace(0, thickness, int(np.ceil(thickness / step_nm)) + 1)
            q, admittance = light.normal_index(index).T, light.admittance(index).T
            e, h, log_scale = _fields_in_layer(fields, q, admittance, rise / wavelength_nm[:, None])
            # For p polarisation, e is the magnetic field, and the normal electric field follows from it.
            square = abs(h) ** 2 + abs(n_sin * e / index[:, None] ** 2) ** 2 if is_p else abs(e) ** 2
            heights.append(height + rise)
            logarithms.append(np.log(square + 1e-300) + 2 * log_scale)
            height += thickness
        fields = propagate([part], light, fields)
    incident = abs(fields.e + fields.h / light.admittance(stack.ambient)) / 2
    incident /= light.index(stack.ambient).real if is_p else 1
    scale = 2 * (np.log(incident) + fields.log_scale).T
    return height - np.concatenate(heights)[::-1], np.exp(np.hstack(logarithms) - scale)[:, ::-1]


def _layers_upward(parts: Sequence[Coherent], wavelength_count: int) -> Iterator[Layers | RoughInterface]:
    """Yield the single layers and rough interfaces from the bottom up, with an index for each wavelength."""
    for part in reversed(parts):
        if isinstance(part, Repeat):
            yield from list(_layers_upward(part.parts, wavelength_count)) * part.count
        elif isinstance(part, Layers):
            dense = Layers(part.as_blend(wavelength_count).to_array(), part.thickness_nm)
            yield from (dense.pick(slice(i, i + 1)) for i in reversed(range(len(part.thickness_nm))))
        else:
            yield part


def _fields_in_layer(
    below: Fields, normal_index: np.ndarray, admittance: np.ndarray, height: Floats
) -> Fields:
    """Return the fields inside a layer, with shape (wavelengths, heights), from those `below` it.

    `height` is measured from the layer's lower interface, in vacuum wavelengths, and has that same shape.
    """
    phase = 2 * np.pi * normal_index * height
    up, down = np.exp(1j * phase - phase.imag), np.exp(-1j * phase.real)
    cos, sin = (up + down) / 2, (up - down) / 2j
    admittance = np.where(admittance == 0, 1e-30, admittance)
    e, h = below.e.T, below.h.T
    log_scale = below.log_scale.T + phase.imag
    return Fields(e * cos - 1j * h * sin / admittance, h * cos - 1j * e * admittance * sin, log_scale)
