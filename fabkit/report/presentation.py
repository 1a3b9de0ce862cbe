"""A solution as people and files get it: keys, tables, exports and the sections of its report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fabkit.core.columns import Columns
from fabkit.core.errors import Notice, notice_codes
from fabkit.report.blocks import Section
from fabkit.report.readouts import Headline


@dataclass(frozen=True)
class Presentation:
    """Presentations add, and the later one's verdict and picture win.

    Files and sections are made on demand, so solving alone pays for neither.
    """

    data: Mapping[str, Any] = field(default_factory=dict)
    """Keys of result.json. Arrays become lists, and NaN becomes null."""
    headline: Headline = field(default_factory=dict)
    """The few values that matter most: printed after a run, and the columns of a sweep's table."""
    notices: Sequence[Notice] = ()
    tables: Mapping[str, Columns] = field(default_factory=dict)
    """Each is written as `<name>.csv`, and is `result.<name>` in Python unless `data` has that key."""
    files: Callable[[], Mapping[str, bytes]] = dict
    sections: Callable[[], Sequence[Section]] = tuple
    finding: str = ""
    """The verdict's first sentence: what the part does, or what the measurement shows."""
    outcome: str = ""
    """Its second: what was made for the lab."""
    picture: str = ""
    """The name of the figure that opens the report; without it, the first does."""

    @property
    def verdict(self) -> str:
        bar = next((notice for notice in self.notices if notice.unfit), None)
        return f"{self.finding} {_why_unfit(bar) if bar else self.outcome}".strip()

    @property
    def notes(self) -> list[Notice]:
        return [notice for notice in self.notices if notice.level == "note"]

    @property
    def serious_notices(self) -> list[Notice]:
        return [notice for level in ("unfit", "warning") for notice in self.notices if notice.level == level]

    @property
    def unfit(self) -> bool:
        return any(notice.unfit for notice in self.notices)

    @property
    def status(self) -> str:
        return "unfit" if self.unfit else "ok"

    @property
    def warnings(self) -> list[dict[str, str]]:
        """The notices as result.json holds them."""
        return [one.record for one in self.notices]

    def __add__(self, other: "Presentation") -> "Presentation":
        return Presentation(
            data={**self.data, **other.data},
            headline={**self.headline, **other.headline},
            notices=tuple(dict.fromkeys((*self.notices, *other.notices))),
            tables={**self.tables, **other.tables},
            files=lambda: {**self.files(), **other.files()},
            sections=lambda: (*self.sections(), *other.sections()),
            finding=other.finding or self.finding,
            outcome=other.outcome or self.outcome,
            picture=other.picture or self.picture,
        )


def _why_unfit(notice: Notice) -> str:
    """From the first sentence of its code's meaning."""
    cause = notice_codes().get(notice.code, {}).get("meaning", "").partition(". ")[0].removesuffix(".")
    return f"It is unfit to fabricate{f': {cause[0].lower()}{cause[1:]}' if cause else ''}."
