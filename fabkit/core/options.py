"""How messages name an option: by its keyword in Python, unless the command line installs its flags."""

from collections.abc import Callable
from contextvars import ContextVar

flag_of: ContextVar[Callable[[str], str] | None] = ContextVar("flag_of", default=None)


def option(keyword: str, value: str | int | None = None) -> str:
    """An option, with a value if one is given, as the caller would write it."""
    flag = flag_of.get()
    if value is None:
        return flag(keyword) if flag else keyword
    return f"{flag(keyword)} {value}" if flag else f"{keyword}={value!r}"
