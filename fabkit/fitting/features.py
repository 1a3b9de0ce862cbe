"""Matching measured edges and resonances to simulated ones, and fitting a model to their wavelengths."""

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

MATCH_REACH = 0.08
"""A measured feature is matched only within this share of its wavelength."""

_STEP = 0.05  # of a parameter's range; a smaller one would show the solver's change of basis
_MOST_STEPS = 6
_SETTLED = 0.15  # of each feature's uncertainty


@dataclass(frozen=True)
class SimulatedFeature:
    name: Hashable
    """Stays the same as the parameters change."""
    kind: Literal["edge", "resonance"]
    wavelength_nm: float
    error_nm: float
    passes: Literal["short", "long"] | None = None
    Q: float | None = None


@dataclass(frozen=True)
class Match:
    sweep: int
    measured: Feature
    simulated: SimulatedFeature | None


Simulate = Callable[[Sequence[float]], Sequence[Sequence[SimulatedFeature]]]
"""From the parameters' values to the features of each sweep's device."""


@dataclass(frozen=True, eq=False)
class FeatureFit:
    """See `diagnosis.Estimate`."""

    parameters: Sequence[Parameter]
    values: Floats
    stderr: Floats
    correlations: Floats
    simulated: Sequence[Sequence[SimulatedFeature]]
    matches: Sequence[Match]
    misfit: float
    """The RMS of the misses, each over its uncertainty."""


def match_features(
    measured: Sequence[Sequence[Feature]], simulated: Sequence[Sequence[SimulatedFeature]]
) -> list[Match]:
    """In each sweep, the nearest pairing of like with like. An edge must pass light on the same side."""
    matches = []
    for sweep, (found, expected) in enumerate(zip(measured, simulated, strict=True)):
        distances = np.array([[_distance(one, other) for other in expected] for one in found])
        distances = distances.reshape(len(found), len(expected))
        pairs = {
            row: column
            for row, column in zip(*linear_sum_assignment(distances**2), strict=True)
            if distances[row, column] < MATCH_REACH
        }
        matches += [
            Match(sweep, one, expected[pairs[row]] if row in pairs else None) for row, one in enumerate(found)
        ]
    return matches


def _distance(measured: Feature, simulated: SimulatedFeature) -> float:
    alike = (measured.kind, measured.passes) == (simulated.kind, simulated.passes)
    return min(abs(math.log(simulated.wavelength_nm / measured.wavelength_nm)) if alike else 1, MATCH_REACH)


def fit_features(
    parameters: Sequence[Parameter],
    simulate: Simulate,
    measured: Sequence[Sequence[Feature]],
    start: Sequence[Sequence[SimulatedFeature]],
) -> FeatureFit | None:
    """Gauss–Newton on the matched wavelengths, from the features at the `start`. None if nothing matches.

    Features near the noise count only if there are no others. Each parameter has a weak pull to its start,
    one deviation over its whole range, which settles what the features cannot.
    """
    matched = [one for one in match_features(measured, start) if one.simulated]
    used = [
        (one.sweep, one.measured, one.simulated)
        for one in matched
        if one.simulated
        and not (one.measured.near_noise and any(not other.measured.near_noise for other in matched))
    ]
    if not used:
        return None
    sigma = np.array([math.hypot(found.uncertainty_nm, expected.error_nm) for _, found, expected in used])
    low, high, first = np.array([(one.low, one.high, one.start) for one in parameters]).T
    span = high - low

    def misses(features: Sequence[Sequence[SimulatedFeature]]) -> Floats:
        """Over their uncertainties; NaN for a feature that is gone."""
        known = [{one.name: one.wavelength_nm for one in each} for each in features]
        return (
            np.array([known[sweep].get(own.name, np.nan) - found.wavelength_nm for sweep, found, own in used])
            / sigma
        )

    def slopes(values: Floats, here: Floats) -> Floats:
        steps = np.diag(np.where(values > (low + high) / 2, -_STEP, _STEP))
        columns = [(misses(simulate((values + step * span).tolist())) - here) / step.sum() for step in steps]
        return np.nan_to_num(np.column_stack(columns))

    values, features = first, start
    with progress("Fitting the features", _MOST_STEPS) as update:
        for count in range(_MOST_STEPS):
            here = misses(features)
            if count < 2:  # the slopes then hardly change, and each costs a solve
                jacobian = np.vstack([slopes(values, here), np.eye(len(values))])
            bounds = (low - values) / span, (high - values) / span
            move = lsq_linear(jacobian, -np.append(here, (values - first) / span), bounds).x
            if np.abs(jacobian[: len(here)] @ move).max() < _SETTLED:
                break
            for share in (1, 0.5, 0.2):
                trial = (values + share * move * span).clip(low, high)
                if np.isfinite(misses(found := simulate(trial.tolist()))).all():
                    values, features = trial, found
                    break
            update(count + 1, "")
    here = misses(features)
    covariance = np.linalg.inv(jacobian.T @ jacobian)
    spread, spare = np.sqrt(np.diag(covariance)), len(here) - len(values)
    widening = max(1, math.sqrt(here @ here / spare)) if spare > 0 else 1
    return FeatureFit(
        parameters,
        values,
        np.where(spread > 0.25, np.inf, spread * span * widening),
        covariance / np.outer(spread, spread),
        features,
        match_features(measured, features),
        float(np.sqrt(np.mean(here**2))),
    )


@dataclass(frozen=True, eq=False)
class SweepComparison:
    names: Sequence[str]
    sweeps: Sequence[SweepFeatures]
    simulated: Sequence[Sequence[SimulatedFeature]]
    """For each sweep."""

    @cached_property
    def matches(self) -> list[Match]:
        return match_features([sweep.features for sweep in self.sweeps], self.simulated)

    def notices(self) -> Iterator[Notice]:
        for name, sweep, simulated in zip(self.names, self.sweeps, self.simulated, strict=True):
            if sweep.verdict == "noise":
                yield Notice("only-noise", f"{name} holds only noise. Check the channel, and the coupling.")
            elif sweep.verdict == "featureless":
                middle = sweep.wavelength_nm[[0, -1]].mean()
                nearest = min(
                    (one.wavelength_nm for one in simulated), key=lambda at: abs(at - middle), default=None
                )
                hint = f" The nearest simulated one is at {nearest:.0f} nm." if nearest else ""
                yield Notice(
                    "no-features",
                    f"{name} shows light, but no feature: neither an edge nor a resonance.{hint}",
                )
        for match in self.matches:
            feature = (
                f"{self.names[match.sweep]}: the {match.measured.kind} at "
                f"{match.measured.wavelength_nm:.1f} nm"
            )
            if match.measured.near_noise:
                yield Notice(
                    "near-noise", f"{feature} is near the noise, and may be off by more than it seems."
                )
            if match.simulated is None:
                yield Notice(
                    "feature-unmatched",
                    f"{feature} has no simulated one of its kind within {MATCH_REACH:.0%}, and is not used. "
                    'Check the spec, and for TM light set gap = "TM".',
                )
