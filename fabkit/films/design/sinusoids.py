"""Profiles as sums of sinusoids.

An index that goes as sin(4πσx) along the optical path x reflects the wavelength λ = cos θ / σ, where θ is the
light's angle inside the film.
"""

import numpy as np
from scipy.fft import ifft, next_fast_len

from fabkit.core.arrays import Floats
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.design.target import TargetCurve

_TONES = 256
_HIGHEST_R = 0.999  # the depth needed goes as −ln(1 − R), which has no bound
_SPARE_DEPTH = 0.06  # at each face, so that the first and last tones' regions are whole
_LONGEST_TRANSFORM = 2**22
_BAND_POINTS = 2001
_WEAKEST = 0.1  # no tone is made up for a coupling below this, as at Brewster's angle


def published_sum(problem: ReflectorProblem, tone_range_nm: tuple[float, float] | None = None) -> Floats:
    """S(x) = Σ a_i sin(4πx cos θ/λ_i + φ_i) with φ_i = 2π (i/N)(L/λ_mean), stretched onto the index limits.

    The publication has one target, and θ = 0.
    """
    path = (np.arange(problem.layer_count) + 0.5) * problem.layer_optical_nm
    total = np.zeros_like(path)
    for target, share in zip(problem.targets, problem.shares, strict=True):
        short, long = sorted(tone_range_nm or target.band_nm)
        tones = np.linspace(short, long, _TONES)
        cosine = float(_cosine(problem, target, np.array([sum(target.band_nm) / 2]))[0])
        turns = np.arange(1, _TONES + 1) / _TONES * cosine * problem.optical_thickness_nm / tones.mean()
        heights = share * target.covers(tones) * target.reflectance(tones)
        for tone, height, phase in zip(tones, heights, 2 * np.pi * turns, strict=True):
            total += height * np.sin(4 * np.pi * path * cosine / tone + phase)
    return np.asarray(np.interp(total, [total.min(), total.max()], [problem.index_min, problem.index_max]))


def _cosine(problem: ReflectorProblem, target: TargetCurve, wavelength_nm: Floats) -> Floats:
    """cos θ inside the film; 0 past its critical angle."""
    index = problem.mean_index(wavelength_nm).real
    return problem.normal_index(index, wavelength_nm, target.light).real / index


def tilt_factor(problem: ReflectorProblem, target: TargetCurve, wavelength_nm: Floats) -> Floats:
    """How much more a small swing of the index reflects, in amplitude, than at normal incidence.

    It is d ln Y / d ln n for the admittance Y: 1/cos²θ for s, and cos 2θ/cos²θ for p.
    """
    squared = np.maximum(_cosine(problem, target, wavelength_nm) ** 2, 1e-3)
    s, p = 1 / squared, abs(2 - 1 / squared)
    return {"s": s, "p": p, "unpolarized": (s + p) / 2}[target.light.polarization]


def blur_factor(problem: ReflectorProblem, target: TargetCurve, wavelength_nm: Floats) -> Floats:
    """What a Gaussian blur b leaves of the swing that reflects each wavelength: exp(−(4π n cos θ b/λ)²/2)."""
    per_nm = 4 * np.pi * problem.index_mean * problem.spatial_frequency(wavelength_nm, target.light)
    return np.exp(-((per_nm * problem.family.blur_nm) ** 2) / 2)


def _frequencies(problem: ReflectorProblem, target: TargetCurve) -> tuple[Floats, Floats]:
    """Ascending spatial frequencies σ across a target's band, and their wavelengths."""
    wavelength = np.linspace(*target.band_nm, _BAND_POINTS)[::-1]
    return np.maximum.accumulate(problem.spatial_frequency(wavelength, target.light)), wavelength


def _strength(problem: ReflectorProblem, sigma: Floats) -> Floats:
    """G = −ln(1 − R) over the square of both factors above; where targets share a σ, their weighted mean."""
    total, weight = np.zeros_like(sigma), np.zeros_like(sigma)
    for target in problem.targets:
        frequency, wavelength = _frequencies(problem, target)
        inside = (sigma >= frequency[0]) & (sigma <= frequency[-1])
        factor = tilt_factor(problem, target, wavelength) * blur_factor(problem, target, wavelength)
        coupling = np.interp(sigma[inside], frequency, factor)
        wanted = target.reflectance(np.interp(sigma[inside], frequency, wavelength))
        plain = -np.log1p(-np.minimum(wanted, _HIGHEST_R))
        total[inside] += target.weight * plain / np.maximum(coupling, _WEAKEST) ** 2
        weight[inside] += target.weight
    return total / np.where(weight > 0, weight, 1)


def needed_optical_thickness_nm(problem: ReflectorProblem) -> float:
    """The path in which a chirped sine that swings between the limits meets the targets.

    By Landau and Zener's formula, a swing ±A about n takes 2 n² G / (π A σ)² of path for each unit of
    σ, where G = −ln(1 − R) at normal incidence. A square wave would need (π/4)² of this.
    """
    edges = np.unique([_frequencies(problem, target)[0] for target in problem.targets])
    sigma = (edges[1:] + edges[:-1]) / 2
    contrast = (problem.index_max - problem.index_min) / 2 / problem.index_mean
    return float(2 * (_strength(problem, sigma) / sigma**2) @ np.diff(edges) / (np.pi * contrast) ** 2)


def taper(problem: ReflectorProblem) -> Floats:
    """For antireflection: n goes exponentially from the ambient's to the substrate's, within limits."""
    ambient, substrate = problem.media(np.array([sum(problem.band_nm) / 2]))
    top, bottom = np.clip([ambient[0], abs(substrate[0])], problem.index_min, problem.index_max)
    return np.geomspace(top, bottom, problem.layer_count).clip(problem.index_min, problem.index_max)


def corrected_sum(problem: ReflectorProblem) -> Floats:
    """Tones whose phases give each wavelength its own stretch of depth, and whose heights give its R.

    A spatial frequency σ gets depth in proportion to G/σ², with G from `_strength`, and the tone's amplitude
    is 2 n Δσ √G / (πσ). Short waves go on top, since silicon absorbs them most. The tones are the bins of one
    Fourier transform, so they are evenly spaced in σ, and too close together to alias within the film.
    """
    step, depth = problem.layer_optical_nm, problem.optical_thickness_nm
    lows, highs = np.array([_frequencies(problem, target)[0][[0, -1]] for target in problem.targets]).T
    enough = _TONES / max(2 * step * (highs - lows).min(), _TONES / _LONGEST_TRANSFORM)
    size = next_fast_len(max(4 * problem.layer_count, round(enough)))
    spacing = 1 / (2 * step * size)
    first = max(np.ceil(lows.min() / spacing), 1)
    bins = np.arange(first, min(highs.max() / spacing, size // 2), dtype=np.int64)
    sigma = bins * spacing
    strength = _strength(problem, sigma)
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
