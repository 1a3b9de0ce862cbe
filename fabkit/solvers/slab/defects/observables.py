"""What a supercell's mode gives besides its frequency: energy, volume, first-order shifts and pictures."""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.solvers.pwe.operators import Fields, in_single_precision
from fabkit.solvers.slab.defects.iteration import SupercellModes
from fabkit.solvers.slab.defects.operator import SupercellOperator, tensor_product

_RIM = 0.55
"""The rim starts this share of the way from the defect to the supercell's edge."""
_HEIGHTS = 9
_PICTURE_STEP = 0.08


@dataclass(frozen=True, eq=False)
class ModePicture:
    """Hz (TE) or Dz (TM), scaled to a peak of +1. Lengths are in periods, from the defect's middle.

    Attributes:
        in_plane: (y, x), in the film's middle.
        in_depth: (z, x), along the line y = `cut` through the peak. It has no rows in 2D.
    """

    x: Floats
    y: Floats
    z: Floats
    cut: float
    in_plane: Floats
    in_depth: Floats


def energy_density(operator: SupercellOperator, fields: Fields) -> Floats:
    """∫ E·D* dz over the film, as (fields, y, x), with a mean of 1."""
    density = _energy(operator, operator.on_grid(fields)).sum(axis=1)
    return np.asarray(density / density.mean(axis=(1, 2), keepdims=True))


def rim_ratios(operator: SupercellOperator, densities: Floats) -> Floats:
    """For each mode, the greatest mean density over the rim at either end of x or of y."""
    geometry, ratios = operator.structure.geometry, [np.zeros(len(densities))]
    for index, axis in enumerate(operator.axes):
        if not axis.travelling:
            inner = geometry.extent[index] + geometry.spread[index]
            rim = np.abs(axis.places) > inner + _RIM * (axis.length / 2 - inner)
            ratios.append(densities.mean(axis=1 + index)[:, rim].mean(axis=1))
    return np.asarray(np.max(ratios, axis=0))


def mode_volumes(modes: SupercellModes) -> Floats:
    """∫ ε|E|² dV / max ε|E|², claddings included, in a³. In 2D it is an area, in a².

    Scaling every ε shows that the whole integral is ω² x† M x, where M = −∂T/∂ω².
    """
    operator, frequencies = modes.operator, modes.frequencies.real
    depth, (x, y) = operator.depth, operator.axes
    mass = operator.linearised(float(frequencies.mean()))[1]
    totals = frequencies**2 * np.abs(_forms(operator, modes.fields, mass(modes.fields)))
    z = np.linspace(-0.5, 0.5, _HEIGHTS) * depth.s.depth
    z = z[_HEIGHTS // 2 :] if depth.sector else z
    profiles = [in_single_precision(each.at(z).T) for each in (depth.s, depth.s, depth.h)]
    parts = [
        (profile @ part.reshape(len(part), -1, len(y.places) * len(x.places))).reshape(
            len(part), len(z), *part.shape[2:]
        )
        if part.size
        else np.zeros((len(part), len(z), *part.shape[2:]))
        for profile, part in zip(profiles, operator.on_grid(modes.fields), strict=True)
    ]
    peaks = _energy(operator, parts).max(axis=(1, 2, 3))
    return np.asarray(totals / peaks * x.length / len(x.places) * y.length / len(y.places) / (2 * np.pi))


def first_order_shifts(modes: SupercellModes, others: list[SupercellOperator]) -> Floats:
    """Δln ω (others, modes) to operators that differ slightly on the same waves (Hellmann and Feynman)."""
    operator, fields, frequency = modes.operator, modes.fields, float(modes.frequencies.real.mean())
    local, mass = operator.linearised(frequency)
    before = operator.stiffness(fields) + local(fields)
    changes = [
        _forms(operator, fields, other.stiffness(fields) + other.linearised(frequency)[0](fields) - before)
        for other in others
    ]
    inertias = 2 * modes.frequencies.real**2 * _forms(operator, fields, mass(fields))
    return np.asarray((np.reshape(changes, (len(others), len(fields))) / inertias).real)


def picture_of(mode: SupercellModes, reach: tuple[float, float]) -> ModePicture:
    """One mode, out to `reach` along x and y.

    For each wave Hz ∝ q S⁻¹ s and Dz ∝ q h, and both go as exp(−χ|z|) outside the film.
    """
    operator, frequency = mode.operator, float(mode.frequencies[0].real)
    depth, is_te, count = operator.depth, operator.structure.polarization == "TE", len(operator.depth.s)
    film = operator.linearised(frequency)[0](mode.fields)[0, :count] if is_te else mode.fields[0, count:]
    x, y = (np.linspace(-most, most, 2 * round(most / _PICTURE_STEP) + 1) for most in reach)
    along, across = (
        axis.at(places)[0 if is_te else 1] for axis, places in zip(operator.axes, (x, y), strict=True)
    )
    polynomials, half = depth.s if is_te else depth.h, depth.s.depth / 2

    def amplitudes(z: float) -> Fields:
        outside = 2 * np.pi * abs(z) - half
        values = operator.q * (polynomials.at(np.clip([2 * np.pi * z], -half, half))[:, 0] @ film)
        if outside > 0:
            values = values * np.exp(-outside * operator.decays(frequency)[-1 if z < 0 else 0])
        return np.asarray(operator.plain(values, 0 if is_te else 1))

    in_plane = across @ (along @ amplitudes(0.0)).T
    row, column = np.unravel_index(np.abs(in_plane[::-1, ::-1]).round(9).argmax(), in_plane.shape)
    row, peak = len(y) - 1 - row, in_plane[-1 - row, -1 - column]
    z = np.linspace(-1, 1, 41 if operator.structure.film else 0) * (half / (2 * np.pi) + 1)
    in_depth = np.reshape([along @ (amplitudes(height) @ across[row]) for height in z], (len(z), len(x)))
    return ModePicture(x, y, z, float(y[row]), (in_plane / peak).real, (in_depth / peak).real)


def _energy(operator: SupercellOperator, parts: list[Fields]) -> Floats:
    """E·D* at each height, or in terms that sum to its integral over the polynomials."""
    x, y, z = (
        (a.conj() * b).real
        for a, b in zip(parts, tensor_product(in_single_precision(operator.eta), parts), strict=True)
    )
    return np.asarray(x + y + z if z.shape == x.shape else np.concatenate([x + y, z], axis=1))


def _forms(operator: SupercellOperator, fields: Fields, products: Fields) -> Fields:
    return np.asarray((operator.dual(fields) * products.reshape(len(fields), -1)).sum(axis=1, dtype=complex))
