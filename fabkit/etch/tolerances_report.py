"""The presentation of a tolerance study: the yield, the percentile bands and the ranking of the errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fabkit.core.columns import Columns
from fabkit.etch.tolerances import ToleranceStudy
from fabkit.films.design.target import POWER_NAMES
from fabkit.report.blocks import WAVELENGTH, Block, Chart, Grid, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, rms_readout, values_of

_ERROR_NAMES = {
    "rate": "Etch rate, as a share of it",
    "porosity": "Porosity",
    "index": "Index",
    "drift": "Drift, as a share at the bottom",
    "timing_s": "Timing of each step (s)",
}


def present_tolerances(study: ToleranceStudy | None) -> Presentation:
    """Return the figures, table and report section of a study; an empty presentation for None."""
    if study is None:
        return Presentation()
    settings, spread = study.settings, study.spread
    passing_fraction = float(np.mean(spread.rms_errors <= settings.max_rms))
    figures = {
        "yield": Readout(passing_fraction, f"Etches within RMS {settings.max_rms:g}", "%", 2),
        "mean_rms": rms_readout(float(spread.rms_errors.mean()), "Mean RMS with errors of the etch"),
    }
    data: dict[str, Any] = {
        **values_of(figures),
        "draws": settings.draws,
        "max_rms": settings.max_rms,
        "p95_rms": np.quantile(spread.rms_errors, 0.95),
        "ranking": [
            {"error": name, "deviation": study.sigma[name], "effect_rms": rms}
            for name, rms in study.ranking.items()
        ],
    }
    if resonance := _resonance_statistics(study):
        data["resonance"] = resonance
        figures["resonance_std_nm"] = Readout(resonance["std_nm"], "Resonance's standard deviation", "nm", 2)
    return Presentation(
        data={"tolerances": data, "seed": settings.seed},
        headline=figures,
        tables={"tolerance_band": _band_table(study)},
        sections=lambda: [_section(study)],
    )


def _resonance_statistics(study: ToleranceStudy) -> dict[str, float]:
    """Return the percentiles of the resonance's wavelength and Q, and the wavelength's standard deviation.

    "lost" counts the draws without the resonance. The dictionary is empty if no draw has it.
    """
    if study.resonance is None or np.isnan(study.resonance).all():
        return {}
    found = study.resonance[np.isfinite(study.resonance[:, 0])]
    figures = {"std_nm": float(found[:, 0].std()), "lost": len(study.resonance) - len(found)}
    for percent in (5, 50, 95):
        wavelength_nm, quality_factor = np.percentile(found, percent, axis=0).tolist()
        figures |= {f"p{percent:02}_nm": wavelength_nm, f"Q_p{percent:02}": quality_factor}
    return figures


def _band_table(study: ToleranceStudy) -> Columns:
    """Return the columns of tolerance_band.csv, with one block of rows for each illumination.

    The angle and the polarisation get columns only if there are several illuminations.
    """
    spread, count = study.spread, len(study.wavelength_nm)
    figures = (spread.nominal, spread.mean, *spread.percentiles)
    table = {"wavelength_nm": np.tile(study.wavelength_nm, len(study.lights))}
    if len(study.lights) > 1:
        table["angle_deg"] = np.repeat([light.angle_deg for light in study.lights], count)
        table["polarization"] = np.array([light.polarization for light in study.lights], object).repeat(count)
    for row, quantity in enumerate(study.quantities):
        for name, values in zip(("nominal", "mean", "p05", "p50", "p95"), figures, strict=True):
            table[f"{quantity}_{name}"] = values.reshape(len(study.quantities), -1)[row]
    return table


def _band_charts(study: ToleranceStudy) -> Iterator[Chart]:
    """Yield a chart of the 5th to 95th percentile band for each quantity and illumination that is scored."""
    shape = len(study.quantities), len(study.lights), -1
    low, _, high, nominal = (one.reshape(shape) for one in (*study.spread.percentiles, study.spread.nominal))
    pairs = list(dict.fromkeys((target.quantity, target.light.canonical) for target in study.targets))
    for number, (quantity, light) in enumerate(pairs or [("R", study.lights[0])]):
        at = study.quantities.index(quantity), study.lights.index(light)
        series = [
            Series("5th to 95th percentile", study.wavelength_nm, low[at], "band", high[at]),
            Series("without errors", study.wavelength_nm, nominal[at]),
        ]
        for target in study.targets:
            if (target.quantity, target.light.canonical) == (quantity, light):
                series.append(Series(target.key, target.wavelength_nm, target.values, "dashed"))
        name = f"tolerances-{number}" if number else "tolerances"
        caption = f"Where nine etches in ten fall at each wavelength, at {light}."
        yield Chart(name, caption, WAVELENGTH, POWER_NAMES[quantity], series)


def _section(study: ToleranceStudy) -> Section:
    """Return the report's section, with the bands, the yield against the RMS limit, and the ranking."""
    spread, max_rms, draws = study.spread, study.settings.max_rms, len(study.spread.rms_errors)
    aim = {0: "the spectrum without errors", 1: "the target"}.get(len(study.targets), "the targets")
    yields = Series("yield", np.sort(spread.rms_errors), np.arange(1, draws + 1) / draws)
    blocks: list[Block] = [
        f"{np.sum(spread.rms_errors <= max_rms):,} of {draws:,} simulated etches come within RMS "
        f"{max_rms:g} of {aim}.",
        *_band_charts(study),
        Chart("yield", "The share of etches within any limit.", "Limit on the RMS error", "Yield", [yields]),
    ]
    if resonance := _resonance_statistics(study):
        blocks.append(
            "In nine etches of ten the resonance lies between {p05_nm:.5g} and {p95_nm:.5g} nm, with a Q of "
            "{Q_p05:,.0f} to {Q_p95:,.0f}.".format(**resonance)
            + f" It is lost in {resonance['lost']:,}, which are left out." * bool(resonance["lost"])
        )
    if ranking := study.ranking.items():
        rows = [[_ERROR_NAMES[name], f"{study.sigma[name]:g}", f"{effect:.2g}"] for name, effect in ranking]
        blocks.append(Grid(["Error", "Standard deviation", "Mean RMS change, from it alone"], rows))
    return Section("Tolerances", blocks)
