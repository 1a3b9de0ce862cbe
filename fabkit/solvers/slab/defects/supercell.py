"""A rectangular supercell around one defect, and its smoothed tensor η = 1/ε on a grid.

Lengths are in lattice periods, from the centre of the defect. Rows of lattice sites run along x, as does a
waveguide or a nanobeam. The pitch is the distance between the sites of a row.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.defects import DefectGeometry
from fabkit.geometry.fabrication import Fabrication
from fabkit.geometry.fourier import MaxOrders
from fabkit.geometry.supercell import supercell_coefficients
from fabkit.solvers.permittivity.layered import eta_tensor
from fabkit.solvers.permittivity.smoothing import SmoothingFilter
from fabkit.solvers.slab.film import CladFilm

_GRADIENT_WIDTH = 0.63
"""The blur, in grid steps, of the ε whose gradient gives the sidewalls' normals.

A supercell's tables end at one cycle per step. With the usual half step, the ringing of that truncation
decides the normal beside each wall, and the derivative of ω by a hole's position scatters by 30%. A wider
blur raises the grid's error in ω, which this value does by 1e-4 at 16 points per period.
"""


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
    def slope(self) -> float:
        """The tangent of the sidewall angle."""
        return self.film.slope if self.film else 0.0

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
    """A rectangle of `columns` × `rows` lattice sites. For a nanobeam, `rows` is its width in periods.

    `kept` is a cache for `filtered`, which saves time if the derivatives of η are needed as well as η.
    """

    structure: DefectStructure
    columns: int
    rows: int
    kept: dict[tuple[tuple[int, int], float], tuple[SmoothingFilter, Complexes]] | None = None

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
        slope = structure.slope
        key = structure.geometry, structure.fabrication, self.columns, self.rows, shape, slope, slope * depth
        if key not in grids:
            smoothing, filtered = self.filtered(shape, depth)
            grids[key] = np.ascontiguousarray(eta_tensor(smoothing.averages(filtered), slope).swapaxes(1, 2))
        return grids[key]

    def smoothing(self, shape: tuple[int, int], steps: Floats) -> tuple[SmoothingFilter, MaxOrders]:
        """Return the smoothing for a grid of this `shape` and spacing, and the orders that it needs."""
        motif, lengths, step = self.structure.geometry.motif, steps * shape, math.sqrt(steps.prod())
        orders = math.ceil(lengths[0] / step), math.ceil(lengths[1] / step)
        cell = Cell(np.diag(lengths), motif.host_epsilon, (*motif.strips, *motif.shapes))
        return SmoothingFilter(cell, shape, step, orders, _GRADIENT_WIDTH), orders

    def filtered(self, shape: tuple[int, int], depth: float) -> tuple[SmoothingFilter, Complexes]:
        """Return the smoothing on this grid, and its linear fields (2, x, y) at `depth`."""
        if self.kept is None or (shape, depth) not in self.kept:
            structure, steps = self.structure, np.divide(self.lengths, shape)
            smoothing, orders = self.smoothing(shape, steps)
            size, origin = (self.columns, self.rows), (steps - self.lengths) / 2
            tables = supercell_coefficients(
                structure.geometry,
                size,
                self.lengths,
                structure.fabrication,
                structure.slope * depth,
                orders,
                origin,
            )
            found = smoothing, smoothing.filtered(*tables)
            return found if self.kept is None else self.kept.setdefault((shape, depth), found)
        return self.kept[shape, depth]
