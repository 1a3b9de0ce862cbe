"""Blocks of layers whose matrices are known at a few wavelengths, the nodes, and interpolated to the rest.

A block's matrix acts on (E, G), with G = −iH/Y₀ for a typical admittance Y₀ of the layers. A layer's is then

    [[cos δ, sin δ · Y₀/Y], [−sin δ · Y/Y₀, cos δ]],

which is real without loss, and near a rotation. Arrays of matrices have shape (2, 2, blocks, wavelengths).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.materials.blend import Blend
from fabkit.solvers.tmm.fields import Fields, Light
from fabkit.solvers.tmm.structure import Layers

Matrices = NDArray[Any]
"""2 × 2 matrices of shape (2, 2, blocks, wavelengths), real or complex."""
PullBack = Callable[[Matrices, Floats], Floats]
"""From a cost's derivatives by matrices, and the slopes, to those (2, layers) by parameter and thickness."""

MOST_NODES = 128
"""For `Sampler`: twice as many must fit one block of the plain kernels."""
MAX_GAIN = 2000.0
"""The largest entry that a block may have. Its rounding in a stop band spreads to the other wavelengths."""

# Rough costs in ns. They choose between methods, and only their ratios matter.
LOSSLESS_NS, LOSSY_NS = 2.0, 7.0
"""One layer at one wavelength."""
_TERM_NS, _BLOCK_NS = 0.3, 6.0

_MATRICES_AT_ONCE = 2**16


def crossing_ns(blocks: float, terms: float, is_real: bool) -> float:
    """The cost, for each wavelength, of interpolating these blocks and crossing them."""
    return blocks * (terms * _TERM_NS * (1 if is_real else 4) + _BLOCK_NS) + 3 * terms * _TERM_NS


@dataclass(frozen=True)
class Blocks:
    """Blocks from the top down, for one angle of a tile of light."""

    coefficients: Matrices
    """Of shape (2, 2, blocks, terms)."""
    basis: Callable[[slice], Matrices]
    """The terms at some of the tile's wavelengths, as rows."""
    admittance: float
    """Y₀."""
    error: Floats
    """The size of each block's error."""
    pull_back: PullBack
    """It starts from the coefficients."""

    def cross(self, fields: Fields, doubt: Floats, worst: Floats) -> None:
        """Carry `fields` up, in place. See `block_kernels.cross`."""
        from fabkit.solvers.tmm import block_kernels

        upward = np.arange(len(self.error) - 1, -1, -1)
        for some in self._stretches(len(doubt)):
            state = (fields.e[0, some], fields.h[0, some], fields.growth[0, some])
            matrices = self._matrices(self.basis(some))
            block_kernels.cross(
                matrices, upward, self.error, self.admittance, state, doubt[some], worst[some]
            )

    def sensitivities(
        self, slopes: Floats, under: Fields, over: Fields, adjoint: Fields | None, weight: Complexes
    ) -> Floats:
        """As `kernels.sensitivities`, given the fields that `cross` took and those that it left."""
        from fabkit.solvers.tmm import block_kernels

        turn = 1j * self.admittance
        if adjoint is None:
            row, weight = np.zeros((2, len(weight)), complex), weight * turn * np.exp(2 * over.growth[0])
        else:
            row = np.vstack([adjoint.h, turn * adjoint.e])
            weight = weight * np.exp(over.growth[0] + adjoint.growth[0])
        by_coefficient = np.zeros_like(self.coefficients)
        for some in self._stretches(len(weight)):
            basis, carried = self.basis(some), row[:, some].copy()
            found = block_kernels.cotangents(
                self._matrices(basis),
                under.e[0, some],
                under.h[0, some] / turn,
                carried,
                weight[some],
                adjoint is None,
            )
            row[:, some] = carried
            by_coefficient += times(found if np.iscomplexobj(by_coefficient) else found.real.copy(), basis.T)
        if adjoint is not None:
            adjoint.e[0], adjoint.h[0] = row[1] / turn, row[0]
            adjoint.growth[0] += over.growth[0] - under.growth[0]
        return self.pull_back(by_coefficient, slopes)

    def _matrices(self, basis: Matrices) -> Matrices:
        return times(self.coefficients, basis)

    def _stretches(self, columns: int) -> list[slice]:
        from fabkit.solvers.tmm.block_kernels import MOST_COLUMNS

        width = min(MOST_COLUMNS, max(64, _MATRICES_AT_ONCE // len(self.error)))
        return [slice(start, start + width) for start in range(0, columns, width)]


def times(matrices: Matrices, weights: Matrices) -> Matrices:
    """Every entry of every block, as a row, times `weights`: one matrix product."""
    return (matrices.reshape(-1, matrices.shape[-1]) @ weights).reshape(*matrices.shape[:-1], -1)


def gains(matrices: Matrices) -> Floats:
    """The largest entry of each block."""
    return np.asarray(np.abs(matrices).max(axis=(0, 1)).max(axis=1))


def edges_of(sizes: Floats, each: float) -> Ints:
    """Where to cut layers into blocks whose `sizes` add up to `each`, give or take one layer."""
    filled = np.floor(np.cumsum(sizes) / each)
    return np.concatenate([[0], 1 + np.flatnonzero(filled[1:] != filled[:-1]), [len(sizes)]])


def at_columns(layers: Layers, light: Light, columns: Ints) -> tuple[Layers, Light]:
    """The layers and the light at some of the tile's wavelengths alone."""
    taken, index = light.columns.start + columns, layers.index
    if isinstance(index, Blend):
        index = replace(index, table=index.table.take(taken, axis=1))
    ambient = np.asarray(light.ambient)[taken] if np.ndim(light.ambient) else light.ambient
    few = Light(light.all_wavelengths[taken], slice(0, None), light.cosines, ambient, light.p)
    return Layers(index, layers.thickness_nm), few


class Sampler:
    """The matrices of any blocks at the nodes, and their derivatives, by the plain kernels.

    A matrix's two columns are the fields that grow from (1, 0) and (0, 1), so each node is solved twice.
    """

    def __init__(self, layers: Layers, light: Light, nodes: Ints, edges: Ints, admittance: float) -> None:
        layers, self._light = at_columns(layers, light, np.tile(nodes, 2))
        self._blend = layers.as_blend(2 * len(nodes))
        self._thickness = np.array(layers.thickness_nm, float)
        self._runs = [slice(*ends) for ends in pairwise(edges.tolist())]
        self._turn = 1j * admittance
        self._ambient = self._light.ambient_row()
        self._units = np.repeat([[1, 0], [0, self._turn]], len(nodes), axis=1)

    def matrices(self) -> Complexes:
        from fabkit.solvers.tmm import kernels

        light = self._light
        e, h = (np.tile(unit, (len(self._runs), 1, 1)) for unit in self._units)
        growth = np.zeros(e.shape)
        setting = (light.wavelength_nm, self._ambient, light.cosines, light.p)
        for block, run in enumerate(self._runs):
            state = (e[block], h[block], growth[block])
            kernels.propagate(self._index(run), 0, self._thickness[run], *setting, state)
        fields = np.array([e, h / self._turn]) * np.exp(np.minimum(growth, 50))
        return np.ascontiguousarray(fields.reshape(2, len(self._runs), 2, -1).swapaxes(1, 2))

    def pull_back(self, by_matrix: Matrices, slopes: Floats) -> Floats:
        from fabkit.solvers.tmm import kernels

        light, count = self._light, self._units.shape[1]
        by_e, by_g = np.ascontiguousarray(by_matrix.swapaxes(1, 2), complex).reshape(
            2, len(self._runs), count
        )
        by_h, ones = by_g / self._turn, np.ones(count, complex)
        units = (self._units[0], self._units[1], np.zeros(count))
        setting = (light.wavelength_nm, self._ambient, light.cosines[0], light.p)
        sums = [
            kernels.sensitivities(
                self._index(run),
                slopes[run],
                0,
                self._thickness[run],
                *setting,
                units,
                (by_h[block], by_e[block], np.zeros(count)),
                ones,
            )
            for block, run in enumerate(self._runs)
        ]
        return np.hstack(sums)

    def _index(self, run: slice) -> tuple[Complexes, Ints, Floats]:
        return self._blend.table, self._blend.first[run], self._blend.weights[run]
