"""The YAML files of the refractiveindex.info database: tables and formulas, in µm."""

import re
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.tables.rows import split_lines
from fabkit.core.tables.strict import strict_table
from fabkit.core.text import excerpt
from fabkit.materials.readers.curves import OpticalConstants, curve, reading_notices, wavelengths
from fabkit.materials.readers.formulas import MOST_COEFFICIENTS, DispersionFormula

MAX_DEPTH = 20
MAX_ITEMS = 10_000

_AGAIN = "Download the material's page again from refractiveindex.info."


def read_yaml(name: str, text: str) -> OpticalConstants | None:
    """None if it is no such file."""
    if not name.lower().endswith((".yml", ".yaml")) and not re.search(r"(?m)^DATA:\s*- ", text):
        return None
    page = _mapping(name, _compose(name, text))
    if "DATA" not in page or page["DATA"].id != "sequence":
        raise InputError(f"{name} has no list DATA, so it is not a page of optical constants. {_AGAIN}")
    curves: dict[str, Floats] = {}
    formula, notes = None, _conditions(page)
    for node in page["DATA"].value:
        entry, where = _mapping(name, node), _where(name, node)
        kind = " ".join(_text(where, entry, "type").split())
        if kind in ("tabulated n", "tabulated k", "tabulated nk"):
            found = _tabulated(name, where, entry, kind.removeprefix("tabulated "), notes)
        elif re.fullmatch("formula [1-9]", kind):
            formula, ends = _formula(where, entry, int(kind[-1]))
            found = {"n": np.array([ends, formula.n(ends)])}
            if formula.number < 7 and len(formula.coefficients) % 2 == 0:
                notes.append("The last term of its formula lacks a coefficient, which is taken as 0.")
        else:
            nonlinear = " That is the nonlinear index." * kind.endswith("n2")
            raise InputError(
                f"{where}: the type {excerpt(kind)} is not read.{nonlinear} Use a page with tabulated n, k "
                "or nk, or with formula 1 to 9."
            )
        if twice := curves.keys() & found.keys():
            raise InputError(f"{where}: {min(twice)} is given a second time. Keep one entry for it.")
        curves |= found
    if "n" not in curves:
        raise InputError(f"{name} gives no n{', only k' * bool(curves)}. Use a page that has n.")
    return OpticalConstants(curves["n"], curves.get("k"), reading_notices(name, notes), formula)


def _compose(name: str, text: str) -> Any:
    """The tree of nodes, whose values stay text. Its size is checked first, and nothing in it can expand."""
    import yaml

    loader = yaml.CBaseLoader if yaml.__with_libyaml__ else yaml.BaseLoader
    try:
        depth = 0
        for count, event in enumerate(yaml.parse(text, loader)):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if isinstance(event, yaml.AliasEvent):
                raise InputError(f"{_where(name, event)}: YAML aliases are not read. Write the value out.")
            if depth > MAX_DEPTH or count > MAX_ITEMS:
                raise InputError(
                    f"{name} is past the limit of {MAX_DEPTH} levels or {MAX_ITEMS:,} items of YAML. {_AGAIN}"
                )
        return yaml.compose(text, loader)
    except yaml.YAMLError as error:
        marked = isinstance(error, yaml.MarkedYAMLError) and error.problem_mark
        line = f", line {marked.line + 1}" if marked else ""
        raise InputError(f"{name}{line}: this is not valid YAML. {_AGAIN}") from None


def _where(name: str, node: Any) -> str:
    return f"{name}, line {node.start_mark.line + 1}"


def _mapping(name: str, node: Any) -> dict[str, Any]:
    if node is None or node.id != "mapping":
        raise InputError(f"{_where(name, node) if node else name}: keys with values are expected. {_AGAIN}")
    found = {}
    for key, value in node.value:
        if key.id != "scalar" or key.value in found:
            raise InputError(f"{_where(name, key)}: this key is repeated, or is no name. {_AGAIN}")
        found[key.value] = value
    return found


def _text(where: str, entry: dict[str, Any], *keys: str) -> str:
    """The value of the first of `keys` that is there. A list of numbers is as good as a line of them."""
    node = next((entry[key] for key in keys if key in entry), None)
    parts = [] if node is None else node.value if node.id == "sequence" else [node]
    if not parts or any(part.id != "scalar" for part in parts):
        raise InputError(f"{where}: the entry needs {keys[0]}, as text. {_AGAIN}")
    return " ".join(part.value for part in parts)


def _tabulated(
    name: str, where: str, entry: dict[str, Any], symbols: str, notes: list[str]
) -> dict[str, Floats]:
    lines, node = split_lines(name, _text(where, entry, "data")), entry["data"]
    # Only a literal block keeps the lines of the file.
    literal = node.id == "scalar" and node.style == "|"
    rows = enumerate((line.split(None, 30) for line in lines), node.start_mark.line + 2 if literal else 1)
    table = strict_table(name if literal else f"{where}, in its data", ["wavelength", *symbols], rows)
    nm = wavelengths(table, 0, "um")
    return {one: curve(table, nm, table.numbers(place), one, notes) for place, one in enumerate(symbols, 1)}


def _formula(where: str, entry: dict[str, Any], number: int) -> tuple[DispersionFormula, Floats]:
    """The formula, and the ends of its range in nm."""
    coefficients = _numbers(where, entry, "coefficients")
    ends = _numbers(where, entry, "wavelength_range", "range")
    if not 1 <= len(coefficients) <= MOST_COEFFICIENTS[number]:
        raise InputError(
            f"{where}: formula {number} takes 1 to {MOST_COEFFICIENTS[number]} coefficients, not "
            f"{len(coefficients):,}. {_AGAIN}"
        )
    if len(ends) != 2 or not 1e-6 <= ends[0] <= ends[1] <= 1e6:
        raise InputError(f"{where}: wavelength_range must be the shortest and the longest, in µm. {_AGAIN}")
    return DispersionFormula(number, tuple(coefficients)), (1000 * np.array(ends)).round(9)


def _numbers(where: str, entry: dict[str, Any], *keys: str) -> list[float]:
    numbers = []
    for word in _text(where, entry, *keys).split(None, 1000):
        if not re.fullmatch(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?", word[:100]) or len(word) > 99:
            raise InputError(f"{where}: {excerpt(word)} in {keys[0]} is not a number. Correct it.")
        numbers.append(float(word))
    return numbers


def _conditions(page: dict[str, Any]) -> list[str]:
    """What the page says that bears on the meaning of its n."""
    stated = {
        key: node.value
        for section in ("INFO", "SPECS", "CONDITIONS")
        if section in page and page[section].id == "mapping"
        for key, node in ((key.value, node) for key, node in page[section].value if key.id == "scalar")
        if node.id == "scalar"
    }
    notes = []
    if "direction" in stated:
        notes.append(
            f"It is for the direction {excerpt(stated['direction'])} of an anisotropic material, and is used "
            "for every direction."
        )
    if "false" in (stated.get("n_is_absolute", "").lower(), stated.get("n_absolute", "").lower()):
        notes.append("Its n is relative to air, and so 0.03% below the absolute index. It is used as it is.")
    return notes
