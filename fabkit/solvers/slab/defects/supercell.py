"""A rectangular supercell around one defect, and its smoothed tensor η = 1/ε on a grid.

Lengths are in lattice periods, from the centre of the defect. Rows of lattice sites run along x, as does a
waveguide or a nanobeam. The pitch is the distance between the sites of a row.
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
from fabkit.solvers.permittivity.layered import eta_tensor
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
        """The distinct permittivities of the pattern, in ascending order."""
        motif = self.geometry.motif
        return sorted({motif.host_epsilon, *(shape.epsilon for shape in (*motif.strips, *motif.shapes))})

    @property
    def core_epsilon(self) -> float:
        """The highest permittivity in the film, including its uniform layers."""
        return self.film.highest_epsilon(self.epsilons[-1]) if self.film else self.epsilons[-1]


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

    def eta(self, shape: tuple[int, int], depth: float) -> Floats:
        """Return the tensor η at `depth` below the top of the pattern, on a grid of this `shape` (x, y).

        The result has the shape (components, y, x), with the components of `permittivity.layered`. The points
        lie at the centres of the grid's cells, as those of an `Axis` do. It is cached.
        """
        structure, grids = self.structure, self.structure.grids
        slope = structure.film.slope if structure.film else 0.0
        key = structure.geometry, structure.fabrication, self.columns, self.rows, shape, slope, slope * depth
        if key not in grids:
            grids[key] = self._smoothed_eta(shape, slope, depth)
        return grids[key]

    def _smoothed_eta(self, shape: tuple[int, int], slope: float, depth: float) -> Floats:
        """Compute `eta` by anisotropic subpixel smoothing of the exact Fourier coefficients."""
        geometry, steps = self.structure.geometry, np.divide(self.lengths, shape)
        step = math.sqrt(steps.prod())
        max_orders = math.ceil(self.lengths[0] / step), math.ceil(self.lengths[1] / step)
        size, origin = (self.columns, self.rows), (steps - self.lengths) / 2
        tables = supercell_coefficients(
            geometry, size, self.lengths, self.structure.fabrication, slope * depth, max_orders, origin
        )
        # The Fourier tables are passed in, so the medium's shapes serve only to give the range of ε.
        motif = geometry.motif
        medium = Medium(
            Cell(np.diag(self.lengths), motif.host_epsilon, (*motif.strips, *motif.shapes)), (), ()
        )
        averages = smoothed_averages(medium, shape, step, max_orders, tables)
        return np.ascontiguousarray(eta_tensor(averages, slope).swapaxes(1, 2))
