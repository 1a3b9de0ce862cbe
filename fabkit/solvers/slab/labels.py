"""Which polarisation a mode has between unequal claddings, and which parity under an upright mirror."""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.geometry.symmetry import Operation
from fabkit.solvers.pwe.mirrors import reflection
from fabkit.solvers.slab.convergence import SlabProblem
from fabkit.solvers.slab.ritz import RitzModes, inner_products

_MIXED = 0.25
"""A mode whose smaller part is above this is one of a pair that an anticrossing has mixed."""


@dataclass(frozen=True, eq=False)
class Levels:
    """The modes at one k-point without their fields. `parities` has an entry for each mirror that keeps k."""

    frequencies: Floats
    cutoffs: Floats
    te: Bools
    parities: dict[int, Ints]


def labelled(problem: SlabProblem, k_point: Floats, modes: RitzModes) -> Levels:
    layout, parities = problem.layout, {}
    if mirrors := layout.symmetry.mirrors:
        moves = (
            np.array([each.rotation for each in mirrors]) @ k_point - k_point
        ) @ layout.medium.cell.vectors.T
        misses = np.abs(moves - np.rint(moves) * (layout.periodicity == "crystal")).max(axis=1)
        for index in np.flatnonzero(misses < 1e-9).tolist():
            parities[index] = electric_parities(problem, k_point, modes, mirrors[index])
    return Levels(modes.frequencies, modes.cutoffs, te_like(problem, k_point, modes), parities)


def te_like(problem: SlabProblem, k_point: Floats, modes: RitzModes) -> Bools:
    """Whether the larger part of each mode's magnetic energy has even s and odd h."""
    depth = problem.depth
    if depth.sector is not None:
        return np.full(len(modes.frequencies), depth.sector == "TE")
    operator = problem.at(k_point)
    admittances = operator.admittances(modes.clipped)
    even = np.concatenate([depth.s.even, ~depth.h.even])[:, None]
    te, tm = (
        inner_products(part, operator.mass(part, admittances))
        for part in (modes.vectors * even, modes.vectors * ~even)
    )
    return larger_part(te / (te + tm))


def electric_parities(problem: SlabProblem, k_point: Floats, modes: RitzModes, mirror: Operation) -> Ints:
    """+1 where the mirror leaves the vector E as it is, and −1 where it reverses it. It reverses ŝ."""
    image = reflection(problem.layout.medium.cell, mirror, problem.plane.indices, k_point)
    signs = np.repeat([-1, 1], [len(problem.depth.s), len(problem.depth.h)])[:, None]
    fields = modes.vectors
    mirrored = np.take(fields, image.partners, axis=-1) * (signs * image.phases)
    return np.where(
        larger_part((1 + inner_products(fields, mirrored) / inner_products(fields, fields)) / 2), 1, -1
    )


def larger_part(shares: Floats) -> Bools:
    """Whether each share is over a half, except that two mixed neighbours go one to each side.

    Where two modes mix half and half, both shares may be just over a half. One kind would then have a
    band too many at that k-point, which would close its gap.
    """
    chosen = shares > 0.5
    mixed = np.abs(shares - 0.5) < 0.5 - _MIXED
    first = 0
    while first < len(shares) - 1:
        pair = shares[first : first + 2]
        if mixed[first : first + 2].all() and abs(pair.sum() - 1) < _MIXED:
            chosen[first : first + 2] = np.arange(2) == pair.argmax()
            first += 1
        first += 1
    return chosen
