"""An independent solver for pixel cells: quadratic finite elements that follow the pixel edges."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

MASS = np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / 30
STIFFNESS = np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / 3
MIXED = np.array([[-3, -4, 1], [4, 0, -4], [-1, 4, 3]]) / 6


def element_frequencies(vectors, pixels, k_point, polarization, count, cuts=(0.1, 0.4, 0.4, 0.1)):
    """Upper bounds on the bands. `cuts` divides each pixel's side, finely near its corners."""
    epsilon = np.kron(pixels, np.ones((len(cuts), len(cuts))))
    widths = [np.tile(cuts, size) / size for size in pixels.shape]
    h1, h2 = (width.reshape(-1, 1, 1) for width in np.meshgrid(*widths, indexing="ij"))
    metric = np.linalg.inv(vectors @ vectors.T)
    stiffness = (
        metric[0, 0] * h2 / h1 * np.kron(STIFFNESS, MASS)
        + metric[1, 1] * h1 / h2 * np.kron(MASS, STIFFNESS)
        + metric[0, 1] * (np.kron(MIXED, MIXED.T) + np.kron(MIXED.T, MIXED))
    )
    mass = h1 * h2 * np.kron(MASS, MASS)
    if polarization == "TE":
        stiffness = stiffness / epsilon.reshape(-1, 1, 1)
    else:
        mass = mass * epsilon.reshape(-1, 1, 1)

    n1, n2 = epsilon.shape
    i, j = np.indices(epsilon.shape).reshape(2, -1, 1)
    i, j = 2 * i + np.repeat(range(3), 3), 2 * j + np.tile(range(3), 3)
    nodes = i % (2 * n1) * 2 * n2 + j % (2 * n2)
    phases = np.exp(2j * np.pi * (k_point[0] * (i // (2 * n1)) + k_point[1] * (j // (2 * n2))))
    places = np.repeat(nodes, 9, axis=1).ravel(), np.tile(nodes, 9).ravel()
    bloch = phases.conj()[:, :, None] * phases[:, None, :]
    left, right = (sparse.csc_matrix(((part * bloch).ravel(), places)) for part in (stiffness, mass))

    factors = splu(left + right, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    inverse = LinearOperator(left.shape, factors.solve, dtype=complex)
    start = np.random.default_rng(0).normal(size=left.shape[0])
    values = eigsh(left, count, right, sigma=-1, OPinv=inverse, v0=start, tol=1e-7, return_eigenvectors=False)
    return np.sqrt(np.abs(np.sort(values))) / (2 * np.pi)
