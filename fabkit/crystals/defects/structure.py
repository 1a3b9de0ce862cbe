"""From a spec's defects to what the solver takes, and the checks that need no solving."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

from fabkit.core.errors import InputError
from fabkit.crystals.dispersion import Dispersion, Part
from fabkit.crystals.slabs import clad_film, effective_cells, effective_indices
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.defects import defect_geometries, geometry_of
from fabkit.geometry.from_spec import (
    USUAL_FREQUENCY,
    cell_of,
    given_wavelength_nm,
    has_sizes_in_nm,
)
from fabkit.geometry.motif import motif_of
from fabkit.solvers.slab.defects.anchor import Variants
from fabkit.solvers.slab.defects.setting import LEAST_SECOND, Window, first_settings
from fabkit.solvers.slab.defects.supercell import DefectStructure
from fabkit.spec.defects import Defect
from fabkit.spec.lattice import LatticeSpec
from fabkit.spec.material import value_of

_STEP = 1e-3
"""The step of a derivative, as a share of an ε or the period, or in periods."""


@dataclass(frozen=True, eq=False)
class DefectSource:
    """One of a spec's defects at a period, with its materials at a wavelength."""

    spec: LatticeSpec
    defect: Defect
    polarization: Polarization
    period_nm: float | None
    wavelength_nm: float

    @cached_property
    def structure(self) -> DefectStructure:
        return self.varied(self.period_nm)

    def varied(
        self,
        period_nm: float | None,
        cell: Cell | None = None,
        thicker_nm: float = 0.0,
        more_solid_nm: float = 0.0,
    ) -> DefectStructure:
        """At another period, with the shapes scaled along with it, or with another `cell`."""
        spec, film, edge_error = self.spec, None, 0.0
        cell = cell or cell_of(spec, self.period_nm, self.wavelength_nm)
        if period_nm is not None:
            edge_error = (value_of(spec.edge_error_nm or 0.0) + more_solid_nm) / period_nm
            if spec.slab and spec.is_3d:
                film = clad_film(spec.slab, period_nm, self.wavelength_nm, thicker_nm)
            elif spec.slab:
                indices = effective_indices(spec.slab, cell.epsilons, self.wavelength_nm, thicker_nm)
                cell = effective_cells(cell, indices)[self.polarization]
        geometry = geometry_of(motif_of(cell, spec.periodicity), self.defect)
        return DefectStructure(geometry, film, self.polarization, edge_error)

    def variants(self, dispersion: Dispersion | None) -> Variants:
        """Steps in "edge" and "thickness" (per nm), in the logarithm of "period", and in that of each ε."""
        spec, period_nm, own = self.spec, self.period_nm, self.structure
        if period_nm is None:
            return {}
        step_nm, longer = _STEP * period_nm, period_nm * (1 + _STEP)
        found: dict[Hashable, tuple[DefectStructure, float]] = {
            "edge": (replace(own, edge_error=own.edge_error + _STEP / 4), step_nm / 4),
        }
        if spec.slab:
            found["thickness"] = self._sharing(self.varied(period_nm, thicker_nm=step_nm)), step_nm
        if has_sizes_in_nm(spec):
            found["period"] = self.varied(longer, cell_of(spec, longer, self.wavelength_nm)), _STEP
        else:
            found["period"] = self._sharing(self.varied(longer)), _STEP
        for part in dispersion.changes if dispersion else ():
            found[part] = self._denser(part)
        return found

    def _sharing(self, other: DefectStructure) -> DefectStructure:
        """A structure whose plane is this one's needs no new grid."""
        own = self.structure
        is_same = other.epsilons == own.epsilons
        return replace(own, film=other.film, edge_error=other.edge_error) if is_same else other

    def _denser(self, part: Part) -> tuple[DefectStructure, float]:
        own, film = self.structure, self.structure.film
        if not isinstance(part, str):
            cell = cell_of(self.spec, self.period_nm, self.wavelength_nm)
            return self.varied(self.period_nm, cell.with_epsilons({part: part * (1 + _STEP)})), _STEP
        assert film is not None
        # Equal claddings must stay equal, so both are raised, and each has half of the effect.
        sides = ("above", "below") if film.symmetric else (part,)
        denser = replace(film, **{side: getattr(film, side) * (1 + _STEP) for side in sides})
        return replace(own, film=denser), _STEP * len(sides)


def tuned_index(spec: LatticeSpec) -> int:
    """The defect that `tune` names, or else the first cavity, or else the first waveguide."""
    wanted = spec.tune == "waveguide"
    return next((place for place, one in enumerate(spec.defects) if one.is_waveguide == wanted), 0)


def check_defects(spec: LatticeSpec, period_nm: float | None, wavelength_nm: float) -> None:
    """`period_nm` is the given or the likely one."""
    if spec.tune:
        if not any(one.is_waveguide == (spec.tune == "waveguide") for one in spec.defects):
            kind = "W1" if spec.tune == "waveguide" else "taper" if spec.periodicity == "beam" else "L3"
            raise InputError(
                f'tune = "{spec.tune}" needs a {spec.tune} to solve. Add [[defects]] with kind = "{kind}"; '
                "those of [mask] are only drawn."
            )
        if given_wavelength_nm(spec) is None:
            raise InputError(
                f"tune chooses the period that puts the {spec.tune} on wavelength_nm. Give wavelength_nm in "
                "place of period_nm, or remove tune."
            )
    if not spec.defects:
        return
    if spec.bands.count < 2:
        raise InputError("defects: their modes lie in a gap, and one band has none. Raise bands.count.")
    defect_geometries(cell_of(spec, period_nm, wavelength_nm), spec.defects, spec.periodicity)
    for index, defect in enumerate(spec.defects):
        structure = DefectSource(spec, defect, "TE", period_nm, wavelength_nm).structure
        low = min(USUAL_FREQUENCY, 0.8 / structure.epsilons[-1] ** 0.5)
        check_size(structure, (low, 1.25 * low), index)


def check_size(structure: DefectStructure, window: Window, index: int) -> None:
    setting = first_settings(structure, window)[0]
    if not replace(setting, resolution=LEAST_SECOND).fits(sum(window) / 2):
        symmetry = "" if all(structure.geometry.mirrors) else ", or make it symmetric in x and y"
        raise InputError(
            f"defects.{index} is too large to solve: it needs {setting.columns} × {setting.rows} sites, "
            f"which is over the limit on memory. Make it smaller{symmetry}. To draw it without solving it, "
            "move it to mask.defects."
        )
