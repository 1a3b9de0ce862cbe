"""What a measured file holds, with the values as the file states them."""

from dataclasses import dataclass, field
from typing import Literal

from fabkit.core.arrays import Floats

MAX_SPECTRA = 20_000
MAX_POINTS = 5_000_000
"""In all the spectra of one file together."""

NOT_STATED = " (not stated)"
"""Follows an `x_unit` that was inferred from the values."""

Quantity = Literal["reflectance", "transmittance", "absorbance", "counts", "unknown"]
YUnit = Literal["percent", "fraction", "other"]


@dataclass(frozen=True, eq=False)
class Counts:
    """The detector's readings behind a spectrum, on the same axis."""

    sample: Floats
    dark: Floats | None = None
    reference: Floats | None = None
    full_scale: float | None = None


@dataclass(frozen=True, eq=False)
class Curve:
    """One curve, in file order. `y` is NaN where a point is undefined."""

    name: str
    quantity: Quantity
    x_unit: str
    y_unit: YUnit
    x: Floats
    y: Floats
    inferred: dict[str, str] = field(default_factory=dict, repr=False)
    """For each of "quantity", "x_unit" and "y_unit" that the file does not state, how it was inferred."""
    auxiliary: bool = field(default=False, repr=False)
    """Whether it is a dark, reference or baseline scan, or the like, and so no sample."""
    counts: Counts | None = field(default=None, repr=False)
    exposure_s: float | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class SpectrumFile:
    format: str
    spectra: list[Curve]
    notes: tuple[str, ...] = ()
    """What was passed over or is in doubt, in the file as a whole."""
