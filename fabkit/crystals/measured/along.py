"""The edges and resonances that light shows when it is sent along a crystal, a waveguide or a beam."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from fabkit.crystals.defects.modes import DefectModes
from fabkit.crystals.defects.solve import host_gaps, solve_defects
from fabkit.crystals.scale import all_materials
from fabkit.crystals.solved import SolvedCell, solve_cell
from fabkit.fitting.features import SimulatedFeature
from fabkit.geometry.cell import POLARIZATIONS
from fabkit.materials.indices import common_range_nm
from fabkit.spec.lattice import Bands, LatticeSpec

_USUAL_BANDS = 4  # in place of the default, whose higher ones only take time


def simulate_features(spec: LatticeSpec, near_nm: float) -> list[SimulatedFeature]:
    """For a spec with a period. Its materials are solved at `near_nm`. The light is TE unless `gap` says."""
    kind = spec.gap or "TE"
    count = _USUAL_BANDS if spec.bands.count == Bands().count else spec.bands.count
    settings = Bands(count=max(count, 2), accuracy=spec.bands.accuracy)
    wavelength_nm = float(np.clip(near_nm, *common_range_nm(all_materials(spec).values())))
    solved = solve_cell(
        spec, spec.period_nm, wavelength_nm, settings, POLARIZATIONS if kind == "complete" else (kind,)
    )
    is_guided = any(defect.is_waveguide for defect in spec.defects)  # the crystal's edges then do not show
    edges = [] if is_guided else list(_band_edges(solved, kind))
    return edges + list(_defect_features(solve_defects(solved)) if spec.defects and host_gaps(solved) else ())


def _defect_features(modes: DefectModes) -> Iterator[SimulatedFeature]:
    """Each cavity's modes, and the cutoff of each waveguide's first band."""
    for index in {one.index for one in modes.cavities}:
        main = modes.main_mode(index)
        own = [one for one in modes.cavities if one.index == index]
        first = next(place for place, one in enumerate(own) if one is main)
        for place, one in enumerate(own):
            error_nm = one.wavelength_nm * one.mode.frequency_error
            yield SimulatedFeature((index, place - first), "resonance", one.wavelength_nm, error_nm, Q=one.Q)
    for band in modes.waveguides:
        if band is modes.main_mode(band.index) and np.isfinite(band.cutoff_nm):
            passes: Literal["short", "long"] = "short" if band.frequencies[0] > band.frequency else "long"
            error_nm = band.cutoff_nm * band.mode.frequency_error
            yield SimulatedFeature((band.index, "cutoff"), "edge", band.cutoff_nm, error_nm, passes)


def _band_edges(solved: SolvedCell, kind: str) -> Iterator[SimulatedFeature]:
    """Light passes beyond the long end of a gap, and before its short end."""
    assert solved.period_nm is not None
    for gap in solved.gaps[kind]:
        bands = tuple(gap.below.items())
        long, short = solved.period_nm / gap.lower, solved.period_nm / gap.upper
        if not gap.lower_on_light_line:
            yield SimulatedFeature((bands, "long"), "edge", long, long * gap.lower_error, "long")
            yield SimulatedFeature((bands, "short"), "edge", short, short * gap.upper_error, "short")
