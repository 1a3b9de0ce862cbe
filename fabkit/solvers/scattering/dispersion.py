"""The matrix of ε of a dispersive pattern, as a weighted sum of its values at a few wavelengths.

The matrix is built from each material's ε and from harmonic means of them. Weights that reproduce those
numbers at a wavelength reproduce the matrix too, however rough the materials' tables are.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from fabkit.core.arrays import Complexes

_TOLERANCE = 1e-8
"""The relative accuracy of the weighted sum. It is far below the solver's error; a smaller one adds nodes."""
_MIXING_FRACTIONS = np.linspace(0, 1, 9)[:, None, None]
"""The volume fractions at which harmonic means are matched. The means are smooth, so a few suffice."""
_MAX_SAMPLES = 256
"""The most wavelengths among which the nodes are chosen, besides those of extreme ε. It bounds the cost."""


@dataclass(frozen=True, eq=False)
class DispersionRule:
    """An interpolation rule. Its `nodes` (nodes, materials) are the ε at which the matrix is built."""

    nodes: Complexes

    def weights(self, epsilon: Complexes) -> Complexes:
        """Return the least-squares weights (points, nodes) for `epsilon` (points, materials)."""
        if len(self.nodes) == 1 and (epsilon == self.nodes).all():
            return np.ones((len(epsilon), 1), complex)
        basis, triangle = np.linalg.qr(_harmonic_means(self.nodes).T)
        return np.asarray(np.linalg.solve(triangle, (_harmonic_means(epsilon) @ basis.conj()).T).T, complex)


def dispersion_rule(epsilon: Complexes) -> DispersionRule:
    """Return a rule for all the rows of `epsilon` (points, materials), and the values between them.

    The nodes are chosen by a QR factorisation with column pivoting.
    """
    if (epsilon == epsilon[0]).all():
        return DispersionRule(epsilon[:1])
    distinct = np.unique(epsilon, axis=0)
    parts = distinct.real, distinct.imag
    extremes = [extreme(part, axis=0) for part in parts for extreme in (np.argmin, np.argmax)]
    sampled = np.vstack([distinct[:: 1 + len(distinct) // _MAX_SAMPLES], distinct[np.ravel(extremes)]])
    triangle, order = qr(_harmonic_means(sampled).T, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return DispersionRule(sampled[order[: np.count_nonzero(sizes > _TOLERANCE * sizes[0])]])


def _harmonic_means(epsilon: Complexes) -> Complexes:
    """Return the harmonic means that the weights must reproduce, with shape (points, means).

    They are those of each material mixed with its neighbour in the list, and with an even blend of them all.
    """
    inverse = 1 / epsilon
    ends = np.hstack([np.roll(inverse, 1, axis=1), 0 * inverse + inverse.mean(axis=1, keepdims=True)])
    means = 1 / (_MIXING_FRACTIONS * np.tile(inverse, 2) + (1 - _MIXING_FRACTIONS) * ends)
    return np.asarray(np.moveaxis(means, 0, 1).reshape(len(epsilon), -1))
