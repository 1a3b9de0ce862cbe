"""The band edges and the stop band of a lattice, with their derivatives with respect to the free parameters.

The values are those of the ordinary solver, so a design that matches a target here matches it in the result.
The derivatives come from first-order perturbation theory in that solver's final basis, with no further solve
for each parameter. The perturbed structures are fabricated like any other, so the derivatives pass through
the lithography blur, the edge error and sloped sidewalls.

Frequencies are a/λ. A *shift* is the change of ln(a/λ) across the central difference of one parameter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.threads import single_blas_thread
from fabkit.crystals.bands.film import clad_film
from fabkit.crystals.bands.period import material_wavelength_nm
from fabkit.crystals.bands.solve import SolvedCell, gap_polarizations, requested_gap_kind, solve_cell
from fabkit.crystals.bands.stop_band import stop_band_of
from fabkit.geometry.cell import POLARIZATIONS, Polarization
from fabkit.geometry.from_spec import given_period_nm, structure_of
from fabkit.geometry.structure import Structure
from fabkit.search.gradient_model import Evaluation, LostModeError
from fabkit.search.parameters import Parameter, with_values
from fabkit.search.perturbation import PerturbedDesigns, perturbed_designs
from fabkit.solvers.pwe.gaps import Gap
from fabkit.solvers.pwe.observables import first_order_shifts
from fabkit.solvers.slab.bands import SlabBands
from fabkit.solvers.slab.edge_shifts import Changes, edge_shifts, group_index_shifts, mean_shifts_in
from fabkit.solvers.slab.zone_edge import bragg_pair
from fabkit.spec.lattice import GapKind, LatticeSpec

_KINDS: dict[str, GapKind] = {"te": "TE", "tm": "TM", "complete": "complete"}
"""The kind of gap to which each prefix of the summary's keys refers."""
GAP_KEYS = tuple(
    f"{kind}_{name}" for kind in _KINDS for name in ("gap", "lower", "upper", "width", "from_nm", "to_nm")
)
"""The keys of the summary that describe band gaps."""
_COUPLING_KEYS = ("kappa_per_mm", "group_index")
_DISPERSION_STEP = 0.1
"""The step in ln ω by which the materials are moved along their dispersion curves, to first order. It changes
the permittivity of silicon by about 0.5%."""

Figures = dict[str, tuple[float, Floats]]
"""Numbers of the summary, each with its change across the central difference of each parameter."""


@dataclass(frozen=True, eq=False)
class BandEdgeModel:
    """The `GradientModel` of the summary's gaps and stop band. The spec may not choose its period.

    Only the polarisations that the wanted `keys` need are solved.
    """

    spec: LatticeSpec
    parameters: Sequence[Parameter]
    keys: Sequence[str]

    KEYS: ClassVar = (
        *GAP_KEYS,
        "stop_band_center_nm",
        "stop_band_width_nm",
        *_COUPLING_KEYS,
    )

    @staticmethod
    def suits(spec: LatticeSpec) -> bool:
        """Return whether the model applies. It does not to a fixed basis or to the effective-index method."""
        return spec.asks_for_bands and spec.bands.fixed_waves is None and (spec.is_3d or spec.slab is None)

    def evaluate(self, values: Floats, nearby: Evaluation | None) -> Evaluation:
        """Return the figures of the design with these values. A gap that is closed has none."""
        design = with_values(self.spec, self.parameters, values.tolist())
        prefixes = {key.partition("_")[0] for key in self.keys if key in self.KEYS}
        kinds = {kind for prefix, kind in _KINDS.items() if prefix in prefixes}
        kinds |= set() if design.periodicity == "crystal" else {requested_gap_kind(design) or "TE"}
        polarizations = [
            name for name in POLARIZATIONS if any(name in gap_polarizations(kind) for kind in kinds)
        ]
        solved = solve_cell(
            design, given_period_nm(design), material_wavelength_nm(design), None, polarizations
        )
        if design.periodicity != "crystal" and not solved.gaps[requested_gap_kind(design) or "TE"]:
            raise LostModeError(f"The {design.periodicity} has no stop band.")
        perturbed, figures = perturbed_designs(self.spec, self.parameters, values), Figures()
        with single_blas_thread():
            theory = _Perturbation.of(solved, perturbed)
            for prefix in prefixes & _KINDS.keys():
                if gap := solved.headline_gap(_KINDS[prefix]):
                    figures |= {f"{prefix}_{name}": one for name, one in theory.gap_figures(gap).items()}
            if prefixes - _KINDS.keys():
                figures |= theory.stop_band_figures(with_coupling=bool({*self.keys} & {*_COUPLING_KEYS}))
        return Evaluation(
            {key: value for key, (value, _) in figures.items()},
            {key: change / perturbed.spans for key, (_, change) in figures.items()},
        )


@dataclass(frozen=True, eq=False)
class _Perturbation:
    """A solved cell, with the `structures` of its `perturbed` designs and their changes in ln a."""

    solved: SolvedCell
    perturbed: PerturbedDesigns[LatticeSpec]
    structures: Sequence[Structure]
    period_changes: Floats

    @classmethod
    def of(cls, solved: SolvedCell, perturbed: PerturbedDesigns[LatticeSpec]) -> "_Perturbation":
        structures = [structure_of(design, given_period_nm(design)) for design in perturbed.designs]
        period_changes = perturbed.differences(np.log([one.period_nm or 1.0 for one in structures]))
        return cls(solved, perturbed, structures, period_changes)

    def gap_figures(self, gap: Gap) -> Figures:
        """Return the figures of a gap, by the ends of their keys in the summary."""
        edges, shifts = np.array([gap.lower, gap.upper]), self._gap_shifts(gap)
        lower, upper = (edges * shifts).T
        figures = {
            "lower": (gap.lower, lower),
            "upper": (gap.upper, upper),
            "width": (gap.upper - gap.lower, upper - lower),
            "gap": (gap.relative_width, (gap.lower * upper - gap.upper * lower) / gap.midgap**2),
        }
        if period_nm := self.solved.period_nm:
            for name, edge, shift in zip(("to_nm", "from_nm"), edges.tolist(), shifts.T, strict=True):
                figures[name] = period_nm / edge, period_nm / edge * (self.period_changes - shift)
        return figures

    def stop_band_figures(self, with_coupling: bool) -> Figures:
        """Return the figures of a nanobeam's or a grating's stop band, with κ and n_g if they are wanted."""
        gap, band = self.solved.target_gap, stop_band_of(self.solved)
        if gap is None or band is None:
            return {}
        edges = self.gap_figures(gap)
        short, long = edges["from_nm"][1], edges["to_nm"][1]
        figures = {
            "stop_band_center_nm": (band.center_nm, (short + long) / 2),
            "stop_band_width_nm": (band.width_nm, long - short),
        }
        if with_coupling and band.group_index and band.kappa_per_mm:
            center, width = (change / value for value, change in figures.values())
            index = self._log_group_index_changes(gap, center)
            figures["group_index"] = band.group_index, band.group_index * index
            figures["kappa_per_mm"] = band.kappa_per_mm, band.kappa_per_mm * (index + width - 2 * center)
        return figures

    def _gap_shifts(self, gap: Gap) -> Floats:
        """Return the shifts (parameters, 2) of a gap's edges, which may belong to different polarisations."""
        parts = {name: self.solved.gap({name: band}) for name, band in gap.below.items()}
        owners = (
            max(parts, key=lambda name: parts[name].lower),
            min(parts, key=lambda name: parts[name].upper),
        )
        shifts = {name: self._edge_shifts(name, gap.below[name], parts[name]) for name in set(owners)}
        return np.column_stack([shifts[name][:, side] for side, name in enumerate(owners)])

    def _edge_shifts(self, polarization: Polarization, band: int, corrected: Gap) -> Floats:
        """Return the shifts (parameters, 2) of the edges of the `corrected` gap, which lies above a band.

        With dispersion, the shift s at fixed ε becomes (s + (F − 1) δln a) / F, where F is the factor by
        which dispersion raises the group index.
        """
        solved, bands = self.solved, self.solved.crystal.bands[polarization]
        gap = solved.crystal.gap({polarization: band})
        dispersed = [self._dispersed(solved.structure, edge) for edge in (corrected.lower, corrected.upper)]
        structures = [*self.structures, *dispersed]
        if isinstance(bands, SlabBands):
            shifts = edge_shifts(bands, gap, self._changes(structures))
        else:
            cells = [one.fabricated_cell(solved.wavelength_nm) for one in structures]
            lower, upper = (first_order_shifts(bands, np.array(k), cells) for k in (gap.lower_k, gap.upper_k))
            shifts = np.column_stack([lower[:, band - 1], upper[:, band]])
        factors = 1 - shifts[-2:].diagonal() / _DISPERSION_STEP
        return np.asarray(
            (self.perturbed.differences(shifts[:-2]) + np.outer(self.period_changes, factors - 1)) / factors
        )

    def _log_group_index_changes(self, gap: Gap, log_wavelength_changes: Floats) -> Floats:
        """Return the change of ln n_g for each parameter, given that of the stop band's ln λ.

        The group index is the product of its value at fixed ε and the dispersion factor F. The materials
        follow the stop band's wavelength, and F changes with the mode's confinement. As F − 1 is minus the
        derivative of ln ω along the dispersion curves, its change is a mixed derivative, which takes one more
        solve.
        """
        ((polarization, band),) = gap.below.items()
        pair, own = bragg_pair(self.solved.crystal.bands[polarization], band), self.solved.structure
        assert pair is not None
        dispersed = [self._dispersed(one, gap.midgap) for one in (own, *self.structures)]
        changes = group_index_shifts(pair, self._changes([*self.structures, dispersed[0]]))
        total = (
            self.perturbed.differences(changes[:-1]) - changes[-1] / _DISPERSION_STEP * log_wavelength_changes
        )
        if self.solved.dispersion is None:
            return total
        beside = [
            self._dispersed(own, gap.midgap * math.exp(sign * _DISPERSION_STEP / 4)) for sign in (1, -1)
        ]
        base, *changed = self._changes([own, *self.structures, dispersed[0], *beside])
        *before, along, above, below = mean_shifts_in(pair, base, changed)
        base, *changed = self._changes(dispersed)
        mixed = self.perturbed.differences(mean_shifts_in(pair, base, changed) - before)
        curvature = (above - below) / (_DISPERSION_STEP / 2)
        return np.asarray(total - (mixed - curvature * log_wavelength_changes) / (_DISPERSION_STEP - along))

    def _dispersed(self, structure: Structure, frequency: float) -> Structure:
        """Return a structure with each ln ε changed by `_DISPERSION_STEP` times ∂ln ε/∂ln ω at this a/λ."""
        dispersion = self.solved.dispersion
        for label, slope in dispersion.log_slopes(np.array(frequency)).items() if dispersion else ():
            factor = math.exp(_DISPERSION_STEP * slope)
            structure = structure.with_scaled_permittivity(label, factor, self.solved.wavelength_nm)
        return structure

    def _changes(self, structures: Sequence[Structure]) -> Changes:
        """Return the cell and the film of each of some structures that are like the solved one."""
        wavelength_nm, own = self.solved.wavelength_nm, self.solved.structure
        return [
            (one.fabricated_cell(wavelength_nm), clad_film(one, wavelength_nm, like=own))
            for one in structures
        ]
