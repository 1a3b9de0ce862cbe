"""`compare` and `fit`: measured spectra beside a design's, and the design that explains them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from fabkit.api.given import open_spec
from fabkit.api.load import SpecLike
from fabkit.api.measurement import Measurements, as_measurements
from fabkit.api.observations import check_count
from fabkit.api.results import ComparisonResult, FitResult
from fabkit.api.task import Task
from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.spec.lattice import LatticeSpec
from fabkit.spec.reflector import ReflectorSpec
from fabkit.spec.stack import StackSpec

if TYPE_CHECKING:
    from fabkit.api.measured_chip import MeasuredChip
    from fabkit.api.measured_film import MeasuredFilm

Specs = SpecLike | Sequence[SpecLike]
Labels = str | Sequence[str] | None


def compare(
    spec: Specs, measurements: Measurements, *, field: Labels = None, baseline: bool = False
) -> ComparisonResult:
    """Set measured spectra beside simulated ones, and write no files.

    `spec` is a stack, a reflector or a lattice in any form that `solve` takes, its result, or its saved
    folder; or a replay's result or folder.
    `measurements` is a `Measurement` or a path, or a list of them. For several devices of one chip,
    `spec` is a list with one for each measurement. `field` is the label of a matrix's field, or one for each.
    `baseline` gives each spectrum a smooth gain and offset, for raw counts or an unknown lamp.
    """
    return comparison_task(spec, measurements, field, baseline).run()


def fit(
    spec: Specs,
    measurements: Measurements,
    *,
    free_scale: bool = False,
    field: Labels = None,
    baseline: bool = False,
) -> FitResult:
    """Fit a spec's `Free` numbers and a chip's edge error; or, for a film with none, the errors of its etch.

    The arguments are those of `compare`. `free_scale` also fits a factor on each spectrum.
    """
    return fitting_task(spec, measurements, field, free_scale, baseline).run()


def comparison_task(
    spec: Specs, measurements: Measurements, field: Labels, baseline: bool
) -> Task[ComparisonResult]:
    measured = _open(spec, measurements, field, baseline)
    return Task(
        ComparisonResult,
        f"Comparison: {measured.spec.title}",
        measured.spec,
        measured.inputs,
        measured.compare,
    )


def fitting_task(
    spec: Specs, measurements: Measurements, field: Labels, free_scale: bool, baseline: bool
) -> Task[FitResult]:
    measured = _open(spec, measurements, field, baseline)
    return Task(
        FitResult,
        f"Fit: {measured.spec.title}",
        measured.spec,
        measured.inputs,
        lambda: measured.fit(free_scale),
    )


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _for_each(name: str, given: Any, count: int) -> list[Any]:
    listed = _listed(given)
    if len(listed) not in (1, count):
        raise InputError(
            f"{name} is given {len(listed)} times, and the number of spectra is {count}. "
            "Give it once for all, or once for each in their order."
        )
    return listed * (count // len(listed))


def _open(
    specs: Specs, measurements: Measurements, field: Labels, baseline: bool
) -> "MeasuredFilm | MeasuredChip":
    distinct = {id(spec): spec for spec in _listed(specs)}
    opened = {key: open_spec(spec) for key, spec in distinct.items()}
    listed = as_measurements(measurements)
    if not listed:
        raise InputError("There are no measurements. Give one or more.")
    check_count(len(listed))
    each = [opened[id(spec)] for spec in _for_each("The spec", specs, len(listed))]
    fields, first = _for_each(option("field"), field or None, len(listed)), each[0]
    if isinstance(first.spec, StackSpec | ReflectorSpec):
        if len(opened) > 1 or any(fields):
            raise InputError("Devices and fields belong to a chip. Give one spec for a film, and no field.")
        from fabkit.api.design import design_of
        from fabkit.api.measured_film import MeasuredFilm

        return MeasuredFilm.open(design_of(first, first.spec), listed, baseline)
    from fabkit.api.measured_chip import DeviceMeasurement, MeasuredChip

    taken = []
    for measurement, given, label in zip(listed, each, fields, strict=True):
        if not isinstance(given.spec, LatticeSpec):
            raise InputError(
                f"{given.source} is of kind {given.spec.kind!r}, which cannot be set beside a spectrum "
                "here. Give a stack, a reflector, or only lattices, such as a search's winner.toml."
            )
        taken.append(DeviceMeasurement(measurement, given, given.spec, None if label is None else str(label)))
    return MeasuredChip(taken, baseline)
