"""Following the interference order from one spectrum to the next.

The phase of the fringes gives the order m = 2nL/λ about ten times as precisely as their spacing does, but
only up to an integer. The spacing gives the group order 2n_gL/λ, which counts the whole fringes of a jump,
but which dispersion makes larger than m. That "excess" changes little between spectra, so a Kalman filter
tracks it. In a jump it changes by a few percent of the jump for a liquid, and by up to a third for a thicker
layer of dense silicon. The curvature of the phase tells these cases apart.
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.spectra.fringes.fit import FringeTerm
from fabkit.spectra.fringes.grid import WavenumberGrid

_EXCESS_FRACTION = 0.04
"""The expected change of the excess as a fraction of a jump. It is that of a liquid, the usual case."""
_EXCESS_FRACTION_STD = 0.12
"""The standard deviation of that fraction, which puts dense silicon within three deviations."""
_EXCESS_LIMITS = (-0.03, 0.4)
"""The physically plausible range of that fraction, with a small margin at each end."""
_OSCILLATOR_ERROR = 0.25
"""The assumed relative error of the excess that the one-oscillator model derives from a curvature."""
_LAMP_ERROR = 0.05
"""The assumed error, in fringes, that a changing lamp adds to the spacing and to the curvature. A smaller
value would trust the spacing too much, and a larger one would mark more steps as uncertain.
"""
_SMALL_STEP = 0.25
"""A change of the order by more than this many fringes is a jump, which is considered less likely. It is half
the step at which the phase becomes ambiguous.
"""
_CERTAIN_LOG_ODDS = 3.0
"""The log of the odds, 20 to 1, at which an integer order is certain. It is also the penalty for a jump."""


@dataclass(frozen=True)
class OpticalThickness:
    """The round-trip optical thickness of a layer in one spectrum."""

    group_nm: float
    """2n_gL."""
    shift_nm: float
    """The change of 2nL since the first spectrum."""
    shift_stderr_nm: float
    is_certain: bool
    """Whether the number of whole fringes since the last spectrum is certain."""


@dataclass(frozen=True)
class _OrderEstimate:
    """The order (up to an integer), the group order and their variances from one spectrum, in fringes."""

    order: float
    group: float
    excess: float
    """The excess of `group` over `order`, as estimated from the curvature of the phase."""
    order_variance: float
    group_variance: float
    excess_variance: float
    """0 where the fringes are too few to show a curvature."""


class OrderCounter:
    """Follows one term of the fringes, at the wavelength where those of the first spectrum weigh most."""

    def __init__(self, grid: WavenumberGrid, first: FringeTerm) -> None:
        """Set up the weighted averages over the grid that give the order m and the group order k dm/dk."""
        weight = grid.window * first.envelope.clip(0) ** 2
        weight /= weight.sum()
        center_k = float(weight @ grid.k)
        group = center_k * weight * (grid.k - center_k) / (weight @ (grid.k - center_k) ** 2)
        curvature = grid.order_basis[2] * grid.window
        excess = curvature * ((group - weight) @ grid.oscillator) / (curvature @ grid.oscillator)
        self.wavelength_nm = 1 / center_k
        # Its rows turn the fitted coefficients into the order, the group order and the dispersion excess.
        self._projection: Floats = np.array([weight, group, excess]) @ grid.order_basis.T
        self._last = self._estimate(first)
        self._first = self._order = self._last.order
        self._excess = self._last.group - self._order
        self._excess_variance = self._last.group_variance + _LAMP_ERROR**2

    def advance(self, term: FringeTerm) -> OpticalThickness:
        """Return the optical thickness for the next spectrum's term, and update the filter."""
        current = self._estimate(term)
        change, change_variance = _change_of_excess(self._last, current)
        expected, prior_variance = self._excess + change, self._excess_variance + change_variance
        measured_variance = current.group_variance + _LAMP_ERROR**2
        nearest = current.order + round(current.group - current.order - expected)

        def cost(order: float) -> float:
            """Return the negative log probability of an order, with a penalty for a jump."""
            is_jump = abs(order - self._order) > _SMALL_STEP
            misfit = (current.group - order - expected) ** 2 / (2 * (prior_variance + measured_variance))
            return misfit + _CERTAIN_LOG_ODDS * is_jump

        order, runner_up, _ = sorted((nearest, nearest - 1, nearest + 1), key=cost)
        innovation = current.group - order - expected
        is_consistent = abs(innovation) < 0.25 + 2 * measured_variance**0.5
        is_certain = cost(runner_up) - cost(order) > _CERTAIN_LOG_ODDS and is_consistent
        # After a doubtful step, the filter starts afresh from this spectrum.
        gain = prior_variance / (prior_variance + measured_variance) if is_certain else 1.0
        self._last, self._order = current, order
        self._excess, self._excess_variance = expected + gain * innovation, gain * measured_variance
        error, at_nm = (current.order_variance * term.noise_fraction) ** 0.5, self.wavelength_nm
        shift_nm = (order - self._first) * at_nm
        return OpticalThickness(current.group * at_nm, shift_nm, error * at_nm, is_certain)

    def _estimate(self, term: FringeTerm) -> _OrderEstimate:
        """Return a term's order, group order and excess at `wavelength_nm`, with their variances."""
        variances = np.sum(self._projection @ term.covariance * self._projection, axis=1)
        variances[2] *= term.covariance[2, 2] > 0
        return _OrderEstimate(*(self._projection @ term.order).tolist(), *variances.tolist())


def _change_of_excess(before: _OrderEstimate, current: _OrderEstimate) -> tuple[float, float]:
    """Return the mean and the variance of the change in the excess between two spectra.

    The change that is usual for a jump of this size is combined with the one that the curvatures show.
    """
    jump, observed = current.group - before.group, current.excess - before.excess
    low, high = sorted(jump * fraction for fraction in _EXCESS_LIMITS)
    clipped = min(max(observed, low), high)
    prior_variance = (_EXCESS_FRACTION_STD * jump) ** 2
    observed_variance = before.excess_variance + current.excess_variance + 2 * _LAMP_ERROR**2
    observed_variance += (_OSCILLATOR_ERROR * clipped) ** 2 + (observed - clipped) ** 2
    is_observed = before.excess_variance > 0 and current.excess_variance > 0
    gain = is_observed * prior_variance / (prior_variance + observed_variance)
    mean = gain * clipped + (1 - gain) * _EXCESS_FRACTION * jump
    return mean, (1 - gain) * prior_variance + _LAMP_ERROR**2 / 4
