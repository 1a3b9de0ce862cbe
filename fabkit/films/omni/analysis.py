"""All that is worked out for one filter."""

from dataclasses import dataclass, replace

from fabkit.core.progress import progress
from fabkit.films.omni.bands import Band, all_bands, published_fitness
from fabkit.films.omni.flaws import Loss, Remnant, lossy_band, remnant, thickness_scales
from fabkit.films.omni.structure import Filter
from fabkit.films.omni.window import Peak, Window, find_leaks, follow_window, measure_window

TABLED_PERIODS = 10
"""The window is tabled for every N up to this, or up to the design's own."""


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
