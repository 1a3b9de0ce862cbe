"""The course of a search."""

from typing import Literal

import numpy as np

from fabkit.core.arrays import Floats, Ints, Texts
from fabkit.core.columns import Columns
from fabkit.report.blocks import Chart, Series
from fabkit.report.records import Record
from fabkit.search.genetic import History, Milestone


class HistoryTable(Record):
    stage: Texts
    evaluations: Ints
    best_fitness: Floats
    mean_fitness: Floats


def history_table(history: History) -> Columns:
    return {name: [row[place] for row in history.rows] for place, name in enumerate(Milestone._fields)}


def history_chart(history: History, fitness_label: str) -> Chart:
    """The best and the mean fitness against the designs scored."""
    evaluations, best, mean = np.array([row[1:] for row in history.rows], float).reshape(-1, 3).T
    has_best, has_mean = np.isfinite(best), np.isfinite(mean)
    style: Literal["line", "points"] = "line" if has_best.sum() > 1 else "points"
    series = [Series("Best so far", evaluations[has_best], best[has_best], style)]
    if has_mean.any():
        series.append(Series("Mean of the generation", evaluations[has_mean], mean[has_mean], "points"))
    caption = "The course of the search. A design that comes up again is not scored or counted again."
    return Chart("history", caption, "Designs scored", fitness_label, series)
