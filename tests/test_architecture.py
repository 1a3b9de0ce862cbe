import ast
import re
import subprocess
import sys
from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import fabkit

PACKAGE = Path(fabkit.__file__).parent
LAYERS = (
    "cli api crystals masks etch films fitting spectra solvers geometry search report materials spec core"
)
RANK = {name: rank for rank, name in enumerate(reversed(LAYERS.split()))}
CHIP, FILM = {"crystals", "masks"}, {"etch", "films"}
MODULES = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in sorted(PACKAGE.rglob("*.py"))}


def imported_names(source):
    """The dotted name, split into parts and without "fabkit", of all that a module imports from fabkit."""
    for node in ast.walk(ast.parse(source)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = [f"{node.module}.{name}" for name in names]
        yield from (tuple(name.split(".")[1:]) for name in names if name.split(".")[0] == "fabkit")


def imported_layers(source):
    """Every fabkit layer that a module imports, inside functions too."""
    return [parts[0] if parts else "" for parts in imported_names(source)]


def module_graph(modules):
    """The modules that each module imports. A package's `__init__` counts as one of its modules."""
    sources = {path.with_suffix("").parts: source for path, source in modules.items()}

    def module_of(name):
        candidates = (name, (*name, "__init__"), name[:-1], (*name[:-1], "__init__"))
        return next(parts for parts in candidates if parts in sources)

    return {parts: set(map(module_of, imported_names(source))) for parts, source in sources.items()}


def folder_graph(graph):
    folders = defaultdict(set)
    for module, imported in graph.items():
        folders[module[:-1]] |= {other[:-1] for other in imported} - {module[:-1]}
    return folders


def forbidden(layer, other):
    across = (layer in CHIP and other in FILM) or (layer in FILM and other in CHIP)
    return other != layer and (across or RANK.get(other, len(RANK)) > RANK[layer])


def test_imports_are_found_in_every_spelling():
    source = "import fabkit.cli.app\nfrom fabkit import api\ndef f():\n from fabkit.report.page import x"
    assert list(imported_layers(source)) == ["cli", "api", "report"]


def test_the_rules_forbid_what_they_should():
    pairs = [
        ("masks", "films"),
        ("fitting", "films"),
        ("spectra", "masks"),
        ("report", "search"),
        ("api", ""),
    ]
    assert all(forbidden(*pair) for pair in pairs)
    assert not forbidden("crystals", "masks")


@pytest.mark.parametrize("layer", [path.parent.name for path in sorted(PACKAGE.glob("*/__init__.py"))])
def test_imports_run_down_and_never_between_chips_and_films(layer):
    broken = [
        f"{path} imports {other or 'fabkit'}"
        for path, source in MODULES.items()
        if path.parts[0] == layer
        for other in imported_layers(source)
        if forbidden(layer, other)
    ]
    assert broken == []


def test_no_modules_or_folders_import_each_other():
    graph = module_graph(MODULES)
    for nodes in (graph, folder_graph(graph)):
        assert set(TopologicalSorter(nodes).static_order()) == nodes.keys()


def test_a_cycle_between_a_folder_and_its_subfolder_is_found():
    modules = {"a/x.py": "from fabkit.a.b import y", "a/b/y.py": "from fabkit.a.z import f", "a/z.py": ""}
    graph = module_graph({Path(name): source for name, source in modules.items()})
    assert list(TopologicalSorter(graph).static_order()) == [("a", "z"), ("a", "b", "y"), ("a", "x")]
    with pytest.raises(CycleError):
        TopologicalSorter(folder_graph(graph)).prepare()


def test_only_the_commands_know_a_flag():
    flags = [
        (path, node.value)
        for path, source in MODULES.items()
        if path.parts[0] != "cli"
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Constant)
        and isinstance(node.value, str)
        and re.search(r"--[a-z]", node.value)
    ]
    assert flags == []


def test_kinds_are_not_found_by_name_or_by_their_attributes():
    subjects = {"api", *CHIP, *FILM, "fitting", "report"}
    guessing = [
        path
        for path, source in MODULES.items()
        if path.parts[0] in subjects and re.search("hasattr|import_module", source)
    ]
    assert guessing == []


def test_each_class_has_a_name_of_its_own():
    names = Counter(
        name for source in MODULES.values() for name in re.findall(r"(?m)^class ([A-Z]\w*)", source)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_help_and_check_load_neither_numba_nor_matplotlib():
    program = """
import sys
from fabkit.cli.app import app
from fabkit.core.files import bundled_folder
for words in [["--help"], *(["check", str(path)] for path in bundled_folder("examples").glob("*.toml"))]:
    assert not app(words, standalone_mode=False), words
    assert not {"numba", "matplotlib"} & sys.modules.keys(), words
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_public_names():
    assert set(fabkit.__all__) >= {"InputError", "load", "read_spectrum", "reflectance", "run", "solve"}
    assert all(getattr(fabkit, name) for name in fabkit.__all__)
