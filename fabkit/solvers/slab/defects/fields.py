"""The electric and magnetic fields of a supercell mode, at any height in the film or its claddings.

For each plane wave the unknowns are s(z) and h(z), as in `operator`. With g = S⁻¹ s, for which E·ŝ = ω² g,

    D = s ŝ − h′ q̂ + i q h ẑ,        H = −iω (h ŝ − g′ q̂ + i q g ẑ).

Both g and h decay as exp(−χ|z|) in the claddings, where s = ε ω² g. The units make ε₀ = μ₀ = c = 1, and
lengths are in periods.
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.solvers.numerics.linalg import Fields
from fabkit.solvers.permittivity.layered import tensor_product
from fabkit.solvers.slab.defects.axes import Axis
from fabkit.solvers.slab.defects.discretization import ReferenceMode
from fabkit.solvers.slab.defects.iteration import SupercellModes
from fabkit.solvers.slab.defects.observables import peak_energy_densities
from fabkit.solvers.slab.defects.operator import FAMILIES

_DEPTH_STEP = 1e-6
"""The step in z, in units of a/2π, over which the polynomials and the exponentials are differenced."""


@dataclass(frozen=True, eq=False)
class ModeField:
    """A mode's complex fields, which vary as exp(−iωt). They are scaled so that the greatest ε|E|² is 1.

    Attributes:
        x, y, z: the coordinates in periods, from the centre of the defect and the middle of the film.
        E, H: the x, y and z components, with the shape (3, z, y, x). H is in units of E over the impedance
            of free space.
        D: the displacement field over ε₀, likewise. The electric energy density is proportional to E·D*.
    """

    x: Floats
    y: Floats
    z: Floats
    E: Complexes
    H: Complexes
    D: Complexes


def depth_profiles(mode: SupercellModes, z: Floats) -> tuple[Fields, Fields, Fields]:
    """Return s, g and h of a single mode at the heights `z` in units of a/2π, each as (z, plane waves)."""
    operator, frequency = mode.operator, float(mode.frequencies[0].real)
    depth, count = operator.depth, len(operator.depth.s)
    s, h = np.split(mode.fields[0].astype(complex), [count])
    g = operator.linearize(frequency)[0](mode.fields)[0, :count] / -(frequency**2)
    nearest = np.clip(z, *depth.s.heights[[-1, 0]]) if operator.structure.film else np.zeros_like(z)
    s, g, h = depth.s.at(nearest).T @ s, depth.s.at(nearest).T @ g, depth.h.at(nearest).T @ h
    if operator.structure.film:
        sides = np.where(z < nearest, -1, 0)
        decays = np.exp(-np.abs(z - nearest)[:, None] * operator.decay_constants(frequency)[sides])
        g, h = g * decays, h * decays
        s = np.where((z == nearest)[:, None], s, depth.claddings[sides, None] * frequency**2 * g)
    return s, g, h


def mode_field(reference: ReferenceMode, z: Floats) -> ModeField:
    """Return a mode's fields at the heights `z`, on the whole of its own grid except for any PML."""
    mode, supercell = reference.mode, reference.discretization.supercell
    operator, heights = mode.operator, 2 * np.pi * z
    (x_axis, y_axis), (along_x, along_y), q = operator.axes, operator.q_unit, operator.q
    x, y = (Axis(axis.length, axis.points).positions for axis in operator.axes)
    rows = np.abs(y) < y_axis.length / 2 - y_axis.pml_thickness
    x_basis, y_basis = x_axis.at(x), y_axis.at(y[rows])

    def on_grid(amplitudes: Fields, families: tuple[int, int]) -> Fields:
        table = operator.to_table(amplitudes, families[1])
        return np.asarray(y_basis[families[1]] @ (x_basis[families[0]] @ table).swapaxes(1, 2))

    # The derivatives are one-sided, toward the middle of the film, so that none crosses an interface there.
    steps = np.where(heights > 0, -_DEPTH_STEP, _DEPTH_STEP)
    (s, g, h), (_, next_g, next_h) = depth_profiles(mode, heights), depth_profiles(mode, heights + steps)
    g_slope, h_slope = (next_g - g) / steps[:, None], (next_h - h) / steps[:, None]
    amplitudes = -along_y * s - along_x * h_slope, along_x * s - along_y * h_slope, q * h
    displacement = np.array([on_grid(*pair) for pair in zip(amplitudes, FAMILIES, strict=True)])
    amplitudes = -along_x * g_slope - along_y * h, along_x * h - along_y * g_slope, -q * g
    potential = np.array(
        [on_grid(part, (1 - i, 1 - j)) for part, (i, j) in zip(amplitudes, FAMILIES, strict=True)]
    )

    film, interfaces = operator.depth.film, operator.depth.s.heights
    epsilons = [film.above, *(layer.epsilon for layer in film.stack(1.0)), film.below]
    layers = (operator.depth.s.layer_at(heights) + 1 + (heights < interfaces[-1])) * (
        heights <= interfaces[0]
    )
    electric = np.empty_like(displacement)
    for index, layer in enumerate(layers if operator.structure.film else np.ones(len(z), int)):
        if layer == len(film.layers_above) + 1:
            eta = supercell.eta(
                (x_axis.points, y_axis.points), (interfaces[layer - 1] - heights[index]) / (2 * np.pi)
            )
            electric[:, index] = tensor_product(eta[:, rows], list(displacement[:, index]))
        else:
            electric[:, index] = displacement[:, index] / epsilons[layer]

    # The solver's basis functions are normalised over its stored grid, and these have a mean square of 1.
    peak = peak_energy_densities(operator, mode.fields)[0] * len(x_axis.positions) * len(y_axis.positions)
    square = np.sum(mode.fields.astype(complex) ** 2)
    factor = np.exp(-0.5j * np.angle(square)) / np.sqrt(peak)  # This makes a standing wave's E real.
    magnetic = -1j * reference.frequency * potential
    return ModeField(x, y[rows], z, factor * electric, factor * magnetic, factor * displacement)
