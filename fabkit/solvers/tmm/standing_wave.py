"""The electric field against depth, in coherent layers."""

from collections.abc import Iterator, Sequence

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.solvers.tmm.fields import Fields, Light, propagate
from fabkit.solvers.tmm.structure import Coherent, Layers, Repeat, RoughFace, Stack


def intensity_in_depth(
    stack: Stack, wavelength_nm: Floats, angle_deg: float, p: bool, step_nm: float
) -> tuple[Floats, Floats]:
    """Depths from the top surface, and |E|² over the incident wave's, of shape (wavelengths, depths).

    Each layer has points `step_nm` apart at most, and on both its faces, where p light's field jumps.
    """
    light = Light(wavelength_nm, slice(0, None), np.cos(np.radians([angle_deg])), stack.ambient, p)
    along = (light.index(stack.ambient) * np.sin(np.radians(angle_deg)))[:, None]
    fields, height = light.fields(1, light.admittance(stack.substrate)), 0.0
    heights, logarithms = [], []
    for part in _from_below(stack.parts, len(wavelength_nm)):  # type: ignore[arg-type]
        if isinstance(part, Layers) and (thickness := float(part.thickness_nm[0])):
            index = np.asarray(part.index)[0]
            rise = np.linspace(0, thickness, int(np.ceil(thickness / step_nm)) + 1)
            e, h, growth = _inside(
                fields, light.normal_index(index).T, light.admittance(index).T, rise / wavelength_nm[:, None]
            )
            # For p light, e is the magnetic field, and the normal electric field follows from it.
            square = abs(h) ** 2 + abs(along * e / index[:, None] ** 2) ** 2 if p else abs(e) ** 2
            heights.append(height + rise)
            logarithms.append(np.log(square + 1e-300) + 2 * growth)
            height += thickness
        fields = propagate([part], light, fields)
    incident = abs(fields.e + fields.h / light.admittance(stack.ambient)) / 2
    incident /= light.index(stack.ambient).real if p else 1
    scale = 2 * (np.log(incident) + fields.growth).T
    return height - np.concatenate(heights)[::-1], np.exp(np.hstack(logarithms) - scale)[:, ::-1]


def _from_below(parts: Sequence[Coherent], wavelengths: int) -> Iterator[Layers | RoughFace]:
    """One layer at a time, with an index for each wavelength."""
    for part in reversed(parts):
        if isinstance(part, Repeat):
            yield from list(_from_below(part.parts, wavelengths)) * part.count
        elif isinstance(part, Layers):
            dense = Layers(part.as_blend(wavelengths).dense(), part.thickness_nm)
            yield from (dense.pick(slice(i, i + 1)) for i in reversed(range(len(part.thickness_nm))))
        else:
            yield part


def _inside(below: Fields, normal_index: np.ndarray, admittance: np.ndarray, waves: Floats) -> Fields:
    """The fields `waves` vacuum wavelengths above a layer's lower face; wavelengths run down the rows."""
    phase = 2 * np.pi * normal_index * waves
    up, down = np.exp(1j * phase - phase.imag), np.exp(-1j * phase.real)
    cos, sin = (up + down) / 2, (up - down) / 2j
    admittance = np.where(admittance == 0, 1e-30, admittance)
    e, h = below.e.T, below.h.T
    return Fields(
        e * cos - 1j * h * sin / admittance, h * cos - 1j * e * admittance * sin, below.growth.T + phase.imag
    )
