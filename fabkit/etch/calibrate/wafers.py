"""What each test wafer of a calibration turned out to be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.errors import InputError, Notice, prefixed
from fabkit.core.options import option
from fabkit.core.progress import tracked
from fabkit.etch.calibrate.runs import EtchRun, can_spare, skipped
from fabkit.films.graded import Family
from fabkit.films.layers import PlainLayer
from fabkit.films.orders import fit_film
from fabkit.films.sample import FilmSample
from fabkit.fitting.diagnosis import diagnose, is_hopeless, on_bounds
from fabkit.fitting.fit import Fit
from fabkit.fitting.instrument import Observation
from fabkit.fitting.minima import NEARBY, Effort
from fabkit.fitting.model import Model
from fabkit.search.parameters import Parameter
from fabkit.spec.light import FilmSpec
from fabkit.spec.material import Dense, Material, Porous

NO_MIXING = "none"
THICKNESS_NM = (10.0, 200_000.0)
POROSITY = (0.05, 0.99)
INDEX = (1.01, 3.4)

_START_NM = 1000.0

_USELESS = 0.2  # a standard error this large, as a share of the thickness
_ROUGH = 0.01
_PASSED_ON = "poor-fit", "ambiguous-fit", "residuals-correlated", "instrument-unconverged", "bound-hit"


@dataclass(frozen=True)
class SingleLayer:
    """A test layer on the substrate of `media`. Its *level* is its porosity, or its index under no rule."""

    media: FilmSpec
    mixing: str
    host: Dense = "Si"
    free_scale: bool = False

    def material(self, level: float) -> Material:
        if self.mixing == NO_MIXING:
            return level
        return Porous.model_validate({"porosity": level, "mixing": self.mixing, "host": self.host})

    def sample(self, values: Sequence[float]) -> FilmSample:
        """At a level and a thickness."""
        return FilmSample(self.media, (PlainLayer(self.material(values[0]), values[1], "layer"),))

    def fit(self, observations: Sequence[Observation], effort: Effort = NEARBY) -> Fit:
        """The parameters are the level and the thickness."""
        name, bounds = ("index", INDEX) if self.mixing == NO_MIXING else ("porosity", POROSITY)
        parameters = [
            Parameter((name,), sum(bounds) / 2, *bounds),
            Parameter(("layer.thickness_nm",), _START_NM, *THICKNESS_NM, name="thickness_nm"),
        ]
        model = Model(parameters, self.sample)
        return fit_film(model, observations, free_scale=self.free_scale, effort=effort)


@dataclass(frozen=True, eq=False)
class Wafer:
    run: EtchRun
    level: float
    thickness_nm: float
    fit: Fit | None = None

    @property
    def rate_nm_s(self) -> float:
        return self.thickness_nm / self.run.time_s

    @property
    def has_failed(self) -> bool:
        """Whether no single layer within the bounds explains its spectra."""
        if self.fit is None:
            return False
        error = self.fit.stderr[1] / self.thickness_nm
        return bool(is_hopeless(self.fit) or on_bounds(self.fit)[:2].any() or not error < _USELESS)


def measure_wafers(
    runs: Sequence[EtchRun], spectra: Sequence[Sequence[Observation]], layer: SingleLayer
) -> tuple[list[Wafer], list[Notice]]:
    """`spectra` are each run's, if it has any. A failed wafer is skipped, if the others can spare it."""
    wafers = []
    for run, observations in tracked("Fitting the test wafers", list(zip(runs, spectra, strict=True))):
        if observations:
            found = layer.fit(observations)
            wafers.append(Wafer(run, found.values[0], found.values[1], found))
        else:
            wafers.append(Wafer(run, _level(run, layer), run.thickness_nm or 0.0))
    is_spared = can_spare([wafer.run for wafer in wafers if not wafer.has_failed], len(wafers))
    return wafers, [notice for wafer in wafers for notice in _doubts(wafer, is_spared)]


def _level(run: EtchRun, layer: SingleLayer) -> float:
    if run.porosity or layer.mixing == NO_MIXING:
        return run.porosity or run.index or 0.0
    porous = layer.material(1.0)
    assert run.index and run.wavelength_nm and isinstance(porous, Porous)
    with prefixed(run.where):
        family = Family(run.wavelength_nm, porous)
        least, most = family.index_range
        if not least < run.index < most:
            raise InputError(f"no porous silicon has an index of {run.index:g} there. Correct it.")
    return float(family.level(np.array([run.index]))[0])


def _doubts(wafer: Wafer, is_spared: bool) -> list[Notice]:
    """The fit's warnings, in terms of the table, where no bounds can be set."""
    run, found = wafer.run, wafer.fit
    if found is None:
        return []
    name = f"{run.where} ({', '.join(filter(None, (run.spectrum, run.wet_spectrum)))})"
    if wafer.has_failed:
        lamp = f", give {option('baseline')} for an unknown lamp" * (not any(found.baselines))
        cause = f"{name}: no single layer explains what was measured (RMS {found.rms:.3g})"
        fix = (
            f"Cut off noisy ends with {option('range_nm')}, check {option('reference_material')} and "
            f"{option('substrate')}{lamp}, or remove the row."
        )
        if is_spared:
            return [skipped(f"{cause}. {fix}")]
        return [Notice("poor-fit", f"{cause}, and too few runs are left for a process. {fix}", unfit=True)]
    notices = [
        replace(notice, message=f"{name}: {notice.message}")
        for notice in diagnose(found, has_bounds=False)
        if notice.code in _PASSED_ON
    ]
    if (error := found.stderr[1] / wafer.thickness_nm) > _ROUGH:
        notices.append(Notice("rough-rate", f"{name}: its spectrum fixes the rate only to ± {error:.1%}."))
    return notices
