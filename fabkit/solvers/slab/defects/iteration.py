"""Modes inside the spectrum, from guesses of them.

The step X ← X − K (T X − M X Λ), with K ≈ T⁻¹ off the span of X, is Newton's method for a few modes at once.
Anderson's mixing of the steps (RMM-DIIS) makes up for K being rough. Unlike a Rayleigh–Ritz step, it meets no
spurious values inside the spectrum, and it goes to the modes that are nearest to the guesses.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.optimize import linear_sum_assignment

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.threads import stop_if_abandoned
from fabkit.solvers.pwe.operators import Fields
from fabkit.solvers.slab.defects.coarse import CoarseModel
from fabkit.solvers.slab.defects.operator import SupercellOperator
from fabkit.solvers.slab.ritz import combined, flattened

_MOST_STEPS = 70
_MEMORY = 16
_DAMPING, _DIVERGED = 0.7, 1e4
_DRIFT = 0.003
"""How far the modes may lie from where T was linearised. The error in a/λ is under a tenth of its square."""
_LOSS_SHARE = 0.005
"""A leaky mode's squared error is brought under this share of 1/Q, which leaves Q right to 1 or 2%."""
_LEAST_ERROR = 1e-10


@dataclass(frozen=True, eq=False)
class SupercellModes:
    """Complex a/λ, the fields, and each field's squared relative error, which bounds that of its a/λ."""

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
        """1/Q."""
        return -2 * self.frequencies.imag / self.frequencies.real


def refined(
    model: CoarseModel, guesses: Fields, frequency: float, tolerance: float, leaky: bool = False
) -> SupercellModes:
    """The modes most like `guesses`, in their order. They must lie within a few per cent of `frequency`.

    If they are `leaky`, the iteration goes on until Im ω has settled too.
    """
    operator, fields = model.operator, guesses / _norms(guesses)[:, None, None]
    local, mass = operator.linearised(frequency)
    precondition, mixer = model.preconditioner(local, mass, fields), _Anderson(fields)
    best, since_best = None, 0
    for _ in range(_MOST_STEPS):
        stop_if_abandoned()
        products, weighted, duals = (
            operator.stiffness(fields) + local(fields),
            mass(fields),
            operator.dual(fields),
        )
        shifts = np.linalg.solve(duals @ flattened(weighted).T, duals @ flattened(products).T)
        steps = precondition(products - combined(shifts.T, weighted))
        values, vectors = linalg.eig(shifts, check_finite=False)
        order = linear_sum_assignment(np.abs(vectors), maximize=True)[1]
        found, errors = combined(vectors.T[order], fields), _norms(combined(vectors.T[order], steps)) ** 2
        modes = SupercellModes(
            operator,
            np.sqrt(frequency**2 + values[order].astype(complex)),
            found,
            errors / _norms(found) ** 2,
        )
        allowed = np.clip(_LOSS_SHARE * np.abs(modes.losses), _LEAST_ERROR, tolerance) if leaky else tolerance
        middle = float(modes.frequencies.real.mean())
        if max(_DRIFT, 3 * modes.errors.max()) < abs(middle / frequency - 1) < 0.5:
            frequency, mixer, best = middle, _Anderson(fields), None
            local, mass = operator.linearised(frequency)
        elif (modes.errors <= allowed).all():
            return modes
        elif best is None or modes.errors.max() < best.errors.max():
            best, since_best = modes, 0
        elif (since_best := since_best + 1) > _MEMORY or not modes.errors.max() < _DIVERGED:
            break
        fields = mixer.next(fields, steps)
    return best or modes


class _Anderson:
    """Mixes the last iterates so that their steps cancel as far as they can."""

    def __init__(self, fields: Fields) -> None:
        self._targets, self._steps = np.empty((2, _MEMORY, fields.size), dtype=fields.dtype)
        self._gram, self._count = np.zeros((_MEMORY, _MEMORY), dtype=complex), 0

    def next(self, fields: Fields, steps: Fields) -> Fields:
        place, self._count = self._count % _MEMORY, self._count + 1
        used = min(self._count, _MEMORY)
        self._targets[place], self._steps[place] = (fields - _DAMPING * steps).ravel(), steps.ravel()
        row = self._steps[:used] @ self._steps[place].conj()
        self._gram[place, :used], self._gram[:used, place] = row, row.conj()
        gram = self._gram[:used, :used]
        weights = np.linalg.solve(gram + np.diag(1e-5 * gram.diagonal() + 1e-30), np.ones(used))
        return np.asarray((weights / weights.sum()).astype(fields.dtype) @ self._targets[:used]).reshape(
            fields.shape
        )


def _norms(fields: Fields) -> Fields:
    return np.asarray(np.sqrt(np.vecdot(flattened(fields), flattened(fields)).real))
