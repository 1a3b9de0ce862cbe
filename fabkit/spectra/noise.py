"""The noise of a sweep: its scatter from point to point, and the floor under which no light shows."""

from statistics import NormalDist

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from fabkit.core.arrays import Floats

_BLOCK = 48
_NOISY = 0.04


def noise_std(values: Floats, quantile: float = 0.75) -> float:
    """Return the standard deviation of the white noise on a smooth curve, or 0 for fewer than three points.

    It is estimated from a quantile of the absolute second differences, so spikes and steps hardly affect it.
    A lower quantile ignores more sharp structure, but gives zero sooner for coarsely rounded values.
    """
    return float(_std_from_second_differences(np.diff(values, 2), quantile)) if len(values) > 2 else 0.0


def local_noise_std(values: Floats) -> Floats:
    """Return `noise_std` around each point, interpolated between half-overlapping blocks of points."""
    if values.size < 2 * _BLOCK:
        return np.full(values.size, noise_std(values))
    blocks = sliding_window_view(np.diff(values, 2), _BLOCK)[:: _BLOCK // 2]
    centers = _BLOCK // 2 * (1 + np.arange(len(blocks)))
    return np.asarray(np.interp(np.arange(values.size), centers, _std_from_second_differences(blocks)))


def _std_from_second_differences(differences: Floats, quantile: float = 0.75) -> Floats:
    """Return the noise level of each row. Second differences of white noise have six times its variance."""
    return robust_std(differences, quantile) / np.sqrt(6)


def robust_std(deviations: Floats, quantile: float = 0.5) -> Floats:
    """Return the standard deviation of zero-mean normal samples along the last axis, ignoring outliers.

    It is a quantile of their magnitudes, divided by the same quantile for a standard normal variable. With
    the median, this is the usual estimate of 1.48 times the median absolute deviation.
    """
    return np.quantile(np.abs(deviations), quantile, axis=-1) / NormalDist().inv_cdf((1 + quantile) / 2)


def quiet_part(values: Floats) -> slice:
    """A spectrum of order 1 less its ends, if they are far noisier than its best stretch."""
    blocks = np.array_split(np.arange(len(values)), np.clip(len(values) // 40, 1, 100))
    noise = np.array([_unpredictable(values[block]) for block in blocks])
    quiet = np.flatnonzero(noise <= max(_NOISY, 4 * np.quantile(noise, 0.3)))
    runs = np.split(quiet, np.flatnonzero(np.diff(quiet) > 2) + 1)
    longest = max(runs, key=len)
    return slice(blocks[longest[0]][0], blocks[longest[-1]][-1] + 1)


def clear_part(light: Floats) -> slice:
    """`quiet_part` of light in any unit, where noise counts against the level around it."""
    if len(light) < 2 * _BLOCK:
        return slice(0, len(light))
    level = running_median(np.abs(light), len(light) / 4)
    return quiet_part(light / np.maximum(level, 1e-6 * level.max() or 1))


def _unpredictable(values: Floats) -> float:
    """The RMS that a linear prediction from the last few points leaves: noise, but not fringes."""
    runs = sliding_window_view(values - values.mean(), 5)
    weights = np.linalg.lstsq(runs[:, :-1], runs[:, -1])[0]
    return float(np.std(runs[:, -1] - runs[:, :-1] @ weights))


def binned(values: Floats, count: int) -> Floats:
    """The means of `count` points at a time. A remainder is left out."""
    return np.asarray(values[: values.size // count * count].reshape(-1, count).mean(axis=1))


def running_median(values: Floats, count: float) -> Floats:
    """Over about `count` points. It keeps steps and slopes, and drops what is under half as wide."""
    size = min(int(count) // 2, (values.size - 1) // 2) * 2 + 1
    return np.asarray(ndimage.median_filter(values, size, mode="mirror")) if size > 1 else values


def without_spikes(values: Floats) -> Floats:
    """Put the running median in place of one or two points that jump by more than the whole curve varies."""
    if np.abs(np.diff(values)).max() < values.std() / 2:
        return values
    usual = running_median(values, 5)
    jumps = np.abs(values - usual)
    is_spike = jumps > usual.std()
    return np.where(is_spike & (jumps > 8 * noise_std(values)), usual, values) if is_spike.any() else values


def without_flags(level_db: Floats) -> Floats:
    """Raise a flag such as −210 dBm, which meters write for a negative power, to the noise around it."""
    flagged = level_db == level_db.min()
    beside = ndimage.binary_dilation(flagged) & ~flagged
    runs = np.sum(np.diff(flagged.astype(int)) == 1)
    if runs < 5 and not (level_db.min() <= -150 and flagged.sum() <= 3 * runs):
        return level_db
    low = float(np.quantile(level_db[beside], 0.05))
    return np.where(flagged, low, level_db) if low - level_db.min() > 15 else level_db


def noise_floor(level_db: Floats, smooth_db: Floats) -> float | None:
    """The level of the lowest stretch, if that is noisier than the top, clamped, or long and flat."""
    bottom, top = (float(one) for one in np.quantile(smooth_db, [0.01, 0.99]))
    low, high = smooth_db <= bottom + min(3.0, (top - bottom) / 3), smooth_db >= top - (top - bottom) / 3
    if top - bottom < 3 or low.sum() < 3:
        return None
    noise = noise_std(level_db[low])
    is_noisy = noise > max(0.5, 2 * noise_std(level_db[high]))
    is_flat = top - bottom > 15 and np.mean(smooth_db <= bottom + 0.2 + noise) > 0.05
    return float(np.median(smooth_db[low])) if is_noisy or is_flat else None


scatter = noise_std  # ALIAS
