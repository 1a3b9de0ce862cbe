"""Blocks of a dispersive graded film, interpolated from a subset of the requested wavelengths.

A block is a group of consecutive layers, and its depth is their total thickness in nm. Its transfer matrix is
solved exactly at a few wavelengths, the nodes.

Tabulated optical constants n and k have kinks, so no polynomial in the wavenumber fits them. But all the
layers of a graded film belong to one family of materials that differ in a single parameter, such as porous
silicon of varying porosity, and so share the same kinks. The family's members are the rows of the film's
table of indices (an `IndexBlend`). As functions of wavelength, the matrices of all blocks up to some depth
therefore lie close to a space of a few dozen dimensions. Random stacks of the family, the probes, span that
space.

Gaussian elimination with pivoting on the probes gives a skeleton (interpolative) decomposition: it picks as
each next node the wavelength that the earlier nodes predict worst, and gives the interpolation weights. There
is no error bound in advance, so the next few wavelengths that it would pick, the checks, are solved too, and
measure each real block's error.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.threads import single_blas_thread
from fabkit.materials.blend import IndexBlend, blend_from_rows
from fabkit.solvers.tmm.blocks import (
    LOSSY_NS,
    MAX_GAIN,
    MAX_NODES,
    Blocks,
    BlockSampler,
    Matrices,
    block_edges,
    block_gains,
    crossing_ns,
    multiply_entries,
)
from fabkit.solvers.tmm.fields import Light
from fabkit.solvers.tmm.structure import Layers

MIN_LAYERS = 1500
"""The fewest layers for this method. Finding a skeleton costs about as much as solving this many directly."""
MAX_FIELD_ERROR = 3e-8
"""The largest estimated error of the fields for which R, T, r and t stay within 1e-7 in random trials."""

_MEMBERS = 12
"""The number of the family's members that the probes use, which are spaced as Chebyshev points.

It is a heuristic. If it is too small, the checks show a larger error.
"""
_PROBE_LAYERS = 16
"""The number of layers in a probe. This heuristic balances the probes' variety against their cost."""
_MAX_RESIDUAL = 3e-13
"""The error in the probes at which no more nodes are added. A much smaller one would fit rounding noise."""
_CHECKS = 6
"""The number of checks. More would make the error estimate safer, and each costs as much as a node."""
_SAFETY = 2.0
"""The factor on the error at the checks, as a margin for wavelengths at which it is larger."""
_MAX_DECAY = 2.0
"""The greatest attenuation of the amplitude across a block, in nepers. More would cost digits."""
_DEPTHS_NM = 2.0 ** np.arange(4, 20, 0.5)
"""The block depths to choose from. Their coarse spacing lets similar films share a cached skeleton."""


@dataclass(frozen=True)
class _Skeleton:
    """The wavelengths at which blocks are solved exactly, and how to interpolate from them."""

    columns: Ints
    """The indices of the nodes, followed by those of the checks."""
    weights: Complexes
    """The interpolation weights, with shape (nodes, wavelengths)."""


def skeleton_blocks(layers: Layers, light: Light) -> Blocks | None:
    """Return the layers of a graded film as interpolated blocks, for one angle of incidence.

    The result is None if the film is not graded or has fewer than `MIN_LAYERS`, if it absorbs too strongly,
    if solving layer by layer would be faster, if the probes need too many nodes, or if a block's entries are
    too large to interpolate.
    """
    blend, thickness = layers.index, layers.thickness_nm
    if not isinstance(blend, IndexBlend) or not blend.is_graded or len(thickness) < MIN_LAYERS:
        return None
    rows = np.rint((len(blend.table) - 1) * np.sin(np.linspace(0, np.pi / 2, _MEMBERS)) ** 2).astype(int)
    members = blend.table[rows, light.columns]
    ambient = light.ambient_row()
    tile = Light(light.wavelength_nm, slice(0, None), light.cosines, ambient, light.is_p)
    depth = _block_depth(tile, members[[0, -1]], thickness)
    if depth is None:
        return None
    arrays = (members.astype(complex).tobytes(), tile.wavelength_nm.tobytes(), ambient.tobytes())
    skeleton = _find_skeleton(*arrays, float(light.cosines[0]), light.is_p, depth)
    if skeleton is None:
        return None

    admittance = _typical_admittance(tile, members)
    edges = block_edges(thickness, depth - thickness.max())
    values = BlockSampler(layers, light, skeleton.columns, edges, admittance).matrices()
    if block_gains(values).max() > MAX_GAIN:
        return None
    nodes, checks = np.split(skeleton.columns, [-_CHECKS])
    coefficients = np.ascontiguousarray(values[..., :-_CHECKS])
    predicted = multiply_entries(coefficients, skeleton.weights[:, checks])
    error = _SAFETY * block_gains(predicted - values[..., -_CHECKS:])

    def pull_back(by_coefficient: Matrices, slopes: Floats) -> Floats:
        return BlockSampler(layers, light, nodes, edges, admittance).pull_back(by_coefficient, slopes)

    return Blocks(coefficients, lambda columns: skeleton.weights[:, columns], admittance, error, pull_back)


def _typical_admittance(light: Light, members: Complexes) -> float:
    """Return the mean |admittance| of the family's middle member, plus 0.001 in case of a critical angle."""
    return float(np.abs(light.admittance(members[len(members) // 2])).mean()) + 1e-3


def _expected_nodes(light: Light, ends: Complexes, depth_nm: Floats) -> Floats:
    """Return about how many nodes blocks of each depth need, or infinity if they absorb too much.

    `ends` holds the indices of the family's first and last members. The estimate is 20 + 12 √φ + 2φ, where φ
    is half the range over the wavelengths of a block's phase thickness, in radians. It is a fit to what
    porous silicon needs.
    """
    phase = 2 * np.pi * np.vstack([light.normal_index(end) for end in ends]) / light.wavelength_nm
    phase_span = depth_nm * np.ptp(phase.real, axis=1).max() / 2
    nodes = 20 + 12 * np.sqrt(phase_span) + 2 * phase_span
    return np.where(depth_nm * phase.imag.max() > _MAX_DECAY, np.inf, nodes)


def _block_depth(light: Light, ends: Complexes, thickness_nm: Floats) -> float | None:
    """Return the block depth in nm of least estimated cost, or None unless that saves 40% of the direct cost.

    A block must hold at least two of the thickest layers. Its expected nodes must be under 70% of
    `MAX_NODES`, which leaves room for the estimate's error. A node costs about 2.5 times one wavelength of
    the direct method.
    """
    nodes = _expected_nodes(light, ends, _DEPTHS_NM) + _CHECKS
    usable = (2 * thickness_nm.max() <= _DEPTHS_NM) & (nodes < 0.7 * MAX_NODES)
    if not usable.any():
        return None
    depths, nodes = _DEPTHS_NM[usable], nodes[usable]
    blocks = 1 + thickness_nm.sum() / (depths - thickness_nm.max())
    direct_ns = len(thickness_nm) * LOSSY_NS
    costs = 2.5 * nodes / light.shape[1] * direct_ns + crossing_ns(blocks, nodes, is_real=False)
    return float(depths[costs.argmin()]) if costs.min() < 0.6 * direct_ns else None


@lru_cache(maxsize=32)
def _find_skeleton(
    members: bytes, wavelength_nm: bytes, ambient: bytes, cosine: float, is_p: bool, depth_nm: float
) -> _Skeleton | None:
    """Return the skeleton for blocks up to `depth_nm`, or None if it needs too many nodes.

    The arrays are passed as bytes so that the result can be cached, and it depends on the arguments alone. A
    first attempt uses 1.3 times the expected number of nodes as probes, plus two for each check. A second
    uses 32 more than `MAX_NODES`, which is the most that can be of use.
    """
    from scipy.linalg import lu, solve_triangular

    table = np.frombuffer(members, complex).reshape(_MEMBERS, -1)
    wavelengths, ambient_row = np.frombuffer(wavelength_nm), np.frombuffer(ambient)
    light = Light(wavelengths, slice(0, None), np.array([cosine]), ambient_row, is_p)
    expected = float(_expected_nodes(light, table[[0, -1]], np.array(depth_nm)))
    for count in (int(1.3 * expected) + 2 * _CHECKS, MAX_NODES + 32):
        with single_blas_thread():  # The limit is set again, since SciPy has just loaded a BLAS of its own.
            probes = _probes(table, light, depth_nm, count)
            permutation, lower, upper = lu(probes.T, p_indices=True, check_finite=False)
            # Each pivot is the largest error with which the earlier nodes predict the next probe.
            significant = np.flatnonzero(np.abs(upper.diagonal()) > _MAX_RESIDUAL)
            rank = significant[-1] + 1
            if rank + _CHECKS <= min(len(upper) - _CHECKS, MAX_NODES):
                at_nodes, everywhere = lower[:rank, :rank], lower[permutation, :rank]
                weights = solve_triangular(at_nodes.T, everywhere.T, unit_diagonal=True)
                return _Skeleton(np.argsort(permutation)[: rank + _CHECKS], np.ascontiguousarray(weights))
    return None


def _probes(members: Complexes, light: Light, depth_nm: float, count: int) -> Complexes:
    """Return random mixtures of the matrix entries of random stacks, with shape (count, wavelengths).

    Each stack supplies four matrix entries. The stacks have depths up to `depth_nm`, and the result's entries
    have a magnitude of about 1. The seed is fixed.
    """
    generator = np.random.default_rng(0)
    stacks = -(-count // 4)
    # Some stacks stay at one end of the family, for the extremes of optical path. Others jump across it.
    middle, amplitude = generator.uniform(-0.2, 1.2, (stacks, 1)), 2 * generator.random((stacks, 1))
    levels = (middle + amplitude * generator.uniform(-1, 1, (stacks, _PROBE_LAYERS))).clip(0, 1)
    fractions = generator.dirichlet(np.ones(_PROBE_LAYERS), stacks)
    thickness = fractions * depth_nm * np.linspace(1, 0, stacks, endpoint=False)[:, None] ** 0.5
    rows = np.rint(levels * (_MEMBERS - 1)).astype(np.int64)
    layers = Layers(blend_from_rows(members, rows.ravel()), thickness.ravel())
    edges, admittance = _PROBE_LAYERS * np.arange(stacks + 1), _typical_admittance(light, members)
    sampler = BlockSampler(layers, light, np.arange(light.shape[1]), edges, admittance)
    entries = sampler.matrices().reshape(4 * stacks, -1)
    mixing = generator.normal(size=(count, len(entries))) / np.sqrt(len(entries))
    return np.asarray((mixing @ entries.view(float)).view(complex))
