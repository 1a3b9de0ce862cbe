"""MATLAB's .mat files: vectors and matrices, at any depth of structs and cells."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.text import excerpt
from fabkit.core.units import WAVELENGTH, axis_unit
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.meaning import describe
from fabkit.spectra.power import power_unit_in
from fabkit.spectra.readers.axes import is_ordered, names_axis
from fabkit.spectra.readers.common import check_size, damaged, link_scans
from fabkit.spectra.readers.matlab_parts import CheckedMatFile

SIGNATURE = re.compile(rb"MATLAB \d\.\d MAT-file")
_AXIS_NAME = re.compile(rf"x(?:_?data)?|freq.*|(?:{WAVELENGTH.pattern})\w*")
_FEWEST_POINTS = 4
_MOST_PAIRS = 500_000

Place = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Variable:
    place: Place
    values: Floats
    """Of two dimensions; a vector is one column."""
    units: tuple[str, ...]
    """The texts beside it whose names say that they are units."""

    @property
    def label(self) -> str:
        return re.sub(r"\(\d+\)$", "", self.place[-1])


def read(file: InputFile) -> SpectrumFile:
    """Each vector, or column of a matrix, is a spectrum on the nearest axis of its length."""
    variables, notes = _load(file)
    axes = _axes(variables)
    if len(axes) * len(variables) > _MOST_PAIRS:
        raise InputError(f"{file.name} holds too many sweeps to pair with their axes. Save fewer at a time.")
    found: list[tuple[Place, Floats, Floats, str, str]] = []
    for variable in variables:
        if variable not in axes:
            columns = list(_columns(file.name, variable, axes, notes))
            check_size(file.name, len(found) + len(columns), 0)
            found += columns
            if not columns:
                notes.append(
                    f"Passed over {excerpt('.'.join(variable.place))}, which has no axis of its length."
                )
    if not found:
        held = ", ".join(
            f"{excerpt('.'.join(one.place), 40)} ({one.values.size:,} numbers)" for one in variables[:8]
        )
        raise InputError(
            f"{file.name} holds no spectrum{f', only {held}' if held else ''}. Save real vectors of one "
            "length, one of them named wavelength_nm; tables, objects and complex arrays are not read."
        )
    check_size(file.name, len(found), sum(y.size for _, _, y, _, _ in found))
    spectra: list[Curve] = [
        describe(name, x, y, x_label, y_label, hint=file.name)
        for name, (_, x, y, x_label, y_label) in zip(_names([one[0] for one in found]), found, strict=True)
    ]
    return SpectrumFile("MATLAB", link_scans(spectra), tuple(dict.fromkeys(notes))[:20], is_plain=True)


def _load(file: InputFile) -> tuple[list[_Variable], list[str]]:
    from scipy.io import loadmat

    if not file.data.startswith(b"MATLAB 5"):
        raise InputError(
            f"{file.name} is an HDF5 file, as MATLAB's -v7.3 writes, which fabkit does not read. "
            "In MATLAB, load it and save it again with save(name, '-v7'), or export it as CSV."
        )
    checked = CheckedMatFile(file.name, file.data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loaded = loadmat(io.BytesIO(checked.data), chars_as_strings=False)
    except (ValueError, TypeError, OSError, IndexError, NotImplementedError):
        raise damaged(file.name, "a variable cannot be read") from None
    others = ["Passed over its complex or sparse arrays, tables and other objects."] * checked.has_others
    return list(_walk((), {key: value for key, value in loaded.items() if not key.startswith("__")})), others


def _walk(place: Place, fields: dict[str, Any], units: tuple[str, ...] = ()) -> Iterator[_Variable]:
    arrays = {key: value for key, value in fields.items() if isinstance(value, np.ndarray)}
    units += tuple(
        "".join(value.ravel()[:40])
        for key, value in arrays.items()
        if value.dtype.kind == "U" and "unit" in key.lower()
    )[:10]
    for key, value in arrays.items():
        if value.dtype.kind in "fiu":
            values = value.squeeze()
            if values.ndim <= 2 and max(values.shape, default=0) >= _FEWEST_POINTS:
                yield _Variable((*place, key), values.astype(float).reshape(len(values), -1), units)
        elif value.dtype.names or value.dtype.kind == "O":
            for number, item in enumerate(value.ravel("F"), 1):
                name = f"{key}({number})" if value.size > 1 else key
                if value.dtype.names:
                    yield from _walk(
                        (*place, name), {field: item[field] for field in value.dtype.names}, units
                    )
                else:
                    yield from _walk(place, {name: item}, units)


def _is_axis(values: Floats) -> bool:
    return bool(np.all(np.isfinite(values) & (values > 0))) and is_ordered(values)


def _axes(variables: list[_Variable]) -> list[_Variable]:
    """Those named as axes, wavelengths first; failing these, the one ordered vector of a length."""
    named = [
        one
        for one in variables
        if (names_axis(one.label) or _AXIS_NAME.fullmatch(one.label.lower()))
        and (_is_axis(one.values[:, 0]) or _is_axis(one.values[0]))
    ]
    lengths = {size for one in named for size in one.values.shape}
    ordered = [
        one
        for one in variables
        if one.values.shape[1] == 1 and len(one.values) not in lengths and _is_axis(one.values[:, 0])
    ]
    uses = Counter((one.place[:-1], len(one.values)) for one in ordered)
    axes = sorted(named, key=lambda one: not WAVELENGTH.search(one.label.lower()))
    axes += [one for one in ordered if uses[one.place[:-1], len(one.values)] == 1]
    return axes


def _columns(
    name: str, variable: _Variable, axes: list[_Variable], notes: list[str]
) -> Iterator[tuple[Place, Floats, Floats, str, str]]:
    """A variable's spectra: where each is, its axis and values, and their labels."""
    values, place = variable.values, variable.place
    fitting = [
        axis
        for axis in axes
        if axis.values.shape == values.shape
        or (axis.values.shape[1] == 1 and len(axis.values) in values.shape)
    ]
    x_label, x = "", None
    if fitting:
        axis = max(fitting, key=lambda axis: _kinship(axis, variable))
        if [_kinship(other, variable) for other in fitting].count(_kinship(axis, variable)) > 1:
            notes.append(f"Of several axes of one length, {excerpt('.'.join(axis.place))} is used.")
        x_label, x = axis.label, axis.values
        if x.shape[1] > 1 and not _is_axis(x[:, 0]):
            x = x.T
        if values.shape[0] == values.shape[1]:
            notes.append(f"{excerpt(place[-1])} is square, and each column is taken as a spectrum.")
        values = values if len(values) == len(x) else values.T
        values = values[:, 1:] if np.array_equal(values[:, 0], x[:, 0]) else values
    elif values.shape[1] > 1:
        values = values if values.shape[0] >= values.shape[1] else values.T
        if _is_axis(values[:, 0]):
            x, values = values[:, :1], values[:, 1:]
    if x is None or not values.size:
        return
    check_size(name, values.shape[1], values.size)
    x_label = (
        x_label
        if axis_unit(x_label)
        else _with_unit(x_label, [u for u in variable.units if axis_unit(f"({u})")])
    )
    y_label = variable.label
    if not power_unit_in(y_label):
        y_label = _with_unit(y_label, [unit for unit in variable.units if power_unit_in(f"({unit})")])
    for column in range(values.shape[1]):
        own = place if values.shape[1] == 1 else (*place[:-1], f"{place[-1]}_{column + 1}")
        yield own, x[:, min(column, x.shape[1] - 1)], values[:, column], x_label, y_label


def _kinship(axis: _Variable, variable: _Variable) -> tuple[int, bool]:
    """How many structs the two share, and whether they have one number, as wl2 and power2 do."""
    shared = sum(axis.place[:depth] == variable.place[:depth] for depth in range(1, len(axis.place)))
    own, its = (re.findall(r"\d+", one.place[-1]) for one in (axis, variable))
    return shared, bool(own) and own == its


def _with_unit(label: str, units: list[str]) -> str:
    return f"{label} ({units[0]})" if len(set(units)) == 1 else label


def _names(places: list[Place]) -> list[str]:
    """As few of the last parts of each place as tell all apart: channel_3, or scanResults(2).Data."""
    depth = next(
        (depth for depth in range(1, 22) if len({place[-depth:] for place in places}) == len(places)), 22
    )
    return [".".join(place[-depth:]) for place in places]
