"""Photonic crystals from one spec to a mask or an etch recipe. The names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fabkit.core.errors import InputError
from fabkit.core.version import __version__

if TYPE_CHECKING:
    from fabkit.api.arrays import reflectance
    from fabkit.api.specs import run, solve
    from fabkit.spec.load import load
    from fabkit.spectra.readers import read_spectrum

__all__ = ["InputError", "__version__", "load", "read_spectrum", "reflectance", "run", "solve"]

# Loaded on first use, so that importing fabkit costs next to nothing.
_HOMES = {
    "load": "fabkit.spec.load",
    "read_spectrum": "fabkit.spectra.readers",
    "reflectance": "fabkit.api.arrays",
    "run": "fabkit.api.specs",
    "solve": "fabkit.api.specs",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fabkit' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
