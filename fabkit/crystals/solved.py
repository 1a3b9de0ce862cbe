"""A spec's cell solved at one period, in 2D or in 3D, with its materials' dispersion."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.dispersion import Dispersion, Part, dispersion_of
from fabkit.crystals.slabs import clad_film, effective_cells, effective_indices
from fabkit.geometry.cell import POLARIZATIONS, Cell, Polarization
from fabkit.geometry.from_spec import made_cell_of, materials_of
from fabkit.materials.indices import permittivity
from fabkit.solvers.pwe.crystal import Crystal, solve_crystal
from fabkit.solvers.pwe.derivatives import material_derivatives
from fabkit.solvers.pwe.diagram import Diagram, Path, trace
from fabkit.solvers.pwe.fixed import solve_fixed
from fabkit.solvers.pwe.gaps import Gap, overlap, widest_first
from fabkit.solvers.slab.bands import SlabBands
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.solve import solve_slab, solve_slab_gap
from fabkit.spec.lattice import Bands, LatticeSpec
from fabkit.spec.material import Material


@dataclass(frozen=True, eq=False)
class SolvedCell:
    """`crystal` has every ε at `wavelength_nm`. The methods put each frequency at its own."""

    spec: LatticeSpec
    cell: Cell
    crystal: Crystal[Any]
    period_nm: float | None
    wavelength_nm: float
    film: CladFilm | None
    dispersion: Dispersion | None

    @cached_property
    def gaps(self) -> dict[str, tuple[Gap, ...]]:
        """As `Crystal.gaps`."""
        if self.dispersion is None:
            return self.crystal.gaps
        return {
            kind: tuple(
                sorted(
                    widest_first([self.gap(gap.below) for gap in gaps]),
                    key=lambda gap: gap.lower_on_light_line,
                )
            )
            for kind, gaps in self.crystal.gaps.items()
        }

    def gap(self, below: Mapping[Polarization, int]) -> Gap:
        """The gap above the given bands, even if it is closed."""
        return overlap(
            [self._shifted_gap(name, self.crystal.gap({name: band})) for name, band in below.items()]
        )

    def shifted(self, name: Polarization, k_points: Floats, frequencies: Floats) -> Floats:
        """The crystal's frequencies (k-points, bands), with dispersion."""
        if self.dispersion is None:
            return frequencies
        return self.dispersion.shifted(frequencies, self._derivatives(name, k_points))

    def diagram(self, path: Path) -> Diagram:
        diagram = trace(self.crystal, path, self.spec.bands.mirror_blocks)
        frequencies, parities = {}, {}
        for name, plain in diagram.frequencies.items():
            shifted = self.shifted(name, path.cartesian, plain)
            order = np.argsort(shifted, axis=1, kind="stable")
            frequencies[name] = np.take_along_axis(shifted, order, axis=1)
            parities[name] = np.take_along_axis(diagram.parities[name], order, axis=1)
        return Diagram(path, frequencies, parities)

    def group_velocities(self, name: Polarization, path: Path) -> Floats:
        """In units of c, (k-points, bands, 2)."""
        bands = self.crystal.bands[name]
        velocities: Floats = bands.group_velocities(path.cartesian, path.directions)
        if self.dispersion is None:
            return velocities
        plain, derivatives = bands.frequencies(path.cartesian), self._derivatives(name, path.cartesian)
        shifted = self.dispersion.shifted(plain, derivatives)
        factors = np.where(plain > 0, shifted, 1) / np.where(plain > 0, plain, 1)
        return velocities * (factors / self.dispersion.slowing(shifted, derivatives))[..., None]

    def light_line(self, k_points: Floats) -> Floats | None:
        """The a/λ under which a slab guides light."""
        if self.film is None:
            return None
        lengths = np.hypot(*next(iter(self.crystal.bands.values())).folded(k_points)[0].T)
        lines = {"above": lengths / math.sqrt(self.film.above), "below": lengths / math.sqrt(self.film.below)}
        if self.dispersion is not None:
            changes = self.dispersion.changes
            lines = {
                side: self.dispersion.shifted(
                    line, {one: np.full_like(line, -0.5 * (one == side)) for one in changes}
                )
                for side, line in lines.items()
            }
        return np.minimum(*lines.values())

    def _derivatives(self, name: Polarization, k_points: Floats) -> dict[Any, Floats]:
        bands = self.crystal.bands[name]
        if not isinstance(bands, SlabBands):
            return material_derivatives(bands, k_points)
        found = bands.derivatives(k_points)
        return {**found.materials, "above": found.above, "below": found.below}

    def _shifted_gap(self, name: Polarization, gap: Gap) -> Gap:
        """An edge on the light line has no derivatives, and moves as the nearest guided mode does."""
        edges, k_points = np.array([gap.lower, gap.upper]), np.array([gap.lower_k, gap.upper_k])
        if self.dispersion is None or np.isnan(edges).any():
            return gap
        misses = np.abs(self.crystal.bands[name].frequencies(k_points) - edges[:, None])
        nearest = np.nan_to_num(misses, nan=np.inf).argmin(axis=1)
        derivatives = {
            one: table[[0, 1], nearest] for one, table in self._derivatives(name, k_points).items()
        }
        known = {one: np.where(np.isnan(pair), pair[::-1], pair) for one, pair in derivatives.items()}
        lower, upper = self.dispersion.shifted(edges, known).tolist()
        return replace(gap, lower=lower, upper=upper)


def solve_cell(
    spec: LatticeSpec,
    period_nm: float | None,
    wavelength_nm: float,
    settings: Bands | None = None,
    polarizations: Sequence[Polarization] = POLARIZATIONS,
) -> SolvedCell:
    """With the materials at `wavelength_nm`, and by default with the spec's own `[bands]`."""
    cell, settings = made_cell_of(spec, period_nm, wavelength_nm), settings or spec.bands
    film = clad_film(spec.slab, period_nm, wavelength_nm) if spec.slab and period_nm else None
    crystal: Crystal[Any]
    if film and spec.is_3d:
        crystal = solve_slab(
            cell,
            film,
            settings.count,
            settings.accuracy,
            polarizations=polarizations,
            periodicity=spec.periodicity,
            rule=settings.rule,
            plane_waves=settings.plane_waves,
        )
    else:
        crystal = _in_2d(spec, cell, wavelength_nm, polarizations, settings, settings.count)
    return SolvedCell(
        spec, cell, crystal, period_nm, wavelength_nm, film, _dispersion(spec, period_nm, wavelength_nm)
    )


def gap_edges(
    solved: SolvedCell, below: Mapping[Polarization, int], cell: Cell, thicker_nm: float = 0.0
) -> tuple[float, float]:
    """The a/λ of that gap's edges in another cell of its materials, and a thicker film. NaN if unguided."""
    spec, wavelength_nm, settings = solved.spec, solved.wavelength_nm, solved.spec.bands
    crystal: Crystal[Any]
    if spec.slab and solved.period_nm and spec.is_3d:
        film = clad_film(spec.slab, solved.period_nm, wavelength_nm, thicker_nm)
        _, crystal = solve_slab_gap(cell, film, below, settings.accuracy, periodicity=spec.periodicity)
    else:
        crystal = _in_2d(
            spec, cell, wavelength_nm, list(below), settings, max(below.values()) + 1, thicker_nm
        )
    gap = replace(solved, cell=cell, crystal=crystal).gap(below)
    return gap.lower, gap.upper


def _in_2d(
    spec: LatticeSpec,
    cell: Cell,
    wavelength_nm: float,
    polarizations: Sequence[Polarization],
    settings: Bands,
    count: int,
    thicker_nm: float = 0.0,
) -> Crystal[Any]:
    cells = dict.fromkeys(polarizations, cell)
    if spec.slab:
        effective = effective_cells(
            cell, effective_indices(spec.slab, cell.epsilons, wavelength_nm, thicker_nm)
        )
        cells = {name: effective[name] for name in polarizations}
    if settings.fixed_waves is None:
        return solve_crystal(cells, count, settings.accuracy)
    return solve_fixed(cells, count, settings.rule, settings.fixed_waves, settings.accuracy)


def _dispersion(spec: LatticeSpec, period_nm: float | None, wavelength_nm: float) -> Dispersion | None:
    """Effective indices hold at one wavelength, and so do their materials."""
    if period_nm is None or (spec.slab and not spec.is_3d):
        return None
    present = made_cell_of(spec, period_nm, wavelength_nm).epsilons
    named = ((permittivity(material, wavelength_nm), material) for material in materials_of(spec).values())
    materials: dict[Part, Material] = {epsilon: material for epsilon, material in named if epsilon in present}
    if spec.slab:
        materials["above"], materials["below"] = spec.slab.claddings
    return dispersion_of(materials, period_nm, wavelength_nm)
