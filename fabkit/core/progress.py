"""Progress of long work. It is silent unless the command line installs a display."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Update = Callable[[float, str], None]
"""Takes the amount done so far, and a short remark such as the best score."""

Display = Callable[[str, float], AbstractContextManager[Update]]

display: ContextVar[Display | None] = ContextVar("display", default=None)


@contextmanager
def progress(label: str, total: float) -> Iterator[Update]:
    """Announce a task of size `total`, and yield the function that reports on it."""
    show = display.get()
    if show is None:
        yield lambda done, remark: None
    else:
        with show(label, total) as update:
            yield update
