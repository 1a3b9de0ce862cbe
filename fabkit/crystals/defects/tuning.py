"""The period that puts a cavity's resonance, or a waveguide's cutoff, on a wavelength."""

import numpy as np

from fabkit.core.errors import InputError
from fabkit.core.threads import single_blas_thread
from fabkit.crystals.defects.modes import DefectModes
from fabkit.crystals.defects.solve import host_gaps, solve_defects, solve_gap
from fabkit.crystals.defects.structure import DefectSource, check_size, tuned_index
from fabkit.crystals.scale import ROUGH_ACCURACY, fixed_point, likely_period_nm, rough_middle, solve_to_scale
from fabkit.crystals.solved import SolvedCell, solve_cell
from fabkit.geometry.from_spec import given_wavelength_nm
from fabkit.solvers.slab.defects.cavity import rough_modes
from fabkit.solvers.slab.defects.observables import energy_density
from fabkit.solvers.slab.defects.setting import first_settings
from fabkit.spec.lattice import LatticeSpec

_MOST_SOLVES = 4
_FIRST_ORDER = 0.015
"""The period may move by this share after the last solve. That leaves an error of about 2e-5."""
_NO_MODE = "Use a larger defect or a wider gap"


def chosen_period_nm(spec: LatticeSpec) -> float:
    """The period that a run gives a spec with `wavelength_nm`: by its `tune`, or else by its gap."""
    period_nm = (solve_tuned(spec)[0] if spec.tune else solve_to_scale(spec)).period_nm
    assert period_nm is not None
    return period_nm


def solve_tuned(spec: LatticeSpec) -> tuple[SolvedCell, DefectModes]:
    """The dense model finds the period to a per cent. One full solve and its derivative do the rest."""
    wavelength_nm, period_nm, index = given_wavelength_nm(spec), likely_period_nm(spec), tuned_index(spec)
    assert wavelength_nm is not None
    assert period_nm is not None
    crystals: list[SolvedCell] = []

    def crystal_at(trial_nm: float, accuracy: float) -> SolvedCell:
        crystals.append(
            solve_gap(spec, trial_nm, wavelength_nm, accuracy, crystals[-1] if crystals else None)
        )
        return crystals[-1]

    def rough(trial_nm: float) -> float:
        return wavelength_nm * _rough_frequency(
            crystal_at(trial_nm, max(spec.bands.accuracy, ROUGH_ACCURACY))
        )

    period_nm, _ = fixed_point(rough, period_nm, -0.8, 5e-3, "Choosing the period")
    for _ in range(_MOST_SOLVES):
        modes, stretch = solve_defects(crystal_at(period_nm, spec.bands.accuracy)), 1.0
        for _ in range(3):
            main = modes.stretched(stretch).main_mode(index)
            if main is None:
                raise InputError(
                    f"tune: defects.{index} holds no mode in the gap, so no period puts one on "
                    f"{wavelength_nm:g} nm. {_NO_MODE}, or give period_nm and remove tune."
                )
            stretch *= 1 + (wavelength_nm - main.wavelength_nm) / main.shift("period")
        period_nm *= stretch
        if abs(stretch - 1) < _FIRST_ORDER:
            return solve_cell(spec, period_nm, wavelength_nm), modes.stretched(stretch)
    raise InputError(
        f"tune: near a period of {period_nm:.4g} nm, the first mode of defects.{index} enters and leaves the "
        f"gap. {_NO_MODE}, or give period_nm and remove tune."
    )


def _rough_frequency(solved: SolvedCell) -> float:
    """The a/λ of the main mode, or of the gap's middle if none shows."""
    spec, period_nm, wavelength_nm = solved.spec, solved.period_nm, solved.wavelength_nm
    gaps = host_gaps(solved)
    assert period_nm is not None
    if not gaps:
        return rough_middle(spec, period_nm, wavelength_nm)
    (name, gap), index = next(iter(gaps.items())), tuned_index(spec)
    structure = DefectSource(spec, spec.defects[index], name, period_nm, wavelength_nm).structure
    window = gap.lower, gap.upper
    check_size(structure, window, index)
    with single_blas_thread():
        if structure.geometry.is_waveguide:
            even = first_settings(structure, window)[-1 if name == "TM" else 0]
            clusters = even.search(window)
        else:
            clusters = [cluster for _, found in rough_modes(structure, window) for cluster in found]
    frequencies = np.concatenate([[], *(cluster.frequencies for cluster in clusters)])
    if not len(frequencies):
        return gap.middle
    if not structure.is_beam:
        return float(frequencies.min())
    peaks = [energy_density(cluster.operator, cluster.fields).max(axis=(1, 2)) for cluster in clusters]
    return float(frequencies[np.concatenate(peaks).argmax()])
