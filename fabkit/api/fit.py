"""`fabkit fit`: a stack's free numbers, or an etch's errors, from measured spectra."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fabkit.api.compare import comparison_outcome, run_beside
from fabkit.api.observations import Flags
from fabkit.api.subject import FITTED, Subject
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import InputFile
from fabkit.etch.correction import NominalEtch, rounded
from fabkit.films.layers import PlainLayer, spell_out
from fabkit.films.sample import Profile, Sample
from fabkit.fitting.diagnosis import diagnose, is_poor, unfixed
from fabkit.fitting.fit import Fit, Observation, Unknown, fit
from fabkit.fitting.minima import NEARBY
from fabkit.fitting.parameters_report import parameters_section
from fabkit.report.outcome import Outcome
from fabkit.report.publish import copy_names
from fabkit.report.result import Result
from fabkit.search.parameters import Parameter, free_parameters, with_values
from fabkit.spec.documents import MAX_DOCUMENT_BYTES, toml_bytes
from fabkit.spec.layers import Layer
from fabkit.spec.material import Constant, Material
from fabkit.spec.stack import StackSpec

CORRECTED = "process.toml"


def run(spec: Path, measured: Sequence[Path], folder: Path, flags: Flags, free_scale: bool = False) -> Result:
    return run_beside(partial(_fitted, free_scale), "Fit", spec, measured, folder, flags)


def _fitted(
    free_scale: bool, subject: Subject, observations: Sequence[Observation], inputs: Sequence[InputFile]
) -> Outcome:
    if subject.design:
        found, stack, extras = _fit_etch(subject, subject.design, observations, free_scale)
    else:
        found, stack, extras = _fit_layers(subject, observations, free_scale)
    copies = {file.path: name for file, name in copy_names(subject.spec, inputs).items()}
    document = toml_bytes(stack, copies)
    if len(document) <= MAX_DOCUMENT_BYTES:
        extras += Outcome(files=lambda: {FITTED: document})
    else:
        extras += Outcome(notices=[Notice("no-fitted-spec", f"The film has too many layers for {FITTED}.")])
    compared = comparison_outcome(observations, found.simulated, "fitted")
    return _parameters(found) + replace(compared, headline={}) + extras


def _parameters(found: Fit) -> Outcome:
    each = list(zip(found.parameters, found.values.tolist(), found.stderr.tolist(), strict=True))
    records = [
        {"path": one.paths[0], "value": value, "stderr": error, "name": one.name, "paths": one.paths}
        | {"start": one.start, "min": one.low, "max": one.high}
        for one, value, error in each
    ]
    shown = {one.paths[0]: f"{value:.6g} ± {error:.2g}" for one, value, error in each}
    return Outcome(
        data={"parameters": records, "correlations": found.correlations},
        headline={"rms": found.rms, **shown},
        notices=list(diagnose(found)),
        sections=lambda: [parameters_section(found)],
    )


def _fit_layers(
    subject: Subject, observations: Sequence[Observation], free_scale: bool
) -> tuple[Fit, StackSpec, Outcome]:
    spec = subject.spec
    parameters = free_parameters(spec)
    if not (parameters and isinstance(spec, StackSpec)):
        raise InputError(
            "The spec has nothing to fit. Write each unknown as {value = 67, min = 50, max = 90}, or give a "
            "design with a recipe to fit the errors of its etch."
        )

    def sample(values: Sequence[float]) -> Sample:
        varied = with_values(spec, parameters, values)
        return Sample(varied, spell_out(varied.layers))

    found = fit(Unknown(parameters, sample), observations, free_scale=free_scale)
    fitted = with_values(spec, parameters, found.values[: len(parameters)].tolist())
    return found, fitted.model_copy(update={"etch": None, "tolerances": None}), Outcome()


def _fit_etch(
    subject: Subject, design: NominalEtch, observations: Sequence[Observation], free_scale: bool
) -> tuple[Fit, StackSpec, Outcome]:
    """A drift or loss that the spectra cannot tell from the other errors is held at the design's value."""

    def attempt(parameters: Sequence[Parameter], **options: Any) -> tuple[Fit, dict[str, float]]:
        def errors(values: Sequence[float]) -> dict[str, float]:
            return {one.label: value for one, value in zip(parameters, values, strict=False)}

        unknown = Unknown(
            parameters, lambda values: replace(subject.sample, profile=design.etched(errors(values)))
        )
        found = fit(unknown, observations, free_scale=free_scale, **options)
        return found, errors(found.values.tolist())

    parameters, notices = design.parameters, []
    found, errors = attempt(parameters)
    while loose := [
        one for one, is_loose in zip(parameters[2:], unfixed(found)[2:], strict=False) if is_loose
    ]:
        parameters.remove(loose[0])
        message = f"The data do not fix {loose[0].label}, so it keeps the design's value."
        notices.append(Notice("parameter-held", message))
        found, errors = attempt(
            parameters, guesses=[[errors[one.label] for one in parameters]], effort=NEARBY
        )

    profile = design.etched(errors)
    facts = {"reference_wavelength_nm": design.reference_nm, "depth_um": profile.thickness_nm.sum() / 1000}
    extras = Outcome(facts, facts, notices) + _corrected(design, errors, found, observations)
    return found, _as_stack(subject, profile), extras


def _corrected(
    design: NominalEtch, errors: Mapping[str, float], found: Fit, observations: Sequence[Observation]
) -> Outcome:
    if design.calibration is None:
        return Outcome()
    names = ", ".join(one.measurement.name for one in observations)
    origin = f"Corrected by a fit of {names} (RMS {found.rms:.2g})."
    try:
        if is_poor(found):
            raise InputError("the fit is too poor.")
        document = toml_bytes(design.corrected(design.calibration.process, errors, origin))
    except InputError as error:
        return Outcome(notices=[Notice("no-corrected-process", f"No {CORRECTED} is written: {error}")])
    return Outcome(headline={"corrected_process": CORRECTED}, files=lambda: {CORRECTED: document})


def _as_stack(subject: Subject, profile: Profile) -> StackSpec:
    def material(level: float) -> Material:
        if profile.family:
            return profile.family.model_copy(update={"porosity": level, "rayleigh": profile.rayleigh})
        return Constant(n=level, rayleigh=profile.rayleigh) if profile.rayleigh else level

    level, thickness = profile.level, profile.thickness_nm
    starts = np.flatnonzero(np.diff(level, prepend=np.nan) != 0)
    layers = [
        Layer(material=material(rounded(one)), thickness_nm=rounded(depth))
        for one, depth in zip(
            level[starts].tolist(), np.add.reduceat(thickness, starts).tolist(), strict=True
        )
    ]
    layers += [
        Layer(material=layer.material, thickness_nm=layer.thickness_nm, coherent=layer.coherent)
        for layer in subject.sample.layers
        if isinstance(layer, PlainLayer)
    ]
    spec = subject.spec
    return StackSpec(
        name=spec.name,
        ambient=spec.ambient,
        substrate=spec.substrate,
        layers=tuple(layers),
        spectrum=subject.light,
    )
