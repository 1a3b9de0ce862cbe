"""`calibrate`: from test wafers to a process."""

from dataclasses import replace
from typing import Unpack

from fabkit.api.arguments import FilePath, material_of, process_of
from fabkit.api.calibrate_runs import OptionsOf, Runs, list_runs, observe_runs
from fabkit.api.measurement import FileOptions
from fabkit.api.observations import notices_of
from fabkit.api.results import CalibrationResult
from fabkit.api.task import Task
from fabkit.core.errors import InputError, suggest
from fabkit.core.options import option
from fabkit.core.text import excerpt
from fabkit.etch.calibrate.mixing import RULES, choose_rule, possible_rules, try_rules
from fabkit.etch.calibrate.process import Calibrated, calibrate_process
from fabkit.etch.calibrate.report import present_calibration, present_rules
from fabkit.etch.calibrate.single_layer import SingleLayer
from fabkit.etch.calibrate.wafers import measure_wafers
from fabkit.etch.calibration import load_process
from fabkit.report.presentation import Presentation
from fabkit.spec.documents import input_files
from fabkit.spec.etch import AnyProcess
from fabkit.spec.light import FilmSpec
from fabkit.spec.material import Dense, hyphenated


def calibrate(
    runs: Runs,
    *,
    mixing: str | None = None,
    substrate: Dense | FilePath | None = None,
    process: AnyProcess | None = None,
    free_scale: bool = False,
    baseline: bool = False,
    name: str = "calibrated",
    **options: Unpack[FileOptions],
) -> CalibrationResult:
    """Make a process from test wafers, and write no files. The result's `process` goes into an `Etch`.

    `runs` is a list of `models.Run`, a dictionary with an array for each of their keys, or the path of a
    table. `mixing` defaults to the rule that fits best. An earlier `process` lends its other settings, and
    its host is the default `substrate`, which is otherwise silicon. `free_scale` and `baseline` are those of
    `fit`. `options` are those of `Measurement.read`, for spectra that are given as paths.
    """
    return calibration_task(
        runs, lambda count: [options] * count, mixing, substrate, process, free_scale, baseline, name
    ).run()


def calibration_task(
    given: Runs,
    options_of: OptionsOf,
    mixing: str | None,
    substrate: Dense | FilePath | None,
    process: AnyProcess | None,
    free_scale: bool,
    baseline: bool,
    name: str,
) -> Task[CalibrationResult]:
    asked, named = _rule(mixing), None if process is None else process_of(process)
    earlier = None if named is None else load_process(named)
    host = (earlier and earlier.host) or "Si"
    media = FilmSpec(
        kind="stack", substrate=host if substrate is None else material_of("substrate", substrate)
    )
    listed = list_runs(given)
    layer = SingleLayer(media, possible_rules(listed.runs, asked)[0], host, free_scale)
    observed = observe_runs(listed, options_of, layer.sample([0.5, 1.0]), baseline)
    rules, measured = possible_rules(observed.runs, asked), [one for one in observed.spectra if one]

    def work() -> tuple[Calibrated, Presentation]:
        trials = try_rules(rules, layer, measured, asked is not None) if measured and len(rules) > 1 else []
        rule, choice = choose_rule(rules, trials, asked)
        wafers, doubts = measure_wafers(observed.runs, observed.spectra, replace(layer, mixing=rule))
        notices = [
            *notices_of([one for each in measured for one in each]),
            *choice,
            *doubts,
            *observed.notices,
        ]
        calibrated = calibrate_process(wafers, rule, notices, name, listed.name, earlier)
        return calibrated, present_calibration(calibrated, name) + present_rules(trials, rule)

    inputs = [*input_files((named, media)), *observed.files]
    return Task(CalibrationResult, f"Calibration: {name[:200]}", None, inputs, work)


def _rule(typed: str | None) -> str | None:
    if typed is None:
        return None
    rule = hyphenated(typed)
    if rule not in RULES:
        raise InputError(f"{option('mixing')} {excerpt(typed)} is not known. {suggest(rule, RULES)}")
    return rule
