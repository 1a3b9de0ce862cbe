"""The derivatives of a supercell's smoothed tensor η = 1/ε with respect to each hole's position and size.

The smoothing is local, so moving one hole changes η only on a small *patch* of the grid around it. That
change follows from the hole's own form factor in a cell the size of the patch, at a cost that does not depend
on the supercell. A hole's three *motions* are its shifts along x and y, in periods, and its scale factor.

A mirror plane leaves only one half of the grid stored, and the part of a patch beyond it is folded back.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import shapely

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.geometry.defects import DefectGeometry, SiteIndex
from fabkit.geometry.supercell import hole_coefficients
from fabkit.solvers.numerics.linalg import Fields
from fabkit.solvers.permittivity.layered import combine_depths, eta_tensor
from fabkit.solvers.slab.defects.axes import Axis
from fabkit.solvers.slab.defects.operator import SupercellOperator
from fabkit.solvers.slab.defects.supercell import Supercell

_PAIRS = (0, 0), (1, 1), (0, 1), (2, 2), (0, 2), (1, 2)
"""The two Cartesian indices of each stored component of η."""
_MARGIN = 5
"""The grid steps by which a patch extends beyond its hole. The filter has fallen below 1e-6 there."""
_FORM_FACTOR_STEP = 1e-3
"""The step of the central differences of a form factor. A blurred outline is a polygon that is traced on a
grid, so a much smaller step would amplify its roughness."""
_SMOOTHING_STEP = 1e-6
"""The step of the difference through the smoothing, which is analytic and in double precision."""


@dataclass(frozen=True, eq=False)
class HolePatch:
    """The derivatives of η with respect to the motions of one hole.

    Attributes:
        columns, rows: the index on the stored grid of each of the patch's points along x, and along y.
        x_signs, y_signs: −1 where a point was folded back through a mirror plane, and otherwise +1.
        eta: the derivatives, with the shape (motions, components, depths, rows, columns). The off-diagonal
            components have the signs that they take when they are folded back.
    """

    columns: Ints
    rows: Ints
    x_signs: Ints
    y_signs: Ints
    eta: Floats

    def gradient(self, sensitivities: Fields) -> Fields:
        """Return Σ S ∂η over the patch, as (..., motions), for S as (..., components, depths, y, x)."""
        return np.einsum(
            "...cdyx,mcdyx->...m", sensitivities[..., self.rows[:, None], self.columns], self.eta
        )

    def add_to(self, change: Fields, motions: Floats, parities: tuple[int, ...]) -> None:
        """Add the effect of these motions to a `change` of η, with their mirror images of these parities."""
        weights = np.outer(
            np.where(self.y_signs < 0, parities[1], 1), np.where(self.x_signs < 0, parities[0], 1)
        )
        points: Any = ..., self.rows[:, None], self.columns
        np.add.at(change, points, np.tensordot(motions, self.eta, 1) * weights)


def eta_sensitivity(
    operator: SupercellOperator, left: Sequence[Fields], right: Sequence[Fields]
) -> Complexes:
    """Return the derivative of Σ Dᵀ η D′ with respect to η at each point, as (components, depths, y, x).

    `left` and `right` are the three components of D and D′ on the grid, for one field each.
    """
    first, second = (combine_depths(operator.sampling.to_samples, parts) for parts in (left, right))
    return products_by_component(first, second, operator.eta.shape)


def products_by_component(
    first: Sequence[Fields], second: Sequence[Fields], shape: tuple[int, ...]
) -> Complexes:
    """Return the factors on an η of this `shape` in Σ Dᵀ η D′, for components as (1, samples, y, x)."""
    products = []
    for i, j in _PAIRS[: shape[0]]:
        product = first[i][0] * second[j][0] + (first[j][0] * second[i][0] if i != j else 0)
        products.append(product if shape[1] > 1 else product.sum(axis=0, keepdims=True))
    return np.array(products)


def mirror_image(
    geometry: DefectGeometry, site: SiteIndex, parities: tuple[int, int]
) -> tuple[SiteIndex, Ints]:
    """Return a site's image on the stored side of the mirror planes in use, and the signs that reflect it."""
    point = geometry.lattice_point(*site)
    signs = np.where((point < -1e-6) & (np.array(parities) != 0), -1, 1)
    image = geometry.site_at(point * signs)
    assert image is not None
    return image, signs


def hole_patches(
    supercell: Supercell, operator: SupercellOperator, sites: Sequence[SiteIndex]
) -> dict[SiteIndex, HolePatch]:
    """Return the patch of each of these sites, which must have holes, on the grid of the `operator`.

    Each hole is fabricated as if it had no neighbours. That holds to 0.1% if the veins between holes are
    wider than 3.5 times the lithography blur.
    """
    structure, axes = supercell.structure, operator.axes
    geometry, fabrication, slope = structure.geometry, structure.fabrication, structure.slope
    motif, shape = geometry.motif, (axes[0].points, axes[1].points)
    steps = np.divide(supercell.lengths, shape)
    scales = [geometry.change(*site).scale for site in sites]
    growth = abs(fabrication.edge_error) + fabrication.blur + abs(slope) * max(operator.sampling.depths)
    reach = np.abs(shapely.get_coordinates(motif.outline)).max(axis=0) * max(scales, default=1) + growth
    size = tuple(2 * math.ceil(half) for half in reach / steps + _MARGIN)
    smoothing, orders = supercell.smoothing((size[0], size[1]), steps)
    g_x, g_y = np.ix_(
        *(np.arange(-n, n + 1) / length for n, length in zip(orders, steps * size, strict=True))
    )

    @cache
    def form_factor_derivatives(y: float, scale: float, depth: float) -> Complexes:
        """Return the derivatives (motions, 2, orders, orders) of the tables of a hole at (0, y)."""

        def neighbours(shift: float, growth: float) -> list[Complexes]:
            holes = ((y + sign * shift, scale + sign * growth) for sign in (1, -1))
            return [
                hole_coefficients(motif, *hole, fabrication, slope * depth, steps * size, orders)
                for hole in holes
            ]

        step = _FORM_FACTOR_STEP * min(scale, 1)
        larger, smaller = neighbours(0, step)
        along_x, along_y = (-1j * np.pi * g * (larger + smaller) for g in (g_x, g_y))
        if motif.is_beam:  # The beam's sidewalls stay where they are.
            along_y = np.subtract(*neighbours(step, 0)) / (2 * step)
        return np.array([along_x, along_y, (larger - smaller) / (2 * step)])

    whole = [supercell.filtered(shape, depth)[1] for depth in operator.sampling.depths]
    patches = {}
    for site, scale in zip(sites, scales, strict=True):
        center = geometry.position(*site)
        corner = np.round(center / steps + np.subtract(shape, size) / 2).astype(int)
        columns, rows = (
            (start + np.arange(n)) % total for start, n, total in zip(corner, size, shape, strict=True)
        )
        y = float(center[1]) * motif.is_beam
        offset = center - (0, y) - (corner + 0.5 - np.divide(shape, 2)) * steps
        phases = np.exp(-2j * np.pi * g_x * offset[0]) * np.exp(-2j * np.pi * g_y * offset[1])
        by_depth = []
        for depth, filtered in zip(operator.sampling.depths, whole, strict=True):
            changes = smoothing.filtered(*(form_factor_derivatives(y, scale, depth) * phases).swapaxes(0, 1))
            # The unchanged fields come first, followed by those after a step in each motion.
            moved = filtered[:, None, columns[:, None], rows] + _SMOOTHING_STEP * np.insert(
                changes, 0, 0, axis=1
            )
            eta = eta_tensor(smoothing.averages(moved), slope)
            by_depth.append((eta[:, 1:] - eta[:, :1]) / _SMOOTHING_STEP)
        (columns, x_signs), (rows, y_signs) = _folded(axes[0], columns), _folded(axes[1], rows)
        signs = x_signs, y_signs[:, None], 1
        eta = np.transpose(by_depth, (2, 1, 0, 4, 3))
        for component, (i, j) in enumerate(_PAIRS[: eta.shape[1]]):
            eta[:, component] *= signs[i] * signs[j]
        patches[site] = HolePatch(columns, rows, x_signs, y_signs, eta)
    return patches


def _folded(axis: Axis, indices: Ints) -> tuple[Ints, Ints]:
    """Return indices of an axis's whole grid as those of its stored part, with −1 for each reflection."""
    if not axis.parity:
        return indices, np.ones_like(indices)
    from_middle = indices - axis.points // 2
    return np.maximum(from_middle, -1 - from_middle), np.where(from_middle < 0, -1, 1)
