"""A rectangular supercell around one defect, and its smoothed tensor η = 1/ε on a grid.

The Fourier coefficients of ε are a sum over the sizes of hole. Each term is the form factor of one hole,
times the structure factor of the sites that have that size. Lengths are in lattice periods, from the centre
of the defect. Rows of lattice sites run along x, as does a waveguide or a nanobeam. The pitch is the distance
between the sites of a row, and a strip is the rectangle of solid that forms a nanobeam.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.geometry.cell import Cell, Polarization, PolygonRegion, Region
from fabkit.geometry.defects import DefectGeometry
from fabkit.geometry.edge_error import offset_edges
from fabkit.geometry.fourier import MaxOrders, Medium, coefficients
from fabkit.geometry.motif import transform_shape
from fabkit.geometry.regions import disjoint_regions, outline_of
from fabkit.solvers.pwe.smoothing import smoothed_averages
from fabkit.solvers.slab.film import CladFilm


@dataclass(frozen=True, eq=False)
class DefectStructure:
    """A lattice with one defect, and the film that it lies in.

    Attributes:
        film: the film and its claddings, or None for a 2D crystal.
        polarization: the polarisation of the band gap.
        edge_error: the fabrication offset of every sidewall, in periods. It is positive outward from the
            solid.
        grids: a cache of η for each supercell and grid. Copies with another film share it.
    """

    geometry: DefectGeometry
    film: CladFilm | None
    polarization: Polarization = "TE"
    edge_error: float = 0.0
    grids: dict[tuple[object, ...], Floats] = field(default_factory=dict, repr=False)

    @property
    def is_beam(self) -> bool:
        return self.geometry.motif.is_beam

    @property
    def epsilons(self) -> list[float]:
        """The distinct permittivities in the film, in ascending order."""
        motif = self.geometry.motif
        return sorted({motif.host_epsilon, *(shape.epsilon for shape in (*motif.strips, *motif.shapes))})


@dataclass(frozen=True, eq=False)
class Supercell:
    """A rectangle of `columns` × `rows` lattice sites. For a nanobeam, `rows` is its width in periods."""

    structure: DefectStructure
    columns: int
    rows: int

    @cached_property
    def lengths(self) -> tuple[float, float]:
        """The lengths along x and y, including any shift of the lattice by a taper or a wider waveguide."""
        geometry = self.structure.geometry
        height = 1.0 if self.structure.is_beam else geometry.row_height
        x, y = geometry.lattice_shift
        return self.columns * geometry.pitch + 2 * x, self.rows * height + 2 * y

    def grid_shape(self, resolution: float) -> tuple[int, int]:
        """Return the even numbers of grid points along x and y, for about `resolution` points per period.

        The pitch and the row spacing each get a whole number of points, so that regular sites see the same
        grid.
        """
        geometry = self.structure.geometry
        step = min(1.0, math.sqrt(geometry.pitch * geometry.row_height)) / resolution
        per_column = 2 * max(1, round(geometry.pitch / step / 2))
        per_row = resolution if self.structure.is_beam else max(1, round(geometry.row_height / step))
        height = 1.0 if self.structure.is_beam else geometry.row_height
        counts = self.lengths[0] / geometry.pitch * per_column, self.lengths[1] / height * per_row
        return 2 * round(counts[0] / 2), 2 * round(counts[1] / 2)

    def eta(self, shape: tuple[int, int]) -> Floats:
        """Return ηxx, ηyy, ηxy and ηzz with shape (4, y, x), on a grid of `shape` points along x and y.

        The points lie at the centres of the grid's cells, as those of an `Axis` do. The result is cached.
        """
        structure, grids = self.structure, self.structure.grids
        key = structure.geometry, structure.edge_error, self.columns, self.rows, shape
        if key not in grids:
            grids[key] = self._smoothed_eta(shape)
        return grids[key]

    def _smoothed_eta(self, shape: tuple[int, int]) -> Floats:
        """Compute `eta` by anisotropic subpixel smoothing of the exact Fourier coefficients."""
        steps = np.divide(self.lengths, shape)
        step = math.sqrt(steps.prod())
        max_orders = math.ceil(self.lengths[0] / step), math.ceil(self.lengths[1] / step)
        origin = (steps - self.lengths) / 2
        # The Fourier tables are passed in, so the medium's shapes serve only to give the range of ε.
        motif = self.structure.geometry.motif
        medium = Medium(
            Cell(np.diag(self.lengths), motif.host_epsilon, (*motif.strips, *motif.shapes)), (), ()
        )
        tables = self._fourier_tables(max_orders, origin)
        # These are η for fields parallel and perpendicular to a sidewall, and exp(2iφ) of its normal.
        parallel, perpendicular, normal = smoothed_averages(medium, shape, step, max_orders, tables)
        mean, skew = (parallel + perpendicular) / 2, (perpendicular - parallel) / 2 * normal
        return np.array([(mean + skew.real).T, (mean - skew.real).T, skew.imag.T, parallel.T])

    def _fourier_tables(self, orders: MaxOrders, origin: Floats) -> tuple[Complexes, Complexes]:
        """Return the Fourier coefficients of ε and 1/ε about `origin`, for Fourier orders up to ±`orders`."""
        geometry, is_beam = self.structure.geometry, self.structure.is_beam
        groups = defaultdict(list)
        for site in geometry.sites(self.columns, self.rows):
            if (scale := geometry.change(*site).scale) > 0:
                x, y = geometry.position(*site)
                # A hole in a nanobeam cuts the strip differently at each y, so y is part of its form factor.
                groups[scale, round(y, 9) if is_beam else 0.0].append((x, 0.0 if is_beam else y))
        g_x, g_y = (np.arange(-n, n + 1) / length for n, length in zip(orders, self.lengths, strict=True))

        def structure_factor(positions: list[tuple[float, float]]) -> Complexes:
            """Return the sum of exp(−2πi g·r) over the sites r."""
            x, y = (positions - origin).T
            return np.exp(-2j * np.pi * np.outer(g_x, x)) @ np.exp(-2j * np.pi * np.outer(g_y, y)).T

        motif = geometry.motif
        tables = np.zeros((2, len(g_x), len(g_y)), dtype=complex)
        strips = tuple(_extend_strip(strip, self.lengths[0]) for strip in motif.strips)
        tables[:, orders[0]] = self._form_factor(motif.host_epsilon, strips, (1, orders[1]))[:, 1]
        bare, tables = tables, tables * structure_factor([(0.0, 0.0)])
        for (scale, height), positions in groups.items():
            shapes = tuple(transform_shape(shape, np.array([0, height]), scale) for shape in motif.shapes)
            if (host := self._epsilon_under(shapes, strips)) is None:
                form = self._form_factor(motif.host_epsilon, (*strips, *shapes), orders) - bare
            else:
                form = self._form_factor(host, shapes, orders)
                form[:, orders[0], orders[1]] -= host, 1 / host
            tables += form * structure_factor(positions)
        return tables[0], tables[1]

    def _form_factor(self, background: float, shapes: tuple[Region, ...], orders: MaxOrders) -> Complexes:
        """Return the coefficients of ε and 1/ε for `shapes` alone in the supercell, with the edge error."""
        cell = Cell(np.diag(self.lengths), background, shapes)
        if self.structure.edge_error:
            cell = offset_edges(cell, self.structure.edge_error)
        return np.array(coefficients(Medium(cell, *disjoint_regions(cell)), orders))

    def _epsilon_under(self, shapes: tuple[Region, ...], strips: tuple[PolygonRegion, ...]) -> float | None:
        """Return the uniform ε on which a site's shapes lie, or None if they may touch a strip's sidewall.

        The clearance is twice the edge error, since both the shape's sidewall and the strip's move by it.
        """
        heights = np.concatenate([outline_of(shape)[:, 1] for shape in shapes])
        margin, host = 2 * abs(self.structure.edge_error) + 1e-6, self.structure.geometry.motif.host_epsilon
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
