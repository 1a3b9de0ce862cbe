"""A rectangle of lattice around one defect, and its smoothed 1/ε on a grid.

Its Fourier coefficients are a form factor for each size of hole, times a structure factor.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.geometry.cell import Cell, Polarization, PolygonRegion, Region
from fabkit.geometry.defects import DefectGeometry
from fabkit.geometry.edge_error import moved_edges
from fabkit.geometry.fourier import Medium, Reach, coefficients
from fabkit.geometry.motif import transformed
from fabkit.geometry.regions import disjoint_regions, outline_of
from fabkit.solvers.pwe.smoothing import smoothed_averages
from fabkit.solvers.slab.film import CladFilm


@dataclass(frozen=True, eq=False)
class DefectStructure:
    """A lattice with one defect, and the film that it lies in.

    Attributes:
        film: None if the holes are deep, and the problem 2D.
        polarization: that of the gap.
        edge_error: how far every edge moves, in periods. Positive is more solid.
        grids: η on each supercell's grid that has been asked for. Copies with another film share them.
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
        motif = self.geometry.motif
        return sorted({motif.host, *(shape.epsilon for shape in (*motif.strips, *motif.shapes))})


@dataclass(frozen=True, eq=False)
class Supercell:
    """`columns` × `rows` sites. For a beam, `rows` is the supercell's whole width, in periods."""

    structure: DefectStructure
    columns: int
    rows: int

    @cached_property
    def lengths(self) -> tuple[float, float]:
        geometry = self.structure.geometry
        height = 1.0 if self.structure.is_beam else geometry.row_height
        x, y = geometry.spread
        return self.columns * geometry.pitch + 2 * x, self.rows * height + 2 * y

    def grid_shape(self, resolution: float) -> tuple[int, int]:
        """An even count of points along each side. In a crystal, all regular sites see the same grid."""
        geometry = self.structure.geometry
        step = min(1.0, math.sqrt(geometry.pitch * geometry.row_height)) / resolution
        per_column = 2 * max(1, round(geometry.pitch / step / 2))
        per_row = resolution if self.structure.is_beam else max(1, round(geometry.row_height / step))
        height = 1.0 if self.structure.is_beam else geometry.row_height
        counts = self.lengths[0] / geometry.pitch * per_column, self.lengths[1] / height * per_row
        return 2 * round(counts[0] / 2), 2 * round(counts[1] / 2)

    def eta(self, shape: tuple[int, int]) -> Floats:
        """ηxx, ηyy, ηxy and ηzz at the places of an `Axis`, as (4, y, x)."""
        structure, grids = self.structure, self.structure.grids
        key = structure.geometry, structure.edge_error, self.columns, self.rows, shape
        if key not in grids:
            grids[key] = self._smoothed(shape)
        return grids[key]

    def _smoothed(self, shape: tuple[int, int]) -> Floats:
        steps = np.divide(self.lengths, shape)
        step = math.sqrt(steps.prod())
        reach = math.ceil(self.lengths[0] / step), math.ceil(self.lengths[1] / step)
        origin = (steps - self.lengths) / 2
        motif = self.structure.geometry.motif  # with the tables given, shapes only tell the range of ε
        medium = Medium(Cell(np.diag(self.lengths), motif.host, (*motif.strips, *motif.shapes)), (), ())
        along, across, normal = smoothed_averages(medium, shape, step, reach, self._tables(reach, origin))
        mean, skew = (along + across) / 2, (across - along) / 2 * normal
        return np.array([(mean + skew.real).T, (mean - skew.real).T, skew.imag.T, along.T])

    def _tables(self, reach: Reach, origin: Floats) -> tuple[Complexes, Complexes]:
        """The coefficients of ε and 1/ε about `origin`."""
        geometry, is_beam = self.structure.geometry, self.structure.is_beam
        alike = defaultdict(list)
        for site in geometry.sites(self.columns, self.rows):
            if (scale := geometry.change(*site).scale) > 0:
                x, y = geometry.position(*site)
                # A hole in a beam cuts the strip differently at each height.
                alike[scale, round(y, 9) if is_beam else 0.0].append((x, 0.0 if is_beam else y))
        waves = [
            np.arange(-most, most + 1) / length for most, length in zip(reach, self.lengths, strict=True)
        ]

        def structure_factor(places: list[tuple[float, float]]) -> Complexes:
            along, across = (
                np.exp(-2j * np.pi * np.outer(wave, place))
                for wave, place in zip(waves, (places - origin).T, strict=True)
            )
            return np.asarray(along @ across.T)

        motif = geometry.motif
        tables = np.zeros((2, len(waves[0]), len(waves[1])), dtype=complex)
        strips = tuple(_lengthened(strip, self.lengths[0]) for strip in motif.strips)
        tables[:, reach[0]] = self._painted(motif.host, strips, (1, reach[1]))[:, 1]
        bare, tables = tables, tables * structure_factor([(0.0, 0.0)])
        for (scale, height), places in alike.items():
            shapes = tuple(transformed(shape, np.array([0, height]), scale) for shape in motif.shapes)
            if (host := self._uniform_under(shapes, strips)) is None:
                form = self._painted(motif.host, (*strips, *shapes), reach) - bare
            else:
                form = self._painted(host, shapes, reach)
                form[:, reach[0], reach[1]] -= host, 1 / host
            tables += form * structure_factor(places)
        return tables[0], tables[1]

    def _painted(self, background: float, shapes: tuple[Region, ...], reach: Reach) -> Complexes:
        """The tables (2, …) of some shapes alone in the supercell, with the edge error."""
        cell = Cell(np.diag(self.lengths), background, shapes)
        if self.structure.edge_error:
            cell = moved_edges(cell, self.structure.edge_error)
        return np.array(coefficients(Medium(cell, *disjoint_regions(cell)), reach))

    def _uniform_under(self, shapes: tuple[Region, ...], strips: tuple[PolygonRegion, ...]) -> float | None:
        """The ε that a site's shapes lie on, unless they reach a strip's wall."""
        heights = np.concatenate([outline_of(shape)[:, 1] for shape in shapes])
        room, host = 2 * abs(self.structure.edge_error) + 1e-6, self.structure.geometry.motif.host
        low, high = heights.min() - room, heights.max() + room
        for strip in strips:
            bottom, top = strip.vertices[:, 1].min(), strip.vertices[:, 1].max()
            if low < bottom < high or low < top < high:
                return None
            host = strip.epsilon if bottom < low < top else host
        return host


def _lengthened(strip: PolygonRegion, length: float) -> PolygonRegion:
    x, y = strip.vertices.T
    return replace(strip, vertices=np.column_stack([np.sign(x - x.mean()) * length / 2, y]))
