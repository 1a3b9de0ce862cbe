"""Choosing how the gradients of a lattice's figures are computed. A *figure* is one number of the summary.

Analytic models serve the figures that they know, and finite differences serve the rest. An analytic model is
always given a spec with a period. If the user's spec chooses its period, `TunedModel` makes that choice.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.bands.band_edge_model import BandEdgeModel
from fabkit.crystals.bands.solve import requested_gap_kind
from fabkit.crystals.defects.waveguide_model import SMOOTH_PRODUCT, WaveguideModel
from fabkit.crystals.design.cavity_model import CavityModel
from fabkit.crystals.design.figures import reduced_spec
from fabkit.geometry.from_spec import given_period_nm, given_wavelength_nm
from fabkit.search.finite_differences import CombinedModel, FiniteDifferenceModel, Mapper, required_figures
from fabkit.search.gradient_model import Evaluation, GradientModel, LostModeError
from fabkit.search.parameters import Parameter, with_values
from fabkit.spec.base import unchecked_copy
from fabkit.spec.lattice import LatticeSpec

Solver = Callable[[LatticeSpec, Sequence[str]], Mapping[str, float]]
"""Returns some figures of a spec with plain numbers, from a converged solve."""

SURROGATES = {"group_index_bandwidth_product": SMOOTH_PRODUCT}
"""For each figure that is not smooth, the smooth one that is maximised in its place."""

_PERIOD_RANGE = (0.5, 1.8)
"""The bounds of a period that the solver chooses, as multiples of that of the first design."""
_MAX_EXTRAPOLATION = 1e-3
"""The relative change of the period over which figures are extrapolated, rather than solved again."""
_MAX_TUNING_STEPS = 5
"""The limit on Newton steps in the period. One or two are usually enough."""


def analytic_models(spec: LatticeSpec) -> list[Any]:
    """Return the classes of the analytic models that suit a spec with a period, in order of preference.

    Each is a `GradientModel`, and has the figures in its `KEYS`.
    """
    models: list[Any] = [BandEdgeModel] if BandEdgeModel.suits(spec) else []
    models += [WaveguideModel] if any(defect.is_waveguide for defect in spec.defects) else []
    models += [CavityModel] if CavityModel.suits(spec) else []
    return models


def lattice_model(
    spec: LatticeSpec,
    parameters: Sequence[Parameter],
    keys: Sequence[str],
    solver: Solver,
    first_period_nm: Callable[[], float],
    mapper: Mapper = map,
) -> GradientModel:
    """Return the model of these figures.

    `first_period_nm` gives the period of the first design, and is called only if the spec chooses its period.
    `mapper` runs the solves of finite differences.
    """
    wavelength_nm = given_wavelength_nm(spec)
    if wavelength_nm is None:
        return _model_with_period(spec, parameters, keys, solver, mapper)
    period_nm = first_period_nm()
    mask = spec.mask and unchecked_copy(spec.mask, wavelength_nm=None)
    fixed = unchecked_copy(spec, period_nm=period_nm, wavelength_nm=None, tune=None, mask=mask)
    if not any(set(keys) & set(model.KEYS) for model in analytic_models(fixed)):
        return _finite_differences(spec, parameters, keys, solver, mapper)
    if not spec.tune and all(map(_is_in_defect, parameters)):
        return _model_with_period(fixed, parameters, keys, solver, mapper)
    period = Parameter(("period_nm",), period_nm, _PERIOD_RANGE[0] * period_nm, _PERIOD_RANGE[1] * period_nm)
    tuned_keys = _tuned_keys(spec)
    wanted = [key for key in dict.fromkeys([*keys, *tuned_keys]) if key != "period_nm"]
    inner = _model_with_period(fixed, [*parameters, period], wanted, solver, mapper)
    return TunedModel(inner, tuned_keys, wavelength_nm, period)


def _tuned_keys(spec: LatticeSpec) -> list[str]:
    """Return the wavelengths in the summary whose harmonic mean the period puts on `wavelength_nm`."""
    if spec.tune:
        return [
            {"cavity": "wavelength_nm", "waveguide": "cutoff_nm", "slow-light": "slow_light_center_nm"}[
                spec.tune
            ]
        ]
    return [f"{str(requested_gap_kind(spec)).lower()}_{edge}_nm" for edge in ("from", "to")]


def _is_in_defect(parameter: Parameter) -> bool:
    return all(path.startswith("defects.") for path in parameter.paths)


def _model_with_period(
    spec: LatticeSpec, parameters: Sequence[Parameter], keys: Sequence[str], solver: Solver, mapper: Mapper
) -> GradientModel:
    """Return the analytic models that know some of the figures, with finite differences for the others."""
    models: list[GradientModel] = []
    if "period_nm" in keys:
        keys = [key for key in keys if key != "period_nm"]
        models.append(_GivenPeriod(given_period_nm(spec), parameters))
    for model in analytic_models(spec):
        if set(keys) & set(model.KEYS):
            models.append(
                model(spec, parameters) if model is WaveguideModel else model(spec, parameters, keys)
            )
            keys = [key for key in keys if key not in model.KEYS]
    if keys:
        models.append(_finite_differences(spec, parameters, keys, solver, mapper))
    return models[0] if len(models) == 1 else CombinedModel(models)


def _finite_differences(
    spec: LatticeSpec, parameters: Sequence[Parameter], keys: Sequence[str], solver: Solver, mapper: Mapper
) -> FiniteDifferenceModel:
    """Return the finite-difference model, which skips the parameters of parts that are not solved."""

    def reduced(values: Sequence[float]) -> LatticeSpec:
        return reduced_spec(with_values(spec, parameters, values), keys)

    def is_used(parameter: Parameter) -> bool:
        low, high = (with_values(start, [parameter], [value]) for value in (parameter.low, parameter.high))
        return reduced_spec(low, keys) != reduced_spec(high, keys)

    start = with_values(spec, parameters, [one.start for one in parameters])
    varied = [index for index, parameter in enumerate(parameters) if is_used(parameter)]
    return FiniteDifferenceModel(
        lambda values: solver(reduced(values.tolist()), keys), parameters, varied=varied, mapper=mapper
    )


@dataclass(frozen=True, eq=False)
class _GivenPeriod:
    """The model of the figure `period_nm`, where that is one of the parameters or else is `period_nm`."""

    period_nm: float | None
    parameters: Sequence[Parameter]

    def evaluate(self, values: Floats, nearby: Evaluation | None) -> Evaluation:
        gradient = np.array(["period_nm" in one.paths for one in self.parameters], float)
        period_nm = gradient @ values if gradient.any() else self.period_nm or np.nan
        return Evaluation({"period_nm": float(period_nm)}, {"period_nm": gradient})


@dataclass(frozen=True, eq=False)
class TunedModel:
    """A model whose period keeps a mode or the middle of a gap on a wavelength.

    The period a is the last parameter of `inner`. By the implicit function theorem, da/dp = −(∂λ/∂p)/(∂λ/∂a)
    for each other parameter p, where λ is the harmonic mean of the figures `tuned_keys`.
    """

    inner: GradientModel
    tuned_keys: Sequence[str]
    wavelength_nm: float
    period: Parameter

    def evaluate(self, values: Floats, nearby: Evaluation | None) -> Evaluation:
        """Predict the period from `nearby`, correct it by Newton's method, and return the figures there."""
        period_nm, solved = self.period.start, None
        if nearby is not None:
            nearby_values, solved = nearby.state
            period_nm = nearby.values["period_nm"] + nearby.gradients["period_nm"] @ (values - nearby_values)
        for _ in range(_MAX_TUNING_STEPS):
            period_nm = float(np.clip(period_nm, self.period.low, self.period.high))
            solved = self.inner.evaluate(np.append(values, period_nm), solved)
            edges_nm = np.array([*required_figures(solved.values, self.tuned_keys).values()])
            tuned_nm = 1 / np.mean(1 / edges_nm)
            slopes = (
                (tuned_nm / edges_nm) ** 2
                / len(edges_nm)
                @ [solved.gradients[key] for key in self.tuned_keys]
            )
            correction_nm = (self.wavelength_nm - tuned_nm) / slopes[-1]
            period_nm += correction_nm
            if abs(correction_nm) < _MAX_EXTRAPOLATION * period_nm:
                break
        else:
            raise LostModeError(
                f"No period near {self.period.start:.0f} nm keeps the design on {self.wavelength_nm:g} nm."
            )
        period_slopes = -slopes[:-1] / slopes[-1]
        partials = solved.gradients
        figures = {key: solved.values[key] + one[-1] * correction_nm for key, one in partials.items()}
        gradients = {key: one[:-1] + one[-1] * period_slopes for key, one in partials.items()}
        inner_predict = solved.predict
        predict = inner_predict and (
            lambda other: inner_predict(np.append(other, period_nm + period_slopes @ (other - values)))
        )
        return Evaluation(
            figures | {"period_nm": period_nm},
            gradients | {"period_nm": period_slopes},
            (values, solved),
            predict,
            solved.warm_start,
        )
