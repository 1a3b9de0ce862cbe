"""The values measured in one spectrum of a series."""

from collections.abc import Mapping
from dataclasses import dataclass, field

OK = "ok"


@dataclass(frozen=True)
class Reading:
    """One row of a series: the numbers measured in a spectrum, and any warning about them."""

    values: Mapping[str, float] = field(default_factory=dict)
    """The numbers, keyed by their column headings in series.csv. It is empty if the spectrum gives none."""
    status: str = OK
    """`OK`, or the code of a warning, which `note` explains."""
    note: str = ""
