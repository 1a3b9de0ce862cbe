"""The objective of a fit: the residuals of all its spectra, as a function of the sample's parameters.

A `point` is the vector of parameters scaled to the unit cube, in which 0 and 1 are each parameter's bounds. A
spectrum's scale factor or baseline enters linearly, and takes its least-squares value at every point.

A *baseline* is a smooth gain and offset for a spectrum without a reference; its *form* is its set of basis
functions, which is a generic *trial* form until the sample is roughly known. A *quadrature* is the set of
wavelengths and angles over which the instrument response is averaged. A *layer crossing*, the unit of work,
is a transfer-matrix step through one layer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.fitting.baseline import (
    Baseline,
    BaselineSpace,
    bayesian_criterion,
    best_baseline,
    detrended_rms,
    trial_baseline,
)
from fabkit.fitting.instrument import Observation, Quadrature
from fabkit.fitting.model import Model, Samples

_SEARCH_POINTS = 600
"""The number of points of each spectrum that the global search uses; the final minimisation uses all. The
value is a heuristic: fewer points are faster, but tell neighbouring fringe orders apart less well.
"""
_CALL_WORK, _POINT_WORK = 5e4, 40
"""Rough overheads in layer crossings: of one call of the solver, and of the indices at one wavelength."""
_NEAR_NORMAL_DEG = 8
"""Up to this angle, the search simulates unpolarised light as s light, which halves its work. The two differ
in second order of the angle, and the final minimisation removes the error.
"""
_PENALTY_RESIDUAL = 10.0
"""The residual given to a sample that cannot exist, such as one with more oxide than its pores can hold. It
only has to exceed any true residual, which is of order 1.
"""


@dataclass(frozen=True, eq=False)
class Objective:
    """The residuals of a model against measured spectra. Call `with_quadratures` before evaluating them."""

    model: Model
    observations: Sequence[Observation]
    free_scale: bool
    """Whether each spectrum is multiplied by a fitted factor."""
    baselines: Sequence[Baseline | None]
    """The form of each spectrum's baseline, or None if it has none."""
    quadratures: Sequence[Quadrature] = ()

    @classmethod
    def of(cls, model: Model, observations: Sequence[Observation], free_scale: bool) -> "Objective":
        """Return the objective with trial baselines. If there are any, `free_scale` is switched off."""
        baselines = [trial_baseline(one.measurement) if one.baseline else None for one in observations]
        return cls(model, observations, free_scale and not any(baselines), baselines)

    @cached_property
    def bounds(self) -> Floats:
        """The lower and the upper bounds, of shape (2, parameters)."""
        return np.array([(parameter.low, parameter.high) for parameter in self.model.parameters]).T

    @cached_property
    def measured(self) -> list[Floats]:
        """The measured values of each spectrum."""
        return [observation.measurement.values for observation in self.observations]

    @cached_property
    def baseline_spaces(self) -> list[BaselineSpace | None]:
        """Each spectrum's baseline as orthonormal bases, or None if it has none."""
        spectra = zip(self.baselines, self.observations, strict=True)
        return [form.space(observation.measurement) if form else None for form, observation in spectra]

    @property
    def baseline_terms(self) -> int:
        """The number of coefficients in all the baselines."""
        return sum(form.terms for form in self.baselines if form)

    @property
    def signal_rms(self) -> Floats:
        """For each spectrum, the RMS about its mean or its baseline, which the sample has to explain."""
        each = zip(self.baselines, (one.measurement for one in self.observations), strict=True)
        return np.array([detrended_rms(form, one) if form else np.std(one.values) for form, one in each])

    def values(self, point: Floats) -> Floats:
        """Return the parameters' values at a point of the unit cube."""
        low, high = self.bounds
        return np.asarray(low + point * (high - low)).clip(low, high)

    def point(self, values: Sequence[float] | Floats) -> Floats:
        """Return the point of the unit cube for these values. Any scale factors after them are ignored."""
        low, high = self.bounds
        return np.asarray((np.asarray(values)[: len(low)] - low) / (high - low)).clip(0, 1)

    def sample(self, point: Floats) -> Samples:
        """Return the model's sample at a point of the unit cube."""
        return self.model.sample(self.values(point).tolist())

    def responses(self, point: Floats) -> list[Floats]:
        """Return the simulated R or T for each spectrum, before any scale factor or baseline."""
        sample = self.sample(point)
        each = zip(self.observations, self.quadratures, strict=True)
        return [quadrature.simulate(observation.immersed_sample(sample)) for observation, quadrature in each]

    def scales(self, responses: Sequence[Floats]) -> list[float]:
        """Return the least-squares factor on each response, or an empty list if the scales are not free."""
        spectra = zip(responses, self.measured, strict=True) if self.free_scale else ()
        factors = [curve @ values / (curve @ curve + 1e-300) for curve, values in spectra]
        return [float(np.clip(factor, *self.model.scale_bounds)) for factor in factors]

    def signals(self, responses: Sequence[Floats], scales: Sequence[float] = ()) -> list[Floats]:
        """Return the signal that each response would give, with the given `scales` or else the best."""
        factors = scales or self.scales(responses) or [1.0] * len(responses)
        spectra = zip(responses, factors, self.baseline_spaces, strict=True)
        return [space.signal(curve) if space else scale * curve for curve, scale, space in spectra]

    def residuals(self, point: Floats, scales: Sequence[float] = ()) -> Floats:
        """Return the measured minus the simulated values of all the spectra, concatenated and finite.

        Every residual is `_PENALTY_RESIDUAL` if the sample at `point` cannot exist or cannot be solved.
        `scales` are fixed scale factors, which replace the least-squares ones. Each parameter with a prior
        adds one residual at the end.
        """
        prior = self.model.noise_std * self.values(point)[list(self.model.priors)]
        measured = np.concatenate([*self.measured, np.zeros(len(prior))])
        try:
            simulated = np.concatenate([*self.signals(self.responses(point), scales), prior])
        except (InputError, np.linalg.LinAlgError):
            return np.full(len(measured), _PENALTY_RESIDUAL)
        return np.asarray(np.nan_to_num(measured - simulated, nan=_PENALTY_RESIDUAL).clip(-1e7, 1e7))

    def bic(self, point: Floats) -> float:
        """Return the Bayesian information criterion, by which fits with different baselines are compared."""
        residuals = self.residuals(point)
        sum_of_squares = float(residuals @ residuals)
        return bayesian_criterion(np.concatenate(self.measured), sum_of_squares, self.baseline_terms)

    def with_quadratures(self, point: Floats) -> tuple["Objective", bool]:
        """Return the objective with quadratures refined at `point`, and whether they all converged."""
        sample = self.sample(point)
        quadratures, converged = zip(*(one.quadrature(sample) for one in self.observations), strict=True)
        return replace(self, quadratures=quadratures), all(converged)

    def with_best_baselines(self, point: Floats) -> "Objective":
        """Return the objective with the best baselines for the sample at `point`; unchanged if that fails."""
        try:
            each = zip(self.observations, self.responses(point), strict=True)
            forms = [best_baseline(one.measurement, curve) if one.baseline else None for one, curve in each]
        except (InputError, np.linalg.LinAlgError):
            return self
        return replace(self, baselines=forms)

    def with_extended_baselines(self) -> "Objective":
        """Return the objective with more flexible baselines. See `Baseline.extended`."""
        spectra = zip(self.baselines, self.measured, strict=True)
        return replace(self, baselines=[form and form.extended(len(values)) for form, values in spectra])

    def for_search(self, point: Floats) -> "Objective":
        """Return a cheaper approximation for the global search, with quadratures refined at `point`."""
        each = zip(self.observations, self.quadratures, strict=True)
        observations = [_simplify(observation, quadrature.isotropic) for observation, quadrature in each]
        return replace(self, observations=observations).with_quadratures(point)[0]

    def work(self, point: Floats) -> float:
        """Return the estimated work of one evaluation, in layer crossings (see `Sample.cost`)."""
        samples, work = self.sample(point), 0.0
        for observation, quadrature in zip(self.observations, self.quadratures, strict=True):
            wavelengths, rays = quadrature.size
            overhead = min(rays, 2) * (_CALL_WORK + _POINT_WORK * wavelengths)  # one call per polarisation
            work += overhead + observation.immersed_sample(samples).cost * wavelengths * rays
            work += _CALL_WORK * observation.baseline
        return work


def _simplify(observation: Observation, isotropic: bool) -> Observation:
    """Return the subsampled observation, with s polarisation for unpolarised light near normal incidence."""
    setup = observation.setup
    is_near_normal = abs(setup.angle_deg) <= _NEAR_NORMAL_DEG and not setup.cone_deg
    is_near_normal &= observation.measurement.angle_deg is None
    if isotropic and is_near_normal and setup.polarization == "unpolarized":
        observation = replace(observation, setup=replace(setup, polarization="s"))
    return subsample(observation, _SEARCH_POINTS)


def subsample(observation: Observation, points: int) -> Observation:
    """Return the observation reduced to `points` points, unless it has at most 1.5 times as many.

    One point is taken from each of that many equal intervals. Its position there is pseudo-random, so that no
    fringe is aliased. An angle scan is kept whole, since its dip may span only a few points.
    """
    measured = observation.measurement
    if len(measured.values) <= 1.5 * points or measured.angle_deg is not None:
        return observation
    edges = np.linspace(0, len(measured.values), points + 1).astype(int)
    kept = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    sparse = replace(measured, wavelength_nm=measured.wavelength_nm[kept], values=measured.values[kept])
    return replace(observation, measurement=sparse)
