"""Comparing and fitting the devices of a chip."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from fabkit.api.given import FITTED, GivenSpec
from fabkit.api.measurement import Measurement
from fabkit.api.observations import check_points, notices_of, observe, setup_of, span_of
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import InputFile
from fabkit.core.options import option
from fabkit.crystals.defects.tuning import chosen_period_nm
from fabkit.crystals.measured.chip import Chip, ChipDevice, device_of
from fabkit.crystals.measured.correction import Correction, correct
from fabkit.crystals.measured.fit import ChipFit, fit_along, fit_from_above, model_from_above, simulator
from fabkit.crystals.spectrum.film import film_materials
from fabkit.fitting import comparison
from fabkit.fitting.features import FeatureFit
from fabkit.fitting.features_report import present_sweeps
from fabkit.fitting.fit import Fit
from fabkit.fitting.instrument import Observation
from fabkit.fitting.report import present_comparison, present_fit, present_parameters
from fabkit.fitting.sweeps import SweepComparison
from fabkit.geometry.from_spec import given_period_nm, given_wavelength_nm
from fabkit.report.presentation import Presentation
from fabkit.report.publish import copy_names
from fabkit.report.readouts import Readout, values_of
from fabkit.spec.documents import input_files, toml_bytes
from fabkit.spec.lattice import LatticeSpec
from fabkit.spectra.features import SweepFeatures, find_features

CORRECTED = "corrected.toml"


@dataclass(frozen=True)
class DeviceMeasurement:
    """A measurement, and the design or the field of its matrix that it is of."""

    measurement: Measurement
    given: GivenSpec
    spec: LatticeSpec
    field: str | None


@dataclass(frozen=True)
class ChipOutcome:
    """Of the first device."""

    fitted: LatticeSpec | None = None
    corrected: LatticeSpec | None = None


@dataclass(frozen=True)
class MeasuredChip:
    taken: Sequence[DeviceMeasurement]
    baseline: bool = False
    """For spectra from above. The features of a sweep along a chip do not depend on its level."""

    def __post_init__(self) -> None:
        for one in self.taken:
            if (one.spec.spectrum is not None) != self.is_from_above:
                raise InputError(
                    "Some devices have a [spectrum], and so are lit from above, and others do not. "
                    "Fit each sort by itself."
                )
            if not (given_period_nm(one.spec) or given_wavelength_nm(one.spec)):
                raise InputError(f"{one.given.source} has no size in nm. Give the chip's period_nm.")
            if not self.is_from_above and (
                stated := [key for key, value in one.measurement._stated.items() if value]
            ):
                raise InputError(
                    f"{option(stated[0])} is for light from above, and a spec without [spectrum] is measured "
                    "along the crystal. Leave it out, or add [spectrum]."
                )

    @property
    def spec(self) -> LatticeSpec:
        return self.taken[0].spec

    @property
    def is_from_above(self) -> bool:
        return self.spec.spectrum is not None

    @property
    def inputs(self) -> list[InputFile]:
        others = (file for one in self.taken for file in (one.spec._source, *input_files(one.spec)) if file)
        return [*others, *(file for one in self.taken for file in one.measurement._inputs())]

    @cached_property
    def _periods_nm(self) -> dict[int, float]:
        """By the identity of each spec."""
        return {key: _drawn_period_nm(one) for key, one in {id(one.spec): one for one in self.taken}.items()}

    @cached_property
    def _chip(self) -> tuple[Chip, list[int]]:
        """The distinct devices, and which of them each measurement is of."""
        each: list[ChipDevice] = [
            device_of(one.spec, self._periods_nm[id(one.spec)], one.field) for one in self.taken
        ]
        distinct = [device for place, device in enumerate(each) if device not in each[:place]]
        return Chip(distinct), [distinct.index(device) for device in each]

    def _observations(self) -> list[Observation]:
        observations = []
        for one, place in zip(self.taken, self._chip[1], strict=True):
            assert one.spec.spectrum is not None
            setup = setup_of(one.measurement, one.spec.spectrum, isotropic=False)
            lit = film_materials(one.spec).immersed(setup.medium, setup.ambient)
            observed = observe(
                one.measurement, setup, lit.above[1], lit.materials, span_of(one.spec.spectrum), self.baseline
            )
            observations.append(replace(observed, device=place))
            check_points(observations)
        return observations

    def _sweeps(self) -> tuple[list[str], list[SweepFeatures], list[Notice]]:
        levels = [one.measurement._level() for one in self.taken]
        sweeps = [find_features(level.wavelength_nm, level.level_db) for level in levels]
        return (
            [level.name for level in levels],
            sweeps,
            [notice for level in levels for notice in level.notices],
        )

    def _remarks(self, notices: Sequence[Notice]) -> Presentation:
        return Presentation(
            notices=[*(notice for one in self.taken for notice in one.given.notices), *notices]
        )

    def compare(self) -> tuple[object, Presentation]:
        chip, devices = self._chip
        if self.is_from_above:
            observations = self._observations()
            compared = comparison.compare(
                model_from_above(chip, observations).sample(chip.start), observations
            )
            return compared, present_comparison(compared) + self._remarks(notices_of(observations))
        names, sweeps, notices = self._sweeps()
        beside = SweepComparison(names, sweeps, simulator(chip, devices, sweeps)(chip.start))
        return beside, present_sweeps(beside) + self._remarks(notices)

    def fit(self, free_scale: bool) -> tuple[ChipOutcome, Presentation]:
        chip, devices = self._chip
        if self.is_from_above:
            observations = self._observations()
            found, notices = fit_from_above(chip, observations, free_scale), notices_of(observations)
        else:
            names, sweeps, notices = self._sweeps()
            found = fit_along(chip, devices, names, sweeps)
        shown = _present_estimate(found) + self._remarks(notices)
        if found.estimate is None:
            return ChipOutcome(), shown
        values = found.estimate.values.tolist()
        fitted = [chip.made(place, values) for place in range(len(chip.devices))]
        firsts = {id(device.spec): place for place, device in reversed(list(enumerate(chip.devices)))}
        corrections = [
            correct(chip, place, values, found.shifts[place], self._periods_nm[key])
            for key, place in sorted(firsts.items(), key=lambda item: item[1])
            if found.shifts
        ]
        outcome = ChipOutcome(fitted[0], corrections[0].spec if corrections else None)
        return outcome, shown + _present_specs(fitted, corrections, copy_names(self.spec, self.inputs))


def _drawn_period_nm(taken: DeviceMeasurement) -> float:
    """A finished run's own, whichever solver chose it. A mask has it on its grid."""
    spec, keys = taken.spec, taken.given.keys
    stored = keys.get("period_nm")
    period_nm = given_period_nm(spec) or (
        stored if isinstance(stored, float) and stored > 0 else chosen_period_nm(spec)
    )
    return round(round(period_nm / spec.mask.grid_nm) * spec.mask.grid_nm, 6) if spec.mask else period_nm


def _present_estimate(found: ChipFit) -> Presentation:
    shown = Presentation(data={"parameters": []})
    if isinstance(found.estimate, Fit):
        shown = present_fit(found.estimate)
    elif isinstance(found.estimate, FeatureFit):
        shown = present_parameters(found.estimate)
    if found.sweeps:
        sweeps = present_sweeps(found.sweeps)
        shown += replace(sweeps, finding=shown.finding or sweeps.finding)
    return shown + Presentation(
        notices=found.notices,
        finding=shown.finding or "The spectra hold nothing to fit.",
        outcome="" if found.shifts else "No mask is corrected.",
    )


def _present_specs(
    fitted: Sequence[LatticeSpec], corrections: Sequence[Correction], copies: dict[InputFile, str]
) -> Presentation:
    """A further device's files are numbered, as in fitted-2.toml."""
    specs = {
        name.replace(".", f"-{place + 1}.") if place else name: spec
        for name, each in ((FITTED, fitted), (CORRECTED, [one.spec for one in corrections]))
        for place, spec in enumerate(each)
    }
    shown = Presentation(files=lambda: {name: toml_bytes(spec, copies) for name, spec in specs.items()})
    if not corrections:
        return shown
    facts = {
        "corrected_bias_nm": Readout(corrections[0].bias_nm, "Bias of the next mask", "nm", places=1),
        "corrected_period_nm": Readout(corrections[0].period_nm, "Period of the next mask", "nm", places=1),
    }
    notices = [notice for one in corrections for notice in one.notices]
    others = "; the other devices' files are numbered" * (len(corrections) > 1)
    outcome = f"For the next mask, with a bias of {facts['corrected_bias_nm']}, run {CORRECTED}{others}."
    return shown + Presentation(values_of(facts), facts, notices, outcome=outcome)
