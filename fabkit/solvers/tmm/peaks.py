"""Finding the resonances of coherent layers, as peaks of |t|².

Here t is the amplitude transmission coefficient. However narrow a peak is, 1/t varies no faster than the
film's optical path allows. A grid with several points in each fringe, or free spectral range, therefore shows
every resonance as a minimum of the opacity ln |1/t|². Refining the grid around it gives the peak's centre and
its full width at half maximum (FWHM). Wavenumbers k are 1/λ, in 1/nm. An argument `fringes` is the
interference order at each k, which is the round-trip phase through the film divided by 2π. The depth of a
minimum is the rise of the opacity from it to the lower of the two maxima that flank it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.numerics import parabola_vertex
from fabkit.solvers.tmm.fields import Light, propagate
from fabkit.solvers.tmm.structure import Stack, coherent_groups

POINTS_PER_FRINGE = 16
"""The density of the search grid. A denser grid costs time, and a sparser one merges close peaks."""
MAX_Q = 1e13
"""The highest quality factor that double precision can resolve."""

LogInverseT = Callable[[Floats], Complexes]
"""A function that returns ln(1/t) at any wavenumbers."""

_IN_A_STOP_BAND = (1.15, np.log(3))
"""The criterion for resonances in a stop band, as (least distance, least depth).

The distance to the nearest other peak is in fringes, divided by the number of modes in the resonance. The
depth ln 3 is a contrast of 3 in |t|². This criterion and the next two are heuristics that tell resonances
from fringes and side lobes. Looser ones would list those too, and stricter ones would miss weak cavities.
"""
_BETWEEN_MIRRORS = (0.6, np.log(15))
"""The criterion for a single mode between good mirrors, as (least distance in fringes, least depth).

A contrast of 15 in |t|² is that of a Fabry–Pérot cavity with a finesse of 6.
"""
_LOW_ORDER = (0.15, np.log(8))
"""The criterion for a single mode of a thin metal cavity, as (least distance in ln k, least depth).

Its fringes cannot be counted from the optical path, which omits the penetration depth into the metal.
"""
_MAX_COUPLED = 12
"""The most peaks in one group of coupled resonances. A longer run is taken to be a pass band."""
_ZOOM = np.linspace(-2, 2, 33)
"""The samples around a minimum, in units of the last spacing. Each round reduces the spacing eightfold."""
_RESOLVED = 0.002
"""A minimum is resolved when the opacity rises by less than this to its neighbouring samples.

They then lie within 5% of a Lorentzian's half width, where a parabola describes it well.
"""
_FLANK_STEPS = 1.12 ** np.arange(90)
"""The distances at which the half maximum is sought, in units of the resolving spacing, up to 24,000."""


@dataclass(frozen=True)
class TransmissionPeak:
    """A peak of |t|², whose `width_nm` is its full width at half maximum."""

    wavelength_nm: float
    width_nm: float
    flanks_nm: tuple[float, float]
    """The wavelengths of the minima of |t|² on either side, with the shorter first."""

    @property
    def is_resolved(self) -> bool:
        """Whether the width is large enough to be computed in double precision."""
        return self.width_nm * MAX_Q > self.wavelength_nm


def log_inverse_t(
    stack: Stack, group: int, wavelength_nm: Floats, angle_deg: float | Floats, is_p: bool
) -> Complexes:
    """Return ln(1/t) at each wavelength or each angle, for the stack's coherent group with the index `group`.

    A coherent group is a run of layers between incoherent ones. Here t is the ratio of the tangential E for s
    polarisation, or of H for p. The logarithm neither overflows nor underflows.
    """
    above, parts, below = coherent_groups(stack)[group]
    light = Light(wavelength_nm, slice(0, None), np.cos(np.radians(np.ravel(angle_deg))), stack.ambient, is_p)
    e, h, log_scale = propagate(parts, light, light.fields(1, light.admittance(below)))
    with np.errstate(all="ignore"):  # At a critical angle no wave arrives.
        return np.asarray(np.log((e + h / light.admittance(above)) / 2) + log_scale, complex).ravel()


def fringe_grid(wavenumber: Floats, fringes: Floats) -> tuple[Floats, Floats]:
    """Return the wavenumbers of a search grid, and the interference order at each.

    The arguments are a coarse table of the same two quantities. The grid has `POINTS_PER_FRINGE` in each
    fringe, and 128 more so that a film with few fringes is still sampled. Its steps are jittered with a fixed
    seed, so that a crowd of peaks at a band's edge cannot be aliased into one isolated peak.
    """
    evenly = POINTS_PER_FRINGE * fringes + 128 * (wavenumber - wavenumber[0]) / np.ptp(wavenumber)
    count = int(evenly[-1] - evenly[0])
    steps = np.arange(count) + 0.25 + 0.5 * np.random.default_rng(0).random(count)
    grid = np.interp(evenly[0] + steps, evenly, wavenumber)
    return grid, np.interp(grid, wavenumber, fringes)


def isolated_peaks(solve: LogInverseT, wavenumber: Floats, fringes: Floats) -> list[TransmissionPeak]:
    """Return the resonances on a `fringe_grid` by ascending wavelength, without fringes and side lobes."""
    clusters = _clusters(solve(wavenumber), wavenumber, fringes)
    starts = [(index, flanks) for members, flanks in clusters for index in members]
    indices = np.array([index for index, _ in starts], int)
    fits = refine_peaks(solve, wavenumber[indices], (wavenumber[indices + 1] - wavenumber[indices - 1]) / 2)
    peaks = []
    for start, wavelength_nm, width_nm in fits:
        long, short = (1 / wavenumber[starts[start][1]]).tolist()
        peaks.append(TransmissionPeak(wavelength_nm, width_nm, (short, long)))
    return sorted(peaks, key=lambda peak: peak.wavelength_nm)


def local_minima(values: Floats) -> Ints:
    """Return the indices of the interior local minima. A flat minimum is given by its first point."""
    return 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))


def _clusters(logarithm: Complexes, wavenumber: Floats, fringes: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Yield each isolated resonance, or small group of coupled ones, from ln(1/t) on the search grid.

    Each item holds the indices of its minima of the opacity, and those of the two maxima that flank it.
    Minima form a group if they are closer than the distances of both `_BETWEEN_MIRRORS` and `_LOW_ORDER`. A
    group counts if it is narrower than its distance from the next one, and meets one of the three criteria
    above on that distance and its depth. Its number of modes is the change in the phase of t between the
    flanks divided by π, rounded up from a fractional part of 0.7, and is at least its number of minima.
    """
    opacity = 2 * logarithm.real
    minima = local_minima(opacity)
    if not len(minima):
        return
    # The phase of t gains π at each mode; its steps are unwrapped into the range from −π/4 to 7π/4. Side
    # lobes often hold two modes, and so lie twice as far apart.
    modes = np.cumsum((0.25 - np.diff(logarithm.imag, prepend=0) / np.pi) % 2 - 0.25)
    gaps = np.diff(fringes[minima], prepend=-np.inf, append=np.inf)
    relative_gaps = np.diff(np.log(wavenumber)[minima], prepend=-np.inf, append=np.inf)
    bounds = np.array([0, *minima, len(opacity) - 1])
    breaks = np.flatnonzero((gaps >= _BETWEEN_MIRRORS[0]) | (relative_gaps >= _LOW_ORDER[0]))
    for first, end in pairwise(breaks.tolist()):
        members, gap = minima[first:end], min(gaps[first], gaps[end])
        if len(members) > _MAX_COUPLED or np.ptp(fringes[members]) > gap:
            continue
        flanks = np.array([bounds[i] + opacity[bounds[i] : bounds[i + 1] + 1].argmax() for i in (first, end)])
        depth = opacity[flanks].min() - opacity[members].min()
        count = max(len(members), int(np.ptp(modes[flanks]) + 0.3))
        tests = [(min(gap, _MAX_COUPLED * _IN_A_STOP_BAND[0]) / count, _IN_A_STOP_BAND)]
        if count == 1:
            tests += [(gap, _BETWEEN_MIRRORS), (min(relative_gaps[first], relative_gaps[end]), _LOW_ORDER)]
        if any(distance >= min_gap and depth >= min_depth for distance, (min_gap, min_depth) in tests):
            yield members, flanks


def refine_peaks(solve: LogInverseT, near: Floats, step: Floats) -> list[tuple[int, float, float]]:
    """Return the peaks that lie within two of its `step` of each wavenumber in `near`.

    Each is given as (index into `near`, wavelength in nm, full width at half maximum in nm). Peaks between
    which |t|² does not fall to half count as one, and a peak that does not fall to half within a third of its
    wavenumber is left out. The highest peak comes first.
    """
    minima = _locate_minima(solve, near, step)
    if not minima:
        return []
    _, centre, lowest, spacing = np.array(minima).T
    offsets = np.minimum(spacing[:, None] * _FLANK_STEPS, centre[:, None] / 3)
    sides = centre[:, None, None] + np.array([[-1], [1]]) * offsets[:, None]
    rises = 2 * solve(sides.ravel()).real.reshape(sides.shape) - lowest[:, None, None]
    spans: list[tuple[float, float]] = []
    peaks = []
    for index in np.argsort(lowest):
        low, high = map(_half_maximum, sides[index], rises[index])
        if np.isfinite(high - low) and not any(a < high and low < b for a, b in spans):
            spans.append((low, high))
            peaks.append((minima[index][0], float(1 / centre[index]), 1 / low - 1 / high))
    return peaks


def _locate_minima(solve: LogInverseT, near: Floats, step: Floats) -> list[tuple[int, float, float, float]]:
    """Return the minima of the opacity near some wavenumbers, by repeatedly refining the grid around them.

    Each is given as (index into `near`, wavenumber, opacity, a grid spacing that resolves it). The refinement
    also ends at a spacing of 3% of the narrowest width that `MAX_Q` allows.
    """
    windows: Sequence[tuple[int, float, float]] = list(zip(range(len(near)), near, step, strict=True))
    located = []
    while windows:
        points = np.array([centre + size * _ZOOM for _, centre, size in windows])
        opacities, closer = 2 * solve(points.ravel()).real.reshape(points.shape), []
        for (start, *_), wavenumber, opacity in zip(windows, points, opacities, strict=True):
            spacing, minima = wavenumber[1] - wavenumber[0], local_minima(opacity)
            # Near the end of double precision, rounding makes minima of its own.
            is_finest = spacing < 0.03 / MAX_Q * wavenumber[0]
            for index in minima[np.argsort(opacity[minima])][: 1 if is_finest else _MAX_COUPLED]:
                samples = opacity[index - 1 : index + 2]
                if samples.max() - opacity[index] > _RESOLVED and not is_finest:
                    closer.append((start, wavenumber[index], spacing))
                else:
                    offset, lowest = parabola_vertex(*samples)
                    located.append((start, wavenumber[index] + offset * spacing, lowest, spacing))
        # Windows that have closed in on the same minimum are merged.
        closer.sort(key=lambda window: window[1])
        windows = [new for i, new in enumerate(closer) if not i or new[1] - closer[i - 1][1] > new[2]]
    return located


def _half_maximum(wavenumber: Floats, rise: Floats) -> float:
    """Return the wavenumber at which the opacity's `rise` from a minimum first reaches ln 2, or else NaN.

    The interpolation is in √(exp(rise) − 1), which is linear in k for a Lorentzian. If the first sample
    already reaches ln 2, its wavenumber is returned.
    """
    if rise[0] >= np.log(2):
        return float(wavenumber[0])
    past = int(np.argmax(rise >= np.log(2)))
    if not past:
        return np.nan
    detuning = np.sqrt(np.expm1(rise[past - 1 : past + 1].clip(0, 50)))
    return float(np.interp(1, detuning, wavenumber[past - 1 : past + 1]))
