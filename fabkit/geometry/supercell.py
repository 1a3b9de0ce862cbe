"""The Fourier coefficients of a rectangular supercell around one defect, as it is fabricated.

The coefficients are a sum over the sizes of hole. Each term is the form factor of one hole, times the
structure factor of the sites that have that size. Lengths are in lattice periods, from the centre of the
defect. Rows of lattice sites run along x, and a strip is the rectangle of solid that forms a nanobeam.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.geometry.cell import Cell, PolygonRegion, Region
from fabkit.geometry.defects import DefectGeometry
from fabkit.geometry.fabrication import Fabrication, fabricate, offset_cell
from fabkit.geometry.fourier import MaxOrders, Medium, coefficients
from fabkit.geometry.motif import transform_shape
from fabkit.geometry.regions import disjoint_regions, outline_of


def supercell_coefficients(
    geometry: DefectGeometry,
    size: tuple[int, int],
    lengths: tuple[float, float],
    fabrication: Fabrication,
    wall_offset: float,
    orders: MaxOrders,
    origin: Floats,
) -> tuple[Complexes, Complexes]:
    """Return the Fourier coefficients of ε and 1/ε about `origin`, for Fourier orders up to ±`orders`.

    The supercell has `size` columns and rows of sites, and these `lengths` along x and y. The fabricated
    solid is grown by a further `wall_offset`, as it is at some depth of a sloped sidewall.
    """
    motif, groups = geometry.motif, defaultdict(list)
    for site in geometry.sites(*size):
        if (scale := geometry.change(*site).scale) > 0:
            x, y = geometry.position(*site)
            # A hole in a nanobeam cuts the strip differently at each y, so y is part of its form factor.
            groups[scale, round(y, 9) if motif.is_beam else 0.0].append((x, 0.0 if motif.is_beam else y))
    g_x, g_y = (np.arange(-n, n + 1) / length for n, length in zip(orders, lengths, strict=True))

    def structure_factor(positions: list[tuple[float, float]]) -> Complexes:
        """Return the sum of exp(−2πi g·r) over the sites r."""
        x, y = (positions - origin).T
        return np.exp(-2j * np.pi * np.outer(g_x, x)) @ np.exp(-2j * np.pi * np.outer(g_y, y)).T

    def form_factor(background: float, shapes: tuple[Region, ...], orders: MaxOrders) -> Complexes:
        """Return the coefficients of ε and 1/ε for `shapes` alone in the supercell, as fabricated."""
        cell = fabricate(Cell(np.diag(lengths), background, shapes), fabrication)
        cell = offset_cell(cell, wall_offset) if wall_offset else cell
        return np.array(coefficients(Medium(cell, *disjoint_regions(cell)), orders))

    tables = np.zeros((2, len(g_x), len(g_y)), dtype=complex)
    strips = tuple(_extend_strip(strip, lengths[0]) for strip in motif.strips)
    tables[:, orders[0]] = form_factor(motif.host_epsilon, strips, (1, orders[1]))[:, 1]
    bare, tables = tables, tables * structure_factor([(0.0, 0.0)])
    margin = 2 * (abs(fabrication.edge_error) + abs(wall_offset)) + 1e-6
    for (scale, height), positions in groups.items():
        shapes = tuple(transform_shape(shape, np.array([0, height]), scale) for shape in motif.shapes)
        if (host := _epsilon_under(shapes, strips, motif.host_epsilon, margin)) is None:
            form = form_factor(motif.host_epsilon, (*strips, *shapes), orders) - bare
        else:
            form = form_factor(host, shapes, orders)
            form[:, orders[0], orders[1]] -= host, 1 / host
        tables += form * structure_factor(positions)
    return tables[0], tables[1]


def _epsilon_under(
    shapes: tuple[Region, ...], strips: tuple[PolygonRegion, ...], host: float, margin: float
) -> float | None:
    """Return the uniform ε on which a site's shapes lie, or None if a strip's sidewall is within `margin`."""
    heights = np.concatenate([outline_of(shape)[:, 1] for shape in shapes])
    low, high = heights.min() - margin, heights.max() + margin
    for strip in strips:
        bottom, top = strip.vertices[:, 1].min(), strip.vertices[:, 1].max()
        if low < bottom < high or low < top < high:
            return None
        host = strip.epsilon if bottom < low < top else host
    return host


def _extend_strip(strip: PolygonRegion, length: float) -> PolygonRegion:
    """Return a nanobeam's rectangular strip, extended along x to span a supercell of this `length`."""
    x, y = strip.vertices.T
    return replace(strip, vertices=np.column_stack([np.sign(x - x.mean()) * length / 2, y]))
