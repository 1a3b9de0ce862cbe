"""The greedy construction of a reduced basis, which the 2D and the slab band solvers share.

The modes of the full problem at a few k-points ("snapshots") nearly span the modes of the whole irreducible
Brillouin zone (Hussein, Proc. R. Soc. A 465, 2825). The problem projected onto them is small, so it can be
solved at thousands of k-points. The basis is tested at "probes", the k-points furthest from those already
sampled. Where its residual is too large, the full problem is solved and those modes are added. K-points are
Cartesian, in units of 2π/a, and errors and tolerances are relative errors of a frequency.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self, TypeVar

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.progress import Update
from fabkit.solvers.numerics.linalg import Fields

PROBE_SAFETY_FACTOR = 1.5
"""The assumed ratio of the basis's largest error in the zone to its error at the probes.

The probes are far from the snapshots, so they are close to the worst case, and a modest heuristic margin is
enough. A larger one would add snapshots that are not needed.
"""
_PROBES_PER_ROUND = 3
"""The number of new k-points at which each round tests the basis.

Each costs one application of the full operator. With fewer, a poorly covered part of the zone is more likely
to be missed. The number is a heuristic.
"""


@dataclass(frozen=True, eq=False)
class BasisProbe:
    """The outcome of testing a reduced basis at one Cartesian k-point.

    Attributes:
        error: the largest estimated relative error of a wanted frequency.
        snapshots: the full problem's modes there if the basis failed the test, and None if it passed.
    """

    k_point: Floats
    error: float
    snapshots: Fields | None


class ReducedBandModel(Protocol):
    """A band problem projected onto a reduced basis, which can test and enlarge itself.

    Attributes:
        MAX_ROUNDS: the limit on the rounds of enrichment.
        RETESTS_PROBES: whether a k-point that passed may be chosen as a probe again.
    """

    MAX_ROUNDS: ClassVar[int]
    RETESTS_PROBES: ClassVar[bool]

    @property
    def fields(self) -> Fields:
        """The basis, with one field along each index of the first axis."""

    @property
    def tolerance(self) -> float:
        """The relative error that the basis may add to a frequency."""

    def add_snapshots(self, snapshots: Fields) -> Self:
        """Return the model in a basis that also spans `snapshots`."""

    def probe(self, k_points: Floats) -> Iterable[BasisProbe]:
        """Test the basis at Cartesian `k_points` (n, 2), and at any others that the model always needs."""


Model = TypeVar("Model", bound=ReducedBandModel)


def enrich_basis(
    model: Model, snapshots: list[Fields], sampled: Floats, candidates: Floats, update: Update
) -> tuple[Model, float]:
    """Add snapshots to `model` until it passes at all probes of a round, or the rounds run out.

    The first `snapshots` are the modes at the k-points `sampled` (n, 2). Probes are chosen from `candidates`
    (m, 2). `update` receives the number of rounds done, with a fraction for the current one.

    Return the final model, and its largest estimated relative error at the last round's probes. If no
    candidate was left to test, every failure has been added to the basis, so the error is capped at the
    tolerance.
    """
    error = 0.0
    for round_ in range(model.MAX_ROUNDS):
        model = model.add_snapshots(np.concatenate(snapshots))
        k_points = farthest_point_sample(sampled, candidates, _PROBES_PER_ROUND, 1e-6)[len(sampled) :]
        probes: list[BasisProbe] = []
        for probe in model.probe(k_points):
            probes.append(probe)
            # The 2 allows for a probe that the model adds itself, and keeps the fraction below 1.
            update(round_ + len(probes) / (_PROBES_PER_ROUND + 2), f"{len(model.fields)} fields")
            if probe.snapshots is not None or not model.RETESTS_PROBES:
                sampled = np.vstack([sampled, probe.k_point])
        error = max((probe.error for probe in probes), default=min(error, model.tolerance))
        snapshots = [probe.snapshots for probe in probes if probe.snapshots is not None]
        if not snapshots:
            break
    return model, error


def probe_candidates(corners: Floats, scales: tuple[float, ...]) -> Floats:
    """Return k-points (n, 2) spread over the irreducible zone that has these `corners`.

    They are the corners and the midpoints of all pairs of corners, the same points moved half-way to the
    zone's centroid, and the same points multiplied by each of `scales`, which moves them toward Γ.
    """
    midpoints = (corners[:, None] + corners).reshape(-1, 2) / 2
    interior = (midpoints + corners.mean(axis=0)) / 2
    return np.vstack([midpoints, interior, *(scale * midpoints for scale in scales)])


def farthest_point_sample(points: Floats, candidates: Floats, count: int, min_distance: float) -> Floats:
    """Return `points` followed by up to `count` candidates, each the farthest from all the points before it.

    A candidate within `min_distance` of an earlier point is never taken. Distances are rounded, so that ties
    between symmetric candidates are broken by their order and not by rounding error.
    """
    for _ in range(count):
        distances = np.linalg.norm(candidates[:, None] - points, axis=2).min(axis=1).round(9)
        if distances.max() > min_distance:
            points = np.vstack([points, candidates[distances.argmax()]])
    return points


def reduced_basis_tolerance(accuracy: float, errors: Floats, reserved_fraction: float) -> float:
    """Return the relative error that the reduced basis may add to the discretization `errors`.

    It is `accuracy` − max(`errors`), but at least `reserved_fraction` times the accuracy. It is at most a
    quarter of the accuracy, because the reduced basis is much cheaper to improve than the discretization.
    """
    return min(max(accuracy - errors.max(), reserved_fraction * accuracy), accuracy / 4)
