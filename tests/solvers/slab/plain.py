"""The slab's equations as one dense matrix, in plain Legendre polynomials and by quadrature."""

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import block_diag
from scipy.optimize import brentq


def plain_matrix(waves, eta, film, degree, k_point):
    """T as a function of ω. `eta` is a matrix between the waves, the same for each part of D."""
    depth = 2 * np.pi * film.thickness
    nodes, weights = legendre.leggauss(degree + 3)
    weights = weights * depth / 2
    series = np.diag(np.sqrt((2 * np.arange(degree + 2) + 1) / depth))
    h, slope = legendre.legval(nodes, series), legendre.legval(nodes, legendre.legder(series)) * 2 / depth
    faces, s = legendre.legval(np.array([1.0, -1.0]), series), h[:-1]
    stiffness = (slope * weights) @ slope.T
    lengths = np.linalg.norm(waves + k_point, axis=1)
    parts = []  # D of each unknown: (waves, unknowns, xyz, nodes)
    for (x, y), q in zip((waves + k_point) / lengths[:, None], lengths, strict=True):
        of_s, of_h = np.stack([-y * s, x * s, 0 * s], 1), np.stack([-x * slope, -y * slope, 1j * q * h], 1)
        parts.append(np.concatenate([of_s, of_h]))
    parts = np.array(parts)
    coupling = np.einsum("gaiz,z,gh,hbiz->gahb", parts.conj(), weights, eta, parts, optimize=True)
    coupling = coupling.reshape(len(waves) * parts.shape[1], -1)
    claddings = np.array([film.above, film.below])

    def matrix(frequency):
        blocks = []
        for q in lengths:
            decay = np.sqrt(np.maximum(q**2 - claddings * frequency**2, 0))
            helmholtz = (stiffness + q**2 * np.eye(len(h)) + faces * decay @ faces.T)[:-1, :-1]
            blocks.append(-(frequency**2) * np.linalg.inv(helmholtz))
            blocks.append(faces * (decay / claddings) @ faces.T - frequency**2 * np.eye(len(h)))
        return coupling + block_diag(*blocks)

    return matrix


def plain_frequencies(matrix, light):
    """Every guided mode: each eigenvalue of T that is negative on the light line has one root."""
    guided = (np.linalg.eigvalsh(matrix(light)) < 0).sum()
    return np.array(
        [
            brentq(lambda f, n=n: np.linalg.eigvalsh(matrix(f))[n], 1e-3, light, xtol=1e-8)
            for n in range(guided)
        ]
    )


def film_modes(epsilon, film, q):
    """An unpatterned film's guided (a/λ, kind, order) at a wave number, from tan(κd) in closed form."""
    light, modes = q / film.cladding_index, []
    for kind in ("s", "p"):
        for order in range(20):

            def phase(frequency, kind=kind, order=order):
                inside = np.sqrt(max(epsilon * frequency**2 - q**2, 0))
                turns = sum(
                    np.arctan2(
                        (1 if kind == "s" else epsilon / each) * np.sqrt(max(q**2 - each * frequency**2, 0)),
                        inside,
                    )
                    for each in (film.above, film.below)
                )
                return 2 * np.pi * film.thickness * inside - turns - order * np.pi

            if phase(light) > 0:
                modes.append((brentq(phase, q / np.sqrt(epsilon), light, xtol=1e-14), kind, order))
    return sorted(modes)


def midplane_field(field, points):
    """Return a `SlabField` at Cartesian `points` (..., 2) in the film's midplane, scaled to a peak of +1."""
    values = field.at(points.reshape(-1, 2), np.zeros(1)).reshape(points.shape[:-1])
    return values / values.flat[np.abs(values).argmax()]
