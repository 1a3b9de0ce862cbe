import json
from pathlib import Path

import pytest

from fabkit.core.files import shipped
from tests.product.browser import CHROMIUM, inspect
from tests.product.running import shorten

EXAMPLES = sorted(path.stem for path in shipped("examples").glob("*.toml"))
NAME = '</script><script>console.log("ran")</script> $x^$ {{7*7}} é'

needs_browser = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")

# One of each kind, and each large addition to a kind.
BROWSED = {
    "microcavity",
    "parabola",
    "triangle-mirror",
    "hole-mask",
    "omni-filter",
    "mirror-sweep",
    "pixel-search",
}


# The manual's commands and the tests of devices run these already.
PAGES = "".join(page.read_text("utf-8") for page in (Path(__file__).parents[2] / "docs").glob("*.md"))
RUN_ELSEWHERE = {name for name in EXAMPLES if f"fabkit init {name}\nfabkit run {name}.toml" in PAGES}
RUN_ELSEWHERE |= {"l3-cavity", "l3-shift-sweep"}


def test_the_browsed_examples_exist():
    assert set(EXAMPLES) >= BROWSED


@pytest.mark.parametrize("example", sorted(set(EXAMPLES) - RUN_ELSEWHERE | BROWSED))
def test_an_example_runs_and_its_report_opens(example, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init", example).exit_code == 0
    shorten(Path(f"{example}.toml"), name=NAME)
    done = cli("run", f"{example}.toml", "-o", "out", "--json", "--workers", 1)
    result = json.loads(done.stdout or "null")
    assert done.exit_code == 0, (done.stderr, result and result["warnings"])
    assert result["files"] == sorted(
        p.relative_to("out").as_posix() for p in Path("out").rglob("*") if p.is_file()
    )
    page = Path("out/report.html").read_text("utf-8")
    assert NAME not in page
    if CHROMIUM and example in BROWSED:
        shown, console = inspect(page, tmp_path)
        assert console == []
        assert (shown["heading"], shown["brokenImages"], shown["links"], shown["overflow"]) == (
            NAME,
            0,
            0,
            False,
        )
        assert shown["zoomed"] == pytest.approx([0.5] * shown["charts"])


@needs_browser
def test_the_browser_check_notices_an_error(tmp_path):
    shown, console = inspect("<h1>x</h1><img src='gone.png'><script>missing()</script>", tmp_path)
    assert (shown["brokenImages"], shown["links"]) == (1, 1)
    assert any("missing" in line for line in console)
