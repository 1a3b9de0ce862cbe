"""`kind = "stack"`: given layers, and their spectrum."""

from typing import Literal

from fabkit.spec.layers import Entries
from fabkit.spec.light import FilmSpec, Spectrum


class StackSpec(FilmSpec):
    """The spectrum of given layers."""

    kind: Literal["stack"] = "stack"
    layers: Entries = ()
    """From the ambient down, which is also the order of etching."""
    spectrum: Spectrum
    """The light."""
