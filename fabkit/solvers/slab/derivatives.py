"""How a mode's frequency moves with k, ε and the thickness, without solving again.

F = x† T x vanishes at a mode and is stationary in x, so ∂ω/∂p = −(∂F/∂p) / (∂F/∂ω) for any parameter p
(Hellmann and Feynman). Both are central differences with x held, in steps that stay under the light line.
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
from fabkit.solvers.slab.plane import PlaneBasis, products

_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class LogDerivatives:
    """∂ln ω/∂ln p at a fixed k, each (k-points, bands), and NaN where a band is not guided.

    For an ε it is −½ of the share of electric energy there, so all those sum to −½.

    Attributes:
        materials: for each distinct ε of the cell, within the film.
        above, below: for the ε of each cladding.
        thickness: for the thickness in periods.
    """

    materials: Mapping[float, Floats]
    above: Floats
    below: Floats
    thickness: Floats


def perturbations(problem: SlabProblem) -> dict[float, PlaneBasis]:
    """For each ε of the cell, the same waves with that ε raised by a small share."""
    medium, plane, changed = problem.layout.medium, problem.plane, {}
    for epsilon in medium.cell.epsilons:
        perturbed = perturb_medium(medium, epsilon, _STEP)
        eta, _ = products(perturbed, plane.indices, plane.shape, plane.rule, plane.stretch)
        changed[epsilon] = replace(plane, eta=eta)
    return changed


def group_velocities(problem: SlabProblem, k_point: Floats, modes: RitzModes) -> Floats:
    operator, fields, frequencies = problem.at(k_point), to_double_precision(modes.vectors), modes.frequencies
    step = _safe_step(operator, frequencies) * operator.q[0]

    def form_along(axis: Floats, distance: float) -> Floats:
        return _form(problem.at(k_point + distance * axis), fields, frequencies)

    slopes = [_central_difference(partial(form_along, axis), step) for axis in np.eye(2)]
    return -(np.array(slopes) * frequencies / _inertia(operator, fields, frequencies)).T


def log_derivatives(
    problem: SlabProblem, changes: Mapping[float, PlaneBasis], k_point: Floats, modes: RitzModes
) -> Floats:
    """(materials + 3, modes): for each material, the cladding above, that below, and the thickness."""
    operator, fields, frequencies = problem.at(k_point), to_double_precision(modes.vectors), modes.frequencies
    depth, film, step = problem.depth, problem.layout.film, _safe_step(operator, frequencies)
    energy = inner_products(fields, operator.stiffness(fields))
    slopes = [
        (inner_products(fields, replace(operator, plane=plane).stiffness(fields)) - energy) / _STEP
        for plane in changes.values()
    ]

    def form_in_changed_film(name: str, change: float) -> Floats:
        changed_film = replace(film, **{name: getattr(film, name) * (1 + change)})
        changed = replace(operator, depth=depth_basis(changed_film, depth.sector, depth.degree))
        form = _form if name == "thickness" else _local
        return form(changed, fields, frequencies)

    # In a symmetry sector one interface stands for both claddings, and each gets half of its derivative.
    for name in ("above", "above" if depth.sector else "below"):
        slope = _central_difference(partial(form_in_changed_film, name), step)
        slopes.append(slope / 2 if depth.sector else slope)
    slopes.append(_central_difference(partial(form_in_changed_film, "thickness"), _STEP))
    return -np.array(slopes) / _inertia(operator, fields, frequencies)


def _safe_step(operator: SlabOperator, frequencies: Floats) -> float:
    room = 1 - frequencies.max() * operator.depth.film.cladding_index / operator.q[0]
    return float(np.clip(room / 50, 1e-13, _STEP))


def _inertia(operator: SlabOperator, fields: Fields, frequencies: Floats) -> Floats:
    step = _safe_step(operator, frequencies)
    return _central_difference(lambda change: _local(operator, fields, frequencies * (1 + change)), step)


def _central_difference(function: Callable[[float], Floats], step: float) -> Floats:
    return (function(step) - function(-step)) / (2 * step)


def _form(operator: SlabOperator, fields: Fields, frequencies: Floats) -> Floats:
    return inner_products(fields, operator.apply(fields, frequencies))


def _local(operator: SlabOperator, fields: Fields, frequencies: Floats) -> Floats:
    return inner_products(fields, operator.local(fields, frequencies))
