"""Measuring the test wafers: the thickness and the level of each single layer, fitted to its spectra.

The *level* is the porosity under an effective-medium approximation (a mixing rule), or a nondispersive
refractive index under `NO_MIXING`. The fit needs no starting guess.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.errors import InputError, Notice, prefixed
from fabkit.core.options import option
from fabkit.core.progress import tracked
from fabkit.etch.calibrate.runs import EtchRun, has_enough_runs, skipped_run_notice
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
_THICKNESS_BOUNDS_NM = (10.0, 200_000.0)
"""The thicknesses searched, from about one pore diameter to a large part of a wafer."""
_POROSITY_BOUNDS = (0.05, 0.99)
"""The porosities searched. They stop short of 0 and 1, where the layer would be invisible."""
_INDEX_BOUNDS = (1.01, 3.4)
"""The indices searched, from just above that of air to just below that of silicon in the infrared."""

_START_NM = 1000.0
"""A nominal starting thickness. The fit searches the interference orders, and does not rely on it."""

_MAX_RELATIVE_ERROR = 0.2
"""A fit fails if the standard error of the thickness reaches this fraction of it.

The limit is a judgement: such an etch rate would do the calibration more harm than its absence.
"""
_WARNING_RELATIVE_ERROR = 0.01
"""A relative error of the thickness above this gets a warning, since it rivals the repeatability of a cell.
"""
_FORWARDED_CODES = "poor-fit", "ambiguous-fit", "residuals-correlated", "instrument-unconverged", "bound-hit"


@dataclass(frozen=True)
class SingleLayer:
    """The optical model of one test layer on the substrate of `media`. `free_scale` also fits each spectrum's
    gain.
    """

    media: FilmSpec
    mixing: str
    host: Dense = "Si"
    free_scale: bool = False

    def material(self, level: float) -> Material:
        """Return the layer's material at this porosity, or the index itself under `NO_MIXING`."""
        if self.mixing == NO_MIXING:
            return level
        return Porous.model_validate({"porosity": level, "mixing": self.mixing, "host": self.host})

    def sample(self, values: Sequence[float]) -> FilmSample:
        """Return the sample for `values`, which are the level and the thickness in nm."""
        return FilmSample(self.media, (PlainLayer(self.material(values[0]), values[1], "layer"),))

    def fit(self, observations: Sequence[Observation], effort: Effort = NEARBY) -> Fit:
        """Return the fit to the spectra, whose first two values are the level and the thickness in nm."""
        name = "index" if self.mixing == NO_MIXING else "porosity"
        bounds = _INDEX_BOUNDS if self.mixing == NO_MIXING else _POROSITY_BOUNDS
        parameters = [
            Parameter((name,), sum(bounds) / 2, *bounds),
            Parameter(("layer.thickness_nm",), _START_NM, *_THICKNESS_BOUNDS_NM, name="thickness_nm"),
        ]
        model = Model(parameters, self.sample)
        return fit_film(model, observations, free_scale=self.free_scale, effort=effort)


@dataclass(frozen=True, eq=False)
class MeasuredWafer:
    """A test wafer with its level and thickness. `fit` is None if the table stated them directly."""

    run: EtchRun
    level: float
    thickness_nm: float
    fit: Fit | None = None

    @property
    def rate_nm_s(self) -> float:
        """The mean etch rate over the layer."""
        return self.thickness_nm / self.run.time_s

    @property
    def has_failed(self) -> bool:
        """Whether the fit is hopeless, ends on a bound, or leaves the thickness undetermined."""
        if self.fit is None:
            return False
        error = self.fit.stderr[1] / self.thickness_nm
        return bool(is_hopeless(self.fit) or on_bounds(self.fit)[:2].any() or not error < _MAX_RELATIVE_ERROR)


def measure_wafers(
    runs: Sequence[EtchRun], spectra: Sequence[Sequence[Observation]], layer: SingleLayer
) -> tuple[list[MeasuredWafer], list[Notice]]:
    """Return the measured wafer of every run, including failed ones, and the notices about their fits.

    `spectra` holds the observations of each run, and is empty for a run that states its result.
    """
    wafers = []
    for run, observations in tracked("Fitting the test wafers", list(zip(runs, spectra, strict=True))):
        if observations:
            fit = layer.fit(observations)
            wafers.append(MeasuredWafer(run, fit.values[0], fit.values[1], fit))
        else:
            wafers.append(MeasuredWafer(run, _stated_level(run, layer), run.thickness_nm or 0.0))
    can_skip = has_enough_runs([wafer.run for wafer in wafers if not wafer.has_failed], len(wafers))
    return wafers, [notice for wafer in wafers for notice in _fit_notices(wafer, can_skip)]


def _stated_level(run: EtchRun, layer: SingleLayer) -> float:
    """Return the level that the table states, converting an index to a porosity under a mixing rule."""
    if run.porosity or layer.mixing == NO_MIXING:
        return run.porosity or run.index or 0.0
    porous = layer.material(1.0)
    assert run.index and run.wavelength_nm and isinstance(porous, Porous)
    with prefixed(run.where):
        family = Family(run.wavelength_nm, porous)
        min_index, max_index = family.index_range
        if not min_index < run.index < max_index:
            raise InputError(f"no porous silicon has an index of {run.index:g} there. Correct it.")
    return float(family.level(np.array([run.index]))[0])


def _fit_notices(wafer: MeasuredWafer, can_skip: bool) -> list[Notice]:
    """Return the notices about a wafer's fit, worded for a table in which the user cannot set bounds.

    A failed wafer is skipped if `can_skip`, and otherwise makes the calibration unfit.
    """
    run, fit = wafer.run, wafer.fit
    if fit is None:
        return []
    name = f"{run.where} ({', '.join(filter(None, (run.spectrum, run.wet_spectrum)))})"
    if wafer.has_failed:
        lamp = f", give {option('baseline')} for an unknown lamp" * (not any(fit.baselines))
        cause = f"{name}: no single layer explains what was measured (RMS {fit.rms:.3g})"
        fix = (
            f"Cut off noisy ends with {option('range_nm')}, check {option('reference_material')} and "
            f"{option('substrate')}{lamp}, or remove the row."
        )
        if can_skip:
            return [skipped_run_notice(f"{cause}. {fix}")]
        return [Notice("poor-fit", f"{cause}, and too few runs are left for a process. {fix}", unfit=True)]
    notices = [
        replace(notice, message=f"{name}: {notice.message}")
        for notice in diagnose(fit, has_bounds=False)
        if notice.code in _FORWARDED_CODES
    ]
    if (error := fit.stderr[1] / wafer.thickness_nm) > _WARNING_RELATIVE_ERROR:
        notices.append(Notice("rough-rate", f"{name}: its spectrum fixes the rate only to ± {error:.1%}."))
    return notices
