"""A rectangular supercell around one defect, and its smoothed tensor η = 1/ε on a grid.

The Fourier coefficients of ε are a sum over the sizes of hole. Each term is the form factor of one hole,
times the structure factor of the sites that have that size. Lengths are in lattice periods, from the centre
of the defect. Rows of lattice sites run along x, as does a waveguide or a nanobeam. The pitch is the distance
between the sites of a row, and a strip is the rectangle of solid that forms a nanobeam.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.defects import DefectGeometry
from fabkit.geometry.fabrication import Fabrication
from fabkit.geometry.fourier import Medium
from fabkit.geometry.supercell import supercell_coefficients
from fabkit.solvers.permittivity.smoothing import smoothed_averages
from fabkit.solvers.slab.film import CladFilm


@dataclass(frozen=True, eq=False)
class DefectStructure:
    """A lattice with one defect, and the film that it lies in.

    Attributes:
        film: the film and its claddings, or None for a 2D crystal.
        polarization: the polarisation of the band gap.
        fabrication: the blur and the edge error, which apply to the drawn `geometry`.
        grids: a cache of η for each supercell and grid. Copies with another film share it.
    """

    geometry: DefectGeometry
    film: CladFilm | None
    polarization: Polarization = "TE"
    fabrication: Fabrication = field(default_factory=Fabrication)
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
        key = structure.geometry, structure.fabrication, self.columns, self.rows, shape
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
        tables = supercell_coefficients(
            self.structure.geometry,
            (self.columns, self.rows),
            self.lengths,
            self.structure.fabrication,
            0.0,
            max_orders,
            origin,
        )
        # These are η for fields parallel and perpendicular to a sidewall, and exp(2iφ) of its normal.
        parallel, perpendicular, normal = smoothed_averages(medium, shape, step, max_orders, tables)
        mean, skew = (parallel + perpendicular) / 2, (perpendicular - parallel) / 2 * normal
        return np.array([(mean + skew.real).T, (mean - skew.real).T, skew.imag.T, parallel.T])
