"""The bands at listed k-points, or along a path."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.progress import tracked
from fabkit.geometry.cell import Polarization, reciprocal_of
from fabkit.geometry.zone import usual_path
from fabkit.solvers.pwe.crystal import Crystal

Points = Sequence[Sequence[float] | Floats] | Floats


@dataclass(frozen=True, eq=False)
class Path:
    """k-points in order.

    Attributes:
        reduced, cartesian: (n, 2), in the reciprocal basis and in units of 2π/a.
        directions: (n, 2), Cartesian unit vectors along which the path leaves each point.
        labels: the names of the corners, by their place in the list.
        joined: whether lines may be drawn between the points.
    """

    reduced: Floats
    cartesian: Floats
    directions: Floats
    labels: Mapping[int, str]
    joined: bool

    @property
    def distances(self) -> Floats:
        return np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(self.cartesian, axis=0), axis=1))])


@dataclass(frozen=True, eq=False)
class Diagram:
    """Frequencies and parities (+1 even, −1 odd, 0 none) on a path, each (k-points, bands)."""

    path: Path
    frequencies: Mapping[Polarization, Floats]
    parities: Mapping[Polarization, Ints]

    def apparent_edges(self, below: Mapping[Polarization, int]) -> tuple[float, float]:
        """The edges of a gap as these k-points alone would have them."""
        lower = max(np.fmax.reduce(self.frequencies[name][:, band - 1]) for name, band in below.items())
        upper = min(np.fmin.reduce(self.frequencies[name][:, band]) for name, band in below.items())
        return float(lower), float(upper)


def path_through(vectors: Floats, corners: Points | None, steps: int) -> Path:
    """Straight lines of `steps` steps between reduced `corners`, or along the lattice's usual path."""
    points = usual_path(vectors)[1] if corners is None else np.array(corners, dtype=float)
    lines = [np.linspace(start, end, steps, endpoint=False) for start, end in itertools.pairwise(points)]
    reduced = np.vstack([*lines, points[-1]])
    cartesian = reduced @ reciprocal_of(vectors)
    moves = np.diff(cartesian, axis=0)
    labels = dict(zip(range(0, len(reduced), steps), _names(vectors, points), strict=True))
    return Path(reduced, cartesian, _unit(np.vstack([moves, -moves[-1]])), labels, joined=True)


def path_of_points(vectors: Floats, k_points: Points) -> Path:
    """Separate k-points, each looking back toward Γ."""
    reduced = np.array(k_points, dtype=float)
    cartesian = reduced @ reciprocal_of(vectors)
    labels = dict(enumerate(_names(vectors, reduced)))
    return Path(reduced, cartesian, _unit(-cartesian), labels, joined=False)


def trace(crystal: Crystal, path: Path, mirror_blocks: bool = True) -> Diagram:
    directions = path.directions if mirror_blocks else None
    frequencies, parities = {}, {}
    for name, survey in tracked("Band diagram", crystal.surveys.items(), in_parts=True):
        frequencies[name], parities[name] = survey.trace(path.cartesian, directions)
    return Diagram(path, frequencies, parities)


def _names(vectors: Floats, points: Floats) -> list[str]:
    names, known = usual_path(vectors)
    misses = np.abs(points[:, None] - known).max(axis=2)
    return [
        names[row.argmin()] if row.min() < 1e-4 else f"({first:.3g}, {second:.3g})"
        for row, (first, second) in zip(misses, points, strict=True)
    ]


def _unit(vectors: Floats) -> Floats:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.where(lengths > 1e-12, vectors / np.maximum(lengths, 1e-12), (1.0, 0.0))
