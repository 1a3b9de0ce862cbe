"""Matching measured band edges and resonances to simulated ones, and fitting a model to their wavelengths.

A *sweep* is a transmission spectrum measured along a device on a chip, and its *features* are its band edges
and resonances. Only their wavelengths are fitted, since the levels depend on the coupling to the chip.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.optimize import linear_sum_assignment, lsq_linear

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.core.progress import progress
from fabkit.search.parameters import Parameter
from fabkit.spectra.features import Feature, SweepFeatures

MAX_MATCH_DISTANCE = 0.08
"""The largest relative difference in wavelength between matched features. It is a heuristic: it must cover
ordinary fabrication errors, but a larger one would pair a feature with the wrong band.
"""

_DIFFERENCE_STEP = 0.05
"""The finite-difference step, as a fraction of a parameter's range. It is large because a small one would
be dominated by the jumps when the solver's basis of plane waves changes.
"""
_MAX_ITERATIONS = 6
"""The most Gauss–Newton iterations. The wavelengths are nearly linear in the parameters, so few are needed,
and each costs a solve.
"""
_CONVERGED_SHIFT = 0.15
"""The fit has converged when the next step would move no feature by more than this fraction of its
uncertainty. A smaller value would spend solves on changes that cannot be resolved.
"""


@dataclass(frozen=True)
class SimulatedFeature:
    """A simulated band edge or resonance, with the solver's estimated error in its wavelength."""

    name: Hashable
    """An identifier that stays the same as the parameters change."""
    kind: Literal["edge", "resonance"]
    wavelength_nm: float
    error_nm: float
    passes: Literal["short", "long"] | None = None
    """For an edge, whether light is transmitted on its short or its long wavelength side."""
    Q: float | None = None


@dataclass(frozen=True)
class Match:
    """A measured feature of the sweep with this index, and its simulated counterpart if it has one."""

    sweep: int
    measured: Feature
    simulated: SimulatedFeature | None


Simulate = Callable[[Sequence[float]], Sequence[Sequence[SimulatedFeature]]]
"""A function from the parameters' values to the simulated features of each sweep's device."""


@dataclass(frozen=True, eq=False)
class FeatureFit:
    """The fitted values with their standard errors, which are infinite for undetermined parameters.

    `simulated` holds each sweep's features at those values, and `matches` pairs them with the measured ones.
    """

    parameters: Sequence[Parameter]
    values: Floats
    stderr: Floats
    correlations: Floats
    simulated: Sequence[Sequence[SimulatedFeature]]
    matches: Sequence[Match]
    normalized_rms: float
    """The RMS of the wavelength residuals, each divided by its uncertainty."""


def match_features(
    measured: Sequence[Sequence[Feature]], simulated: Sequence[Sequence[SimulatedFeature]]
) -> list[Match]:
    """Return a match for every measured feature, by the assignment with the least sum of squared distances.

    Only features of one kind in one sweep are paired, and two edges must transmit on the same side.
    """
    matches = []
    for sweep, (observed, expected) in enumerate(zip(measured, simulated, strict=True)):
        distances = np.array([[_distance(feature, other) for other in expected] for feature in observed])
        distances = distances.reshape(len(observed), len(expected))
        pairs = {
            row: column
            for row, column in zip(*linear_sum_assignment(distances**2), strict=True)
            if distances[row, column] < MAX_MATCH_DISTANCE
        }
        for row, feature in enumerate(observed):
            matches.append(Match(sweep, feature, expected[pairs[row]] if row in pairs else None))
    return matches


def _distance(measured: Feature, simulated: SimulatedFeature) -> float:
    """Return |ln(λ₁/λ₂)|, capped at `MAX_MATCH_DISTANCE`. Features of different kinds get that cap."""
    alike = (measured.kind, measured.passes) == (simulated.kind, simulated.passes)
    distance = abs(math.log(simulated.wavelength_nm / measured.wavelength_nm)) if alike else 1
    return min(distance, MAX_MATCH_DISTANCE)


def fit_features(
    parameters: Sequence[Parameter],
    simulate: Simulate,
    measured: Sequence[Sequence[Feature]],
    start: Sequence[Sequence[SimulatedFeature]],
) -> FeatureFit | None:
    """Return the Gauss–Newton fit of the features' wavelengths, or None if no feature is matched.

    `start` holds the simulated features at the parameters' starting values, and the matches are made there.
    Features near the noise are used only if there are no others. Each parameter has a weak Gaussian prior at
    its start, with a standard deviation of its whole range, which regularises the combinations that the
    features do not determine. It counts as undetermined if its standard error remains over a quarter of that
    range. The errors are widened by the square root of the reduced χ², if that exceeds 1. A feature's
    uncertainty is the root sum of squares of the measured and the simulated one.
    """
    matches = match_features(measured, start)
    matched = [(one.sweep, one.measured, one.simulated) for one in matches if one.simulated]
    used = [match for match in matched if not match[1].near_noise] or matched
    if not used:
        return None
    sigma = np.array([math.hypot(found.uncertainty_nm, expected.error_nm) for _, found, expected in used])
    low, high, initial = np.array([(one.low, one.high, one.start) for one in parameters]).T
    span = high - low

    def residuals(features: Sequence[Sequence[SimulatedFeature]]) -> Floats:
        """Return the wavelength residuals over their uncertainties; NaN for a feature that has vanished."""
        known = [{one.name: one.wavelength_nm for one in sweep_features} for sweep_features in features]
        errors_nm = [known[sweep].get(own.name, np.nan) - found.wavelength_nm for sweep, found, own in used]
        return np.array(errors_nm) / sigma

    def slopes(values: Floats, here: Floats) -> Floats:
        """Return the Jacobian for parameters in units of their ranges, given the residuals `here`."""
        steps = np.diag(np.where(values > (low + high) / 2, -_DIFFERENCE_STEP, _DIFFERENCE_STEP))
        shifted = [residuals(simulate((values + step * span).tolist())) for step in steps]
        columns = [(there - here) / step.sum() for there, step in zip(shifted, steps, strict=True)]
        return np.nan_to_num(np.column_stack(columns))

    values, features = initial, start
    with progress("Fitting the features", _MAX_ITERATIONS) as update:
        for count in range(_MAX_ITERATIONS):
            here = residuals(features)
            if count < 2:  # the slopes then hardly change, and each costs a solve
                jacobian = np.vstack([slopes(values, here), np.eye(len(values))])
            bounds = (low - values) / span, (high - values) / span
            move = lsq_linear(jacobian, -np.append(here, (values - initial) / span), bounds).x
            if np.abs(jacobian[: len(here)] @ move).max() < _CONVERGED_SHIFT:
                break
            for damping in (1, 0.5, 0.2):  # shorten a step that makes a feature vanish
                trial = (values + damping * move * span).clip(low, high)
                if np.isfinite(residuals(found := simulate(trial.tolist()))).all():
                    values, features = trial, found
                    break
            update(count + 1, "")
    here = residuals(features)
    covariance = np.linalg.inv(jacobian.T @ jacobian)
    relative_stderr, degrees_of_freedom = np.sqrt(np.diag(covariance)), len(here) - len(values)
    widening = max(1, math.sqrt(here @ here / degrees_of_freedom)) if degrees_of_freedom > 0 else 1
    return FeatureFit(
        parameters,
        values,
        np.where(relative_stderr > 0.25, np.inf, relative_stderr * span * widening),
        covariance / np.outer(relative_stderr, relative_stderr),
        features,
        match_features(measured, features),
        float(np.sqrt(np.mean(here**2))),
    )


@dataclass(frozen=True, eq=False)
class SweepComparison:
    """Measured sweeps, by name, beside the simulated features of their devices."""

    names: Sequence[str]
    sweeps: Sequence[SweepFeatures]
    simulated: Sequence[Sequence[SimulatedFeature]]
    """The simulated features for each sweep."""

    @cached_property
    def matches(self) -> list[Match]:
        """Each measured feature, with its simulated counterpart if it has one."""
        return match_features([sweep.features for sweep in self.sweeps], self.simulated)

    def notices(self) -> Iterator[Notice]:
        """Yield notices about featureless sweeps, and about features that are unmatched or near the noise."""
        for name, sweep, simulated in zip(self.names, self.sweeps, self.simulated, strict=True):
            if sweep.verdict == "noise":
                yield Notice("only-noise", f"{name} holds only noise. Check the channel, and the coupling.")
            elif sweep.verdict == "featureless":
                middle = sweep.wavelength_nm[[0, -1]].mean()
                simulated_nm = [one.wavelength_nm for one in simulated]
                nearest = min(simulated_nm, key=lambda at: abs(at - middle), default=None)
                hint = f" The nearest simulated one is at {nearest:.0f} nm." if nearest else ""
                message = f"{name} shows light, but no feature: neither an edge nor a resonance.{hint}"
                yield Notice("no-features", message)
        for match in self.matches:
            measured = match.measured
            feature = f"{self.names[match.sweep]}: the {measured.kind} at {measured.wavelength_nm:.1f} nm"
            if measured.near_noise:
                message = f"{feature} is near the noise, and may be off by more than it seems."
                yield Notice("near-noise", message)
            if match.simulated is None:
                yield Notice(
                    "feature-unmatched",
                    f"{feature} has no simulated one of its kind within {MAX_MATCH_DISTANCE:.0%}, and is not "
                    'used. Check the spec, and for TM light set gap = "TM".',
                )
