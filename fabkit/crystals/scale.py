"""A lattice in nanometres: its period, the gap that it is built for, and where its materials are taken."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fabkit.core.errors import InputError
from fabkit.core.progress import progress
from fabkit.crystals.dispersion import is_dispersive
from fabkit.crystals.notices import missing_gap_advice
from fabkit.crystals.slabs import cladding_epsilons
from fabkit.crystals.solved import SolvedCell, solve_cell
from fabkit.geometry.cell import POLARIZATIONS
from fabkit.geometry.from_spec import (
    USUAL_FREQUENCY,
    cell_of,
    given_period_nm,
    given_wavelength_nm,
    has_sizes_in_nm,
    materials_of,
    nominal_wavelength_nm,
)
from fabkit.geometry.zone import zone_corners, zone_middles
from fabkit.materials.indices import common_range_nm
from fabkit.solvers.pwe.gaps import Gap
from fabkit.spec.lattice import Bands, GapKind, LatticeSpec
from fabkit.spec.material import Material

_MAX_STEPS = 12
ROUGH_ACCURACY = 0.01


def wanted_kind(spec: LatticeSpec) -> GapKind | None:
    return spec.gap or (spec.mask.gap if spec.mask else None)


def all_materials(spec: LatticeSpec) -> dict[str, Material]:
    """Those of the cell and its claddings, by their keys."""
    claddings = spec.slab.claddings if spec.slab else ()
    keys = ("slab.cladding", "slab.below.0" if spec.slab and spec.slab.below else "slab.cladding.1")
    return materials_of(spec) | dict(zip(keys, claddings, strict=False))


def check_scale(spec: LatticeSpec) -> None:
    """The period, the wavelength and the gap may each stand at the top or in the mask, but must agree."""
    for key in ("period_nm", "wavelength_nm", "gap"):
        values = {getattr(spec, key), getattr(spec.mask, key, None)} - {None}
        if len(values) > 1:
            raise InputError(f"{key} and mask.{key} differ. Give only one of them.")
    period_nm, wavelength_nm = given_period_nm(spec), given_wavelength_nm(spec)
    if period_nm and wavelength_nm:
        raise InputError("Both period_nm and wavelength_nm are given, and each sets the period. Keep one.")
    if wavelength_nm and wanted_kind(spec) is None and not spec.tune:
        tuned = ', or tune = "cavity" or "waveguide"' if spec.defects else ""
        raise InputError(
            f'wavelength_nm needs the gap to centre on it. Add gap = "TE", "TM" or "complete"{tuned}.'
        )
    if wavelength_nm and spec.bands.count < 2:
        raise InputError("One band has no gap to centre on wavelength_nm. Raise bands.count.")
    if not (period_nm or wavelength_nm) and (spec.slab or spec.mask):
        raise InputError(f"[{'mask' if spec.mask else 'slab'}] needs period_nm, or wavelength_nm and gap.")
    if not (period_nm or wavelength_nm):
        for key in (key for key, material in materials_of(spec).items() if is_dispersive(material)):
            raise InputError(
                f"{key} depends on the wavelength, so it needs period_nm, or wavelength_nm and gap."
            )


def target_gap(solved: SolvedCell) -> Gap | None:
    """The widest gap of the wanted kind. With none wanted: the widest complete one, or else the widest.

    One whose lower band merely ends in the light cone comes last. A beam's or a grating's is TE by default.
    """
    gaps, kind = solved.gaps, wanted_kind(solved.spec)
    if kind is None and solved.spec.periodicity != "crystal" and gaps["TE"]:
        kind = "TE"
    true_complete = [gap for gap in gaps.get("complete", ()) if not gap.lower_on_light_line]
    choices = gaps[kind] if kind else true_complete or (*gaps["TE"], *gaps["TM"])
    return max(choices, key=lambda gap: (not gap.lower_on_light_line, gap.relative_width), default=None)


def likely_period_nm(spec: LatticeSpec) -> float | None:
    """The given period, or about the one that puts a first gap on the given wavelength."""
    wavelength_nm = given_wavelength_nm(spec)
    if wavelength_nm is None:
        return given_period_nm(spec)
    cell = cell_of(spec, USUAL_FREQUENCY * wavelength_nm)
    cladding = max(cladding_epsilons(spec.slab, wavelength_nm)) if spec.slab else 1.0
    index = 0.45 * math.sqrt(cell.epsilons[-1]) + 0.35 * math.sqrt(cladding)  # of a typical first band
    edge = np.hypot(*zone_middles(cell.reciprocal).T).max() if spec.periodicity == "crystal" else 0.45
    return float(wavelength_nm * edge / index)


def solve_to_scale(spec: LatticeSpec) -> SolvedCell:
    """The cell at the given period, or at the one that puts the gap's middle frequency on the wavelength."""
    wavelength_nm = given_wavelength_nm(spec)
    if wavelength_nm is None:
        return solve_cell(spec, given_period_nm(spec), own_wavelength_nm(spec))
    period_nm = likely_period_nm(spec)
    assert period_nm is not None
    slope = -0.8
    if is_scale_free := not (spec.is_3d or has_sizes_in_nm(spec) or _has_dispersion(spec)):
        solved = solve_cell(spec, period_nm, wavelength_nm)
    else:
        rough = lambda trial_nm: wavelength_nm * rough_middle(spec, trial_nm, wavelength_nm)  # noqa: E731
        period_nm, slope = fixed_point(rough, period_nm, slope, 2e-3, "Choosing the period")
        solved = solve_cell(spec, period_nm, wavelength_nm)
    for _ in range(_MAX_STEPS // 2):
        gap = target_gap(solved)
        if gap is None:
            raise InputError(
                f"This crystal has no {wanted_kind(spec)} gap in its first {spec.bands.count} bands to "
                f"centre on {wavelength_nm:g} nm. {missing_gap_advice(solved, wanted_kind(spec))}"
            )
        miss = wavelength_nm * gap.middle - period_nm
        if is_scale_free or abs(miss * (1 + 1 / slope)) < spec.bands.accuracy / 4 * period_nm:
            return replace(solved, period_nm=period_nm + miss)
        period_nm -= miss / slope
        solved = solve_cell(spec, period_nm, wavelength_nm)
    raise InputError(
        f"No period centres a {wanted_kind(spec)} gap on {wavelength_nm:g} nm: near {period_nm:.4g} nm, the "
        "widest gap jumps from one pair of bands to another. Lower bands.count, or give period_nm."
    )


def _has_dispersion(spec: LatticeSpec) -> bool:
    return any(map(is_dispersive, all_materials(spec).values()))


def own_wavelength_nm(spec: LatticeSpec) -> float:
    """With a period given: the middle of the target gap, where the materials and effective indices hold."""
    period_nm, nominal_nm = given_period_nm(spec), nominal_wavelength_nm(spec)
    if period_nm is None or not (_has_dispersion(spec) or (spec.slab and not spec.is_3d)):
        return nominal_nm
    limits = common_range_nm(all_materials(spec).values())

    def known(frequency: float) -> float:
        return float(np.clip(period_nm / frequency, *limits))

    def middle(frequency: float) -> float:
        return rough_middle(spec, period_nm, known(frequency))

    if spec.slab and not spec.is_3d:
        return known(fixed_point(middle, USUAL_FREQUENCY, -1.3, 1e-3, "Finding the gap")[0])
    return known(middle(period_nm / nominal_nm))  # dispersion is allowed for, so one step is enough


def rough_middle(spec: LatticeSpec, period_nm: float, wavelength_nm: float) -> float:
    """The a/λ of the target gap or, without one, of the first band's top."""
    settings = Bands(count=spec.bands.count, accuracy=max(spec.bands.accuracy, ROUGH_ACCURACY))
    kind = wanted_kind(spec)
    solved = solve_cell(
        spec, period_nm, wavelength_nm, settings, POLARIZATIONS if kind in (None, "complete") else (kind,)
    )
    if gap := target_gap(solved):
        return gap.middle
    corners = (
        zone_corners(solved.cell.reciprocal) if spec.periodicity == "crystal" else np.array([[0.5, 0.0]])
    )
    top = np.fmax.reduce(next(iter(solved.crystal.bands.values())).frequencies(corners)[:, 0])
    return period_nm / wavelength_nm if np.isnan(top) else float(top)


def fixed_point(
    function: Callable[[float], float], start: float, slope: float, tolerance: float, label: str
) -> tuple[float, float]:
    """x = function(x) by the secant method, within a bracket once there is one.

    `slope` is a guess at that of function(x) − x, and the last one is returned with x.
    """
    x, miss = start, function(start) - start
    low, high = 0.0, math.inf
    with progress(label, _MAX_STEPS, may_end_early=True) as update:
        for step in range(_MAX_STEPS):
            if abs(miss) < tolerance * x:
                break
            low, high = (x, high) if miss > 0 else (low, x)
            guess = float(np.clip(x - miss / slope, x / 1.6, x * 1.6))
            guess = guess if low < guess < high else (low + high) / 2
            new_miss = function(guess) - guess
            x, miss, slope = guess, new_miss, float(np.clip((new_miss - miss) / (guess - x), -4, -0.4))
            update(step + 1, "")
    return x, slope
