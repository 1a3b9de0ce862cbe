"""The guided modes of a straight lead, from the operator T(β, ω) of its cross-section.

On the real axis along y and below the light line, T is a small real symmetric matrix. It increases with the
wavenumber β along the lead, so each of its eigenvalues crosses zero at the β of one guided mode. Frequencies
are a/λ, and wavenumbers are in units of 2π/a.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fabkit.core.arrays import Floats
from fabkit.solvers.numerics.linalg import Fields
from fabkit.solvers.slab.finite.contour import OpenAxis
from fabkit.solvers.slab.finite.operator import BeamOperator, transverse_axis

LIGHT_LINE_MARGIN = 0.005
"""The fraction by which a mode's index must exceed that of its surroundings to count as guided.

A mode that is bound more weakly extends over tens of periods, and is lost at the first bend.
"""
_MODES = 6
"""The number of modes among which the TE-like ones are sought."""
_STEP = 1e-4
"""The step in β of the central difference ∂T/∂β, whose error is then about 1e-8."""
_MAX_STEPS = 30
"""The most Newton steps, of which about four are needed."""


@dataclass(frozen=True, eq=False)
class LeadMode:
    """A guided mode at one frequency.

    Attributes:
        wavenumber: its propagation constant β.
        profiles: the components of D, each (samples in z, y), with φᵀ (∂T/∂β) φ = 1 and Dy mainly positive.
    """

    wavenumber: float
    profiles: list[Floats]


class Lead:
    """The cross-section of the leads of an `operator`, for frequencies up to `max_frequency`."""

    def __init__(self, operator: BeamOperator, resolution: int, max_frequency: float) -> None:
        self._operator = operator
        self._axis: OpenAxis = transverse_axis(operator.structure, resolution, max_frequency, is_real=True)

    def guided_count(self, frequency: float) -> int:
        """Return the number of guided TE-like modes in which Ey is mainly even, as in the fundamental."""
        values, _ = self._even_te_modes(self._cutoff(frequency), frequency)
        return int((values < 0).sum())

    def fundamental(self, frequency: float, guess: float | None = None) -> LeadMode | None:
        """Return the fundamental TE-like mode, or None if it is not guided. `guess` is an estimate of β."""
        structure, cutoff = self._operator.structure, self._cutoff(frequency)
        wavenumber = guess or frequency * structure.film.effective_index(
            structure.epsilons[-1], frequency, "TE"
        )
        for _ in range(_MAX_STEPS):
            wavenumber = max(wavenumber, cutoff)
            values, fields = self._even_te_modes(wavenumber, frequency)
            if not len(values) or (wavenumber == cutoff and values[0] > 0):
                return None
            mode = fields[:1]
            above, below = (self._apply(mode, wavenumber + step, frequency) for step in (_STEP, -_STEP))
            slope = float((mode * (above - below)).sum()) / (2 * _STEP)
            if abs(values[0] / slope) < 1e-8:
                break
            wavenumber -= values[0] / slope
        profiles = [part[0, :, 0] for part in self._operator.lead_at(wavenumber, self._axis).profiles(mode)]
        totals = profiles[1].sum(axis=1)
        scale = np.sign(totals[np.abs(totals).argmax()]) / np.sqrt(slope)
        return LeadMode(float(wavenumber), [scale * part for part in profiles])

    def _cutoff(self, frequency: float) -> float:
        """Return the least β of a guided mode."""
        return (1 + LIGHT_LINE_MARGIN) * frequency * self._operator.structure.surrounding_index(frequency)

    def _apply(self, fields: Fields, wavenumber: float, frequency: float) -> Fields:
        """Return T(β, ω) x."""
        operator = self._operator.lead_at(wavenumber, self._axis)
        return operator.stiffness(fields) + operator.local(fields, frequency)

    def _even_te_modes(self, wavenumber: float, frequency: float) -> tuple[Floats, Fields]:
        """Return the lowest eigenvalues of T(β, ω) and their fields, for the fundamental's symmetry.

        Those are the fields in which Dy carries more of |D|² than Dz does, and is more even in y
        than odd. Without mirror planes this is only an approximate classification.
        """
        operator = self._operator.lead_at(wavenumber, self._axis)
        size = operator.exists.size
        identity = np.eye(size).reshape(size, *operator.exists.shape)
        matrix = self._apply(identity, wavenumber, frequency).reshape(size, size)
        values, vectors = linalg.eigh(matrix, subset_by_index=(0, _MODES - 1), check_finite=False)
        fields = vectors.T.reshape(_MODES, *operator.exists.shape)
        _, lateral, vertical = (part[:, :, 0] for part in operator.profiles(fields))
        is_kept = (lateral**2).sum(axis=(1, 2)) > (vertical**2).sum(axis=(1, 2))
        if not self._axis.parity:
            is_kept &= (lateral * lateral[..., ::-1]).sum(axis=(1, 2)) > 0
        return values[is_kept], fields[is_kept]
