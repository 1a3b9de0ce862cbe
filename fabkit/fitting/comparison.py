"""The differences between a measured and a simulated spectrum, point by point and in their main band.

The main band is the highest peak of R or the deepest dip of T, such as the stop band of a mirror. The *line
shape* and the *cone* are the instrument's spectral resolution function and its range of angles of incidence.
A *baseline* is a smooth gain and offset that is fitted to a spectrum without a reference.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from fabkit.core.arrays import Floats, true_runs
from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.fitting.baseline import best_baseline
from fabkit.fitting.instrument import Observation, Quadrature
from fabkit.fitting.model import Samples
from fabkit.spectra.noise import noise_std

MAX_COMPARED_CROSSINGS = 2e10
"""The limit on layers × measured points in one comparison, which is a few minutes of work."""

_SMOOTHING_THRESHOLD = 0.002
"""The noise in R or T above which the curves are smoothed before their bands are measured. The value is a
heuristic: weaker noise biases a band's height too little to justify rounding its edges.
"""
_RIPPLE_LEVEL = 0.35
"""A dip that stays above this fraction of the band's height is ripple, and does not end the band. It is set
somewhat below the half height that defines the edges; a much lower level would take in the side lobes.
"""
_PEAK_LEVEL = 0.85
"""A peak above this fraction of the highest is either the other half of a split band, or a similar fringe.
The value is a rule of thumb, and must lie above a mirror's side lobes.
"""
_MAX_SPLIT_WIDTH = 0.3
"""A gap between two peaks is a resonance within one band if it is narrower than this fraction of their mean
width. This heuristic must stay below the ratio for sinusoidal fringes, which is about 0.7.
"""
_MIN_BAND_HEIGHT = 0.01
"""A curve that varies by less than this has no band, since one so weak is not worth reporting."""


@dataclass(frozen=True)
class MainBand:
    """The centre, the full width at half maximum, and the peak value of R or of 1 − T.

    The half maximum is measured from the lowest point of the spectrum.
    """

    center_nm: float
    width_nm: float
    height: float

    def contains(self, wavelength_nm: float) -> bool:
        return abs(wavelength_nm - self.center_nm) <= self.width_nm / 2


@dataclass(frozen=True)
class BandPair:
    """A band of the simulated spectrum of one `measurement`, and the measured one if it was found."""

    measurement: int
    simulated: MainBand
    measured: MainBand | None
    target_nm: float | None = None
    """The wavelength at which the design asks for this band, if it names one."""

    @property
    def error_nm(self) -> float | None:
        """The measured centre minus the target, or minus the simulated centre if there is no target."""
        return (
            self.measured.center_nm - (self.target_nm or self.simulated.center_nm) if self.measured else None
        )

    @property
    def shift_nm(self) -> float | None:
        """The measured centre minus the simulated one, or None without a measured band."""
        return self.measured.center_nm - self.simulated.center_nm if self.measured else None


@dataclass(frozen=True)
class Difference:
    """A measured spectrum minus a simulated one. A band is None if the range holds no complete band."""

    rms: float
    max_error: float
    max_error_at_nm: float
    measured_band: MainBand | None
    simulated_band: MainBand | None

    @property
    def band_changes(self) -> dict[str, float | None]:
        """The measured band's centre, width and height minus the simulated; None if either is missing."""
        after, before = self.measured_band, self.simulated_band
        keys = {"center_shift_nm": "center_nm", "width_change_nm": "width_nm", "height_change": "height"}
        return {
            key: getattr(after, name) - getattr(before, name) if after and before else None
            for key, name in keys.items()
        }

    def with_paired_bands(self, pairs: Sequence[BandPair]) -> "Difference":
        """Return the difference in which the measured main band is the partner of the simulated one.

        Among several bands, the highest measured one need not belong to the highest simulated one.
        """
        main, measured = self.simulated_band, self.measured_band
        pair = next((one for one in pairs if main and one.simulated.contains(main.center_nm)), None)
        if pair is None:
            return self
        is_other = measured and pair.measured and not pair.measured.contains(measured.center_nm)
        if len(pairs) > 1 or is_other:
            return replace(self, measured_band=pair.measured, simulated_band=pair.simulated)
        return self


@dataclass(frozen=True, eq=False)
class Comparison:
    """Measured spectra, and a simulated one at the wavelengths of each."""

    observations: Sequence[Observation]
    simulated: Sequence[Floats]
    converged: bool = True
    """Whether the averages over the line shape and the cone have converged."""
    baselines: Sequence[tuple[Floats, Floats] | None] = ()
    """The gain and the offset of each spectrum that has them. `simulated` includes them."""
    quadratures: Sequence[Quadrature] = ()
    """The quadrature with which each spectrum was simulated."""
    band_pairs: Sequence[BandPair] = ()
    """The bands of a film, which say which measured band belongs to the simulated main band."""

    @cached_property
    def differences(self) -> list[Difference]:
        """The `Difference` of each spectrum."""
        measured = (observation.measurement for observation in self.observations)
        differences = (
            compare_spectra(
                spectrum.axis, spectrum.values, curve, spectrum.quantity, spectrum.angle_deg is None
            )
            for spectrum, curve in zip(measured, self.simulated, strict=True)
        )
        return [
            difference.with_paired_bands([pair for pair in self.band_pairs if pair.measurement == number])
            for number, difference in enumerate(differences)
        ]

    @cached_property
    def residuals(self) -> Floats:
        """The measured minus the simulated values of all the spectra, concatenated."""
        measured = np.concatenate([observation.measurement.values for observation in self.observations])
        return measured - np.concatenate(self.simulated)


def compare(sample: Samples, observations: Sequence[Observation]) -> Comparison:
    """Return the measurements beside their simulations, with the instrument response and any baseline."""
    crossings = sum(one.immersed_sample(sample).cost * len(one.measurement.values) for one in observations)
    if crossings > MAX_COMPARED_CROSSINGS:
        raise InputError(
            f"Layers × measured points is {crossings:.2g}, over the limit of {MAX_COMPARED_CROSSINGS:.0g}. "
            f"Narrow {option('range_nm')}."
        )
    quadratures, converged = zip(*(one.quadrature(sample) for one in observations), strict=True)
    simulated, baselines = [], []
    for quadrature, one in zip(quadratures, observations, strict=True):
        curve, measured = quadrature.simulate(one.immersed_sample(sample)), one.measurement
        baseline = best_baseline(measured, curve).space(measured).fit(curve) if one.baseline else None
        simulated.append(baseline[0] * curve + baseline[1] if baseline else curve)
        baselines.append(baseline)
    return Comparison(observations, simulated, all(converged), baselines, quadratures)


def compare_spectra(
    wavelength_nm: Floats, measured: Floats, simulated: Floats, quantity: str, has_bands: bool = True
) -> Difference:
    """Return the differences between two spectra of `quantity`, "R" or "T", at the same wavelengths.

    For angle scans, the angles take the place of the wavelengths, and `has_bands` is false.
    """
    error = measured - simulated
    worst = int(np.argmax(np.abs(error)))
    curves = np.array([measured, simulated]) if quantity == "R" else 1 - np.array([measured, simulated])
    band = find_band(wavelength_nm, curves[1]) if has_bands else None
    if band and noise_std(error, quantile=0.5) > _SMOOTHING_THRESHOLD:
        # Noise would raise the highest point. Both curves are smoothed, so that they have the same bias,
        # over a twelfth of the band's width, which hardly moves its edges.
        points = int(np.sum(np.abs(wavelength_nm - band.center_nm) < band.width_nm / 24))
        curves = uniform_filter1d(curves, points | 1, axis=1, mode="nearest")
    bands = (find_band(wavelength_nm, curve) if has_bands else None for curve in curves)
    return Difference(float(np.sqrt(np.mean(error**2))), abs(error[worst]), wavelength_nm[worst], *bands)


def find_band(wavelength_nm: Floats, curve: Floats) -> MainBand | None:
    """Return the highest band of a curve.

    `curve` is R or 1 − T. The result is None for a flat curve, for three or more similar fringes, and for a
    band that is still above half height at an end of the range.
    """
    floor, height = max(float(curve.min()), 0.0), float(curve.max())
    if height - floor < _MIN_BAND_HEIGHT:
        return None
    level = (curve - floor) / (height - floor)
    peaks = [(i, j) for i, j in true_runs(level > _RIPPLE_LEVEL) if level[i:j].max() >= _PEAK_LEVEL]
    bands = peaks[:1]
    for (last_start, last_stop), (start, stop) in pairwise(peaks):
        mean_width = (stop - start + last_stop - last_start) / 2
        if start - last_stop < _MAX_SPLIT_WIDTH * mean_width:
            bands[-1] = bands[-1][0], stop
        else:
            bands.append((start, stop))
    if len(bands) > 2:
        return None
    start, stop = max(bands, key=lambda band: level[slice(*band)].max())
    if (start == 0 and level[0] >= 0.5) or (stop == len(level) and level[-1] >= 0.5):
        return None
    top = start + np.flatnonzero(level[start:stop] >= _PEAK_LEVEL)
    short = _half_height_crossing(wavelength_nm, level, slice(max(start - 1, 0), top[0] + 1))
    long = _half_height_crossing(wavelength_nm, level, slice(top[-1], stop + 1))
    return MainBand((short + long) / 2, long - short, height)


def _half_height_crossing(wavelength_nm: Floats, level: Floats, flank: slice) -> float:
    """Return the wavelength at which `level` crosses ½ within the slice `flank`.

    If ripple makes it cross several times, the result is the alternating sum of the crossings. That is where
    a single crossing would leave the same total width above half height.
    """
    x, y = wavelength_nm[flank], level[flank] - 0.5
    before = np.flatnonzero((y[:-1] < 0) != (y[1:] < 0))
    crossings = x[before] + (x[before + 1] - x[before]) * y[before] / (y[before] - y[before + 1])
    return float(crossings[::2].sum() - crossings[1::2].sum())
