"""The course of a search."""

from typing import Literal

import numpy as np

from fabkit.core.columns import Columns
from fabkit.report.blocks import Chart, Series


def history_chart(history: Columns, fitness_label: str) -> Chart:
    """The best and the mean fitness against the designs scored, from the columns of history.csv."""
    evaluations = np.asarray(history["evaluations"], dtype=float)
    best, mean = (np.asarray(history[name], dtype=float) for name in ("best_fitness", "mean_fitness"))
    has_best, has_mean = np.isfinite(best), np.isfinite(mean)
    style: Literal["line", "points"] = "line" if has_best.sum() > 1 else "points"
    series = [Series("Best so far", evaluations[has_best], best[has_best], style)]
    if has_mean.any():
        series.append(Series("Mean of the generation", evaluations[has_mean], mean[has_mean], "points"))
    caption = "The course of the search. A design that comes up again is not scored or counted again."
    return Chart("history", caption, "Designs scored", fitness_label, series)
