"""The features of a finite device in a comparison or a fit: which of them count, and with what weight.

A *level* is a quantity in dB that is fitted beside the wavelengths: a stop band's depth, and a resonance's
peak transmission and 10 log₁₀ Q.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.fitting.features import NarrowStopBand, SimulatedFeature, SweepComparison
from fabkit.spectra.device_features import DeviceSpectrum, DeviceSweep
from fabkit.spectra.features import Feature, Level, SweepFeatures

_DEPTH_UNCERTAINTY = (1.5, 0.1)
"""The uncertainty of a depth, as a constant in dB and a fraction of it. They stand for the interference with
stray light at the bottom of a stop band, and for the scatter of the coupling between equal gratings."""
_Q_UNCERTAINTY_DB = 0.6
"""The uncertainty of 10 log₁₀ Q, which is the 15% to which a loaded Q is solved."""
_PEAK_UNCERTAINTY_DB = 1.0
"""The uncertainty of a peak's height, which is that of the envelope beneath the couplers' ripple."""


@dataclass(frozen=True, eq=False)
class SimulatedDevice:
    """The simulated features of a device, with the spectrum that holds them if the device is finite."""

    features: Sequence[SimulatedFeature]
    spectrum: DeviceSpectrum | None = None
    notices: Sequence[Notice] = ()
    stretches: Floats | None = None
    """The length of each cell of a finite device, in periods."""


@dataclass(frozen=True, eq=False)
class DeviceComparison(SweepComparison):
    """Measured sweeps beside the simulated `devices` on which each was taken."""

    devices: Sequence[SimulatedDevice]


def _levels(feature: Feature, spectrum: DeviceSpectrum) -> Iterator[Level]:
    """Yield the levels that are known for a feature. The depth goes with the short edge in transmission."""
    if feature.Q and feature.is_resolved:
        yield Level("Q", 10 * math.log10(feature.Q), _Q_UNCERTAINTY_DB)
        if math.isfinite(feature.level_db):
            yield Level("peak", feature.level_db, _PEAK_UNCERTAINTY_DB)
    elif (feature.port, feature.passes) == ("T", "short") and (depth_db := spectrum.depth_db):
        constant_db, fraction = _DEPTH_UNCERTAINTY
        yield Level("depth", depth_db, math.hypot(constant_db, fraction * depth_db))


def fitted_features(sweep: SweepFeatures, fits_loss: bool) -> Sequence[Feature]:
    """Return a sweep's features with the levels that count in a fit.

    A depth at the noise floor is only a bound, and is left out. A real resonance is broadened by scattering
    that only the propagation loss models, so its Q and its height count only if that loss is fitted.
    """
    if not isinstance(sweep, DeviceSweep):
        return sweep.features
    device = sweep.device
    counts = {"depth": not device.is_depth_a_bound, "Q": fits_loss, "peak": fits_loss}
    return [
        replace(feature, levels=tuple(level for level in _levels(feature, device) if counts[level.name]))
        for feature in sweep.features
    ]


def simulated_features(
    spectrum: DeviceSpectrum, relative_error: float, stop_band: NarrowStopBand | None
) -> Iterator[SimulatedFeature]:
    """Yield the features of a simulated spectrum, whose wavelengths have this `relative_error`.

    A resonance is named (0, its order relative to the fundamental). The fundamental is the first with at
    least half the highest Q, so that the names of coupled cavities' modes do not swap during a fit.
    """
    resonances = [feature for feature in spectrum.features if feature.Q]
    factors = [feature.Q or 0.0 for feature in resonances]
    fundamental = next((order for order, Q in enumerate(factors) if max(factors) / 2 <= Q), 0)
    for feature in spectrum.features:
        name: Hashable = (
            (0, resonances.index(feature) - fundamental) if feature.Q else (feature.port, feature.passes)
        )
        yield SimulatedFeature(
            name,
            feature.kind,
            feature.wavelength_nm,
            relative_error * feature.wavelength_nm,
            feature.passes,
            feature.Q,
            stop_band,
            feature.port,
            {level.name: level.value_db for level in _levels(feature, spectrum)},
        )
