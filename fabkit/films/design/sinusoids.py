"""Index profiles as sums of sinusoids (rugate profiles), which are the starting points of a design.

A *target* is the desired R or T over a band of wavelengths, under one illumination. Depth is the optical path
x in nm, and a layer's index is its real refractive index at the reference wavelength.

Light of wavelength λ, at an angle θ inside the film, has the *normal wavenumber* σ = Re(n cos θ)/(n_ref λ) in
1/nm, which is cos θ/λ without dispersion. Here n_ref is the mean of the index limits, and n is that
material's index at λ. The light is reflected by an index modulation sin(4πσx), whose spatial frequency is 2σ.
"""

import numpy as np
from scipy.fft import ifft, next_fast_len

from fabkit.core.arrays import Floats
from fabkit.films.design.problem import ReflectorProblem, TargetCurve

_TERMS = 256
"""The number of sinusoids in the published method, and the fewest in any band for the corrected one."""
_MAX_REFLECTANCE = 0.999
"""Targets are capped at this R, since the depth that is needed grows without bound, as −ln(1 − R). A higher
cap would spend more of the film on gains of under 0.1%.
"""
_END_MARGIN = 0.06
"""The fraction of the depth at each end in which no wavelength has its Bragg resonance, so that the
reflecting regions of the first and the last are complete. It is a heuristic; a larger one leaves less depth
for them all.
"""
_MAX_FFT_SIZE = 2**22
"""The longest transform that a narrow band may demand, which bounds the memory at 64 MB."""
_BAND_POINTS = 2001
"""The number of wavelengths at which a band is tabulated, as finely as a built-in shape."""
_MIN_COUPLING = 0.1
"""A sinusoid is amplified at most tenfold to make up for weak coupling. Without this heuristic floor, light
near Brewster's angle would take the whole index range.
"""


def published_sum(problem: ReflectorProblem, tone_range_nm: tuple[float, float] | None = None) -> Floats:
    """Return the layers' indices by the published method, scaled linearly to span the index limits.

    The profile is S(x) = Σ a_i sin(4πx cos θ/λ_i + φ_i), with φ_i = 2π (i/N)(L/λ_mean). Here a_i is the
    target's R at λ_i, and L is the optical thickness. The λ_i are evenly spaced over `tone_range_nm`, or else
    over the target's band, for i = 1 to N = `_TERMS`. The publication has one target, and θ = 0; the sums
    for several targets are added with their weights.
    """
    path = (np.arange(problem.layer_count) + 0.5) * problem.layer_optical_nm
    total = np.zeros_like(path)
    for target, weight in zip(problem.targets, problem.normalized_weights, strict=True):
        short, long = sorted(tone_range_nm or target.band_nm)
        bragg_nm = np.linspace(short, long, _TERMS)
        cosine = float(_cosine(problem, target, np.array([sum(target.band_nm) / 2]))[0])
        cycles = np.arange(1, _TERMS + 1) / _TERMS * cosine * problem.optical_thickness_nm / bragg_nm.mean()
        heights = weight * target.covers(bragg_nm) * target.reflectance(bragg_nm)
        for wavelength, height, phase in zip(bragg_nm, heights, 2 * np.pi * cycles, strict=True):
            total += height * np.sin(4 * np.pi * path * cosine / wavelength + phase)
    return np.asarray(np.interp(total, [total.min(), total.max()], [problem.index_min, problem.index_max]))


def _cosine(problem: ReflectorProblem, target: TargetCurve, wavelength_nm: Floats) -> Floats:
    """Return cos θ inside the film under a target's illumination, or 0 past the critical angle."""
    index = problem.mean_index(wavelength_nm).real
    return problem.normal_index(index, wavelength_nm, target.light).real / index


def obliquity_factor(problem: ReflectorProblem, target: TargetCurve, wavelength_nm: Floats) -> Floats:
    """Return the amplitude that a small index modulation reflects, relative to normal incidence.

    It is |d ln Y / d ln n| for the admittance Y: 1/cos²θ for s, and |cos 2θ|/cos²θ for p. Unpolarised light
    takes their mean. cos²θ is floored at 1e-3, so that the factor stays finite at the critical angle.
    """
    squared = np.maximum(_cosine(problem, target, wavelength_nm) ** 2, 1e-3)
    s, p = 1 / squared, abs(2 - 1 / squared)
    return {"s": s, "p": p, "unpolarized": (s + p) / 2}[target.light.polarization]


def blur_factor(problem: ReflectorProblem, target: TargetCurve, wavelength_nm: Floats) -> Floats:
    """Return the fraction of the modulation for each wavelength that survives the etch's Gaussian blur.

    It is exp(−(4π n cos θ b/λ)²/2), where b is the standard deviation of the blur in depth, in nm.
    """
    per_nm = 4 * np.pi * problem.index_mean * problem.normal_wavenumber(wavelength_nm, target.light)
    return np.exp(-((per_nm * problem.family.blur_nm) ** 2) / 2)


def _wavenumbers(problem: ReflectorProblem, target: TargetCurve) -> tuple[Floats, Floats]:
    """Return the normal wavenumbers σ across a target's band in 1/nm, and their wavelengths in nm.

    The wavelengths descend, and σ is forced to be non-decreasing even where the dispersion is anomalous.
    """
    wavelength = np.linspace(*target.band_nm, _BAND_POINTS)[::-1]
    return np.maximum.accumulate(problem.normal_wavenumber(wavelength, target.light)), wavelength


def _strength(problem: ReflectorProblem, sigma: Floats) -> Floats:
    """Return the grating strength G that the targets need at each normal wavenumber, or 0 outside them.

    G = −ln(1 − R)/c², where the relative coupling c is the product of `obliquity_factor` and `blur_factor`,
    floored at `_MIN_COUPLING`. Where targets share a σ, G is their weighted mean.
    """
    total, weight = np.zeros_like(sigma), np.zeros_like(sigma)
    for target in problem.targets:
        frequency, wavelength = _wavenumbers(problem, target)
        inside = (sigma >= frequency[0]) & (sigma <= frequency[-1])
        factor = obliquity_factor(problem, target, wavelength) * blur_factor(problem, target, wavelength)
        coupling = np.interp(sigma[inside], frequency, factor)
        wanted = target.reflectance(np.interp(sigma[inside], frequency, wavelength))
        exponent = -np.log1p(-np.minimum(wanted, _MAX_REFLECTANCE))
        total[inside] += target.weight * exponent / np.maximum(coupling, _MIN_COUPLING) ** 2
        weight[inside] += target.weight
    return total / np.where(weight > 0, weight, 1)


def needed_optical_thickness_nm(problem: ReflectorProblem) -> float:
    """Return the optical thickness in which a chirped sinusoid between the index limits meets the targets.

    By the Landau–Zener formula, an index modulation of amplitude A about the mean n needs the optical
    thickness ∫ 2 n² G / (π A σ)² dσ, where G is the grating strength (see `_strength`), which is −ln(1 − R)
    at normal incidence without blur. A square wave would need (π/4)² of this.
    """
    edges = np.unique([_wavenumbers(problem, target)[0] for target in problem.targets])
    sigma = (edges[1:] + edges[:-1]) / 2
    contrast = (problem.index_max - problem.index_min) / 2 / problem.index_mean
    return float(2 * (_strength(problem, sigma) / sigma**2) @ np.diff(edges) / (np.pi * contrast) ** 2)


def antireflection_taper(problem: ReflectorProblem) -> Floats:
    """Return indices that go exponentially from the ambient's to the substrate's, within the limits."""
    ambient, substrate = problem.media(np.array([sum(problem.band_nm) / 2]))
    top, bottom = np.clip([ambient[0], abs(substrate[0])], problem.index_min, problem.index_max)
    return np.geomspace(top, bottom, problem.layer_count).clip(problem.index_min, problem.index_max)


def corrected_sum(problem: ReflectorProblem) -> Floats:
    """Return the layers' indices as a chirped sum of sinusoids, each of which reflects the desired R.

    The phases place each normal wavenumber σ at its own depth, with a range of depth in proportion to G/σ²,
    where G is the grating strength from `_strength`. A sinusoid's amplitude is 2 n Δσ √G / (πσ), for the mean
    index n and the spacing Δσ. Short wavelengths are reflected near the top, since silicon absorbs them most.

    The sinusoids are the bins of one discrete Fourier transform, which is at least four times as long as the
    film, so that the sum does not repeat within it. The sum is clipped to the index limits. If no target asks
    for any reflection, the film is uniform.
    """
    step, depth = problem.layer_optical_nm, problem.optical_thickness_nm
    lows, highs = np.array([_wavenumbers(problem, target)[0][[0, -1]] for target in problem.targets]).T
    min_size = _TERMS / max(2 * step * (highs - lows).min(), _TERMS / _MAX_FFT_SIZE)
    size = next_fast_len(max(4 * problem.layer_count, round(min_size)))
    spacing = 1 / (2 * step * size)
    first = max(np.ceil(lows.min() / spacing), 1)
    bins = np.arange(first, min(highs.max() / spacing, size // 2), dtype=np.int64)
    sigma = bins * spacing
    strength = _strength(problem, sigma)
    if not strength.any():
        return np.full(problem.layer_count, problem.index_mean)

    extent = strength / sigma**2
    position = 1 - (extent.cumsum() - extent / 2) / extent.sum()
    centre = depth * (_END_MARGIN + (1 - 2 * _END_MARGIN) * position)
    phase = 4 * np.pi * (sigma * step / 2 - spacing * (centre.cumsum() - centre / 2))
    staircase = np.sinc(2 * sigma * step)  # uniform layers attenuate a sampled sinusoid by this factor
    spectrum = np.zeros(size, complex)
    spectrum[bins] = 2 * problem.index_mean * spacing * np.sqrt(strength) / (np.pi * sigma * staircase)
    spectrum[bins] *= np.exp(1j * phase)
    modulation = ifft(spectrum, norm="forward")[: problem.layer_count].imag
    return np.asarray((problem.index_mean + modulation).clip(problem.index_min, problem.index_max))
