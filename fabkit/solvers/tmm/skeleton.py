"""Graded films with dispersion: blocks interpolated from a skeleton of the wavelengths themselves.

Tables of n and k have corners, so no polynomial in the wavenumber serves. But all layers of a graded film
have the corners of one family, and the matrices of all blocks up to some depth, as functions of wavelength,
lie close to a space of a few dozen dimensions. Random stacks of the family, the probes, span that space.
Gaussian elimination on them picks as each next node the wavelength that the nodes so far predict worst, and
gives the weights. There is no bound beforehand, so the next few wavelengths that it would pick are solved
too, and measure each real block's error.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.threads import single_blas_thread
from fabkit.materials.blend import Blend, rows_of
from fabkit.solvers.tmm.blocks import (
    LOSSY_NS,
    MAX_GAIN,
    MOST_NODES,
    Blocks,
    Matrices,
    Sampler,
    crossing_ns,
    edges_of,
    gains,
    times,
)
from fabkit.solvers.tmm.fields import Light
from fabkit.solvers.tmm.structure import Layers

LEAST_LAYERS = 1500
"""Finding a skeleton costs about as much as crossing this many. It is then kept for later calls."""
MOST_DOUBT = 3e-8
"""The largest estimate of error with which R, T, r and t keep to 1e-7."""

_MEMBERS = 12  # of the family, for the probes
_PROBE_LAYERS = 16
_RESIDUAL = 3e-13
_CHECKS = 6
_SAFETY = 2.0
_MOST_DECAY = 2.0  # nepers across a block
_DEPTHS_NM = 2.0 ** np.arange(4, 20, 0.5)


@dataclass(frozen=True)
class _Skeleton:
    columns: Ints
    """The nodes, and then the checks."""
    weights: Complexes
    """Of shape (nodes, wavelengths)."""


def skeleton_blocks(layers: Layers, light: Light) -> Blocks | None:
    """None where the plain kernel is quicker, or the probes need too many nodes."""
    blend, thickness = layers.index, layers.thickness_nm
    if not isinstance(blend, Blend) or not blend.is_graded or len(thickness) < LEAST_LAYERS:
        return None
    rows = np.rint((len(blend.table) - 1) * np.sin(np.linspace(0, np.pi / 2, _MEMBERS)) ** 2).astype(int)
    members = blend.table[rows, light.columns]
    ambient = light.ambient_row()
    tile = Light(light.wavelength_nm, slice(0, None), light.cosines, ambient, light.p)
    depth = _block_depth(tile, members[[0, -1]], thickness)
    if depth is None:
        return None
    arrays = (members.astype(complex).tobytes(), tile.wavelength_nm.tobytes(), ambient.tobytes())
    skeleton = _skeleton(*arrays, float(light.cosines[0]), light.p, depth)
    if skeleton is None:
        return None

    admittance = _typical_admittance(tile, members)
    edges = edges_of(thickness, depth - thickness.max())
    values = Sampler(layers, light, skeleton.columns, edges, admittance).matrices()
    if gains(values).max() > MAX_GAIN:
        return None
    nodes, checks = np.split(skeleton.columns, [-_CHECKS])
    coefficients = np.ascontiguousarray(values[..., :-_CHECKS])
    error = _SAFETY * gains(times(coefficients, skeleton.weights[:, checks]) - values[..., -_CHECKS:])

    def pull_back(by_coefficient: Matrices, slopes: Floats) -> Floats:
        return Sampler(layers, light, nodes, edges, admittance).pull_back(by_coefficient, slopes)

    return Blocks(coefficients, lambda some: skeleton.weights[:, some], admittance, error, pull_back)


def _typical_admittance(light: Light, members: Complexes) -> float:
    return float(np.abs(light.admittance(members[len(members) // 2])).mean()) + 1e-3


def _expected_nodes(light: Light, ends: Complexes, depth_nm: Floats) -> Floats:
    """A fit to what porous silicon needs, from the phase and the decay across the band of a block."""
    phase = 2 * np.pi * np.vstack([light.normal_index(end) for end in ends]) / light.wavelength_nm
    turn = depth_nm * np.ptp(phase.real, axis=1).max() / 2
    return np.where(depth_nm * phase.imag.max() > _MOST_DECAY, np.inf, 20 + 12 * np.sqrt(turn) + 2 * turn)


def _block_depth(light: Light, ends: Complexes, thickness_nm: Floats) -> float | None:
    """The cheapest depth, from a coarse ladder, so that films which differ a little share a skeleton."""
    nodes = _expected_nodes(light, ends, _DEPTHS_NM) + _CHECKS
    usable = (2 * thickness_nm.max() <= _DEPTHS_NM) & (nodes < 0.7 * MOST_NODES)
    if not usable.any():
        return None
    depths, nodes = _DEPTHS_NM[usable], nodes[usable]
    blocks = 1 + thickness_nm.sum() / (depths - thickness_nm.max())
    plain_ns = len(thickness_nm) * LOSSY_NS
    costs = 2.5 * nodes / light.shape[1] * plain_ns + crossing_ns(blocks, nodes, is_real=False)
    return float(depths[costs.argmin()]) if costs.min() < 0.6 * plain_ns else None


@lru_cache(maxsize=32)
def _skeleton(
    members: bytes, wavelength_nm: bytes, ambient: bytes, cosine: float, p: bool, depth_nm: float
) -> _Skeleton | None:
    """It depends on its arguments alone, so a result is the same whether or not it was kept."""
    from scipy.linalg import lu, solve_triangular

    table = np.frombuffer(members, complex).reshape(_MEMBERS, -1)
    light = Light(np.frombuffer(wavelength_nm), slice(0, None), np.array([cosine]), np.frombuffer(ambient), p)
    expected = float(_expected_nodes(light, table[[0, -1]], np.array(depth_nm)))
    for count in (int(1.3 * expected) + 2 * _CHECKS, MOST_NODES + 32):
        with single_blas_thread():  # again, since scipy brings a BLAS of its own
            place, lower, upper = lu(
                _probes(table, light, depth_nm, count).T, p_indices=True, check_finite=False
            )
            # A pivot is the largest error in a probe that the nodes before it have not seen.
            unsettled = np.flatnonzero(np.abs(upper.diagonal()) > _RESIDUAL)
            rank = unsettled[-1] + 1
            if rank + _CHECKS <= min(len(upper) - _CHECKS, MOST_NODES):
                weights = solve_triangular(lower[:rank, :rank].T, lower[place, :rank].T, unit_diagonal=True)
                return _Skeleton(np.argsort(place)[: rank + _CHECKS], np.ascontiguousarray(weights))
    return None


def _probes(members: Complexes, light: Light, depth_nm: float, count: int) -> Complexes:
    """`count` random mixtures of the entries of random stacks, as rows of about unit size."""
    generator = np.random.default_rng(0)
    stacks = -(-count // 4)
    # Some stacks keep to one end of the family, as slow or fast as a block can be; others jump across it.
    middle, reach = generator.uniform(-0.2, 1.2, (stacks, 1)), 2 * generator.random((stacks, 1))
    levels = (middle + reach * generator.uniform(-1, 1, (stacks, _PROBE_LAYERS))).clip(0, 1)
    shares = generator.dirichlet(np.ones(_PROBE_LAYERS), stacks)
    thickness = shares * depth_nm * np.linspace(1, 0, stacks, endpoint=False)[:, None] ** 0.5
    layers = Layers(
        rows_of(members, np.rint(levels * (_MEMBERS - 1)).astype(np.int64).ravel()), thickness.ravel()
    )
    edges = _PROBE_LAYERS * np.arange(stacks + 1)
    sampler = Sampler(layers, light, np.arange(light.shape[1]), edges, _typical_admittance(light, members))
    entries = sampler.matrices().reshape(4 * stacks, -1)
    mixing = generator.normal(size=(count, len(entries))) / np.sqrt(len(entries))
    return np.asarray((mixing @ entries.view(float)).view(complex))
