"""What a report is made of. These are plain descriptions; drawing happens when the page is built."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from fabkit.core.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


WAVELENGTH = "Wavelength (nm)"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""


@dataclass(frozen=True)
class Series:
    """One curve. For `steps`, x holds the edges, one more than y. A `band` fills from y up to `upper`."""

    label: str
    x: Floats
    y: Floats
    style: Literal["line", "dashed", "points", "steps", "band"] = "line"
    upper: Floats | None = None


@dataclass(frozen=True)
class Chart:
    """Curves that can be zoomed in the page. Also saved as `<name>.png`."""

    name: str
    caption: str
    x_label: str
    y_label: str
    series: Sequence[Series]


@dataclass(frozen=True)
class Picture:
    """Any other figure, drawn on an empty matplotlib figure. Also saved as `<name>.png`."""

    name: str
    caption: str
    draw: Callable[["Figure"], None]
    size_inches: tuple[float, float] = (8.0, 4.5)


@dataclass(frozen=True)
class Facts:
    """Labelled values."""

    rows: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Grid:
    """A table of text."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Block = Chart | Picture | Facts | Grid | str
"""A plain string is a paragraph."""


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


def figures_in(sections: Sequence[Section]) -> list[Chart | Picture]:
    return [block for section in sections for block in section.blocks if isinstance(block, Chart | Picture)]
