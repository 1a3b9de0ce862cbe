"""The band edges and resonances that appear in transmission along a crystal, a waveguide or a nanobeam.

Each feature has a `name` that identifies it across solves with different parameters. A cavity mode's is the
defect's index and the mode's order relative to the fundamental, so (index, 0) is the fundamental mode.
"""

from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.bands.solve import SolvedCell, all_materials, gap_polarizations, solve_cell
from fabkit.crystals.defects.modes import DefectModes
from fabkit.crystals.defects.solve import host_gaps, solve_defects
from fabkit.fitting.features import SimulatedFeature
from fabkit.materials.indices import common_range_nm
from fabkit.spec.lattice import Bands, LatticeSpec

_DEFAULT_BANDS = 4
"""The bands that are solved unless the spec sets their number. Higher ones slow every step of a fit, and
seldom fall within a laser's tuning range."""


def simulate_features(spec: LatticeSpec, near_nm: float) -> list[SimulatedFeature]:
    """Return the features of a spec that has a period, with its materials evaluated at `near_nm`.

    The light is TE unless `spec.gap` says otherwise. With a waveguide, the crystal's own band edges do not
    show in transmission, and are left out.
    """
    kind = spec.gap or "TE"
    count = _DEFAULT_BANDS if spec.bands.count == Bands().count else spec.bands.count
    settings = Bands(count=max(count, 2), accuracy=spec.bands.accuracy)
    wavelength_nm = float(np.clip(near_nm, *common_range_nm(all_materials(spec).values())))
    solved = solve_cell(spec, spec.period_nm, wavelength_nm, settings, gap_polarizations(kind))
    has_waveguide = any(defect.is_waveguide for defect in spec.defects)
    edges = [] if has_waveguide else list(_band_edges(solved, kind))
    return edges + list(_defect_features(solve_defects(solved)) if spec.defects and host_gaps(solved) else ())


def _defect_features(modes: DefectModes) -> Iterator[SimulatedFeature]:
    """Yield each cavity's resonances, and the cutoff of each waveguide's first band."""
    for index in {mode.index for mode in modes.cavities}:
        resonances = [mode for mode in modes.cavities if mode.index == index]
        fundamental = next(order for order, mode in enumerate(resonances) if mode is modes.main_mode(index))
        for order, mode in enumerate(resonances):
            name = index, order - fundamental
            yield SimulatedFeature(name, "resonance", mode.wavelength_nm, mode.wavelength_error_nm, Q=mode.Q)
    for band in modes.waveguides:
        if band is modes.main_mode(band.index) and np.isfinite(band.cutoff_nm):
            side: Literal["short", "long"] = "short" if band.frequencies[0] > band.frequency else "long"
            key = band.index, "cutoff"
            yield SimulatedFeature(key, "edge", band.cutoff_nm, band.wavelength_error_nm, side)


def _band_edges(solved: SolvedCell, kind: str) -> Iterator[SimulatedFeature]:
    """Yield both edges of each gap, each marked with the side in wavelength on which light is transmitted."""
    assert solved.period_nm is not None
    for gap in solved.gaps[kind]:
        bands = tuple(gap.below.items())
        long_nm, short_nm = solved.period_nm / gap.lower, solved.period_nm / gap.upper
        if not gap.lower_on_light_line:
            yield SimulatedFeature((bands, "long"), "edge", long_nm, long_nm * gap.lower_error, "long")
            yield SimulatedFeature((bands, "short"), "edge", short_nm, short_nm * gap.upper_error, "short")


def feature_shifts(
    near_nm: float, names: set[object], design: LatticeSpec
) -> Callable[[LatticeSpec], Floats]:
    """Return a function that gives ln(λ fabricated / λ designed) of the named features of a device.

    The first entry is the main shift: that of a cavity's fundamental mode, or NaN if the device has lost it.
    If no fundamental mode is named, it is the mean of all the shifts.
    """

    def wavelengths_nm(spec: LatticeSpec) -> dict[object, float]:
        features = simulate_features(spec, near_nm)
        return {feature.name: feature.wavelength_nm for feature in features if feature.name in names}

    designed = wavelengths_nm(design)
    main = next(((index, 0) for index in range(len(design.defects)) if (index, 0) in designed), None)

    def shifts_of(fabricated: LatticeSpec) -> Floats:
        actual = wavelengths_nm(fabricated)
        shifts = {name: np.log(actual[name] / designed[name]) for name in designed if name in actual}
        values = list(shifts.values())
        if main:
            return np.array([shifts.get(main, np.nan), *values])
        return np.array([np.mean(values), *values] if values else [])

    return shifts_of
