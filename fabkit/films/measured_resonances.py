"""A film's resonances, looked for in a measured spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.films.resonances import StackResonance, find_resonances
from fabkit.films.sample import FilmSample
from fabkit.fitting.comparison import Comparison
from fabkit.spec.light import Spectrum
from fabkit.spectra.noise import moving_average

_DEVIATIONS = 6.0
_LEAST_DEPTH = 0.01  # of the curve's range
_RIMS = 0.85  # a resonance's rims are the stop band's; a side lobe's lower rim is under this share of them


@dataclass(frozen=True)
class SeenLine:
    """A dip of R or a peak of T, as a curve shows it."""

    wavelength_nm: float
    width_nm: float
    depth: float
    rim: float
    """The lower of its two rims."""

    @property
    def Q(self) -> float:
        return self.wavelength_nm / self.width_nm


@dataclass(frozen=True)
class ResonancePair:
    measurement: int
    model: StackResonance
    is_main: bool
    simulated: SeenLine | None
    """On the measured points and through the instrument. None if that hides it."""
    measured: SeenLine | None

    @property
    def simulated_nm(self) -> float:
        return (self.simulated or self.model).wavelength_nm

    @property
    def shift_nm(self) -> float | None:
        return self.measured.wavelength_nm - self.simulated_nm if self.measured else None


def pair_resonances(sample: FilmSample, comparison: Comparison) -> list[ResonancePair]:
    """Both curves are read in the same way, so that the instrument's bias cancels."""
    pairs = []
    for number, (observation, simulated) in enumerate(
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
        band_shift_nm = comparison.differences[number].band_changes["center_shift_nm"] or 0.0
        for model in resonances.found:
            expected, seen = (_dips(wavelength_nm, curve, model) for curve in curves)
            inside = [one for one in expected if model.flanks_nm[0] < one.wavelength_nm < model.flanks_nm[1]]
            own = _nearest(inside, model.wavelength_nm)
            partner = own and _partner(seen, own, model, band_shift_nm)
            pairs.append(ResonancePair(number, model, model is resonances.main, own, partner))
    return pairs


def _nearest(lines: Sequence[SeenLine], wavelength_nm: float) -> SeenLine | None:
    return min(lines, key=lambda one: abs(one.wavelength_nm - wavelength_nm), default=None)


def _partner(
    seen: Sequence[SeenLine], own: SeenLine, model: StackResonance, band_shift_nm: float
) -> SeenLine | None:
    """The nearest narrow dip that lies in the measured stop band, wherever that has moved."""
    widest = max(2 * own.width_nm, np.ptp(model.flanks_nm) / 2)
    narrow = [one for one in seen if one.width_nm < widest]
    # Rims are judged against the top of each curve, since the measured one may be scaled.
    return _nearest([one for one in narrow if one.rim >= _RIMS * own.rim], own.wavelength_nm + band_shift_nm)


def _dips(wavelength_nm: Floats, curve: Floats, model: StackResonance) -> list[SeenLine]:
    """Return the dips that stand out from the noise, after averaging over a fifth of the model's width."""
    from fabkit.spectra.peaks import find_spectral_peaks  # It loads scipy.signal, which is slow to import.

    points = int(np.sum(abs(wavelength_nm - model.wavelength_nm) < model.width_nm / 10)) | 1
    smooth = moving_average(curve, points)
    bottom, span = float(smooth.min()), max(float(np.ptp(smooth)), 1e-12)
    dips = find_spectral_peaks(wavelength_nm, -curve, points, _DEVIATIONS, _LEAST_DEPTH * span)
    return [
        SeenLine(dip.wavelength_nm, dip.width_nm, dip.prominence, (-dip.base - bottom) / span) for dip in dips
    ]
