"""Blocks of layers whose matrices are solved at a few wavelengths, the nodes, and interpolated to the rest.

A block is a group of consecutive layers of a thin film. Its transfer matrix acts on the tangential fields (E,
G), with G = −iH/Y₀ for a typical admittance Y₀ of the layers. A layer of index n and thickness d has the
phase thickness δ = 2π n d cos θ / λ. Its admittance Y is n cos θ for s polarisation, and n cos θ / n² for p,
where E and H exchange roles. Its matrix is then

    [[cos δ, sin δ · Y₀/Y], [−sin δ · Y/Y₀, cos δ]],

which is real without loss, and close to a rotation. A block's gain is the largest entry of its matrix. A tile
is the run of wavelengths that is being solved, and its columns are those wavelengths. The cost is the scalar
whose gradient is wanted, and a name `by_x` holds its derivatives with respect to x. A layer's parameter is
the real variable that sets its index, such as its porosity.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.materials.blend import IndexBlend
from fabkit.solvers.tmm.fields import Fields, Light, kernel_layers
from fabkit.solvers.tmm.structure import Layers

Matrices = NDArray[Any]
"""An array of real or complex 2 × 2 matrices, with shape (2, 2, blocks, wavelengths)."""
PullBack = Callable[[Matrices, Floats], Floats]
"""A step of reverse-mode differentiation, from a cost's derivatives by matrices to those by the layers.

Its second argument is `slopes` (layers, terms), the derivatives by each layer's parameter of the weights with
which its index is interpolated from a table. It returns the derivatives by each layer's parameter and by its
thickness, with shape (2, layers).
"""

MAX_NODES = 128
"""The most nodes of a `BlockSampler`. Twice as many must fit in one batch of the layer-by-layer kernels."""
MAX_GAIN = 2000.0
"""The largest gain that a block may have.

Interpolation spreads the rounding error of a stop band's large entries to all other wavelengths. At this gain
it is about 4e-13 for each radian of phase.
"""

LOSSLESS_NS, LOSSY_NS = 2.0, 7.0
"""The rough time in ns for one layer at one wavelength, by the lossless kernel and by the general one.

These and the other times only choose between methods, so only their ratios matter.
"""
_TERM_NS, _BLOCK_NS = 0.3, 6.0
"""The time at one wavelength for one real term of a block's interpolant, and for applying its matrix."""
_MATRICES_AT_ONCE = 2**16
"""About how many interpolated matrices are held at once, so that they stay in the cache."""


def crossing_ns(blocks: float, terms: float, is_real: bool) -> float:
    """Return the estimated time in ns, per wavelength, to interpolate and apply this number of `blocks`.

    Each interpolant has `terms` terms, and a complex term costs four real ones. A further three times the
    cost of a real term is allowed for each interpolating function, which all the blocks share.
    """
    return blocks * (terms * _TERM_NS * (1 if is_real else 4) + _BLOCK_NS) + 3 * terms * _TERM_NS


@dataclass(frozen=True)
class Blocks:
    """A run of layers as interpolated blocks, from the top down, for one angle of a tile."""

    coefficients: Matrices
    """The coefficients of the interpolating functions, with shape (2, 2, blocks, terms)."""
    basis: Callable[[slice], Matrices]
    """Returns the interpolating functions at a slice of the tile's wavelengths, as (terms, wavelengths)."""
    admittance: float
    """The typical admittance Y₀."""
    error: Floats
    """The estimated absolute error of each block's matrix."""
    pull_back: PullBack
    """Converts a cost's derivatives by `coefficients` into those by the layers."""

    def propagate(self, fields: Fields, angle_error: Floats, peak_error: Floats) -> None:
        """Carry `fields` up in place, and update the error estimates of `block_kernels.propagate_blocks`."""
        from fabkit.solvers.tmm import block_kernels

        upward = np.arange(len(self.error) - 1, -1, -1)
        for columns in self._column_batches(len(angle_error)):
            matrices = multiply_entries(self.coefficients, self.basis(columns))
            state = fields.row(columns), angle_error[columns], peak_error[columns]
            block_kernels.propagate_blocks(matrices, upward, self.error, self.admittance, *state)

    def sensitivities(
        self, slopes: Floats, under: Fields, over: Fields, adjoint: Fields | None, weight: Complexes
    ) -> Floats:
        """Return Re Σ weight · ∂W by each layer's parameter and thickness, as `kernels.sensitivities` does.

        W = E′H − H′E is the Wronskian of the field with the `adjoint` field (E′, H′), summed here over the
        wavelengths. The result has the shape (2, layers). `under` and `over` are the fields before and after
        `propagate`. `adjoint` is carried down in place, and is None if the field is its own adjoint.
        """
        from fabkit.solvers.tmm import block_kernels

        g_to_h = 1j * self.admittance
        if adjoint is None:
            row, weight = np.zeros((2, len(weight)), complex), weight * g_to_h * np.exp(2 * over.log_scale[0])
        else:
            row = np.vstack([adjoint.h, g_to_h * adjoint.e])
            weight = weight * np.exp(over.log_scale[0] + adjoint.log_scale[0])
        by_coefficient = np.zeros_like(self.coefficients)
        for columns in self._column_batches(len(weight)):
            basis, carried = self.basis(columns), row[:, columns].copy()
            matrices = multiply_entries(self.coefficients, basis)
            e, g = under.e[0, columns], under.h[0, columns] / g_to_h
            by_matrix = block_kernels.cotangents(matrices, e, g, carried, weight[columns], adjoint is None)
            row[:, columns] = carried
            by_entry = by_matrix if np.iscomplexobj(by_coefficient) else by_matrix.real.copy()
            by_coefficient += multiply_entries(by_entry, basis.T)
        if adjoint is not None:
            adjoint.e[0], adjoint.h[0] = row[1] / g_to_h, row[0]
            adjoint.log_scale[0] += over.log_scale[0] - under.log_scale[0]
        return self.pull_back(by_coefficient, slopes)

    def _column_batches(self, count: int) -> list[slice]:
        """Return slices that divide `count` wavelengths into batches of 64 to `MAX_COLUMNS`."""
        from fabkit.solvers.tmm.block_kernels import MAX_COLUMNS

        width = min(MAX_COLUMNS, max(64, _MATRICES_AT_ONCE // len(self.error)))
        return [slice(start, start + width) for start in range(0, count, width)]


def multiply_entries(matrices: Matrices, weights: Matrices) -> Matrices:
    """Return `matrices @ weights` over the last axis, computed as a single matrix product."""
    return (matrices.reshape(-1, matrices.shape[-1]) @ weights).reshape(*matrices.shape[:-1], -1)


def block_gains(matrices: Matrices) -> Floats:
    """Return the largest magnitude of any entry of each block, over all its wavelengths."""
    return np.asarray(np.abs(matrices).max(axis=(0, 1)).max(axis=1))


def block_edges(sizes: Floats, block_size: float) -> Ints:
    """Return the number of each block's first layer, followed by the total number of layers.

    The layers' `sizes` sum to `block_size` in each block but the last, to within one layer.
    """
    filled = np.floor(np.cumsum(sizes) / block_size)
    return np.concatenate([[0], 1 + np.flatnonzero(filled[1:] != filled[:-1]), [len(sizes)]])


def at_columns(layers: Layers, light: Light, columns: Ints) -> tuple[Layers, Light]:
    """Return the layers and the illumination, restricted to these `columns` of the tile."""
    taken, index = light.columns.start + columns, layers.index
    if isinstance(index, IndexBlend):
        index = replace(index, table=index.table.take(taken, axis=1))
    ambient = np.asarray(light.ambient)[taken] if np.ndim(light.ambient) else light.ambient
    restricted = Light(light.all_wavelengths[taken], slice(0, None), light.cosines, ambient, light.is_p)
    return Layers(index, layers.thickness_nm), restricted


class BlockSampler:
    """The exact matrices of blocks at the nodes, and their derivatives, by the layer-by-layer kernels.

    `nodes` index the tile's wavelengths, `edges` bound the blocks, and `admittance` is Y₀. A matrix's two
    columns are the fields that grow from (1, 0) and from (0, 1), so each node is solved twice.
    """

    def __init__(self, layers: Layers, light: Light, nodes: Ints, edges: Ints, admittance: float) -> None:
        layers, light = at_columns(layers, light, np.tile(nodes, 2))
        table, first, weights, thickness = kernel_layers(layers, light)
        self._runs = [slice(*ends) for ends in pairwise(edges.tolist())]
        self._blocks = [(table, first[run], weights[run], thickness[run]) for run in self._runs]
        self._light = light.kernel_arguments()
        self._g_to_h = 1j * admittance
        self._units = np.repeat([[1, 0], [0, self._g_to_h]], len(nodes), axis=1)

    def matrices(self) -> Complexes:
        """Return the blocks' matrices at the nodes. Their scale is capped at exp(50), to avoid overflow."""
        from fabkit.solvers.tmm import kernels

        e, h = (np.tile(unit, (len(self._blocks), 1, 1)) for unit in self._units)
        log_scale = np.zeros(e.shape)
        for block, layers in enumerate(self._blocks):
            kernels.propagate(layers, self._light, (e[block], h[block], log_scale[block]))
        fields = np.array([e, h / self._g_to_h]) * np.exp(np.minimum(log_scale, 50))
        return np.ascontiguousarray(fields.reshape(2, len(self._blocks), 2, -1).swapaxes(1, 2))

    def pull_back(self, by_matrix: Matrices, slopes: Floats) -> Floats:
        """Return a cost's derivatives (2, layers) from those by `matrices`, as a `PullBack` does."""
        from fabkit.solvers.tmm import kernels

        count = self._units.shape[1]
        by_e, by_g = np.ascontiguousarray(by_matrix.swapaxes(1, 2), complex).reshape(2, -1, count)
        by_h, ones = by_g / self._g_to_h, np.ones(count, complex)
        units = (self._units[0], self._units[1], np.zeros(count))
        sums = []
        for block, (run, layers) in enumerate(zip(self._runs, self._blocks, strict=True)):
            adjoint = by_h[block], by_e[block], np.zeros(count)
            sums.append(kernels.sensitivities(layers, slopes[run], self._light, units, adjoint, ones))
        return np.hstack(sums)
