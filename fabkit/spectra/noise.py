"""Estimates of the noise on a measured curve, and filters that suppress it.

All arrays are in order of wavelength. A "level" is a power in dB, and a "sweep" is a level against
wavelength.
"""

from statistics import NormalDist

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from fabkit.core.arrays import Floats

_BLOCK_POINTS = 48
"""The points in one local estimate of the noise. This heuristic balances the statistical error of a short
block against the ability to follow noise that varies along the spectrum."""
_TOLERATED_NOISE = 0.04
"""Noise below this RMS, on a spectrum of order 1, never causes an end to be trimmed. It is a judgement:
a lower one discards usable data, and a higher one keeps ends where the lamp gives little light."""


def noise_std(values: Floats, quantile: float = 0.75) -> float:
    """Return the standard deviation of the white noise on a smooth curve, or 0 for fewer than three points.

    It is estimated from a quantile of the absolute second differences, so spikes and steps hardly affect it.
    A lower quantile ignores more sharp structure, but gives zero sooner for coarsely rounded values.
    """
    return float(_std_from_second_differences(np.diff(values, 2), quantile)) if len(values) > 2 else 0.0


def local_noise_std(values: Floats) -> Floats:
    """Return `noise_std` around each point, interpolated between half-overlapping blocks of points."""
    if values.size < 2 * _BLOCK_POINTS:
        return np.full(values.size, noise_std(values))
    blocks = sliding_window_view(np.diff(values, 2), _BLOCK_POINTS)[:: _BLOCK_POINTS // 2]
    centers = _BLOCK_POINTS // 2 * (1 + np.arange(len(blocks)))
    return np.asarray(np.interp(np.arange(values.size), centers, _std_from_second_differences(blocks)))


def _std_from_second_differences(differences: Floats, quantile: float = 0.75) -> Floats:
    """Return the noise level of each row. Second differences of white noise have six times its variance."""
    return robust_std(differences, quantile) / np.sqrt(6)


def robust_std(deviations: Floats, quantile: float = 0.5) -> Floats:
    """Return the standard deviation of zero-mean normal samples along the last axis, ignoring outliers.

    It is a quantile of their magnitudes, divided by the same quantile for a standard normal variable. With
    the median, this is the standard estimate of 1.48 times the median absolute deviation.
    """
    return np.quantile(np.abs(deviations), quantile, axis=-1) / NormalDist().inv_cdf((1 + quantile) / 2)


def white_noise_power(periodogram: Floats) -> float:
    """Return the mean power per frequency bin of the white noise in a periodogram, ignoring narrow peaks.

    That power is exponentially distributed, so its median is ln 2 times its mean.
    """
    return float(np.sort(periodogram)[len(periodogram) // 2] / np.log(2))


def _prediction_error(values: Floats) -> float:
    """Return the RMS error of predicting each point linearly from the four before it.

    The predictor follows up to two sinusoids. Unlike `noise_std`, it does not take dense fringes for noise.
    """
    windows = sliding_window_view(values - values.mean(), 5)
    weights = np.linalg.lstsq(windows[:, :-1], windows[:, -1])[0]
    return float(np.std(windows[:, -1] - windows[:, :-1] @ weights))


def low_noise_slice(values: Floats) -> slice:
    """Return the slice of a spectrum of order 1 that leaves out its noisy ends.

    The spectrum is cut into blocks of 40 or more points. A block is noisy if its `_prediction_error` exceeds
    both `_TOLERATED_NOISE` and four times the 30th percentile of the blocks' noise. The slice is the longest
    run of the other blocks, in which single noisy blocks are allowed.
    """
    blocks = np.array_split(np.arange(len(values)), np.clip(len(values) // 40, 1, 100))
    noise = np.array([_prediction_error(values[block]) for block in blocks])
    quiet = np.flatnonzero(noise <= max(_TOLERATED_NOISE, 4 * np.quantile(noise, 0.3)))
    longest = max(np.split(quiet, np.flatnonzero(np.diff(quiet) > 2) + 1), key=len)
    return slice(blocks[longest[0]][0], blocks[longest[-1]][-1] + 1)


def low_relative_noise_slice(intensity: Floats) -> slice:
    """Return `low_noise_slice` of a spectrum in any unit, after dividing it by its running median.

    The median spans a quarter of the spectrum. A spectrum shorter than two `_BLOCK_POINTS` is kept whole.
    """
    if len(intensity) < 2 * _BLOCK_POINTS:
        return slice(0, len(intensity))
    envelope = running_median(np.abs(intensity), len(intensity) / 4)
    return low_noise_slice(intensity / np.maximum(envelope, 1e-6 * envelope.max() or 1))


def range_between_noisy_ends(wavelength_nm: Floats, intensity: Floats) -> tuple[float, float]:
    """Return the wavelength range in nm between the noisy ends. An end that is not noisy gives 0 or ∞.

    The range runs from the first to the last point whose local noise is within five times the median noise,
    or 2% of the median intensity. Unlike `low_noise_slice`, this keeps everything in between, because a sharp
    line also looks like noise.
    """
    noise = local_noise_std(intensity)
    quiet = np.flatnonzero(noise <= max(5 * np.median(noise), 0.02 * np.median(np.abs(intensity))))
    first, last = quiet[[0, -1]]
    return wavelength_nm[first] if first else 0.0, wavelength_nm[last] if last < len(noise) - 1 else np.inf


def noise_floor(level_db: Floats, smooth_db: Floats) -> float | None:
    """Return the detector's noise floor in dB, or None if the sweep never falls to it.

    The floor is the median of the lowest 3 dB, at most, of the smoothed level `smooth_db`, which must span 3
    dB or more. That part must either be noisy (over 0.5 dB, and twice the noise in the top third of the
    span), or lie 15 dB below the top and be flat over 5% of the sweep, as a clamped reading is.
    """
    bottom, top = np.quantile(smooth_db, [0.01, 0.99]).tolist()
    span = top - bottom
    is_low = smooth_db <= bottom + min(3.0, span / 3)
    if span < 3 or is_low.sum() < 3:
        return None
    noise = noise_std(level_db[is_low])
    is_noisy = noise > max(0.5, 2 * noise_std(level_db[smooth_db >= top - span / 3]))
    is_flat = span > 15 and np.mean(smooth_db <= bottom + 0.2 + noise) > 0.05
    return float(np.median(smooth_db[is_low])) if is_noisy or is_flat else None


def bin_average(values: Floats, points: int) -> Floats:
    """Return the means of consecutive groups of `points` samples. An incomplete last group is dropped."""
    return np.asarray(values[: values.size // points * points].reshape(-1, points).mean(axis=1))


def moving_average(values: Floats, points: int) -> Floats:
    """Return the mean of the `points` samples around each one, with the end values repeated."""
    return np.asarray(ndimage.uniform_filter1d(values, points, mode="nearest"))


def running_median(values: Floats, points: float) -> Floats:
    """Return the median of about `points` samples around each one.

    It preserves steps and slopes, and removes features that are narrower than half the window.
    """
    size = min(int(points) // 2, (values.size - 1) // 2) * 2 + 1
    return np.asarray(ndimage.median_filter(values, size, mode="mirror")) if size > 1 else values


def remove_spikes(values: Floats) -> Floats:
    """Return the curve with spikes of one or two points replaced by the five-point running median.

    A spike must exceed both the standard deviation of the whole filtered curve and eight times the noise.
    """
    if np.abs(np.diff(values)).max() < values.std() / 2:
        return values
    median = running_median(values, 5)
    jumps = np.abs(values - median)
    is_spike = jumps > median.std()
    return np.where(is_spike & (jumps > 8 * noise_std(values)), median, values) if is_spike.any() else values


def replace_sentinels(level_db: Floats) -> Floats:
    """Return the level with sentinel values raised to the noise beside them.

    Power meters write a fixed value, such as −210 dBm, for a negative reading. The minimum is taken for such
    a sentinel if it lies 15 dB below its neighbours, and either recurs in five or more runs, or is at most
    −150 dB and comes in runs of three points or fewer on average.
    """
    is_sentinel = level_db == level_db.min()
    is_neighbor = ndimage.binary_dilation(is_sentinel) & ~is_sentinel
    runs = np.sum(np.diff(is_sentinel.astype(int)) == 1)
    if runs < 5 and not (level_db.min() <= -150 and is_sentinel.sum() <= 3 * runs):
        return level_db
    floor_db = float(np.quantile(level_db[is_neighbor], 0.05))
    return np.where(is_sentinel, floor_db, level_db) if floor_db - level_db.min() > 15 else level_db
