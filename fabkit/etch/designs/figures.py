"""The numbers of a stack's summary as functions of its free parameters, for `[optimize]`.

A *figure* is one number of the summary.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.checkpoint import Resources
from fabkit.core.errors import InputError
from fabkit.etch.designs import stack
from fabkit.etch.materials import resolve_materials
from fabkit.films.design.coating import score_target, scoring_grid_nm
from fabkit.films.design.coating_search import search_coating
from fabkit.films.design.problem import Illumination, TargetCurve, target_curve
from fabkit.films.design.scoring import overall_rms
from fabkit.films.layers import expand_layers
from fabkit.films.sample import FilmSample
from fabkit.films.spectrum import spectrum_grid
from fabkit.report.readouts import values_of
from fabkit.search.finite_differences import FiniteDifferenceModel, required_figures
from fabkit.search.goal import Goal, matches_any
from fabkit.search.parameters import Parameter, with_values
from fabkit.spec.base import unchecked_copy
from fabkit.spec.reflector import MAX_TARGETS
from fabkit.spec.stack import StackSpec

_EXACT_STEP = 1e-7
"""The step of a forward difference, as a fraction of a parameter's range, for a figure that is exact."""
_SEARCHED_STEP = 1e-4
"""The step of a central difference for other figures, such as a resonance, which is found by iteration."""


def summary_keys(spec: StackSpec) -> dict[str, Sequence[str]]:
    """Return the patterns of the keys that a stack's summary may have, by the table that asks for them."""
    resonance = [f"resonance_{key}" for key in ("nm", "width_nm", "Q", "depth", "shift_nm_per_riu")]
    parts = {
        "spectrum": (
            "R_max",
            "R_max_at_nm",
            "R_mean",
            "layer_count",
            "depth_um",
            "color_*",
            "dip_*",
            *resonance,
        ),
        "targets": ("rms", "targets.*.rms"),
        "etch": ("rms_from_ideal", "uncompensated_rms_from_ideal", "step_count", "charge_c", "total_time_s"),
        "tolerances": ("yield", "mean_rms", "resonance_std_nm"),
        "field": ("field_enhancement", "surface_field_enhancement"),
        "omnidirectional": ("omni*",),
    }
    present = spec.targets_by_key
    return {
        part: keys for part, keys in parts.items() if (present if part == "targets" else getattr(spec, part))
    }


def stack_model(
    spec: StackSpec, parameters: Sequence[Parameter], keys: Sequence[str]
) -> FiniteDifferenceModel:
    """Return the model of these figures.

    An RMS error alone is computed on fixed wavelengths, which resolve the fringes of the thickest film that
    the bounds allow. The steps of a recipe are rounded, so an etched film needs coarse differences.
    """
    if list(keys) == ["rms"] and not spec.etch:
        thickest = with_values(spec, parameters, [one.high for one in parameters])
        sample = FilmSample(thickest, expand_layers(thickest.layers))
        curves = [target_curve(key, target)[0] for key, target in spec.targets_by_key.items()]
        targets = [(curve, scoring_grid_nm(sample, curve)) for curve in curves]
        return FiniteDifferenceModel(partial(_rms, spec, parameters, targets), parameters, _EXACT_STEP, False)
    model = FiniteDifferenceModel(partial(_figures, _reduced(spec, keys), parameters, keys), parameters)
    return model if spec.etch else replace(model, step=_SEARCHED_STEP)


def global_search(
    spec: StackSpec, parameters: Sequence[Parameter], goal: Goal
) -> Callable[[int, float], Floats] | None:
    """Return the `Problem.global_search` of a coating, or None if the objective is not a spectrum's shape.

    The lowest or the highest `R_mean` is sought as a flat target of 0 or 1 across the spectrum. With
    `[etch]`, the search is on the ideal film. A design with its Jacobian costs one solve more than there are
    parameters.
    """
    wavelengths, angles = spectrum_grid(spec.spectrum)
    lights = [Illumination(*pair) for pair in product(angles.tolist(), spec.spectrum.polarization)]
    if goal.objective == "rms" and not goal.maximizes:
        targets = [target_curve(key, target)[0] for key, target in spec.targets_by_key.items()]
    elif goal.objective == "R_mean" and np.ptp(wavelengths) and len(lights) <= MAX_TARGETS:
        band, level = np.array([wavelengths.min(), wavelengths.max()]), np.full(2, float(goal.maximizes))
        targets = [TargetCurve(band, level, light=light) for light in lights]
    else:
        return None

    def sample_at(values: Floats) -> FilmSample:
        varied = resolve_materials(with_values(spec, parameters, values.tolist())).spec
        return FilmSample(varied, expand_layers(varied.layers))

    return lambda designs, seconds: search_coating(
        sample_at, parameters, targets, designs * (len(parameters) + 1), seconds
    )


def _reduced(spec: StackSpec, keys: Sequence[str]) -> StackSpec:
    """Return the spec without the optional studies that these figures do not need."""
    parts = summary_keys(spec)
    unused = [
        part
        for part in ("tolerances", "field", "omnidirectional")
        if part in parts and not any(matches_any(key, parts[part]) for key in keys)
    ]
    return unchecked_copy(spec, **dict.fromkeys(unused))


def _rms(
    spec: StackSpec,
    parameters: Sequence[Parameter],
    targets: Sequence[tuple[TargetCurve, Floats]],
    values: Floats,
) -> dict[str, float]:
    """Return the overall RMS error from the targets, each of which comes with its wavelengths in nm."""
    varied = with_values(spec, parameters, values.tolist())
    sample = FilmSample(varied, expand_layers(varied.layers))
    return {"rms": overall_rms([score_target(sample, *target) for target in targets])}


def _figures(
    spec: StackSpec, parameters: Sequence[Parameter], keys: Sequence[str], values: Floats
) -> dict[str, float]:
    """Return these figures of the stack. One that is unfit to etch raises InputError."""
    varied = with_values(spec, parameters, np.asarray(values).tolist())
    stack.check(varied)
    presentation = stack.present(stack.solve(varied, Resources(workers=1)))
    for notice in presentation.notices:
        if notice.unfit:
            raise InputError(f"The film is unfit to etch. {notice.message}")
    return required_figures(values_of(presentation.headline), keys)
