"""Memoisation of local functions that must remain picklable."""

from collections.abc import Callable

from fabkit.core.threads import Answer, Item


def memo(function: Callable[[Item], Answer]) -> Callable[[Item], Answer]:
    """Return a version of a one-argument function that caches its results.

    `functools.cache` does not serve here: its wrapper is pickled by name, so an object that holds a cached
    local function could not be pickled.
    """
    answers: dict[Item, Answer] = {}
    return lambda key: answers[key] if key in answers else answers.setdefault(key, function(key))
