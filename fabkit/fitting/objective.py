"""What a fit minimises: the residuals of all its spectra, as a function of a point in the unit cube."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.fitting.baseline import (
    Baseline,
    BaselineSpace,
    best_baseline,
    information,
    trial_baseline,
    unexplained,
)
from fabkit.fitting.instrument import Observation, Quadrature
from fabkit.fitting.model import Model, Samples

SCALE_BOUNDS = 0.2, 5.0

_SEARCH_POINTS = 600  # of each spectrum; the search takes a sample, and the last descent takes all
_CALL_WORK, _POINT_WORK = 5e4, 40  # what a call of the solver costs besides, and each wavelength's indices
_NEAR_NORMAL_DEG = 8
_IMPOSSIBLE = 10.0  # the residual of a sample that cannot exist, such as one with more oxide than room


@dataclass(frozen=True, eq=False)
class Objective:
    """The cube spans the model's parameters. Scales and baselines take their best values at each point."""

    model: Model
    observations: Sequence[Observation]
    free_scale: bool
    baselines: Sequence[Baseline | None]
    quadratures: Sequence[Quadrature] = ()

    @classmethod
    def of(cls, model: Model, observations: Sequence[Observation], free_scale: bool) -> "Objective":
        """With trial baselines. A baseline includes a scale, so there is then no other."""
        baselines = [trial_baseline(one.measurement) if one.baseline else None for one in observations]
        return cls(model, observations, free_scale and not any(baselines), baselines)

    @cached_property
    def bounds(self) -> Floats:
        """The lower and the upper, of shape (2, parameters)."""
        return np.array([(one.low, one.high) for one in self.model.parameters]).T

    @cached_property
    def measured(self) -> list[Floats]:
        return [one.measurement.values for one in self.observations]

    @cached_property
    def spaces(self) -> list[BaselineSpace | None]:
        each = zip(self.baselines, self.observations, strict=True)
        return [form.of(one.measurement) if form else None for form, one in each]

    @property
    def terms(self) -> int:
        """Of all the baselines."""
        return sum(form.terms for form in self.baselines if form)

    @property
    def variations(self) -> Floats:
        """For each spectrum, the RMS of what there is for the sample to explain."""
        each = zip(self.baselines, (one.measurement for one in self.observations), strict=True)
        return np.array([unexplained(form, one) if form else np.std(one.values) for form, one in each])

    def values(self, point: Floats) -> Floats:
        low, high = self.bounds
        return np.asarray(low + point * (high - low)).clip(low, high)

    def point(self, values: Sequence[float] | Floats) -> Floats:
        low, high = self.bounds
        return np.asarray((np.asarray(values)[: len(low)] - low) / (high - low)).clip(0, 1)

    def sample(self, point: Floats) -> Samples:
        return self.model.sample(self.values(point).tolist())

    def responses(self, point: Floats) -> list[Floats]:
        """The sample's own R or T, for each spectrum."""
        sample = self.sample(point)
        return [
            rule.read(one.place(sample))
            for one, rule in zip(self.observations, self.quadratures, strict=True)
        ]

    def scales(self, responses: Sequence[Floats]) -> list[float]:
        """The best factor on each response, if they are free."""
        each = zip(responses, self.measured, strict=True) if self.free_scale else ()
        return [
            float(np.clip(curve @ values / (curve @ curve + 1e-300), *SCALE_BOUNDS)) for curve, values in each
        ]

    def recorded(self, responses: Sequence[Floats], scales: Sequence[float] = ()) -> list[Floats]:
        """What the spectrometer would have recorded, with these scales or else the best."""
        factors = scales or self.scales(responses) or [1.0] * len(responses)
        each = zip(responses, factors, self.spaces, strict=True)
        return [space.recorded(curve) if space else scale * curve for curve, scale, space in each]

    def residuals(self, point: Floats, scales: Sequence[float] = ()) -> Floats:
        measured = np.concatenate(self.measured)
        try:
            simulated = np.concatenate(self.recorded(self.responses(point), scales))
        except (InputError, np.linalg.LinAlgError):
            return np.full(len(measured), _IMPOSSIBLE)
        return np.asarray(np.nan_to_num(measured - simulated, nan=_IMPOSSIBLE).clip(-1e7, 1e7))

    def information(self, point: Floats) -> float:
        """The criterion by which fits with different baselines are compared."""
        residuals = self.residuals(point)
        return information(np.concatenate(self.measured), float(residuals @ residuals), self.terms)

    def settled_at(self, point: Floats) -> tuple["Objective", bool]:
        """With averages over the line shape and the cone that suit this sample; and whether they converge."""
        sample = self.sample(point)
        quadratures, converged = zip(*(one.quadrature(sample) for one in self.observations), strict=True)
        return replace(self, quadratures=quadratures), all(converged)

    def levelled_at(self, point: Floats) -> "Objective":
        """With the baselines that suit this sample."""
        try:
            each = zip(self.observations, self.responses(point), strict=True)
            forms = [best_baseline(one.measurement, curve) if one.baseline else None for one, curve in each]
        except (InputError, np.linalg.LinAlgError):
            return self
        return replace(self, baselines=forms)

    def enriched(self) -> "Objective":
        """With baselines that can bend more."""
        each = zip(self.baselines, self.measured, strict=True)
        return replace(self, baselines=[form and form.richer(len(values)) for form, values in each])

    def quick(self, point: Floats) -> "Objective":
        """A cheaper stand-in for the search, settled at `point`."""
        each = zip(self.observations, self.quadratures, strict=True)
        return replace(self, observations=[_quick(one, rule.isotropic) for one, rule in each]).settled_at(
            point
        )[0]

    def work(self, point: Floats) -> float:
        """Of one evaluation, in layer crossings."""
        samples, work = self.sample(point), 0.0
        for observation, rule in zip(self.observations, self.quadratures, strict=True):
            w, rays = rule.size
            work += min(rays, 2) * (_CALL_WORK + _POINT_WORK * w) + observation.place(samples).cost * w * rays
            work += _CALL_WORK * observation.baseline
        return work


def _quick(observation: Observation, isotropic: bool) -> Observation:
    """Near the normal of an isotropic sample, s light stands for both."""
    setup = observation.setup
    if (
        isotropic
        and abs(setup.angle_deg) <= _NEAR_NORMAL_DEG
        and setup.polarization == "unpolarized"
        and not setup.cone_deg
    ):
        observation = replace(observation, setup=replace(setup, polarization="s"))
    return thinned(observation, _SEARCH_POINTS)


def thinned(observation: Observation, points: int) -> Observation:
    """One point from each of so many equal runs, at an uneven place in it, so that no fringe is aliased."""
    measured = observation.measurement
    if len(measured.values) <= 1.5 * points:
        return observation
    edges = np.linspace(0, len(measured.values), points + 1).astype(int)
    kept = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    sparse = replace(measured, wavelength_nm=measured.wavelength_nm[kept], values=measured.values[kept])
    return replace(observation, measurement=sparse)
