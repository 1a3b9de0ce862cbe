"""A dispersive pattern's matrix of ε, as a sum of its values at a few wavelengths.

The matrix is built from each material's ε and from harmonic means of them. Weights that reproduce those
numbers at a wavelength reproduce the matrix too, however rough the materials' tables are.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from fabkit.core.arrays import Complexes

_TOLERANCE = 1e-8
_MIXTURES = np.linspace(0, 1, 9)[:, None, None]
_SAMPLES = 256


@dataclass(frozen=True, eq=False)
class DispersionRule:
    """`nodes` (nodes, materials) are the ε at which the matrix is built."""

    nodes: Complexes

    def weights(self, epsilon: Complexes) -> Complexes:
        """Of shape (points, nodes), for `epsilon` (points, materials)."""
        if len(self.nodes) == 1 and (epsilon == self.nodes).all():
            return np.ones((len(epsilon), 1), complex)
        basis, triangle = np.linalg.qr(_means(self.nodes).T)
        return np.asarray(np.linalg.solve(triangle, (_means(epsilon) @ basis.conj()).T).T, complex)


def dispersion_rule(epsilon: Complexes) -> DispersionRule:
    """For all the rows of `epsilon` (points, materials), and those between them."""
    if (epsilon == epsilon[0]).all():
        return DispersionRule(epsilon[:1])
    distinct = np.unique(epsilon, axis=0)
    extremes = [
        pick(part, axis=0) for part in (distinct.real, distinct.imag) for pick in (np.argmin, np.argmax)
    ]
    sampled = np.vstack([distinct[:: 1 + len(distinct) // _SAMPLES], distinct[np.ravel(extremes)]])
    triangle, order = qr(_means(sampled).T, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return DispersionRule(sampled[order[: np.count_nonzero(sizes > _TOLERANCE * sizes[0])]])


def _means(epsilon: Complexes) -> Complexes:
    """Harmonic means along the way from each material to the next, and to an even blend of them all."""
    inverse = 1 / epsilon
    ends = np.hstack([np.roll(inverse, 1, axis=1), 0 * inverse + inverse.mean(axis=1, keepdims=True)])
    means = 1 / (_MIXTURES * np.tile(inverse, 2) + (1 - _MIXTURES) * ends)
    return np.asarray(np.moveaxis(means, 0, 1).reshape(len(epsilon), -1))
