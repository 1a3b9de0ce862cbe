"""`fabkit compare`: measured spectra beside a design's."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fabkit.api.observations import Flags, observe, open_readings, range_of
from fabkit.api.subject import Subject, open_source, subject_of
from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.threads import single_blas_thread
from fabkit.films.spectrum import MAX_CROSSINGS
from fabkit.fitting.comparison import Comparison, compare_spectra
from fabkit.fitting.diagnosis import UNCONVERGED
from fabkit.fitting.fit import Observation
from fabkit.fitting.report import comparison_section
from fabkit.report.outcome import Outcome
from fabkit.report.publish import check_output, publish
from fabkit.report.result import Result
from fabkit.spec.material import Tabulated
from fabkit.spectra.choices import parse_range

Work = Callable[[Subject, Sequence[Observation], Sequence[InputFile]], Outcome]
"""What to do with a film and its spectra. The files are the inputs besides the spec's."""


def run(spec: Path, measured: Sequence[Path], folder: Path, flags: Flags) -> Result:
    return run_beside(_compared, "Comparison", spec, measured, folder, flags)


def run_beside(
    work: Work, title: str, spec: Path, measured: Sequence[Path], folder: Path, flags: Flags
) -> Result:
    """Read a film and its measured spectra, do `work` on them, and write the folder."""
    source = open_source(spec)
    light = source.light
    readings = open_readings(measured, flags, light)
    inputs = [*source.files, *(file for reading in readings for file in reading.files)]
    # A reflector's default light is only a suggestion, which --range may go beyond.
    within_nm = (
        parse_range(flags.range_nm) if flags.range_nm and not source.spec.spectrum else range_of(light)
    )
    check_output(folder, source.spec, inputs)
    with single_blas_thread():
        subject = subject_of(source)
        observations, notices = observe(readings, subject.sample, within_nm)
        outcome = work(subject, observations, inputs) + subject.remarks + Outcome(notices=notices)
    return publish(outcome, folder, f"{title}: {source.spec.title}", source.spec, inputs)


def _compared(subject: Subject, observations: Sequence[Observation], inputs: Sequence[InputFile]) -> Outcome:
    sample = subject.sample
    crossings = sample.crossings * sum(len(one.measurement.values) for one in observations)
    if crossings > MAX_CROSSINGS / 10:
        raise InputError(
            f"Layers × measured points is {crossings:.2g}, over the limit of {MAX_CROSSINGS / 10:.0g}. "
            "Narrow --range."
        )
    probes, converged = zip(*(one.probe(sample) for one in observations), strict=True)
    simulated = [probe.read(one.place(sample)) for probe, one in zip(probes, observations, strict=True)]
    return comparison_outcome(observations, simulated, "simulated") + Outcome(
        notices=[] if all(converged) else [UNCONVERGED]
    )


def comparison_outcome(
    observations: Sequence[Observation], simulated: Sequence[Floats], label: str
) -> Outcome:
    """The differences, comparison.csv and the plots. With several spectra, the band's are for each alone."""
    measured = [observation.measurement for observation in observations]
    found = [
        compare_spectra(one.wavelength_nm, one.values, curve, one.quantity)
        for one, curve in zip(measured, simulated, strict=True)
    ]
    sizes = [len(one.values) for one in measured]
    values = np.concatenate([one.values for one in measured])
    residuals = values - np.concatenate(simulated)
    totals: dict[str, float | None] = {
        "rms": float(np.sqrt(np.mean(residuals**2))),
        "max_error": float(np.abs(residuals).max()),
    }
    totals |= found[0].band_changes if len(found) == 1 else {}
    table = {
        "measurement": np.arange(len(measured)).repeat(sizes),
        "wavelength_nm": np.concatenate([one.wavelength_nm for one in measured]),
        "measured": values,
        "simulated": np.concatenate(simulated),
        "residual": residuals,
    }
    return Outcome(
        data={**totals, "measurements": list(map(_record, observations, found))},
        headline={key: value for key, value in totals.items() if value is not None},
        tables={"comparison": table},
        sections=lambda: [comparison_section(observations, simulated, found, label)],
    )


def _record(observation: Observation, found: Comparison) -> dict[str, Any]:
    measured = observation.measurement
    setup = {
        key: value.file.name if isinstance(value, Tabulated) else value
        for key, value in vars(observation.setup).items()
    }
    return {
        "name": measured.name,
        "quantity": measured.quantity,
        "points": len(measured.values),
        "range_nm": measured.wavelength_nm[[0, -1]],
        **setup,
        **asdict(found),
        **found.band_changes,
    }
