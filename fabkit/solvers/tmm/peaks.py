"""The resonances of coherent layers, as peaks of |t|².

However narrow a peak is, 1/t varies no faster than the film's optical path allows. A grid with some points in
each free spectral range therefore shows every resonance as a minimum of the opacity ln |1/t|², and zooming in
gives its tip and its full width at half height. Wavenumbers k are 1/λ, in 1/nm.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.solvers.tmm.fields import Light, propagate
from fabkit.solvers.tmm.structure import Stack, coherent_groups

PER_FRINGE = 16
MAX_Q = 1e13
"""Double precision resolves no sharper peak."""

LogInverse = Callable[[Floats], Complexes]
"""ln(1/t) at any wavenumbers."""

# A resonance stands apart, in a stop band or between good mirrors; fringes and side lobes do not. A pair is
# the least distance to the next peak, in mean free spectral ranges for each mode, and the least rise of the
# opacity on the way.
_IN_A_STOP_BAND = (1.15, np.log(3))
_BETWEEN_MIRRORS = (0.6, np.log(15))  # a finesse of 6
_LOW_ORDER = (0.15, np.log(8))  # as a share of k: the depth that light reaches in a metal is not in the path
_MOST_COUPLED = 12
_ZOOM = np.linspace(-2, 2, 33)
_RESOLVED = 0.002
_OUTWARD = 1.12 ** np.arange(90)


@dataclass(frozen=True)
class TransmissionPeak:
    """A peak of |t|², with its full width at half height."""

    wavelength_nm: float
    width_nm: float
    flanks_nm: tuple[float, float]
    """Where |t|² is least on either side."""

    @property
    def is_resolved(self) -> bool:
        return self.width_nm * MAX_Q > self.wavelength_nm


def log_inverse_t(stack: Stack, group: int, wavelength_nm: Floats, angle_deg: float, p: bool) -> Complexes:
    """ln(1/t) of one coherent group, for the tangential field. It neither overflows nor underflows."""
    above, parts, below = coherent_groups(stack)[group]
    light = Light(wavelength_nm, slice(0, None), np.cos(np.radians([angle_deg])), stack.ambient, p)
    e, h, growth = propagate(parts, light, light.fields(1, light.admittance(below)))
    with np.errstate(all="ignore"):  # at a critical angle no wave arrives
        return np.asarray(np.log((e + h / light.admittance(above)) / 2) + growth)[0]


def fringe_grid(wavenumber: Floats, fringes: Floats) -> tuple[Floats, Floats]:
    """Wavenumbers to search on, and the count of fringes up to each, from a coarse table of the same.

    The steps are uneven, so that a crowd of peaks at a band's edge cannot pass for one lone peak.
    """
    evenly = PER_FRINGE * fringes + 128 * (wavenumber - wavenumber[0]) / np.ptp(wavenumber)
    count = int(evenly[-1] - evenly[0])
    steps = np.arange(count) + 0.25 + 0.5 * np.random.default_rng(0).random(count)
    grid = np.interp(evenly[0] + steps, evenly, wavenumber)
    return grid, np.interp(grid, wavenumber, fringes)


def isolated_peaks(solve: LogInverse, wavenumber: Floats, fringes: Floats) -> list[TransmissionPeak]:
    """The resonances on a `fringe_grid`, by wavelength."""
    clusters = _clusters(solve(wavenumber), wavenumber, fringes)
    starts = [(place, flanks) for members, flanks in clusters for place in members]
    places = np.array([place for place, _ in starts], int)
    found = zoomed_peaks(solve, wavenumber[places], (wavenumber[places + 1] - wavenumber[places - 1]) / 2)
    peaks = []
    for start, wavelength_nm, width_nm in found:
        long, short = (1 / wavenumber[starts[start][1]]).tolist()
        peaks.append(TransmissionPeak(wavelength_nm, width_nm, (short, long)))
    return sorted(peaks, key=lambda peak: peak.wavelength_nm)


def local_minima(level: Floats) -> Ints:
    return 1 + np.flatnonzero((level[1:-1] < level[:-2]) & (level[1:-1] <= level[2:]))


def _clusters(logarithm: Complexes, wavenumber: Floats, fringes: Floats) -> Iterator[tuple[Ints, Ints]]:
    """The minima of each lone resonance or few coupled ones, and the tops of the flanks around them."""
    level = 2 * logarithm.real
    minima = local_minima(level)
    if not len(minima):
        return
    # The phase of t gains π at each mode. Side lobes often hold two, and so lie twice as far apart.
    modes = np.cumsum((0.25 - np.diff(logarithm.imag, prepend=0) / np.pi) % 2 - 0.25)
    gaps, shares = (np.diff(x[minima], prepend=-np.inf, append=np.inf) for x in (fringes, np.log(wavenumber)))
    bounds = np.array([0, *minima, len(level) - 1])
    breaks = np.flatnonzero((gaps >= _BETWEEN_MIRRORS[0]) | (shares >= _LOW_ORDER[0]))
    for first, end in pairwise(breaks.tolist()):
        members, gap = minima[first:end], min(gaps[first], gaps[end])
        if len(members) > _MOST_COUPLED or np.ptp(fringes[members]) > gap:
            continue
        flanks = np.array([bounds[i] + level[bounds[i] : bounds[i + 1] + 1].argmax() for i in (first, end)])
        fall = level[flanks].min() - level[members].min()
        count = max(len(members), int(np.ptp(modes[flanks]) + 0.3))
        tests = [(min(gap, _MOST_COUPLED * _IN_A_STOP_BAND[0]) / count, _IN_A_STOP_BAND)]
        if count == 1:
            tests += [(gap, _BETWEEN_MIRRORS), (min(shares[first], shares[end]), _LOW_ORDER)]
        if any(distance >= apart and fall >= deep for distance, (apart, deep) in tests):
            yield members, flanks


def zoomed_peaks(solve: LogInverse, near: Floats, step: Floats) -> list[tuple[int, float, float]]:
    """Each peak within two steps of a wavenumber: that start's place, its wavelength and its width in nm.

    Peaks that |t|² does not fall to half between count as one.
    """
    tips = _tips(solve, near, step)
    if not tips:
        return []
    _, centre, lowest, spacing = np.array(tips).T
    offsets = np.minimum(spacing[:, None] * _OUTWARD, centre[:, None] / 3)
    sides = centre[:, None, None] + np.array([[-1], [1]]) * offsets[:, None]
    rises = 2 * solve(sides.ravel()).real.reshape(sides.shape) - lowest[:, None, None]
    spans: list[tuple[float, float]] = []
    found = []
    for tip in np.argsort(lowest):
        low, high = map(_half_height, sides[tip], rises[tip])
        if np.isfinite(high - low) and not any(a < high and low < b for a, b in spans):
            spans.append((low, high))
            found.append((tips[tip][0], float(1 / centre[tip]), 1 / low - 1 / high))
    return found


def _tips(solve: LogInverse, near: Floats, step: Floats) -> list[tuple[int, float, float, float]]:
    """The start, wavenumber and opacity of each minimum, and a step that resolves it."""
    windows: Sequence[tuple[int, float, float]] = list(zip(range(len(near)), near, step, strict=True))
    tips = []
    while windows:
        points = np.array([centre + size * _ZOOM for _, centre, size in windows])
        levels, closer = 2 * solve(points.ravel()).real.reshape(points.shape), []
        for (start, *_), wavenumber, level in zip(windows, points, levels, strict=True):
            spacing, minima = wavenumber[1] - wavenumber[0], local_minima(level)
            # Near the end of double precision, rounding makes minima of its own.
            is_finest = spacing < 0.03 / MAX_Q * wavenumber[0]
            for place in minima[np.argsort(level[minima])][: 1 if is_finest else _MOST_COUPLED]:
                before, after = level[[place - 1, place + 1]] - level[place]
                if max(before, after) > _RESOLVED and not is_finest:
                    closer.append((start, wavenumber[place], spacing))
                    continue
                shift = (before - after) / (2 * (before + after))
                lowest = level[place] - shift * (before - after) / 4
                tips.append((start, wavenumber[place] + shift * spacing, lowest, spacing))
        closer.sort(key=lambda window: window[1])
        windows = [one for i, one in enumerate(closer) if not i or one[1] - closer[i - 1][1] > one[2]]
    return tips


def _half_height(wavenumber: Floats, rise: Floats) -> float:
    """Where the opacity first rises by ln 2. For a Lorentzian, √(exp(rise) − 1) is linear in k."""
    if rise[0] >= np.log(2):
        return float(wavenumber[0])
    past = int(np.argmax(rise >= np.log(2)))
    if not past:
        return np.nan
    detuning = np.sqrt(np.expm1(rise[past - 1 : past + 1].clip(0, 50)))
    return float(np.interp(1, detuning, wavenumber[past - 1 : past + 1]))
