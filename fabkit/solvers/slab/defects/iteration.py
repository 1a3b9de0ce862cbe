"""The eigensolver for modes in the interior of the eigenvalue spectrum, which starts from initial guesses.

A mode x solves Maxwell's equations T(ω) x = 0 in the supercell, as `operator` defines them. Frequencies ω are
a/λ, a mode that radiates is called leaky, and its loss is 1/Q = −2 Im ω / Re ω.

About a frequency ω0, the operator is linearised as T(ω) ≈ T − (ω² − ω0²) M, with T = T(ω0) and the mass
matrix M = −∂T/∂ω². For a block X of a few fields, let Λ be the projection of M⁻¹ T on X, and K a
preconditioner that approximates T⁻¹ outside the span of X. The step

    X ← X − K (T X − M X Λ)

is then Newton's method for those modes. Anderson mixing of the steps (RMM-DIIS) makes up for K being
approximate. Unlike a Rayleigh–Ritz step, it meets no spurious eigenvalues inside the spectrum, and it
converges to the modes that are nearest to the guesses.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.optimize import linear_sum_assignment

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.threads import stop_if_abandoned
from fabkit.solvers.numerics.linalg import Fields, combine_fields, flatten_fields
from fabkit.solvers.slab.defects.coarse import CoarseModel
from fabkit.solvers.slab.defects.operator import SupercellOperator

MAX_ITERATION_ERROR = 1e-3
"""A mode whose iteration ends with a greater squared error counts as not found.

It is well above the iteration's tolerance, so that a mode which stalls close to convergence is still kept.
"""

_TOLERANCE = 1e-5
"""The squared relative error of a field, and so the error in its frequency, at which the iteration stops.

It lies far below the error of any grid, and a smaller value would only add steps.
"""
_LEAKY_TOLERANCE = 5e-5
"""The loosest tolerance for a leaky mode. The iteration tightens it in proportion to 1/Q."""
_MAX_STEPS = 70
"""The most steps of one iteration. It bounds the time that is spent on a guess which leads to no mode."""
_HISTORY = 16
"""The number of earlier steps that are mixed, and of steps without progress after which the iteration ends.

A longer history converges in fewer steps, but stores two more copies of the fields for each entry.
"""
_DAMPING = 0.7
"""The fraction of each step that is taken. This heuristic guards against an overshooting preconditioner."""
_DIVERGED = 1e4
"""A squared error at which the step is a hundred times the field, and the iteration is abandoned."""
_MAX_DRIFT = 0.003
"""T is linearised again when the modes' mean frequency drifts from ω0 by more than this fraction.

The error in frequency is under a tenth of its square. A smaller value restarts the mixing more often.
"""
_LOSS_FRACTION = 0.005
"""A leaky mode's squared error is brought under this fraction of 1/Q, which leaves Q right to 1 or 2%."""
_MIN_TOLERANCE = 1e-10
"""The smallest squared error that is asked for, since single precision cannot reach much less."""


@dataclass(frozen=True, eq=False)
class SupercellModes:
    """Some modes of one operator. Indexing selects a subset of them.

    Attributes:
        frequencies: the complex a/λ of each mode.
        fields: the unknowns, with shape (modes, polynomials, plane waves).
        errors: each field's squared relative error |K (T x − (ω² − ω0²) M x)|² / |x|², which bounds the
            relative error of its frequency.
    """

    operator: SupercellOperator
    frequencies: Complexes
    fields: Fields
    errors: Floats

    def __getitem__(self, rows: Fields | slice) -> "SupercellModes":
        return SupercellModes(self.operator, self.frequencies[rows], self.fields[rows], self.errors[rows])

    def __len__(self) -> int:
        return len(self.frequencies)

    @property
    def losses(self) -> Floats:
        """The 1/Q of each mode. In 2D it is zero, and any Im ω is an error of the iteration."""
        return -2 * self.frequencies.imag / self.frequencies.real * (self.operator.structure.film is not None)


def converge_modes(
    model: CoarseModel, guesses: Fields, frequency: float, leaky: bool, tolerance: float | None = None
) -> SupercellModes:
    """Return the modes that are most like `guesses`, in their order, with `errors` below `_TOLERANCE`.

    The coarse `model` supplies the operator and the preconditioner K. The modes must lie within a few per
    cent of `frequency`, which is the first ω0. If they are `leaky`, the limit is `_LEAKY_TOLERANCE`, and the
    iteration continues until Im ω has converged too. If it stalls or diverges, the best iterate is returned
    with its larger errors. A `tolerance`, if given, replaces these limits.
    """
    operator, fields = model.operator, guesses / _norms(guesses)[:, None, None]
    local, mass = operator.linearize(frequency)
    precondition, mixer = model.preconditioner(local, mass, fields, frequency), _AndersonMixer(fields)
    best, since_best = None, 0
    for _ in range(_MAX_STEPS):
        stop_if_abandoned()
        applied = operator.stiffness(fields) + local(fields)
        weighted, duals = mass(fields), operator.dual(fields)
        shifts = np.linalg.solve(duals @ flatten_fields(weighted).T, duals @ flatten_fields(applied).T)
        steps = precondition(applied - combine_fields(shifts.T, weighted))
        values, vectors = linalg.eig(shifts, check_finite=False)
        # Match each eigenvector to the field that it most resembles, so that the modes keep their order.
        order = linear_sum_assignment(np.abs(vectors), maximize=True)[1]
        ritz = combine_fields(vectors.T[order], fields)
        errors = _norms(combine_fields(vectors.T[order], steps)) ** 2 / _norms(ritz) ** 2
        modes = SupercellModes(operator, np.sqrt(frequency**2 + values[order].astype(complex)), ritz, errors)
        leaky_tolerances = np.clip(_LOSS_FRACTION * np.abs(modes.losses), _MIN_TOLERANCE, _LEAKY_TOLERANCE)
        allowed = tolerance or (leaky_tolerances if leaky else _TOLERANCE)
        middle = float(modes.frequencies.real.mean())
        # Follow a drift only if it is over three times the error. One of 50% or more signals divergence.
        if max(_MAX_DRIFT, 3 * modes.errors.max()) < abs(middle / frequency - 1) < 0.5:
            frequency, mixer, best = middle, _AndersonMixer(fields), None
            local, mass = operator.linearize(frequency)
        elif (modes.errors <= allowed).all():
            return modes
        elif best is None or modes.errors.max() < best.errors.max():
            best, since_best = modes, 0
        elif (since_best := since_best + 1) > _HISTORY or not modes.errors.max() < _DIVERGED:
            break
        fields = mixer.next(fields, steps)
    return best or modes


class _AndersonMixer:
    """Anderson mixing, which combines recent iterates with the weights that minimise their combined step."""

    def __init__(self, fields: Fields) -> None:
        self._targets, self._steps = np.empty((2, _HISTORY, fields.size), dtype=fields.dtype)
        self._gram, self._count = np.zeros((_HISTORY, _HISTORY), dtype=complex), 0

    def next(self, fields: Fields, steps: Fields) -> Fields:
        """Record an iterate and its Newton steps, and return the next iterate."""
        slot, self._count = self._count % _HISTORY, self._count + 1
        used = min(self._count, _HISTORY)
        self._targets[slot], self._steps[slot] = (fields - _DAMPING * steps).ravel(), steps.ravel()
        row = self._steps[:used] @ self._steps[slot].conj()
        self._gram[slot, :used], self._gram[:used, slot] = row, row.conj()
        gram = self._gram[:used, :used]
        # The diagonal is raised slightly, since the steps become linearly dependent as they converge.
        weights = np.linalg.solve(gram + np.diag(1e-5 * gram.diagonal() + 1e-30), np.ones(used))
        mixed = (weights / weights.sum()).astype(fields.dtype) @ self._targets[:used]
        return np.asarray(mixed).reshape(fields.shape)


def _norms(fields: Fields) -> Fields:
    """Return the Euclidean norm of each field."""
    return np.asarray(np.sqrt(np.vecdot(flatten_fields(fields), flatten_fields(fields)).real))
