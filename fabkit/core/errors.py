"""The two ways of telling a user that something is wrong."""

import difflib
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Literal

Level = Literal["unfit", "warning", "note"]


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


@contextmanager
def prefixed(place: str) -> Iterator[None]:
    """Say where the bad input of this block stands, such as a key or a line."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@dataclass(frozen=True)
class Notice:
    """A remark that travels with a result. One that is `unfit` also bars fabrication (exit 3)."""

    code: str
    message: str
    unfit: bool = False

    @property
    def level(self) -> Level:
        """A warning may cost a wafer. A note only records what was assumed or left out."""
        if self.unfit:
            return "unfit"
        return "note" if notice_codes().get(self.code, {}).get("level") == "note" else "warning"

    @property
    def record(self) -> dict[str, str]:
        """As an entry of `warnings`."""
        return {"code": self.code, "message": self.message, "level": self.level}


@cache
def notice_codes() -> dict[str, dict[str, str]]:
    """Each code's topic, level, meaning and remedy."""
    return tomllib.loads((files("fabkit.core") / "notices.toml").read_text("utf-8"))


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the choice nearest to `word`, or all of them when none is near."""
    names = {choice.lower(): choice for choice in choices}
    lowered = word.lower()
    near = [name for name in names if name.startswith(f"{lowered}_")]
    near = near or difflib.get_close_matches(lowered, names, n=1)
    if near:
        return f"Did you mean {names[near[0]]!r}?"
    return f"Choose from: {', '.join(names.values())}."
