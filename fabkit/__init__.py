"""Photonic crystals from one spec to a mask or an etch recipe. The names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fabkit.core.errors import InputError
from fabkit.core.version import __version__

__all__ = [
    "InputError",
    "LatticeSpec",
    "Measurement",
    "OmniFilterSpec",
    "PixelSearchSpec",
    "ReflectorSpec",
    "StackSpec",
    "__version__",
    "calibrate",
    "compare",
    "fit",
    "load",
    "models",
    "read_spectrum",
    "reflectance",
    "refractive_index",
    "replay",
    "results",
    "run",
    "solve",
    "track",
]

if TYPE_CHECKING:
    from fabkit import models, results
    from fabkit.api.arrays import reflectance, refractive_index
    from fabkit.api.calibrate import calibrate
    from fabkit.api.compare import compare, fit
    from fabkit.api.load import load
    from fabkit.api.measurement import Measurement
    from fabkit.api.replay import replay
    from fabkit.api.specs import run, solve
    from fabkit.api.track import track
    from fabkit.models import LatticeSpec, OmniFilterSpec, PixelSearchSpec, ReflectorSpec, StackSpec
    from fabkit.spectra.readers import read_spectrum
else:
    # Loaded on first use, so that importing fabkit costs next to nothing.
    _HOMES = {
        **{name: f"api.{name}" for name in ("calibrate", "compare", "load", "replay", "track")},
        **{name: "models" for name in __all__ if name.endswith("Spec")},
        "fit": "api.compare",
        "Measurement": "api.measurement",
        "read_spectrum": "spectra.readers",
        "reflectance": "api.arrays",
        "refractive_index": "api.arrays",
        "run": "api.specs",
        "solve": "api.specs",
    }

    def __getattr__(name: str) -> Any:
        if name in ("models", "results"):
            return import_module(f"fabkit.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'fabkit' has no attribute {name!r}")
        return getattr(import_module(f"fabkit.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
