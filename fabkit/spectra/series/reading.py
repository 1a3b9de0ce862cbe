"""What is read off one spectrum of a series."""

from collections.abc import Mapping
from dataclasses import dataclass, field

OK = "ok"


@dataclass(frozen=True)
class Reading:
    values: Mapping[str, float] = field(default_factory=dict)
    """By their columns in series.csv. Empty where the spectrum gives no number."""
    status: str = OK
    """Otherwise the code of a warning."""
    note: str = ""
