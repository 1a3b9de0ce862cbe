"""`kind = "stack"`: given layers, and their spectrum."""

from typing import Literal

from fabkit.spec.layers import Entries
from fabkit.spec.light import FilmSpec, Spectrum
from fabkit.spec.omnidirectional import Omnidirectional


class StackSpec(FilmSpec):
    """The spectrum of given layers."""

    kind: Literal["stack"] = "stack"
    """What to solve."""
    layers: Entries = ()
    """From the ambient down, which is also the order of etching."""
    spectrum: Spectrum
    """The light."""
    omnidirectional: Omnidirectional | None = None
    """Also find the bands that are reflected at every angle. An empty table takes the defaults."""
