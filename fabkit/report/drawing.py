"""Drawing a report's charts and pictures as matplotlib figures and PNG images."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
import numpy as np
from cycler import cycler
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from fabkit.report.blocks import COLOURS, Chart, Picture

_DPI = 130
"""The resolution of the images, at which a figure 8 inches wide has 1,040 pixels."""
_MAX_LEGEND_ENTRIES = 16
"""A chart with more series than this has no legend, since it would crowd out the plot."""


@contextmanager
def _report_style() -> Iterator[None]:
    """Apply the report's matplotlib settings within the block, and silence warnings about missing glyphs."""
    style = {
        "axes.prop_cycle": cycler(color=COLOURS),
        "text.parse_math": False,  # a $ in a user's label must not start math text
        "text.usetex": False,
        "agg.path.chunksize": 20_000,  # the Agg renderer can overflow on a longer path in one piece
        "font.size": 10,
    }
    with matplotlib.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class ReportFigure(Figure):
    """A figure that a notebook can show without pyplot."""

    def _repr_png_(self) -> bytes:
        """Return the figure as a PNG image."""
        stream, dpi = io.BytesIO(), self.dpi
        with _report_style():  # `savefig` would draw it twice
            self.set_dpi(_DPI)
            FigureCanvasAgg(self).print_png(stream, metadata={"Software": None})
            self.set_dpi(dpi)
        return stream.getvalue()


def figure_of(block: Chart | Picture) -> ReportFigure:
    """Return a new matplotlib figure that shows a chart or a picture."""
    with _report_style():
        size = block.size_inches if isinstance(block, Picture) else (8.0, 3.6)
        figure = ReportFigure(figsize=size, layout="constrained")
        if isinstance(block, Picture):
            block.draw(figure)
        else:
            _draw_chart(figure, block)
        for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
            if axis.get_scale() == "log":  # the default labels use math text, which is disabled
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(NullFormatter())
    return figure


def png_bytes(block: Chart | Picture) -> bytes:
    """Return the PNG image of a chart or a picture."""
    return figure_of(block)._repr_png_()


def _draw_chart(figure: Figure, chart: Chart) -> None:
    """Draw a chart's series, axis labels and legend on an empty figure."""
    axes = figure.subplots()
    handles: list[Artist] = []
    for number, series in enumerate(chart.series):
        x, y, colour = series.x, series.y, COLOURS[number % len(COLOURS)]
        if series.upper is not None:
            handles.append(axes.fill_between(x, y, series.upper, color=colour, alpha=0.25, linewidth=0))
        elif series.style == "steps":
            # Dense steps get thinner lines, and dense points smaller markers, so that they stay distinct.
            width = 1.2 if len(x) < 500 else 0.4
            levels = np.append(y, y[-1:])  # x holds the edges of the steps, one more than y
            handles += axes.plot(x, levels, drawstyle="steps-post", color=colour, linewidth=width)
        elif series.style == "points" or len(x) == 1:
            handles += axes.plot(x, y, "o", color=colour, markersize=5 if len(x) < 100 else 1.5)
        else:
            handles += axes.plot(x, y, "--" if series.style == "dashed" else "-", color=colour, linewidth=1.2)
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    axes.margins(x=0.01)
    axes.grid(alpha=0.25)
    if 1 < len(handles) <= _MAX_LEGEND_ENTRIES:
        # A legend row holds about 90 characters, of which each entry's symbol and spacing take about 8.
        # Labels are cut to 40 characters so that they fit.
        labels = [series.label[:40] for series in chart.series]
        columns = min(len(labels), max(1, 90 // (max(map(len, labels)) + 8)))
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
