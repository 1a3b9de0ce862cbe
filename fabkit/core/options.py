"""Naming an option in a message: by its keyword in Python, and by its flag on the command line."""

from collections.abc import Callable
from contextvars import ContextVar

flag_formatter: ContextVar[Callable[[str], str] | None] = ContextVar("flag_of", default=None)
"""The function that converts a keyword to its flag. The command line sets it, and in Python it is None."""


def option(keyword: str, value: str | int | None = None) -> str:
    """Return an option as the caller would write it, with its value if one is given."""
    flag = flag_formatter.get()
    if value is None:
        return flag(keyword) if flag else keyword
    return f"{flag(keyword)} {value}" if flag else f"{keyword}={value!r}"
