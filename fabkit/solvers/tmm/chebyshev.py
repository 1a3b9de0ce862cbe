"""Layers without dispersion: blocks interpolated from Chebyshev nodes, and merged in a tree.

With a = q/Y and b = qY, the fields of `blocks` obey d(E, G)/dz = k [[0, aY₀], [−b/Y₀, 0]] (E, G), so a
block's matrix is an entire function of the wavenumber k. The Hermitian part of that generator bounds it:

    ln ‖M(k)‖ ≤ |Re k| S + |Im k| L,    S = ½ Σ d |aY₀ − b*/Y₀|,    L = ½ Σ d |aY₀ + b*/Y₀|.

L is close to the optical path. S, the mismatch, allows for stop bands, absorption and evanescence. On the
Bernstein ellipse ρ around the band, a bound B on ‖M‖ holds the error of n nodes to 4 B ρ¹⁻ⁿ/(ρ − 1), which
is the usual bound for Chebyshev interpolation of an analytic function.

Short blocks need few nodes, and long ones make few steps at the wavelengths wanted. So short ones are solved,
and then four at a time are interpolated to more nodes and multiplied, for as long as that pays.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.solvers.tmm.blocks import (
    LOSSLESS_NS,
    LOSSY_NS,
    MAX_GAIN,
    MOST_NODES,
    Blocks,
    Matrices,
    PullBack,
    Sampler,
    crossing_ns,
    edges_of,
    gains,
    times,
)
from fabkit.solvers.tmm.fields import Light, is_lossless
from fabkit.solvers.tmm.structure import Layers

MOST_DOUBT = 1.5e-10
"""The largest estimate of error with which R, T, r and t keep to 1e-9."""

_TRUNCATION = 1e-15
_ROUNDING = 2e-16  # of a block's largest entry, for each radian of its phase
_RHO = 1 + np.geomspace(0.05, 500, 40)
# n − 1 = ln(4 B/(ρ − 1)/error)/ln ρ is linear in the terms of ln B: S mid-band, S across it, and L.
_COUNTS = np.array(
    [_RHO**0, (_RHO + 1 / _RHO) / 2, (_RHO - 1 / _RHO) / 2, np.log(4 * _RHO / (_RHO - 1) / _TRUNCATION)]
) / np.log(_RHO)
_MOST_TERMS = 512
_GROUP = 4
_UNIT = np.eye(2).reshape(2, 2, 1, 1)
# A shortest block aims at this many layers, within limits on L × half the band and on S × k, in radians.
_LEAF_LAYERS, _LEAST_TURN, _MOST_TURN, _LEAF_MISMATCH = 24, 2.6, 40.0, 5.0
_SETUP_NS, _LEVEL_NS, _CALL_NS = 300_000, 80_000, 6_000


@dataclass(frozen=True)
class _Band:
    """The wavenumbers 2π/λ from middle − half to middle + half."""

    middle: float
    half: float

    def node_count(self, mismatch_nm: Floats, path_nm: Floats) -> int:
        """How many nodes hold the error of every block to `_TRUNCATION`, rounded up to whole vectors."""
        mismatch, path = float(mismatch_nm.max()), float(path_nm.max())
        counts = (self.middle * mismatch, self.half * mismatch, self.half * path, 1) @ _COUNTS
        return 4 * int(np.ceil(counts.min() / 4))

    def errors(self, values: Matrices, path_nm: Floats) -> Floats:
        """An estimate of each block's error. Rounding, in proportion to its gain, outweighs truncation."""
        gain, phase = gains(values), (self.middle + self.half) * path_nm
        return np.where(gain <= MAX_GAIN, gain * (_TRUNCATION + _ROUNDING * phase), np.inf)

    def wavenumbers(self, count: int) -> Floats:
        """The nodes, the largest first."""
        return self.middle + self.half * np.cos(np.pi * (np.arange(count) + 0.5) / count)


def chebyshev_blocks(layers: Layers, light: Light) -> Blocks | None:
    """None where the plain kernel is quicker, or the blocks would not be accurate enough."""
    from fabkit.solvers.tmm.block_kernels import chebyshev_polynomials

    if light.cosines[0] != 1 and np.ptp(light.index(light.ambient)):
        return None
    light = replace(light, ambient=float(light.index(light.ambient)[0].real))
    wavenumber = 2 * np.pi / light.wavelength_nm
    low, high = wavenumber.min(), wavenumber.max()
    band = _Band((low + high) / 2, max((high - low) / 2, 1e-9 * high))

    lossless = is_lossless(layers, light)
    q_squared = np.asarray(layers.index) ** 2 - light.ambient**2 + (light.ambient * light.cosines[0]) ** 2
    admittance, mismatch, path = _generator(layers, q_squared, light.p)
    if not path.any():
        return None
    turn = band.half * path
    leaf_turn = min(max(_LEAF_LAYERS * turn.sum() / len(turn), _LEAST_TURN), _MOST_TURN)
    edges = edges_of(turn / leaf_turn + mismatch * (high / _LEAF_MISMATCH), 1.0)
    mismatch, path = np.add.reduceat(mismatch, edges[:-1]), np.add.reduceat(path, edges[:-1])
    count = band.node_count(mismatch, path)

    plain_ns = len(q_squared) * (LOSSLESS_NS if lossless else LOSSY_NS)
    nodes_ns = count * plain_ns if lossless else 3 * count * plain_ns + len(path) * _CALL_NS
    least_ns = crossing_ns(len(path) / _GROUP, count * 2, lossless)
    if count > MOST_NODES or len(wavenumber) * (plain_ns - least_ns) < _SETUP_NS + 1.5 * nodes_ns:
        return None
    nodes = replace(light, all_wavelengths=2 * np.pi / band.wavenumbers(count), columns=slice(0, None))
    if lossless:
        values, pull_back = _lossless_leaves(layers, nodes, q_squared, edges, admittance)
    else:
        sampler = Sampler(layers, nodes, np.arange(count), edges, admittance)
        values, pull_back = sampler.matrices(), sampler.pull_back
    error = band.errors(values, path)
    if error.sum() > MOST_DOUBT / 2:
        return None

    while len(path) > 1:
        starts = np.arange(0, len(path), _GROUP)
        longer = np.add.reduceat(mismatch, starts), np.add.reduceat(path, starts)
        more = band.node_count(*longer)
        saving_ns = crossing_ns(len(path), count, lossless) - crossing_ns(len(starts), more, lossless)
        merging_ns = _LEVEL_NS + more * crossing_ns(len(path), count, lossless)
        if more > _MOST_TERMS or len(wavenumber) * saving_ns < merging_ns:
            break
        merged, through_merge = _merged(values, more, pull_back)
        merged_error = band.errors(merged, longer[1])
        if merged_error.sum() > max(MOST_DOUBT / 4, 1.2 * error.sum()):
            break
        values, pull_back, error, count, (mismatch, path) = merged, through_merge, merged_error, more, longer

    if crossing_ns(len(path), count, lossless) > plain_ns:
        return None
    x, transform = (wavenumber - band.middle) / band.half, _to_coefficients(count)
    return Blocks(
        times(values, transform),
        lambda some: chebyshev_polynomials(x[some], count),
        admittance,
        error,
        lambda by_coefficient, slopes: pull_back(times(by_coefficient, transform.T), slopes),
    )


def _generator(layers: Layers, q_squared: Floats | Complexes, p: bool) -> tuple[float, Floats, Floats]:
    """Y₀, and each layer's share of S and of L in nm."""
    a = np.asarray(layers.index) ** 2 if p else 1
    upper, lower = layers.thickness_nm * a, layers.thickness_nm * (q_squared / a if p else q_squared)
    admittance = float(np.sqrt((np.abs(lower).sum() + 1e-30) / (np.abs(upper).sum() + 1e-30)))
    upper, lower = upper * (admittance / 2), lower.conj() * (0.5 / admittance)
    return admittance, np.abs(upper - lower), np.abs(upper + lower)


def _lossless_leaves(
    layers: Layers, nodes: Light, q_squared: Floats, edges: Ints, admittance: float
) -> tuple[Matrices, PullBack]:
    from fabkit.solvers.tmm.block_kernels import lossless_matrices, lossless_sensitivities

    index, q = np.asarray(layers.index), np.sqrt(q_squared)
    y = q / index**2 if nodes.p else q
    setting = (q * layers.thickness_nm, y / admittance, edges, 2 / nodes.wavelength_nm)
    values = lossless_matrices(*setting)

    def pull_back(by_value: Matrices, slopes: Floats) -> Floats:
        by_log_y, by_path = lossless_sensitivities(*setting, _product(values, by_value.swapaxes(0, 1)))
        by_index = index / q_squared * (by_log_y + by_path * setting[0]) - 2 * nodes.p * by_log_y / index
        return np.array([by_index * slopes[:, 0], by_path * q])

    return values, pull_back


def _merged(values: Matrices, count: int, pull_back: PullBack) -> tuple[Matrices, PullBack]:
    """The products of each four blocks at `count` nodes. Unit matrices fill the last group."""
    _, _, blocks, before = values.shape
    filled = np.empty((2, 2, blocks + -blocks % _GROUP, before), values.dtype)
    filled[:, :, :blocks], filled[:, :, blocks:] = values, _UNIT
    resampling = _resampling(before, count)
    members = times(filled.reshape(2, 2, -1, _GROUP, before).transpose(3, 0, 1, 2, 4), resampling)
    whole = _product(_product(members[0], members[1]), _product(members[2], members[3]))

    def through_merge(by_whole: Matrices, slopes: Floats) -> Floats:
        # The cost changes by tr(N dM M⁻¹), and N passes down through a block as M⁻¹ N M.
        stress, by_member = _product(whole, by_whole.swapaxes(0, 1)), []
        for (a, b), (c, d) in members:
            transposed = _product(np.array([[d, -b], [-c, a]]), stress)
            by_member.append(transposed.swapaxes(0, 1))
            stress = _product(transposed, np.array([[a, b], [c, d]]))
        by_value = times(np.stack(by_member, axis=3), resampling.T).reshape(2, 2, -1, before)
        return pull_back(by_value[:, :, :blocks], slopes)

    return whole, through_merge


def _product(upper: Matrices, lower: Matrices) -> Matrices:
    from fabkit.solvers.tmm.block_kernels import products

    flat = (np.ascontiguousarray(matrices).reshape(2, 2, -1) for matrices in (upper, lower))
    return products(*flat).reshape(upper.shape)


def _polynomials(terms: int, count: int) -> Floats:
    """T_j at `count` nodes, as rows. The angles are reduced as whole numbers, so that none loses digits."""
    steps = np.outer(np.arange(terms), 2 * np.arange(count) + 1) % (4 * count)
    return -np.cos(np.pi * (steps - 2 * count) / (2 * count))


@lru_cache(maxsize=32)
def _to_coefficients(count: int) -> Floats:
    """From values at the nodes to the coefficients of T₀, T₁ …, as a matrix on the right."""
    return _polynomials(count, count).T * np.where(np.arange(count), 2, 1) / count


@lru_cache(maxsize=32)
def _resampling(count: int, more: int) -> Floats:
    return _to_coefficients(count) @ _polynomials(count, more)
