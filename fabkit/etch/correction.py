"""Fitting the systematic errors of an etch to the spectra of a finished film, and correcting the process.

The *errors* are a mapping from parameter names to values. They scale the etch rate, offset the level, add to
the drifts of both with depth, and set the Rayleigh scattering loss and the blur of the etch front. The
*level* is the porosity, or the refractive index if the process is calibrated by index. The *undrifted depth*
is the depth that the etch would reach if its rate did not drift. The *blur* is the standard deviation in nm
of a Gaussian that smooths the level along the depth. A *family* is the set of materials that the process
makes, and maps a level to a refractive index at its reference wavelength. A *process* is the calibration of
an etching cell together with its limits.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats, round_for_output
from fabkit.core.errors import InputError, Notice
from fabkit.etch.calibration import Calibration, DriftLaw
from fabkit.etch.steps import Steps, boundaries, midpoints, subdivide
from fabkit.films.graded import GradedFilm, MaterialFamily
from fabkit.films.sample import FilmSample
from fabkit.fitting.diagnosis import is_poor, unconstrained_parameters
from fabkit.fitting.fit import Fit, fit
from fabkit.fitting.instrument import Observation
from fabkit.fitting.minima import DESCENT, NEARBY
from fabkit.fitting.model import Model
from fabkit.materials.indices import without_file
from fabkit.search.parameters import Parameter
from fabkit.spec.documents import validate
from fabkit.spec.material import Rayleigh, value_of
from fabkit.spec.process import MAX_BLUR_NM, Process

CORRECTED_PROCESS_FILE = "process.toml"

_MIN_SLICES = 300
"""The film is cut into at least this many slices, so that a fitted drift can grade a thick layer.

More would slow the fit. With 300, a slice spans 0.3% of the total drift.
"""
_MAX_ADDED_ATTENUATION = 3.0
"""The upper bound on the added loss, as α times the film's depth at the reference wavelength.

One pass then transmits 5%, so the spectrum says little about any greater loss.
"""
_MAX_LOSS_PER_CM = 1e6
"""The largest Rayleigh loss that a process file accepts."""
_BLUR_CHI_SQUARE = 16.0
"""The fall in χ² that a fitted blur must achieve. It corresponds to four standard errors."""
_BLUR_MIN_RMS = 3e-4
"""The smallest √(RMS² without blur − RMS² with blur) that counts as evidence of blur.

A smaller improvement can come from the discretisation alone.
"""


@dataclass(frozen=True, eq=False)
class NominalEtch:
    """A film as it was meant to be etched, to which errors can be applied.

    `level` is the level that each step gives at the surface, and `undrifted_nm` is the thickness that it
    etches without drift. `process` is None for a profile that has no recipe.
    """

    family: MaterialFamily
    level: Floats
    undrifted_nm: Floats
    process: Process | None = None

    @classmethod
    def from_recipe(cls, calibration: Calibration, steps: Steps) -> "NominalEtch":
        """Return the nominal etch of a recipe's layer steps."""
        current_density = steps.layer_steps.current_density
        undrifted_nm = steps.layer_steps.duration_s * calibration.rate(current_density)
        return cls(calibration.family, calibration.level(current_density), undrifted_nm, calibration.process)

    @classmethod
    def from_profile(cls, film: GradedFilm) -> "NominalEtch":
        """Return the nominal etch of a film without a recipe, taking each layer as one step without drift."""
        return cls(film.family, film.level, film.thickness_nm)

    @cached_property
    def drift(self) -> DriftLaw:
        return DriftLaw.from_spec(self.process.drift if self.process else None)

    @cached_property
    def depth_nm(self) -> float:
        """The total depth of the film without errors."""
        return float(self.drift.depth(self.undrifted_nm.sum(keepdims=True))[0])

    @cached_property
    def _slices(self) -> tuple[Floats, Floats]:
        """The surface level of each slice, and the undrifted depths of the slices' boundaries."""
        thickness, step = subdivide(self.undrifted_nm, self.undrifted_nm.sum() / _MIN_SLICES)
        return self.level[step], boundaries(thickness)

    @property
    def parameters(self) -> list[Parameter]:
        """The parameters of the fit other than the blur, starting from no error.

        The drifts are the changes at the full nominal depth, in addition to the process's own. The bounds are
        generous guesses at how far an etch can stray: 30% in rate, and 0.12 in porosity or half of n − 1. The
        0.01 that is added to the latter keeps the range open at n = 1, and 1e7 converts 1/nm to 1/cm.
        """
        name, loss = self.family.level_name, self._loss_per_cm({})
        bound = 0.12 if self.family.porous else 0.5 * float(self.level.mean() - 1) + 0.01
        max_loss = min(loss + _MAX_ADDED_ATTENUATION * 1e7 / self.depth_nm, _MAX_LOSS_PER_CM + 1)
        return [
            Parameter(("rate_scale",), 1, 0.7, 1.3),
            Parameter((f"{name}_offset",), 0, -bound, bound),
            Parameter(("rate_drift",), 0, -0.3, 0.3),
            Parameter((f"{name}_drift",), 0, -bound, bound),
            Parameter(("loss_per_cm",), loss, 0, max_loss, may_vanish=True),
        ]

    @property
    def blur_parameter(self) -> Parameter:
        """The parameter for the total blur, which includes any that the process already states.

        A Gaussian blur of σ = λ/(4πn) reduces the amplitude of the index modulation with Bragg wavelength λ
        by the factor exp(−1/2), or about 40%. The upper bound is twice the sum of that σ and the stated blur.
        The fit starts from the stated blur, or else from σ/3.
        """
        scale_nm = self.family.reference_nm / (4 * np.pi * float(self.family.index(self.level).mean()))
        known = self.family.blur_nm
        max_nm = min(2 * (scale_nm + known), MAX_BLUR_NM)
        return Parameter(("blur_nm",), known or min(scale_nm, max_nm) / 3, 0, max_nm, may_vanish=True)

    def etched(self, errors: Mapping[str, float]) -> GradedFilm:
        """Return the film etched with these errors. An error that is left out keeps its nominal value."""
        (level, undrifted), law, family = self._slices, self._drift(errors), self.family
        thickness = np.diff(law.depth(undrifted * errors.get("rate_scale", 1)))
        level = law.level(level + errors.get(f"{family.level_name}_offset", 0), midpoints(thickness))
        index = family.index(level.clip(*family.level_range))
        blur_nm = errors.get("blur_nm", family.blur_nm)
        return GradedFilm(replace(family, rayleigh=self._rayleigh(errors), blur_nm=blur_nm), index, thickness)

    def corrected_process(self, process: Process, errors: Mapping[str, float], origin: str) -> Process:
        """Return the process under which the same recipe gives the film with these errors.

        `origin` is put before the process's own statement of origin.
        """
        name, law = self.family.level_name, self._drift(errors)
        offset, scale = errors.get(f"{name}_offset", 0), errors.get("rate_scale", 1)
        rows = [
            dict(row)
            | {
                name: round_for_output(row.level + offset),
                "rate_nm_s": round_for_output(row.rate_nm_s * scale),
            }
            for row in process.calibration
        ]
        depth_nm = round_for_output(self.depth_nm)
        drift = {
            "depth_um": depth_nm / 1000,
            "rate_factor": round_for_output(1 + law.rate_per_nm * depth_nm),
            f"{name}_shift": round_for_output(law.level_per_nm * depth_nm),
        }
        rayleigh = self._rayleigh(errors)
        # The name and the origin are cut to the lengths that a process file accepts.
        changes = {
            "name": f"{process.name.removesuffix('-corrected')[:480]}-corrected",
            "origin": f"{origin} {process.origin or ''}".strip()[:5000],
            "drift": drift if law != DriftLaw() else None,
            "rayleigh": rayleigh
            and {**dict(rayleigh), "loss_per_cm": round_for_output(value_of(rayleigh.loss_per_cm))},
            "blur_nm": round_for_output(errors.get("blur_nm", process.blur_nm)),
            "host": process.host and without_file(process.host),
            "calibration": rows,
        }
        return validate(Process, process.model_dump() | changes)

    def _drift(self, errors: Mapping[str, float]) -> DriftLaw:
        """Return the process's drift plus the fitted one."""
        shift = errors.get(f"{self.family.level_name}_drift", 0)
        return self.drift.with_added_drift(errors.get("rate_drift", 0), shift, self.depth_nm)

    def _loss_per_cm(self, errors: Mapping[str, float]) -> float:
        """Return the fitted Rayleigh loss, or the process's scaled by λ⁻⁴ to the reference wavelength."""
        loss = 0.0
        if known := self.family.rayleigh:
            loss = value_of(known.loss_per_cm) * (known.wavelength_nm / self.family.reference_nm) ** 4
        return errors.get("loss_per_cm", min(loss, _MAX_LOSS_PER_CM))

    def _rayleigh(self, errors: Mapping[str, float]) -> Rayleigh | None:
        """Return the Rayleigh scattering of the film with these errors, or None if it has no loss."""
        loss = min(self._loss_per_cm(errors), _MAX_LOSS_PER_CM)
        return Rayleigh(loss_per_cm=loss, wavelength_nm=self.family.reference_nm) if loss else None


@dataclass(frozen=True, eq=False)
class EtchFit:
    """The fit of an etch's errors, the film with those errors, and the corrected process, if any."""

    fit: Fit
    film: GradedFilm
    corrected: Process | None
    notices: Sequence[Notice]


def fit_etch(
    nominal: NominalEtch, sample: FilmSample, observations: Sequence[Observation], free_scale: bool
) -> EtchFit:
    """Fit the errors of an etch to measured spectra, and return the fit with the corrected process.

    The blur is kept as a parameter only if it improves the fit significantly, or if the process states one
    and the spectra determine it. A drift or loss that the spectra cannot separate from the other errors is
    held at its nominal value. `sample` supplies the media, and the layers beneath the etched film.
    `free_scale` also fits a gain for each spectrum. There is no corrected process if the fit is poor, if the
    film has no process, or if the corrected values are invalid.
    """

    def fit_errors(parameters: Sequence[Parameter], **options: Any) -> tuple[Fit, dict[str, float]]:
        """Return the fit of these parameters, and their fitted values by name."""

        def errors(values: Sequence[float]) -> dict[str, float]:
            return {parameter.label: value for parameter, value in zip(parameters, values, strict=False)}

        model = Model(parameters, lambda values: replace(sample, graded=nominal.etched(errors(values))))
        result = fit(model, observations, free_scale=free_scale, **options)
        return result, errors(result.values.tolist())

    parameters, notices = nominal.parameters, []
    best, errors = fit_errors(parameters)
    optional = parameters[2:]  # the two drifts and the loss
    with suppress(InputError):  # the blurred sublayers of a thick film may exceed the size limit of a fit
        restarted = [replace(one, start=errors[one.label]) for one in parameters]
        effort = NEARBY if is_poor(best) else DESCENT
        blurred, with_blur = fit_errors([*restarted, nominal.blur_parameter], effort=effort)
        refines_known_blur = nominal.family.blur_nm and not unconstrained_parameters(blurred)[len(restarted)]
        if _is_blur_significant(blurred, best) or refines_known_blur:
            best = replace(blurred, parameters=[*parameters, *blurred.parameters[len(restarted) :]])
            parameters, errors = [*parameters, nominal.blur_parameter], with_blur
    while undetermined := [
        one
        for one, is_free in zip(parameters, unconstrained_parameters(best), strict=False)
        if is_free and one in optional
    ]:
        parameters.remove(undetermined[0])
        message = f"The data do not fix {undetermined[0].label}, so it keeps the design's value."
        notices.append(Notice("parameter-held", message))
        guess = [errors[one.label] for one in parameters]
        best, errors = fit_errors(parameters, guesses=[guess], effort=NEARBY)
    corrected = None
    if nominal.process is not None:
        names = ", ".join(one.measurement.name for one in observations)
        try:
            if is_poor(best):
                raise InputError("the fit is too poor.")
            origin = f"Corrected by a fit of {names} (RMS {best.rms:.2g})."
            corrected = nominal.corrected_process(nominal.process, errors, origin)
        except InputError as error:
            notices.append(Notice("no-corrected-process", f"No {CORRECTED_PROCESS_FILE} is written: {error}"))
    return EtchFit(best, nominal.etched(errors), corrected, notices)


def _is_blur_significant(blurred: Fit, sharp: Fit) -> bool:
    """Return whether the fit with the blur is significantly better than the fit `sharp` without it.

    For N independent points, Δχ² = N · (RMS_sharp² − RMS_blurred²) / RMS_blurred² must exceed
    `_BLUR_CHI_SQUARE`. The improvement must also exceed `_BLUR_MIN_RMS`.
    """
    points, improvement = blurred.independent_points, sharp.rms**2 - blurred.rms**2
    return improvement > max(_BLUR_CHI_SQUARE * blurred.rms**2 / points, _BLUR_MIN_RMS**2)
