"""The building blocks of a report. They are plain descriptions, which are drawn when the page is built."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from fabkit.core.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


WAVELENGTH = "Wavelength (nm)"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""


@dataclass(frozen=True)
class Series:
    """One curve of a chart, with x and y in the units of the chart's axis labels.

    For the style "steps", `x` holds the edges of the steps, and so is one longer than `y`. The style "band"
    fills the area between `y` and `upper`.
    """

    label: str
    x: Floats
    y: Floats
    style: Literal["line", "dashed", "points", "steps", "band"] = "line"
    upper: Floats | None = None


@dataclass(frozen=True)
class Chart:
    """A plot of curves, which can be zoomed in the report. It is also saved as `<name>.png`."""

    name: str
    caption: str
    x_label: str
    y_label: str
    series: Sequence[Series]


@dataclass(frozen=True)
class Picture:
    """Any other plot, which `draw` makes on an empty matplotlib figure. It is also saved as `<name>.png`."""

    name: str
    caption: str
    draw: Callable[["Figure"], None]
    size_inches: tuple[float, float] = (8.0, 4.5)


@dataclass(frozen=True)
class Facts:
    """A list of (label, value) pairs."""

    rows: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Grid:
    """A table of text."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @classmethod
    def of_records(
        cls, records: Sequence[Mapping[str, Any]], columns: Mapping[str, tuple[str, str]]
    ) -> "Grid":
        """Return a row for each record. `columns` gives each key's heading and format; None is left blank."""
        rows = [
            ["" if record[key] is None else format(record[key], form) for key, (_, form) in columns.items()]
            for record in records
        ]
        return cls([heading for heading, _ in columns.values()], rows)


@dataclass(frozen=True)
class Swatches:
    """Patches of colour, each given as (sRGB value in the form "#rrggbb", label, description)."""

    rows: Sequence[tuple[str, str, str]]


Block = Chart | Picture | Facts | Grid | Swatches | str
"""One element of a section. A plain string is a paragraph."""


@dataclass(frozen=True)
class Section:
    """A titled part of the report."""

    title: str
    blocks: Sequence[Block]


def figures_in(sections: Sequence[Section]) -> list[Chart | Picture]:
    """Return the charts and pictures of the sections, in order."""
    return [block for section in sections for block in section.blocks if isinstance(block, Chart | Picture)]
