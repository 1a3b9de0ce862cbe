"""Remembering a local function's answers."""

from collections.abc import Callable
from typing import TypeVar

Key = TypeVar("Key")
Answer = TypeVar("Answer")


def memo(function: Callable[[Key], Answer]) -> Callable[[Key], Answer]:
    """As `functools.cache`, whose wrapper is pickled by name, so that a result could not hold a local one."""
    answers: dict[Key, Answer] = {}
    return lambda key: answers[key] if key in answers else answers.setdefault(key, function(key))
