"""The field that a source drives in a cavity's supercell, apart from the cavity's own resonance.

It solves T(ω) y = b at a real frequency, for the operator T of `operator`. T is complex symmetric, and so is
its preconditioner, so the conjugate orthogonal conjugate gradient method applies (van der Vorst and Melissen,
IEEE Trans. Magn. 26, 706). SciPy's solvers take one source at a time, whereas the transforms and the dense
preconditioner are several times faster on a block of them.
"""

import numpy as np

from fabkit.core.threads import stop_if_abandoned
from fabkit.solvers.numerics.linalg import Fields, combine_fields, flatten_fields
from fabkit.solvers.slab.defects.coarse import coarse_model
from fabkit.solvers.slab.defects.operator import SupercellOperator

_MAX_STEPS = 60
"""The most steps for one source. About ten are needed, unless a band edge lies within a per cent."""


class DrivenSolver:
    """The Green's function of a supercell at `frequency`, without the poles of the fields `modes`."""

    def __init__(self, operator: SupercellOperator, frequency: float, modes: Fields) -> None:
        self.operator, self._modes = operator, modes
        self._local, mass = operator.linearize(frequency)
        model = coarse_model(operator, frequency, 1.0)
        self._precondition = model.preconditioner(self._local, mass, modes, frequency)
        weighted = mass(modes)
        self._duals = (
            combine_fields(np.linalg.inv(_products(modes, weighted)), weighted) if len(modes) else modes
        )

    def solve(self, sources: Fields, tolerance: float) -> tuple[Fields, Fields]:
        """Return the fields y and the residuals b − T y, at a relative error of `tolerance` in each bᵀ y.

        The sources b are first projected so that they do not drive the modes, and each y is orthogonal to
        the modes under the mass matrix.
        """
        residuals = _project_out(sources.astype(np.complex64), self._modes, self._duals)
        solutions, active = np.zeros_like(residuals), np.arange(len(sources))
        directions, previous, limits = np.zeros_like(residuals), np.ones(len(sources), np.complex64), None
        for _ in range(_MAX_STEPS):
            stop_if_abandoned()
            steps = _project_out(self._precondition(residuals[active]), self._duals, self._modes)
            sizes = np.abs(flatten_fields(steps) * flatten_fields(residuals[active])).sum(axis=1)
            limits = tolerance * sizes if limits is None else limits
            products = _row_products(steps, residuals[active])
            directions = steps + (products / previous)[:, None, None] * directions
            is_active = sizes > limits[active]
            active, directions, previous = active[is_active], directions[is_active], products[is_active]
            if not len(active):
                break
            applied = self.operator.stiffness(directions) + self._local(directions)
            applied = _project_out(applied, self._modes, self._duals)
            lengths = (previous / _row_products(directions, applied))[:, None, None]
            solutions[active] += lengths * directions
            residuals[active] -= lengths * applied
        return solutions, residuals


def _products(left: Fields, right: Fields) -> Fields:
    """Return the matrix of the bilinear products leftᵢᵀ rightⱼ."""
    return flatten_fields(left) @ flatten_fields(right).T


def _row_products(left: Fields, right: Fields) -> Fields:
    """Return leftᵢᵀ rightᵢ for each field."""
    return np.asarray(np.einsum("ij,ij->i", flatten_fields(left), flatten_fields(right)))


def _project_out(fields: Fields, tests: Fields, vectors: Fields) -> Fields:
    """Return the fields less a combination of `vectors`, so that they are orthogonal to the dual `tests`."""
    return fields - combine_fields(_products(fields, tests), vectors) if len(tests) else fields
