"""Rendering a presentation as a self-contained HTML report, or as a summary for a notebook.

A `Presentation` holds everything that is shown of a result. Its *verdict* is the report's opening sentences,
and its *headline* is the few values that matter most. Its *notes* record assumptions, and are less severe
than its warnings. The *main figure* is the one that is shown with the verdict.
"""

import base64
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from fabkit.core.arrays import Floats
from fabkit.core.progress import tracked
from fabkit.core.version import __version__
from fabkit.report.blocks import COLOURS, Chart, Picture, figures_in
from fabkit.report.drawing import png_bytes
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import headline_rows, pluralize
from fabkit.report.thinning import decimate_chart

_TEMPLATES = Environment(
    loader=PackageLoader("fabkit.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render_summary(title: str, presentation: Presentation) -> str:
    """Return the top of the report as HTML for a notebook, without scripts or a style sheet."""
    figures = figures_in(presentation.sections())
    main = _main_figure(presentation, figures)
    return _TEMPLATES.get_template("summary.html").render(
        **_header_context(title, presentation),
        figures=figures,
        main=main,
        image=main and base64.b64encode(png_bytes(main)).decode(),
    )


def _header_context(title: str, presentation: Presentation) -> dict[str, Any]:
    """Return the template variables that the report and the notebook summary share.

    Notes are normally in a collapsed list. A page without a verdict is a run sheet, the printed instructions
    for an etch, so its notes are listed with the warnings instead.
    """
    warnings, notes = presentation.serious_notices, presentation.notes
    if not presentation.verdict:
        warnings, notes = warnings + notes, []
    return {
        "title": title,
        "verdict": presentation.verdict,
        "unfit": presentation.unfit,
        "headline": headline_rows(presentation.headline),
        "warnings": warnings,
        "notes": notes,
        "pluralize": pluralize,
    }


def _main_figure(presentation: Presentation, figures: Sequence[Chart | Picture]) -> Chart | Picture | None:
    """Return the figure that the presentation names, or else the first, or None if there are no figures."""
    return min(figures, key=lambda figure: figure.name != presentation.picture, default=None)


def render_page(
    page_name: str, title: str, presentation: Presentation, file_names: Sequence[str] = ()
) -> dict[str, bytes]:
    """Return the report page and a PNG image of each figure, by file name.

    `file_names` are the folder's other files, which the page's footer lists. Charts with too many points are
    decimated. If there is a verdict, the main figure is moved out of its section to the top of the page.
    """
    sections = []
    for section in presentation.sections():
        blocks = [decimate_chart(block) if isinstance(block, Chart) else block for block in section.blocks]
        sections.append(replace(section, blocks=blocks))
    figures = figures_in(sections)
    images = {figure.name: png_bytes(figure) for figure in tracked("Drawing the report", figures)}
    main = _main_figure(presentation, figures) if presentation.verdict else None
    without_main = (
        replace(part, blocks=[block for block in part.blocks if block is not main]) for part in sections
    )
    page = _TEMPLATES.get_template("page.html").render(
        **_header_context(title, presentation),
        version=__version__,
        main=main,
        sections=[section for section in without_main if section.blocks],
        file_names=sorted(file_names),
        images={name: base64.b64encode(data).decode() for name, data in images.items()},
        charts={figure.name: _chart_data(figure) for figure in figures if isinstance(figure, Chart)},
        kind_of=lambda block: type(block).__name__,
    )
    return {page_name: page.encode(errors="replace")} | {f"{name}.png": data for name, data in images.items()}


def _chart_data(chart: Chart) -> dict[str, Any]:
    """Return the JSON data from which the page's script redraws a chart when it is zoomed."""
    return {
        "xLabel": chart.x_label,
        "yLabel": chart.y_label,
        "series": [
            {
                "label": series.label,
                "style": series.style,
                "colour": COLOURS[number % len(COLOURS)],
                "x": _encode_array(series.x),
                "y": _encode_array(series.y),
                "upper": None if series.upper is None else _encode_array(series.upper),
            }
            for number, series in enumerate(chart.series)
        ],
    }


def _encode_array(values: Floats) -> str:
    """Return little-endian doubles in Base64, which is exact, shorter than decimals and able to hold NaN."""
    return base64.b64encode(np.asarray(values, dtype="<f8").tobytes()).decode()
