"""Comparing and fitting a chip: by whole spectra from above, or by the features of sweeps along it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, Notice
from fabkit.crystals.measured.above import spectrum_shifts
from fabkit.crystals.measured.along import simulate_features
from fabkit.crystals.measured.chip import EDGE_ERROR, Chip
from fabkit.crystals.measured.correction import Shifts
from fabkit.crystals.spectrum.sample import LatticeSample, choose_truncation
from fabkit.fitting.diagnosis import Estimate, indistinct, is_poor, parameter_notices, unfixed
from fabkit.fitting.features import FeatureFit, Simulate, SimulatedFeature, fit_features
from fabkit.fitting.fit import Fit, fit
from fabkit.fitting.instrument import Observation
from fabkit.fitting.minima import DESCENT
from fabkit.fitting.model import Model
from fabkit.fitting.sweeps import SweepComparison
from fabkit.fitting.uncertainty import is_noise
from fabkit.spec.lattice import LatticeSpec
from fabkit.spectra.features import SweepFeatures

_POOR_MISFIT = 3.0
_THICKNESS = "slab.thickness_nm"


@dataclass(frozen=True, eq=False)
class ChipFit:
    estimate: Fit | FeatureFit | None
    """None if the sweeps hold nothing to fit."""
    sweeps: SweepComparison | None
    notices: Sequence[Notice]
    shifts: Sequence[Shifts] = ()
    """For each device; empty if the fit is too poor to correct a mask by."""


def model_from_above(chip: Chip, observations: Sequence[Observation], fine: bool = True) -> Model:
    """Each device keeps the plane waves of its start, so that its spectrum changes smoothly."""
    truncations = []
    for place, device in enumerate(chip.devices):
        ends = np.array(
            [one.measurement.wavelength_nm[[0, -1]] for one in observations if one.device == place]
        )
        start = chip.made(place, chip.start)
        truncations.append(
            choose_truncation(start, device.period_nm, fine=fine, span_nm=(ends.min(), ends.max()))
        )

    def samples(values: Sequence[float]) -> list[LatticeSample]:
        return [
            LatticeSample(chip.made(place, values), device.period_nm, truncations[place])
            for place, device in enumerate(chip.devices)
        ]

    return Model(chip.parameters, samples)


def fit_from_above(chip: Chip, observations: Sequence[Observation], free_scale: bool) -> ChipFit:
    """The search runs on few plane waves and the cone's axis, and the last descent on many and the cone."""
    _check_parameters(chip)
    spectra = (one.measurement.values for one in observations)
    if all(is_noise(values - np.median(values)) for values in spectra):
        message = "The spectra hold only noise about a level, so nothing is fitted, and nothing is corrected."
        return ChipFit(None, None, [Notice("only-noise", message)])
    axial = [replace(one, setup=replace(one.setup, cone_deg=0.0)) for one in observations]
    rough = fit(model_from_above(chip, axial, fine=False), axial, free_scale=free_scale)
    onward = [
        replace(one, start=value) for one, value in zip(chip.parameters, rough.values.tolist(), strict=False)
    ]
    model = replace(model_from_above(chip, observations), parameters=onward)
    found = replace(
        fit(model, observations, free_scale=free_scale, effort=DESCENT),
        parameters=rough.parameters,
        rivals=rough.rivals,
    )
    notices = list(indistinct(found))
    if is_poor(found) or _edge_error_is_lost(found):
        return ChipFit(found, None, [*notices, _UNCORRECTED])
    thickness_is_known = any(
        _THICKNESS in one.paths and not loose
        for one, loose in zip(found.parameters, unfixed(found), strict=True)
    )
    if not thickness_is_known:
        notices += _effective(
            found,
            "The film's thickness is not fitted too, so any error in it, or in an index, counts as one of "
            "the edges.",
        )
    elif max(found.uncertainty.inflation) > 3 and found.rms > 1e-3:
        notices += _effective(
            found, "The model leaves part of the spectrum unexplained, such as that of sloping walls."
        )
    return ChipFit(found, None, notices, [spectrum_shifts] * len(chip.devices))


def simulator(chip: Chip, devices: Sequence[int], sweeps: Sequence[SweepFeatures]) -> Simulate:
    """`devices` says which of the chip's each sweep was taken of."""
    near_nm = _middle_nm(sweeps)

    def simulate(values: Sequence[float]) -> list[list[SimulatedFeature]]:
        solved = {place: simulate_features(chip.made(place, values), near_nm) for place in set(devices)}
        return [solved[place] for place in devices]

    return simulate


def _middle_nm(sweeps: Sequence[SweepFeatures]) -> float:
    return float(np.mean([sweep.wavelength_nm[[0, -1]] for sweep in sweeps]))


def fit_along(
    chip: Chip, devices: Sequence[int], names: Sequence[str], sweeps: Sequence[SweepFeatures]
) -> ChipFit:
    _check_parameters(chip)
    simulate = simulator(chip, devices, sweeps)
    start = simulate(chip.start)
    found = fit_features(chip.parameters, simulate, [sweep.features for sweep in sweeps], start)
    if found is None:
        message = (
            "No measured feature matches a simulated one, so nothing is fitted, and nothing is corrected."
        )
        return ChipFit(None, SweepComparison(names, sweeps, start), [Notice("nothing-fitted", message)])
    compared = SweepComparison(names, sweeps, found.simulated)
    notices = [*parameter_notices(found, "a device that responds to it differently"), *indistinct(found)]
    if is_bad := found.misfit > _POOR_MISFIT:
        message = (
            f"The best fit misses the features by {found.misfit:.1f} times their uncertainty, so its values "
            "mean little. Check that each spec is that of its device, and free the thickness."
        )
        notices.append(Notice("poor-fit", message))
    is_doubtful = all(one.measured.near_noise for one in found.matches if one.simulated)
    if is_bad or is_doubtful or _edge_error_is_lost(found):
        return ChipFit(found, compared, [*notices, _UNCORRECTED])
    notices += _effective(
        found,
        "A feature's wavelength cannot tell smaller holes from wider walls, a thicker film or a higher "
        "index.",
    )
    shifts = [
        partial(
            _feature_shifts,
            _middle_nm(sweeps),
            {one.simulated.name for one in found.matches if one.simulated and devices[one.sweep] == place},
        )
        for place in range(len(chip.devices))
    ]
    return ChipFit(found, compared, notices, shifts)


def _feature_shifts(
    near_nm: float, measured: set[object], design: LatticeSpec
) -> Callable[[LatticeSpec], Floats]:
    """Of the features that were measured. A cavity's fundamental mode leads, or else their mean."""

    def wavelengths_nm(spec: LatticeSpec) -> dict[object, float]:
        features = simulate_features(spec, near_nm)
        return {one.name: one.wavelength_nm for one in features if one.name in measured}

    wanted = wavelengths_nm(design)
    main = next(((index, 0) for index in range(len(design.defects)) if (index, 0) in wanted), None)

    def shifts_of(made: LatticeSpec) -> Floats:
        found = wavelengths_nm(made)
        shifts = {name: np.log(found[name] / wanted[name]) for name in wanted if name in found}
        every = list(shifts.values())
        if main:
            return np.array([shifts.get(main, np.nan), *every])
        return np.array([np.mean(every), *every] if every else [])

    return shifts_of


def _check_parameters(chip: Chip) -> None:
    if not chip.parameters:
        raise InputError(
            "The spec has nothing to fit, since it holds edge_error_nm fixed. Leave that out, or write "
            "another number as {value = 220, min = 200, max = 240}."
        )


def _edge_error_is_lost(found: Estimate) -> bool:
    """On a bound, or unseen in the data. One that trades against another parameter still serves."""
    first, value = found.parameters[0], found.values[0]
    at_bound = min(value - first.low, first.high - value) < 1e-3 * (first.high - first.low)
    return first.label == EDGE_ERROR and (at_bound or (unfixed(found)[0] and not any(indistinct(found))))


def _effective(found: Estimate, reason: str) -> Iterator[Notice]:
    if found.parameters[0].label == EDGE_ERROR:
        yield Notice(
            "effective-edge-error",
            f"The edge error is only an effective figure. {reason} It corrects this design on this process; "
            "check it before you carry it to another.",
        )


_UNCORRECTED = Notice("no-corrected-mask", "The fit does not fix the edge error, so nothing is corrected.")
