"""Presenting a filter: its keys, its tables, and its layers as a stack."""

import math
from collections.abc import Sequence
from dataclasses import asdict, fields
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w

from fabkit.core.columns import Columns
from fabkit.films.omni.bands import Band, width
from fabkit.films.omni.filter import Analysis, FilterSolution
from fabkit.films.omni.omnidirectional_report import draw_angle_map
from fabkit.films.omni.search import FilterSearch
from fabkit.films.omni.structure import ANGLES_DEG, Filter
from fabkit.films.omni.window import Peak, Window, typical
from fabkit.report.blocks import Chart, Facts, Grid, Picture, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, counted, significant
from fabkit.search.genetic import History
from fabkit.search.report import history_chart, history_table
from fabkit.spec.omni_filter import Flaws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARTS = {"thin": "Thin half alone", "thick": "Thick half alone", "whole": "Whole filter"}
_CASES = {"loss": "Loss alone", "thickness": "Thickness errors alone", "both": "Both"}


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


def filter_sections(analysis: Analysis, wavelength_nm: float, flaws: Flaws) -> list[Section]:
    return [
        _bands_section(analysis, wavelength_nm),
        _window_section(analysis, wavelength_nm),
        _tolerances_section(analysis, wavelength_nm, flaws),
        _layers_section(analysis, wavelength_nm),
    ]


def search_section(found: FilterSearch, history: History, goal: str) -> Section:
    label = "Band around ω₀ (ω₀)" if goal == "band" else "Share of frequencies reflected"
    periods = found.best.periods
    tried = np.array(
        [(design.f, score) for design, score in found.scores.items() if design.periods == periods]
    )
    landscape = Chart(
        "landscape",
        f"Every design tried with N = {periods}. A winner at the edge of a cliff leaves no room for error.",
        "f",
        label,
        [Series("Tried", tried[:, 0], tried[:, 1], "points")],
    )
    return Section("Search", [history_chart(history, label), landscape])


def _number(value: float | None, digits: int = 4) -> str:
    return "none" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def _band_row(band: Band, wavelength_nm: float) -> list[str]:
    lower, upper = band
    in_nm = f"{wavelength_nm / upper:.5g} to {wavelength_nm / lower:.5g}"
    return [f"{lower:.3f} to {upper:.3f}", f"{width(band):.3f}", in_nm]


def _bands_section(analysis: Analysis, wavelength_nm: float) -> Section:
    rows = [
        [title, *row]
        for name, title in _PARTS.items()
        for row in [_band_row(band, wavelength_nm) for band in analysis.bands[name]] or [["none", "", ""]]
    ]
    caption = (
        "R against angle and frequency. Dashes mark the omnidirectional bands. Lines too narrow for any map "
        "are drawn on the whole filter's: the window in black, and the other leaks in grey."
    )
    return Section(
        "Omnidirectional bands",
        [
            "A bin of 0.002 ω₀ counts if, at every whole degree from 0 to 89 and in both polarisations, "
            "R ≥ 0.995 over at least 90% of it. A band is a run of such bins. The layers are lossless and "
            "have no dispersion, and there is air on both sides.",
            Grid(["Part", "Band (ω₀)", "Width (ω₀)", "Wavelengths (nm)"], rows),
            Picture("maps", caption, partial(_draw_maps, analysis), (11.0, 5.2)),
        ],
    )


def _draw_maps(analysis: Analysis, figure: "Figure") -> None:
    design = analysis.design
    top = max([2.0, *(upper + 0.05 for bands in analysis.bands.values() for _, upper in bands)])
    frequency = np.linspace(0, top, 1001)
    panels = figure.subplots(1, 3, sharey=True)
    for panel, (name, title) in zip(panels, _PARTS.items(), strict=True):
        escape = design.transmittance(frequency, ANGLES_DEG, design.parts[name])
        draw_angle_map(panel, escape, ANGLES_DEG, frequency, analysis.bands[name])
        panel.set_title(title)
    for peaks, colour in ((analysis.leaks, "0.55"), (analysis.track, "black")):
        angles = [peak.angle_deg * (1 if peak.polarization == "s" else -1) for peak in peaks]
        panels[2].plot(angles, [peak.frequency for peak in peaks], ".", color=colour, markersize=1.5)
    panels[0].set_ylabel("ω/ω₀")
    figure.colorbar(panels[2].images[0], ax=panels, label="R", pad=0.02)


def _window_section(analysis: Analysis, wavelength_nm: float) -> Section:
    window = analysis.window
    facts = [
        ("T at ω₀, normal incidence", _number(window.transmittance, 9)),
        ("Width in frequency (FWHM)", f"{_number(window.fwhm)} ω₀"),
        ("Width in wavelength", f"{_number(window.fwhm and window.fwhm * wavelength_nm)} nm"),
        (
            "Width in angle at ω₀ (FWHM, degrees)",
            f"{_number(window.angle_fwhm_s_deg)} for s, {_number(window.angle_fwhm_p_deg)} for p",
        ),
    ]
    widths = f"The ideal window's full widths at half maximum against N, at f = {analysis.design.f:g}."
    track = (
        "Off the normal, T at ω₀ falls because the window moves. "
        "Light of the right higher frequency still passes, with the T shown."
    )
    return Section(
        "The window",
        [
            Facts(facts),
            Picture("widths", widths, partial(_draw_widths, analysis), (9.0, 3.6)),
            Picture("track", track, partial(_draw_track, analysis), (9.0, 3.6)),
        ],
    )


def _draw_widths(analysis: Analysis, figure: "Figure") -> None:
    periods = list(analysis.windows)
    frequency, angle = figure.subplots(1, 2)
    for panel, name, label, style in (
        (frequency, "fwhm", None, "o-"),
        (angle, "angle_fwhm_s_deg", "s", "o-"),
        (angle, "angle_fwhm_p_deg", "p", "x--"),
    ):
        values = np.array([getattr(window, name) for window in analysis.windows.values()], dtype=float)
        panel.plot(periods, values, style, label=label)
        panel.set(xlabel="N", yscale="log" if np.isfinite(values).any() else "linear")
        panel.locator_params(axis="x", integer=True)
        panel.grid(True, alpha=0.25)
    frequency.set_ylabel("FWHM in frequency (ω₀)")
    angle.set_ylabel("FWHM in angle (°)")
    angle.legend(frameon=False)


def _draw_track(analysis: Analysis, figure: "Figure") -> None:
    frequency, height = figure.subplots(1, 2)
    for polarization, style in (("s", "-"), ("p", "--")):
        peaks = [peak for peak in analysis.track if peak.polarization == polarization]
        angles = [peak.angle_deg for peak in peaks]
        frequency.plot(angles, [peak.frequency for peak in peaks], style, label=polarization)
        height.plot(angles, [peak.transmittance for peak in peaks], style)
    frequency.set(xlabel="Angle (°)", ylabel="The window's frequency (ω₀)", xlim=(0, 90))
    height.set(xlabel="Angle (°)", ylabel="T at its peak", xlim=(0, 90), ylim=(0, 1.03))
    frequency.legend(frameon=False)


def _tolerances_section(analysis: Analysis, wavelength_nm: float, flaws: Flaws) -> Section:
    cases = []
    for name, title in _CASES.items():
        left = typical(analysis.remnants[name])
        values = (left.transmittance, left.peak, left.shift, left.shift * wavelength_nm, left.fwhm)
        cases.append([title, *(_number(value, 3) for value in values)])
    by_periods = [
        [str(n), *(_number(value) for value in (window.fwhm, window.angle_fwhm_s_deg, left.peak, left.fwhm))]
        for (n, window), left in zip(analysis.windows.items(), analysis.lossy_windows.values(), strict=True)
    ]
    return Section(
        "What loss and thickness errors leave",
        [
            f"At normal incidence, with k = {flaws.k_high:g} in A and {flaws.k_low:g} in B, and independent "
            f"errors of {100 * flaws.thickness_error:g}% (one standard deviation) in every thickness. "
            f"With errors, the figures are medians over {len(analysis.trials['both'])} filters, and the "
            "shift is their RMS.",
            Grid(["", "T at ω₀", "T at the peak", "Shift (ω₀)", "Shift (nm)", "FWHM (ω₀)"], cases),
            "Each period narrows the ideal window. Past the width that loss sets, it only dims the real one.",
            Grid(
                ["N", "FWHM (ω₀)", "FWHM in angle, s (°)", "Peak T with loss", "FWHM with loss (ω₀)"],
                by_periods,
            ),
        ],
    )


def _layers_section(analysis: Analysis, wavelength_nm: float) -> Section:
    design = analysis.design
    thickness, index = design.thickness_nm(wavelength_nm), design.index
    rows = [
        [
            f"{start + 1} to {start + 2 * design.periods}",
            f"({name}) × {design.periods}",
            *(f"{thickness[i]:.6g} nm of n = {index[i]:g}" for i in (start, start + 1)),
        ]
        for start, name in zip(
            range(0, len(index), 2 * design.periods), ("B′A′", "A′B′", "B″A″", "A″B″"), strict=True
        )
    ]
    return Section(
        "Layers",
        [
            f"From the top down: {len(index)} layers, {thickness.sum():,.0f} nm in all. "
            "layers.csv lists each, and stack.toml is the same filter as a stack, to be given real materials "
            "and a substrate.",
            Grid(["Layers", "Mirror", "First of each pair", "Second"], rows),
        ],
    )
