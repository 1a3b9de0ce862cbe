"""The derivatives of a guided mode's frequency with respect to k and to the structure, without solving again.

A mode x solves Maxwell's equations in the form T(k, ω) x = 0 of `operator`. T is the sum of the stiffness
operator C† η C, where D = C x and η = 1/ε, and a part that depends on ω and on the claddings. Frequencies ω
are a/λ, and k is in units of 2π/a.

The quadratic form F = x† T x vanishes at a mode and is stationary in x. So ∂ω/∂p = −(∂F/∂p) / (∂F/∂ω) for any
parameter p, by the Hellmann–Feynman theorem. Both derivatives are finite differences with x held fixed, in
steps that keep the mode below the light line.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.geometry.cell import Cell
from fabkit.solvers.numerics.linalg import Fields, inner_products, to_double_precision
from fabkit.solvers.permittivity.slices import medium_like
from fabkit.solvers.slab.convergence import SlabProblem
from fabkit.solvers.slab.depth import depth_basis
from fabkit.solvers.slab.eigen import RitzModes
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.operator import SlabOperator

_RELATIVE_STEP = 1e-5
"""The relative step of the finite differences.

It is near the cube root of the double-precision rounding error, which balances truncation against rounding in
a central difference.
"""


def perturbed_problem(problem: SlabProblem, cell: Cell, film: CladFilm) -> SlabProblem:
    """Return the problem for a slightly different cell and film, with the same unknowns and symmetry."""
    layout, depth = problem.layout, problem.depth
    changed = replace(layout, medium=medium_like(layout.medium, cell), film=film)
    depth = depth_basis(film, depth.sector, depth.degree, like=layout.film)
    return SlabProblem(changed, replace(problem.plane, layout=changed), depth, problem.count)


def group_velocities(problem: SlabProblem, k_point: Floats, modes: RitzModes) -> Floats:
    """Return ∇ω of each of the guided `modes` at a Cartesian k-point, as (modes, 2), in units of c."""
    operator, fields, frequencies = problem.at(k_point), to_double_precision(modes.vectors), modes.frequencies
    step = _safe_step(operator, frequencies) * operator.q[0]

    def form_along(axis: Floats, distance: float) -> Floats:
        return _quadratic_form(problem.at(k_point + distance * axis), fields, frequencies)

    slopes = [_central_difference(partial(form_along, axis), step) for axis in np.eye(2)]
    return -(np.array(slopes) * frequencies / _frequency_derivative(operator, fields, frequencies)).T


def log_derivatives(
    problem: SlabProblem, others: Sequence[SlabProblem], step: float, k_point: Floats, modes: RitzModes
) -> Floats:
    """Return ∂ln ω/∂p of the guided `modes`, as an array (parameters, modes).

    `others` holds the `perturbed_problem` after a `step` in each parameter p. The claddings' terms are
    singular on the light line, so their part of the step is shortened for a mode that lies near it.
    """
    operator, fields, frequencies = problem.at(k_point), to_double_precision(modes.vectors), modes.frequencies
    film, fraction = problem.layout.film, min(1.0, _safe_step(operator, frequencies) / step)
    before, dispersive = (form(operator, fields, frequencies) for form in (_quadratic_form, _dispersive_form))
    changes = []
    for other in others:
        changed = other.layout.film
        in_old_claddings = replace(other.depth, film=replace(changed, above=film.above, below=film.below))
        change = (
            _quadratic_form(replace(other.at(k_point), depth=in_old_claddings), fields, frequencies) - before
        )
        above = film.above + fraction * (changed.above - film.above)
        below = film.below + fraction * (changed.below - film.below)
        in_new_claddings = replace(operator.depth, film=replace(film, above=above, below=below))
        shifted = _dispersive_form(replace(operator, depth=in_new_claddings), fields, frequencies)
        changes.append(change + (shifted - dispersive) / fraction)
    return -np.array(changes) / step / _frequency_derivative(operator, fields, frequencies)


def _safe_step(operator: SlabOperator, frequencies: Floats) -> float:
    """Return a relative step of at most a 50th of the highest mode's distance from the light line.

    F has a square-root singularity there, so a longer step would be inaccurate. The step is kept between
    1e-13 and `_RELATIVE_STEP`.
    """
    distance = 1 - frequencies.max() * operator.depth.film.cladding_index / operator.q[0]
    return float(np.clip(distance / 50, 1e-13, _RELATIVE_STEP))


def _frequency_derivative(operator: SlabOperator, fields: Fields, frequencies: Floats) -> Floats:
    """Return ∂F/∂ln ω for each field."""
    step = _safe_step(operator, frequencies)
    return _central_difference(
        lambda change: _dispersive_form(operator, fields, frequencies * (1 + change)), step
    )


def _central_difference(function: Callable[[float], Floats], step: float) -> Floats:
    """Return the derivative of `function` at zero, by a central difference."""
    return (function(step) - function(-step)) / (2 * step)


def _quadratic_form(operator: SlabOperator, fields: Fields, frequencies: Floats) -> Floats:
    """Return F = x† T x for each field x, at its own frequency."""
    return inner_products(fields, operator.apply(fields, frequencies))


def _dispersive_form(operator: SlabOperator, fields: Fields, frequencies: Floats) -> Floats:
    """Return the part of F that depends on ω and on the claddings."""
    return inner_products(fields, operator.dispersive_part(fields, frequencies))
