"""The etch front's finite depth: a Gaussian, in physical depth, on a film's porosity or else its index.

The film's own profile is blurred, with its first and last values continued outward. Its two outer faces stay
sharp, and its depth does not change.

A Gaussian of standard deviation σ is what diffusion, ∂f/∂t = ∂²f/∂z², leaves at t = σ²/2. On cells of
thickness h, that is H df/dt = −K f, with H = diag(h) and K the tridiagonal matrix of the conductances
2/(hᵢ + hᵢ₊₁). This adds exactly σ² to the variance, where a Gaussian sampled on the same cells would add
their own width too; so thin layers need no cutting, and the cost does not depend on σ. The solution is

    f(t) = (1/2πi) ∮ eᶻ (zH + tK)⁻¹ H f(0) dz,

by the midpoint rule on the Talbot contour of Trefethen, Weideman and Schmelzer, BIT 46, 653 (2006).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.errors import InputError

MAX_SUBLAYERS = 2_000_000

_REACH = 5  # standard deviations, past which a step has no effect
_SUBLAYERS_PER_WAVE = 64, 140  # for a slight blur, and for one that weakens the reflection much
_STEP_ERROR = 3e-6  # the most (step in index)² × thickness of a sublayer, in wavelengths: it shifts the phase
_MOST_PASSES = 6
_SHARP_STEP = 0.15
_WAVES_PER_CUT = 2.4
_AFFORDABLE_SUBLAYERS = 20_000
_OUTSIDE = 0.08 * 1.08 ** np.arange(24)  # the cells that continue each end, in standard deviations
_THINNEST_NM = 1e-6

PullBack = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""From a gradient by the sublayers' indices and thicknesses, to that by the layers'."""


def _talbot_contour(count: int) -> tuple[Complexes, Complexes]:
    """Nodes z and weights w in the upper half plane: e⁻ˣ = Re Σ w/(z + x) for x ≥ 0, to about 3.9^−count."""
    angle = np.pi * np.arange(1, count, 2) / count
    cotangent = 1 / np.tan(0.6407 * angle)
    nodes = count * (0.5017 * angle * cotangent - 0.6122 + 0.2645j * angle)
    tangents = 0.5017 * (cotangent - 0.6407 * angle * (1 + cotangent**2)) + 0.2645j
    weights = -2j * np.exp(nodes) * tangents
    return nodes, weights / (weights / nodes).real.sum()  # so that a uniform film stays as it is


_NODES, _WEIGHTS = _talbot_contour(12)


@dataclass(frozen=True, eq=False)
class Blur:
    """The blur on one fixed cut of a film into sublayers, which serves for any film near that one."""

    sigma_nm: float
    curve: tuple[Floats, Floats] | None
    """Ascending indices and their porosities; None if it is the index that is blurred."""
    layer: Ints
    """The layer that each sublayer is cut from."""
    share: Floats
    """Its share of that layer's thickness."""

    def __call__(self, index: Floats, thickness_nm: Floats) -> tuple[Floats, Floats, PullBack]:
        """The sublayers' indices and thicknesses in nm, and the adjoint of this map."""
        level = index if self.curve is None else np.interp(index, *self.curve)
        cells = thickness_nm[self.layer] * self.share
        smooth, adjoint = _diffuse(level[self.layer], cells, self.sigma_nm)
        blurred = smooth if self.curve is None else _index_at(smooth, *self.curve)

        def pull_back(by_index: Floats, by_thickness: Floats) -> tuple[Floats, Floats]:
            by_level, by_cell = adjoint(by_index / self._level_per_index(blurred))
            return (
                self._summed(by_level) * self._level_per_index(index),
                self._summed((by_cell + by_thickness) * self.share),
            )

        return blurred.clip(index.min(), index.max()), cells, pull_back

    def _summed(self, values: Floats) -> Floats:
        """Over each layer's sublayers."""
        return np.asarray(np.bincount(self.layer, values), float)

    def _level_per_index(self, index: Floats) -> Floats | float:
        if self.curve is None:
            return 1.0
        indices, porosities = self.curve
        return np.asarray(np.interp(index, indices, np.gradient(porosities, indices)))


def blur_for(
    index: Floats,
    thickness_nm: Floats,
    sigma_nm: float,
    reference_nm: float,
    curve: tuple[Floats, Floats] | None = None,
) -> Blur:
    """Cut the layers finely enough that R of the blurred film is good to about 1e-3 near `reference_nm`."""
    wave_nm = reference_nm / index
    thin_nm = wave_nm / np.clip(1800 * sigma_nm / wave_nm, *_SUBLAYERS_PER_WAVE)
    blur = Blur(sigma_nm, curve, *_graded_ends(thickness_nm, thin_nm, sigma_nm))
    for _ in range(_MOST_PASSES):
        blurred, cells, _ = blur(index, thickness_nm)
        steps = np.abs(np.diff(blurred, prepend=blurred[0], append=blurred[-1]))
        excess = np.maximum(steps[:-1], steps[1:]) ** 2 * cells / (_STEP_ERROR * reference_nm)
        if excess.max() <= 1:
            break
        blur = _cut_further(blur, np.ceil(np.cbrt(excess)).clip(1, 8))
    if np.abs(np.diff(index)).max(initial=0) > _SHARP_STEP:
        # The deeper a mirror, the steeper its band's edges, and the more a slight shift of them shows in R.
        waves = index @ thickness_nm / reference_nm
        parts = max(1, min(waves // _WAVES_PER_CUT, _AFFORDABLE_SUBLAYERS // len(blur.layer)))
        blur = _cut_further(blur, np.full(len(blur.layer), parts))
    return blur


def _cut_further(blur: Blur, parts: Floats) -> Blur:
    cell = _owners(parts)
    return replace(blur, layer=blur.layer[cell], share=(blur.share / parts)[cell])


def _graded_ends(thickness_nm: Floats, thin_nm: Floats, sigma_nm: float) -> tuple[Ints, Floats]:
    """Cut each layer into thin sublayers, but for a middle that the blur does not reach."""
    at_an_end = np.ceil(_REACH * sigma_nm / thin_nm) + 1
    parts = np.minimum(np.ceil(thickness_nm / thin_nm).clip(1), 2 * at_an_end + 1)
    layer = _owners(parts)
    share = np.minimum(1 / parts, thin_nm / np.maximum(thickness_nm, _THINNEST_NM))[layer]
    middle = (np.cumsum(parts) - (parts + 1) // 2).astype(np.int64)
    share[middle] += 1 - np.bincount(layer, share)
    return layer, share


def _owners(parts: Floats) -> Ints:
    """For pieces cut into these numbers of parts, the piece of each part."""
    if parts.sum() > MAX_SUBLAYERS:
        raise InputError(
            f"blur_nm: grading this film's steps takes over {MAX_SUBLAYERS:,} sublayers, which is the limit. "
            "Use fewer layers, or a process without blur_nm."
        )
    return np.repeat(np.arange(len(parts)), parts.astype(np.int64))


def _index_at(porosity: Floats, indices: Floats, porosities: Floats) -> Floats:
    order = slice(None, None, 1 if porosities[0] < porosities[-1] else -1)
    return np.asarray(np.interp(porosity, porosities[order], indices[order]))


def _diffuse(
    level: Floats, thickness_nm: Floats, sigma_nm: float
) -> tuple[Floats, Callable[[Floats], tuple[Floats, Floats]]]:
    """The blurred levels; and from a gradient by them, those by `level` and by `thickness_nm`."""
    from scipy.linalg.lapack import zgttrf, zgttrs

    outside = sigma_nm * _OUTSIDE
    count, inside = len(outside), slice(len(outside), -len(outside))
    cells = np.maximum(np.concatenate([outside[::-1], thickness_nm, outside]), _THINNEST_NM)
    start = np.pad(level, count, "edge")
    gaps = cells[:-1] + cells[1:]
    coupling = sigma_nm**2 / gaps  # t × conductance
    diagonal = np.convolve(coupling, [1, 1])
    factors = [zgttrf(-coupling, node * cells + diagonal, -coupling)[:5] for node in _NODES]
    terms = [zgttrs(*factor, cells * start)[0] for factor in factors]

    def adjoint(by_blurred: Floats) -> tuple[Floats, Floats]:
        source = np.pad(by_blurred, count)
        by_mass, by_cell, by_gap = np.zeros_like(cells), np.zeros_like(cells), np.zeros_like(gaps)
        for node, weight, factor, term in zip(_NODES, _WEIGHTS, factors, terms, strict=True):
            back = zgttrs(*factor, weight * source)[0]
            by_mass += back.real
            by_cell -= (node * back * term).real
            by_gap += (np.diff(back) * np.diff(term)).real
        by_cell += by_mass * start + np.convolve(by_gap * coupling / gaps, [1, 1])
        by_start = by_mass * cells
        by_level = by_start[inside].copy()
        by_level[0] += by_start[:count].sum()
        by_level[-1] += by_start[-count:].sum()
        return by_level, by_cell[inside]

    blurred = sum((weight * term[inside]).real for weight, term in zip(_WEIGHTS, terms, strict=True))
    return np.asarray(blurred), adjoint
