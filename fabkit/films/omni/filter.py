"""`kind = "omni-filter"`: find f and N if they are not given, and analyse the filter."""

import math
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import tomli_w

from fabkit.core.checkpoint import Journal
from fabkit.core.columns import Columns
from fabkit.core.errors import Notice
from fabkit.core.parallel import Pool
from fabkit.films.omni.analysis import Analysis, analyse
from fabkit.films.omni.bands import Band, central_band, width
from fabkit.films.omni.flaws import typical
from fabkit.films.omni.search import search
from fabkit.films.omni.sections import filter_sections, search_section
from fabkit.films.omni.structure import Filter
from fabkit.films.omni.window import Peak, Window
from fabkit.report.outcome import Options, Outcome
from fabkit.search.genetic import Tally
from fabkit.spec.omni_filter import OmniFilterSpec

USABLE_T = 0.5
"""A window that passes less than this is reported as lost."""
KEPT_SHARE = 0.9
"""A band that keeps less than this share of its width under a small error of f is reported as fragile."""


def check(spec: OmniFilterSpec) -> None:
    """The model has checked all there is."""


def solve(spec: OmniFilterSpec, options: Options) -> Outcome:
    if spec.f is not None and spec.periods is not None:
        with Journal(spec, options.checkpoint, Pool(1)):  # refuses the folder of an unfinished search
            return _analysed(spec, Filter(spec.n_high, spec.n_low, spec.f, spec.periods))
    with Pool(options.workers, options.scheduler) as pool, Journal(spec, options.checkpoint, pool) as journal:
        tally = Tally(journal, spec.budget)
        found = search(spec, tally)
    history = tally.history()
    return _analysed(spec, found.best) + Outcome(
        data={"search": {"evaluations": tally.evaluations, "fitness": found.scores[found.best]}},
        headline={"evaluations": tally.evaluations},
        tables={"history": history},
        sections=lambda: [search_section(found, history, spec.goal)],
    )


def _analysed(spec: OmniFilterSpec, design: Filter) -> Outcome:
    flaws, wavelength = spec.tolerances, spec.wavelength_nm
    analysis = analyse(design, (flaws.k_high, flaws.k_low), flaws.thickness_error, flaws.draws, spec.seed)
    window, band = analysis.window, _band(analysis.band, wavelength)
    tolerances = {name: asdict(typical(remnants)) for name, remnants in analysis.remnants.items()}
    tolerances["loss"]["band"] = _band(analysis.lossy_band, wavelength)
    return Outcome(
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
            "f": design.f,
            "periods": design.periods,
            "band_lower": band["lower"],
            "band_upper": band["upper"],
            "band_width": band["width"],
            "fwhm": window.fwhm,
            "peak_with_loss": tolerances["loss"]["peak"],
        },
        notices=[*_band_notices(spec, analysis), *_window_notices(spec, analysis)],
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


def _band_notices(spec: OmniFilterSpec, analysis: Analysis) -> list[Notice]:
    design, band = analysis.design, analysis.band
    if band is None:
        message = (
            "No band around ω₀ is reflected at every angle. That takes a low index well above the air's, "
            "a high contrast, and enough periods to make the window narrower than a tenth of a bin."
        )
        return [Notice("no-band", message)]
    message = (
        f"Over the 90 angles and both polarisations, {len(analysis.leaks)} lines in the band have R < 0.995 "
        f"at their peak, the window among them. The widest leaks over {analysis.widest_leak:.2g} ω₀. "
        "See leaks.csv."
    )
    notices = [Notice("narrow-leaks", message)]
    step = spec.tolerances.thickness_error * design.f
    neighbours = (replace(design, f=design.f + offset) for offset in (-step, step))
    narrowest, f = min((width(central_band(other.transmittance)), other.f) for other in neighbours)
    if narrowest < KEPT_SHARE * width(band):
        message = (
            f"At f = {f:.4f}, one thickness error away, the band shrinks from {width(band):.3f} to "
            f"{narrowest:.3f} ω₀. For a filter that is to be made, move f a little the other way."
        )
        notices.append(Notice("band-fragile", message))
    if width(analysis.lossy_band) < KEPT_SHARE * width(band):
        message = (
            f"With {_loss_words(spec)}, absorption takes R below 0.995: the band around ω₀ shrinks from "
            f"{width(band):.3f} to {width(analysis.lossy_band):.3f} ω₀. What is absorbed is still blocked."
        )
        notices.append(Notice("band-absorbs", message))
    return notices


def _window_notices(spec: OmniFilterSpec, analysis: Analysis) -> list[Notice]:
    notices = []
    absorbed, displaced = (typical(analysis.remnants[name]) for name in ("loss", "thickness"))
    if absorbed.transmittance < USABLE_T:
        usable = [n for n, left in analysis.lossy_windows.items() if left.transmittance >= USABLE_T]
        advice = f"It stays above {USABLE_T} up to N = {max(usable)}." if usable else "No N keeps it open."
        message = f"With {_loss_words(spec)}, T(ω₀) is {absorbed.transmittance:.2g}, not 1. {advice}"
        notices.append(Notice("window-absorbed", f"{message} Give your films' k in [tolerances]."))
    if displaced.transmittance < USABLE_T:
        moved = (
            f"move the window by {displaced.shift:.2g} ω₀ (RMS)"
            if displaced.shift > 0
            else "close the window"
        )
        message = (
            f"Thickness errors of {100 * spec.tolerances.thickness_error:g}% {moved}, and leave a median "
            f"T(ω₀) of {displaced.transmittance:.2g}. Use fewer periods, or tune the light to the filter."
        )
        notices.append(Notice("window-displaced", message))
    return notices


def _loss_words(spec: OmniFilterSpec) -> str:
    return f"k_high = {spec.tolerances.k_high:g} and k_low = {spec.tolerances.k_low:g}"
