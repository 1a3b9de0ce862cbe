"""How a measured spectrum differs from a simulated one: point by point, and in its main band."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Floats, runs
from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.fitting.baseline import best_baseline
from fabkit.fitting.instrument import Observation
from fabkit.fitting.model import Samples

MAX_COMPARED_CROSSINGS = 2e10

_NOISY = 0.002
_RIPPLE = 0.35  # a dip that stays above this share of the band's height does not end the band
_TWIN = 0.85  # a peak this nearly as high is the band's other half, or else a fringe like it
_NARROW = 0.3  # a resonance that splits a band is narrower than this share of the two halves' mean width
_FLAT = 0.01


@dataclass(frozen=True)
class MainBand:
    """The highest band of R, or the deepest of T. Its edges are half-way up from the lowest point."""

    center_nm: float
    width_nm: float
    height: float


@dataclass(frozen=True)
class Difference:
    """Differences are measured less simulated. A band is None if there is none whole in the range."""

    rms: float
    max_error: float
    max_error_at_nm: float
    measured_band: MainBand | None
    simulated_band: MainBand | None

    @property
    def band_changes(self) -> dict[str, float | None]:
        after, before = self.measured_band, self.simulated_band
        keys = {"center_shift_nm": "center_nm", "width_change_nm": "width_nm", "height_change": "height"}
        return {
            key: getattr(after, name) - getattr(before, name) if after and before else None
            for key, name in keys.items()
        }


@dataclass(frozen=True, eq=False)
class Comparison:
    """Measured spectra, and a simulated one at the wavelengths of each."""

    observations: Sequence[Observation]
    simulated: Sequence[Floats]
    converged: bool = True
    """Whether the averages over the line shape and the cone are."""
    baselines: Sequence[tuple[Floats, Floats] | None] = ()
    """The gain and the offset of each spectrum that has them. `simulated` includes them."""

    @cached_property
    def differences(self) -> list[Difference]:
        measured = (observation.measurement for observation in self.observations)
        return [
            compare_spectra(one.wavelength_nm, one.values, curve, one.quantity)
            for one, curve in zip(measured, self.simulated, strict=True)
        ]

    @cached_property
    def residuals(self) -> Floats:
        """Measured less simulated, one spectrum after another."""
        measured = np.concatenate([observation.measurement.values for observation in self.observations])
        return measured - np.concatenate(self.simulated)


def compare(sample: Samples, observations: Sequence[Observation]) -> Comparison:
    """Simulate each measurement of `sample`, with its instrument's line shape and cone."""
    crossings = sum(one.place(sample).cost * len(one.measurement.values) for one in observations)
    if crossings > MAX_COMPARED_CROSSINGS:
        raise InputError(
            f"Layers × measured points is {crossings:.2g}, over the limit of {MAX_COMPARED_CROSSINGS:.0g}. "
            f"Narrow {option('range_nm')}."
        )
    quadratures, converged = zip(*(one.quadrature(sample) for one in observations), strict=True)
    simulated, baselines = [], []
    for rule, one in zip(quadratures, observations, strict=True):
        curve, measured = rule.read(one.place(sample)), one.measurement
        baseline = best_baseline(measured, curve).of(measured).split(curve) if one.baseline else None
        simulated.append(baseline[0] * curve + baseline[1] if baseline else curve)
        baselines.append(baseline)
    return Comparison(observations, simulated, all(converged), baselines)


def compare_spectra(wavelength_nm: Floats, measured: Floats, simulated: Floats, quantity: str) -> Difference:
    error = measured - simulated
    worst = int(np.argmax(np.abs(error)))
    curves = np.array([measured, simulated]) if quantity == "R" else 1 - np.array([measured, simulated])
    model = find_band(wavelength_nm, curves[1])
    if model and _noise(error) > _NOISY:
        # Noise would raise the highest point. Both curves are smoothed, so that the bias is the same.
        curves = _smoothed(curves, int(np.sum(np.abs(wavelength_nm - model.center_nm) < model.width_nm / 24)))
    bands = (find_band(wavelength_nm, curve) for curve in curves)
    return Difference(float(np.sqrt(np.mean(error**2))), abs(error[worst]), wavelength_nm[worst], *bands)


def find_band(wavelength_nm: Floats, curve: Floats) -> MainBand | None:
    """None for a flat curve, a row of like fringes, or a band that runs off the range."""
    floor, height = max(float(curve.min()), 0.0), float(curve.max())
    if height - floor < _FLAT:
        return None
    share = (curve - floor) / (height - floor)
    tall = [run for run in runs(share > _RIPPLE) if share[run[0] : run[1]].max() >= _TWIN]
    groups = [[tall[0]]]
    for run in tall[1:]:
        last = groups[-1][-1]
        is_split = run[0] - last[1] < _NARROW * (run[1] - run[0] + last[1] - last[0]) / 2
        groups[-1:] = [[*groups[-1], run]] if is_split else [groups[-1], [run]]
    if len(groups) > 2:
        return None
    group = max(groups, key=lambda runs: share[runs[0][0] : runs[-1][1]].max())
    begin, end = group[0][0], group[-1][1]
    if max(share[0] if begin == 0 else 0, share[-1] if end == len(share) else 0) >= 0.5:
        return None
    top = begin + np.flatnonzero(share[begin:end] >= _TWIN)
    short = _crossing(wavelength_nm, share, slice(max(begin - 1, 0), top[0] + 1))
    long = _crossing(wavelength_nm, share, slice(top[-1], end + 1))
    return MainBand((short + long) / 2, long - short, height)


def _crossing(wavelength_nm: Floats, share: Floats, flank: slice) -> float:
    """Where a flank passes half height; if it ripples, the alternating sum of all such places."""
    x, y = wavelength_nm[flank], share[flank] - 0.5
    before = np.flatnonzero((y[:-1] < 0) != (y[1:] < 0))
    places = x[before] + (x[before + 1] - x[before]) * y[before] / (y[before] - y[before + 1])
    return float(places[::2].sum() - places[1::2].sum())


def _noise(values: Floats) -> float:
    """The standard deviation of white noise, from the median size of second differences."""
    return float(np.median(np.abs(np.diff(values, 2))) / 1.652) if len(values) > 2 else 0.0


def _smoothed(curves: Floats, points: int) -> Floats:
    from scipy.ndimage import uniform_filter1d

    return np.asarray(uniform_filter1d(curves, points | 1, axis=1, mode="nearest"))
