"""What `[bands]` may ask for besides the diagram: fields, contours and the density of states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.geometry.cell import Polarization, reciprocal_of
from fabkit.geometry.fourier import Medium
from fabkit.solvers.pwe.crystal import Crystal
from fabkit.solvers.pwe.observables import (
    density_of_states,
    mode_field,
    zone_grid,
)
from fabkit.spec.lattice import Bands, Mode

FIELD_SIDE = 64
DENSITY_BINS = 300


@dataclass(frozen=True, eq=False)
class FieldMap:
    """A mode's field over one cell, from the origin."""

    mode: Mode
    frequency: float
    values: Complexes


@dataclass(frozen=True, eq=False)
class Observables:
    """Each part is empty unless it was asked for."""

    medium: Medium
    fields: Sequence[FieldMap]
    k_points: Floats
    """The grid across the zone, (side, side, 2)."""
    surfaces: Mapping[str, Floats]
    """Bands on that grid, by names such as TE_1."""
    frequency_edges: Floats
    densities: Mapping[Polarization, Floats]
    """The density of states in the bins between those edges."""


def observe(crystal: Crystal, settings: Bands, vectors: Floats) -> Observables:
    contoured = {wanted.polarization for wanted in settings.contours}
    k_points, grids = np.empty((0, 0, 2)), {}
    for name, bands in crystal.bands.items():
        if settings.density_of_states or name in contoured:
            k_points, grids[name] = zone_grid(bands)
    surfaces = {
        f"{one.polarization}_{one.band}": grids[one.polarization][..., one.band - 1]
        for one in settings.contours
    }
    edges, densities = _densities(grids) if settings.density_of_states else (np.empty(0), {})
    fields = [_field(crystal, mode, vectors) for mode in settings.fields]
    return Observables(crystal.bands["TE"].problem.medium, fields, k_points, surfaces, edges, densities)


def _field(crystal: Crystal, mode: Mode, vectors: Floats) -> FieldMap:
    k_point = np.array(mode.k_point) @ reciprocal_of(vectors)
    return FieldMap(
        mode, *mode_field(crystal.bands[mode.polarization], k_point, mode.band, vectors, FIELD_SIDE)
    )


def _densities(grids: Mapping[Polarization, Floats]) -> tuple[Floats, dict[Polarization, Floats]]:
    """Up to the bottom of the last band, since the next one, which is not known, may start there."""
    top = min(grid[..., -1].min() or grid.max() for grid in grids.values())
    edges = np.linspace(0, top, DENSITY_BINS + 1)
    return edges, {name: density_of_states(grid, edges) for name, grid in grids.items()}
