"""The resonances of a two-port: the poles of its S-matrix, found from real frequencies alone.

Frequencies are a/λ. A pole p = f − iγ has the quality factor Q = f / 2γ, and its decay rate γ is the sum of
those into the two leads, into radiation and into propagation loss. In temporal coupled-mode theory the
residue of S_ii has the magnitude 2γ_i and that of S_21 has 2√(γ_1 γ_2), so a symmetric cavity transmits
(Q / Q_waveguide)² at its peak.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import AAA
from scipy.optimize import minimize_scalar
from scipy.signal import find_peaks

from fabkit.core.arrays import Complexes
from fabkit.crystals.finite.two_port import Scattering, TwoPort

MAX_Q = 1e12
"""The highest Q that is resolved. Its half width is some 4,000 steps of a double-precision frequency."""
MAX_RESONANCES = 200
"""The most maxima of the transmission that are refined. Those of a longer Fabry–Pérot cavity are alike."""
MAX_MODE_OFFSET = 0.02
"""A resonance further than this fraction from the supercell's main mode is taken to be another mode."""
_GRID_POINTS = 1001
"""The fewest frequencies on which maxima of |t| are sought. A narrow pole shows by its tails."""
_POINTS_PER_FRINGE = 8
"""The samples per free spectral range of a long cavity, which keep neighbouring poles apart."""
_MAX_ZOOMS = 60
"""The limit on three-point fits for one pole. Each narrows the interval by up to a factor of ten."""
_FIT_POINTS, _FIT_SPAN = 49, 3
"""The samples of the final rational fit, and the half widths that they span on each side of the pole. That
takes in any neighbouring pole that overlaps it."""
_BACKGROUND_TERMS = 5
"""The terms of the polynomial background beneath the poles when their residues are fitted."""
_MIN_REFLECTION_RESIDUE = 1e-4
"""A dip in r that is shallower than this cannot be told from the error of its fitted background."""
_STRAY_Q, _STRAY_T = 200, 1e-4
"""A line with both a lower Q and a lower peak is not listed. Radiation that bypasses 20 holes has fringes
with a Q of 25 to 80 and a T of about 1e-6."""
_MIN_CONTRAST = 0.1
"""A pole whose peak amplitude is below this fraction of the largest |t| around it is an artefact of a fit."""


@dataclass(frozen=True)
class BeamResonance:
    """A resonance of a finite beam, with 1/Q = 1/Q_waveguide + 1/Q_radiation + 1/Q_propagation.

    Attributes:
        Q, Q_error: the loaded quality factor, and its estimated error.
        peak_T, peak_T_error: the highest transmission within its width, and its estimated error.
        Q_waveguide: the part of Q from the decay into both leads.
        Q_radiation: the part from radiation. It is None if the method leaves that out or cannot resolve it.
        Q_propagation: the part from the propagation loss, or None without one.
        is_resolved: False if the lossless Q exceeds `MAX_Q`, which then stands in for it. Without a
            propagation loss, `peak_T` is then NaN.
    """

    wavelength_nm: float
    Q: float
    peak_T: float
    Q_waveguide: float
    Q_radiation: float | None
    Q_propagation: float | None
    wavelength_error_nm: float
    Q_error: float
    peak_T_error: float
    is_resolved: bool

    @property
    def width_nm(self) -> float:
        """The full width at half maximum."""
        return self.wavelength_nm / self.Q


@dataclass(frozen=True, eq=False)
class _Pole:
    """A pole of the lossless S-matrix, and its residues (2, 2)."""

    frequency: float
    rate: float
    residues: Complexes

    def is_same(self, other: "_Pole") -> bool:
        return math.hypot(self.frequency - other.frequency, self.rate - other.rate) < 0.2 * self.rate


def find_resonances(
    two_port: TwoPort, window: tuple[float, float], period_nm: float, loss_rate: float, length: float
) -> list[BeamResonance]:
    """Return the resonances within `window`, in ascending order of wavelength.

    `loss_rate` is the imaginary frequency of the propagation loss, and `length` is that of the longest cavity
    that the device may hold, in periods.
    """
    low, high = window
    if not low < high:
        return []
    fringes = 2 * two_port.group_index * length * (high - low)
    count = max(_GRID_POINTS, math.ceil(_POINTS_PER_FRINGE * fringes))
    grid, step = np.linspace(low, high, count, retstep=True)
    # The ends count as maxima, since a pole may lie within half a step of them.
    magnitudes = np.pad(np.abs(two_port.scattering(grid.astype(complex))[:, 1, 0]), 1)
    maxima = grid[find_peaks(magnitudes)[0] - 1]
    maxima = maxima[np.argsort(np.abs(maxima - (low + high) / 2))[:MAX_RESONANCES]]
    poles: list[_Pole] = []
    for seed in (*two_port.resonance_guesses, *maxima.tolist()):
        for pole in _poles_near(two_port.scattering, seed, float(step), window):
            if low <= pole.frequency <= high and not any(map(pole.is_same, poles)):
                poles.append(pole)
    poles.sort(key=lambda pole: -pole.frequency)
    poles = [pole for pole in poles if not _is_stray_light(two_port, pole)]
    return [_resonance(two_port, pole, window, period_nm, loss_rate) for pole in poles]


def _is_stray_light(two_port: TwoPort, pole: _Pole) -> bool:
    """Return whether a pole is only a fringe of the light that radiates past an opaque mirror."""
    is_broad = pole.frequency < 2 * pole.rate * _STRAY_Q
    return is_broad and _peak_transmission(two_port.scattering, pole, 0.0) < _STRAY_T


def _poles_near(
    scattering: Scattering, center: float, step: float, window: tuple[float, float]
) -> Iterator[_Pole]:
    """Yield the pole that dominates t within about `step` of `center`, and any that overlap it.

    Three samples determine t = a + b/(f − p). They are moved to Re p and drawn together until they span the
    line. An AAA rational fit then removes the bias that a curved background or a neighbouring pole leaves.
    """
    low, high = window
    min_rate, max_step = center / (2 * MAX_Q), max((high - low) / 8, step)
    for _ in range(_MAX_ZOOMS):
        before, middle, after = scattering(center + step * np.array([-1, 0, 1 + 0j]))[:, 1, 0]
        if not (curvature := before + after - 2 * middle):
            return
        pole = (after - before) / curvature
        shift, rate = step * float(np.clip(pole.real, -2, 2)), step * abs(pole.imag)
        center, last_step = center + shift, step
        step = float(np.clip(max(rate, abs(shift)), max(step / 10, min_rate), min(2 * step, max_step)))
        if not low - last_step <= center <= high + last_step:
            return
        if abs(shift) < 0.1 * last_step and abs(step / last_step - 1) < 0.1:
            break
    else:
        return
    if step <= min_rate:
        yield _Pole(center, min_rate, np.zeros((2, 2), dtype=complex))
        return
    # The samples of a broad line are kept within the range that was solved.
    step, margin = max(step, rate), min(step, (high - low) / 100)
    start, stop = np.clip(center + _FIT_SPAN * step * np.array([-1, 1]), low - margin, high + margin)
    frequencies = np.linspace(start, stop, _FIT_POINTS)
    offsets, samples = (frequencies - center) / step, scattering(frequencies.astype(complex)).reshape(-1, 4)
    t = samples[:, 2] / np.abs(samples[:, 2]).max()
    with warnings.catch_warnings():  # It warns if rounding errors keep it from the tolerance.
        warnings.simplefilter("ignore", RuntimeWarning)
        poles = AAA(offsets, t, rtol=max(1e-6, 1e-14 * center / step), max_terms=10, clean_up=False).poles()
    poles = poles[np.abs(poles) < 4 * _FIT_SPAN]  # A polynomial stands in for the distant ones.
    terms = _BACKGROUND_TERMS if np.ptp(offsets) > 2 else 1  # Over less than a line, it could mimic the pole.
    basis = np.column_stack([1 / (offsets[:, None] - poles), np.vander(offsets, terms)])
    residues = np.linalg.lstsq(basis, samples)[0][: len(poles)].reshape(-1, 2, 2)
    for pole, residue in zip(poles, residues, strict=True):
        is_near = abs(pole.real) < 2.5 and 0.05 < -pole.imag < 2.5
        if is_near and abs(residue[1, 0]) > _MIN_CONTRAST * -pole.imag * np.abs(samples[:, 2]).max():
            yield _Pole(float(center + step * pole.real), float(-step * pole.imag), step * residue)


def _peak_transmission(scattering: Scattering, pole: _Pole, loss_rate: float) -> float:
    """Return the highest T within a half width of a pole."""

    def negative_power(offset: float) -> float:
        frequency = pole.frequency + offset * (pole.rate + loss_rate) + 1j * loss_rate
        return -float(abs(scattering(np.array([frequency]))[0, 1, 0]) ** 2)

    search = minimize_scalar(negative_power, bounds=(-1, 1), method="bounded", options={"xatol": 1e-4})
    return min(-min(float(search.fun), negative_power(0)), 1.0)


def _resonance(
    two_port: TwoPort, pole: _Pole, window: tuple[float, float], period_nm: float, loss_rate: float
) -> BeamResonance:
    """Return the figures of one pole, with their errors from the same pole of the perturbed S-matrix.

    The path between the cavity and the reference planes multiplies every residue by about the same factor,
    exp(γτ) for a delay τ. It is removed by scaling them so that the pole has the actual peak transmission.
    """
    frequency, rate, residues = pole.frequency, pole.rate, np.abs(pole.residues)
    waveguide_rate, is_resolved = rate, bool(residues.any())
    if two_port.method != "coupled-mode" and is_resolved:
        peak = math.sqrt(_peak_transmission(two_port.scattering, pole, 0.0))
        waveguide_rate = min(float(np.trace(residues) / 2 * min(peak * rate / residues[1, 0], 1)), rate)
        if np.trace(residues) < _MIN_REFLECTION_RESIDUE * rate:  # The two mirrors are taken to be equal.
            waveguide_rate = peak * rate
    has_peak = is_resolved or loss_rate > rate
    peak_T = _peak_transmission(two_port.scattering, pole, loss_rate) if has_peak else math.nan
    others = _poles_near(two_port.perturbed, frequency, max(rate, 1e-3 * (window[1] - window[0])), window)
    other = min(others, key=lambda other: abs(other.frequency - frequency), default=None)

    def quality(decay_rate: float) -> float | None:
        return frequency / (2 * decay_rate) if decay_rate > 0 else None

    loaded_Q, wavelength_nm = frequency / (2 * (rate + loss_rate)), period_nm / frequency
    Q_error = peak_T_error = math.nan
    if other is not None:
        Q_error = abs(frequency / (2 * (other.rate + loss_rate)) - loaded_Q)
        peak_T_error = abs(_peak_transmission(two_port.perturbed, other, loss_rate) - peak_T)
    return BeamResonance(
        wavelength_nm,
        loaded_Q,
        peak_T,
        frequency / (2 * waveguide_rate),
        quality(rate - waveguide_rate),
        quality(loss_rate),
        wavelength_nm * two_port.wavelength_error,
        Q_error,
        peak_T_error,
        is_resolved,
    )
