"""The Fabry–Pérot fringes of a thin film, from a spectrum in any unit and with any smooth light source.

The spectrum is resampled on a uniform grid of the wavenumber k = 1/λ, in 1/nm, where fringes are almost
evenly spaced. The "lamp" is the smooth spectral response of the source and the detector, which multiplies the
fringes. The "modulation" y = intensity / lamp − 1 is modelled as

    y(k) = b(k) + Σ A(k) cos 2πm(k),    m(k) = k · 2n(k)L + constant

with a baseline b, and a "term" of amplitude A for each pair of interfaces, between which the refractive index
is n and the thickness is L. The interference order m has the slope dm/dk = 2n_gL, where n_g is the group
index, and that is where the Fourier transform peaks. Gauss–Newton steps under a Hann window fit the
polynomials b and A, and an m that is the sum of a straight line, the dispersion of one Sellmeier oscillator,
and higher powers of k.

`find_fringes` finds the terms from the Fourier peaks, and `follow_fringes` refits those of the previous
spectrum. A term's "count" is its number of fringes across the grid, and its "contrast" is the mean of A. The
thresholds are heuristics.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import fft, signal

from fabkit.core.arrays import Complexes, Floats
from fabkit.spectra.noise import remove_spikes, white_noise_power

MIN_FRINGES = 2.4
"""Fewer fringes than this cannot be told from the shape of the lamp. The limit is a heuristic."""
_MAX_COEFFICIENTS = 6
"""The most coefficients for an interference order or for a fringe amplitude. More would follow stronger
dispersion, but would add noise to the phase.
"""

_MIN_BINS = 256
"""The smallest grid, which keeps about ten bins for each degree of the lamp's polynomial."""
_MAX_BINS = 16_384
"""The largest grid on which fringes are first looked for. It bounds the time, and allows 4,096 fringes."""
_OSCILLATOR_NM = 310.0
"""The resonance wavelength of the dispersion model. Silicon's index is nearly that of one oscillator at 4 eV.
"""
_MAX_DEGREE = 24
"""The highest degree of the lamp's polynomial. A higher one would follow finer structure, but cost time."""
_LAMP_CYCLES = 8
"""Fourier components with fewer cycles across the grid may be the lamp's, and do not set the grid's size."""

_FRINGES_PER_COEFFICIENT = 4.5
"""The fringes needed to fit one more coefficient of the order. With fewer, that coefficient would fit the
lamp and the noise; with more, dispersion would be left out.
"""
_MIN_CONTRAST = 1e-3
"""The lowest contrast that counts as fringes. It matters for spectra with almost no noise."""

_MIN_SEPARATION = 0.9
"""Two terms whose counts differ by less than about one fringe are not resolved."""
_MIN_SNR = 5.5
"""The lowest `significance` of real fringes. A lower one would accept the highest Fourier peak of noise."""
_LAMP_RIPPLE = 0.05
"""The contrast that a smooth lamp may imitate at three fringes. It falls as the cube of the count."""
_NOISE_BINS = 80
"""The frequency bins over which noise is estimated: enough that the lamp's narrow peaks do not affect it."""
_MIN_TRANSFER = 1e-3
"""A floor that keeps the correction for `noise_transfer` finite beyond the spectrum's own resolution."""
_MAX_ITERATIONS = 15
"""The most Gauss–Newton steps. A fit that needs more has started too far away, and is rejected."""

_MIN_POINTS = 24
"""The fewest points in the range: three for each of the eight coefficients of the simplest fit."""
_PADDING = 4
"""The zero-padding factor of the Fourier transform. A quarter of a fringe is close enough to start a fit."""
_MAX_CANDIDATES = 7
"""The most Fourier peaks that are tried. It exceeds `_MAX_TERMS` because some fits fail."""
_MAX_TERMS = 5
"""The most terms in the search: the three of a double layer, and two for harmonics or the lamp."""
_MIN_LAYER_RATIO = 0.07
"""The lowest contrast of a double layer's terms, relative to the strongest. It can be low, because two of
their counts must also add up to the third.
"""
_MIN_SECOND_RATIO = 0.15
"""The lowest relative contrast of any other second term. A lower value would report the lamp's ripple as a
layer.
"""


@dataclass(frozen=True, eq=False)
class WavenumberGrid:
    """`size` equal bins of 1/λ between two wavelengths, by ascending wavenumber."""

    range_nm: tuple[float, float]
    size: int

    @property
    def span(self) -> float:
        """The range of wavenumbers in 1/nm. A film has 2n_gL × span fringes on the grid."""
        return 1 / self.range_nm[0] - 1 / self.range_nm[1]

    @cached_property
    def edges(self) -> Floats:
        """The wavenumbers of the bins' boundaries, in 1/nm."""
        return np.linspace(1 / self.range_nm[1], 1 / self.range_nm[0], self.size + 1)

    @cached_property
    def k(self) -> Floats:
        """The wavenumbers of the bins' centres, in 1/nm."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def window(self) -> Floats:
        """The Hann window."""
        return np.sin(np.pi * (np.arange(self.size) + 0.5) / self.size) ** 2

    @cached_property
    def legendre(self) -> Floats:
        """The Legendre polynomials over the grid, with shape (`_MAX_DEGREE` + 1, size)."""
        return np.ascontiguousarray(legvander(2 * (self.k - self.k.mean()) / self.span, _MAX_DEGREE).T)

    @cached_property
    def oscillator(self) -> Floats:
        """The term that a dispersion n − n∞ ∝ k² / (1 − k²/k₀²) adds to the order, in an arbitrary unit.

        It is (k/k₀)³ / (1 − k²/k₀²). The resonance 1/k₀ is `_OSCILLATOR_NM`, or 80% of the shortest
        wavelength if that is less, which keeps the pole off the grid.
        """
        reduced = self.k * min(_OSCILLATOR_NM, 0.8 * self.range_nm[0])
        return reduced**3 / (1 - reduced**2)

    @cached_property
    def order_basis(self) -> Floats:
        """The basis functions of the interference order, with shape (`_MAX_COEFFICIENTS`, size).

        They are 1, k, the oscillator and higher powers, made orthogonal under the window. The second rises by
        1 along the grid, so its coefficient counts the fringes.
        """
        root_weight = np.sqrt(self.window / self.window.sum())
        rows = np.array([*self.legendre[:2], self.oscillator, *self.legendre[3:_MAX_COEFFICIENTS]])
        orthonormal, triangle = np.linalg.qr((rows * root_weight).T)
        basis = (orthonormal * np.sign(np.diag(triangle))).T / root_weight
        return np.array([rows[0], rows[1] / 2, *basis[2:]])

    def resample(self, wavelength_nm: Floats, values: Floats) -> Floats:
        """Return the mean of a spectrum in each bin, after removing spikes. The wavelengths must ascend."""
        k, y = 1 / wavelength_nm[::-1], remove_spikes(values)[::-1]
        area = np.concatenate([[0], np.cumsum(np.diff(k) * (y[1:] + y[:-1]) / 2)])
        # This is the exact integral of the linear interpolant, which is constant beyond its ends.
        inside = self.edges.clip(k[0], k[-1])
        below, at_edge = (np.searchsorted(k, inside, "right") - 1), np.interp(inside, k, y)
        total = area[below] + (inside - k[below]) * (y[below] + at_edge) / 2 + (self.edges - inside) * at_edge
        return np.diff(total) * (self.size / self.span)

    def noise_transfer(self, wavelength_nm: Floats) -> Floats:
        """Return the factor by which `resample` attenuates white noise, at each whole number of cycles."""
        positions = np.searchsorted(wavelength_nm, 1 / self.k[np.array([3, 5, 7]) * self.size // 10])
        # The mean over several steps is that of a rounded axis too.
        first, last = (np.clip(positions + offset, 0, len(wavelength_nm) - 1) for offset in (-8, 8))
        steps = (1 / wavelength_nm[first] - 1 / wavelength_nm[last]) / (last - first) / self.span
        return _noise_transfer(self.size, tuple(steps.round(6).clip(1e-6).tolist()))

    def remove_lamp(self, intensity: Floats, degree: int) -> tuple[Floats, Floats]:
        """Return the modulation, intensity / lamp − 1, and the weights for fitting it.

        The logarithm of the lamp is a polynomial of this degree. The weights are window × lamp / (lamp +
        0.3), with the lamp in units of the mean intensity, so that dim and noisy regions count less. A
        constant spectrum has zero modulation.
        """
        mean, std = intensity.mean(), intensity.std()
        if mean < std / 2:  # An offset has been subtracted, so one is restored.
            intensity, mean = intensity + (3 * std - mean), 3 * std
        if not std > 1e-12 * mean:
            return np.zeros(self.size), self.window
        intensity, rows = intensity / mean, self.legendre[: degree + 1]
        norms = (2 * np.arange(degree + 1) + 1) / self.size
        # The lamp's logarithm is projected on the Legendre polynomials. The floor of 2% keeps the logarithm
        # finite, and a second pass with a floor of 50% undoes the bias from deep fringe minima.
        lamp = np.exp((norms * (rows @ np.log(np.maximum(intensity, 0.02)))) @ rows)
        lamp *= np.exp((norms * (rows @ np.log(np.maximum(intensity / lamp, 0.5)))) @ rows)
        lamp *= (intensity / lamp) @ self.window / self.window.sum()
        return intensity / lamp - 1, self.window * lamp / (lamp + 0.3)


@lru_cache(maxsize=8)
def _noise_transfer(size: int, steps: tuple[float, ...]) -> Floats:
    """Return the power transfer of linear interpolation and averaging in `size` bins, for 0 to size/2 cycles.

    `steps` are typical spacings of the measured points, as fractions of the grid. At a spacing Δ, white noise
    has a density proportional to Δ sinc⁴(fΔ) after interpolation. Averaging multiplies that by sinc²(f/size),
    and sampling adds the aliases f + j·size. The result is 1 at zero frequency.
    """
    cycles = np.arange(size // 2 + 1) + size * np.arange(-8, 9)[:, None]
    density = sum(step * np.sinc(cycles * step) ** 4 for step in steps) * np.sinc(cycles / size) ** 2
    transfer: Floats = density.sum(axis=0)
    return np.maximum(transfer / transfer[0], _MIN_TRANSFER)


def make_grid(range_nm: tuple[float, float], wavelength_nm: Floats, values: Floats) -> WavenumberGrid:
    """Return a grid with at least six bins per fringe of this spectrum, which leaves room for harmonics.

    The most closely spaced fringes are taken to be the highest frequency whose Fourier amplitude exceeds both
    30% of the maximum and six times the median.
    """
    fine = WavenumberGrid(range_nm, int(np.clip(2 * len(values), _MIN_BINS, _MAX_BINS)))
    modulation, weight = fine.remove_lamp(fine.resample(wavelength_nm, values), _lamp_degree(MIN_FRINGES))
    amplitude = np.abs(fft.rfft(modulation * weight))[_LAMP_CYCLES : fine.size // 4]
    strong = _LAMP_CYCLES + np.flatnonzero(amplitude > max(0.3 * amplitude.max(), 6 * np.median(amplitude)))
    return WavenumberGrid(range_nm, fft.next_fast_len(max(_MIN_BINS, 6 * int(strong.max(initial=0)))))


def _lamp_degree(count: float) -> int:
    """Return the degree of a polynomial that can follow the lamp, but not this number of fringes."""
    return int(min(max(count, 3), _MAX_DEGREE))


@dataclass(frozen=True, eq=False)
class FringeTerm:
    """One term A(k) cos 2πm(k) of the model."""

    order: Floats
    """The coefficients of m in the grid's `order_basis`. The first is known only up to an integer."""
    envelope: Floats
    """A in each bin, as a fraction of the intensity."""
    contrast: float
    """The mean of A under the window."""
    covariance: Floats
    """The covariance of `order`, if all the residuals at nearby frequencies were noise."""
    residual_transform: Complexes
    """The Fourier transform of the residuals, weighted as they are in the order. It is scaled so that a power
    of 1 at the term's frequency would give `covariance`.
    """
    significance: float
    """The signal-to-noise ratio: the contrast divided by the residuals' amplitude at nearby frequencies."""
    is_significant: bool
    """Whether the term exceeds the noise and the lamp's ripple, and is regular across the range."""

    @property
    def count(self) -> float:
        """The number of fringes across the grid."""
        return float(self.order[1])

    def white_noise_fraction(self, transfer: Floats) -> float:
        """Return the fraction of `covariance` that is due to white noise, given the grid's `noise_transfer`.

        The rest, such as the lamp's ripple, recurs in the next spectrum. The bins at the term's own peak are
        skipped, because the fit has emptied them, and so are those in which resampling leaves little noise.
        """
        center = min(round(self.count), len(transfer) - 3)
        bins = np.arange(center + 2, min(center + 2 + _NOISE_BINS, len(transfer)))
        bins = bins[(transfer[bins] > 0.3 * transfer[center]) | (bins < center + 10)]
        power = np.abs(self.residual_transform[bins]) ** 2 / transfer[bins]
        return white_noise_power(power) * float(transfer[center])


def _fit_terms(
    grid: WavenumberGrid, intensity: Floats, guesses: Sequence[FringeTerm], *, is_constrained: bool = False
) -> list[FringeTerm] | None:
    """Return the least-squares terms for an intensity on the grid. The phases of `guesses` do not matter.

    A constrained fit has fewer coefficients, so that one term cannot imitate two. The iteration stops when no
    order changes by more than 0.003 fringe RMS. It has converged if the last step is at most 0.01 fringe, or
    about one fringe in a constrained fit, which only provides starting values or a fallback.

    None means that the fit did not converge, moved a count by more than 1.5 fringes plus 5%, merged two
    terms, or left a term with under two fringes or without a positive contrast.
    """
    degree = _lamp_degree(min(guess.count for guess in guesses))
    modulation, weight = grid.remove_lamp(intensity, degree)
    basis, orders = grid.order_basis, np.array([guess.order for guess in guesses])
    orders[:, 0] += np.angle(np.exp(-2j * np.pi * (orders @ basis)) @ (modulation * weight)) / (2 * np.pi)
    envelopes, counts = np.array([guess.envelope for guess in guesses]), orders[:, 1].copy()
    terms = zip(counts, _separations(counts), strict=True)
    sizes = [_coefficient_counts(count, separation, is_constrained) for count, separation in terms]
    # For each term, the indices in the solution at which its envelope's and its order's coefficients end.
    ends = np.cumsum(sizes).reshape(-1, 2)
    # The strongest term gets a second harmonic, unless another term lies within 2.5 fringes of that.
    has_overtone = not is_constrained and np.all(np.abs(counts - 2 * counts[0]) > 2.5)
    for _ in range(_MAX_ITERATIONS):
        phases = 2 * np.pi * (orders @ basis)
        cosines, sines = np.cos(phases), np.sin(phases)
        # The rows of the design matrix: each term's envelope and order, the overtone, and the baseline.
        blocks = []
        for term, (envelope_size, order_size) in enumerate(sizes):
            blocks.append(grid.legendre[:envelope_size] * cosines[term])
            blocks.append(basis[:order_size] * (-2 * np.pi * envelopes[term] * sines[term]))
        if has_overtone:  # The second harmonic comes from a second round trip in the film.
            blocks.append(grid.legendre[:2] * (2 * cosines[0] ** 2 - 1))
        design = np.concatenate([*blocks, grid.legendre[: degree + 1]])
        weighted = design * weight
        normal = weighted @ design.T
        # A tiny ridge term keeps the normal matrix invertible.
        inverse = np.linalg.inv(normal + np.diag(1e-10 * np.diag(normal) + 1e-30))
        solution, max_step = inverse @ (weighted @ modulation), 0.0
        for term, ((envelope_size, order_size), (split, end)) in enumerate(zip(sizes, ends, strict=True)):
            envelopes[term] = solution[split - envelope_size : split] @ grid.legendre[:envelope_size]
            step = float(np.sqrt((solution[split:end] @ basis[:order_size]) ** 2 @ weight / weight.sum()))
            # An RMS step of over 0.1 fringe is shortened, because the linearisation fails there.
            orders[term, :order_size] += solution[split:end] / max(1, step / 0.1)
            max_step = max(max_step, step)
        if max_step < 3e-3:
            break
    has_diverged = np.any(np.abs(orders[:, 1] - counts) > 1.5 + 0.05 * counts) or orders[:, 1].min() < 2
    contrasts = envelopes @ weight / weight.sum()
    has_converged = max_step <= (1.01 if is_constrained else 0.01)
    have_merged = min(_separations(orders[:, 1])) < _MIN_SEPARATION
    if has_diverged or have_merged or not has_converged or contrasts.min() <= 0:
        return None
    misfit = (modulation - solution @ design) * weight
    power = np.abs(fft.rfft(misfit)) ** 2
    fitted, residual = [], modulation - np.sum(envelopes * cosines, axis=0)
    for term, (split, end) in enumerate(ends):
        order, contrast = orders[term], float(contrasts[term])
        floor = _residual_power(power, order[1])
        influence = np.zeros((len(basis), grid.size))
        influence[: end - split] = inverse[split:end] @ weighted
        covariance = influence @ influence.T * floor / (weight @ weight)
        significance = float(contrast * weight.sum() / (2 * np.sqrt(floor)))
        # A single spectral line also has Fourier components, which cancel away from the line. The strongest
        # of several terms must therefore be regular in the whole modulation, as well as on its own.
        views = [residual + envelopes[term] * cosines[term]] + [modulation] * (term == 0 and len(orders) > 1)
        is_significant = _exceeds_noise_and_lamp(order[1], contrast, significance) and all(
            _is_regular(order @ basis, order[1], view * cosines[term], weight) for view in views
        )
        scale = np.linalg.norm(weight) / np.linalg.norm(weight * envelopes[term]) / np.sqrt(floor)
        transform = fft.rfft(misfit * envelopes[term]) * scale
        fitted.append(
            FringeTerm(order, envelopes[term], contrast, covariance, transform, significance, is_significant)
        )
    return fitted


def _separations(counts: Floats) -> list[float]:
    """Return the distance in fringes from each term's count to the nearest other, or 99 for a single term."""
    listed = list(enumerate(counts.tolist()))
    return [min((abs(count - other) for j, other in listed if i != j), default=99.0) for i, count in listed]


def _coefficient_counts(count: float, separation: float, is_constrained: bool) -> tuple[int, int]:
    """Return how many coefficients of A and of m can be fitted for a term of `count` fringes.

    `separation` is the difference from the nearest other term's count. Each coefficient beyond the first two
    broadens the term's Fourier peak, so it needs three more fringes of separation, as well as
    `_FRINGES_PER_COEFFICIENT` more fringes. A constrained fit, or one with a separation under three, has a
    linear A and at most three coefficients of m.
    """
    if is_constrained or separation < 3:
        return 2, 2 + int(count > _FRINGES_PER_COEFFICIENT)
    size = min(2 + int(count / _FRINGES_PER_COEFFICIENT), 2 + int(separation / 3), _MAX_COEFFICIENTS)
    return size, size


def _local_count_range(order: Floats) -> tuple[float, float]:
    """Return the lowest and the highest count that the local fringe spacing implies.

    `order` is m in each bin. A tenth of the grid is left out at each end.
    """
    local = np.diff(order)[len(order) // 10 : -len(order) // 10] * len(order)
    return float(local.min()), float(local.max())


def _residual_power(power: Floats, count: float) -> float:
    """Return the mean power of the residuals' periodogram beside a term's peak.

    The mean is taken from 2 to 8 bins on each side of the peak. The bins at the peak itself and below half
    its frequency are skipped, because the fit has emptied them.
    """
    center = min(round(count), len(power) - 3)
    near = power[max(center - 8, center // 2 + 1) : center - 1].tolist()
    near += power[center + 2 : center + 9].tolist()
    return float(sum(near) / len(near) + 1e-60)


def _is_regular(order: Floats, count: float, product: Floats, weight: Floats) -> bool:
    """Return whether fringes extend over most of the range with a similar spacing, unlike a single line.

    `product` is the modulation times the term's cosine. It is summed over about ten runs of whole fringes,
    and the participation ratio of these sums, which is 1 for fringes of uniform amplitude, must exceed 0.6.
    The local fringe frequency must also stay above 70% of its mean. `order` is m in each bin.
    """
    fringe_number = np.floor(order - np.floor(order.min())).astype(int)
    runs = fringe_number // (fringe_number.max() // 10 + 1)
    weights, sums = np.bincount(runs, weight) + 1e-30, np.bincount(runs, product * weight)
    filling = sums.sum() ** 2 / (weights.sum() * np.sum(sums**2 / weights) + 1e-300)
    return bool(filling > 0.6 and _local_count_range(order)[0] > 0.7 * count)


def _exceeds_noise_and_lamp(count: float, contrast: float, significance: float) -> bool:
    """Return whether a term exceeds what noise or a smooth lamp could give.

    A term of fewer than `_FRINGES_PER_COEFFICIENT` fringes needs twice the significance. The contrast must be
    below 1.15, since a sinusoidal modulation of a positive intensity cannot much exceed 1.
    """
    min_contrast = max(_MIN_CONTRAST, _LAMP_RIPPLE * (3 / count) ** 3)
    min_snr = _MIN_SNR * (2 if count < _FRINGES_PER_COEFFICIENT else 1)
    return bool(count > MIN_FRINGES and min_contrast < contrast < 1.15 and significance > min_snr)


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
        residual, weight = grid.remove_lamp(intensity, _lamp_degree(MIN_FRINGES))
        for term in terms:
            residual = residual - term.envelope * np.cos(2 * np.pi * (term.order @ grid.order_basis))
        transform = fft.rfft(residual * weight, _PADDING * grid.size)[: len(counts)]
        amplitude = np.abs(transform) * 2 / weight.sum()
        strongest = max((term.contrast for term in terms), default=0)
        min_amplitude = max(3 * np.median(amplitude), _MIN_CONTRAST / 2, _MIN_LAYER_RATIO / 2 * strongest)
        peaks = signal.find_peaks(amplitude, height=min_amplitude)[0]
        peaks = peaks[is_untried[peaks]]
        if not peaks.size or len(terms) == _MAX_TERMS:
            break
        count = counts[peaks[amplitude[peaks].argmax()]]
        # Peaks within 0.7 fringes of this one are not resolved from it, and are not tried again.
        is_untried &= np.abs(counts - count) > 0.7
        guess = _initial_guess(grid, residual, weight, count)
        terms = _fit_terms(grid, intensity, [*terms, guess], is_constrained=True) or terms
    return _select_terms(grid, intensity, sorted(terms, key=lambda term: -term.contrast))


def follow_fringes(
    grid: WavenumberGrid, wavelength_nm: Floats, values: Floats, earlier: Sequence[FringeTerm]
) -> list[FringeTerm] | None:
    """Return the `earlier` terms refitted to a new spectrum, or None if it has changed too much for that."""
    intensity = grid.resample(wavelength_nm, values)

    def guesses() -> Iterator[Sequence[FringeTerm]]:
        """Yield the earlier terms, and then those terms with all their orders scaled by the best factor.

        The scaling changes the strongest term's count by at most 10% plus one fringe.
        """
        yield earlier
        modulation, weight = grid.remove_lamp(intensity, _lamp_degree(min(term.count for term in earlier)))
        count, order = earlier[0].count, earlier[0].order @ grid.order_basis
        growth = 1 + _best_offset(modulation * weight, order[None], 0.1 * count + 1)[1] / count
        yield [replace(term, order=growth * term.order) for term in earlier]

    for guess in guesses():
        fitted = _fit_terms(grid, intensity, guess)
        if fitted and fitted[0].is_significant and all(map(_is_similar, fitted, guess)):
            return fitted
    return None


def _is_similar(new: FringeTerm, old: FringeTerm) -> bool:
    """Return whether a fit kept the contrast within a factor of 1.7, and the count within half a fringe."""
    return 0.6 < new.contrast / old.contrast < 1.7 and abs(new.count - old.count) < 0.5


def double_layer_terms(terms: Sequence[FringeTerm]) -> list[FringeTerm]:
    """Return the terms of the optically thinner layer, the thicker layer and the whole film, or else [].

    Three interfaces give three terms, of which two counts add up to the third, here to within 0.3 fringes
    plus 2%. The harmonics of a single layer also add up, but each is far weaker than the one before, so they
    are excluded. `terms` must have the strongest first.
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
    # Beside closely spaced fringes, a term of up to about five fringes is more likely to come from the lamp.
    dense = [term for term in strong if term.count > 1.2 * _FRINGES_PER_COEFFICIENT]
    three = [term for term in terms if term in double_layer_terms(terms)]
    two = dense[:2] if len(dense) > 1 else []
    singles = [[term] for term in dict.fromkeys(dense + distinct)]
    for guesses in filter(None, [three, two, *singles]):
        fitted = _fit_terms(grid, intensity, guesses)
        fitted = fitted or _fit_terms(grid, intensity, guesses, is_constrained=True) or []
        are_significant = fitted and all(term.is_significant for term in fitted)
        if are_significant and (len(fitted) < 3 or double_layer_terms(fitted)):
            return fitted
    return []


def _is_overtone(term: FringeTerm, strongest: FringeTerm) -> bool:
    """Return whether a term is a harmonic of the strongest one.

    Its count must be within 4% of an integer multiple j ≥ 2 of the strongest term's count, and its contrast
    must be below 0.55^(j − 1) times that term's contrast.
    """
    multiple = round(term.count / strongest.count)
    is_near = abs(term.count / strongest.count - multiple) < 0.04 * multiple
    return multiple > 1 and is_near and term.contrast < 0.55 ** (multiple - 1) * strongest.contrast


def _overlaps(grid: WavenumberGrid, main: FringeTerm, other: FringeTerm) -> bool:
    """Return whether `other` lies in the Fourier peak of `main`, as widened by dispersion and the window.

    The Hann window's main lobe extends two fringes to each side.
    """
    low, high = _local_count_range(main.order @ grid.order_basis)
    return low - 2 < other.count < high + 2


def _initial_guess(grid: WavenumberGrid, modulation: Floats, weight: Floats, count: float) -> FringeTerm:
    """Return a term near a Fourier peak, with the dispersion that makes the peak highest.

    The curvature of the order is tried in up to 60 steps of about 0.04 fringe, and the count within 10%.
    """
    # The dispersion of bulk silicon curves the order by less than 1.5% of the count over the visible.
    max_curvature = 0.015 * count * (count > _FRINGES_PER_COEFFICIENT)
    curvatures = (
        np.linspace(-max_curvature / 4, max_curvature, int(min(max_curvature / 0.04, 60)) + 1)
        if max_curvature > 0.04
        else np.zeros(1)
    )
    trials = np.zeros((len(curvatures), _MAX_COEFFICIENTS))
    trials[:, 1], trials[:, 2] = count, curvatures
    row, offset = _best_offset(modulation * weight, trials @ grid.order_basis, 0.1 * count)
    order = trials[row]
    order[1] += offset
    correlation = np.exp(-2j * np.pi * (order @ grid.order_basis)) @ (modulation * weight)
    contrast = float(2 * abs(correlation) / weight.sum())
    return FringeTerm(
        order, np.full(grid.size, contrast), contrast, np.diag(0 * order), np.zeros(0, complex), 0.0, False
    )


def _best_offset(weighted: Floats, orders: Floats, max_offset: float) -> tuple[int, float]:
    """Return the row of `orders` that best matches the weighted modulation, and the offset of its count.

    `orders` has shape (trials, bins), and at most `max_offset` fringes are added or subtracted.
    """
    size = _PADDING * len(weighted)
    steps = min(int(_PADDING * max_offset), size // 2 - 1)
    offsets = np.arange(-steps, steps + 1)
    correlation = np.abs(fft.fft(weighted * np.exp(-2j * np.pi * orders), size)[:, offsets])
    row, column = np.unravel_index(correlation.argmax(), correlation.shape)
    return int(row), float(offsets[column] / _PADDING)
