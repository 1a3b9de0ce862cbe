"""The interference order from one spectrum to the next: its fraction from the phase, and its whole part.

The phase gives the order m = 2nL/λ some ten times as finely as the fringes' spacing does, but only up to a
whole number. The spacing gives 2n_gL/λ, which counts the whole fringes of a jump, but exceeds m by what
dispersion adds. That excess changes little between spectra, so a Kalman filter carries it along. Over a jump
it changes by a few percent of the jump for a liquid, and by up to a third for a thicker layer of dense
silicon. The curvature of the phase measures which.
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.spectra.fringes.fit import Fringes
from fabkit.spectra.fringes.grid import WavenumberGrid

_EXCESS, _EXCESS_SPREAD = 0.04, 0.12  # of a jump, before the curvature is known
_EXCESS_LIMITS = (-0.03, 0.4)
_OSCILLATOR_ERROR = 0.25  # of the excess that one oscillator gives for a curvature
_LAMP_ERROR = 0.05  # fringes: what a changing lamp does to the spacing and to the curvature
_SMALL_STEP = 0.25  # fringes
_CERTAIN = 3.0  # the log of the odds


@dataclass(frozen=True)
class OpticalThickness:
    group_nm: float
    """2n_gL."""
    shift_nm: float
    """The change of 2nL since the first spectrum."""
    shift_stderr_nm: float
    is_certain: bool
    """Whether the number of whole fringes since the last spectrum is."""


@dataclass(frozen=True)
class _Gauged:
    """What one spectrum gives, in fringes."""

    order: float
    group: float
    excess: float
    """Of `group` over `order`, going by the curvature."""
    order_variance: float
    group_variance: float
    excess_variance: float
    """0 where the fringes are too few to show a curvature."""


class OrderCounter:
    """Follows one term of the fringes, at the wavelength where those of the first spectrum weigh most."""

    def __init__(self, grid: WavenumberGrid, first: Fringes) -> None:
        weight = grid.window * first.envelope.clip(0) ** 2
        weight /= weight.sum()
        centre = float(weight @ grid.k)
        group = centre * weight * (grid.k - centre) / (weight @ (grid.k - centre) ** 2)
        curvature = grid.order_basis[2] * grid.window
        excess = curvature * ((group - weight) @ grid.oscillator) / (curvature @ grid.oscillator)
        self.wavelength_nm = 1 / centre
        self._gauge: Floats = np.array([weight, group, excess]) @ grid.order_basis.T
        self._last = self._gauged(first)
        self._first = self._order = self._last.order
        self._excess = self._last.group - self._order
        self._excess_variance = self._last.group_variance + _LAMP_ERROR**2

    def advance(self, fringes: Fringes) -> OpticalThickness:
        now = self._gauged(fringes)
        change, change_variance = _change_of_excess(self._last, now)
        expected, spread = self._excess + change, self._excess_variance + change_variance
        noise = now.group_variance + _LAMP_ERROR**2
        nearest = now.order + round(now.group - now.order - expected)

        def cost(order: float) -> float:
            """Most steps are small, which decides where noise blurs the spacing."""
            is_jump = abs(order - self._order) > _SMALL_STEP
            return (now.group - order - expected) ** 2 / (2 * (spread + noise)) + _CERTAIN * is_jump

        order, rival, _ = sorted((nearest, nearest - 1, nearest + 1), key=cost)
        miss = now.group - order - expected
        is_certain = cost(rival) - cost(order) > _CERTAIN and abs(miss) < 0.25 + 2 * noise**0.5
        gain = spread / (spread + noise) if is_certain else 1.0
        self._last, self._order = now, order
        self._excess, self._excess_variance = expected + gain * miss, gain * noise
        error, at_nm = (now.order_variance * fringes.noise_share) ** 0.5, self.wavelength_nm
        return OpticalThickness(now.group * at_nm, (order - self._first) * at_nm, error * at_nm, is_certain)

    def _gauged(self, fringes: Fringes) -> _Gauged:
        variances = np.sum(self._gauge @ fringes.covariance * self._gauge, axis=1)
        variances[2] *= fringes.covariance[2, 2] > 0
        return _Gauged(*(self._gauge @ fringes.order).tolist(), *variances.tolist())


def _change_of_excess(before: _Gauged, now: _Gauged) -> tuple[float, float]:
    """Its mean and variance: what a jump of this size usually brings, weighed against the curvatures."""
    jump, seen = now.group - before.group, now.excess - before.excess
    least, most = sorted(jump * share for share in _EXCESS_LIMITS)
    possible = min(max(seen, least), most)
    usual_variance = (_EXCESS_SPREAD * jump) ** 2
    seen_variance = before.excess_variance + now.excess_variance + 2 * _LAMP_ERROR**2
    seen_variance += (_OSCILLATOR_ERROR * possible) ** 2 + (seen - possible) ** 2
    is_seen = before.excess_variance > 0 and now.excess_variance > 0
    trust = is_seen * usual_variance / (usual_variance + seen_variance)
    return trust * possible + (1 - trust) * _EXCESS * jump, (1 - trust) * usual_variance + _LAMP_ERROR**2 / 4
