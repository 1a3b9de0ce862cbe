"""A pixel search: its winner, the runners-up, and its course."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.columns import Columns
from fabkit.crystals import report as lattice_report
from fabkit.crystals.diagram_report import NAMES
from fabkit.crystals.pixels.pixel_search import PixelSolution, rows_of
from fabkit.crystals.pixels.problem import Candidate, PixelProblem
from fabkit.crystals.pixels.rules import can_be_made
from fabkit.crystals.pixels.search import Ranking
from fabkit.report.blocks import Block, Chart, Grid, Picture, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, counted
from fabkit.search.genetic import History
from fabkit.search.report import history_chart, history_table
from fabkit.solvers.pwe.gaps import band_numbers
from fabkit.spec.documents import toml_bytes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WINNER = "winner.toml"

_RUNNERS_UP = 4
_STAGES = {
    "sketch": "Grey sketches (rough)",
    "develop": "As pixels (rough)",
    "climb": "Annealed (rough)",
    "verify": "Verified",
    "polish": "Polished and verified",
    "interior": "With a new interior",
}
_ROUGH_STAGES = ("sketch", "develop", "climb")


def present(solution: PixelSolution) -> Presentation:
    problem, found, history = solution.problem, solution.ranking, solution.history
    summary: dict[str, Any] = {"evaluations": history.evaluations, "gap": problem.goal}
    if found.claims:
        summary["claims"] = [
            {"size": claim.size, "claimed": claim.width, "converged": cell.width}
            for claim, cell in zip(found.claims, found.cells, strict=True)
        ]
    solid = found.cells[0].solid
    fill = float(solid.mean())
    lattice = lattice_report.present(solution.solved)
    search = Presentation(
        data={"best": {"rows": rows_of(solid), "fill": fill}, "search": summary},
        headline={
            "evaluations": Readout(history.evaluations, "Cells tried"),
            "fill": Readout(fill, "Share of dielectric", "%"),
        },
        notices=solution.notices,
        tables={"history": _history_table(history, bool(found.claims))},
        files=lambda: {WINNER: toml_bytes(solution.winner)},
        sections=lambda: [search_section(problem, found, history)],
    )
    outcome = f"It is the best of {counted(history.evaluations, 'cell')} tried, and is in {WINNER}."
    return search + lattice + Presentation(outcome=lattice.outcome or outcome, picture="winner")


def _history_table(history: History, is_published: bool) -> Columns:
    """Each gap is its width over its middle, and NaN where a row has none of that sort.

    The columns that every search has, `best_fitness` and `mean_fitness`, hold the same numbers.
    """
    table = dict(history_table(history))
    best, each = (np.array(table[key], float) for key in ("best_fitness", "mean_fitness"))
    widest = np.where(np.isfinite(best), best, np.nan)
    if is_published:
        gaps = {"mean_claimed_gap": each, "widest_claimed_gap": widest}
    else:
        is_rough = np.isin(table["stage"], _ROUGH_STAGES)
        gaps = {
            "rough_gap": np.where(is_rough, each, np.nan),
            "verified_gap": np.where(is_rough, np.nan, each),
            "widest_verified_gap": widest,
        }
    return table | gaps


def search_section(problem: PixelProblem, found: Ranking, history: History) -> Section:
    winner = found.cells[0]
    others = [cell for cell in found.cells[1:] if cell.width > 0 and can_be_made(problem, cell)][:_RUNNERS_UP]
    caption = (
        f"The winner, with one cell outlined; dark is the dielectric. The search was for a "
        f"{NAMES[problem.goal]} gap below band {problem.below_band}. These widths are converged, and hold "
        "over the whole zone."
    )
    caption += " They are from the 3D solver, at a lower accuracy than the bands below." * problem.is_3d
    blocks: list[Block] = [
        Picture("winner", caption, partial(_draw, problem.vectors, winner, others), (9.5, 4.8))
    ]
    if not found.claims:
        return Section("Search", [*blocks, _course(history)])
    rows = [
        [f"{claim.size} × {claim.size}", f"{claim.width:.2%}", _width(cell)]
        for claim, cell in zip(found.claims, found.cells, strict=True)
    ]
    blocks.append(Grid(["Cell", "Claimed by the published solver", "Converged, over the whole zone"], rows))
    return Section("Search", [*blocks, history_chart(history, "Claimed gap's width ÷ its middle")])


def _width(cell: Candidate) -> str:
    return f"{cell.width:.2%}" if cell.width > 0 else "no gap"


def _course(history: History) -> Chart:
    stages = np.array([row.stage for row in history.rows])
    evaluations, best, each = np.array([row[1:] for row in history.rows], float).reshape(-1, 3).T
    series = [
        Series(label, evaluations[shown], 100 * each[shown], "points")
        for stage, label in _STAGES.items()
        if (shown := (stages == stage) & (each > min(-0.1, each.max() - 0.1))).any()
    ]
    if (known := np.isfinite(best)).any():
        series.append(Series("Widest verified", evaluations[known], 100 * best[known]))
    caption = (
        "Each point is the best cell of one ascent or anneal; the poorest are left out. Below zero, the "
        "bands overlap. Rough scores only steer the search, and tend to flatter."
    )
    return Chart("history", caption, "Cells scored", "Gap's width ÷ its middle (%)", series)


def _draw(vectors: Floats, winner: Candidate, others: Sequence[Candidate], figure: "Figure") -> None:
    layout = "W01;W23" if others else "W"
    panels = figure.subplot_mosaic(layout, width_ratios=(2.2, 1, 1) if others else None)
    for axes in panels.values():
        axes.set_axis_off()
    _draw_cell(panels["W"], vectors, winner)
    bands = f", bands {band_numbers(winner.below)}" if winner.width > 0 else ""
    panels["W"].set_title(f"{winner.size} × {winner.size}: {_width(winner)}{bands}")
    for place, cell in enumerate(others):
        _draw_cell(panels[str(place)], vectors, cell)
        panels[str(place)].set_title(f"Runner-up: {_width(cell)}", fontsize="small")


def _draw_cell(axes: "Axes", vectors: Floats, cell: Candidate) -> None:
    """The crystal around one cell."""
    steps = np.arange(5 * cell.size + 1) / cell.size - 2
    x, y = np.moveaxis(np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1) @ vectors, -1, 0)
    axes.pcolormesh(x, y, np.tile(cell.solid, (5, 5)), cmap="Greys", vmin=-0.1, vmax=1.3, rasterized=True)
    axes.plot(*(np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]) @ vectors).T, color="#d55e00")
    middle = vectors.sum(axis=0) / 2
    axes.set(xlim=middle[0] + np.array([-1.4, 1.4]), ylim=middle[1] + np.array([-1.3, 1.3]), aspect="equal")
