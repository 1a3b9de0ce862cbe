"""The least-squares fit of a film's fringes, starting from a guess.

As a function of the wavenumber k = 1/λ, and relative to the lamp's smooth spectrum, the intensity is

    y(k) = b(k) + Σ A(k) cos 2πm(k),    m(k) = k · 2n(k)L + constant

with a term for each pair of interfaces. The interference order m has the slope dm/dk = 2n_gL, where n_g is
the group index, and that is where the Fourier transform peaks. Gauss–Newton steps under a Hann window fit the
polynomials b and A, and an m made of a line, the dispersion of one oscillator, and higher powers.

A term's "count" is its number of fringes across the grid. The thresholds are heuristics.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from fabkit.core.arrays import Floats
from fabkit.spectra.fringes.grid import MAX_COEFFICIENTS, MIN_FRINGES, WavenumberGrid, lamp_degree
from fabkit.spectra.noise import white_noise_power

FRINGES_PER_COEFFICIENT = 4.5
"""The fringes needed to fit one more coefficient of the order. With fewer, that coefficient would fit the
lamp and the noise; with more, dispersion would be left out.
"""
MIN_CONTRAST = 1e-3
"""The lowest contrast that counts as fringes. It matters for spectra with almost no noise."""

_MIN_SEPARATION = 0.9
"""Two terms whose counts differ by less than about one fringe are not resolved."""
_MIN_SNR = 5.5
"""The lowest `significance` of real fringes. A lower one would accept the highest Fourier peak of noise."""
_LAMP_RIPPLE = 0.05
"""The contrast that a smooth lamp may imitate at three fringes. It falls as the cube of the count."""
_NOISE_BINS = 80
"""The frequency bins over which noise is estimated: enough that the lamp's narrow peaks do not affect it."""
_MAX_ITERATIONS = 15
"""The most Gauss–Newton steps. A fit that needs more has started too far away, and is rejected."""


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
    noise_fraction: float
    """The part of that which is noise. The rest, such as the lamp's ripple, recurs in the next spectrum."""
    significance: float
    """The contrast over the amplitude of the residuals at nearby frequencies."""
    is_significant: bool
    """Whether the term exceeds the noise and the lamp's ripple, and is regular across the range."""

    @property
    def count(self) -> float:
        """The number of fringes across the grid."""
        return float(self.order[1])


def fit_terms(
    grid: WavenumberGrid, intensity: Floats, guesses: Sequence[FringeTerm], *, is_constrained: bool = False
) -> list[FringeTerm] | None:
    """Return the least-squares terms for an intensity on the grid. The phases of `guesses` do not matter.

    None means that the fit did not converge, moved a count by more than 1.5 fringes plus 5%, or merged two
    terms. A constrained fit has fewer coefficients, so that one term cannot imitate two. The iteration stops
    when no order changes by more than 0.003 fringe RMS.
    """
    degree = lamp_degree(min(one.count for one in guesses))
    modulation, weight = grid.remove_lamp(intensity, degree)
    basis, orders = grid.order_basis, np.array([one.order for one in guesses])
    orders[:, 0] += np.angle(np.exp(-2j * np.pi * (orders @ basis)) @ (modulation * weight)) / (2 * np.pi)
    envelopes, counts = np.array([one.envelope for one in guesses]), orders[:, 1].copy()
    terms = zip(counts, _separations(counts), strict=True)
    sizes = [_coefficient_counts(count, separation, is_constrained) for count, separation in terms]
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
    power = np.abs(fft.rfft((modulation - solution @ design) * weight)) ** 2
    fitted, residual = [], modulation - np.sum(envelopes * cosines, axis=0)
    for term, (split, end) in enumerate(ends):
        order, contrast = orders[term], float(contrasts[term])
        floor, noise = _residual_powers(power, order[1])
        influence = np.zeros((len(basis), grid.size))
        influence[: end - split] = inverse[split:end] @ weighted
        covariance = influence @ influence.T * floor / (weight @ weight)
        significance = float(contrast * weight.sum() / (2 * np.sqrt(floor)))
        # The terms of a line's Fourier series cancel away from it, so the strongest must show in their sum.
        views = [residual + envelopes[term] * cosines[term]] + [modulation] * (term == 0 and len(orders) > 1)
        is_significant = _exceeds_noise_and_lamp(order[1], contrast, significance) and all(
            _is_regular(order @ basis, order[1], view * cosines[term], weight) for view in views
        )
        fitted.append(
            FringeTerm(
                order, envelopes[term], contrast, covariance, noise / floor, significance, is_significant
            )
        )
    return fitted


def _separations(counts: Floats) -> list[float]:
    """Return the distance in fringes from each term's count to the nearest other, or 99 for a single term."""
    listed = list(enumerate(counts.tolist()))
    return [min((abs(own - other) for j, other in listed if i != j), default=99.0) for i, own in listed]


def _coefficient_counts(count: float, separation: float, is_constrained: bool) -> tuple[int, int]:
    """Return how many coefficients of A and of m can be fitted.

    Each further coefficient broadens the term's Fourier peak, so it needs three more fringes of separation.
    """
    if is_constrained or separation < 3:
        return 2, 2 + int(count > FRINGES_PER_COEFFICIENT)
    size = min(2 + int(count / FRINGES_PER_COEFFICIENT), 2 + int(separation / 3), MAX_COEFFICIENTS)
    return size, size


def local_count_range(order: Floats) -> tuple[float, float]:
    """Return the lowest and the highest count that the local fringe spacing implies.

    `order` is m in each bin. A tenth of the grid is left out at each end.
    """
    local = np.diff(order)[len(order) // 10 : -len(order) // 10] * len(order)
    return float(local.min()), float(local.max())


def _residual_powers(power: Floats, count: float) -> tuple[float, float]:
    """Return the mean power of the residuals' periodogram beside a term's peak, and the white noise in that.

    The bins at the peak itself and at the lowest frequencies are skipped, because the fit has emptied them.
    """
    center = min(round(count), len(power) - 3)
    near = power[max(center - 8, center // 2 + 1) : center - 1].tolist()
    near += power[center + 2 : center + 9].tolist()
    floor = sum(near) / len(near) + 1e-60
    return floor, min(white_noise_power(power[center : center + _NOISE_BINS]), floor)


def _is_regular(order: Floats, count: float, product: Floats, weight: Floats) -> bool:
    """Return whether fringes extend over most of the range with a similar spacing, unlike a single line.

    `product` is the modulation times the term's cosine. It is summed over about ten runs of whole fringes,
    and the participation ratio of these sums must exceed 0.6.
    """
    fringe_number = np.floor(order - np.floor(order.min())).astype(int)
    runs = fringe_number // (fringe_number.max() // 10 + 1)
    weights, sums = np.bincount(runs, weight) + 1e-30, np.bincount(runs, product * weight)
    filling = sums.sum() ** 2 / (weights.sum() * np.sum(sums**2 / weights) + 1e-300)
    return bool(filling > 0.6 and local_count_range(order)[0] > 0.7 * count)


def _exceeds_noise_and_lamp(count: float, contrast: float, significance: float) -> bool:
    """Return whether a term exceeds what noise or a smooth lamp could give, with a contrast of at most about
    1.
    """
    min_contrast = max(MIN_CONTRAST, _LAMP_RIPPLE * (3 / count) ** 3)
    min_snr = _MIN_SNR * (2 if count < FRINGES_PER_COEFFICIENT else 1)
    return bool(count > MIN_FRINGES and min_contrast < contrast < 1.15 and significance > min_snr)
