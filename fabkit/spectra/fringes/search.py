"""Which fringe terms a spectrum has: found from its Fourier peaks, or followed from the spectrum before.

A term is the interference of one pair of interfaces, and its "count" is its number of fringes across the
wavenumber grid. The thresholds are heuristics.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import fft, signal

from fabkit.core.arrays import Floats
from fabkit.spectra.fringes.fit import (
    FRINGES_PER_COEFFICIENT,
    MIN_CONTRAST,
    FringeTerm,
    fit_terms,
    local_count_range,
)
from fabkit.spectra.fringes.grid import MAX_COEFFICIENTS, MIN_FRINGES, WavenumberGrid, lamp_degree

_MIN_POINTS = 24
"""The fewest points in the range: three for each of the eight coefficients of the simplest fit."""
_PADDING = 4
"""The zero-padding factor of the Fourier transform. A quarter of a fringe is close enough to start a fit."""
_MAX_CANDIDATES = 7
"""The most Fourier peaks that are tried. It exceeds `_MAX_TERMS` because some fits fail."""
_MAX_TERMS = 5
"""The most terms in the search: the three of a double layer, and two for harmonics or the lamp."""
_MIN_LAYER_RATIO = 0.07
"""The lowest contrast of a double layer's terms, relative to the strongest. It can be low, because their
counts must also add up.
"""
_MIN_SECOND_RATIO = 0.15
"""The same for any other second term. A lower value would report the lamp's ripple as a layer."""


def find_fringes(grid: WavenumberGrid, wavelength_nm: Floats, values: Floats) -> list[FringeTerm]:
    """Return up to three significant terms, strongest first. The wavelengths must ascend.

    Terms are added one at a time, each from the highest Fourier peak of the residuals that is three times
    their median amplitude. Frequencies above 90% of the Nyquist limit are not searched.
    """
    points = int(np.diff(np.searchsorted(wavelength_nm, grid.range_nm))[0])
    if points < _MIN_POINTS:
        return []
    intensity = grid.resample(wavelength_nm, values)
    counts = np.arange(int(_PADDING * 0.45 * min(points, grid.size))) / _PADDING
    is_untried = counts > MIN_FRINGES - 0.3
    terms: list[FringeTerm] = []
    for _ in range(_MAX_CANDIDATES):
        residual, weight = grid.remove_lamp(intensity, lamp_degree(MIN_FRINGES))
        for term in terms:
            residual = residual - term.envelope * np.cos(2 * np.pi * (term.order @ grid.order_basis))
        transform = fft.rfft(residual * weight, _PADDING * grid.size)[: len(counts)]
        amplitude = np.abs(transform) * 2 / weight.sum()
        strongest = max((term.contrast for term in terms), default=0)
        min_amplitude = max(3 * np.median(amplitude), MIN_CONTRAST / 2, _MIN_LAYER_RATIO / 2 * strongest)
        peaks = signal.find_peaks(amplitude, height=min_amplitude)[0]
        peaks = peaks[is_untried[peaks]]
        if not peaks.size or len(terms) == _MAX_TERMS:
            break
        count = counts[peaks[amplitude[peaks].argmax()]]
        is_untried &= np.abs(counts - count) > 0.7
        guess = _initial_guess(grid, residual, weight, count)
        terms = fit_terms(grid, intensity, [*terms, guess], is_constrained=True) or terms
    return _select_terms(grid, intensity, sorted(terms, key=lambda term: -term.contrast))


def follow_fringes(
    grid: WavenumberGrid, wavelength_nm: Floats, values: Floats, earlier: Sequence[FringeTerm]
) -> list[FringeTerm] | None:
    """Return the `earlier` terms refitted to a new spectrum, or None if it has changed too much for that."""
    intensity = grid.resample(wavelength_nm, values)

    def guesses() -> Iterator[Sequence[FringeTerm]]:
        """Yield the earlier terms, and then the same terms scaled together to the best spacing."""
        yield earlier
        modulation, weight = grid.remove_lamp(intensity, lamp_degree(min(term.count for term in earlier)))
        count, order = earlier[0].count, earlier[0].order @ grid.order_basis
        growth = 1 + _best_offset(modulation * weight, order[None], 0.1 * count + 1)[1] / count
        yield [replace(term, order=growth * term.order) for term in earlier]

    for guess in guesses():
        fitted = fit_terms(grid, intensity, guess)
        if fitted and fitted[0].is_significant and all(map(_is_similar, fitted, guess)):
            return fitted
    return None


def _is_similar(new: FringeTerm, old: FringeTerm) -> bool:
    """Return whether a fit kept the contrast within a factor of 1.7, and the count within half a fringe."""
    return 0.6 < new.contrast / old.contrast < 1.7 and abs(new.count - old.count) < 0.5


def double_layer_terms(terms: Sequence[FringeTerm]) -> list[FringeTerm]:
    """Return the terms of the optically thinner layer, the thicker layer and the whole film, if there are
    such.

    Three interfaces give three terms, of which two counts add up to the third. Those of a single layer's
    harmonics do too, but each is far weaker than the last. `terms` must have the strongest first.
    """
    for pair in combinations(terms[1:], 2):
        thin, thick, whole = three = sorted((terms[0], *pair), key=lambda term: term.count)
        adds_up = abs(thin.count + thick.count - whole.count) < 0.3 + 0.02 * whole.count
        is_faint = min(term.contrast for term in pair) < _MIN_LAYER_RATIO * terms[0].contrast
        if adds_up and not is_faint and not _is_overtone(whole, terms[0]):
            return three
    return []


def _select_terms(grid: WavenumberGrid, intensity: Floats, terms: Sequence[FringeTerm]) -> list[FringeTerm]:
    """Return the first model that a full fit confirms: a double layer, two terms, one term, or else none."""
    # Outside a double layer, a close neighbour of a stronger term is an artefact of the constrained fit.
    distinct = [
        term for i, term in enumerate(terms) if not any(_overlaps(grid, other, term) for other in terms[:i])
    ]
    strong = [term for term in distinct if term.contrast > _MIN_SECOND_RATIO * distinct[0].contrast]
    strong = [term for term in strong if not _is_overtone(term, distinct[0])]
    # Beside dense fringes, a slow oscillation is more likely to come from the lamp.
    dense = [term for term in strong if term.count > 1.2 * FRINGES_PER_COEFFICIENT]
    three = [term for term in terms if term in double_layer_terms(terms)]
    two = dense[:2] if len(dense) > 1 else []
    singles = [[term] for term in dict.fromkeys(dense + distinct)]
    for guesses in filter(None, [three, two, *singles]):
        fitted = fit_terms(grid, intensity, guesses)
        fitted = fitted or fit_terms(grid, intensity, guesses, is_constrained=True) or []
        are_significant = fitted and all(term.is_significant for term in fitted)
        if are_significant and (len(fitted) < 3 or double_layer_terms(fitted)):
            return fitted
    return []


def _is_overtone(term: FringeTerm, strongest: FringeTerm) -> bool:
    """Return whether a term is a harmonic of the strongest one.

    Its count must be within 4% of a multiple, and its contrast must fall by a factor of 0.55 or less per
    order.
    """
    multiple = round(term.count / strongest.count)
    is_near = abs(term.count / strongest.count - multiple) < 0.04 * multiple
    return multiple > 1 and is_near and term.contrast < 0.55 ** (multiple - 1) * strongest.contrast


def _overlaps(grid: WavenumberGrid, main: FringeTerm, other: FringeTerm) -> bool:
    """Return whether the other term lies in the Fourier peak of `main`, as dispersion and the window widen
    it.
    """
    low, high = local_count_range(main.order @ grid.order_basis)
    return low - 2 < other.count < high + 2


def _initial_guess(grid: WavenumberGrid, modulation: Floats, weight: Floats, count: float) -> FringeTerm:
    """Return a term near a Fourier peak, with the dispersion that makes the peak highest."""
    # The dispersion of bulk silicon curves the order by less than 1.5% of the count over the visible.
    max_curvature = 0.015 * count * (count > FRINGES_PER_COEFFICIENT)
    curvatures = (
        np.linspace(-max_curvature / 4, max_curvature, int(min(max_curvature / 0.04, 60)) + 1)
        if max_curvature > 0.04
        else np.zeros(1)
    )
    trials = np.zeros((len(curvatures), MAX_COEFFICIENTS))
    trials[:, 1], trials[:, 2] = count, curvatures
    row, offset = _best_offset(modulation * weight, trials @ grid.order_basis, 0.1 * count)
    order = trials[row]
    order[1] += offset
    correlation = np.exp(-2j * np.pi * (order @ grid.order_basis)) @ (modulation * weight)
    contrast = float(2 * abs(correlation) / weight.sum())
    return FringeTerm(order, np.full(grid.size, contrast), contrast, np.diag(0 * order), 1.0, 0.0, False)


def _best_offset(weighted: Floats, orders: Floats, max_offset: float) -> tuple[int, float]:
    """Return the row of `orders` that matches the weighted modulation best, and the fringes to add to its
    count.

    `orders` has shape (trials, bins), and at most `max_offset` fringes are added or subtracted.
    """
    size = _PADDING * len(weighted)
    steps = min(int(_PADDING * max_offset), size // 2 - 1)
    offsets = np.arange(-steps, steps + 1)
    correlation = np.abs(fft.fft(weighted * np.exp(-2j * np.pi * orders), size)[:, offsets])
    row, column = np.unravel_index(correlation.argmax(), correlation.shape)
    return int(row), float(offsets[column] / _PADDING)
