"""Effective-medium rules. Permittivities and volume fractions broadcast against each other."""

from collections.abc import Sequence

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError

OXIDE_SWELLING = 2.27
"""Volumes of silica from one volume of silicon."""

Part = tuple[Floats, Complexes]
"""A volume fraction and a permittivity."""


def least_porosity(oxidized: float) -> float:
    """The porosity at which this much oxide just fills the pores."""
    return 1 - 1 / (1 + (OXIDE_SWELLING - 1) * oxidized)


def porous_index(
    mixing: str,
    porosity: Floats,
    host: Complexes,
    pores: Complexes,
    oxidized: float = 0.0,
    oxide: Complexes | None = None,
) -> Complexes:
    """The index of a porous film from those of its parts. The oxide grows into the pores."""
    if np.min(porosity) < least_porosity(oxidized) - 1e-12:
        raise InputError(
            f"With oxidized = {oxidized:g}, the silica does not fit in a porosity of {np.min(porosity):.3f}. "
            f"Raise the porosity to {least_porosity(oxidized):.3f}, or oxidise less."
        )
    skeleton: list[Part] = [((1 - porosity) * (1 - oxidized), host**2)]
    if oxide is not None:
        skeleton.append(((1 - porosity) * oxidized * OXIDE_SWELLING, oxide**2))
    void = (1 - sum(share for share, _ in skeleton) + 0 * porosity, pores**2)
    if mixing == "maxwell-garnett":
        matrix = host**2
        if oxide is not None:  # the skeleton is itself cores of silicon in a shell of oxide
            cores = (1 - oxidized) / (1 + (OXIDE_SWELLING - 1) * oxidized)
            matrix = maxwell_garnett(oxide**2, (np.array(cores), matrix))
        epsilon = maxwell_garnett(matrix, void)
    else:
        epsilon = {"looyenga": looyenga, "bruggeman": bruggeman}[mixing]([*skeleton, void])
    return np.sqrt(epsilon.real + 1j * np.abs(epsilon.imag))  # rounding must not turn loss into gain


def looyenga(parts: Sequence[Part]) -> Complexes:
    """ε^⅓ = Σ f ε_i^⅓."""
    return np.asarray(sum(share * epsilon ** (1 / 3) for share, epsilon in parts)) ** 3


def maxwell_garnett(matrix: Complexes, spheres: Part) -> Complexes:
    """(ε − ε_m)/(ε + 2ε_m) = f (ε_i − ε_m)/(ε_i + 2ε_m)."""
    share, epsilon = spheres
    excess = share * (epsilon - matrix)
    return np.asarray(matrix * (epsilon + 2 * matrix + 2 * excess) / (epsilon + 2 * matrix - excess))


def bruggeman(parts: Sequence[Part]) -> Complexes:
    """Σ f (ε_i − ε)/(ε_i + 2ε) = 0, for two or three parts.

    The physical root lies in the wedge of the complex plane that the ε_i span, and the others in the
    opposite wedge; so it is the one furthest along the wedge's bisector.
    """
    roots = _quadratic_roots(parts) if len(parts) == 2 else _cubic_roots(parts)
    angles = np.abs(np.angle(np.broadcast_arrays(*(epsilon for _, epsilon in parts))))
    bisector = np.exp(0.5j * (angles.min(axis=0) + angles.max(axis=0)))
    choice = (roots * bisector.conj()).real.argmax(axis=0)
    root = np.take_along_axis(roots, choice[None], axis=0)[0]
    return np.where(angles.max(axis=0) == 0, root.real, root)


def _quadratic_roots(parts: Sequence[Part]) -> Complexes:
    (f1, e1), (f2, e2) = parts
    b = (3 * f1 - 1) * e1 + (3 * f2 - 1) * e2
    radical = np.sqrt(b * b + 8 * e1 * e2)
    return np.stack([b + radical, b - radical]) / 4


def _cubic_roots(parts: Sequence[Part]) -> Complexes:
    """Cardano's solution of ε³ + bε² + cε + d = 0, which is the rule with its denominators cleared."""
    (f1, e1), (f2, e2), (f3, e3) = parts
    b = (e1 + e2 + e3 - 3 * (f1 * e1 + f2 * e2 + f3 * e3)) / 2
    c = ((3 * f1 - 2) * e2 * e3 + (3 * f2 - 2) * e1 * e3 + (3 * f3 - 2) * e1 * e2) / 4
    d = -e1 * e2 * e3 / 4
    p, q = b * b - 3 * c, 2 * b**3 - 9 * b * c + 27 * d
    radical = np.sqrt(q * q - 4 * p**3)
    cube = np.where(abs(q + radical) > abs(q - radical), q + radical, q - radical) / 2
    turns = np.stack([cube ** (1 / 3) * np.exp(2j * np.pi * third / 3) for third in range(3)])
    return np.asarray(-(b + turns + p / turns) / 3)
