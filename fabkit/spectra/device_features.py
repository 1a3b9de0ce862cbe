"""The features of a finite device's spectrum: its half-power edges, its depth and its resonances.

`device_features` extracts them in the same way from a measured and from a simulated spectrum. Only the first
guesses differ: a measurement's come from `find_features`, and a simulation's from its solver. A "level" is a
power in dB, and the "envelope" is the response of the grating couplers.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import signal

from fabkit.core.arrays import Floats
from fabkit.spectra.features import NEAR_NOISE_DB, Feature, SweepFeatures, find_features
from fabkit.spectra.lineshape import fit_fano_line
from fabkit.spectra.noise import bin_average, replace_sentinels, running_median
from fabkit.spectra.stop_band import (
    MIN_DEPTH_DB,
    Edges,
    HalfPowerBand,
    Interval,
    Transmission,
    broadband_stop_band,
    join_valleys,
    measure_stop_band,
    reflection_edges,
)

_SHALLOW_DB = 15.0
"""A stop band is sought as a plain valley down to this depth. A deeper one has edges that are steps."""
_MIN_Q = 100
"""A pair of grating couplers passes 25 nm or more at 1,550 nm, which is a Q of about 60."""
_MAX_EDGE_SLIP = 2e-3
"""Half power lies on the bright side of the middle of a step in dB, to within this fraction of λ."""
_WIDTH_SCATTER = 0.02
"""The uncertainty of each edge, as a fraction of the stop band's width, that comes from the scatter of the
coupling between equal gratings. It is 0.5 nm in a width of 18 nm, as between those of an openEBL chip."""


@dataclass(frozen=True, eq=False)
class DeviceSpectrum:
    """A finite device's levels in dB at ascending wavelengths, and the features in them.

    The `level_db` of a resonance is its peak transmission, relative to the envelope. It is NaN if the
    envelope is unknown there, which it is unless both pass bands are in the spectrum or `is_calibrated`.
    """

    wavelength_nm: Floats
    transmission_db: Floats
    reflection_db: Floats | None
    is_calibrated: bool
    """Whether a transmission of 1 has a level of 0 dB."""
    stop_band: HalfPowerBand | None = None
    features: tuple[Feature, ...] = ()

    def width_nm(self, port: Literal["T", "R"] = "T") -> float | None:
        """Return the width between the half-power edges, or None unless there are two."""
        edges = [one.wavelength_nm for one in self.features if one.kind == "edge" and one.port == port]
        return max(edges) - min(edges) if len(edges) == 2 else None

    @property
    def depth_db(self) -> float | None:
        """The depth of the stop band, or None unless both its edges are in the spectrum."""
        return self.stop_band.depth_db if self.stop_band and all(self.stop_band.edges) else None

    @property
    def is_depth_a_bound(self) -> bool:
        """Whether there is a depth, and it is limited by noise or stray light."""
        return bool(self.depth_db and self.stop_band and self.stop_band.is_floor_limited)

    def envelope_db(self, wavelength_nm: Floats | float) -> Floats:
        """Return the level that a transmission of 1 would have, or NaN if that is unknown."""
        if self.stop_band and all(self.stop_band.edges) and not self.stop_band.is_flat:
            return self.stop_band.envelope_db(wavelength_nm)
        return np.full(np.shape(wavelength_nm), 0.0 if self.is_calibrated else np.nan)


@dataclass(frozen=True, eq=False)
class DeviceSweep(SweepFeatures):
    """The sweep of a finite device, whose `features` are those of `device`."""

    device: DeviceSpectrum


def measured_device(
    wavelength_nm: Floats,
    transmission_db: Floats,
    reflection_db: Floats | None,
    is_calibrated: bool,
    has_cavity: bool,
) -> DeviceSweep:
    """Return the sweep of a finite device, with its half-power features in place of its band edges.

    A reflection that holds only noise is left out.
    """
    sweep = find_features(wavelength_nm, transmission_db)
    if reflection_db is not None:
        is_noise = find_features(wavelength_nm, reflection_db).verdict == "noise"
        reflection_db = None if is_noise else replace_sentinels(reflection_db)
    spectrum = DeviceSpectrum(wavelength_nm, replace_sentinels(transmission_db), reflection_db, is_calibrated)
    if sweep.verdict == "noise":
        return DeviceSweep(**vars(sweep), device=spectrum)
    peaks = [feature for feature in sweep.features if feature.shape == "peak"] if has_cavity else []
    floor_db = -math.inf if sweep.noise_floor_db is None else sweep.noise_floor_db
    resonances_nm = [peak.wavelength_nm for peak in peaks]
    through = Transmission(wavelength_nm, spectrum.transmission_db, has_cavity, resonances_nm, floor_db)
    band = broadband_stop_band(through, _find_stop_band(through, sweep), is_calibrated)
    if has_cavity and not (band or peaks):
        peaks = list(_highest_peak(through))
    device = device_features(spectrum, band, peaks, floor_db)
    sweep = replace(sweep, verdict="features" if device.features else "featureless", features=device.features)
    return DeviceSweep(**vars(sweep), device=device)


def are_ports_swapped(device: DeviceSpectrum) -> bool:
    """Return whether a stop band with both edges in both ports shows only if the ports are exchanged."""
    if device.reflection_db is None or (device.width_nm("R") and (device.depth_db or 0) > _SHALLOW_DB):
        return False
    other = measured_device(device.wavelength_nm, device.reflection_db, device.transmission_db, False, False)
    is_deep = (other.device.depth_db or 0) > _SHALLOW_DB
    # The dip in a cavity's reflection can pass for a stop band, so a resonance confirms the ports.
    return bool(is_deep and other.device.width_nm("R") and not any(feature.Q for feature in device.features))


def _find_stop_band(spectrum: Transmission, sweep: SweepFeatures) -> HalfPowerBand | None:
    """Return the stop band at the sweep's most distinct edges or dip, or else in a shallow valley.

    A valley also replaces a stop band with one edge that overlaps it, since its other edge was then missed.
    """

    def first_of(guesses: Iterator[Interval]) -> HalfPowerBand | None:
        for guess in guesses:
            band = measure_stop_band(spectrum, guess)
            # A lone edge that has slid into the dark side of its guess is only the flank of the envelope.
            low_nm, high_nm = band.interval if band else guess
            slack_nm = _MAX_EDGE_SLIP * sweep.wavelength_nm[-1]
            if band and (
                all(band.edges) or (low_nm <= guess[0] + slack_nm and high_nm >= guess[1] - slack_nm)
            ):
                return band
        return None

    band = first_of(_stop_band_guesses(sweep)) or first_of(_beside_fringes(spectrum, sweep))
    if band and all(band.edges):
        return band
    valley = first_of(_prominent_valley(spectrum))
    if band is None or valley is None:
        return band or valley
    overlaps = valley.interval[0] < band.interval[1] and band.interval[0] < valley.interval[1]
    return valley if overlaps and all(valley.edges) and valley.depth_db < _SHALLOW_DB else band


def _stop_band_guesses(sweep: SweepFeatures) -> Iterator[Interval]:
    """Yield the dark intervals between a sweep's edges and in its dips, those of highest contrast first."""
    contrasts_db: dict[Interval, float] = {}
    for feature in sorted(sweep.features, key=lambda feature: feature.contrast_db):
        at_nm, half_width_nm = feature.wavelength_nm, (feature.width_nm or 0.0) / 2
        if feature.shape == "dip":
            contrasts_db[at_nm - half_width_nm, at_nm + half_width_nm] = feature.contrast_db
        elif feature.passes:
            side = 1 if feature.passes == "short" else -1
            facing = (one.wavelength_nm for one in sweep.features if one.passes not in (None, feature.passes))
            end_nm = side * min((side * nm for nm in facing if side * nm > side * at_nm), default=math.inf)
            contrasts_db[min(at_nm, end_nm), max(at_nm, end_nm)] = feature.contrast_db
    intervals = sorted(contrasts_db)
    clipped_nm = np.reshape(intervals, (-1, 2)).clip(*sweep.wavelength_nm[[0, -1]])
    contrasts = np.array([contrasts_db[interval] for interval in intervals])
    for main in np.argsort(-contrasts).tolist():
        joined = join_valleys(clipped_nm, contrasts * np.ptp(clipped_nm, axis=1), main)
        yield intervals[joined[0]][0], intervals[joined[-1]][1]


def _beside_fringes(spectrum: Transmission, sweep: SweepFeatures) -> Iterator[Interval]:
    """Yield the dark side of the peaks of a device without a cavity, which are its first, sharp fringes."""
    peaks_nm = [feature.wavelength_nm for feature in sweep.features if feature.shape == "peak"]
    if peaks_nm and not spectrum.has_cavity:
        x, y = spectrum.wavelength_nm, spectrum.level_db
        is_dark_below = np.median(y[x < peaks_nm[0]]) < np.median(y[x > peaks_nm[-1]])
        yield (-math.inf, peaks_nm[0]) if is_dark_below else (peaks_nm[-1], math.inf)


def _highest_peak(spectrum: Transmission) -> Iterator[Feature]:
    """Yield the highest peak as a broad resonance, if it is too narrow to be the couplers' envelope."""
    x, y = spectrum.wavelength_nm, running_median(spectrum.level_db, 5)
    low_nm, high_nm = x[y > y.max() - 3][[0, -1]]
    if x[0] < low_nm < high_nm < min(x[-1], low_nm * (1 + 1 / _MIN_Q)):
        yield from filter(None, [fit_peak(x, spectrum.level_db, (low_nm + high_nm) / 2, high_nm - low_nm)])


def _prominent_valley(spectrum: Transmission) -> Iterator[Interval]:
    """Yield the valley of a weak grating, which has neither steep edges nor the shape of a resonance.

    It is sought in the bright part of the sweep, less a parabola. It must be twice as prominent as the third
    valley, which ripple and noise are not. The second may be its twin beyond a phase shift.
    """
    points = spectrum.wavelength_nm.size // 2000 + 1
    x, y = (bin_average(values, points) for values in (spectrum.wavelength_nm, spectrum.level_db))
    bright = slice(*np.flatnonzero(y > y.max() - _SHALLOW_DB)[[0, -1]] + (0, 1))
    x, y = x[bright], running_median(y[bright], 5)
    if x.size < 10:
        return
    darkness_db = np.polynomial.Polynomial.fit(x, y, 2)(x) - y
    _, valleys = signal.find_peaks(darkness_db, prominence=1e-3, width=0, rel_height=0.7)
    ranked_db = np.append(np.sort(valleys["prominences"])[::-1], [0, 0, 0])
    if ranked_db[0] > max(MIN_DEPTH_DB, 2 * ranked_db[2]):
        ends_nm = np.interp(
            np.column_stack([valleys["left_ips"], valleys["right_ips"]]), np.arange(x.size), x
        )
        areas = valleys["prominences"] * valleys["widths"]
        joined = ends_nm[join_valleys(ends_nm, areas, int(np.argmax(valleys["prominences"])))]
        yield joined.min(), joined.max()


def device_features(
    spectrum: DeviceSpectrum,
    band: HalfPowerBand | None,
    peaks: Sequence[Feature],
    floor_db: float = -math.inf,
) -> DeviceSpectrum:
    """Return the spectrum with its stop band, if it has one, and its features.

    `peaks` are the resonances that are known already, of which those in the pass bands are dropped.
    `floor_db` is the level of the detector's noise, if it is known.
    """
    x, y = spectrum.wavelength_nm, spectrum.transmission_db
    spectrum = replace(spectrum, stop_band=band)
    features: list[Feature] = []
    if band:
        near_noise_db = floor_db + NEAR_NOISE_DB
        features += _edge_features(x, band, band.edges, "T", near_noise_db)
        if spectrum.reflection_db is not None:
            edges = reflection_edges(x, spectrum.reflection_db, band)
            features += _edge_features(x, band, edges, "R", near_noise_db)
        peaks = [peak for peak in peaks if band.interval[0] < peak.wavelength_nm < band.interval[1]]
        unknown = [gap for gap in band.peaks if not any(gap[0] < one.wavelength_nm < gap[1] for one in peaks)]
        peaks += filter(None, (fit_peak(x, y, (low + high) / 2, high - low) for low, high in unknown))
    for peak in peaks:
        height_db = _tip_db(x, y, peak) - float(spectrum.envelope_db(peak.wavelength_nm))
        features.append(replace(peak, level_db=height_db))
    return replace(spectrum, features=tuple(sorted(features, key=lambda feature: feature.wavelength_nm)))


def _edge_features(
    x: Floats, band: HalfPowerBand, edges: Edges, port: Literal["T", "R"], near_noise_db: float
) -> Iterator[Feature]:
    """Yield the edges of one port. They are near the noise if the envelope lies below `near_noise_db`.

    The uncertainty includes one step of the wavelengths `x`, between which the first fringe may hide.
    """
    sides: tuple[Literal["short", "long"], ...] = "short", "long"
    for edge, side in zip(edges, sides, strict=True):
        if edge:
            # The edges of a stop band over 1% wide scatter with the film's thickness, and not with its width.
            scatter_nm = _WIDTH_SCATTER * min(band.interval[1] - band.interval[0], edge.wavelength_nm / 100)
            envelope_db = float(band.envelope_db(edge.wavelength_nm))
            yield Feature(
                "edge",
                edge.wavelength_nm,
                math.hypot(edge.uncertainty_nm, scatter_nm, np.interp(edge.wavelength_nm, x, np.gradient(x))),
                band.depth_db,
                envelope_db - 3,
                near_noise=envelope_db < near_noise_db,
                passes=side,
                port=port,
            )


def fit_peak(wavelength_nm: Floats, level_db: Floats, center_nm: float, width_nm: float) -> Feature | None:
    """Return the resonance near a guessed centre and FWHM, or None if no Fano peak fits there."""
    line = fit_fano_line(wavelength_nm, 10 ** (level_db / 10), center_nm, width_nm)
    if line is None or not line.is_peak:
        return None
    uncertainty_nm = math.hypot(line.uncertainty_nm, line.width_nm / 60)
    Q = line.wavelength_nm / line.width_nm
    return Feature(
        "resonance", line.wavelength_nm, uncertainty_nm, 0.0, 0.0, False, None, "peak", line.width_nm, Q
    )


def _tip_db(wavelength_nm: Floats, level_db: Floats, peak: Feature) -> float:
    """Return the highest level within a linewidth of a peak, after a median over a tenth of that width."""
    half_width_nm = (peak.width_nm or 0.0) / 2
    start, stop = np.searchsorted(wavelength_nm, peak.wavelength_nm + np.array([-1, 1]) * half_width_nm)
    return float(running_median(level_db[max(start - 1, 0) : stop + 1], (stop - start) / 10).max())
