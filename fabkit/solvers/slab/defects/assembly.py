"""Putting a supercell's operator together: its waves, its polynomials and its absorbing rim."""

from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.solvers.slab.defects.axes import Axis
from fabkit.solvers.slab.defects.operator import SupercellOperator
from fabkit.solvers.slab.defects.supercell import DefectStructure
from fabkit.solvers.slab.film import CladFilm, DepthBasis, depth_basis

_ABSORBER, _ABSORPTION = 3.5, 0.8
"""The thickness in periods of the rim that absorbs the other polarisation, and its greatest Im ε / Re ε."""


def operator_of(
    structure: DefectStructure, axes: tuple[Axis, Axis], eta: Floats, degree: int, cone: float
) -> SupercellOperator:
    """`eta` is that of the whole grid, and `degree` that of the polynomials s. Beside a beam, the waves
    whose g along x is under `cone` may radiate.
    """
    x, y = axes
    film, absorber = structure.film, None
    if film is None:
        depth = _uniform_in_depth(structure)
    else:
        depth = depth_basis(film, structure.polarization if film.symmetric else None, degree)
        if not film.symmetric:
            absorber = 1 / (1 + 1j * _ABSORPTION * np.maximum.outer(_rim(y), _rim(x)))
    radiating = x.numbers < (cone if y.matched else -np.inf)
    across = np.where(radiating[:, None], y.outgoing[0], y.numbers) if radiating.any() else y.numbers
    waves = np.stack(np.broadcast_arrays(x.numbers[:, None], across), axis=-1).reshape(-1, 2)
    return SupercellOperator(structure, axes, waves, depth, radiating, eta[:, y.kept, x.kept], absorber)


def _uniform_in_depth(structure: DefectStructure) -> DepthBasis:
    """One period's depth of a constant s (TE) or h (TM), with no faces."""
    is_te, whole = structure.polarization == "TE", depth_basis(CladFilm(1.0), "TE", 0)
    one = replace(whole.s, faces=np.zeros((1, 1)))
    none = replace(
        one, series=one.series[:0], stiffness=one.stiffness[:0], even=one.even[:0], faces=one.faces[:, :0]
    )
    s, h = (one, none) if is_te else (none, one)
    return DepthBasis(whole.film, structure.polarization, 0, s, h, np.zeros((len(s), len(h))))


def _rim(axis: Axis) -> Floats:
    if axis.travelling or axis.matched:
        return np.zeros(len(axis.places))
    return np.asarray(np.maximum(1 + (np.abs(axis.places) - axis.length / 2) / _ABSORBER, 0) ** 2)
