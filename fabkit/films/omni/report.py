"""Presenting a filter: its keys, its tables, and its layers as a stack."""

import math
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import tomli_w

from fabkit.core.columns import Columns
from fabkit.films.omni.analysis import Analysis
from fabkit.films.omni.bands import Band, width
from fabkit.films.omni.filter import FilterSolution
from fabkit.films.omni.flaws import typical
from fabkit.films.omni.sections import filter_sections, search_section
from fabkit.films.omni.structure import Filter
from fabkit.films.omni.window import Peak, Window
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, counted, significant
from fabkit.search.report import history_table


def present(solution: FilterSolution) -> Presentation:
    found, history = solution.search, solution.history
    if found is None or history is None:
        return _present_analysis(solution)
    return _present_analysis(solution) + Presentation(
        data={"search": {"evaluations": history.evaluations, "fitness": found.scores[found.best]}},
        headline={"evaluations": Readout(history.evaluations, "Designs tried")},
        outcome=f"It is the best of {counted(history.evaluations, 'design')} tried.",
        tables={"history": history_table(history)},
        sections=lambda: [search_section(found, history, solution.spec.goal)],
    )


def _present_analysis(solution: FilterSolution) -> Presentation:
    analysis, flaws, wavelength = solution.analysis, solution.spec.tolerances, solution.spec.wavelength_nm
    design = analysis.design
    window, band = analysis.window, _band(analysis.band, wavelength)
    tolerances = {name: asdict(typical(remnants)) for name, remnants in analysis.remnants.items()}
    tolerances["loss"]["band"] = _band(analysis.lossy_band, wavelength)
    finding = (
        f"The filter has no band around {significant(wavelength, 6)} nm that it reflects at every angle."
    )
    if analysis.band:
        short, long, centre = (significant(one, 4) for one in (band["from_nm"], band["to_nm"], wavelength))
        finding = (
            f"The filter reflects at every angle from {short} to {long} nm, around its window at {centre} nm."
        )
    return Presentation(
        data={
            "best": {"f": design.f, "periods": design.periods},
            "band": band,
            "fwhm": window.fwhm,
            "window": asdict(window),
            "bands": {
                name: [_band(band, wavelength) for band in bands] for name, bands in analysis.bands.items()
            },
            "published_fitness": analysis.published_fitness,
            "narrow_leaks": {"count": len(analysis.leaks), "widest": analysis.widest_leak},
            "tolerances": tolerances,
        },
        headline={
            "f": Readout(design.f, "Upper half's layers, in quarter-waves", digits=5),
            "periods": Readout(design.periods, "Periods in each mirror"),
            "band_lower": Readout(band["lower"], "Omnidirectional band, from", "ω₀", places=3),
            "band_upper": Readout(band["upper"], "Omnidirectional band, to", "ω₀", places=3),
            "band_width": Readout(band["width"], "Omnidirectional band, width", "ω₀", places=3),
            "fwhm": Readout(window.fwhm, "Window's width at half height", "ω₀"),
            "peak_with_loss": Readout(tolerances["loss"]["peak"], "Window's peak with loss", "%", 2),
        },
        finding=finding,
        picture="maps",
        notices=solution.notices,
        tables={
            "layers": _layers(design, wavelength),
            "widths": _widths(analysis),
            "track": _columns(Peak, analysis.track),
            "leaks": _columns(Peak, analysis.leaks),
        },
        files=lambda: {"stack.toml": _stack_spec(design, wavelength)},
        sections=lambda: filter_sections(analysis, wavelength, flaws),
    )


def _band(band: Band | None, wavelength_nm: float) -> dict[str, float]:
    lower, upper = band or (math.nan, math.nan)
    return {
        "lower": lower,
        "upper": upper,
        "width": width(band),
        "from_nm": wavelength_nm / upper,
        "to_nm": wavelength_nm / lower,
    }


def _columns(kind: Any, rows: Sequence[Any]) -> dict[str, list[Any]]:
    return {field.name: [getattr(row, field.name) for row in rows] for field in fields(kind)}


def _layers(design: Filter, wavelength_nm: float) -> Columns:
    return {
        "layer": np.arange(1, 8 * design.periods + 1),
        "material": np.where(design.is_high, "A", "B"),
        "n": design.index,
        "quarter_waves": design.quarter_waves,
        "thickness_nm": design.thickness_nm(wavelength_nm),
    }


def _widths(analysis: Analysis) -> Columns:
    return {
        "periods": list(analysis.windows),
        **_columns(Window, list(analysis.windows.values())),
        "peak_with_loss": [remnant.peak for remnant in analysis.lossy_windows.values()],
        "fwhm_with_loss": [remnant.fwhm for remnant in analysis.lossy_windows.values()],
    }


def _stack_spec(design: Filter, wavelength_nm: float) -> bytes:
    """The filter as a `stack` spec, in which it can be given real materials and a substrate."""
    layers = [
        {"material": n, "thickness_nm": thickness}
        for n, thickness in zip(
            design.index.tolist(), design.thickness_nm(wavelength_nm).tolist(), strict=True
        )
    ]
    starts = range(0, len(layers), 2 * design.periods)
    document = {
        "format_version": 1,
        "kind": "stack",
        "layers": [{"repeat": design.periods, "layers": layers[start : start + 2]} for start in starts],
        "spectrum": {
            "wavelength_nm": {"start": wavelength_nm / 2, "stop": wavelength_nm * 2, "points": 1500}
        },
        "omnidirectional": {},
    }
    return tomli_w.dumps(document).encode()
