"""Finding a film's predicted resonances in a measured spectrum.

A resonance is a dip of R, or of 1 − T, inside a stop band. The *model's* resonance is that of the film alone,
and the *simulated* dip is how it appears at the measured wavelengths with the instrument's resolution. A
dip's *rim* is the lower of the maxima on its two sides, and its depth is measured from there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.films.resonances import StackResonance, find_resonances
from fabkit.films.sample import FilmSample
from fabkit.fitting.comparison import Comparison
from fabkit.spec.light import Spectrum
from fabkit.spectra.noise import moving_average

_MIN_SNR = 6.0
"""A dip's minimum depth, in standard deviations of the smoothed noise. This heuristic keeps out dips of
noise, at the cost of missing very shallow resonances.
"""
_MIN_DEPTH_FRACTION = 0.01
"""A dip's minimum depth as a fraction of the curve's range, which matters for curves without noise."""
_MIN_RIM_RATIO = 0.85
"""A measured dip's rim must reach this fraction of the simulated one's. A resonance is bounded by the stop
band on both sides, whereas a valley outside it has a lower side lobe on one. The value is a heuristic.
"""


@dataclass(frozen=True)
class ObservedDip:
    """A dip in a sampled curve. Its wavelength is midway between the two points at half its depth."""

    wavelength_nm: float
    width_nm: float
    """The full width at half depth."""
    depth: float
    rim: float
    """The lower of the maxima on its two sides, from 0 at the curve's minimum to 1 at its maximum."""

    @property
    def Q(self) -> float:
        return self.wavelength_nm / self.width_nm


@dataclass(frozen=True)
class ResonancePair:
    """A resonance of the model, as it appears in the simulated and in the measured spectrum."""

    measurement: int
    """The index of the measurement."""
    model: StackResonance
    is_main: bool
    """Whether it has the highest Q among the resonances that are at least half as deep as the deepest."""
    simulated: ObservedDip | None
    """The dip at the measured wavelengths and the instrument's resolution, or None if these hide it."""
    measured: ObservedDip | None
    """None if the measurement shows no matching dip."""

    @property
    def simulated_nm(self) -> float:
        """The wavelength of the simulated dip, or of the model's resonance if that dip is hidden."""
        return (self.simulated or self.model).wavelength_nm

    @property
    def shift_nm(self) -> float | None:
        """The measured wavelength minus the simulated one, or None without a measured dip."""
        return self.measured.wavelength_nm - self.simulated_nm if self.measured else None


def pair_resonances(sample: FilmSample, comparison: Comparison) -> list[ResonancePair]:
    """Return a pair for each resonance of the film in the range of each measurement.

    The simulated and the measured curve are analysed in the same way, so that the instrument's bias cancels.
    """
    pairs = []
    for index, (observation, simulated) in enumerate(
        zip(comparison.observations, comparison.simulated, strict=True)
    ):
        setup, measured = observation.setup, observation.measurement
        wavelength_nm = measured.wavelength_nm
        light = Spectrum.model_validate(
            {
                "wavelength_nm": wavelength_nm[[0, -1]].tolist(),
                "angle_deg": setup.angle_deg,
                "polarization": setup.polarization,
            }
        )
        resonances = find_resonances(sample.immersed(setup.medium, setup.ambient), light)
        curves = [one if measured.quantity == "R" else 1 - one for one in (simulated, measured.values)]
        band_shift_nm = comparison.differences[index].band_changes["center_shift_nm"] or 0.0
        for model in resonances.found:
            expected, observed = (_find_dips(wavelength_nm, curve, model) for curve in curves)
            inside = [one for one in expected if model.flanks_nm[0] < one.wavelength_nm < model.flanks_nm[1]]
            simulated_dip = _nearest(inside, model.wavelength_nm)
            measured_dip = simulated_dip and _matching_dip(observed, simulated_dip, model, band_shift_nm)
            pairs.append(ResonancePair(index, model, model is resonances.main, simulated_dip, measured_dip))
    return pairs


def _nearest(dips: Sequence[ObservedDip], wavelength_nm: float) -> ObservedDip | None:
    return min(dips, key=lambda dip: abs(dip.wavelength_nm - wavelength_nm), default=None)


def _matching_dip(
    observed: Sequence[ObservedDip], simulated_dip: ObservedDip, model: StackResonance, band_shift_nm: float
) -> ObservedDip | None:
    """Return the narrow dip in the measured stop band that is nearest to the expected wavelength, or None.

    The simulated dip is expected to have moved with the stop band, by `band_shift_nm`. A dip is narrow if its
    width is under twice the simulated one's, or under half the distance between the model's `flanks_nm` (the
    minima of T on either side).
    """
    max_width_nm = max(2 * simulated_dip.width_nm, np.ptp(model.flanks_nm) / 2)
    narrow = [dip for dip in observed if dip.width_nm < max_width_nm]
    # Rims are judged against the top of each curve, since the measured one may be scaled.
    return _nearest(
        [dip for dip in narrow if dip.rim >= _MIN_RIM_RATIO * simulated_dip.rim],
        simulated_dip.wavelength_nm + band_shift_nm,
    )


def _find_dips(wavelength_nm: Floats, curve: Floats, model: StackResonance) -> list[ObservedDip]:
    """Return the dips that stand out from the noise, after averaging over a fifth of the model's FWHM."""
    from fabkit.spectra.peaks import find_spectral_peaks  # It loads scipy.signal, which is slow to import.

    points = int(np.sum(abs(wavelength_nm - model.wavelength_nm) < model.width_nm / 10)) | 1
    smooth = moving_average(curve, points)
    bottom, span = float(smooth.min()), max(float(np.ptp(smooth)), 1e-12)
    dips = find_spectral_peaks(wavelength_nm, -curve, points, _MIN_SNR, _MIN_DEPTH_FRACTION * span)
    return [
        ObservedDip(dip.wavelength_nm, dip.width_nm, dip.prominence, (-dip.base - bottom) / span)
        for dip in dips
    ]
