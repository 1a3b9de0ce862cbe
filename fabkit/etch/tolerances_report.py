"""The spread of a spectrum under the errors of an etch."""

from collections.abc import Mapping, Sequence

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.etch.monte_carlo import Spread
from fabkit.films.report import WAVELENGTH
from fabkit.report.blocks import Block, Chart, Grid, Section, Series


def tolerance_section(
    wavelength_nm: Floats,
    spread: Spread,
    max_rms: float,
    sigma: Mapping[str, float],
    ranking: Mapping[str, float],
    target: Sequence[Series],
) -> Section:
    draws, (low, _, high) = len(spread.scores), spread.percentiles
    band = [
        Series("5th to 95th percentile", wavelength_nm, low, "band", high),
        Series("without errors", wavelength_nm, spread.nominal),
        *target,
    ]
    yields = Series("yield", np.sort(spread.scores), np.arange(1, draws + 1) / draws)
    blocks: list[Block] = [
        f"{np.sum(spread.scores <= max_rms):,} of {draws:,} simulated etches come within RMS {max_rms:g} of "
        f"{'the target' if target else 'the spectrum without errors'}.",
        Chart(
            "tolerances",
            "Where nine etches in ten fall, at each wavelength.",
            WAVELENGTH,
            "Reflectance",
            band,
        ),
        Chart("yield", "The share of etches within any limit.", "Limit on the RMS error", "Yield", [yields]),
    ]
    rows = [[name, f"{sigma[name]:g}", f"{effect:.3g}"] for name, effect in ranking.items()]
    if rows:
        blocks.append(Grid(["Error", "Standard deviation", "Mean RMS change in R, from it alone"], rows))
    return Section("Tolerances", blocks)
