import math
import os
import re
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

pytest_plugins = ["tests.quick"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True)
def declared_results(monkeypatch):
    """Every result that a test makes must be as declared, with listed notices and a short verdict."""
    from fabkit.core.errors import notice_codes
    from fabkit.report.result import Result
    from tests.report.declarations import undeclared, unlisted_figures

    make = Result._from_origin.__func__

    def checked(cls, *arguments):
        result = make(cls, *arguments)
        assert cls is Result or sorted(set(undeclared(result, cls))) == []
        assert {notice.code for notice in result.warnings} <= notice_codes().keys()
        assert unlisted_figures(result) == [], "list these in summary_keys, so that [optimize] takes them"
        verdict = result._origin.presentation.verdict
        assert cls is Result or (verdict.endswith(".") and len(re.split(r"\. (?=[A-Z])", verdict)) <= 2), (
            verdict
        )
        return result

    monkeypatch.setattr(Result, "_from_origin", classmethod(checked))


@pytest.fixture
def samples():
    """The folder of real instrument files, which are not ours to distribute."""
    folder = os.environ.get("FABKIT_SAMPLES")
    if not folder or not Path(folder).is_dir():
        pytest.skip("FABKIT_SAMPLES names no folder of sample spectra")
    return Path(folder)


@pytest.fixture
def cli(monkeypatch):
    """Run a fabkit command in this process. A crash raises, so that it cannot pass for an exit code."""
    from fabkit.cli.app import app

    monkeypatch.setenv("FABKIT_DEBUG", "1")
    monkeypatch.setattr("fabkit.cli.meter.FIRST_LINE_S", math.inf)  # stderr must not depend on the load
    return lambda *words: CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
