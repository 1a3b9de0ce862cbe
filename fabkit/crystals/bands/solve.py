"""The band structure of a spec's unit cell at one period, corrected for material dispersion.

A cell without a slab is solved as a 2D crystal. A slab is solved either in 3D, or as a 2D crystal in which
each core material is replaced by the effective index of the unpatterned film.

Frequencies are a/λ, and k-points are Cartesian rows (kx, ky) in units of 2π/a. A gap is identified by
`below`, which maps each of its polarisations to the number of the band under it, counted from 1.

The kinds of gap are TE, TM and complete, which is a gap for both polarisations. The edge error is the
distance by which fabrication moves every sidewall, and is positive if it adds solid.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import error_context
from fabkit.crystals.bands.dispersion import Dispersion, MediumKey, tabulate_dispersion
from fabkit.geometry.cell import POLARIZATIONS, Cell, Polarization
from fabkit.geometry.from_spec import fabricated_cell_of, materials_of
from fabkit.materials.indices import permittivity
from fabkit.solvers.pwe.crystal import Crystal, solve_crystal
from fabkit.solvers.pwe.diagram import BandDiagram, KPath, trace
from fabkit.solvers.pwe.fixed import solve_fixed
from fabkit.solvers.pwe.gaps import Gap, intersect_gaps, open_gaps_by_width
from fabkit.solvers.pwe.observables import material_derivatives
from fabkit.solvers.slab.bands import SlabBands
from fabkit.solvers.slab.film import CladFilm, effective_index
from fabkit.solvers.slab.solve import solve_slab, solve_slab_gap
from fabkit.spec.lattice import Bands, GapKind, LatticeSpec, Slab
from fabkit.spec.material import Material, value_of


@dataclass(frozen=True, eq=False)
class SolvedCell:
    """The bands of a unit cell. The methods return frequencies that include material dispersion."""

    spec: LatticeSpec
    cell: Cell
    """The cell as fabricated, with the spec's edge error applied."""
    crystal: Crystal[Any]
    """The solver's result, in which every ε is fixed at its value at `wavelength_nm`."""
    period_nm: float | None
    """None if the spec has no physical scale."""
    wavelength_nm: float
    film: CladFilm | None
    """None unless the spec has a slab."""
    dispersion: Dispersion | None
    """None if no correction applies."""

    @cached_property
    def gaps(self) -> dict[str, tuple[Gap, ...]]:
        """The open gaps of each kind, widest first. Those with a lower edge on the light line come last."""
        if self.dispersion is None:
            return self.crystal.gaps
        corrected = {}
        for kind, gaps in self.crystal.gaps.items():
            by_width = open_gaps_by_width([self.gap(gap.below) for gap in gaps])
            corrected[kind] = tuple(sorted(by_width, key=lambda gap: gap.lower_on_light_line))
        return corrected

    @cached_property
    def target_gap(self) -> Gap | None:
        """The gap that the crystal is designed for: the widest of the requested kind, or None if it has none.

        If no kind is requested, a nanobeam or a grating prefers TE. Otherwise the widest complete gap is
        taken, or else the widest of any kind. A gap whose lower edge is on the light line is a last resort.
        """
        gaps, kind = self.gaps, requested_gap_kind(self.spec)
        if kind is None and self.spec.periodicity != "crystal" and gaps["TE"]:
            kind = "TE"
        complete = [gap for gap in gaps.get("complete", ()) if not gap.lower_on_light_line]
        choices = gaps[kind] if kind else complete or (*gaps["TE"], *gaps["TM"])
        return max(choices, key=lambda gap: (not gap.lower_on_light_line, gap.relative_width), default=None)

    def gap(self, below: Mapping[Polarization, int]) -> Gap:
        """Return the gap above the given bands, even if it is closed."""
        return intersect_gaps(
            [self._corrected_gap(polarization, band) for polarization, band in below.items()]
        )

    def correct(self, polarization: Polarization, k_points: Floats, frequencies: Floats) -> Floats:
        """Return the solver's `frequencies`, of shape (k-points, bands), corrected for dispersion."""
        if self.dispersion is None:
            return frequencies
        return self.dispersion.correct(frequencies, self._derivatives(polarization, k_points))

    def frequencies(self, polarization: Polarization, k_points: Floats) -> Floats:
        """Return a/λ with shape (k-points, bands). It is NaN where a slab's band is not guided."""
        return self.correct(polarization, k_points, self.crystal.bands[polarization].frequencies(k_points))

    def diagram(self, path: KPath) -> BandDiagram:
        """Return the band diagram along `path`, with the bands sorted again after the correction."""
        diagram = trace(self.crystal, path, self.spec.bands.mirror_blocks)
        frequencies, parities = {}, {}
        for polarization, uncorrected in diagram.frequencies.items():
            corrected = self.correct(polarization, path.cartesian, uncorrected)
            order = np.argsort(corrected, axis=1, kind="stable")
            frequencies[polarization] = np.take_along_axis(corrected, order, axis=1)
            parities[polarization] = np.take_along_axis(diagram.parities[polarization], order, axis=1)
        return BandDiagram(path, frequencies, parities)

    def group_velocities(self, polarization: Polarization, path: KPath) -> Floats:
        """Return the group velocities along `path` in units of c, with shape (k-points, bands, 2).

        With dispersion, each is multiplied by the ratio of the corrected to the uncorrected frequency, and
        divided by `Dispersion.dispersion_factor`.
        """
        bands = self.crystal.bands[polarization]
        velocities: Floats = bands.group_velocities(path.cartesian, path.directions)
        if self.dispersion is None:
            return velocities
        uncorrected = bands.frequencies(path.cartesian)
        derivatives = self._derivatives(polarization, path.cartesian)
        corrected = self.dispersion.correct(uncorrected, derivatives)
        ratios = np.where(uncorrected > 0, corrected, 1) / np.where(uncorrected > 0, uncorrected, 1)
        return velocities * (ratios / self.dispersion.dispersion_factor(corrected, derivatives))[..., None]

    def light_line(self, k_points: Floats) -> Floats | None:
        """Return the light line of the higher-index cladding as a/λ at each k-point, or None without a slab.

        The k-points are first folded into the first Brillouin zone.
        """
        if self.film is None:
            return None
        wavenumbers = np.hypot(*next(iter(self.crystal.bands.values())).fold(k_points)[0].T)
        lines = []
        for side, epsilon in (("above", self.film.above), ("below", self.film.below)):
            line = wavenumbers / math.sqrt(epsilon)
            if self.dispersion is not None:
                # On a light line, ∂ln ω/∂ln ε is −½ for its own cladding and zero for every other material.
                media = self.dispersion.log_changes
                line = self.dispersion.correct(line, {key: np.array(-0.5 * (key == side)) for key in media})
            lines.append(line)
        return np.asarray(np.minimum(*lines))

    def _derivatives(self, polarization: Polarization, k_points: Floats) -> dict[Any, Floats]:
        """Return ∂ln ω/∂ln ε of each medium, keyed by its ε or its cladding side, as (k-points, bands)."""
        bands = self.crystal.bands[polarization]
        if not isinstance(bands, SlabBands):
            return material_derivatives(bands, k_points)
        derivatives = bands.derivatives(k_points)
        return {**derivatives.materials, "above": derivatives.above, "below": derivatives.below}

    def _corrected_gap(self, polarization: Polarization, band: int) -> Gap:
        """Return the gap above `band`, with both edges corrected for dispersion.

        Each edge takes the derivatives of the nearest guided mode at its k-point. If there is none, as may
        happen on the light line, it takes those of the other edge.
        """
        gap = self.crystal.gap({polarization: band})
        edges, k_points = np.array([gap.lower, gap.upper]), np.array([gap.lower_k, gap.upper_k])
        if self.dispersion is None or np.isnan(edges).any():
            return gap
        distances = np.abs(self.crystal.bands[polarization].frequencies(k_points) - edges[:, None])
        nearest = np.nan_to_num(distances, nan=np.inf).argmin(axis=1)
        derivatives = {}
        for medium, table in self._derivatives(polarization, k_points).items():
            at_edges = table[[0, 1], nearest]
            derivatives[medium] = np.where(np.isnan(at_edges), at_edges[::-1], at_edges)
        lower, upper = self.dispersion.correct(edges, derivatives).tolist()
        return replace(gap, lower=lower, upper=upper)


def requested_gap_kind(spec: LatticeSpec) -> GapKind | None:
    """Return the kind of gap that the spec or its mask asks for, if either does."""
    return spec.gap or (spec.mask.gap if spec.mask else None)


def gap_polarizations(kind: GapKind) -> tuple[Polarization, ...]:
    """Return the polarisations that a gap of this kind must exclude."""
    return POLARIZATIONS if kind == "complete" else (kind,)


def all_materials(spec: LatticeSpec) -> dict[str, Material]:
    """Return the materials of the cell and of its claddings, by their keys in the spec."""
    claddings = spec.slab.claddings if spec.slab else ()
    keys = ("slab.cladding", "slab.below.0" if spec.slab and spec.slab.below else "slab.cladding.1")
    return materials_of(spec) | dict(zip(keys, claddings, strict=False))


def solve_cell(
    spec: LatticeSpec,
    period_nm: float | None,
    wavelength_nm: float,
    settings: Bands | None = None,
    polarizations: Sequence[Polarization] = POLARIZATIONS,
) -> SolvedCell:
    """Solve the spec's cell with its materials at `wavelength_nm`. `settings` defaults to `spec.bands`."""
    cell, settings = fabricated_cell_of(spec, period_nm, wavelength_nm), settings or spec.bands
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
        cells = cells_in_2d(cell, spec.slab, wavelength_nm, polarizations)
        crystal = _solve_in_2d(cells, settings.count, settings)
    dispersion = _cell_dispersion(spec, cell, period_nm, wavelength_nm)
    return SolvedCell(spec, cell, crystal, period_nm, wavelength_nm, film, dispersion)


def perturbed_gap_edges(
    solved: SolvedCell, below: Mapping[Polarization, int], cell: Cell, thicker_nm: float = 0.0
) -> tuple[float, float]:
    """Return the lower and upper a/λ of the gap above `below`, for another `cell` of the same materials.

    The slab is made thicker by `thicker_nm`. An edge that is not guided is NaN.
    """
    spec, wavelength_nm, settings = solved.spec, solved.wavelength_nm, solved.spec.bands
    crystal: Crystal[Any]
    if spec.slab and solved.period_nm and spec.is_3d:
        film = clad_film(spec.slab, solved.period_nm, wavelength_nm, thicker_nm)
        _, crystal = solve_slab_gap(cell, film, below, settings.accuracy, periodicity=spec.periodicity)
    else:
        cells = cells_in_2d(cell, spec.slab, wavelength_nm, list(below), thicker_nm)
        crystal = _solve_in_2d(cells, max(below.values()) + 1, settings)
    gap = replace(solved, cell=cell, crystal=crystal).gap(below)
    return gap.lower, gap.upper


def _solve_in_2d(cells: Mapping[Polarization, Cell], count: int, settings: Bands) -> Crystal[Any]:
    """Return the first `count` bands, converged unless `settings` fixes the number of plane waves."""
    if settings.fixed_waves is None:
        return solve_crystal(cells, count, settings.accuracy)
    return solve_fixed(cells, count, settings.rule, settings.fixed_waves, settings.accuracy)


def _cell_dispersion(
    spec: LatticeSpec, cell: Cell, period_nm: float | None, wavelength_nm: float
) -> Dispersion | None:
    """Return the dispersion of the materials that the cell and its claddings contain.

    It is None without a period, and under the effective-index method, which holds at one wavelength only.
    """
    if period_nm is None or (spec.slab and not spec.is_3d):
        return None
    by_epsilon = {permittivity(material, wavelength_nm): material for material in materials_of(spec).values()}
    materials: dict[MediumKey, Material] = {
        epsilon: material for epsilon, material in by_epsilon.items() if epsilon in cell.epsilons
    }
    if spec.slab:
        materials["above"], materials["below"] = spec.slab.claddings
    return tabulate_dispersion(materials, period_nm, wavelength_nm)


def cladding_epsilons(slab: Slab, wavelength_nm: float) -> tuple[float, float]:
    """Return the permittivities of the upper and the lower cladding."""
    with error_context("slab.cladding"):
        above, below = (permittivity(cladding, wavelength_nm) for cladding in slab.claddings)
    return above, below


def clad_film(slab: Slab, period_nm: float, wavelength_nm: float, thicker_nm: float = 0.0) -> CladFilm:
    """Return the 3D solver's film, with `thicker_nm` added to the thickness, which is in periods."""
    thickness = (value_of(slab.thickness_nm) + thicker_nm) / period_nm
    return CladFilm(thickness, *cladding_epsilons(slab, wavelength_nm))


def effective_indices(
    slab: Slab, epsilons: tuple[float, ...], wavelength_nm: float, thicker_nm: float = 0.0
) -> dict[Polarization, dict[float, float]]:
    """Return the effective index of the unpatterned film's fundamental mode, by polarisation and core ε.

    The cores are those of `epsilons` that exceed the permittivity of both claddings.
    """
    above, below = map(math.sqrt, cladding_epsilons(slab, wavelength_nm))
    cores = [epsilon for epsilon in epsilons if math.sqrt(epsilon) > max(above, below)]
    thickness = (value_of(slab.thickness_nm) + thicker_nm) / wavelength_nm
    return {
        name: {core: effective_index(math.sqrt(core), (above, below), thickness, name) for core in cores}
        for name in POLARIZATIONS
    }


def cells_in_2d(
    cell: Cell,
    slab: Slab | None,
    wavelength_nm: float,
    polarizations: Sequence[Polarization],
    thicker_nm: float = 0.0,
) -> dict[Polarization, Cell]:
    """Return the 2D cell for each polarisation.

    In a slab, the ε of each core material is replaced by the square of its effective index, in a film whose
    thickness is increased by `thicker_nm`.
    """
    if slab is None:
        return dict.fromkeys(polarizations, cell)
    indices = effective_indices(slab, cell.epsilons, wavelength_nm, thicker_nm)
    return {
        polarization: cell.with_epsilons({core: index**2 for core, index in indices[polarization].items()})
        for polarization in polarizations
    }
