"""What `[bands]` may ask for besides the diagram: fields, contours and the density of states."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.columns import Columns
from fabkit.crystals.modes_report import FieldMap, contours_section, density_section, fields_section
from fabkit.geometry.cell import Polarization, reciprocal_of
from fabkit.geometry.zone import nearest_images
from fabkit.report.outcome import Outcome
from fabkit.solvers.pwe.crystal import Crystal
from fabkit.solvers.pwe.observables import (
    cell_points,
    density_of_states,
    mode_field,
    permittivity_map,
    zone_grid,
)
from fabkit.spec.lattice import Band, Bands, Mode

FIELD_SIDE = 64
DENSITY_BINS = 300

Grids = Mapping[Polarization, tuple[Floats, Floats]]


def extras(crystal: Crystal, settings: Bands, vectors: Floats) -> Outcome:
    contoured = {wanted.polarization for wanted in settings.contours}
    grids = {
        name: zone_grid(bands)
        for name, bands in crystal.bands.items()
        if settings.density_of_states or name in contoured
    }
    outcome = Outcome()
    if settings.fields:
        outcome += _fields(crystal, settings.fields, vectors)
    if settings.contours:
        outcome += _contours(grids, settings.contours, reciprocal_of(vectors))
    if settings.density_of_states:
        outcome += _density(grids)
    return outcome


def _fields(crystal: Crystal, modes: Sequence[Mode], vectors: Floats) -> Outcome:
    x, y = cell_points(vectors, FIELD_SIDE).reshape(-1, 2).T
    maps, parts = [], []
    for mode in modes:
        k_point = np.array(mode.k_point) @ reciprocal_of(vectors)
        frequency, field = mode_field(
            crystal.bands[mode.polarization], k_point, mode.band, vectors, FIELD_SIDE
        )
        maps.append(FieldMap(mode, frequency, field))
        k1, k2 = mode.k_point
        heading = {"polarization": mode.polarization, "band": mode.band, "k1": k1, "k2": k2}
        parts.append(heading | {"x": x, "y": y, "real": field.real.ravel(), "imag": field.imag.ravel()})
    medium = crystal.bands["TE"].problem.medium
    return Outcome(
        tables={"fields": _stacked(parts)},
        sections=lambda: [
            fields_section(
                maps, vectors, permittivity_map(medium, vectors, 2 * FIELD_SIDE), medium.cell.epsilons
            )
        ],
    )


def _contours(grids: Grids, bands: Sequence[Band], reciprocal: Floats) -> Outcome:
    surfaces = {
        f"{wanted.polarization}_{wanted.band}": grids[wanted.polarization][1][..., wanted.band - 1]
        for wanted in bands
    }
    k_points = grids[bands[0].polarization][0]
    kx, ky = nearest_images(k_points.reshape(-1, 2), reciprocal)[0].T
    return Outcome(
        tables={"contours": {"kx": kx, "ky": ky} | {name: grid.ravel() for name, grid in surfaces.items()}},
        sections=lambda: [contours_section(k_points, surfaces, reciprocal)],
    )


def _density(grids: Grids) -> Outcome:
    """Up to the bottom of the last band, since the next one, which is not known, may start there."""
    surfaces = {name: grid[1] for name, grid in grids.items()}
    top = min(grid[..., -1].min() or grid.max() for grid in surfaces.values())
    edges = np.linspace(0, top, DENSITY_BINS + 1)
    densities = {name: density_of_states(grid, edges) for name, grid in surfaces.items()}
    table = {"frequency": (edges[1:] + edges[:-1]) / 2, "TE": densities["TE"], "TM": densities["TM"]}
    return Outcome(
        tables={"density_of_states": table},
        sections=lambda: [density_section(edges, densities)],
    )


def _stacked(parts: Sequence[Mapping[str, Any]]) -> Columns:
    """One table from several, whose single values fill their rows."""
    tables = [np.broadcast_arrays(*part.values()) for part in parts]
    return dict(zip(parts[0], map(np.concatenate, zip(*tables, strict=True)), strict=True))
