"""The least-squares fringes near a guess.

Over the wavenumber k = 1/λ, and relative to its own smooth level, the light is

    y(k) = b(k) + Σ A(k) cos 2πm(k),    m(k) = k · 2n(k)L + constant

with a term for each pair of faces. The interference order m has the slope dm/dk = 2n_gL, with n_g the group
index: that is where the Fourier transform peaks. Gauss–Newton steps under a Hann window fit polynomials b and
A, and an m that is a line, the curve of one oscillator, and higher powers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from fabkit.core.arrays import Floats
from fabkit.spectra.fringes.grid import FEWEST_FRINGES, MOST_UNKNOWNS, WavenumberGrid, lamp_degree
from fabkit.spectra.noise import white_noise_power

CURVED = 4.5
"""The fringes that it takes to fix one more coefficient of the order."""
FAINTEST = 1e-3
"""The least contrast that counts."""

_RESOLVED = 0.9  # fringes between two terms
_DEVIATIONS = 5.5
_LAMP_RIPPLE = 0.05  # of the light: what a smooth lamp may show of three waves, and ever less of more
_BROAD = 80  # frequencies whose median power is the noise's
_STEPS = 15


@dataclass(frozen=True, eq=False)
class Fringes:
    """One term of the sum."""

    order: Floats
    """The coefficients of m on the grid's `order_basis`. The first is known but for a whole number."""
    envelope: Floats
    """A at each bin, as a share of the light."""
    contrast: float
    """The mean of A under the window."""
    covariance: Floats
    """Of `order`, if all that the fit leaves at nearby frequencies were noise."""
    noise_share: float
    """How much of that is noise. The rest, such as the lamp's ripple, comes again in the next spectrum."""
    significance: float
    """The contrast over that of the residuals, at nearby frequencies."""
    is_clear: bool

    @property
    def count(self) -> float:
        return float(self.order[1])


def fit_terms(
    grid: WavenumberGrid,
    light: Floats,
    starts: Sequence[Fringes],
    *,
    is_stiff: bool = False,
) -> list[Fringes] | None:
    """The least-squares terms near `starts`, whose phases do not matter; None if there are none.

    A stiff fit has fewer unknowns, so that one term cannot pass for two.
    """
    degree = lamp_degree(min(one.count for one in starts))
    ripple, weight = grid.ripple(light, degree)
    basis, orders = grid.order_basis, np.array([one.order for one in starts])
    orders[:, 0] += np.angle(np.exp(-2j * np.pi * (orders @ basis)) @ (ripple * weight)) / (2 * np.pi)
    envelopes, counts = np.array([one.envelope for one in starts]), orders[:, 1].copy()
    sizes = [_unknowns(count, gap, is_stiff) for count, gap in zip(counts, _gaps(counts), strict=True)]
    ends = np.cumsum(sizes).reshape(-1, 2)
    has_overtone = not is_stiff and np.all(np.abs(counts - 2 * counts[0]) > 2.5)
    for _ in range(_STEPS):
        phases = 2 * np.pi * (orders @ basis)
        cosines, sines = np.cos(phases), np.sin(phases)
        blocks = []
        for (of_envelope, of_order), envelope, cosine, sine in zip(
            sizes, envelopes, cosines, sines, strict=True
        ):
            blocks += [
                grid.legendre[:of_envelope] * cosine,
                basis[:of_order] * (-2 * np.pi * envelope * sine),
            ]
        if has_overtone:  # of light that crosses the film twice more
            blocks.append(grid.legendre[:2] * (2 * cosines[0] ** 2 - 1))
        design = np.concatenate([*blocks, grid.legendre[: degree + 1]])
        weighted = design * weight
        normal = weighted @ design.T
        inverse = np.linalg.inv(normal + np.diag(1e-10 * np.diag(normal) + 1e-30))
        solution, largest = inverse @ (weighted @ ripple), 0.0
        for term, ((of_envelope, of_order), (middle, end)) in enumerate(zip(sizes, ends, strict=True)):
            envelopes[term] = solution[middle - of_envelope : middle] @ grid.legendre[:of_envelope]
            step = float(np.sqrt((solution[middle:end] @ basis[:of_order]) ** 2 @ weight / weight.sum()))
            orders[term, :of_order] += solution[middle:end] / max(1, step / 0.1)
            largest = max(largest, step)
        if largest < 3e-3:
            break
    has_strayed = np.any(np.abs(orders[:, 1] - counts) > 1.5 + 0.05 * counts) or orders[:, 1].min() < 2
    contrasts = envelopes @ weight / weight.sum()
    if (
        has_strayed
        or min(_gaps(orders[:, 1])) < _RESOLVED
        or contrasts.min() <= 0
        or largest > 0.01 + is_stiff
    ):
        return None
    power = np.abs(fft.rfft((ripple - solution @ design) * weight)) ** 2
    fitted, left = [], ripple - np.sum(envelopes * cosines, axis=0)
    for term, (order, contrast, (middle, end)) in enumerate(
        zip(orders, contrasts.tolist(), ends, strict=True)
    ):
        floor, noise = _floors(power, order[1])
        influence = np.zeros((len(basis), grid.size))
        influence[: end - middle] = inverse[middle:end] @ weighted
        covariance = influence @ influence.T * floor / (weight @ weight)
        significance = float(contrast * weight.sum() / (2 * np.sqrt(floor)))
        # The terms of a line's Fourier series cancel away from it, so the strongest must show in their sum.
        views = [left + envelopes[term] * cosines[term]] + [ripple] * (term == 0 and len(orders) > 1)
        is_clear = _stands_out(order[1], contrast, significance) and all(
            _is_regular(order @ basis, order[1], view * cosines[term], weight) for view in views
        )
        fitted.append(
            Fringes(order, envelopes[term], contrast, covariance, noise / floor, significance, is_clear)
        )
    return fitted


def _gaps(counts: Floats) -> list[float]:
    """How far each term's Fourier peak is from the next."""
    listed = list(enumerate(counts.tolist()))
    return [min((abs(own - other) for j, other in listed if i != j), default=99.0) for i, own in listed]


def _unknowns(count: float, gap: float, is_stiff: bool) -> tuple[int, int]:
    """How many coefficients of A and of m a term can fix, with this many fringes and a neighbour so near."""
    if is_stiff or gap < 3:
        return 2, 2 + int(count > CURVED)
    most = min(2 + int(count / CURVED), 2 + int(gap / 3), MOST_UNKNOWNS)
    return most, most


def band(order: Floats) -> tuple[float, float]:
    """The fewest and the most fringes that the grid would hold at the spacing anywhere but near its ends."""
    local = np.diff(order)[len(order) // 10 : -len(order) // 10] * len(order)
    return float(local.min()), float(local.max())


def _floors(power: Floats, count: float) -> tuple[float, float]:
    """The residuals' mean power on each side of a peak, and the part of it that is broad enough to be noise.

    Right at the peak, and at the lowest frequencies, the fit has taken it.
    """
    centre = min(round(count), len(power) - 3)
    near = (
        power[max(centre - 8, centre // 2 + 1) : centre - 1].tolist()
        + power[centre + 2 : centre + 9].tolist()
    )
    floor = sum(near) / len(near) + 1e-60
    return floor, min(white_noise_power(power[centre : centre + _BROAD]), floor)


def _is_regular(order: Floats, count: float, match: Floats, weight: Floats) -> bool:
    """Whether fringes run along most of the range, and are nowhere far wider, unlike a line or a lamp's hump.

    `match` is the light times their cosine, which is summed over some ten runs of whole fringes.
    """
    whole = np.floor(order - np.floor(order.min())).astype(int)
    runs = whole // (whole.max() // 10 + 1)
    weights, sums = np.bincount(runs, weight) + 1e-30, np.bincount(runs, match * weight)
    filling = sums.sum() ** 2 / (weights.sum() * np.sum(sums**2 / weights) + 1e-300)
    return bool(filling > 0.6 and band(order)[0] > 0.7 * count)


def _stands_out(count: float, contrast: float, significance: float) -> bool:
    """Whether a term is more than noise, and more than a smooth lamp could give."""
    least = max(FAINTEST, _LAMP_RIPPLE * (3 / count) ** 3)
    deviations = _DEVIATIONS * (2 if count < CURVED else 1)
    return bool(count > FEWEST_FRINGES and least < contrast < 1.15 and significance > deviations)
