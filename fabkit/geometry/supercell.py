"""The Fourier coefficients of a rectangular supercell around one defect, as it is fabricated.

The coefficients are those of the unpatterned film or nanobeam, plus a sum over the distinct local
environments (see `environments`). Each term is a form factor, which is the transform of what the holes change
in that environment, times the structure factor of the sites that have it. Lengths are in lattice periods,
from the centre of the defect. Rows of sites run along x, and a strip is a rectangle that forms a nanobeam.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import shapely

from fabkit.core.arrays import Complexes, Floats
from fabkit.geometry.cell import Cell, Region
from fabkit.geometry.defects import DefectGeometry, strip_of_length
from fabkit.geometry.environments import Environment, Placements, environments
from fabkit.geometry.fabrication import Fabrication, fabricate, offset_cell
from fabkit.geometry.fourier import MaxOrders, Medium, coefficients
from fabkit.geometry.motif import Motif, polygon_of, regions_of, transform_shape
from fabkit.geometry.regions import Ring, disjoint_regions

Term = tuple[Medium, Placements]
"""A medium whose coefficients, less its background, are a form factor, and the places where it occurs."""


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
    g_x, g_y = (np.arange(-n, n + 1) / length for n, length in zip(orders, lengths, strict=True))

    def structure_factor(positions: list[Floats]) -> Complexes:
        """Return the sum of exp(−2πi g·r) over the sites r."""
        x, y = (positions - origin).T
        return np.exp(-2j * np.pi * np.outer(g_x, x)) @ np.exp(-2j * np.pi * np.outer(g_y, y)).T

    bare, terms = _terms(geometry, size, lengths, fabrication, wall_offset)
    tables = np.zeros((2, len(g_x), len(g_y)), dtype=complex)
    tables[:, orders[0]] = np.array(coefficients(bare, (1, orders[1])))[:, 1]
    tables *= structure_factor([np.zeros(2)])
    for medium, placements in terms:
        form_factors = _form_factors(medium, orders)
        for (x_sign, y_sign), positions in placements.items():
            phases = structure_factor(positions)
            for table, form_factor in zip(tables, form_factors, strict=True):
                table += form_factor[::x_sign, ::y_sign] * phases
    return tables[0], tables[1]


def hole_coefficients(
    motif: Motif,
    y: float,
    scale: float,
    fabrication: Fabrication,
    wall_offset: float,
    lengths: Floats,
    orders: MaxOrders,
) -> Complexes:
    """Return what one hole at (0, `y`) adds to the tables of ε and 1/ε of a cell with these `lengths`.

    The hole is fabricated as if it had no neighbours.
    """
    environment = Environment(((0.0, y, scale),), None, None if motif.is_beam else motif.host_epsilon)
    medium = _contribution(motif, environment, fabrication, wall_offset, np.diag(lengths))
    return np.array(_form_factors(medium, orders))


def _form_factors(medium: Medium, orders: MaxOrders) -> tuple[Complexes, Complexes]:
    """Return the tables of ε and 1/ε of a medium, less those of its background."""
    epsilon, inverse = coefficients(medium, orders)
    epsilon[orders] -= medium.cell.background
    inverse[orders] -= 1 / medium.cell.background
    return epsilon, inverse


@lru_cache(maxsize=16)
def _terms(
    geometry: DefectGeometry,
    size: tuple[int, int],
    lengths: tuple[float, float],
    fabrication: Fabrication,
    wall_offset: float,
) -> tuple[Medium, list[Term]]:
    """Return the supercell without its holes, and the terms that they add. Neither depends on the grid."""
    motif, vectors = geometry.motif, np.diag(lengths)
    strips = Cell(
        vectors, motif.host_epsilon, tuple(strip_of_length(strip, lengths[0]) for strip in motif.strips)
    )
    bare = offset_cell(fabricate(strips, fabrication), wall_offset)
    terms = [
        (_contribution(motif, environment, fabrication, wall_offset, vectors), placements)
        for environment, placements in environments(geometry, size, lengths, fabrication, wall_offset).items()
    ]
    return Medium(bare, *disjoint_regions(bare)), terms


def _contribution(
    motif: Motif, environment: Environment, fabrication: Fabrication, wall_offset: float, vectors: Floats
) -> Medium:
    """Return the change that the holes make to an environment, as a medium in the supercell of `vectors`.

    The environment is fabricated in a cell of its own, which is so large that its images are out of range.
    The rings of the strips alone, reversed, cancel those parts of the strips that the holes leave unchanged.
    """
    corners = np.vstack([shapely.get_coordinates(motif.outline), *(strip.vertices for strip in motif.strips)])
    extents = [
        np.abs([x, y]) + max(scale, 1) * np.abs(corners).max(axis=0) for x, y, scale in environment.holes
    ]
    half_size = np.max([*extents, *np.abs(np.reshape(environment.tile or (0, 0), (-1, 2)))], axis=0)
    margin = 3 * fabrication.blur + 5 * (abs(fabrication.edge_error) + abs(wall_offset)) + 0.1
    width, height = (math.ceil(2 * (half + margin)) for half in half_size)
    tile = shapely.box(*environment.tile or (-width / 2, -height / 2, width / 2, height / 2))

    def medium_with(holes: tuple[tuple[float, ...], ...]) -> Medium:
        top = _fabricated_patch(motif, holes, environment.host, (width, height), fabrication)
        cell = offset_cell(top, wall_offset)
        # Overlaps are resolved in the cell that has a corner at the origin, so the shapes are moved there.
        shift = np.array([width, height]) / 2
        parts = (part for shape in cell.shapes for part in _parts_in(tile, shape, width))
        ellipses, rings = disjoint_regions(
            replace(cell, shapes=tuple(transform_shape(part, shift) for part in parts))
        )
        to_supercell = cell.vectors @ np.linalg.inv(vectors)
        return Medium(
            Cell(vectors, cell.background, (*motif.strips, *motif.shapes, *cell.shapes)),
            tuple(
                replace(one, center=(one.center[0] - shift[0], one.center[1] - shift[1])) for one in ellipses
            ),
            tuple(Ring((ring.vertices - 0.5) @ to_supercell, ring.epsilon) for ring in rings),
        )

    medium = medium_with(environment.holes)
    if environment.host is not None:
        return medium
    reversed_rings = (Ring(ring.vertices[::-1], ring.epsilon) for ring in medium_with(()).rings)
    return replace(medium, rings=(*medium.rings, *reversed_rings))


@lru_cache(maxsize=256)
def _fabricated_patch(
    motif: Motif,
    holes: tuple[tuple[float, ...], ...],
    host: float | None,
    size: tuple[int, int],
    fabrication: Fabrication,
) -> Cell:
    """Return some holes as fabricated in a cell of this `size`, on a uniform `host` or else on the strips."""
    strips = [strip_of_length(strip, size[0]) for strip in motif.strips if host is None]
    shapes = [
        transform_shape(shape, np.array([x, y]), scale) for shape in motif.shapes for x, y, scale in holes
    ]
    background = motif.host_epsilon if host is None else host
    return fabricate(Cell(np.diag(size).astype(float), background, (*strips, *shapes)), fabrication)


def _parts_in(tile: shapely.Polygon, shape: Region, period: float) -> tuple[Region, ...]:
    """Return the parts of a shape, and of its images a `period` away along x, that lie in a tile."""
    if tile.contains(polygon_of(shape)):
        return (shape,)
    images = (polygon_of(transform_shape(shape, np.array([x, 0]))) for x in (-period, 0, period))
    return sum((regions_of(image.intersection(tile), shape.epsilon) for image in images), ())
