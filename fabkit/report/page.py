"""The report: one page that needs no network, and its plots as files."""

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
from fabkit.report.readouts import counted, headline_rows
from fabkit.report.thinning import thinned

_TEMPLATES = Environment(
    loader=PackageLoader("fabkit.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render_summary(title: str, presentation: Presentation) -> str:
    """For a notebook: the top of the page, with no script and no style sheet."""
    figures = figures_in(presentation.sections())
    main = _main_figure(presentation, figures)
    return _TEMPLATES.get_template("summary.html").render(
        **_opening(title, presentation),
        figures=figures,
        main=main,
        image=main and base64.b64encode(png_bytes(main)).decode(),
    )


def _opening(title: str, presentation: Presentation) -> dict[str, Any]:
    """A page without a verdict is for the bench, and folds nothing away."""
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
        "counted": counted,
    }


def _main_figure(presentation: Presentation, figures: Sequence[Chart | Picture]) -> Chart | Picture | None:
    return min(figures, key=lambda figure: figure.name != presentation.picture, default=None)


def render_page(
    page_name: str, title: str, presentation: Presentation, file_names: Sequence[str] = ()
) -> dict[str, bytes]:
    """The page and a PNG of each figure, by file name."""
    sections = [
        replace(section, blocks=[thinned(one) if isinstance(one, Chart) else one for one in section.blocks])
        for section in presentation.sections()
    ]
    figures = figures_in(sections)
    images = {figure.name: png_bytes(figure) for figure in tracked("Drawing the report", figures)}
    main = _main_figure(presentation, figures) if presentation.verdict else None
    rest = (replace(one, blocks=[block for block in one.blocks if block is not main]) for one in sections)
    page = _TEMPLATES.get_template("page.html").render(
        **_opening(title, presentation),
        version=__version__,
        main=main,
        sections=[section for section in rest if section.blocks],
        file_names=sorted(file_names),
        images={name: base64.b64encode(data).decode() for name, data in images.items()},
        charts={figure.name: _chart_data(figure) for figure in figures if isinstance(figure, Chart)},
        kind_of=lambda block: type(block).__name__,
    )
    return {page_name: page.encode(errors="replace")} | {f"{name}.png": data for name, data in images.items()}


def _chart_data(chart: Chart) -> dict[str, Any]:
    return {
        "xLabel": chart.x_label,
        "yLabel": chart.y_label,
        "series": [
            {
                "label": series.label,
                "style": series.style,
                "colour": COLOURS[number % len(COLOURS)],
                "x": _packed(series.x),
                "y": _packed(series.y),
                "upper": None if series.upper is None else _packed(series.upper),
            }
            for number, series in enumerate(chart.series)
        ],
    }


def _packed(values: Floats) -> str:
    """Little-endian doubles in base 64: shorter than decimals, exact, and able to hold NaN."""
    return base64.b64encode(np.asarray(values, dtype="<f8").tobytes()).decode()
