"""The spread of a spectrum under the errors of an etch."""

import numpy as np

from fabkit.etch.tolerances import ToleranceStudy
from fabkit.report.blocks import WAVELENGTH, Block, Chart, Grid, Section, Series
from fabkit.report.presentation import Presentation


def present_tolerances(study: ToleranceStudy | None) -> Presentation:
    if study is None:
        return Presentation()
    asked, spread = study.asked, study.spread
    figures = {
        "yield": float(np.mean(spread.scores <= asked.max_rms)),
        "mean_rms": float(spread.scores.mean()),
    }
    data = {
        **figures,
        "draws": asked.draws,
        "max_rms": asked.max_rms,
        "p95_rms": np.quantile(spread.scores, 0.95),
        "ranking": [
            {"error": name, "deviation": study.sigma[name], "effect_rms": rms}
            for name, rms in study.ranking.items()
        ],
    }
    low, median, high = spread.percentiles
    band = {"R_nominal": spread.nominal, "R_mean": spread.mean, "R_p05": low, "R_p50": median, "R_p95": high}
    return Presentation(
        data={"tolerances": data, "seed": asked.seed},
        headline=figures,
        tables={"tolerance_band": {"wavelength_nm": study.wavelength_nm, **band}},
        sections=lambda: [_section(study)],
    )


def _section(study: ToleranceStudy) -> Section:
    wavelength_nm, spread, max_rms = study.wavelength_nm, study.spread, study.asked.max_rms
    target = [Series("target", *study.target, "dashed")] if study.target else []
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
    rows = [[name, f"{study.sigma[name]:g}", f"{effect:.3g}"] for name, effect in study.ranking.items()]
    if rows:
        blocks.append(Grid(["Error", "Standard deviation", "Mean RMS change in R, from it alone"], rows))
    return Section("Tolerances", blocks)
