import ast
import subprocess
import sys
from pathlib import Path

import pytest

import fabkit

PACKAGE = Path(fabkit.__file__).parent
LAYERS = [
    "core",
    "spec",
    "materials",
    "report",
    "search",
    "geometry",
    "solvers",
    "spectra",
    "films",
    "fitting",
    "etch",
    "masks",
    "crystals",
    "api",
    "cli",
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}


def imported_layers(source):
    """Every fabkit layer that a module imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = [f"{node.module}.{name}" for name in names]
        yield from (f"{name}.".split(".")[1] for name in names if name.split(".")[0] == "fabkit")


def test_imports_are_found_in_every_spelling():
    source = "import fabkit.cli.app\nfrom fabkit import jobs\ndef f():\n from fabkit.report.page import x"
    assert list(imported_layers(source)) == ["cli", "jobs", "report"]


@pytest.mark.parametrize("layer", [path.parent.name for path in sorted(PACKAGE.glob("*/__init__.py"))])
def test_imports_run_one_way(layer):
    upward = [
        f"{path.relative_to(PACKAGE)} imports {other or 'fabkit'}"
        for path in (PACKAGE / layer).rglob("*.py")
        for other in imported_layers(path.read_text("utf-8"))
        if other != layer and RANK.get(other, len(LAYERS)) >= RANK[layer]
    ]
    assert upward == []


def test_help_and_check_load_neither_numba_nor_matplotlib():
    program = """
import sys
from fabkit.cli.app import app
from fabkit.core.files import shipped
for words in [["--help"], *(["check", str(path)] for path in shipped("examples").glob("*.toml"))]:
    assert not app(words, standalone_mode=False), words
    assert not {"numba", "matplotlib"} & sys.modules.keys(), words
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_public_names():
    assert set(fabkit.__all__) >= {"InputError", "load", "read_spectrum", "reflectance", "run", "solve"}
    assert all(getattr(fabkit, name) for name in fabkit.__all__)
