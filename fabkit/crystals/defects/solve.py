"""Solving a spec's defects, each alone, in the gap of its crystal."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from fabkit.core.errors import InputError
from fabkit.core.progress import tracked
from fabkit.core.threads import single_blas_thread
from fabkit.crystals.defects.modes import CavityResonance, DefectModes, GuidedBand, ModeScale, ProjectedBands
from fabkit.crystals.defects.structure import DefectSource, check_size
from fabkit.crystals.notices import light_line_cause, one_dimensional_advice
from fabkit.crystals.scale import wanted_kind
from fabkit.crystals.solved import SolvedCell, solve_cell
from fabkit.geometry.cell import POLARIZATIONS, Cell, Polarization
from fabkit.geometry.from_spec import cell_of
from fabkit.geometry.motif import motif_of
from fabkit.solvers.pwe.gaps import Gap
from fabkit.solvers.slab.defects.cavity import solve_cavity
from fabkit.solvers.slab.defects.setting import Window
from fabkit.solvers.slab.defects.waveguide import K_POINTS, solve_waveguide
from fabkit.spec.defects import Defect
from fabkit.spec.lattice import Bands, LatticeSpec, Periodicity

_USUAL_BANDS = 2
_WIDE = 0.1
_ACROSS = 12
"""The ky at which the crystal's bands are projected."""
_BEYOND = 0.1
"""A waveguide's band is followed this far beyond the gap, as long as the projected gap holds it."""


def solve_gap(
    spec: LatticeSpec, period_nm: float, wavelength_nm: float, accuracy: float, like: SolvedCell | None = None
) -> SolvedCell:
    """No more of the crystal than its defects need. `like` has the same gap at a nearby period."""
    known = host_gaps(like) if like else {}
    if known:
        count = min(spec.bands.count, 1 + max(gap.below[name] for name, gap in known.items()))
        return solve_cell(spec, period_nm, wavelength_nm, Bands(count=count, accuracy=accuracy), list(known))
    kind = wanted_kind(spec) or _usual_polarization(cell_of(spec, period_nm, wavelength_nm), spec.periodicity)
    if kind != "complete":
        few = Bands(count=min(spec.bands.count, _USUAL_BANDS), accuracy=accuracy)
        solved = solve_cell(spec, period_nm, wavelength_nm, few, (kind,))
        if any(gap.relative_width > _WIDE for gap in host_gaps(solved).values()):
            return solved
    return solve_cell(spec, period_nm, wavelength_nm, Bands(count=spec.bands.count, accuracy=accuracy))


def host_gaps(solved: SolvedCell) -> dict[Polarization, Gap]:
    """The gap that holds the modes, at the solved permittivities; a complete one has both polarisations.

    It is the lowest wide one, or else the widest. With no `gap` in the spec it is TE among holes and TM
    among rods, unless only the other has a gap.
    """
    spec, kind = solved.spec, wanted_kind(solved.spec)
    usual = _usual_polarization(cell_of(spec, solved.period_nm, solved.wavelength_nm), spec.periodicity)
    for name in (kind,) if kind else (usual, *POLARIZATIONS):
        if gaps := [gap for gap in solved.crystal.gaps.get(name, ()) if not gap.lower_on_light_line]:
            best = max(gaps, key=lambda gap: (min(gap.relative_width, _WIDE), -gap.lower))
            return {name: solved.crystal.gap({name: band}) for name, band in best.below.items()}
    return {}


def _usual_polarization(cell: Cell, periodicity: Periodicity) -> Polarization:
    return "TM" if periodicity == "crystal" and motif_of(cell).host == cell.epsilons[0] else "TE"


def no_gap_error(solved: SolvedCell) -> InputError:
    kind = wanted_kind(solved.spec)
    others = [name for name, gaps in solved.gaps.items() if gaps and not gaps[0].lower_on_light_line]
    advice = one_dimensional_advice(solved) or light_line_cause(solved, kind)
    if others:
        advice = f'It has a {others[0]} gap: set gap = "{others[0]}", or change the cell.'
    return InputError(
        f"defects: the crystal has no {f'{kind} ' if kind else ''}gap to hold a mode. "
        f"{advice or 'Use larger holes or a higher contrast of ε, or raise bands.count.'} "
        "To draw a defect without solving it, move it to mask.defects."
    )


def solve_defects(solved: SolvedCell) -> DefectModes:
    """Defects that differ only in their place are solved once."""
    spec, gaps = solved.spec, host_gaps(solved)
    if not gaps:
        raise no_gap_error(solved)
    cavities: list[CavityResonance] = []
    waveguides: list[GuidedBand] = []
    projected, truncated, incomplete = cache(partial(_projected, solved)), [], []
    with single_blas_thread():
        for name, gap in gaps.items():
            window = gap.lower, gap.upper
            for defect, indices in tracked("Defects", _alike(spec.defects)):
                source = DefectSource(spec, defect, name, solved.period_nm, solved.wavelength_nm)
                check_size(source.structure, window, indices[0])
                scale = ModeScale(source, solved.dispersion)
                settings = spec.bands.accuracy, source.variants(solved.dispersion)
                if defect.is_waveguide:
                    at_k = partial(_projected_gap, projected(name), gap.below[name], window)
                    bands = solve_waveguide(source.structure, window, at_k, *settings)
                    waveguides += [GuidedBand(index, scale, band) for index in indices for band in bands]
                else:
                    found = solve_cavity(source.structure, window, *settings)
                    cavities += [
                        CavityResonance(index, scale, mode) for index in indices for mode in found.modes
                    ]
                    truncated += indices * found.truncated
                    incomplete += indices * (not found.complete)
    return DefectModes(
        sorted(cavities, key=lambda one: (one.frequency, one.index)),
        sorted(waveguides, key=lambda one: one.index),
        {name: projected(name) for name in gaps if any(one.is_waveguide for one in spec.defects)},
        truncated,
        incomplete,
    )


def _alike(defects: Sequence[Defect]) -> list[tuple[Defect, list[int]]]:
    groups: dict[str, list[int]] = {}
    for index, defect in enumerate(defects):
        groups.setdefault(defect.model_dump_json(exclude={"row", "column"}), []).append(index)
    return [(defects[indices[0]], indices) for indices in groups.values()]


def _projected(solved: SolvedCell, name: Polarization) -> ProjectedBands:
    """A waveguide runs along a1, so that b2 lies across it."""
    first, across = solved.cell.vectors[0], solved.cell.reciprocal[1]
    k_points = (
        K_POINTS[:, None, None] * first / (first @ first) + np.arange(_ACROSS)[:, None] / _ACROSS * across
    )
    frequencies = (
        solved.crystal.bands[name].frequencies(k_points.reshape(-1, 2)).reshape(len(K_POINTS), _ACROSS, -1)
    )
    return ProjectedBands(K_POINTS, np.fmin.reduce(frequencies, axis=1), np.fmax.reduce(frequencies, axis=1))


def _projected_gap(bands: ProjectedBands, below: int, window: Window, k: float) -> Window:
    row = int(np.abs(bands.k - k).argmin())
    lower = np.fmax(bands.highest[row, below - 1], window[0] * (1 - _BEYOND))
    return float(lower), float(np.fmin(bands.lowest[row, below], window[1] * (1 + _BEYOND)))
