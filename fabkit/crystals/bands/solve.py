"""The band structure of a spec's unit cell at one period, corrected for material dispersion.

A cell without a slab is solved as a 2D crystal. A slab is solved either in 3D, or as a 2D crystal in which
each core material is replaced by the effective index of the unpatterned film.

Frequencies are a/λ, and k-points are Cartesian rows (kx, ky) in units of 2π/a. A gap is identified by
`below`, which maps each of its polarisations to the number of the band under it, counted from 1.

The kinds of gap are TE, TM and complete, which is a gap for both polarisations. The edge error is the
distance by which fabrication moves every sidewall, and is positive if it adds solid.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.bands.dispersion import Dispersion, tabulate_dispersion
from fabkit.crystals.bands.film import clad_film, effective_cell, guiding_labels, guiding_layers
from fabkit.geometry.cell import POLARIZATIONS, Cell, Polarization
from fabkit.geometry.from_spec import (
    TYPICAL_GAP_FREQUENCY,
    given_period_nm,
    given_wavelength_nm,
    structure_of,
)
from fabkit.geometry.structure import Structure
from fabkit.solvers.pwe.crystal import Crystal, solve_crystal
from fabkit.solvers.pwe.diagram import BandDiagram, KPath, trace
from fabkit.solvers.pwe.fixed import solve_fixed
from fabkit.solvers.pwe.gaps import Gap, intersect_gaps, open_gaps_by_width
from fabkit.solvers.pwe.observables import material_derivatives
from fabkit.solvers.slab.bands import SlabBands
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.solve import solve_slab, solve_slab_gap
from fabkit.spec.lattice import Bands, GapKind, LatticeSpec
from fabkit.spec.material import Material

_EPSILON_STEP = 1e-5
"""The relative step in ε of a finite difference. It balances truncation against double-precision rounding."""


@dataclass(frozen=True, eq=False)
class SolvedCell:
    """The bands of a unit cell. The methods return frequencies that include material dispersion."""

    spec: LatticeSpec
    structure: Structure
    """The structure that was solved. Its period may differ from `period_nm` within the solver's accuracy."""
    cell: Cell
    """The cell as fabricated, at the top of the film."""
    crystal: Crystal[Any]
    """The solver's result, in which every ε is fixed at its value at `wavelength_nm`."""
    period_nm: float | None
    """None if the spec has no physical scale."""
    wavelength_nm: float
    film: CladFilm | None
    """None unless the spec has a slab."""
    dispersion: Dispersion | None
    """None if no correction applies."""
    _known_derivatives: dict[tuple[Any, ...], Floats] = field(default_factory=dict, init=False, repr=False)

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

        If no kind is requested, a nanobeam or a grating prefers TE, and it always prefers the stop band of
        its fundamental mode to wider ones between higher-order modes. Otherwise the widest complete gap is
        taken, or else the widest of any kind. A gap whose lower edge is on the light line is a last resort.
        """
        gaps, kind = self.gaps, requested_gap_kind(self.spec)
        if kind is None and self.spec.periodicity != "crystal" and gaps["TE"]:
            kind = "TE"
        complete = [gap for gap in gaps.get("complete", ()) if not gap.lower_on_light_line]
        choices = gaps[kind] if kind else complete or (*gaps["TE"], *gaps["TM"])
        if self.spec.periodicity != "crystal":
            first = [gap for gap in choices if max(gap.below.values()) == 1 and not gap.lower_on_light_line]
            choices = first or choices
        return max(choices, key=lambda gap: (not gap.lower_on_light_line, gap.relative_width), default=None)

    def headline_gap(self, kind: str) -> Gap | None:
        """Return the gap of a kind in the summary: the widest, or a nanobeam's or a grating's target gap."""
        gaps = self.gaps[kind]
        is_target = self.spec.periodicity != "crystal" and self.target_gap in gaps
        return self.target_gap if is_target else next(iter(gaps), None)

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
        for layer in itertools.chain(*guiding_layers(self.structure)):
            epsilon = self.structure.materials[layer.label].permittivity(self.wavelength_nm)
            if epsilon > max(self.film.above, self.film.below, self.film.buffer_epsilon):
                continue
            line = wavenumbers / math.sqrt(epsilon)
            if self.dispersion is not None:
                # On a light line, ∂ln ω/∂ln ε is −½ for its own material and zero for every other.
                labels = self.dispersion.log_changes
                line = self.dispersion.correct(
                    line, {key: np.array(-0.5 * (key == layer.label)) for key in labels}
                )
            lines.append(line)
        return np.asarray(np.min(lines, axis=0))

    def _derivatives(self, polarization: Polarization, k_points: Floats) -> dict[int, Floats]:
        """Return ∂ln ω/∂ln ε of each dispersive material by its label, as arrays (k-points, bands).

        Each k-point is solved only once, since the edges of many gaps lie at the same few.
        """
        assert self.dispersion is not None
        folded, known = self.crystal.bands[polarization].fold(k_points)[0], self._known_derivatives
        keys = [(polarization, *k_point) for k_point in (folded.round(11) + 0.0).tolist()]
        if new := {key: k_point for key, k_point in zip(keys, folded, strict=True) if key not in known}:
            solved = self._solve_derivatives(polarization, np.array(list(new.values())))
            known.update(zip(new, solved.swapaxes(0, 1), strict=True))
        return dict(
            zip(self.dispersion.log_changes, np.stack([known[key] for key in keys], axis=1), strict=True)
        )

    def _solve_derivatives(self, polarization: Polarization, k_points: Floats) -> Floats:
        """Return those derivatives as an array (materials, k-points, bands), by perturbation theory."""
        assert self.dispersion is not None
        bands, wavelength_nm = self.crystal.bands[polarization], self.wavelength_nm
        raised = [
            self.structure.with_scaled_permittivity(label, 1 + _EPSILON_STEP, wavelength_nm)
            for label in self.dispersion.log_changes
        ]
        cells = [one.fabricated_cell(wavelength_nm) for one in raised]
        if not isinstance(bands, SlabBands):
            return material_derivatives(bands, k_points, cells, _EPSILON_STEP)
        films = [clad_film(one, wavelength_nm, like=self.structure) for one in raised]
        return bands.derivatives(k_points, list(zip(cells, films, strict=True)), _EPSILON_STEP)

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


def guiding_materials(structure: Structure) -> dict[str, Material]:
    """Return the materials that the bands depend on, by their keys in the spec."""
    materials = (structure.materials[label] for label in guiding_labels(structure))
    return {material.key: material.material for material in materials}


def all_materials(spec: LatticeSpec) -> dict[str, Material]:
    """Return the `guiding_materials` of a spec, at a typical period if its own is still to be chosen."""
    typical_nm = TYPICAL_GAP_FREQUENCY * (given_wavelength_nm(spec) or 0.0)
    return guiding_materials(structure_of(spec, given_period_nm(spec) or typical_nm))


def solve_cell(
    spec: LatticeSpec,
    period_nm: float | None,
    wavelength_nm: float,
    settings: Bands | None = None,
    polarizations: Sequence[Polarization] = POLARIZATIONS,
) -> SolvedCell:
    """Solve the spec's structure at a period, as `solve_structure` does."""
    return solve_structure(spec, structure_of(spec, period_nm), wavelength_nm, settings, polarizations)


def solve_structure(
    spec: LatticeSpec,
    structure: Structure,
    wavelength_nm: float,
    settings: Bands | None = None,
    polarizations: Sequence[Polarization] = POLARIZATIONS,
) -> SolvedCell:
    """Solve a structure with its materials at `wavelength_nm`.

    The spec supplies only the choice of method and of gap, and the default `settings`.
    """
    cell, settings, period_nm = (
        structure.fabricated_cell(wavelength_nm),
        settings or spec.bands,
        structure.period_nm,
    )
    film = clad_film(structure, wavelength_nm) if structure.slab and period_nm else None
    crystal: Crystal[Any]
    if film and spec.is_3d:
        crystal = solve_slab(
            cell,
            film,
            settings.count,
            settings.accuracy,
            polarizations=polarizations,
            periodicity=structure.periodicity,
            rule=settings.rule,
            plane_waves=settings.plane_waves,
        )
    else:
        frequency = (period_nm or 0.0) / wavelength_nm
        cells = {name: effective_cell(cell, film, frequency, name) for name in polarizations}
        crystal = _solve_in_2d(cells, settings.count, settings)
    dispersion = None
    # The effective-index method holds at one wavelength only.
    if period_nm is not None and (film is None or spec.is_3d):
        layers = itertools.chain(*guiding_layers(structure)) if film else ()
        labels = {*map(int, structure.pattern.epsilons), *(layer.label for layer in layers)}
        materials = {label: structure.materials[label].material for label in sorted(labels)}
        dispersion = tabulate_dispersion(materials, period_nm, wavelength_nm)
    return SolvedCell(spec, structure, cell, crystal, period_nm, wavelength_nm, film, dispersion)


def perturbed_gap_edges(
    solved: SolvedCell, below: Mapping[Polarization, int], pattern: Cell, thicker_nm: float = 0.0
) -> tuple[float, float]:
    """Return the lower and upper a/λ of the gap above `below`, for another fabricated `pattern`.

    The pattern must hold the permittivities of the solved cell's materials. The film is made thicker by
    `thicker_nm`. An edge that is not guided is NaN.
    """
    spec, wavelength_nm, settings = solved.spec, solved.wavelength_nm, solved.spec.bands
    old = solved.structure.with_thicker_film(thicker_nm)
    labels = {
        old.materials[int(n)].permittivity(wavelength_nm): n
        for n in (old.drawing.background, *old.drawing.epsilons)
    }
    structure = replace(
        old, drawing=pattern.with_epsilons(labels), period_nm=solved.period_nm, blur_nm=0.0, edge_error_nm=0.0
    )
    film = clad_film(structure, wavelength_nm) if solved.film else None
    crystal: Crystal[Any]
    if film and spec.is_3d:
        _, crystal = solve_slab_gap(pattern, film, below, settings.accuracy, periodicity=spec.periodicity)
    else:
        frequency = (solved.period_nm or 0.0) / wavelength_nm
        cells = {name: effective_cell(pattern, film, frequency, name) for name in below}
        crystal = _solve_in_2d(cells, max(below.values()) + 1, settings)
    gap = replace(solved, structure=structure, cell=pattern, crystal=crystal).gap(below)
    return gap.lower, gap.upper


def _solve_in_2d(cells: Mapping[Polarization, Cell], count: int, settings: Bands) -> Crystal[Any]:
    """Return the first `count` bands, converged unless `settings` fixes the number of plane waves."""
    if settings.fixed_waves is None:
        return solve_crystal(cells, count, settings.accuracy)
    return solve_fixed(cells, count, settings.rule, settings.fixed_waves, settings.accuracy)
