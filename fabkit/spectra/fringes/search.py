"""Which fringes a spectrum has: found from its Fourier peaks, or followed from the spectrum before."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import fft, signal

from fabkit.core.arrays import Floats
from fabkit.spectra.fringes.fit import CURVED, FAINTEST, Fringes, band, fit_terms
from fabkit.spectra.fringes.grid import FEWEST_FRINGES, MOST_UNKNOWNS, WavenumberGrid, lamp_degree

_FEWEST_POINTS = 24
_PADDING = 4
_CANDIDATES, _MOST_TERMS = 7, 5
_MINOR = 0.07  # of the strongest term: the least for a double layer's
_RIVAL = 0.15  # likewise, for any other


def find_fringes(grid: WavenumberGrid, wavelength_nm: Floats, values: Floats) -> list[Fringes]:
    """Up to three terms that stand out, strongest first. The wavelengths ascend.

    The highest Fourier peak of what is still unexplained adds one term at a time.
    """
    points = int(np.diff(np.searchsorted(wavelength_nm, grid.range_nm))[0])
    if points < _FEWEST_POINTS:
        return []
    light = grid.binned(wavelength_nm, values)
    counts = np.arange(int(_PADDING * 0.45 * min(points, grid.size))) / _PADDING
    is_open = counts > FEWEST_FRINGES - 0.3
    found: list[Fringes] = []
    for _ in range(_CANDIDATES):
        left, weight = grid.ripple(light, lamp_degree(FEWEST_FRINGES))
        for one in found:
            left = left - one.envelope * np.cos(2 * np.pi * (one.order @ grid.order_basis))
        amplitude = np.abs(fft.rfft(left * weight, _PADDING * grid.size))[: len(counts)] * 2 / weight.sum()
        least = max(3 * np.median(amplitude), FAINTEST / 2, *(_MINOR / 2 * one.contrast for one in found))
        peaks = signal.find_peaks(amplitude, height=least)[0]
        peaks = peaks[is_open[peaks]]
        if not peaks.size or len(found) == _MOST_TERMS:
            break
        count = counts[peaks[amplitude[peaks].argmax()]]
        is_open &= np.abs(counts - count) > 0.7
        found = (
            fit_terms(grid, light, [*found, _dechirped(grid, left, weight, count)], is_stiff=True) or found
        )
    return _chosen(grid, light, sorted(found, key=lambda one: -one.contrast))


def follow_fringes(
    grid: WavenumberGrid, wavelength_nm: Floats, values: Floats, earlier: Sequence[Fringes]
) -> list[Fringes] | None:
    """The terms of a spectrum that is much like the one that had these. None if it is not."""
    light = grid.binned(wavelength_nm, values)

    def starts() -> Iterator[Sequence[Fringes]]:
        """As they were; and then scaled together to the spacing that matches best."""
        yield earlier
        ripple, weight = grid.ripple(light, lamp_degree(min(one.count for one in earlier)))
        count, order = earlier[0].count, earlier[0].order @ grid.order_basis
        growth = 1 + _best_offset(ripple * weight, order[None], 0.1 * count + 1)[1] / count
        yield [replace(one, order=growth * one.order) for one in earlier]

    for start in starts():
        fitted = fit_terms(grid, light, start)
        if fitted and fitted[0].is_clear and all(map(_is_alike, fitted, start)):
            return fitted
    return None


def _is_alike(new: Fringes, old: Fringes) -> bool:
    return 0.6 < new.contrast / old.contrast < 1.7 and abs(new.count - old.count) < 0.5


def double_layer(terms: Sequence[Fringes]) -> list[Fringes]:
    """The terms of the optically thinner layer, the thicker one and the whole film; or none.

    Three faces give three terms, of which two add up to the third. A single layer's overtones do too, but
    each is far weaker than the last. `terms` has the strongest first.
    """
    for pair in combinations(terms[1:], 2):
        thin, thick, whole = three = sorted((terms[0], *pair), key=lambda one: one.count)
        adds_up = abs(thin.count + thick.count - whole.count) < 0.3 + 0.02 * whole.count
        is_faint = min(one.contrast for one in pair) < _MINOR * terms[0].contrast
        if adds_up and not is_faint and not _is_overtone(whole, terms[0]):
            return three
    return []


def _chosen(grid: WavenumberGrid, light: Floats, terms: Sequence[Fringes]) -> list[Fringes]:
    """The first of these that a full fit bears out: a double layer, two terms, or one."""
    # Outside a double layer, a close neighbour only makes up for what the stiff fit lacks.
    apart = [
        one
        for place, one in enumerate(terms)
        if not any(_overlap(grid, other, one) for other in terms[:place])
    ]
    strong = [
        one for one in apart if one.contrast > _RIVAL * apart[0].contrast and not _is_overtone(one, apart[0])
    ]
    # Beside quick fringes, a slow wave is more likely the lamp's.
    quick = [one for one in strong if one.count > 1.2 * CURVED]
    three = [one for one in terms if one in double_layer(terms)]
    for starts in (three, quick[:2] * (len(quick) > 1), *([one] for one in dict.fromkeys(quick + apart))):
        fitted = starts and (fit_terms(grid, light, starts) or fit_terms(grid, light, starts, is_stiff=True))
        if fitted and all(one.is_clear for one in fitted) and (len(fitted) < 3 or double_layer(fitted)):
            return fitted
    return []


def _is_overtone(one: Fringes, strongest: Fringes) -> bool:
    multiple = round(one.count / strongest.count)
    is_near = abs(one.count / strongest.count - multiple) < 0.04 * multiple
    return multiple > 1 and is_near and one.contrast < 0.55 ** (multiple - 1) * strongest.contrast


def _overlap(grid: WavenumberGrid, fringes: Fringes, other: Fringes) -> bool:
    """Whether the other's Fourier peak is in the band that dispersion and the window spread these over."""
    least, most = band(fringes.order @ grid.order_basis)
    return least - 2 < other.count < most + 2


def _dechirped(grid: WavenumberGrid, ripple: Floats, weight: Floats, count: float) -> Fringes:
    """A start near a Fourier peak, with the dispersion that makes the peak highest."""
    # Solid silicon's own dispersion curves the order by less than this over the visible.
    most = 0.015 * count * (count > CURVED)
    curves = np.linspace(-most / 4, most, int(min(most / 0.04, 60)) + 1) if most > 0.04 else np.zeros(1)
    trials = np.zeros((len(curves), MOST_UNKNOWNS))
    trials[:, 1], trials[:, 2] = count, curves
    row, offset = _best_offset(ripple * weight, trials @ grid.order_basis, 0.1 * count)
    order = trials[row]
    order[1] += offset
    match = np.exp(-2j * np.pi * (order @ grid.order_basis)) @ (ripple * weight)
    contrast = float(2 * abs(match) / weight.sum())
    return Fringes(order, np.full(grid.size, contrast), contrast, np.diag(0 * order), 1.0, 0.0, False)


def _best_offset(weighted: Floats, orders: Floats, reach: float) -> tuple[int, float]:
    """Which row of trial orders matches best, and with how many more fringes, up to `reach`."""
    size = _PADDING * len(weighted)
    steps = min(int(_PADDING * reach), size // 2 - 1)
    offsets = np.arange(-steps, steps + 1)
    match = np.abs(fft.fft(weighted * np.exp(-2j * np.pi * orders), size)[:, offsets])
    row, place = np.unravel_index(match.argmax(), match.shape)
    return int(row), float(offsets[place] / _PADDING)
