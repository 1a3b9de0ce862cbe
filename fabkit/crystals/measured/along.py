"""The edges and resonances that light shows when it is sent along a crystal, a waveguide or a beam."""

from collections.abc import Iterator

import numpy as np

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
    return list(_band_edges(solved, kind))


def _band_edges(solved: SolvedCell, kind: str) -> Iterator[SimulatedFeature]:
    """Light passes beyond the long end of a gap, and before its short end."""
    assert solved.period_nm is not None
    for gap in solved.gaps[kind]:
        bands, long, short = (
            tuple(gap.below.items()),
            solved.period_nm / gap.lower,
            solved.period_nm / gap.upper,
        )
        if not gap.lower_on_light_line:
            yield SimulatedFeature((bands, "long"), "edge", long, long * gap.lower_error, "long")
            yield SimulatedFeature((bands, "short"), "edge", short, short * gap.upper_error, "short")
