"""The few things that go wrong in an etch, as parameters of a designed film.

As in a process, a step's level at depth z is level₀ + b·z, and the film grows as dz/du = 1 + a·z, where u is
the depth that no drift would give. The errors scale u, and add to level₀, a, b and the Rayleigh loss.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.etch.calibration import Calibration
from fabkit.etch.steps import Steps, cut, edges, middles
from fabkit.films.sample import Profile
from fabkit.search.parameters import Parameter
from fabkit.spec.documents import validate
from fabkit.spec.material import Rayleigh, value_of
from fabkit.spec.process import Process

_SLICES = 300  # at the least, so that drift can grade a thick layer
_MOST_ATTENUATION = 3.0  # one pass through the film, at the reference wavelength


@dataclass(frozen=True, eq=False)
class NominalEtch:
    """A film as it was meant to be etched. `profile` holds level₀ and the steps of u."""

    profile: Profile
    reference_nm: float
    calibration: Calibration | None = None

    @property
    def level_name(self) -> str:
        return "porosity" if self.profile.family else "index"

    @cached_property
    def depth_nm(self) -> float:
        undrifted = self.profile.thickness_nm.sum(keepdims=True)
        return float((self.calibration.depth(undrifted) if self.calibration else undrifted)[0])

    @cached_property
    def _sliced(self) -> tuple[Floats, Floats]:
        thickness, step = cut(self.profile.thickness_nm, self.profile.thickness_nm.sum() / _SLICES)
        return self.profile.level[step], edges(thickness)

    @property
    def parameters(self) -> list[Parameter]:
        """Drifts are those at the design's full depth, on top of any that the process has."""
        level = self.profile.level
        reach = 0.12 if self.profile.family else 0.5 * float(level.mean() - 1) + 0.01
        loss = self._loss({})
        most_loss = min(loss + _MOST_ATTENUATION * 1e7 / self.depth_nm, 1e6 + 1)
        return [
            Parameter(("rate_scale",), 1, 0.7, 1.3),
            Parameter((f"{self.level_name}_offset",), 0, -reach, reach),
            Parameter(("rate_drift",), 0, -0.3, 0.3),
            Parameter((f"{self.level_name}_drift",), 0, -reach, reach),
            Parameter(("loss_per_cm",), loss, 0, most_loss, may_vanish=True),
        ]

    def etched(self, errors: Mapping[str, float]) -> Profile:
        """The film with these errors, by their parameters' names. Those left out are absent."""
        level, undrifted = self._sliced
        a, b = self._drifts(errors)
        undrifted = undrifted * errors.get("rate_scale", 1)
        thickness = np.diff(np.expm1(a * undrifted) / a if a else undrifted)
        level = level + errors.get(f"{self.level_name}_offset", 0) + b * middles(thickness)
        return replace(
            self.profile,
            level=level.clip(*self.profile.possible),
            thickness_nm=thickness,
            rayleigh=self._rayleigh(errors),
        )

    def corrected(self, process: Process, errors: Mapping[str, float], origin: str) -> Process:
        """The process under which the design's recipe gives the film with these errors."""
        name, (a, b) = self.level_name, self._drifts(errors)
        rows = [
            {
                "current_density_ma_cm2": row.current_density_ma_cm2,
                name: rounded(row.level + errors.get(f"{name}_offset", 0)),
                "rate_nm_s": rounded(row.rate_nm_s * errors.get("rate_scale", 1)),
            }
            for row in process.calibration
        ]
        depth = rounded(self.depth_nm)
        drift = {
            "depth_um": depth / 1000,
            "rate_factor": rounded(1 + a * depth),
            f"{name}_shift": rounded(b * depth),
        }
        rayleigh = self._rayleigh(errors)
        changes = {
            "name": f"{process.name.removesuffix('-corrected')[:480]}-corrected",
            "origin": f"{origin} {process.origin or ''}".strip()[:5000],
            "drift": drift if a or b else None,
            "rayleigh": rayleigh
            and {**dict(rayleigh), "loss_per_cm": rounded(value_of(rayleigh.loss_per_cm))},
            "calibration": rows,
        }
        return validate(Process, process.model_dump() | changes)

    def _drifts(self, errors: Mapping[str, float]) -> tuple[float, float]:
        a, b = (self.calibration.rate_drift, self.calibration.level_drift) if self.calibration else (0.0, 0.0)
        return (
            a + errors.get("rate_drift", 0) / self.depth_nm,
            b + errors.get(f"{self.level_name}_drift", 0) / self.depth_nm,
        )

    def _loss(self, errors: Mapping[str, float]) -> float:
        known = self.profile.rayleigh
        moved = value_of(known.loss_per_cm) * (known.wavelength_nm / self.reference_nm) ** 4 if known else 0.0
        return errors.get("loss_per_cm", min(moved, 1e6))

    def _rayleigh(self, errors: Mapping[str, float]) -> Rayleigh | None:
        loss = min(self._loss(errors), 1e6)
        return Rayleigh(loss_per_cm=loss, wavelength_nm=self.reference_nm) if loss else None


def design_of(calibration: Calibration, steps: Steps) -> NominalEtch:
    """The film that a recipe gives under a process."""
    current, porous = steps.etching.current, calibration.film.porous
    family = porous and porous.model_copy(update={"rayleigh": None})
    undrifted = steps.etching.duration_s * calibration.rate(current)
    profile = Profile(family, calibration.level(current), undrifted, calibration.process.rayleigh)
    return NominalEtch(profile, calibration.reference_nm, calibration)


def rounded(value: float) -> float:
    """To seven digits, for files that people read."""
    return float(f"{value:.7g}")
