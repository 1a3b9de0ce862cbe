"""A test must assert something whichever way its conditions fall."""

import ast
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
_CHECKING_CALLS = ("assert", "raises", "warns", "fail", "check_", "refus")


def is_check(node, helpers):
    """An assertion, or a call of something that makes one."""
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func).rpartition(".")[2]
        return name in helpers or name.startswith(_CHECKING_CALLS)
    return isinstance(node, ast.Assert)


def may_check(node, helpers):
    return any(is_check(one, helpers) for one in ast.walk(node))


def leaves_early(node):
    return isinstance(node, ast.If) and isinstance(node.body[-1], ast.Return | ast.Continue | ast.Break)


def always_checks(body, helpers):
    """Whether every way through these statements meets a check. A loop is taken to run."""
    for node in body:
        if isinstance(node, ast.If):
            ways = [node.body, node.orelse]
            if all(always_checks(way, helpers) for way in ways):
                return True
            if leaves_early(node) and not always_checks(node.body, helpers):
                return False
        elif isinstance(node, ast.Try):
            handled = all(always_checks(handler.body, helpers) for handler in node.handlers)
            if handled and always_checks(node.body + node.orelse, helpers):
                return True
            if any(
                isinstance(one.body[-1], ast.Return) and not may_check(one, helpers) for one in node.handlers
            ):
                return False
        elif isinstance(node, ast.For | ast.While | ast.With):
            opened = node.items if isinstance(node, ast.With) else []
            if any(may_check(item, helpers) for item in opened) or always_checks(node.body, helpers):
                return True
        elif may_check(node, helpers):
            return True
    return False


def conditional_tests(sources):
    """The tests, in a mapping of names to sources, that have checks and yet may pass without making one."""
    functions = [
        (name, node)
        for name, source in sources.items()
        for node in ast.parse(source).body
        if isinstance(node, ast.FunctionDef)
    ]
    tests = [(name, node) for name, node in functions if node.name.startswith("test_")]
    helpers = {
        node.name for _, node in functions if not node.name.startswith("test_") and may_check(node, ())
    }
    # A helper that asserts in passing does not excuse a test whose own assertions are conditional.
    return [
        f"{name}::{node.name}"
        for name, node in tests
        if not always_checks(node.body, ())
        and (may_check(node, ()) or (may_check(node, helpers) and not always_checks(node.body, helpers)))
    ]


@pytest.mark.parametrize(
    ("body", "is_conditional"),
    [
        ("if a:\n  assert b", True),
        ("for a in c:\n  if a:\n   assert b", True),
        ("if a:\n  return\n assert b", True),
        ("for a in c:\n  if a:\n   continue\n  assert b", True),
        ("try:\n  f()\n except E:\n  assert b", True),
        ("try:\n  f()\n except E:\n  return\n assert b", True),
        ("if a:\n  helper()", True),
        ("if a:\n  assert b\n else:\n  with pytest.raises(E):\n   f()", False),
        ("if a:\n  assert b\n  return\n assert c", False),
        ("assert a\n if a:\n  assert b", False),
        ("helper()", False),
    ],
)
def test_conditional_assertions_are_found_in_every_form(body, is_conditional):
    source = f"def helper():\n assert a\ndef test_it():\n {body}"
    assert conditional_tests({"file": source}) == ["file::test_it"] * is_conditional


def test_no_test_has_its_only_assertions_under_a_condition():
    sources = {path.relative_to(TESTS): path.read_text("utf-8") for path in sorted(TESTS.rglob("*.py"))}
    assert conditional_tests(sources) == []
