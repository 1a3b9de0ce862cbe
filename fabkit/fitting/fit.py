"""Fitting a sample's parameters to its measured spectra."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.core.threads import serially
from fabkit.fitting.instrument import Observation
from fabkit.fitting.minima import DESCENT, GLOBAL, Effort, Minimum, descend, jacobian, search
from fabkit.fitting.model import Model, Samples
from fabkit.fitting.objective import SCALE_BOUNDS, Objective
from fabkit.fitting.uncertainty import Uncertainty, estimate
from fabkit.search.parameters import Parameter

SCALES = "measurements."
"""How the paths of the spectra's scales begin."""
MAX_JACOBIAN = 5_000_000
MAX_FIT_CROSSINGS = 4e9
"""Layers × simulated wavelengths × angles × parameters, which is one step of a fit: up to a minute."""

_SEARCH_WORK = 4e9  # in layer crossings, of about 5 ns each
_SHARED_WORK = 1e6  # less than this is not worth sharing among threads
_CLOSE = 0.35  # of the spectra's own variation
_MIN_BUDGET = 300
_POLISHED, _LEVELLED = 4, 8  # minima
_HOPELESS_COST = 25.0  # times the lowest: no other baseline would make up for it
_SAME_VALUE = 0.005
_CLOSE_INFORMATION = 60.0
_PATTERNED_POLISH = 1e-5  # of the cost: far inside a standard error, and each step is dear


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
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
    variations: Floats
    """For each spectrum, the RMS of what the sample has to explain: all but its mean, or its baseline."""
    baselines: Sequence[tuple[Floats, Floats] | None]
    """The gain and the offset of each spectrum that has them. `simulated` includes them."""
    referenced_stderr: Floats | None
    """What the standard errors would be if the baselines were known."""

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(np.concatenate(self.residuals) ** 2)))

    @property
    def independent_points(self) -> float:
        """How many the points count for, given the correlation of their residuals."""
        return sum(len(part) / n for part, n in zip(self.residuals, self.uncertainty.inflation, strict=True))

    @property
    def stderr(self) -> Floats:
        return np.where(self.uncertainty.undetermined, np.inf, np.sqrt(np.diag(self.uncertainty.covariance)))

    @property
    def sample(self) -> Samples:
        return self.model.sample(self.values[: len(self.model.parameters)].tolist())

    def stderr_of(self, quantities: Callable[[Samples], Floats]) -> Floats:
        """The standard errors of any numbers that follow from the sample, to first order."""
        objective, count = Objective.of(self.model, (), False), len(self.model.parameters)
        try:
            by_point = jacobian(
                lambda point: quantities(objective.sample(point)), objective.point(self.values)
            )
        except InputError:  # the best sample is on the edge of those that can exist
            return np.full(len(quantities(self.sample)), np.inf)
        slopes = by_point / np.ptp(objective.bounds, axis=0)
        variance = np.einsum("ij,jk,ik->i", slopes, self.uncertainty.covariance[:count, :count], slopes)
        is_open = slopes[:, self.uncertainty.undetermined[:count]].any(axis=1)
        return np.where(is_open, np.inf, np.sqrt(variance.clip(0)))

    @property
    def correlations(self) -> Floats:
        """NaN for a parameter that is undetermined."""
        error = np.where(np.isfinite(self.stderr) & (self.stderr > 0), self.stderr, np.nan)
        return np.asarray(self.uncertainty.covariance / np.outer(error, error)).clip(-1, 1)


@dataclass(frozen=True, eq=False)
class _Solution:
    """A minimum, with the baselines that suit it."""

    objective: Objective
    minimum: Minimum
    information: float


def fit(
    model: Model,
    observations: Sequence[Observation],
    *,
    free_scale: bool = False,
    guesses: Sequence[Sequence[float]] = (),
    effort: Effort = GLOBAL,
) -> Fit:
    """The least-squares fit. `guesses` are further starts; good ones make less `effort` enough."""
    whole = Objective.of(model, observations, free_scale)
    unknowns = len(model.parameters) + whole.free_scale * len(observations)
    _check_size(sum(map(len, whole.measured)), unknowns, whole.terms)
    starts = [whole.point(guess) for guess in ([one.start for one in model.parameters], *guesses)]
    whole, _ = whole.settled_at(starts[0])
    if (crossings := whole.work(starts[0]) * unknowns) > MAX_FIT_CROSSINGS:
        raise InputError(
            f"Layers × simulated wavelengths × angles × parameters is {crossings:.2g}, over the limit of "
            f"{MAX_FIT_CROSSINGS:.0g}. Narrow {option('range_nm')}, or free fewer numbers."
        )
    whole.responses(starts[0])  # what is wrong at the start is the user's to correct, and not a penalty
    quick = whole.quick(starts[0])
    with serially() if quick.work(starts[0]) < _SHARED_WORK else nullcontext():
        points = (_search_with_baselines if whole.terms else _search)(quick, starts, effort)

    whole, converged = whole.settled_at(points[0])
    tolerance = 1e-10 if all(rule.isotropic for rule in whole.quadratures) else _PATTERNED_POLISH
    best, *rivals = _solutions(whole, points, tolerance, 60)
    return _estimated(best, [*rivals, *(_with_richer_baselines(best) if whole.terms else ())], converged)


def _check_size(points: int, parameters: int, baseline_terms: int) -> None:
    if points <= parameters + baseline_terms:
        raise InputError(
            f"{points} measured points cannot fix {parameters + baseline_terms} parameters. Widen the range, "
            "or fix some."
        )
    if points * parameters > MAX_JACOBIAN:
        raise InputError(
            f"Measured points × parameters is {points * parameters:,}, over the limit of "
            f"{MAX_JACOBIAN:,}. Narrow {option('range_nm')}, or free fewer numbers."
        )


def _minima(objective: Objective, starts: Sequence[Floats], effort: Effort) -> list[Minimum]:
    # A start at zero roughness or spread is far cheaper than the rest of the cube.
    budget = max(_MIN_BUDGET, int(_SEARCH_WORK / objective.work(starts[0].clip(1e-9))))
    close_rms = _CLOSE * np.sqrt(np.mean(objective.variations**2))
    return search(objective.residuals, starts, budget, close_rms, effort)


def _search(objective: Objective, starts: Sequence[Floats], effort: Effort) -> list[Floats]:
    """The lowest minimum, and those that come close to it."""
    minima = _minima(objective, starts, effort)
    return [minimum.point for minimum in minima[:_POLISHED] if minimum.cost <= 1.3 * minima[0].cost]


def _search_with_baselines(objective: Objective, starts: Sequence[Floats], effort: Effort) -> list[Floats]:
    """Find minima under trial baselines, give each its own, and search again under the best one's."""
    rough = _minima(objective, starts, DESCENT if len(starts) > 1 else effort)
    points = [one.point for one in rough[:_LEVELLED] if one.cost <= _HOPELESS_COST * rough[0].cost]
    if effort is DESCENT and len(points) == 1:
        return points
    found = _solutions(objective, points, 1e-4, 20)
    further = _search(found[0].objective, [one.minimum.point for one in found[:_POLISHED]], effort)
    close = [one for one in found[:_POLISHED] if one.information < found[0].information + _CLOSE_INFORMATION]
    others = (one.minimum.point for one in close)
    return [*further, *(one for one in others if np.abs(one - further).max(axis=1).min() > 1e-3)]


def _solutions(
    objective: Objective, points: Sequence[Floats], tolerance: float, steps: int
) -> list[_Solution]:
    """The minimum below each point, best first. The form of a baseline and the minimum are found in turn."""
    found = []
    for point in points:
        own = objective
        for _ in range(2 if objective.terms else 1):
            own = own.levelled_at(point) if objective.terms else own
            minimum = descend(own.residuals, point, tolerance, steps)
            point = minimum.point
        found.append(_Solution(own, minimum, own.information(point) if objective.terms else minimum.cost))
    return sorted(found, key=lambda one: one.information)


def _with_richer_baselines(best: _Solution) -> Iterator[_Solution]:
    """The minimum under baselines that bend more, if it differs and Akaike's laxer criterion favours it."""
    plain, richer = best.objective, best.objective.enriched()
    minimum = descend(richer.residuals, best.minimum.point, 1e-5, 20)
    chi_square = sum(map(len, plain.measured)) * (1 - minimum.cost / max(best.minimum.cost, 1e-12))
    is_same = np.allclose(plain.values(minimum.point), plain.values(best.minimum.point), rtol=_SAME_VALUE)
    if chi_square > 2 * (richer.terms - plain.terms) and not is_same:
        yield _Solution(richer, minimum, richer.information(minimum.point))


def _estimated(best: _Solution, rivals: Sequence[_Solution], converged: bool) -> Fit:
    """The fit at the best minimum. Its errors allow for the scales and the baselines."""
    objective, own = best.objective, best.objective.model.parameters
    point = np.where([one.may_vanish for one in own] & (best.minimum.point < 1e-6), 0, best.minimum.point)
    responses = objective.responses(point)
    scales, simulated = objective.scales(responses), objective.recorded(responses)
    parameters = [
        *own,
        *(Parameter((f"{SCALES}{i}.scale",), 1, *SCALE_BOUNDS) for i in range(len(scales))),
    ]
    residuals = [values - curve for values, curve in zip(objective.measured, simulated, strict=True)]
    spans = np.array([one.high - one.low for one in parameters])
    by_scale = -block_diag(*responses).T * spans[-1] if scales else np.empty((sum(map(len, responses)), 0))
    slopes = np.hstack([jacobian(partial(objective.residuals, scales=scales), point), by_scale])
    in_cube = estimate(slopes, residuals)

    each = zip(objective.spaces, responses, strict=True)
    baselines, referenced = [space.split(curve) if space else None for space, curve in each], None
    if all(baselines):
        gain = np.concatenate([gain for gain, _ in filter(None, baselines)])
        with suppress(InputError):
            known = jacobian(lambda at: gain * np.concatenate(objective.responses(at)), point)
            referenced = np.sqrt(np.diag(estimate(known, residuals).covariance)) * spans

    def rival(other: _Solution) -> tuple[Floats, float]:
        # By chance alone, each further term of a baseline takes one point's share off the sum of squares.
        place, spare = other.minimum.point, (other.objective.terms - objective.terms) / len(slopes)
        its_scales = objective.scales(objective.responses(place)) if scales else []
        rms = float(np.sqrt(other.minimum.cost * (1 + spare)))
        return np.append(objective.values(place), its_scales), rms

    return Fit(
        objective.model,
        parameters,
        np.append(objective.values(point), scales),
        replace(in_cube, covariance=in_cube.covariance * np.outer(spans, spans)),
        objective.observations,
        simulated,
        residuals,
        sorted(map(rival, rivals), key=lambda one: one[1]),
        converged,
        objective.variations,
        baselines,
        referenced,
    )
