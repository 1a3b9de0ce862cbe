"""The supercell solver's input for each of a spec's defects, and the checks that need no solving.

Frequencies are a/λ. The edge error is the distance by which fabrication moves every sidewall, and is positive
if it adds solid. The sensitivities of a mode are the derivatives of its frequency with respect to the edge
error, the thickness, the period and the permittivities, which are found by finite differences.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

from fabkit.core.errors import InputError
from fabkit.crystals.bands.dispersion import Dispersion, MediumKey
from fabkit.crystals.bands.solve import cells_in_2d, clad_film
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.defects import defect_geometries, geometry_of
from fabkit.geometry.fabrication import Fabrication
from fabkit.geometry.from_spec import TYPICAL_GAP_FREQUENCY, cell_of, given_wavelength_nm, has_sizes_in_nm
from fabkit.geometry.motif import motif_of
from fabkit.solvers.slab.defects.discretization import (
    FALLBACK_RESOLUTION,
    Perturbations,
    Window,
    initial_discretizations,
)
from fabkit.solvers.slab.defects.supercell import DefectStructure
from fabkit.spec.defects import Defect
from fabkit.spec.lattice import LatticeSpec
from fabkit.spec.material import value_of

_STEP = 1e-3
"""The finite-difference step of the sensitivities: a fraction of an ε or of the period, or a length in
periods. The truncation error grows in proportion to it, and rounding errors grow as it shrinks."""


@dataclass(frozen=True, eq=False)
class DefectModel:
    """One of a spec's defects at a given period, with its materials evaluated at `wavelength_nm`."""

    spec: LatticeSpec
    defect: Defect
    polarization: Polarization
    period_nm: float | None
    wavelength_nm: float

    @cached_property
    def structure(self) -> DefectStructure:
        """The solver's input for the unperturbed defect."""
        return self.structure_at(self.period_nm)

    def structure_at(
        self,
        period_nm: float | None,
        cell: Cell | None = None,
        thicker_nm: float = 0.0,
        extra_solid_nm: float = 0.0,
    ) -> DefectStructure:
        """Return the solver's input at `period_nm`. The shapes scale with the period unless `cell` is given.

        `thicker_nm` is added to the slab's thickness, and `extra_solid_nm` to the spec's edge error. Both are
        ignored if `period_nm` is None.
        """
        spec, film, edge_error = self.spec, None, 0.0
        cell = cell or cell_of(spec, self.period_nm, self.wavelength_nm)
        if period_nm is not None:
            edge_error = (value_of(spec.edge_error_nm or 0.0) + extra_solid_nm) / period_nm
            if spec.slab and spec.is_3d:
                film = clad_film(spec.slab, period_nm, self.wavelength_nm, thicker_nm)
            else:
                cells = cells_in_2d(cell, spec.slab, self.wavelength_nm, [self.polarization], thicker_nm)
                cell = cells[self.polarization]
        geometry = geometry_of(motif_of(cell, spec.periodicity), self.defect)
        return DefectStructure(geometry, film, self.polarization, Fabrication(0.0, edge_error))

    def perturbations(self, dispersion: Dispersion | None) -> Perturbations:
        """Return a slightly perturbed structure, and the size of its step, for each sensitivity.

        The steps of "edge" and, in a slab, "thickness" are in nm, and equal `_STEP` / 4 and `_STEP` periods.
        The step of "period" is in ln a, and that of each dispersive medium is in ln ε. The result is empty if
        the lattice has no period.
        """
        spec, period_nm, nominal = self.spec, self.period_nm, self.structure
        if period_nm is None:
            return {}
        step_nm, longer_nm = _STEP * period_nm, period_nm * (1 + _STEP)
        perturbed: dict[Hashable, tuple[DefectStructure, float]] = {}
        perturbed["edge"] = (
            replace(nominal, fabrication=Fabrication(0.0, nominal.fabrication.edge_error + _STEP / 4)),
            step_nm / 4,
        )
        if spec.slab:
            thicker = self.structure_at(period_nm, thicker_nm=step_nm)
            perturbed["thickness"] = self._reuse_geometry(thicker), step_nm
        if has_sizes_in_nm(spec):
            cell = cell_of(spec, longer_nm, self.wavelength_nm)
            perturbed["period"] = self.structure_at(longer_nm, cell), _STEP
        else:
            perturbed["period"] = self._reuse_geometry(self.structure_at(longer_nm)), _STEP
        for medium in dispersion.log_changes if dispersion else ():
            perturbed[medium] = self._raise_epsilon(medium)
        return perturbed

    def _reuse_geometry(self, other: DefectStructure) -> DefectStructure:
        """Return a structure that equals `other`, and shares this one's geometry if their ε are the same.

        `other` must have the same shapes. Sharing the object lets the solver reuse its discretised geometry.
        """
        if other.epsilons != self.structure.epsilons:
            return other
        return replace(self.structure, film=other.film, fabrication=other.fabrication)

    def _raise_epsilon(self, medium: MediumKey) -> tuple[DefectStructure, float]:
        """Return the structure with one medium's ε raised slightly, and the step in ln ε to divide by.

        `medium` is the ε of a material in the cell, or "above" or "below" for a cladding.
        """
        if not isinstance(medium, str):
            cell = cell_of(self.spec, self.period_nm, self.wavelength_nm)
            cell = cell.with_epsilons({medium: medium * (1 + _STEP)})
            return self.structure_at(self.period_nm, cell), _STEP
        film = self.structure.film
        assert film is not None
        # Equal claddings must stay equal, so both are raised, and each is credited with half of the effect.
        sides = ("above", "below") if film.symmetric else (medium,)
        raised = replace(film, **{side: getattr(film, side) * (1 + _STEP) for side in sides})
        return replace(self.structure, film=raised), _STEP * len(sides)


def main_defect_index(spec: LatticeSpec) -> int:
    """Return the index of the main defect, whose mode is tuned and is quoted first in the report.

    It is the first waveguide if `spec.tune` is "waveguide", and otherwise the first cavity. If there is no
    such defect, the index is 0.
    """
    is_waveguide = spec.tune == "waveguide"
    matches = [index for index, defect in enumerate(spec.defects) if defect.is_waveguide == is_waveguide]
    return matches[0] if matches else 0


def check_defects(spec: LatticeSpec, period_nm: float | None, wavelength_nm: float) -> None:
    """Raise InputError if the defects cannot be solved or tuned. `period_nm` may be an estimate."""
    if spec.tune:
        if not any(defect.is_waveguide == (spec.tune == "waveguide") for defect in spec.defects):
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
        structure = DefectModel(spec, defect, "TE", period_nm, wavelength_nm).structure
        # The gap is not known yet, so a typical first gap stands in for it. Its lower edge is the smaller of
        # the typical a/λ and 0.8 / n_max, and the ratio of 1.25 between its edges is a relative width of 22%.
        lower_edge = min(TYPICAL_GAP_FREQUENCY, 0.8 / structure.epsilons[-1] ** 0.5)
        check_size(structure, (lower_edge, 1.25 * lower_edge), index)


def check_size(structure: DefectStructure, window: Window, index: int) -> None:
    """Raise InputError if the supercell of defect `index` would not fit in memory at the lowest resolution.

    `window` is the range of a/λ in which its modes are sought.
    """
    supercell = initial_discretizations(structure, window)[0]
    if not replace(supercell, resolution=FALLBACK_RESOLUTION).fits_memory(sum(window) / 2):
        symmetry = "" if all(structure.geometry.mirrors) else ", or make it symmetric in x and y"
        raise InputError(
            f"defects.{index} is too large to solve: it needs {supercell.columns} × {supercell.rows} sites, "
            f"which is over the limit on memory. Make it smaller{symmetry}. To draw it without solving it, "
            "move it to mask.defects."
        )
