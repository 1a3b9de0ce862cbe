"""`kind = "omni-filter"`: find f and N if they are not given, and analyse the filter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fabkit.core.checkpoint import Journal, Resources, journal_for
from fabkit.core.errors import Notice
from fabkit.core.parallel import Pool
from fabkit.films.omni.analysis import Analysis, analyse
from fabkit.films.omni.bands import central_band, width
from fabkit.films.omni.flaws import typical
from fabkit.films.omni.search import FilterSearch, search
from fabkit.films.omni.structure import Filter
from fabkit.search.genetic import History, Tally
from fabkit.spec.omni_filter import OmniFilterSpec

USABLE_T = 0.5
"""A window that passes less than this is reported as lost."""
KEPT_SHARE = 0.9
"""A band that keeps less than this share of its width under a small error of f is reported as fragile."""


@dataclass(frozen=True, eq=False)
class FilterSolution:
    spec: OmniFilterSpec
    analysis: Analysis
    notices: Sequence[Notice]
    search: FilterSearch | None = None
    history: History | None = None


def solve(spec: OmniFilterSpec, resources: Resources) -> FilterSolution:
    found = history = None
    if spec.f is not None and spec.periods is not None:
        with Journal(spec, resources.checkpoint, Pool(1)):  # refuses the folder of an unfinished search
            design = Filter(spec.n_high, spec.n_low, spec.f, spec.periods)
    else:
        with journal_for(spec, resources) as journal:
            tally = Tally(journal, spec.budget)
            found = search(spec, tally)
        design, history = found.best, tally.history()
    flaws = spec.tolerances
    analysis = analyse(design, (flaws.k_high, flaws.k_low), flaws.thickness_error, flaws.draws, spec.seed)
    notices = [*_band_notices(spec, analysis), *_window_notices(spec, analysis)]
    return FilterSolution(spec, analysis, notices, found, history)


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
