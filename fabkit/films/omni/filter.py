"""All that is worked out for one filter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fabkit.core.checkpoint import Journal, Resources, journal_for
from fabkit.core.errors import Notice
from fabkit.core.parallel import Pool
from fabkit.core.progress import progress
from fabkit.films.omni.bands import Band, all_bands, central_band, published_fitness, width
from fabkit.films.omni.search import FilterSearch, search
from fabkit.films.omni.structure import Filter
from fabkit.films.omni.window import (
    Loss,
    Peak,
    Remnant,
    Window,
    find_leaks,
    follow_window,
    lossy_band,
    measure_window,
    remnant,
    thickness_scales,
    typical,
)
from fabkit.search.genetic import History, SearchLedger
from fabkit.spec.omni_filter import OmniFilterSpec

TABLED_PERIODS = 10
"""The window is tabled for every N up to this, or up to the design's own."""

USABLE_T = 0.5
"""A window that passes less than this is reported as lost."""
KEPT_SHARE = 0.9
"""A band that keeps less than this share of its width under a small error of f is reported as fragile."""


@dataclass(frozen=True)
class Analysis:
    design: Filter
    bands: dict[str, list[Band]]
    """Of the `whole`, and of the `thin` and the `thick` half alone, widest first."""
    band: Band | None
    """The band around ω₀."""
    published_fitness: float
    windows: dict[int, Window]
    """By N, at this f."""
    track: list[Peak]
    leaks: list[Peak]
    lossy_band: Band | None
    lossy_windows: dict[int, Remnant]
    trials: dict[str, list[Remnant]]
    """Filters with errors of `thickness`, and the same ones with `both` those and loss."""

    @property
    def window(self) -> Window:
        return self.windows[self.design.periods]

    @property
    def widest_leak(self) -> float:
        return max((leak.width or 0.0 for leak in self.leaks), default=0.0)

    @property
    def remnants(self) -> dict[str, list[Remnant]]:
        return {"loss": [self.lossy_windows[self.design.periods]], **self.trials}


def analyse(design: Filter, loss: Loss, thickness_error: float, trials: int, seed: int) -> Analysis:
    with progress("Analysing", trials + 1) as update:
        bands = {name: all_bands(design, half) for name, half in design.parts.items()}
        band = next((band for band in bands["whole"] if band[0] < 1 < band[1]), None)
        family = {n: replace(design, periods=n) for n in range(1, max(design.periods, TABLED_PERIODS) + 1)}
        lossless, lossy = [], []
        for trial in range(trials if thickness_error else 1):
            scales = thickness_scales(design, thickness_error, seed, trial)
            lossless.append(remnant(design, (0.0, 0.0), scales))
            lossy.append(remnant(design, loss, scales) if any(loss) else lossless[-1])
            update(trial + 1, "errors of thickness")
        return Analysis(
            design=design,
            bands=bands,
            band=band,
            published_fitness=published_fitness(design),
            windows={n: measure_window(member) for n, member in family.items()},
            track=follow_window(design),
            leaks=find_leaks(design, band) if band else [],
            lossy_band=lossy_band(design, loss) if any(loss) else band,
            lossy_windows={n: remnant(member, loss) for n, member in family.items()},
            trials={"thickness": lossless, "both": lossy},
        )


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
            tally = SearchLedger(journal, spec.budget)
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
