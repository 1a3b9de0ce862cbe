"""`fabkit calibrate`: from test wafers to a process file, with a report beside it."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fabkit.api.calibrate_wafers import RULES, Wafer, measure_wafers
from fabkit.api.observations import Flags, check_count, readings_of
from fabkit.api.typed import typed_material, typed_process
from fabkit.core.errors import InputError, Notice, suggest
from fabkit.core.files import read_input, write_atomic
from fabkit.core.text import excerpt
from fabkit.core.threads import single_blas_thread
from fabkit.etch.calibrate.curves import Curves, curves_of, settings
from fabkit.etch.calibrate.report import curves_section, wafers_section
from fabkit.etch.calibrate.runs import read_runs
from fabkit.etch.calibrate.single_layer import NO_MIXING
from fabkit.etch.calibration import load_process
from fabkit.etch.correction import rounded
from fabkit.report.outcome import Outcome
from fabkit.report.publish import check_output, publish
from fabkit.report.result import Result
from fabkit.spec.documents import input_files, plain_data, toml_bytes, validate
from fabkit.spec.light import FilmSpec, Spectrum
from fabkit.spec.material import hyphenated
from fabkit.spec.process import Process

MAX_SPECTRA = 200

_STAMP = "# Written by `fabkit calibrate`, which will not replace this file once you edit it. Checksum: "
_MOST_SCATTER = 0.5
_STRAIGHT_ON = Spectrum(wavelength_nm=1.0)


def report_folder(output: Path) -> Path:
    return output.with_name(f"{output.stem}-report")


def run(
    table: Path,
    output: Path,
    flags: Flags,
    mixing: str | None = None,
    substrate: str = "Si",
    process: str | None = None,
    free_scale: bool = False,
) -> Result:
    """The arguments are the command's, as typed."""
    _check_replaceable(output)
    rule, file = _rule(mixing), read_input(table)
    named = None if process is None else typed_process(process)
    earlier = None if named is None else load_process(named)
    media = FilmSpec(kind="stack", substrate=typed_material("--substrate", substrate))
    runs, notices = read_runs(file)
    if not runs or not settings(np.array([run.current for run in runs])).any():
        raise InputError(f"{file.name} needs runs at two or more different currents. Add a test wafer.")
    spectra = [run.spectrum for run in runs if run.spectrum]
    check_count(len(spectra), MAX_SPECTRA)
    readings = readings_of(spectra, flags, _STRAIGHT_ON)
    inputs = [file, *input_files((named, media)), *(one for reading in readings for one in reading.files)]
    check_output(report_folder(output), None, inputs)

    with single_blas_thread():
        wafers, rule, remarks = measure_wafers(runs, readings, media, rule, free_scale)
    level_name = _level_name(rule)
    outcome = _wafers_outcome(wafers, level_name) + Outcome(notices=[*remarks, *notices])
    if outcome.unfit:
        return publish(outcome, report_folder(output), f"Calibration: {output.stem}", inputs=inputs)

    points = np.array([(wafer.run.current, wafer.level, wafer.rate_nm_s) for wafer in wafers]).T
    curves = curves_of(*points)
    origin = f"{len(runs)} test etches in {file.name}, {len(spectra)} of them fitted from spectra."
    made, dropped = _process(output.stem, origin, rule, curves, earlier)
    facts = {
        "mixing": made.mixing,
        "rate_scatter": curves.rate_scatter,
        f"{level_name}_scatter": curves.level_scatter,
    }
    calibrated = Outcome(
        data={"process": plain_data(made), "scatter_from": curves.scatter_from},
        headline={"process": str(output), "runs": len(runs), **facts},
        notices=[*_cautions(curves, level_name), *dropped],
        sections=lambda: [curves_section(made, *points)],
    )
    document = toml_bytes(made)
    _check_replaceable(output)
    result = publish(calibrated + outcome, report_folder(output), f"Calibration: {made.name}", inputs=inputs)
    write_atomic(output, _stamp(document) + document)
    return result


def _level_name(rule: str) -> str:
    return "index" if rule == NO_MIXING else "porosity"


def _stamp(document: bytes) -> bytes:
    return f"{_STAMP}{hashlib.sha256(document).hexdigest()[:12]}\n".encode()


def _check_replaceable(output: Path) -> None:
    """Only an empty file may go, or one that is still as `calibrate` wrote it."""
    if output.suffix.lower() != ".toml" or output.is_dir():
        raise InputError(
            f"--output {output} must name a process file that ends in .toml, such as my-cell.toml."
        )
    if not os.path.lexists(output):
        return
    if output.is_file() and not output.is_symlink():
        first, newline, rest = read_input(output).data.replace(b"\r\n", b"\n").partition(b"\n")
        if first + newline in (b"", _stamp(rest)):
            return
    raise InputError(
        f"{output} is in the way: `fabkit calibrate` did not write it, or it has been edited since. Choose "
        f"another name; --process {output} carries its other settings over."
    )


def _rule(typed: str | None) -> str | None:
    if typed is None:
        return None
    rule = hyphenated(typed)
    if rule not in RULES:
        raise InputError(f"--mixing {excerpt(typed)} is not known. {suggest(rule, RULES)}")
    return rule


def _process(
    name: str, origin: str, rule: str, curves: Curves, earlier: Process | None
) -> tuple[Process, list[Notice]]:
    """The new curves, with all else that `earlier` says about the cell."""
    level_name = _level_name(rule)
    measured = {"rate": curves.rate_scatter, level_name: curves.level_scatter}
    scatter = {
        key: min(float(f"{value:.3g}"), _MOST_SCATTER) for key, value in measured.items() if value is not None
    }
    data: dict[str, Any] = earlier.model_dump(exclude={"illustrative", "drift"}) if earlier else {}
    scatter |= {
        key: value for key, value in (data.get("scatter") or {}).items() if key in ("drift", "timing_s")
    }
    data |= {
        "name": name[:200],
        "origin": origin,
        "mixing": None if rule == NO_MIXING else rule,
        "scatter": scatter or None,
        "calibration": [
            {
                "current_density_ma_cm2": rounded(current),
                level_name: rounded(level),
                "rate_nm_s": rounded(rate),
            }
            for current, level, rate in zip(curves.current, curves.level, curves.rate_nm_s, strict=True)
        ],
    }
    try:
        made = validate(Process, data)
    except InputError as error:
        raise InputError(f"The runs give no usable process; check their units. {error}") from None
    message = (
        "The [drift] of --process is left out, since the new rows are means over the test layers' depths."
    )
    return made, [Notice("drift-dropped", message)] if earlier and earlier.drift else []


def _cautions(curves: Curves, level_name: str) -> Iterator[Notice]:
    if curves.moved:
        yield Notice(
            "not-monotone",
            f"The {level_name} does not rise or fall steadily with the current, as a recipe needs. The rows "
            f"are moved by up to {curves.moved:.2g} to make it so. Look for a stray wafer, and etch repeats.",
        )
    if (np.diff(curves.rate_nm_s) <= 0).any():
        yield Notice("rate-falls", "The rate does not always rise with the current. Check the table's rows.")
    if curves.scatter_from != "repeats":
        scatter = "that about a smooth trend" if curves.scatter_from else "unknown"
        yield Notice(
            "no-repeats",
            f"No current is repeated, so the scatter is {scatter}. Etch one setting twice to measure it.",
        )


def _wafers_outcome(wafers: Sequence[Wafer], level_name: str) -> Outcome:
    records = [
        {
            "current_density_ma_cm2": wafer.run.current,
            "time_s": wafer.run.time_s,
            "spectrum": wafer.run.spectrum and wafer.run.spectrum.name,
            "thickness_nm": wafer.thickness_nm,
            "thickness_stderr_nm": wafer.fit and wafer.fit.stderr[1],
            level_name: wafer.level,
            f"{level_name}_stderr": wafer.fit and wafer.fit.stderr[0],
            "rate_nm_s": wafer.rate_nm_s,
            "rms": wafer.fit and wafer.fit.rms,
        }
        for wafer in wafers
    ]
    fitted = [
        (wafer.observation.measurement, wafer.fit.simulated[0])
        for wafer in wafers
        if wafer.observation and wafer.fit
    ]
    return Outcome(
        data={"runs": records},
        tables={"wafers": {key: [record[key] for record in records] for key in records[0]}},
        sections=lambda: [wafers_section(records, fitted)],
    )
