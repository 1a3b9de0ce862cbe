"""What `[bands]` may ask for besides the diagram: fields, contours and the density of states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import Notice
from fabkit.core.progress import tracked
from fabkit.crystals.solved import SolvedCell
from fabkit.geometry.cell import Polarization
from fabkit.solvers.pwe.observables import ZONE_SIDE, cell_points, density_of_states, mode_field, zone_grid
from fabkit.solvers.slab.bands import AT_GAMMA, SlabBands
from fabkit.solvers.slab.fields import slab_field
from fabkit.spec.lattice import Mode

FIELD_SIDE = 64
DENSITY_BINS = 300

_CLADDING_SHOWN = 0.75  # periods, on each side of the film


@dataclass(frozen=True, eq=False)
class DepthCut:
    """A field over `points` (n, 2) along a1, through its peak, and heights `z` from the film's middle."""

    points: Floats
    z: Floats
    values: Complexes
    thickness: float


@dataclass(frozen=True, eq=False)
class FieldMap:
    """A mode's field at `points` (side, side, 2) across one cell."""

    mode: Mode
    frequency: float
    points: Floats
    values: Complexes
    cut: DepthCut | None = None


@dataclass(frozen=True, eq=False)
class Observables:
    """Each part is empty unless it was asked for."""

    fields: Sequence[FieldMap]
    k_points: Floats
    """The grid across the zone, (side, side, 2)."""
    surfaces: Mapping[str, Floats]
    """Bands on that grid, by names such as TE_1."""
    frequency_edges: Floats
    densities: Mapping[Polarization, Floats]
    """The density of states in the bins between those edges."""
    notices: Sequence[Notice]


def observe(solved: SolvedCell) -> Observables:
    settings, is_crystal = solved.spec.bands, solved.spec.periodicity == "crystal"
    contoured = {wanted.polarization for wanted in settings.contours}
    k_points, grids = np.empty((0, 0, 2)), {}
    for name in solved.crystal.bands:
        if name in contoured or (settings.density_of_states and is_crystal):
            k_points, grids[name] = _zone_grid(solved, name)
    surfaces = {
        f"{one.polarization}_{one.band}": grids[one.polarization][..., one.band - 1]
        for one in settings.contours
    }
    edges, densities = np.empty(0), dict[Polarization, Floats]()
    if settings.density_of_states:
        edges, densities = _densities(
            grids if is_crystal else {name: _axis_grid(solved, name) for name in solved.crystal.bands}
        )
    maps = [_field(solved, mode) for mode in tracked("Fields", settings.fields)]
    notices = [
        Notice(
            "field-not-guided",
            f"{mode.polarization} band {mode.band} is not under the light line at k = ({mode.k_point[0]:g}, "
            f"{mode.k_point[1]:g}), so it has no field. Choose a lower band, or a k nearer the zone's edge.",
        )
        for mode, found in zip(settings.fields, maps, strict=True)
        if found is None
    ]
    return Observables([found for found in maps if found], k_points, surfaces, edges, densities, notices)


def _zone_grid(solved: SolvedCell, name: Polarization) -> tuple[Floats, Floats]:
    bands = solved.crystal.bands[name]
    k_points, plain = zone_grid(bands)
    if solved.dispersion is None:
        return k_points, plain
    folded = bands.folded(k_points.reshape(-1, 2))[0]
    _, first, copies = np.unique(folded.round(9) @ (1, 1j), return_index=True, return_inverse=True)
    shifted = solved.shifted(name, folded[first], plain.reshape(len(folded), -1)[first])
    return k_points, shifted[copies].reshape(plain.shape)


def _axis_grid(solved: SolvedCell, name: Polarization) -> Floats:
    """The bands along x alone, as a grid of one column."""
    k_points = np.outer(np.arange(4 * ZONE_SIDE) / (4 * ZONE_SIDE), (1, 0))
    return solved.shifted(name, k_points, solved.crystal.bands[name].frequencies(k_points))[:, None]


def _field(solved: SolvedCell, mode: Mode) -> FieldMap | None:
    """None where the band is not guided."""
    cell, name, bands = solved.cell, mode.polarization, solved.crystal.bands[mode.polarization]
    k_points, points = np.array([mode.k_point]) @ cell.reciprocal, cell_points(cell.vectors, FIELD_SIDE)
    frequency = float(solved.shifted(name, k_points, bands.frequencies(k_points))[0, mode.band - 1])
    if not isinstance(bands, SlabBands) or solved.film is None:
        return FieldMap(
            mode, frequency, points, mode_field(bands, k_points[0], mode.band, cell.vectors, FIELD_SIDE)[1]
        )
    if np.isnan(frequency) or frequency >= (1 - AT_GAMMA**2) * bands.light_line(k_points)[0]:
        return None
    if solved.spec.periodicity == "beam":
        points = points - cell.vectors[1] / 2
    field, thickness = slab_field(bands, k_points[0], mode.band), solved.film.thickness
    z = np.linspace(-1, 1, FIELD_SIDE + 1) * (thickness / 2 + _CLADDING_SHOWN)
    # A mode may have a node in the film's middle, so it is shown at the height where it is strongest.
    inside = np.linspace(0, 0.4, 3) * thickness
    planes = field.at(points.reshape(-1, 2), inside).reshape(FIELD_SIDE, FIELD_SIDE, -1)
    peaks = np.abs(planes).max(axis=(0, 1))
    values = planes[..., 0 if peaks[0] > peaks.max() / 2 else peaks.argmax()]
    row, column = np.unravel_index(np.abs(values).argmax(), values.shape)
    cut = DepthCut(points[:, column], z, field.at(points[:, column], z) / values[row, column], thickness)
    return FieldMap(mode, frequency, points, values / values[row, column], cut)


def _densities(grids: Mapping[Polarization, Floats]) -> tuple[Floats, dict[Polarization, Floats]]:
    """Up to the bottom of the last band, since the next one, which is not known, may start there."""
    highest = max(np.fmax.reduce(grid, axis=None, initial=0.01) for grid in grids.values())
    top = min(
        np.fmin.reduce(grid[..., -1], axis=None, initial=highest) or np.fmax.reduce(grid, axis=None)
        for grid in grids.values()
    )
    edges = np.linspace(0, top, DENSITY_BINS + 1)
    return edges, {name: density_of_states(grid, edges) for name, grid in grids.items()}
