"""A solution as people and files get it: keys, tables, exports and the sections of its report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fabkit.core.columns import Columns
from fabkit.core.errors import Notice
from fabkit.report.blocks import Section


@dataclass(frozen=True)
class Presentation:
    """Presentations add. Files and sections are made on demand, so solving alone pays for neither."""

    data: Mapping[str, Any] = field(default_factory=dict)
    """Keys of result.json. Arrays become lists, and NaN becomes null."""
    headline: Mapping[str, float | str | None] = field(default_factory=dict)
    """The few values that matter most: printed after a run, and the columns of a sweep's table."""
    notices: Sequence[Notice] = ()
    tables: Mapping[str, Columns] = field(default_factory=dict)
    """Each is written as `<name>.csv`, and is `result.<name>` in Python unless `data` has that key."""
    files: Callable[[], Mapping[str, bytes]] = dict
    sections: Callable[[], Sequence[Section]] = tuple

    @property
    def unfit(self) -> bool:
        return any(notice.unfit for notice in self.notices)

    @property
    def status(self) -> str:
        return "unfit" if self.unfit else "ok"

    @property
    def warnings(self) -> list[dict[str, str]]:
        """The notices as result.json holds them."""
        return [{"code": notice.code, "message": notice.message} for notice in self.notices]

    def __add__(self, other: "Presentation") -> "Presentation":
        return Presentation(
            data={**self.data, **other.data},
            headline={**self.headline, **other.headline},
            notices=tuple(dict.fromkeys((*self.notices, *other.notices))),
            tables={**self.tables, **other.tables},
            files=lambda: {**self.files(), **other.files()},
            sections=lambda: (*self.sections(), *other.sections()),
        )
