"""The spec whose mask lands the next chip on the design."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.crystals.defects.tuning import chosen_period_nm
from fabkit.crystals.measured.chip import Chip, at_period, with_drawn_periods
from fabkit.geometry.from_spec import given_period_nm
from fabkit.masks.process import solid_per_bias
from fabkit.search.parameters import free_parameters, with_values
from fabkit.spec.base import unchecked_copy
from fabkit.spec.lattice import LatticeSpec
from fabkit.spec.mask import Mask
from fabkit.spec.material import value_of

LANDED = 0.002
"""A feature within this share of its designed wavelength is on the design."""

_SETTLED = 2e-4
_MOST_STEPS = 4

Shifts = Callable[[LatticeSpec], Callable[[LatticeSpec], Floats]]
"""From a design, and then any made device, each with a period, to ln(λ made / λ designed) of their features.

The first is the one to land. It is NaN if the made device has no such feature.
"""


@dataclass(frozen=True)
class Correction:
    spec: LatticeSpec
    bias_nm: float
    period_nm: float
    notices: Sequence[Notice]


def correct(chip: Chip, place: int, values: Sequence[float], shifts: Shifts, period_nm: float) -> Correction:
    """For one device, whose design has `period_nm`. The bias undoes the edge error, and the period the rest.

    The film and the materials keep their fitted values. The shapes are drawn at their designed sizes.
    """
    given, fitted = chip.devices[place].spec, chip.fitted(place, values)
    edge_error_nm = value_of(fitted.edge_error_nm or 0.0)
    made = unchecked_copy(fitted, edge_error_nm=None)
    design = unchecked_copy(chip.fitted(place, chip.start), edge_error_nm=None)
    drawn = [one for one in free_parameters(given) if all(map(_is_size, one.paths))]
    written = with_values(made, drawn, [one.start for one in drawn])
    notices = [
        Notice(
            "size-not-corrected",
            f"{one.label} keeps its designed value on the corrected mask, and the period allows for the "
            "chip's differing from it again. A run of the corrected spec does not show that difference.",
        )
        for one in drawn
    ]
    landed_nm = period_nm
    if made != design and given_period_nm(given) is None and not drawn:
        landed_nm = chosen_period_nm(made)  # the spec goes on choosing it
    elif made != design:
        landed_nm, remarks = _landed(at_period(design, period_nm), made, shifts)
        notices += remarks
        written = _with_period(written, landed_nm)
    mask = written.mask or Mask(draw="solid")
    if written.mask is None:
        message = (
            'The spec has no [mask], so one with draw = "solid" is added to hold the bias. Give it your '
            "size and rules. If you draw air, the bias changes sign."
        )
        notices.append(Notice("mask-added", message))
    mask = _rebiased(mask, -solid_per_bias(mask) * edge_error_nm, landed_nm / period_nm)
    return Correction(unchecked_copy(written, mask=mask), mask.bias_nm, landed_nm, notices)


def _is_size(path: str) -> bool:
    return path.split(".")[0] == "shapes" and not {"material", "epsilon"} & set(path.split("."))


def _landed(design: LatticeSpec, made: LatticeSpec, shifts: Shifts) -> tuple[float, Iterator[Notice]]:
    """The period at which the main feature lies where it was designed; by the secant method."""
    assert design.period_nm is not None
    period_nm, slope, shifts_of = design.period_nm, 0.75, shifts(design)
    misses = shifts_of(at_period(made, period_nm))
    for _ in range(_MOST_STEPS):
        if not _can_land(misses) or abs(misses[0]) < _SETTLED:
            break
        step = -misses[0] / slope
        period_nm *= math.exp(step)
        before, misses = misses[0], shifts_of(at_period(made, period_nm))
        slope = float(np.clip((misses[0] - before) / step, 0.3, 1.5)) if len(misses) else slope
    return round(period_nm, 1) if _can_land(misses) else design.period_nm, _landing_notices(misses)


def _can_land(misses: Floats) -> bool:
    return len(misses) > 0 and not np.isnan(misses[0])


def _landing_notices(misses: Floats) -> Iterator[Notice]:
    if not _can_land(misses):
        cause = (
            "The chip, as fitted, has nothing near the design's main resonance that matches it"
            if len(misses)
            else "The design has no resonance or edge to land"
        )
        yield Notice(
            "period-not-corrected",
            f"{cause}, so only the bias is corrected. Run the corrected spec, and judge its spectrum.",
        )
    elif np.abs(misses).max() > LANDED:
        yield Notice(
            "features-part",
            "One period cannot land every feature. The corrected one lands the main resonance, or else the "
            f"features' mean, and leaves others up to {np.abs(misses).max():.2%} off. If another matters "
            "more, narrow the range to it and fit again.",
        )


def _with_period(spec: LatticeSpec, period_nm: float) -> LatticeSpec:
    """It stands where it stood. A wavelength that chose it gives way."""
    spec = with_drawn_periods(spec)
    mask = spec.mask and unchecked_copy(
        spec.mask, wavelength_nm=None, period_nm=spec.mask.period_nm and period_nm
    )
    in_mask = mask is not None and mask.period_nm is not None and spec.period_nm is None
    return unchecked_copy(
        spec, mask=mask, wavelength_nm=None, tune=None, period_nm=None if in_mask else period_nm
    )


def _rebiased(mask: Mask, change_nm: float, stretch: float) -> Mask:
    """A matrix moves with the mask, so that it brackets the corrected design."""
    matrix = mask.matrix
    if matrix is not None:
        biases = None if matrix.bias_nm is None else [round(bias + change_nm, 1) for bias in matrix.bias_nm]
        periods = (
            None if matrix.period_nm is None else [round(period * stretch, 1) for period in matrix.period_nm]
        )
        matrix = matrix.replace(bias_nm=biases, period_nm=periods)
    return unchecked_copy(mask, bias_nm=round(mask.bias_nm + change_nm, 1) + 0.0, matrix=matrix)
