"""The thickness to etch for each layer of a stack, given the film that the process really makes.

What a layer keeps depends on how it is written. A layer with `thickness_nm` keeps that thickness, and a step
of a periodic current keeps its duration. A layer of a *short form* (a mirror, a microcavity or a rugate
filter with a design wavelength) keeps its optical thickness, times the factor that `retuning` finds. A
layer's *level* is its porosity, or its refractive index if the process is calibrated by index.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import exprel

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.etch.bench import Bench
from fabkit.etch.calibration import Calibration
from fabkit.etch.materials import ResolvedStack
from fabkit.etch.recipe import IdealFilm, LayerPlan, checked_recipe
from fabkit.etch.retuning import DETUNING_THRESHOLD, NOTICEABLE_DETUNING, Retuning, TunedSection, retune
from fabkit.etch.steps import boundaries, midpoints
from fabkit.films.graded import GradedFilm
from fabkit.films.layers import PlainLayer, written_layers
from fabkit.films.optics import dense_indices
from fabkit.spec.base import unchecked_copy
from fabkit.spec.layers import Bragg, Microcavity, Rugate, leaf_entries
from fabkit.spec.material import value_of

_DRIFT_PASSES = 16
"""Fixed-point iterations for the layers' depths under drift, whose error after N of them falls as 1/N!."""


def plan_layers(
    stack: ResolvedStack, bench: Bench, ideal: IdealFilm, layers: Sequence[PlainLayer], order: Ints
) -> tuple[LayerPlan | None, list[Retuning]]:
    """Return the layers to etch, or None if they are the ideal ones, and the sections that were examined.

    `layers` are the written layers, and `order` gives the position among them of each layer of `ideal`.
    """
    calibration, process, spec = bench.calibration, bench.process, stack.spec
    if np.isnan(ideal.level[ideal.thickness_nm > 0]).any():
        return None, []
    level = np.nan_to_num(ideal.level, nan=np.nanmax(ideal.level))  # a layer of no thickness may have none
    forms = {
        path: one for path, one in leaf_entries(spec.layers) if isinstance(one, Bragg | Microcavity | Rugate)
    }
    # With unlike fillings the process's film is solved dry, and is not the film that the wavelengths are for.
    if len({getattr(layer.material, "pores", "air") for layer in layers}) > 1:
        forms = {}
    owners = [layer.path if layer.path in forms else layer.path.rpartition(".")[0] for layer in layers]
    design_nm = np.array([value_of(forms[path].wavelength_nm) if path in forms else 0.0 for path in owners])
    is_held, is_timed = (
        np.array([one.path in paths for one in layers])[order] for paths in (stack.held, stack.timed)
    )
    is_form, index = design_nm[order] > 0, calibration.index_of(level)

    # Each section is examined where it first occurs, and its repeats share its factor.
    sections: dict[tuple[int, int], TunedSection] = {}
    number, optical_nm = np.full(len(order), -1), ideal.thickness_nm.copy()
    for span in _spans(design_nm[order]):
        key, members = (order[span][0], order[span][-1]), order[span]
        wavelength_nm = float(design_nm[key[0]])
        if key not in sections or len(sections[key].sharp.index) != len(members):
            ratio = _index_ratio(calibration, layers, members, index[span], wavelength_nm)
            is_simple = {owners[i] for i in members} == {owners[key[0]]}
            may_resonate = not is_simple or isinstance(forms[owners[key[0]]], Microcavity)
            sharp = GradedFilm(
                replace(calibration.family, blur_nm=0.0), index[span], optical_nm[span] * ratio
            )
            sections[key] = TunedSection(owners[key[0]], span, wavelength_nm, may_resonate, sharp)
        optical_nm[span] = sections[key].sharp.thickness_nm
        number[span] = list(sections).index(key)

    def plan(factors: Floats) -> LayerPlan:
        thickness_nm = np.where(is_form, optical_nm * np.append(factors, 1)[number], ideal.thickness_nm)
        return _with_drift(calibration, LayerPlan(level, thickness_nm, is_held), is_form, is_timed)

    def etch(factors: Floats) -> tuple[GradedFilm, Floats] | None:
        trial = plan(factors)
        recipe, _ = checked_recipe(bench, replace(ideal, plan=trial))
        return (recipe.film, trial.thickness_nm) if recipe else None

    retunings, drifts = list[Retuning](), process.drift and is_held.any()
    if sections and (process.blur_nm or process.drift or process.source or bench.has_equal_steps):
        below = next((layer.material for layer in written_layers(ideal.support)), spec.substrate)
        media = unchecked_copy(spec, substrate=below, thickness_spread=0.0)
        threshold = DETUNING_THRESHOLD if process.blur_nm or drifts else NOTICEABLE_DETUNING
        retunings = retune(media, list(sections.values()), etch, threshold)
    best = plan(np.array([one.thickness_factor for one in retunings] or [1.0] * len(sections)))
    is_adapted = drifts or (process.blur_nm and (is_form | is_timed).all())
    return best if is_adapted or (best.thickness_nm != ideal.thickness_nm).any() else None, retunings


def _spans(design_nm: Floats) -> Iterator[slice]:
    """Yield each run of layers of one design wavelength, with any between them that have none (zero)."""
    position = np.flatnonzero(design_nm)
    for run in np.split(position, np.flatnonzero(np.diff(design_nm[position])) + 1):
        if len(run):
            yield slice(run[0], run[-1] + 1)


def _index_ratio(
    calibration: Calibration, layers: Sequence[PlainLayer], members: Ints, index: Floats, wavelength_nm: float
) -> Floats | float:
    """Return each written index over the etched one at a design wavelength, or 1 if all are nearly equal.

    `members` are positions in `layers`, and `index` holds their etched indices at the reference wavelength.
    """
    distinct, first, inverse = np.unique(members, return_index=True, return_inverse=True)
    at = np.array([wavelength_nm])
    written = dense_indices([layers[number] for number in distinct], at)[:, 0].real
    ratio = written / calibration.family.indices(index[first], at)[:, 0].real
    is_present = [layers[number].thickness_nm > 0 for number in distinct]
    return ratio[inverse] if (abs(ratio[is_present] - 1) > DETUNING_THRESHOLD).any() else 1.0


def _with_drift(calibration: Calibration, surface: LayerPlan, is_form: Bools, is_timed: Bools) -> LayerPlan:
    """Return the plan with the drift of its constant-current layers, which `surface` gives without drift.

    Those marked `is_form` keep their optical thickness. Those marked `is_timed` keep their duration: from
    the depth z they advance by (1 + a·z)·(exp(a·u) − 1)/a, where u is their thickness without drift.
    """
    drift, is_held = calibration.drift, np.asarray(surface.is_held)
    if not (calibration.process.drift and is_held.any()):
        return surface
    thickness_nm, path_nm = surface.thickness_nm, calibration.index_of(surface.level) * surface.thickness_nm
    a = drift.rate_per_nm * drift.weight(surface.level)
    from_surface_nm = surface.thickness_nm * exprel(np.minimum(a * surface.thickness_nm, 50))
    for _ in range(_DRIFT_PASSES):
        level = drift.level(surface.level, midpoints(thickness_nm) * is_held)
        timed_nm = (1 + a * boundaries(thickness_nm)[:-1]) * from_surface_nm
        thickness_nm = np.select(
            [is_timed, is_held & is_form],
            [timed_nm.clip(min=0), path_nm / calibration.index_of(level)],
            surface.thickness_nm,
        )
    return LayerPlan(drift.level(surface.level, midpoints(thickness_nm) * is_held), thickness_nm, is_held)
