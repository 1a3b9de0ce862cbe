"""The derivatives of a guided mode's frequency with respect to k, ε and the thickness, without solving again.

A mode x solves Maxwell's equations in the form T(k, ω) x = 0 of `operator`. T is the sum of the stiffness
operator C† η C, where D = C x and η = 1/ε, and a part that depends on ω and on the claddings. Frequencies ω
are a/λ, and k is in units of 2π/a.

The quadratic form F = x† T x vanishes at a mode and is stationary in x. So ∂ω/∂p = −(∂F/∂p) / (∂F/∂ω) for any
parameter p, by the Hellmann–Feynman theorem. Both derivatives are finite differences with x held fixed, in
steps that keep the mode below the light line.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.solvers.numerics.linalg import Fields, inner_products, to_double_precision
from fabkit.solvers.pwe.observables import perturb_medium
from fabkit.solvers.slab.convergence import SlabProblem
from fabkit.solvers.slab.eigen import RitzModes
from fabkit.solvers.slab.film import depth_basis
from fabkit.solvers.slab.operator import SlabOperator
from fabkit.solvers.slab.plane import PlaneBasis, permittivity_products

_RELATIVE_STEP = 1e-5
"""The relative step of the finite differences.

It is near the cube root of the double-precision rounding error, which balances truncation against rounding in
a central difference.
"""


@dataclass(frozen=True, eq=False)
class LogDerivatives:
    """The derivatives ∂ln ω/∂ln p at a fixed k, each (k-points, bands), and NaN where a band is not guided.

    For a permittivity this is −½ times the fraction of the electric energy in that material, so those sum to
    −½.

    Attributes:
        materials: for each distinct ε of the cell, within the film.
        above, below: for the ε of each cladding.
        thickness: for the film's thickness, at a fixed period.
    """

    materials: Mapping[float, Floats]
    above: Floats
    below: Floats
    thickness: Floats


def perturbed_bases(problem: SlabProblem) -> dict[float, PlaneBasis]:
    """Return, for each ε of the cell, the basis whose operator η has that ε raised by `_RELATIVE_STEP`."""
    medium, plane, bases = problem.layout.medium, problem.plane, {}
    for epsilon in medium.cell.epsilons:
        perturbed = perturb_medium(medium, epsilon, _RELATIVE_STEP)
        eta, _ = permittivity_products(perturbed, plane.indices, plane.shape, plane.rule, plane.stretch)
        bases[epsilon] = replace(plane, eta=eta)
    return bases


def group_velocities(problem: SlabProblem, k_point: Floats, modes: RitzModes) -> Floats:
    """Return ∇ω of each of the guided `modes` at a Cartesian k-point, as (modes, 2), in units of c."""
    operator, fields, frequencies = problem.at(k_point), to_double_precision(modes.vectors), modes.frequencies
    step = _safe_step(operator, frequencies) * operator.q[0]

    def form_along(axis: Floats, distance: float) -> Floats:
        return _quadratic_form(problem.at(k_point + distance * axis), fields, frequencies)

    slopes = [_central_difference(partial(form_along, axis), step) for axis in np.eye(2)]
    return -(np.array(slopes) * frequencies / _frequency_derivative(operator, fields, frequencies)).T


def log_derivatives(
    problem: SlabProblem, bases: Mapping[float, PlaneBasis], k_point: Floats, modes: RitzModes
) -> Floats:
    """Return ∂ln ω/∂ln p of the guided `modes`, as an array (materials + 3, modes).

    The rows are the ε of each material in `bases`, which comes from `perturbed_bases`, then the ε of the
    upper cladding, that of the lower one, and the thickness.
    """
    operator, fields, frequencies = problem.at(k_point), to_double_precision(modes.vectors), modes.frequencies
    depth, film, step = problem.depth, problem.layout.film, _safe_step(operator, frequencies)
    energy = inner_products(fields, operator.stiffness(fields))
    slopes = [
        (inner_products(fields, replace(operator, plane=plane).stiffness(fields)) - energy) / _RELATIVE_STEP
        for plane in bases.values()
    ]

    def form_in_changed_film(name: str, change: float) -> Floats:
        """Return F with the film's `name` scaled by 1 + `change`. For a cladding, C† η C is left out."""
        changed_film = replace(film, **{name: getattr(film, name) * (1 + change)})
        changed = replace(operator, depth=depth_basis(changed_film, depth.sector, depth.degree))
        form = _quadratic_form if name == "thickness" else _dispersive_form
        return form(changed, fields, frequencies)

    # Between equal claddings one interface stands for both, and each cladding gets half of its derivative.
    for name in ("above", "above" if depth.sector else "below"):
        slope = _central_difference(partial(form_in_changed_film, name), step)
        slopes.append(slope / 2 if depth.sector else slope)
    slopes.append(_central_difference(partial(form_in_changed_film, "thickness"), _RELATIVE_STEP))
    return -np.array(slopes) / _frequency_derivative(operator, fields, frequencies)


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
