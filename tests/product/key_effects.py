"""Deciding cheaply whether a changed spec gives another result.

The calls from the rest of fabkit into the solvers are intercepted. Those of the unchanged spec are recorded,
and later answered from that record. A changed spec has an effect as soon as it gives a solver other
arguments, so it is never solved in full. If it does not, the results are compared, without their echoes of
the new value.
"""

import hashlib
import importlib
import pkgutil
import re
from collections.abc import Mapping
from functools import cache, partial
from types import FunctionType, MethodType, ModuleType

import numpy as np
import shapely
from pydantic import BaseModel

import fabkit
from fabkit.core.json_values import json_value
from fabkit.core.threads import serially
from fabkit.spec.lattice import LatticeSpec

_SOLVERS = re.compile(
    r"fabkit\.solvers\..*\.(solve_(?!time)\w+|converge_\w+|\w*response|\w*gradients?|far_field|screening_solver"
    r"|find_candidates|guess_modes)"
)
_OPTIMIZER = "fabkit.search.design.optimize"
"""A run ends where the optimiser would start, so what it is given is always what is compared."""
_TOKEN = re.compile(r"[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?|[^\W\d][\w-]*")


class _Stop(BaseException):
    """Ends a run. It is no Exception, so that nothing in fabkit handles it."""


@cache
def _call_sites():
    """Return each module outside the solvers that has imported one, its name there, and its full name."""
    sites = []
    for found in pkgutil.walk_packages(fabkit.__path__, "fabkit."):
        if not found.name.startswith(("fabkit.solvers", "fabkit.__main__")):
            module = importlib.import_module(found.name)
            for name, value in vars(module).items():
                function = value.func if isinstance(value, partial) else value  # A fixture may coarsen it.
                if isinstance(function, FunctionType):
                    sites.append((module, name, f"{function.__module__}.{function.__name__}"))
    return [site for site in sites if _SOLVERS.fullmatch(site[2]) or site[2] == _OPTIMIZER]


class Recorder:
    """The solvers' calls and the result of one spec, with which those of changed specs are compared."""

    def __init__(self, monkeypatch, spec):
        self._answers, self._origins, self._is_recording = {}, {}, True
        for module, name, solver in _call_sites():
            monkeypatch.setattr(module, name, partial(self._call, solver, getattr(module, name)))
        self._result = self._run(spec)
        self._is_recording = False

    def difference(self, spec, old=None, new=None):
        """Return what differs for a spec in which one value has gone from `old` to `new`, or else None."""
        result = self._run(spec)
        if self._new_call:
            return f"the arguments of {self._new_call}"
        for place in sorted(result.keys() | self._result.keys()):
            before, after = self._result.get(place), result.get(place)
            if before is None or after is None or len(before) != len(after):
                return place
            pairs = ((one, other) for one, other in zip(before, after, strict=True) if not _same(one, other))
            if not all(_same(one, old) and _same(other, new) for one, other in pairs):
                return place
        return None

    def _run(self, spec):
        """Return the values in each part of a spec's result, apart from its copy of the spec."""
        self._new_call = None
        try:
            with serially():
                presentation = fabkit.solve(spec, workers=1)._origin.presentation
        except _Stop:
            return {}
        parts = {
            **{f"key {key}": value for key, value in presentation.data.items()},
            **{f"summary {key}": readout.value for key, readout in presentation.headline.items()},
            **{f"table {name}": dict(table) for name, table in presentation.tables.items()},
            **{f"file {name}": _text_or_digest(data) for name, data in presentation.files().items()},
            "verdict": presentation.verdict,
            "notices": presentation.notice_records,
        }
        return {place: list(_values(json_value(part))) for place, part in parts.items()}

    def _call(self, solver, function, /, *arguments, **keywords):
        is_optimizer = solver == _OPTIMIZER
        given = (arguments, keywords)
        if is_optimizer:  # The model solves a design, to which [optimize] may pass its group index.
            problem, budget, *_ = arguments
            designs = [one for one in vars(problem.model).values() if isinstance(one, LatticeSpec)]
            given = problem, json_value(budget), [design.slow_light_group_index for design in designs]
        digest = hashlib.sha256(repr(self._content(given, set())).encode()).hexdigest()
        key = solver, digest
        if key not in self._answers:
            if not self._is_recording:
                self._new_call = solver
                raise _Stop
            self._answers[key] = None if is_optimizer else function(*arguments, **keywords)
            self._origins[id(self._answers[key])] = key
        if is_optimizer:
            raise _Stop
        return self._answers[key]

    def _content(self, value, seen):
        """Return the numbers and words in a solver's argument. A spec that is merely passed on has none."""
        if value is None or isinstance(value, str | int | float | complex | np.generic):
            return value
        if isinstance(value, np.ndarray | shapely.Geometry):
            data = value.wkb if isinstance(value, shapely.Geometry) else value.tobytes()
            return hashlib.sha256(data).hexdigest()
        if id(value) in self._origins:  # An earlier answer may since have filled its caches.
            return self._origins[id(value)]
        if id(value) in seen or isinstance(value, BaseModel | ModuleType | type):
            return None
        if type(value).__module__ == "fabkit.core.progress":  # It holds the time.
            return None
        seen = seen | {id(value)}
        if isinstance(value, Mapping):
            members = list(value.items())
        elif isinstance(value, list | tuple):
            members = value
        elif isinstance(value, partial):
            members = [value.func, value.args, value.keywords]
        elif isinstance(value, FunctionType):
            members = [cell.cell_contents for cell in value.__closure__ or ()]
        elif isinstance(value, MethodType):
            members = [value.__self__]
        else:
            names = getattr(value, "__dataclass_fields__", None) or getattr(value, "__dict__", ())
            members = [getattr(value, name) for name in names]
        return [self._content(member, seen) for member in members]


def _text_or_digest(data):
    try:
        return data.decode()
    except UnicodeDecodeError:
        return hashlib.sha256(data).hexdigest()


def _values(data):
    """Yield the numbers and words in JSON data. Text is split, since it may quote a value of the spec."""
    if isinstance(data, dict | list):
        for member in data.values() if isinstance(data, dict) else data:
            yield from _values(member)
    elif isinstance(data, str):
        for token in _TOKEN.findall(data):
            yield token if token[0].isalpha() or token[0] == "_" else float(token.replace(",", ""))
    else:
        yield data


def _same(one, other):
    """Return whether two values agree to within rounding errors."""
    are_numbers = isinstance(one, int | float) and isinstance(other, int | float)
    return one == other or (are_numbers and abs(one - other) <= 1e-9 * max(abs(one), abs(other)) + 1e-13)
