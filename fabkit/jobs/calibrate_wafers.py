"""What each test wafer of a calibration turned out to be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.errors import InputError, Notice
from fabkit.core.progress import display, progress
from fabkit.jobs.observations import Reading, observe
from fabkit.measure.diagnosis import diagnose, is_poor
from fabkit.measure.fitting import Fit, Observation
from fabkit.measure.runs import Run
from fabkit.measure.sample import Sample
from fabkit.measure.single_layer import NO_MIXING, fit_layer, layer_material
from fabkit.process.film import Film
from fabkit.process.stacks.forms import Slab
from fabkit.spec.light import FilmSpec
from fabkit.spec.material import Porous

RULES = ("bruggeman", "looyenga", "maxwell-garnett", NO_MIXING)
"""The first is the default."""

_DECISIVE_CHI_SQUARE = 10.0
_USELESS = 0.2  # a standard error this large, as a share of the thickness
_ROUGH = 0.01


@dataclass(frozen=True, eq=False)
class Wafer:
    run: Run
    level: float
    thickness_nm: float
    observation: Observation | None = None
    fit: Fit | None = None

    @property
    def rate_nm_s(self) -> float:
        return self.thickness_nm / self.run.time_s


def measure_wafers(
    runs: Sequence[Run], readings: Sequence[Reading], media: FilmSpec, mixing: str | None, free_scale: bool
) -> tuple[list[Wafer], str, list[Notice]]:
    """The wafers, and the mixing rule of their levels. `readings` are those of the runs with spectra."""
    measured = [run for run in runs if run.spectrum]
    rules = _possible_rules(runs, mixing)
    observations, notices = [], []
    layer = Sample(media, (Slab(layer_material(rules[0], 0.5), 1.0, "layer"),))
    for run, reading in zip(measured, readings, strict=True):
        try:
            (observation,), remarks = observe([reading], layer, layer.range_nm)
            if len(observation.measurement.values) < 10:
                raise InputError("a fit without a guess needs ten points or more. Widen --range.")
        except InputError as error:
            raise InputError(f"{run.where}: {str(error).replace(_SPEC_RANGE, _TABLE_RANGE)}") from None
        observations.append(observation)
        notices += [replace(one, message=one.message.replace(_SPEC_RANGE, _TABLE_RANGE)) for one in remarks]

    trials = rules if len(rules) > 1 and observations else ()
    with progress("Fitting the test wafers", len(observations) * (len(trials) + 1)) as update:
        done = 0

        def fit_all(rule: str, patience: int) -> list[Fit]:
            nonlocal done
            fits, token = [], display.set(None)
            try:
                for observation in observations:
                    fits.append(fit_layer(observation, media, rule, free_scale, patience))
                    update(done := done + 1, observation.measurement.name)
            finally:
                display.reset(token)
            return fits

        rule, choice = _best_rule({rule: fit_all(rule, 0) for rule in trials}) if trials else (rules[0], None)
        fits = iter(zip(observations, fit_all(rule, 1), strict=True))
    notices += [choice] if choice else _assumed(rule, mixing)

    wafers = []
    for run in runs:
        if run.spectrum:
            observation, found = next(fits)
            wafers.append(Wafer(run, found.values[0], found.values[1], observation, found))
            notices += _doubts(run, found)
        else:
            wafers.append(Wafer(run, _level(run, rule), run.thickness_nm or 0.0))
    return wafers, rule, notices


_SPEC_RANGE, _TABLE_RANGE = "the spec's range", "the materials' tables"


def _possible_rules(runs: Sequence[Run], mixing: str | None) -> tuple[str, ...]:
    """Indices without a wavelength can stay only indices, and porosities need a rule."""
    bare_index = next((run for run in runs if run.index and not run.wavelength_nm), None)
    porous = next((run for run in runs if run.porosity), None)
    if bare_index and (porous or (mixing not in (None, NO_MIXING) and any(not run.index for run in runs))):
        raise InputError(
            f"{bare_index.where}: an index becomes a porosity only at a known wavelength. Add a column "
            "wavelength_nm, or give all runs the same quantity."
        )
    if porous and mixing == NO_MIXING:
        raise InputError(f"{porous.where}: a porosity belongs to a mixing rule. Choose another --mixing.")
    if bare_index or (mixing is None and all(run.index for run in runs)):
        return (NO_MIXING,)
    return (mixing,) if mixing else RULES[:-1] if porous else RULES


def _best_rule(fits: dict[str, list[Fit]]) -> tuple[str, Notice]:
    """The first rule, unless another fits decisively better. Correlated residuals count for fewer points."""
    rules = list(fits)
    squares = np.array([[found.rms**2 + 1e-20 for found in fits[rule]] for rule in rules])
    best = [fits[rules[row]][wafer] for wafer, row in enumerate(squares.argmin(axis=0))]
    points = np.array([len(found.residuals[0]) / found.uncertainty.inflation[0] for found in best])
    excess = np.log(squares) @ points
    excess -= excess.min()
    rule = rules[0] if excess[0] < _DECISIVE_CHI_SQUARE else rules[int(excess.argmin())]
    scores = ", ".join(f"{name} {np.sqrt(row.mean()):.4f}" for name, row in zip(rules, squares, strict=True))
    verdict = (
        "fits the spectra best" if np.sort(excess)[1] >= _DECISIVE_CHI_SQUARE else "fits as well as any other"
    )
    return rule, Notice(
        "mixing-chosen",
        f"No --mixing is given, and {rule!r} {verdict} (RMS: {scores}). Porosities hold under this rule "
        "only.",
    )


def _assumed(rule: str, mixing: str | None) -> list[Notice]:
    if mixing is None and rule != NO_MIXING:
        return [
            Notice("mixing-chosen", f"No --mixing is given, so the porosities are read by the rule {rule!r}.")
        ]
    if mixing not in (None, rule):
        message = "The indices have no wavelength_nm, so the process is by index, and --mixing is not used."
        return [Notice("mixing-unused", message)]
    return []


def _level(run: Run, rule: str) -> float:
    if run.porosity or rule == NO_MIXING:
        return run.porosity or run.index or 0.0
    assert run.index and run.wavelength_nm
    try:
        film = Film(run.wavelength_nm, Porous.model_validate({"porosity": 1.0, "mixing": rule}))
        least, most = film.index_range
    except InputError as error:
        raise InputError(f"{run.where}: {error}") from None
    if not least < run.index < most:
        raise InputError(f"{run.where}: no porous silicon has an index of {run.index:g} there. Correct it.")
    return float(film.porosity(np.array([run.index]))[0])


def _doubts(run: Run, found: Fit) -> list[Notice]:
    """The fit's warnings, in terms of the table, where no bounds can be set."""
    name = f"{run.where} ({run.spectrum.name if run.spectrum else ''})"
    codes = {notice.code: notice for notice in diagnose(found)}
    error = found.stderr[1] / found.values[1]
    if is_poor(found) or "bound-hit" in codes or not error < _USELESS:
        message = (
            f"{name}: no single layer explains this spectrum (RMS {found.rms:.3g}), so no process is "
            "written. Cut off noisy ends with --range, check --reference-material and --substrate, or "
            "remove the row."
        )
        return [Notice("poor-fit", message, unfit=True)]
    notices = [
        Notice(
            code,
            f"{name}: "
            f"{codes[code].message.replace('Narrow the bounds, or add a spectrum', 'Widen the range')}",
        )
        for code in ("ambiguous-fit", "residuals-correlated", "instrument-unconverged")
        if code in codes
    ]
    if error > _ROUGH:
        notices.append(Notice("rough-rate", f"{name}: its spectrum fixes the rate only to ± {error:.1%}."))
    return notices
