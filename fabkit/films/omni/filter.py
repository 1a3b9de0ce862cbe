"""The solver for `kind = "omni-filter"`: it finds f and N if they are not given, and analyses the filter.

The *window* is the filter's narrow peak of T at the design frequency ω₀, and a *leak* is any narrow line in
its omnidirectional band. Frequencies and widths are in units of ω₀.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fabkit.core.checkpoint import Journal, Resources, journal_for
from fabkit.core.errors import Notice
from fabkit.core.parallel import Pool
from fabkit.core.progress import progress
from fabkit.films.omni.bands import Band, all_bands, band_width, central_band, published_fitness
from fabkit.films.omni.search import FilterSearch, search_filter
from fabkit.films.omni.structure import Filter
from fabkit.films.omni.window import (
    DegradedWindow,
    Peak,
    Window,
    degraded_window,
    find_leaks,
    follow_window,
    lossy_band,
    measure_window,
    summarize_trials,
    thickness_scales,
)
from fabkit.search.genetic import History, SearchLedger
from fabkit.spec.omni_filter import OmniFilterSpec

_TABULATED_PERIODS = 10
"""The window is tabulated for every N up to this, which is the publication's largest, or up to the design's
own.
"""

_USABLE_T = 0.5
"""A window that transmits less than this, a loss of 3 dB, is reported as lost."""
_MIN_KEPT_FRACTION = 0.9
"""A band that keeps less than this fraction of its width, with loss or a small error of f, gets a warning.
The round value tolerates a shift of the edges, but not a split.
"""


@dataclass(frozen=True)
class FilterAnalysis:
    """Everything that is computed for one design."""

    design: Filter
    bands: dict[str, list[Band]]
    """The omnidirectional bands of the `whole` filter, and of its `thin` and its `thick` half, widest first.
    """
    band: Band | None
    """The band around ω₀, or None if there is none."""
    published_fitness: float
    windows: dict[int, Window]
    """The ideal window for each N, at this f."""
    track: list[Peak]
    """The window's peak at each angle."""
    leaks: list[Peak]
    lossy_band: Band | None
    lossy_windows: dict[int, DegradedWindow]
    """The window with loss for each N, at this f."""
    trials: dict[str, list[DegradedWindow]]
    """The windows of filters with random errors of `thickness`, and of the same with `both` those and loss.
    """

    @property
    def window(self) -> Window:
        return self.windows[self.design.periods]

    @property
    def widest_leak(self) -> float:
        return max((leak.width or 0.0 for leak in self.leaks), default=0.0)

    @property
    def degraded_windows(self) -> dict[str, list[DegradedWindow]]:
        """The `trials`, and the single window with `loss` alone."""
        return {"loss": [self.lossy_windows[self.design.periods]], **self.trials}


def analyse(spec: OmniFilterSpec, design: Filter) -> FilterAnalysis:
    """Return the analysis of a design, with the loss and thickness errors of the spec's `[tolerances]`."""
    thickness_error, trials = spec.tolerances.thickness_error, spec.tolerances.draws
    loss = spec.tolerances.k_high, spec.tolerances.k_low
    with progress("Analysing", trials + 1) as update:
        bands = {name: all_bands(design, half) for name, half in design.parts.items()}
        band = next((band for band in bands["whole"] if band[0] < 1 < band[1]), None)
        max_periods = max(design.periods, _TABULATED_PERIODS)
        family = {n: replace(design, periods=n) for n in range(1, max_periods + 1)}
        lossless, lossy = [], []
        for trial in range(trials if thickness_error else 1):
            scales = thickness_scales(design, thickness_error, spec.seed, trial)
            lossless.append(degraded_window(design, (0.0, 0.0), scales))
            lossy.append(degraded_window(design, loss, scales) if any(loss) else lossless[-1])
            update(trial + 1, "errors of thickness")
        return FilterAnalysis(
            design=design,
            bands=bands,
            band=band,
            published_fitness=published_fitness(design),
            windows={n: measure_window(member) for n, member in family.items()},
            track=follow_window(design),
            leaks=find_leaks(design, band) if band else [],
            lossy_band=lossy_band(design, loss) if any(loss) else band,
            lossy_windows={n: degraded_window(member, loss) for n, member in family.items()},
            trials={"thickness": lossless, "both": lossy},
        )


@dataclass(frozen=True, eq=False)
class FilterSolution:
    """A design's analysis and notices. `search` and `history` are None if the spec gave both f and N."""

    spec: OmniFilterSpec
    analysis: FilterAnalysis
    notices: Sequence[Notice]
    search: FilterSearch | None = None
    history: History | None = None


def solve(spec: OmniFilterSpec, resources: Resources) -> FilterSolution:
    """Return the analysis of the spec's design, or of the best that a search finds."""
    found = history = None
    if spec.f is not None and spec.periods is not None:
        with Journal(spec, resources.checkpoint, Pool(1)):  # refuses the folder of an unfinished search
            design = Filter(spec.n_high, spec.n_low, spec.f, spec.periods)
    else:
        with journal_for(spec, resources) as journal:
            ledger = SearchLedger(journal, spec.budget)
            found = search_filter(spec, ledger)
        design, history = found.best, ledger.history()
    analysis = analyse(spec, design)
    notices = [*_band_notices(spec, analysis), *_window_notices(spec, analysis)]
    return FilterSolution(spec, analysis, notices, found, history)


def _band_notices(spec: OmniFilterSpec, analysis: FilterAnalysis) -> list[Notice]:
    """Return notices if the band around ω₀ is missing, leaks, or shrinks with loss or an error of f."""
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
    width, lossy_width = band_width(band), band_width(analysis.lossy_band)
    narrowest, f = min((band_width(central_band(other.transmittance)), other.f) for other in neighbours)
    if narrowest < _MIN_KEPT_FRACTION * width:
        message = (
            f"At f = {f:.4f}, one thickness error away, the band shrinks from {width:.3f} to "
            f"{narrowest:.3f} ω₀. For a filter that is to be made, move f a little the other way."
        )
        notices.append(Notice("band-fragile", message))
    if lossy_width < _MIN_KEPT_FRACTION * width:
        message = (
            f"With {_describe_loss(spec)}, absorption takes R below 0.995: the band around ω₀ shrinks from "
            f"{width:.3f} to {lossy_width:.3f} ω₀. What is absorbed is still blocked."
        )
        notices.append(Notice("band-absorbs", message))
    return notices


def _window_notices(spec: OmniFilterSpec, analysis: FilterAnalysis) -> list[Notice]:
    """Return notices if loss or thickness errors leave too little T at ω₀."""
    notices = []
    absorbed = summarize_trials(analysis.degraded_windows["loss"])
    displaced = summarize_trials(analysis.degraded_windows["thickness"])
    if absorbed.transmittance < _USABLE_T:
        usable = [n for n, window in analysis.lossy_windows.items() if window.transmittance >= _USABLE_T]
        advice = f"It stays above {_USABLE_T} up to N = {max(usable)}." if usable else "No N keeps it open."
        message = f"With {_describe_loss(spec)}, T(ω₀) is {absorbed.transmittance:.2g}, not 1. {advice}"
        notices.append(Notice("window-absorbed", f"{message} Give your films' k in [tolerances]."))
    if displaced.transmittance < _USABLE_T:
        shift = displaced.shift
        moved = f"move the window by {shift:.2g} ω₀ (RMS)" if shift > 0 else "close the window"
        message = (
            f"Thickness errors of {100 * spec.tolerances.thickness_error:g}% {moved}, and leave a median "
            f"T(ω₀) of {displaced.transmittance:.2g}. Use fewer periods, or tune the light to the filter."
        )
        notices.append(Notice("window-displaced", message))
    return notices


def _describe_loss(spec: OmniFilterSpec) -> str:
    return f"k_high = {spec.tolerances.k_high:g} and k_low = {spec.tolerances.k_low:g}"
