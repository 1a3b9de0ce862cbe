"""How a mode's frequency moves with k, ε and the thickness, without solving again.

F = x† T x vanishes at a mode and is stationary in x, so ∂ω/∂p = −(∂F/∂p) / (∂F/∂ω) for any parameter p
(Hellmann and Feynman). Both are central differences with x held, in steps that stay under the light line.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.geometry.fourier import medium_of
from fabkit.solvers.pwe.operators import Fields
from fabkit.solvers.slab.convergence import SlabProblem
from fabkit.solvers.slab.film import depth_basis
from fabkit.solvers.slab.operator import SlabOperator
from fabkit.solvers.slab.plane import PlaneBasis, products
from fabkit.solvers.slab.ritz import RitzModes, inner_products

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
        other = medium_of(medium.cell.with_epsilons({epsilon: epsilon * (1 + _STEP)}))
        other = replace(other, origin=medium.origin, real=medium.real)
        changed[epsilon] = replace(
            plane, eta=products(other, plane.indices, plane.shape, plane.rule, plane.stretch)[0]
        )
    return changed


def group_velocities(problem: SlabProblem, k_point: Floats, modes: RitzModes) -> Floats:
    """(modes, 2), in units of c."""
    operator, fields, frequencies = problem.at(k_point), _double(modes), modes.frequencies
    step = _safe_step(operator, frequencies)
    slopes = [
        _form(problem.at(k_point + move), fields, frequencies)
        - _form(problem.at(k_point - move), fields, frequencies)
        for move in step * operator.q[0] * np.eye(2)
    ]
    return -(
        np.array(slopes) / (2 * step * operator.q[0]) * frequencies / _inertia(operator, fields, frequencies)
    ).T


def log_derivatives(
    problem: SlabProblem, changes: Mapping[float, PlaneBasis], k_point: Floats, modes: RitzModes
) -> Floats:
    """(materials + 3, modes): for each material, the cladding above, that below, and the thickness."""
    operator, fields, frequencies = problem.at(k_point), _double(modes), modes.frequencies
    depth, film, step = problem.depth, problem.layout.film, _safe_step(operator, frequencies)
    energy = inner_products(fields, operator.stiffness(fields))
    slopes = [
        (inner_products(fields, replace(operator, plane=plane).stiffness(fields)) - energy) / _STEP
        for plane in changes.values()
    ]

    def changed(name: str, value: float) -> SlabOperator:
        return replace(
            operator, depth=depth_basis(replace(film, **{name: value}), depth.sector, depth.degree)
        )

    # One sector has a single face for both claddings, and each has half of its share.
    for name, value in (("above", film.above), ("above" if depth.sector else "below", film.below)):
        more, less = (
            _local(changed(name, value * (1 + sign * step)), fields, frequencies) for sign in (1, -1)
        )
        slopes.append((more - less) / (2 * step) / (2 if depth.sector else 1))
    more, less = (
        _form(changed("thickness", film.thickness * (1 + sign * _STEP)), fields, frequencies)
        for sign in (1, -1)
    )
    return -np.array([*slopes, (more - less) / (2 * _STEP)]) / _inertia(operator, fields, frequencies)


def _safe_step(operator: SlabOperator, frequencies: Floats) -> float:
    room = 1 - frequencies.max() * operator.depth.film.cladding_index / operator.q[0]
    return float(np.clip(room / 50, 1e-13, _STEP))


def _inertia(operator: SlabOperator, fields: Fields, frequencies: Floats) -> Floats:
    """∂F/∂ln ω."""
    step = _safe_step(operator, frequencies)
    more, less = (_local(operator, fields, frequencies * (1 + sign * step)) for sign in (1, -1))
    return (more - less) / (2 * step)


def _form(operator: SlabOperator, fields: Fields, frequencies: Floats) -> Floats:
    return inner_products(fields, operator.apply(fields, frequencies, operator.admittances(frequencies)))


def _local(operator: SlabOperator, fields: Fields, frequencies: Floats) -> Floats:
    return inner_products(fields, operator.local(fields, frequencies, operator.admittances(frequencies)))


def _double(modes: RitzModes) -> Fields:
    return modes.vectors.astype(np.result_type(modes.vectors, np.float64))
