"""The modes of a spec's defects. Each defect is solved in isolation, within a band gap of the host crystal.

Frequencies are a/λ, and a `window` is the lower and the upper frequency between which modes are sought.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from fabkit.core.errors import InputError
from fabkit.core.progress import tracked
from fabkit.core.threads import single_blas_thread
from fabkit.crystals.bands.notices import available_gap_kind, missing_gap_cause
from fabkit.crystals.bands.solve import SolvedCell, requested_gap_kind, solve_cell
from fabkit.crystals.defects.modes import CavityResonance, DefectModes, GuidedBand, ProjectedBands
from fabkit.crystals.defects.structure import DefectModel, check_size
from fabkit.geometry.cell import POLARIZATIONS, Polarization
from fabkit.geometry.from_spec import cell_of
from fabkit.geometry.motif import motif_of
from fabkit.solvers.pwe.gaps import Gap
from fabkit.solvers.slab.defects.cavity import solve_cavity
from fabkit.solvers.slab.defects.setting import Window
from fabkit.solvers.slab.defects.waveguide import K_POINTS, solve_waveguide
from fabkit.spec.defects import Defect
from fabkit.spec.lattice import Bands, LatticeSpec

_FIRST_GAP_BANDS = 2
"""The bands that bound the first gap. They are tried alone, before all the bands that the spec asks for."""
_WIDE_GAP = 0.1
"""The lowest gap with at least this relative width hosts the defect modes. It is a rule of thumb: a narrower
gap confines a mode weakly, so a wider one at a higher frequency is preferred."""
_TRANSVERSE_K_POINTS = 12
"""The number of ky over which the crystal's bands are projected. Twelve equal steps include the halves and
thirds of the reciprocal vector, where band extrema usually lie."""
_GAP_MARGIN = 0.1
"""A waveguide's band is followed this fraction beyond the edges of the 2D gap, as long as it stays in the
projected gap. The margin is a heuristic; a wider one admits more modes, each of which must be solved."""


def solve_host_crystal(
    spec: LatticeSpec, period_nm: float, wavelength_nm: float, accuracy: float, like: SolvedCell | None = None
) -> SolvedCell:
    """Solve only those bands and polarisations of the crystal that are needed to find its host gap.

    `like` is a solution at a nearby period, which tells which gap that is.
    """
    solve = partial(solve_cell, spec, period_nm, wavelength_nm)
    if like and (gaps := host_gaps(like)):
        count = min(spec.bands.count, 1 + max(gap.below[name] for name, gap in gaps.items()))
        return solve(Bands(count=count, accuracy=accuracy), list(gaps))
    kind = requested_gap_kind(spec) or _default_polarization(spec, period_nm, wavelength_nm)
    if kind != "complete":
        solved = solve(Bands(count=min(spec.bands.count, _FIRST_GAP_BANDS), accuracy=accuracy), (kind,))
        if any(gap.relative_width > _WIDE_GAP for gap in host_gaps(solved).values()):
            return solved
    return solve(Bands(count=spec.bands.count, accuracy=accuracy))


def host_gaps(solved: SolvedCell) -> dict[Polarization, Gap]:
    """Return the gap that hosts the defect modes, by polarisation, without the correction for dispersion.

    It is the lowest wide gap, or else the widest. A complete gap has two entries, and a crystal with no gap
    has none. If the spec names no kind, the default polarisation is used unless only the other has a gap.
    """
    requested = requested_gap_kind(solved.spec)
    default = _default_polarization(solved.spec, solved.period_nm, solved.wavelength_nm)
    for kind in (requested,) if requested else (default, *POLARIZATIONS):
        if gaps := [gap for gap in solved.crystal.gaps.get(kind, ()) if not gap.lower_on_light_line]:
            best = max(gaps, key=lambda gap: (min(gap.relative_width, _WIDE_GAP), -gap.lower))
            return {name: solved.crystal.gap({name: band}) for name, band in best.below.items()}
    return {}


def _default_polarization(spec: LatticeSpec, period_nm: float | None, wavelength_nm: float) -> Polarization:
    """Return TM for a 2D crystal of rods, and TE for holes, nanobeams and gratings."""
    cell = cell_of(spec, period_nm, wavelength_nm)
    return "TM" if spec.periodicity == "crystal" and motif_of(cell).host == cell.epsilons[0] else "TE"


def _no_gap_error(solved: SolvedCell) -> InputError:
    kind, advice = requested_gap_kind(solved.spec), missing_gap_cause(solved)
    if other_kind := available_gap_kind(solved):
        advice = f'It has a {other_kind} gap: set gap = "{other_kind}", or change the cell.'
    return InputError(
        f"defects: the crystal has no {f'{kind} ' if kind else ''}gap to hold a mode. "
        f"{advice or 'Use larger holes or a higher contrast of ε, or raise bands.count.'} "
        "To draw a defect without solving it, move it to mask.defects."
    )


def solve_defects(solved: SolvedCell) -> DefectModes:
    """Return the modes of all the spec's defects. Those that differ only in position are solved once."""
    spec, dispersion, gaps = solved.spec, solved.dispersion, host_gaps(solved)
    if not gaps:
        raise _no_gap_error(solved)
    cavities: list[CavityResonance] = []
    waveguides: list[GuidedBand] = []
    projected, truncated, incomplete = cache(partial(_project_bands, solved)), [], []
    with single_blas_thread():
        for polarization, gap in gaps.items():
            window = gap.lower, gap.upper
            for indices in tracked("Defects", _group_identical(spec.defects)):
                defect = spec.defects[indices[0]]
                model = DefectModel(spec, defect, polarization, solved.period_nm, solved.wavelength_nm)
                check_size(model.structure, window, indices[0])
                settings = spec.bands.accuracy, model.perturbations(dispersion)
                if defect.is_waveguide:
                    below = gap.below[polarization]
                    gap_at_k = partial(_projected_gap, projected(polarization), below, window)
                    bands = solve_waveguide(model.structure, window, gap_at_k, *settings)
                    waveguides += [GuidedBand(i, model, dispersion, band) for i in indices for band in bands]
                else:
                    cavity = solve_cavity(model.structure, window, *settings)
                    for index in indices:
                        cavities += [CavityResonance(index, model, dispersion, mode) for mode in cavity.modes]
                    truncated += indices if cavity.truncated else []
                    incomplete += [] if cavity.complete else indices
    return DefectModes(
        sorted(cavities, key=lambda resonance: (resonance.frequency, resonance.index)),
        sorted(waveguides, key=lambda band: band.index),
        {name: projected(name) for name in gaps if any(defect.is_waveguide for defect in spec.defects)},
        truncated,
        incomplete,
    )


def _group_identical(defects: Sequence[Defect]) -> list[list[int]]:
    """Return the indices of the defects, in groups that differ only in their row and column."""
    groups: dict[str, list[int]] = {}
    for index, defect in enumerate(defects):
        groups.setdefault(defect.model_dump_json(exclude={"row", "column"}), []).append(index)
    return list(groups.values())


def _project_bands(solved: SolvedCell, polarization: Polarization) -> ProjectedBands:
    """Return the crystal's bands projected on a waveguide along a1, by scanning k along b2."""
    a1, b2 = solved.cell.vectors[0], solved.cell.reciprocal[1]
    transverse = np.arange(_TRANSVERSE_K_POINTS)[:, None] / _TRANSVERSE_K_POINTS * b2
    k_points = K_POINTS[:, None, None] * a1 / (a1 @ a1) + transverse
    frequencies = solved.crystal.bands[polarization].frequencies(k_points.reshape(-1, 2))
    frequencies = frequencies.reshape(len(K_POINTS), _TRANSVERSE_K_POINTS, -1)
    return ProjectedBands(K_POINTS, np.fmin.reduce(frequencies, axis=1), np.fmax.reduce(frequencies, axis=1))


def _projected_gap(bands: ProjectedBands, below: int, window: Window, k: float) -> Window:
    """Return the projected gap above band number `below` at `k`, limited to a margin around `window`."""
    row = int(np.abs(bands.k - k).argmin())
    lower = np.fmax(bands.highest[row, below - 1], window[0] * (1 - _GAP_MARGIN))
    return float(lower), float(np.fmin(bands.lowest[row, below], window[1] * (1 + _GAP_MARGIN)))
