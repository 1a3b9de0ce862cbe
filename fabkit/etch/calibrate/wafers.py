"""What each test wafer of a calibration turned out to be."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.errors import InputError, Notice
from fabkit.core.options import option
from fabkit.core.progress import progress
from fabkit.etch.calibrate.runs import EtchRun
from fabkit.etch.calibrate.single_layer import NO_MIXING, fit_layer, layer_material
from fabkit.films.graded import Family
from fabkit.films.layers import PlainLayer
from fabkit.films.sample import FilmSample
from fabkit.fitting.diagnosis import diagnose, is_hopeless
from fabkit.fitting.fit import Fit
from fabkit.fitting.instrument import Observation
from fabkit.fitting.minima import DESCENT
from fabkit.spec.light import FilmSpec
from fabkit.spec.material import Dense, Porous

RULES = ("bruggeman", "looyenga", "maxwell-garnett", NO_MIXING)
"""The first is the default."""

_TRIAL_WAFERS = 5
_DECISIVE, _HOPELESS = 10.0, 100.0  # differences in χ²
_USELESS = 0.2  # a standard error this large, as a share of the thickness
_ROUGH = 0.01


@dataclass(frozen=True, eq=False)
class Wafer:
    run: EtchRun
    level: float
    thickness_nm: float
    observation: Observation | None = None
    fit: Fit | None = None

    @property
    def rate_nm_s(self) -> float:
        return self.thickness_nm / self.run.time_s


def trial_layer(media: FilmSpec, rule: str, host: Dense) -> FilmSample:
    """Any one layer under this rule. Its materials say which wavelengths can be used."""
    return FilmSample(media, (PlainLayer(layer_material(rule, 0.5, host), 1.0, "layer"),))


def measure_wafers(
    runs: Sequence[EtchRun],
    observations: Sequence[Observation],
    media: FilmSpec,
    mixing: str | None,
    free_scale: bool,
    host: Dense,
) -> tuple[list[Wafer], str, list[Notice]]:
    """The wafers, and the mixing rule of their levels. `observations` are those of the runs with spectra."""
    rules, notices = possible_rules(runs, mixing), []
    if len(rules) > 1 and observations:
        rule, choice = _best_rule(rules, observations, media, free_scale, host)
        notices.append(choice)
    else:
        rule = rules[0]
        notices += _assumed(rule, mixing)

    wafers, pending = [], iter(observations)
    with progress("Fitting the test wafers", len(runs)) as update:
        for run in runs:
            if run.spectrum:
                observation = next(pending)
                found = fit_layer(observation, media, rule, free_scale, host=host)
                wafers.append(Wafer(run, found.values[0], found.values[1], observation, found))
                notices += _doubts(run, found)
            else:
                wafers.append(Wafer(run, _level(run, rule, host), run.thickness_nm or 0.0))
            update(len(wafers), "")
    return wafers, rule, notices


def possible_rules(runs: Sequence[EtchRun], mixing: str | None) -> tuple[str, ...]:
    """Indices without a wavelength can stay only indices, and porosities need a rule."""
    bare_index = next((run for run in runs if run.index and not run.wavelength_nm), None)
    porous = next((run for run in runs if run.porosity), None)
    if bare_index and (porous or (mixing not in (None, NO_MIXING) and any(not run.index for run in runs))):
        raise InputError(
            f"{bare_index.where}: an index becomes a porosity only at a known wavelength. Add a column "
            "wavelength_nm, or give all runs the same quantity."
        )
    if porous and mixing == NO_MIXING:
        raise InputError(
            f"{porous.where}: a porosity belongs to a mixing rule. Choose another {option('mixing')}."
        )
    if bare_index or (mixing is None and all(run.index for run in runs)):
        return (NO_MIXING,)
    return (mixing,) if mixing else RULES[:-1] if porous else RULES


def _best_rule(
    rules: Sequence[str], observations: Sequence[Observation], media: FilmSpec, free_scale: bool, host: Dense
) -> tuple[str, Notice]:
    """The first rule, unless another fits decisively better. Correlated residuals count for fewer points."""
    excess = dict.fromkeys(rules, 0.0)  # χ² above the best rule's
    for observation in observations[:: -(-len(observations) // _TRIAL_WAFERS)]:
        fits = {rule: fit_layer(observation, media, rule, free_scale, DESCENT, host) for rule in excess}
        best = min(fits.values(), key=lambda found: found.rms)
        if is_hopeless(best):
            continue
        points = len(best.residuals[0]) / best.uncertainty.inflation[0]
        totals = {rule: excess[rule] + 2 * points * np.log(found.rms + 1e-12) for rule, found in fits.items()}
        least = min(totals.values())
        excess = {rule: total - least for rule, total in totals.items() if total - least < _HOPELESS}
        if len(excess) == 1:
            break
    rule, *rivals = (rule for rule in excess if excess[rule] < _DECISIVE)
    verdict = f"fits the spectra as well as {' or '.join(rivals)}" if rivals else "fits the spectra best"
    meaning = (
        "the process is by index, without dispersion"
        if rule == NO_MIXING
        else "the porosities hold under it alone"
    )
    return rule, Notice(
        "mixing-chosen", f"No {option('mixing')} is given. The rule {rule!r} {verdict}, and {meaning}."
    )


def _assumed(rule: str, mixing: str | None) -> list[Notice]:
    if mixing is None and rule != NO_MIXING:
        return [
            Notice(
                "mixing-chosen",
                f"No {option('mixing')} is given, so the porosities are read by the rule {rule!r}.",
            )
        ]
    if mixing not in (None, rule):
        message = (
            f"The indices have no wavelength_nm, so the process is by index, and {option('mixing')} is not "
            "used."
        )
        return [Notice("mixing-unused", message)]
    return []


def _level(run: EtchRun, rule: str, host: Dense) -> float:
    if run.porosity or rule == NO_MIXING:
        return run.porosity or run.index or 0.0
    assert run.index and run.wavelength_nm
    try:
        film = Family(
            run.wavelength_nm, Porous.model_validate({"porosity": 1.0, "mixing": rule, "host": host})
        )
        least, most = film.index_range
    except InputError as error:
        raise InputError(f"{run.where}: {error}") from None
    if not least < run.index < most:
        raise InputError(f"{run.where}: no porous silicon has an index of {run.index:g} there. Correct it.")
    return float(film.level(np.array([run.index]))[0])


def _doubts(run: EtchRun, found: Fit) -> list[Notice]:
    """The fit's warnings, in terms of the table, where no bounds can be set."""
    name = f"{run.where} ({run.spectrum})"
    codes = {notice.code: notice for notice in diagnose(found, has_bounds=False)}
    error = found.stderr[1] / found.values[1]
    if is_hopeless(found) or "bound-hit" in codes or not error < _USELESS:
        message = (
            f"{name}: no single layer explains this spectrum (RMS {found.rms:.3g}), so no process is "
            f"written. Cut off noisy ends with {option('range_nm')}, check {option('reference_material')} "
            f"and {option('substrate')}, or remove the row."
        )
        return [Notice("poor-fit", message, unfit=True)]
    notices = [
        Notice(code, f"{name}: {codes[code].message}")
        for code in ("ambiguous-fit", "residuals-correlated", "instrument-unconverged")
        if code in codes
    ]
    if error > _ROUGH:
        notices.append(Notice("rough-rate", f"{name}: its spectrum fixes the rate only to ± {error:.1%}."))
    return notices
