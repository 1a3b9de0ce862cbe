"""A lattice in nanometres: its period, the gap that it is built for, and a slab's effective indices."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from fabkit.core.errors import InputError
from fabkit.geometry.cell import POLARIZATIONS, Cell, Polarization
from fabkit.geometry.from_spec import given_period_nm, given_wavelength_nm
from fabkit.geometry.zone import zone_corners
from fabkit.solvers.pwe.crystal import Crystal, solve_crystal
from fabkit.solvers.pwe.gaps import Gap
from fabkit.solvers.slab.effective_index import effective_index
from fabkit.spec.lattice import GapKind, LatticeSpec, Slab

_MAX_STEPS = 10


@dataclass(frozen=True)
class EffectiveFilm:
    """A slab at one wavelength. `indices` maps each guiding material's ε to its effective index."""

    slab: Slab
    wavelength_nm: float
    indices: Mapping[Polarization, Mapping[float, float]]


def film_at(slab: Slab, cell: Cell, wavelength_nm: float) -> EffectiveFilm:
    """Materials that are no denser than the cladding guide nothing, and keep their own ε."""
    cores = [epsilon for epsilon in cell.epsilons if math.sqrt(epsilon) > max(slab.claddings)]
    thickness = slab.thickness_nm / wavelength_nm
    indices = {
        name: {core: effective_index(math.sqrt(core), slab.claddings, thickness, name) for core in cores}
        for name in POLARIZATIONS
    }
    return EffectiveFilm(slab, wavelength_nm, indices)


def cells_for(cell: Cell, film: EffectiveFilm | None) -> dict[Polarization, Cell]:
    """The cell that each polarisation sees."""
    if film is None:
        return dict.fromkeys(POLARIZATIONS, cell)
    return {
        name: cell.with_epsilons({core: index**2 for core, index in indices.items()})
        for name, indices in film.indices.items()
    }


def wanted_kind(spec: LatticeSpec) -> GapKind | None:
    return spec.gap or (spec.mask.gap if spec.mask else None)


def check_scale(spec: LatticeSpec, cell: Cell) -> None:
    """The period, the wavelength and the gap may each stand at the top or in the mask, but must agree."""
    for key in ("period_nm", "wavelength_nm", "gap"):
        values = {getattr(spec, key), getattr(spec.mask, key, None)} - {None}
        if len(values) > 1:
            raise InputError(f"{key} and mask.{key} differ. Give only one of them.")
    period_nm, wavelength_nm = given_period_nm(spec), given_wavelength_nm(spec)
    if period_nm and wavelength_nm:
        raise InputError("Both period_nm and wavelength_nm are given, and each sets the period. Keep one.")
    if wavelength_nm and wanted_kind(spec) is None:
        raise InputError('wavelength_nm needs the gap to centre on it. Add gap = "TE", "TM" or "complete".')
    if wavelength_nm and spec.bands.count < 2:
        raise InputError("One band has no gap to centre on wavelength_nm. Raise bands.count.")
    if not (period_nm or wavelength_nm) and (spec.slab or spec.mask):
        raise InputError(f"[{'mask' if spec.mask else 'slab'}] needs period_nm, or wavelength_nm and gap.")
    if spec.slab and math.sqrt(cell.epsilons[-1]) <= max(spec.slab.claddings):
        raise InputError(
            f"slab.cladding is a refractive index, and {max(spec.slab.claddings):g} is not below the film's "
            f"{math.sqrt(cell.epsilons[-1]):.4g}, so nothing is guided. Lower it, or remove [slab]."
        )


def target_gap(spec: LatticeSpec, crystal: Crystal) -> Gap | None:
    """The widest gap of the wanted kind. With none wanted: the widest complete one, or else the widest."""
    gaps = crystal.gaps
    kind = wanted_kind(spec)
    choices = gaps[kind] if kind else gaps["complete"] or (*gaps["TE"], *gaps["TM"])
    return max(choices, key=lambda gap: gap.relative_width, default=None)


def period_of(spec: LatticeSpec, crystal: Crystal) -> float | None:
    """The given period, or the one that puts the middle of the gap, in frequency, on the given wavelength."""
    wavelength_nm = given_wavelength_nm(spec)
    if wavelength_nm is None:
        return given_period_nm(spec)
    gap = target_gap(spec, crystal)
    if gap is None:
        others = [kind for kind, gaps in crystal.gaps.items() if gaps]
        advice = f'set gap = "{others[0]}"' if others else "raise bands.count"
        raise InputError(
            f"This crystal has no {wanted_kind(spec)} gap in its first {spec.bands.count} bands to centre on "
            f"{wavelength_nm:g} nm. Change the cell, {advice}, or give period_nm."
        )
    return wavelength_nm * gap.middle


def film_of(spec: LatticeSpec, cell: Cell) -> EffectiveFilm | None:
    """The slab at the given wavelength or, with a period given, at the middle of its own target gap."""
    slab, period_nm = spec.slab, given_period_nm(spec)
    if slab is None:
        return None
    if period_nm is None:
        wavelength_nm = given_wavelength_nm(spec)
        assert wavelength_nm is not None
        return film_at(slab, cell, wavelength_nm)

    def middle(frequency: float) -> float:
        cells = cells_for(cell, film_at(slab, cell, period_nm / frequency))
        crystal = solve_crystal(cells, spec.bands.count, max(spec.bands.accuracy, 0.01))
        gap = target_gap(spec, crystal)
        return (
            gap.middle
            if gap
            else float(crystal.bands["TE"].frequencies(zone_corners(cell.reciprocal))[:, 0].max())
        )

    return film_at(slab, cell, period_nm / _fixed_point(middle, 0.3))


def _fixed_point(function: Callable[[float], float], start: float) -> float:
    """x = function(x), for a falling function, by the secant method within a shrinking bracket."""
    x, miss = start, function(start) - start
    low, high = sorted((x, x + miss))
    slope = -1.3
    for _ in range(_MAX_STEPS):
        if abs(miss) < 1e-3 * x:
            break
        guess = x - miss / slope
        guess = guess if low < guess < high else (low + high) / 2
        new_miss = function(guess) - guess
        low, high = (guess, high) if new_miss > 0 else (low, guess)
        x, miss, slope = guess, new_miss, min((new_miss - miss) / (guess - x), -1)
    return x
