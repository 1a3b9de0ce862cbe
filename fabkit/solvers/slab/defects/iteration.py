"""The eigensolver for modes in the interior of the spectrum, which starts from guesses of them.

The operator is linearised as T(ω) ≈ T − (ω² − ω0²) M. For a block X of a few fields, let Λ be the projection
of M⁻¹ T on X, and K a preconditioner that approximates T⁻¹ outside the span of X. The step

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
"""The same for a leaky mode. It can be looser, since the iteration tightens it in proportion to 1/Q."""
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
"""The relative distance of the modes from the point of linearisation at which T is linearised again.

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
        errors: each field's squared relative error, which bounds the relative error of its frequency.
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
        """The 1/Q of each mode."""
        return -2 * self.frequencies.imag / self.frequencies.real


def converge_modes(model: CoarseModel, guesses: Fields, frequency: float, leaky: bool) -> SupercellModes:
    """Return the modes that are most like `guesses`, in their order, with `errors` below `_TOLERANCE`.

    The modes must lie within a few per cent of `frequency`. If they are `leaky`, the limit is
    `_LEAKY_TOLERANCE`, and the iteration continues until Im ω has converged too. If it stalls or diverges,
    the best iterate is returned with its larger errors.
    """
    operator, fields = model.operator, guesses / _norms(guesses)[:, None, None]
    local, mass = operator.linearize(frequency)
    precondition, mixer = model.preconditioner(local, mass, fields), _AndersonMixer(fields)
    best, since_best = None, 0
    for _ in range(_MAX_STEPS):
        stop_if_abandoned()
        products = operator.stiffness(fields) + local(fields)
        weighted, duals = mass(fields), operator.dual(fields)
        shifts = np.linalg.solve(duals @ flatten_fields(weighted).T, duals @ flatten_fields(products).T)
        steps = precondition(products - combine_fields(shifts.T, weighted))
        values, vectors = linalg.eig(shifts, check_finite=False)
        # Match each eigenvector to the field that it most resembles, so that the modes keep their order.
        order = linear_sum_assignment(np.abs(vectors), maximize=True)[1]
        found = combine_fields(vectors.T[order], fields)
        errors = _norms(combine_fields(vectors.T[order], steps)) ** 2 / _norms(found) ** 2
        modes = SupercellModes(operator, np.sqrt(frequency**2 + values[order].astype(complex)), found, errors)
        leaky_tolerances = np.clip(_LOSS_FRACTION * np.abs(modes.losses), _MIN_TOLERANCE, _LEAKY_TOLERANCE)
        allowed = leaky_tolerances if leaky else _TOLERANCE
        middle = float(modes.frequencies.real.mean())
        # Follow a drift only if it is well above the error, and not so large that it signals divergence.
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
