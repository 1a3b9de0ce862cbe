"""The few things that go wrong in an etch, fitted to a finished film, and the process that they imply.

The errors scale the rate, add to the level, to both drifts and to the Rayleigh loss, and replace the blur.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats, rounded
from fabkit.core.errors import InputError, Notice
from fabkit.etch.calibration import Calibration, DriftLaw
from fabkit.etch.steps import Steps, cut, edges, middles
from fabkit.films.graded import Family, GradedFilm
from fabkit.films.sample import FilmSample
from fabkit.fitting.diagnosis import is_poor, unfixed
from fabkit.fitting.fit import Fit, fit
from fabkit.fitting.instrument import Observation
from fabkit.fitting.minima import DESCENT, NEARBY
from fabkit.fitting.model import Model
from fabkit.materials.indices import without_file
from fabkit.search.parameters import Parameter
from fabkit.spec.documents import validate
from fabkit.spec.material import Rayleigh, value_of
from fabkit.spec.process import MAX_BLUR_NM, Process

CORRECTED = "process.toml"

_SLICES = 300
_MOST_ATTENUATION = 3.0
_MAX_LOSS_PER_CM = 1e6
_BLUR_CHI_SQUARE = 16.0
_BLUR_LEAST_RMS = 3e-4


@dataclass(frozen=True, eq=False)
class NominalEtch:
    """A film as it was meant to be etched: each step's level at the top, and its depth without drift."""

    family: Family
    level: Floats
    undrifted_nm: Floats
    process: Process | None = None

    @classmethod
    def of_recipe(cls, calibration: Calibration, steps: Steps) -> "NominalEtch":
        current = steps.etching.current
        undrifted = steps.etching.duration_s * calibration.rate(current)
        return cls(calibration.family, calibration.level(current), undrifted, calibration.process)

    @classmethod
    def of_profile(cls, film: GradedFilm) -> "NominalEtch":
        return cls(film.family, film.level, film.thickness_nm)

    @cached_property
    def drift(self) -> DriftLaw:
        return DriftLaw.of(self.process.drift if self.process else None)

    @cached_property
    def depth_nm(self) -> float:
        return float(self.drift.depth(self.undrifted_nm.sum(keepdims=True))[0])

    @cached_property
    def _sliced(self) -> tuple[Floats, Floats]:
        thickness, step = cut(self.undrifted_nm, self.undrifted_nm.sum() / _SLICES)
        return self.level[step], edges(thickness)

    @property
    def parameters(self) -> list[Parameter]:
        """Drifts are those at the design's full depth, on top of any that the process has."""
        name, loss = self.family.level_name, self._loss({})
        reach = 0.12 if self.family.porous else 0.5 * float(self.level.mean() - 1) + 0.01
        most_loss = min(loss + _MOST_ATTENUATION * 1e7 / self.depth_nm, _MAX_LOSS_PER_CM + 1)
        return [
            Parameter(("rate_scale",), 1, 0.7, 1.3),
            Parameter((f"{name}_offset",), 0, -reach, reach),
            Parameter(("rate_drift",), 0, -0.3, 0.3),
            Parameter((f"{name}_drift",), 0, -reach, reach),
            Parameter(("loss_per_cm",), loss, 0, most_loss, may_vanish=True),
        ]

    @property
    def blur(self) -> Parameter:
        """In all. A blur of λ/4πn weakens the period that reflects λ by 40%, and so sets the scale."""
        scale_nm = self.family.reference_nm / (4 * np.pi * float(self.family.index(self.level).mean()))
        known = self.family.blur_nm
        most = min(2 * (scale_nm + known), MAX_BLUR_NM)
        return Parameter(("blur_nm",), known or min(scale_nm, most) / 3, 0, most, may_vanish=True)

    def etched(self, errors: Mapping[str, float]) -> GradedFilm:
        """The film with these errors, by their parameters' names. Those left out are absent."""
        (level, undrifted), law, family = self._sliced, self._drift(errors), self.family
        thickness = np.diff(law.depth(undrifted * errors.get("rate_scale", 1)))
        level = law.level(level + errors.get(f"{family.level_name}_offset", 0), middles(thickness))
        index = family.index(level.clip(*family.level_range))
        blur_nm = errors.get("blur_nm", family.blur_nm)
        return GradedFilm(replace(family, rayleigh=self._rayleigh(errors), blur_nm=blur_nm), index, thickness)

    def corrected(self, process: Process, errors: Mapping[str, float], origin: str) -> Process:
        """The process under which the design's recipe gives the film with these errors."""
        name, law = self.family.level_name, self._drift(errors)
        offset, scale = errors.get(f"{name}_offset", 0), errors.get("rate_scale", 1)
        rows = [
            dict(row) | {name: rounded(row.level + offset), "rate_nm_s": rounded(row.rate_nm_s * scale)}
            for row in process.calibration
        ]
        depth = rounded(self.depth_nm)
        drift = {
            "depth_um": depth / 1000,
            "rate_factor": rounded(1 + law.rate_per_nm * depth),
            f"{name}_shift": rounded(law.level_per_nm * depth),
        }
        rayleigh = self._rayleigh(errors)
        changes = {
            "name": f"{process.name.removesuffix('-corrected')[:480]}-corrected",
            "origin": f"{origin} {process.origin or ''}".strip()[:5000],
            "drift": drift if law != DriftLaw() else None,
            "rayleigh": rayleigh
            and {**dict(rayleigh), "loss_per_cm": rounded(value_of(rayleigh.loss_per_cm))},
            "blur_nm": rounded(errors.get("blur_nm", process.blur_nm)),
            "host": process.host and without_file(process.host),
            "calibration": rows,
        }
        return validate(Process, process.model_dump() | changes)

    def _drift(self, errors: Mapping[str, float]) -> DriftLaw:
        shift = errors.get(f"{self.family.level_name}_drift", 0)
        return self.drift.plus(errors.get("rate_drift", 0), shift, self.depth_nm)

    def _loss(self, errors: Mapping[str, float]) -> float:
        loss = 0.0
        if known := self.family.rayleigh:
            loss = value_of(known.loss_per_cm) * (known.wavelength_nm / self.family.reference_nm) ** 4
        return errors.get("loss_per_cm", min(loss, _MAX_LOSS_PER_CM))

    def _rayleigh(self, errors: Mapping[str, float]) -> Rayleigh | None:
        loss = min(self._loss(errors), _MAX_LOSS_PER_CM)
        return Rayleigh(loss_per_cm=loss, wavelength_nm=self.family.reference_nm) if loss else None


@dataclass(frozen=True, eq=False)
class EtchFit:
    fit: Fit
    film: GradedFilm
    corrected: Process | None
    notices: Sequence[Notice]


def fit_etch(
    nominal: NominalEtch, sample: FilmSample, observations: Sequence[Observation], free_scale: bool
) -> EtchFit:
    """A drift or loss that the spectra cannot tell from the other errors is held at the design's value.

    The blur is fitted only where the spectra show it.
    `sample` holds the media, and whatever lies under the etched film.
    """

    def attempt(parameters: Sequence[Parameter], **options: Any) -> tuple[Fit, dict[str, float]]:
        def errors(values: Sequence[float]) -> dict[str, float]:
            return {one.label: value for one, value in zip(parameters, values, strict=False)}

        model = Model(parameters, lambda values: replace(sample, graded=nominal.etched(errors(values))))
        found = fit(model, observations, free_scale=free_scale, **options)
        return found, errors(found.values.tolist())

    parameters, notices = nominal.parameters, []
    found, errors = attempt(parameters)
    optional = parameters[2:]
    with suppress(InputError):  # the sublayers of a very large film pass the limits on a fit
        nearby = [replace(one, start=errors[one.label]) for one in parameters]
        blurred, with_blur = attempt([*nearby, nominal.blur], effort=NEARBY if is_poor(found) else DESCENT)
        if _fits_better(blurred, found) or (nominal.family.blur_nm and not unfixed(blurred)[len(nearby)]):
            found = replace(blurred, parameters=[*parameters, *blurred.parameters[len(nearby) :]])
            parameters, errors = [*parameters, nominal.blur], with_blur
    while loose := [
        one for one, is_loose in zip(parameters, unfixed(found), strict=False) if is_loose and one in optional
    ]:
        parameters.remove(loose[0])
        message = f"The data do not fix {loose[0].label}, so it keeps the design's value."
        notices.append(Notice("parameter-held", message))
        guess = [errors[one.label] for one in parameters]
        found, errors = attempt(parameters, guesses=[guess], effort=NEARBY)
    corrected = None
    if nominal.process is not None:
        names = ", ".join(one.measurement.name for one in observations)
        try:
            if is_poor(found):
                raise InputError("the fit is too poor.")
            origin = f"Corrected by a fit of {names} (RMS {found.rms:.2g})."
            corrected = nominal.corrected(nominal.process, errors, origin)
        except InputError as error:
            notices.append(Notice("no-corrected-process", f"No {CORRECTED} is written: {error}"))
    return EtchFit(found, nominal.etched(errors), corrected, notices)


def _fits_better(blurred: Fit, plain: Fit) -> bool:
    """Whether freeing the blur lowers χ² by more than chance. Correlated residuals count for fewer points."""
    points, gain = blurred.independent_points, plain.rms**2 - blurred.rms**2
    return gain > max(_BLUR_CHI_SQUARE * blurred.rms**2 / points, _BLUR_LEAST_RMS**2)
