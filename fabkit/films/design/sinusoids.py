"""Profiles as sums of sinusoids. An index that goes as sin(4πx/λ) along the optical path x reflects λ."""

import numpy as np
from scipy.fft import ifft, next_fast_len

from fabkit.core.arrays import Floats
from fabkit.films.design.problem import ReflectorProblem

_TONES = 256
_HIGHEST_R = 0.999  # the depth needed goes as −ln(1 − R), which has no bound
_SPARE_DEPTH = 0.06  # at each face, so that the first and last tones' regions are whole
_LONGEST_TRANSFORM = 2**22


def published_sum(problem: ReflectorProblem, tone_range_nm: tuple[float, float] | None = None) -> Floats:
    """S(x) = Σ a_i sin(4πx/λ_i + φ_i) with φ_i = 2π (i/N)(L/λ_mean), stretched onto the index limits."""
    short, long = sorted(tone_range_nm or problem.wanted.band_nm)
    tones = np.linspace(short, long, _TONES)
    phases = 2 * np.pi * np.arange(1, _TONES + 1) / _TONES * problem.optical_thickness_nm / tones.mean()
    path = (np.arange(problem.layer_count) + 0.5) * problem.layer_optical_nm
    total = np.zeros_like(path)
    for tone, height, phase in zip(tones, problem.wanted.at(tones), phases, strict=True):
        total += height * np.sin(4 * np.pi * path / tone + phase)
    return np.asarray(np.interp(total, [total.min(), total.max()], [problem.index_min, problem.index_max]))


def _strength(problem: ReflectorProblem, wavelength_nm: Floats) -> Floats:
    return -np.log1p(-np.minimum(problem.wanted.at(wavelength_nm), _HIGHEST_R))


def needed_optical_thickness_nm(problem: ReflectorProblem) -> float:
    """The path in which a chirped sine that swings between the limits reflects the target.

    By Landau and Zener's formula, a swing ±A about n takes 2 n² G / (π A σ)² of path for each unit of
    wavenumber σ, where G = −ln(1 − R). A square wave would need (π/4)² of this.
    """
    short, long = problem.wanted.band_nm
    wavelength = np.linspace(short, long, 2001)
    contrast = (problem.index_max - problem.index_min) / 2 / problem.index_mean
    return float(2 * np.trapezoid(_strength(problem, wavelength), wavelength) / (np.pi * contrast) ** 2)


def corrected_sum(problem: ReflectorProblem) -> Floats:
    """Tones whose phases give each wavelength its own stretch of depth, and whose heights give its R.

    A wavenumber σ gets depth in proportion to G/σ², with G = −ln(1 − R), and the tone's amplitude is
    2 n Δσ √G / (πσ). Short waves go on top, since silicon absorbs them most. The tones are the bins of one
    Fourier transform, so they are evenly spaced in σ, and too close together to alias within the film.
    """
    step, depth = problem.layer_optical_nm, problem.optical_thickness_nm
    wavelength = np.linspace(*problem.wanted.band_nm, 2001)[::-1]
    frequency = np.maximum.accumulate(problem.spatial_frequency(wavelength))
    enough = _TONES / max(2 * step * (frequency[-1] - frequency[0]), _TONES / _LONGEST_TRANSFORM)
    size = next_fast_len(max(4 * problem.layer_count, round(enough)))
    spacing = 1 / (2 * step * size)
    bins = np.arange(np.ceil(frequency[0] / spacing), min(frequency[-1] / spacing, size // 2), dtype=np.int64)
    sigma = bins * spacing
    strength = _strength(problem, np.interp(sigma, frequency, wavelength))
    if not strength.any():
        return np.full(problem.layer_count, problem.index_mean)

    share = strength / sigma**2
    centre = depth * (
        _SPARE_DEPTH + (1 - 2 * _SPARE_DEPTH) * (1 - (share.cumsum() - share / 2) / share.sum())
    )
    phase = 4 * np.pi * (sigma * step / 2 - spacing * (centre.cumsum() - centre / 2))
    staircase = np.sinc(2 * sigma * step)  # flat layers carry a little less of a tone than its sine
    spectrum = np.zeros(size, complex)
    spectrum[bins] = 2 * problem.index_mean * spacing * np.sqrt(strength) / (np.pi * sigma * staircase)
    spectrum[bins] *= np.exp(1j * phase)
    swing = ifft(spectrum, norm="forward")[: problem.layer_count].imag
    return np.asarray((problem.index_mean + swing).clip(problem.index_min, problem.index_max))
