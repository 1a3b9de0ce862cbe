"""A finite nanobeam as it is fabricated, and its smoothed tensor η = 1/ε on a grid.

Lengths are in periods. The origin is the middle of the device, on the axis of its leads, which run along x.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.geometry.blur import BLUR_RANGE
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.fabrication import Fabrication, fabricate, offset_cell
from fabkit.geometry.fourier import Medium
from fabkit.geometry.regions import disjoint_regions, outline_of
from fabkit.solvers.permittivity.layered import eta_tensor
from fabkit.solvers.permittivity.smoothing import smoothed_averages
from fabkit.solvers.slab.film import CladFilm

_SMOOTHING_STEPS = 3
"""The number of grid steps beyond a sidewall over which the smoothed η differs from the surrounding one."""


def lead_length(length: float, film: CladFilm, fabrication: Fabrication) -> float:
    """Return how much of each lead to draw beside a device of this `length`, in periods.

    The leads outreach the fabrication model and the smoothing, and make the drawing's length a whole number.
    """
    return (math.ceil(length + 2 * _fabrication_range(film, fabrication) + 1.5) - length) / 2


def _fabrication_range(film: CladFilm, fabrication: Fabrication) -> float:
    """Return the distance over which a step in the drawing can change the fabricated outline."""
    return BLUR_RANGE * fabrication.blur + abs(fabrication.edge_error) + abs(film.slope) * film.thickness


@dataclass(frozen=True, eq=False)
class BeamStructure:
    """A device between two equal leads, and the film that it lies in.

    Attributes:
        drawing: the device as drawn, with `lead_length` of lead at each end. A straight waveguide may instead
            be given as one period of itself, with a `length` of zero.
        length: the distance between the reference planes at the device's ends.
        mirrors: whether it is symmetric under x → −x, and under y → −y.
        cavities: the x of each defect that may hold a resonance.
    """

    drawing: Cell
    length: float
    film: CladFilm
    fabrication: Fabrication = field(default_factory=Fabrication)
    mirrors: tuple[bool, bool] = (False, False)
    cavities: tuple[float, ...] = ()
    polarization: Polarization = "TE"

    @property
    def epsilons(self) -> tuple[float, ...]:
        """The distinct permittivities of the pattern, in ascending order."""
        return self.drawing.epsilons

    @property
    def core_epsilon(self) -> float:
        """The highest permittivity in the film, including its uniform layers."""
        return self.film.highest_epsilon(self.epsilons[-1])

    def surrounding_index(self, frequency: float) -> float:
        """Return the highest effective index at which light leaves the beam, at this a/λ.

        It is that of a cladding, or of the fundamental mode of the film beside the beam.
        """
        return self.film.effective_index(self.drawing.background, frequency, "TE")

    def grid_shape(self, resolution: int) -> tuple[int, int]:
        """Return the even numbers of points along x and y over which η differs from its surroundings."""
        half_length = self.length / 2 + _fabrication_range(self.film, self.fabrication)
        x, y = (
            2 * math.ceil(half * resolution + _SMOOTHING_STEPS) for half in (half_length, self._half_width)
        )
        return x if self.length else 0, y

    def eta(self, resolution: int, depth: float) -> Floats:
        """Return η at `depth` below the top of the pattern, with the shape (components, y + 1, x + 1).

        The grid is that of `grid_shape`, for an even `resolution`. The last column holds η of the lead, and
        the last row that of the film beside the beam.
        """
        cell, step = offset_cell(self._fabricated, self.film.slope * depth), 1 / resolution
        size = np.diag(cell.vectors)
        columns, rows = (round(side * resolution) for side in size)
        medium = Medium(cell, *disjoint_regions(cell), origin=(step - size) / 2)
        tensor = eta_tensor(
            smoothed_averages(medium, (columns, rows), step, (columns, rows)), self.film.slope
        )
        x, y = self.grid_shape(resolution)
        tensor = tensor[:, [*range((columns - x) // 2, (columns + x) // 2), 0]].swapaxes(1, 2)
        tensor = tensor[:, [*range((rows - y) // 2, (rows + y) // 2), 0]]
        # The components are xx, yy, xy, zz, xz and yz. A straight lead has no xy or xz.
        tensor[2:5:2, :, -1] = 0
        tensor[:, -1] = np.array([1, 1, 0, 1, 0, 0])[: len(tensor), None] / cell.background
        return np.asarray(tensor)

    @cached_property
    def _half_width(self) -> float:
        """The greatest |y| of the fabricated solid."""
        growth = max(self.fabrication.edge_error, 0) + max(self.film.slope, 0) * self.film.thickness
        return float(max(np.abs(outline_of(shape)[:, 1]).max() for shape in self.drawing.shapes) + growth)

    @cached_property
    def _fabricated(self) -> Cell:
        """The pattern at the top of the film, in a cell whose sides are whole numbers of periods."""
        width = math.ceil(2 * self._half_width + _fabrication_range(self.film, self.fabrication) + 1)
        vectors = np.diag([round(self.drawing.vectors[0, 0]), width]).astype(float)
        return fabricate(replace(self.drawing, vectors=vectors), self.fabrication)
