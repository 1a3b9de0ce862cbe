"""Fitting a sample's parameters to its measured spectra."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.core.threads import serially
from fabkit.fitting.instrument import Observation, Quadrature
from fabkit.fitting.minima import GLOBAL, Effort, Minimum, descend, jacobian, search
from fabkit.fitting.model import Model, Samples
from fabkit.fitting.uncertainty import Uncertainty, estimate
from fabkit.search.parameters import Parameter

MAX_JACOBIAN = 5_000_000
MAX_FIT_CROSSINGS = 4e9
"""Layers × simulated wavelengths × angles × parameters, which is one step of a fit: up to a minute."""

_SEARCH_POINTS = 600  # of each spectrum; the search takes a sample, and the last descent takes all
_SEARCH_WORK = 4e9  # in layer crossings, of about 5 ns each
_CALL_WORK, _POINT_WORK = 5e4, 40  # what a call of the solver costs besides, and each wavelength's indices
_SHARED_WORK = 1e6  # less than this is not worth sharing among threads
_CLOSE = 0.35  # of the spectra's own variation
_MIN_BUDGET = 300
_NEAR_NORMAL_DEG = 8
_POLISHED = 4
_PATTERNED_POLISH = 1e-5  # of the cost: far inside a standard error, and each step is dear
_IMPOSSIBLE = 10.0  # the residual of a sample that cannot exist, such as one with more oxide than room


@dataclass(frozen=True, eq=False)
class Fit:
    parameters: Sequence[Parameter]
    """The sample's, and then each spectrum's scale if those are free."""
    values: Floats
    uncertainty: Uncertainty
    observations: Sequence[Observation]
    simulated: Sequence[Floats]
    residuals: Sequence[Floats]
    rivals: Sequence[tuple[Floats, float]]
    """The values and the RMS of the next best minima."""
    converged: bool
    """Whether the averages over the line shape and the cone are."""

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(np.concatenate(self.residuals) ** 2)))

    @property
    def stderr(self) -> Floats:
        return np.where(self.uncertainty.undetermined, np.inf, np.sqrt(np.diag(self.uncertainty.covariance)))

    @property
    def correlations(self) -> Floats:
        """NaN for a parameter that is undetermined."""
        error = np.where(np.isfinite(self.stderr) & (self.stderr > 0), self.stderr, np.nan)
        return np.asarray(self.uncertainty.covariance / np.outer(error, error)).clip(-1, 1)


@dataclass(frozen=True, eq=False)
class _Objective:
    """The residuals as a function of a point in the unit cube."""

    model: Model
    observations: Sequence[Observation]
    low: Floats
    high: Floats
    quadratures: Sequence[Quadrature] = ()

    def values(self, point: Floats) -> Floats:
        return np.asarray(self.low + point * (self.high - self.low)).clip(self.low, self.high)

    def sample(self, point: Floats) -> Samples:
        return self.model.sample(self.values(point)[: len(self.model.parameters)].tolist())

    def simulate(self, point: Floats) -> list[Floats]:
        sample = self.sample(point)
        scales = self.values(point)[len(self.model.parameters) :].tolist() or [1.0] * len(self.quadratures)
        each = zip(self.observations, self.quadratures, scales, strict=True)
        return [scale * quadrature.read(observation.place(sample)) for observation, quadrature, scale in each]

    def residuals(self, point: Floats) -> Floats:
        measured = np.concatenate([observation.measurement.values for observation in self.observations])
        try:
            return np.nan_to_num(measured - np.concatenate(self.simulate(point)), nan=_IMPOSSIBLE).clip(
                -1e7, 1e7
            )
        except InputError:
            return np.full(len(measured), _IMPOSSIBLE)

    def settled_at(self, point: Floats) -> tuple["_Objective", bool]:
        quadratures, converged = zip(
            *(one.quadrature(self.sample(point)) for one in self.observations), strict=True
        )
        return replace(self, quadratures=quadratures), all(converged)

    def work(self, point: Floats) -> float:
        """Of one evaluation, in layer crossings."""
        samples, work = self.sample(point), 0.0
        for observation, (w, rays) in zip(
            self.observations, (one.size for one in self.quadratures), strict=True
        ):
            work += min(rays, 2) * (_CALL_WORK + _POINT_WORK * w) + observation.place(samples).cost * w * rays
        return work


def fit(
    model: Model,
    observations: Sequence[Observation],
    *,
    free_scale: bool = False,
    guesses: Sequence[Sequence[float]] = (),
    effort: Effort = GLOBAL,
) -> Fit:
    """The least-squares fit. `guesses` are further starts; good ones make less `effort` enough."""
    scales = [
        Parameter((f"measurements.{i}.scale",), 1, 0.2, 5) for i in range(len(observations) * free_scale)
    ]
    parameters = [*model.parameters, *scales]
    points = sum(len(observation.measurement.values) for observation in observations)
    if points <= len(parameters):
        raise InputError(
            f"{points} measured points cannot fix {len(parameters)} parameters. Widen the range, or fix some."
        )
    if points * len(parameters) > MAX_JACOBIAN:
        raise InputError(
            f"Measured points × parameters is {points * len(parameters):,}, over the limit of "
            f"{MAX_JACOBIAN:,}. Narrow {option('range_nm')}, or free fewer numbers."
        )
    low, high, start = np.array([(one.low, one.high, one.start) for one in parameters]).T
    starts = [
        ((np.append(guess, start[len(guess) :]) - low) / (high - low)).clip(0, 1) for guess in ((), *guesses)
    ]

    whole, _ = _Objective(model, observations, low, high).settled_at(starts[0])
    if (crossings := whole.work(starts[0]) * len(parameters)) > MAX_FIT_CROSSINGS:
        raise InputError(
            f"Layers × simulated wavelengths × angles × parameters is {crossings:.2g}, over the limit of "
            f"{MAX_FIT_CROSSINGS:.0g}. Narrow {option('range_nm')}, or free fewer numbers."
        )
    whole.simulate(starts[0])  # what is wrong at the start is the user's to correct, and not a penalty
    thinned = [
        _thinned(one, rule.isotropic) for one, rule in zip(observations, whole.quadratures, strict=True)
    ]
    quick, _ = replace(whole, observations=thinned).settled_at(starts[0])
    work = quick.work(starts[0])
    variation = np.sqrt(np.mean([np.var(one.measurement.values) for one in observations]))
    with serially() if work < _SHARED_WORK else nullcontext():
        minima = search(
            quick.residuals, starts, max(_MIN_BUDGET, int(_SEARCH_WORK / work)), _CLOSE * variation, effort
        )

    whole, converged = whole.settled_at(minima[0].point)
    close = [minimum for minimum in minima[:_POLISHED] if minimum.cost <= 1.3 * minima[0].cost]
    tolerance = 1e-10 if all(rule.isotropic for rule in whole.quadratures) else _PATTERNED_POLISH
    best, *rivals = sorted((descend(whole.residuals, one.point, tolerance, 60) for one in close), key=_cost)
    point = np.where([one.may_vanish for one in parameters] & (best.point < 1e-6), 0, best.point)
    simulated = whole.simulate(point)
    residuals = [one.measurement.values - curve for one, curve in zip(observations, simulated, strict=True)]
    in_cube = estimate(jacobian(whole.residuals, point), residuals)
    return Fit(
        parameters,
        whole.values(point),
        replace(in_cube, covariance=in_cube.covariance * np.outer(high - low, high - low)),
        observations,
        simulated,
        residuals,
        [(whole.values(rival.point), float(np.sqrt(rival.cost))) for rival in rivals],
        converged,
    )


def _cost(minimum: Minimum) -> float:
    return minimum.cost


def _thinned(observation: Observation, isotropic: bool) -> Observation:
    """A cheaper stand-in for the search.

    Near the normal of an isotropic sample, s light stands for both. Of a long spectrum, one point is taken
    from each of equal runs, at an uneven place in it, so that no fringe is aliased.
    """
    measured, setup = observation.measurement, observation.setup
    if (
        isotropic
        and abs(setup.angle_deg) <= _NEAR_NORMAL_DEG
        and setup.polarization == "unpolarized"
        and not setup.cone_deg
    ):
        observation = replace(observation, setup=replace(setup, polarization="s"))
    if len(measured.values) <= 1.5 * _SEARCH_POINTS:
        return observation
    edges = np.linspace(0, len(measured.values), _SEARCH_POINTS + 1).astype(int)
    kept = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    sparse = replace(measured, wavelength_nm=measured.wavelength_nm[kept], values=measured.values[kept])
    return replace(observation, measurement=sparse)
