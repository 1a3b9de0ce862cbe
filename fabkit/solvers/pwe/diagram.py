"""Band diagrams: the bands along a path through the Brillouin zone, or at a list of separate k-points.

Reduced k-points are given in the basis of the reciprocal lattice, and Cartesian ones in units of 2π/a.
`vectors` (2, 2) holds the lattice vectors as rows, in periods.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.progress import tracked
from fabkit.geometry.cell import Polarization, reciprocal_of
from fabkit.geometry.zone import high_symmetry_path
from fabkit.solvers.pwe.crystal import Crystal

Points = Sequence[Sequence[float] | Floats] | Floats


@dataclass(frozen=True, eq=False)
class KPath:
    """An ordered list of k-points.

    Attributes:
        reduced, cartesian: (n, 2), the k-points in both coordinate systems.
        directions: (n, 2), Cartesian unit vectors along which the path leaves each point. At the end of a
            continuous path, the direction is back along it.
        labels: the names of the corners, by their index in the list.
    """

    reduced: Floats
    cartesian: Floats
    directions: Floats
    labels: Mapping[int, str]
    continuous: bool
    """Whether the points sample a continuous path, so that lines may be drawn between them."""

    @property
    def distances(self) -> Floats:
        """The distance along the path to each k-point, in units of 2π/a."""
        return np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(self.cartesian, axis=0), axis=1))])


@dataclass(frozen=True, eq=False)
class BandDiagram:
    """The bands of each polarization along a path, as arrays (k-points, bands).

    Attributes:
        frequencies: a/λ, which is NaN where a slab's band is not guided.
        parities: +1 (even) or −1 (odd) under the mirror along the path, and 0 where there is no mirror.
    """

    path: KPath
    frequencies: Mapping[Polarization, Floats]
    parities: Mapping[Polarization, Ints]

    def edges_on_path(self, below: Mapping[Polarization, int]) -> tuple[float, float]:
        """Return the lower and upper edge that the path alone suggests for the gap above the bands `below`.

        `below` gives, for each polarization, the number (from 1) of the band under the gap, and the edges are
        a/λ. The true gap is narrower if a band has its extremum off the path.
        """
        lower = max(np.fmax.reduce(self.frequencies[name][:, band - 1]) for name, band in below.items())
        upper = min(np.fmin.reduce(self.frequencies[name][:, band]) for name, band in below.items())
        return float(lower), float(upper)


def path_through_corners(vectors: Floats, corners: Points | None, steps: int) -> KPath:
    """Return the path with `steps` steps between successive reduced `corners`.

    If `corners` is None, the path follows the edge of the Bravais lattice's irreducible zone, such as
    Γ–M–K–Γ.
    """
    points = high_symmetry_path(vectors)[1] if corners is None else np.array(corners, dtype=float)
    lines = [np.linspace(start, end, steps, endpoint=False) for start, end in itertools.pairwise(points)]
    reduced = np.vstack([*lines, points[-1]])
    cartesian = reduced @ reciprocal_of(vectors)
    increments = np.diff(cartesian, axis=0)
    labels = dict(zip(range(0, len(reduced), steps), _point_labels(vectors, points), strict=True))
    directions = _unit_vectors(np.vstack([increments, -increments[-1]]))
    return KPath(reduced, cartesian, directions, labels, continuous=True)


def path_of_points(vectors: Floats, k_points: Points) -> KPath:
    """Return a path of separate reduced `k_points`, at each of which the direction is toward Γ."""
    reduced = np.array(k_points, dtype=float)
    cartesian = reduced @ reciprocal_of(vectors)
    labels = dict(enumerate(_point_labels(vectors, reduced)))
    return KPath(reduced, cartesian, _unit_vectors(-cartesian), labels, continuous=False)


def trace(crystal: Crystal, path: KPath, mirror_blocks: bool = True) -> BandDiagram:
    """Return the crystal's band diagram on `path`. With `mirror_blocks`, parities are found too.

    The frequencies are also recorded in the crystal's search for band edges, as bounds on its gaps.
    """
    directions = path.directions if mirror_blocks else None
    frequencies, parities = {}, {}
    for name, survey in tracked("Band diagram", crystal.surveys.items(), in_parts=True):
        frequencies[name], parities[name] = survey.trace(path.cartesian, directions)
    return BandDiagram(path, frequencies, parities)


def _point_labels(vectors: Floats, points: Floats) -> list[str]:
    """Return each reduced k-point's name if it is a high-symmetry point, or else its coordinates."""
    names, symmetry_points = high_symmetry_path(vectors)
    distances = np.abs(points[:, None] - symmetry_points).max(axis=2)
    return [
        names[row.argmin()] if row.min() < 1e-4 else f"({first:.3g}, {second:.3g})"
        for row, (first, second) in zip(distances, points, strict=True)
    ]


def _unit_vectors(vectors: Floats) -> Floats:
    """Return the vectors (n, 2) normalized, with the x axis in place of a zero vector."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.where(lengths > 1e-12, vectors / np.maximum(lengths, 1e-12), (1.0, 0.0))
