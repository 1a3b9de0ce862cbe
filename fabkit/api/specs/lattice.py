"""The stages of `kind = "lattice"`: its band structure, its mask and its free-space spectrum.

The spectrum *from above* is the reflectance and transmittance of the patterned slab for an incident plane
wave. A *gap map* plots the band gaps against a swept parameter.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fabkit.core.checkpoint import Resources
from fabkit.crystals import gap_map, lattice, report
from fabkit.crystals.bands.period import check_scale
from fabkit.crystals.spectrum.report import present_spectrum
from fabkit.crystals.spectrum.solve import LatticeSpectrum, check_spectrum, solve_spectrum
from fabkit.geometry.from_spec import cell_of, given_period_nm
from fabkit.masks.mask import CheckedMask, check_layout, check_mask, mask_layout
from fabkit.masks.report.presentation import present_mask
from fabkit.report.blocks import Section
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import values_of
from fabkit.spec.lattice import LatticeSpec


@dataclass(frozen=True, eq=False)
class ChipSolution:
    """Everything that a lattice spec asked for. A part that was not asked for is None."""

    period_nm: float | None
    bands: lattice.LatticeSolution | None
    spectrum: LatticeSpectrum | None
    mask: CheckedMask | None = None
    """The mask of a spec without bands. With bands, the mask is part of their solution."""


def check(spec: LatticeSpec) -> None:
    """Raise `InputError` for whatever can be found wrong without solving."""
    if spec.asks_for_bands:
        lattice.check(spec)
    else:
        check_scale(spec)
        if spec.mask is not None:
            check_mask(spec, cell_of(spec), given_period_nm(spec))
    if spec.spectrum is not None:
        check_spectrum(spec)


def solve(spec: LatticeSpec, resources: Resources) -> ChipSolution:
    """Solve the bands, which may set the period, and then the spectrum from above at that period."""
    bands = lattice.solve(spec, resources) if spec.asks_for_bands else None
    period_nm = bands.solved.period_nm if bands else given_period_nm(spec)
    if spec.spectrum is None or period_nm is None:
        return ChipSolution(period_nm, bands, None)
    mask = None
    if spec.mask is not None and bands is None:
        mask = check_layout(mask_layout(spec, cell_of(spec), period_nm), is_slab=True)
    return ChipSolution(period_nm, bands, solve_spectrum(spec, period_nm), mask)


def present(solution: ChipSolution) -> Presentation:
    period = report.period_headline(solution.period_nm)
    presentation = (
        report.present(solution.bands) if solution.bands else Presentation(values_of(period), period)
    )
    if solution.spectrum:
        presentation += present_spectrum(solution.spectrum)
    return presentation + present_mask(solution.mask) if solution.mask else presentation


def sweep_sections(
    keys: Sequence[str], points: Sequence[Sequence[float]], rows: Sequence[Mapping[str, Any]]
) -> Sequence[Section]:
    """Return the gap map of a sweep, if any of its points has band gaps."""
    return gap_map.sweep_sections(keys, points, rows) if any("gaps" in row for row in rows) else ()
