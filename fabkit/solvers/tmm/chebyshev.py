"""Blocks of layers without dispersion, interpolated from Chebyshev nodes and merged in a tree.

A block is a group of consecutive layers, whose transfer matrix is solved exactly at a few wavenumbers, the
nodes, within the band of requested wavenumbers. Its gain is the largest entry of that matrix.

Let d, q = n cos θ and Y be a layer's thickness, normal index and admittance, with a = q/Y and b = qY. As in
`blocks`, the tangential fields are (E, G), with G = −iH/Y₀ for a typical admittance Y₀. They obey

    d(E, G)/dz = k [[0, aY₀], [−b/Y₀, 0]] (E, G),

so a block's matrix M is an entire function of the wavenumber k = 2π/λ. The Hermitian part of that generator
bounds it:

    ln ‖M(k)‖ ≤ |Re k| S + |Im k| L,    S = ½ Σ d |aY₀ − b*/Y₀|,    L = ½ Σ d |aY₀ + b*/Y₀|.

L, the "path", is close to the optical path. S, the "mismatch", allows for stop bands, absorption and
evanescence. Both are in nm. If ‖M‖ ≤ B on the Bernstein ellipse of parameter ρ around the band, the error
with n nodes is at most 4Bρ¹⁻ⁿ/(ρ − 1), which is the standard bound for Chebyshev interpolation of an analytic
function.

Short blocks need few nodes, while long ones need few matrix products at the requested wavelengths. So the
shortest blocks, the leaves, are solved exactly. Then four at a time are interpolated to more nodes and
multiplied, for as long as that saves time. A name `by_x` holds a cost function's derivatives with respect to
x, and a pull-back converts those by the blocks' matrices into those by the layers' indices and thicknesses.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.solvers.tmm.blocks import (
    LOSSLESS_NS,
    LOSSY_NS,
    MAX_GAIN,
    MAX_NODES,
    Blocks,
    BlockSampler,
    Matrices,
    PullBack,
    block_edges,
    block_gains,
    crossing_ns,
    multiply_entries,
)
from fabkit.solvers.tmm.fields import Light, is_lossless
from fabkit.solvers.tmm.structure import Layers

MAX_FIELD_ERROR = 1.5e-10
"""The largest estimated error of the fields for which R, T, r and t stay within 1e-9 in random trials."""

_TRUNCATION = 1e-15
"""The interpolation error that the number of nodes is chosen for. Less would be lost in rounding."""
_ROUNDING = 2e-16
"""The rounding error of a block, as a fraction of its largest entry, for each radian of its phase."""
_RHO = 1 + np.geomspace(0.05, 500, 40)
"""The Bernstein ellipses among which the one that needs the fewest nodes is chosen."""
_NODE_COUNT_TERMS = np.array(
    [_RHO**0, (_RHO + 1 / _RHO) / 2, (_RHO - 1 / _RHO) / 2, np.log(4 * _RHO / (_RHO - 1) / _TRUNCATION)]
) / np.log(_RHO)
"""For each ρ, the coefficients of n = 1 + ln(4 B / (ρ − 1) / error) / ln ρ, which is linear in ln B.

The rows multiply S times the band's middle, S times its half width, L times its half width, and 1.
"""
_MAX_MERGED_NODES = 512
"""The most nodes of a merged block. It bounds the size of the cached interpolation matrices."""
_GROUP = 4
"""The number of blocks that are merged into one. `_merge_blocks` is written for four."""
_IDENTITY = np.eye(2).reshape(2, 2, 1, 1)
_LEAF_LAYERS = 24
"""The number of layers that a leaf, or shortest block, aims at. This and its limits affect only the speed."""
_MIN_LEAF_PHASE, _MAX_LEAF_PHASE = 2.6, 40.0
"""The limits on a leaf's L times the band's half width in k, in radians.

Shorter leaves would need hardly fewer nodes, and longer ones would approach `MAX_NODES`.
"""
_LEAF_MISMATCH = 5.0
"""The limit on a leaf's S k, which keeps its gain under about e⁵ and so well within `MAX_GAIN`."""
_SETUP_NS, _LEVEL_NS, _CALL_NS = 300_000, 80_000, 6_000
"""The rough fixed times in ns for setting up blocks, for one level of merging, and for one kernel call."""


@dataclass(frozen=True)
class _Band:
    """The range of wavenumbers 2π/λ from `middle` − `half` to `middle` + `half`, in radians per nm."""

    middle: float
    half: float

    def node_count(self, mismatch_nm: Floats, path_nm: Floats) -> int:
        """Return the number of nodes that holds every block's error to `_TRUNCATION`.

        It is rounded up to a multiple of four, which fills the processor's vectors.
        """
        mismatch, path = float(mismatch_nm.max()), float(path_nm.max())
        counts = (self.middle * mismatch, self.half * mismatch, self.half * path, 1) @ _NODE_COUNT_TERMS
        return 4 * int(np.ceil(counts.min() / 4))

    def errors(self, values: Matrices, path_nm: Floats) -> Floats:
        """Return each block's estimated error from its nodal `values`, or infinity above `MAX_GAIN`.

        The error is gain × (`_TRUNCATION` + `_ROUNDING` · k L), at the band's largest k.
        """
        gain, phase = block_gains(values), (self.middle + self.half) * path_nm
        return np.where(gain <= MAX_GAIN, gain * (_TRUNCATION + _ROUNDING * phase), np.inf)

    def wavenumbers(self, count: int) -> Floats:
        """Return the wavenumbers of `count` Chebyshev nodes, with the largest first."""
        return self.middle + self.half * np.cos(np.pi * (np.arange(count) + 0.5) / count)


def chebyshev_blocks(layers: Layers, light: Light) -> Blocks | None:
    """Return the layers as interpolated blocks, for one angle of incidence.

    The result is None if solving layer by layer would be faster, if the blocks would not be accurate enough,
    or if a dispersive ambient makes the angle in the layers depend on the wavelength. The leaves may use half
    of `MAX_FIELD_ERROR`. Merging stops when the error would pass a quarter of it and also grow by over 20%.

    The estimate of the time saved is heuristic. It assumes one level of merging that doubles the nodes, and
    allows 1.5 times the cost of the leaves. With loss, a node costs three times one wavelength of the direct
    method.
    """
    from fabkit.solvers.tmm.block_kernels import chebyshev_polynomials

    if light.cosines[0] != 1 and np.ptp(light.index(light.ambient)):
        return None
    light = replace(light, ambient=float(light.index(light.ambient)[0].real))
    wavenumber = 2 * np.pi / light.wavelength_nm
    low, high = wavenumber.min(), wavenumber.max()
    band = _Band((low + high) / 2, max((high - low) / 2, 1e-9 * high))

    lossless = is_lossless(layers, light)
    q_squared = np.asarray(layers.index) ** 2 - light.ambient**2 + (light.ambient * light.cosines[0]) ** 2
    admittance, mismatch, path = _growth_bounds(layers, q_squared, light.is_p)
    if not path.any():
        return None
    phase_span = band.half * path
    leaf_span = min(max(_LEAF_LAYERS * phase_span.sum() / len(phase_span), _MIN_LEAF_PHASE), _MAX_LEAF_PHASE)
    edges = block_edges(phase_span / leaf_span + mismatch * (high / _LEAF_MISMATCH), 1.0)
    mismatch, path = np.add.reduceat(mismatch, edges[:-1]), np.add.reduceat(path, edges[:-1])
    count = band.node_count(mismatch, path)

    direct_ns = len(q_squared) * (LOSSLESS_NS if lossless else LOSSY_NS)
    nodes_ns = count * direct_ns if lossless else 3 * count * direct_ns + len(path) * _CALL_NS
    best_ns = crossing_ns(len(path) / _GROUP, count * 2, lossless)
    if count > MAX_NODES or len(wavenumber) * (direct_ns - best_ns) < _SETUP_NS + 1.5 * nodes_ns:
        return None
    nodes = replace(light, all_wavelengths=2 * np.pi / band.wavenumbers(count), columns=slice(0, None))
    if lossless:
        values, pull_back = _lossless_leaves(layers, nodes, q_squared, edges, admittance)
    else:
        sampler = BlockSampler(layers, nodes, np.arange(count), edges, admittance)
        values, pull_back = sampler.matrices(), sampler.pull_back
    error = band.errors(values, path)
    if error.sum() > MAX_FIELD_ERROR / 2:
        return None

    while len(path) > 1:
        starts = np.arange(0, len(path), _GROUP)
        longer = np.add.reduceat(mismatch, starts), np.add.reduceat(path, starts)
        new_count = band.node_count(*longer)
        saving_ns = crossing_ns(len(path), count, lossless) - crossing_ns(len(starts), new_count, lossless)
        merging_ns = _LEVEL_NS + new_count * crossing_ns(len(path), count, lossless)
        if new_count > _MAX_MERGED_NODES or len(wavenumber) * saving_ns < merging_ns:
            break
        merged, through_merge = _merge_blocks(values, new_count, pull_back)
        merged_error = band.errors(merged, longer[1])
        if merged_error.sum() > max(MAX_FIELD_ERROR / 4, 1.2 * error.sum()):
            break
        values, pull_back, error, count = merged, through_merge, merged_error, new_count
        mismatch, path = longer

    if crossing_ns(len(path), count, lossless) > direct_ns:
        return None
    x, transform = (wavenumber - band.middle) / band.half, _to_coefficients(count)
    return Blocks(
        multiply_entries(values, transform),
        lambda columns: chebyshev_polynomials(x[columns], count),
        admittance,
        error,
        lambda by_coefficient, slopes: pull_back(multiply_entries(by_coefficient, transform.T), slopes),
    )


def _growth_bounds(layers: Layers, q_squared: Floats | Complexes, is_p: bool) -> tuple[float, Floats, Floats]:
    """Return the typical admittance Y₀ = √(Σ d |b| / Σ d |a|), and each layer's terms of S and of L in nm."""
    a = np.asarray(layers.index) ** 2 if is_p else 1
    upper, lower = layers.thickness_nm * a, layers.thickness_nm * (q_squared / a if is_p else q_squared)
    admittance = float(np.sqrt((np.abs(lower).sum() + 1e-30) / (np.abs(upper).sum() + 1e-30)))
    upper, lower = upper * (admittance / 2), lower.conj() * (0.5 / admittance)
    return admittance, np.abs(upper - lower), np.abs(upper + lower)


def _lossless_leaves(
    layers: Layers, nodes: Light, q_squared: Floats, edges: Ints, admittance: float
) -> tuple[Matrices, PullBack]:
    """Return the matrices of lossless leaves at the `nodes`, and the function that differentiates them."""
    from fabkit.solvers.tmm.block_kernels import lossless_matrices, lossless_sensitivities

    index, q = np.asarray(layers.index), np.sqrt(q_squared)
    y = q / index**2 if nodes.is_p else q
    arguments = (q * layers.thickness_nm, y / admittance, edges, 2 / nodes.wavelength_nm)
    values = lossless_matrices(*arguments)

    def pull_back(by_value: Matrices, slopes: Floats) -> Floats:
        by_log_y, by_path = lossless_sensitivities(*arguments, _product(values, by_value.swapaxes(0, 1)))
        by_index = index / q_squared * (by_log_y + by_path * arguments[0]) - 2 * nodes.is_p * by_log_y / index
        return np.array([by_index * slopes[:, 0], by_path * q])

    return values, pull_back


def _merge_blocks(values: Matrices, count: int, pull_back: PullBack) -> tuple[Matrices, PullBack]:
    """Return the products of each four consecutive blocks at `count` nodes, and their pull-back.

    `pull_back` is that of `values`. Identity matrices fill the last group.
    """
    _, _, blocks, before = values.shape
    filled = np.empty((2, 2, blocks + -blocks % _GROUP, before), values.dtype)
    filled[:, :, :blocks], filled[:, :, blocks:] = values, _IDENTITY
    resampling = _resampling(before, count)
    members = multiply_entries(filled.reshape(2, 2, -1, _GROUP, before).transpose(3, 0, 1, 2, 4), resampling)
    whole = _product(_product(members[0], members[1]), _product(members[2], members[3]))

    def through_merge(by_whole: Matrices, slopes: Floats) -> Floats:
        """Return the derivatives by the layers, from those by the merged blocks' matrices."""
        # The cost changes by tr(N dM M⁻¹), and N passes down through a block as M⁻¹ N M.
        adjoint_matrix, by_member = _product(whole, by_whole.swapaxes(0, 1)), []
        for (a, b), (c, d) in members:
            transposed = _product(np.array([[d, -b], [-c, a]]), adjoint_matrix)
            by_member.append(transposed.swapaxes(0, 1))
            adjoint_matrix = _product(transposed, np.array([[a, b], [c, d]]))
        by_value = multiply_entries(np.stack(by_member, axis=3), resampling.T).reshape(2, 2, -1, before)
        return pull_back(by_value[:, :, :blocks], slopes)

    return whole, through_merge


def _product(upper: Matrices, lower: Matrices) -> Matrices:
    """Return the matrix products of two arrays of shape (2, 2, ...)."""
    from fabkit.solvers.tmm.block_kernels import products

    flat = (np.ascontiguousarray(matrices).reshape(2, 2, -1) for matrices in (upper, lower))
    return products(*flat).reshape(upper.shape)


def _polynomials(terms: int, count: int) -> Floats:
    """Return the first `terms` Chebyshev polynomials at `count` nodes, with shape (terms, count).

    The cosines' arguments are reduced modulo 2π in integer arithmetic, so that none loses digits.
    """
    steps = np.outer(np.arange(terms), 2 * np.arange(count) + 1) % (4 * count)
    return -np.cos(np.pi * (steps - 2 * count) / (2 * count))


@lru_cache(maxsize=32)
def _to_coefficients(count: int) -> Floats:
    """Return the matrix that, on the right, converts values at `count` nodes to Chebyshev coefficients."""
    return _polynomials(count, count).T * np.where(np.arange(count), 2, 1) / count


@lru_cache(maxsize=32)
def _resampling(count: int, new_count: int) -> Floats:
    """Return the matrix that, on the right, interpolates from `count` nodes to `new_count` nodes."""
    return _to_coefficients(count) @ _polynomials(count, new_count)
