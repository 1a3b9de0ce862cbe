"""Finding a film's predicted resonances in a measured spectrum.

A resonance is a dip of R, or of 1 − T, inside a stop band. The *model's* resonance is that of the film alone,
and the *simulated* dip is how it appears at the measured wavelengths with the instrument's resolution. A
dip's *rim* is the lower of the maxima on its two sides, and its depth is measured from there.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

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
        dips = [[_find_dips(wavelength_nm, curve, model) for curve in curves] for model in resonances.found]
        simulated_dips = [
            _simulated_dip(own, model) for model, (own, _) in zip(resonances.found, dips, strict=True)
        ]
        measured_dips: dict[int, ObservedDip] = {}
        for members, band_shift_nm in _groups_by_band(resonances.found, comparison, index):
            seen = {i: dip for i in members if (dip := simulated_dips[i])}
            candidates = [
                one for i, dip in seen.items() for one in _similar_dips(dips[i][1], dip, resonances.found[i])
            ]
            measured_dips |= _assign_dips(seen, candidates, band_shift_nm)
        for i, model in enumerate(resonances.found):
            is_main = model is resonances.main
            pairs.append(ResonancePair(index, model, is_main, simulated_dips[i], measured_dips.get(i)))
    return pairs


def _simulated_dip(dips: Sequence[ObservedDip], model: StackResonance) -> ObservedDip | None:
    """Return the dip of the simulated curve that lies between a resonance's flanks, nearest to its centre."""
    inside = (dip for dip in dips if model.flanks_nm[0] < dip.wavelength_nm < model.flanks_nm[1])
    return min(inside, key=lambda dip: abs(dip.wavelength_nm - model.wavelength_nm), default=None)


def _groups_by_band(
    models: Sequence[StackResonance], comparison: Comparison, measurement: int
) -> list[tuple[list[int], float]]:
    """Return the positions of the resonances that share a stop band, with that band's shift in nm.

    Resonances outside every paired band take the shift of the main band.
    """
    main_shift_nm = comparison.differences[measurement].band_changes["center_shift_nm"] or 0.0
    bands = [pair for pair in comparison.band_pairs if pair.measurement == measurement and pair.measured]
    groups: dict[float, list[int]] = {}
    for position, model in enumerate(models):
        shifts = (pair.shift_nm for pair in bands if pair.simulated.contains(model.wavelength_nm))
        groups.setdefault(next(shifts, None) or main_shift_nm, []).append(position)
    return [(members, shift_nm) for shift_nm, members in groups.items()]


def _similar_dips(
    observed: Sequence[ObservedDip], simulated: ObservedDip, model: StackResonance
) -> list[ObservedDip]:
    """Return the measured dips that are narrow and lie in a stop band, as the simulated one does.

    A dip is narrow if its width is under twice the simulated one's, or under half the distance between the
    model's `flanks_nm` (the minima of T on either side).
    """
    max_width_nm = max(2 * simulated.width_nm, np.ptp(model.flanks_nm) / 2)
    # Rims are judged against the top of each curve, since the measured one may be scaled.
    return [
        dip for dip in observed if dip.width_nm < max_width_nm and dip.rim >= _MIN_RIM_RATIO * simulated.rim
    ]


def _assign_dips(
    simulated: Mapping[int, ObservedDip], candidates: Sequence[ObservedDip], band_shift_nm: float
) -> dict[int, ObservedDip]:
    """Return a different measured dip for each simulated one, as far as there are enough.

    The dips are expected to have moved with their stop band. The assignment minimises the sum of the squared
    distances from there, which keeps the dips in order. `candidates` may hold one dip several times.
    """
    distinct: list[ObservedDip] = []
    for dip in candidates:
        if all(
            abs(dip.wavelength_nm - one.wavelength_nm) > min(dip.width_nm, one.width_nm) / 2
            for one in distinct
        ):
            distinct.append(dip)
    expected_nm = [dip.wavelength_nm + band_shift_nm for dip in simulated.values()]
    rows, columns = linear_sum_assignment(
        np.subtract.outer(expected_nm, [dip.wavelength_nm for dip in distinct]) ** 2
    )
    return {list(simulated)[row]: distinct[column] for row, column in zip(rows, columns, strict=True)}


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
