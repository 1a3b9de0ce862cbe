"""Remembering a local function's answers."""

from collections.abc import Callable

from fabkit.core.threads import Answer, Item


def memo(function: Callable[[Item], Answer]) -> Callable[[Item], Answer]:
    """As `functools.cache`, whose wrapper is pickled by name, so that a result could not hold a local one."""
    answers: dict[Item, Answer] = {}
    return lambda key: answers[key] if key in answers else answers.setdefault(key, function(key))
