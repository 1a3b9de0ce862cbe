"""What a measured file holds, with the values as the file states them."""

from dataclasses import dataclass, field
from typing import Literal

from fabkit.core.arrays import Floats

MAX_SPECTRA = 20_000
"""The most spectra in one file. With `MAX_POINTS`, it stops a damaged header from exhausting the memory."""
MAX_POINTS = 5_000_000
"""The most points in all the spectra of one file together."""


Quantity = Literal["reflectance", "transmittance", "absorbance", "counts", "unknown"]
YUnit = Literal["percent", "fraction", "dB", "dBm", "W", "mW", "uW", "nW", "pW", "other"]


@dataclass(frozen=True, eq=False)
class Counts:
    """The detector's readings behind a spectrum, on the same axis. None marks a scan that was not stored."""

    sample: Floats
    dark: Floats | None = None
    reference: Floats | None = None
    full_scale: float | None = None
    """The reading at which the detector saturates, if the file states it."""


@dataclass(frozen=True, eq=False)
class Curve:
    """One measured curve, in file order.

    `x` is the spectral axis in `x_unit`, and `y` holds the values in `y_unit`, with NaN where a point is
    undefined.
    """

    name: str
    quantity: Quantity
    x_unit: str
    y_unit: YUnit
    x: Floats
    y: Floats
    inferred: dict[str, str] = field(default_factory=dict, repr=False)
    """For each of "quantity", "x_unit" and "y_unit" that the file does not state, how it was inferred."""
    auxiliary: bool = field(default=False, repr=False)
    """Whether it is a dark, reference or baseline scan, or another column that is not a sample."""
    counts: Counts | None = field(default=None, repr=False)
    exposure_s: float | None = field(default=None, repr=False)
    """The detector's integration time, if the file states it."""
    likely_x_unit: str | None = field(default=None, repr=False)
    """The unit of the axis, if it had to be inferred from the values."""
    is_loss: bool = field(default=False, repr=False)
    """Whether its heading names a loss in dB, such as an insertion loss."""
    is_reflected: bool = field(default=False, repr=False)
    """Whether it is an absorbance of reflected light, log(1/R)."""
    wavelength_nm: float | None = field(default=None, repr=False)
    """For an angle scan, whose axis is the angle of incidence: its wavelength, if the file states it."""
    angle_deg: float | None = field(default=None, repr=False)
    """For a spectrum: its angle of incidence, if a column of the table states it."""
    has_external_angles: bool = field(default=False, repr=False)
    """Whether the heading of an angle scan's axis says that the angles are those outside a prism."""
    objections: dict[str, str] = field(default_factory=dict, repr=False)
    """For "x" and "y", the reason why the heading rules out the use of that column, if it does."""


@dataclass(frozen=True, eq=False)
class SpectrumFile:
    """The curves in one measured file, and the name of its format."""

    format: str
    spectra: list[Curve]
    notes: tuple[str, ...] = ()
    """Messages for the user about parts of the file that were skipped or are doubtful."""
    is_plain: bool = field(default=False, repr=False)
    """Whether it is a general-purpose table rather than an instrument's own format."""
    name: str = ""


def from_arrays(
    name: str, wavelength_nm: Floats, values: Floats, quantity: Quantity = "unknown"
) -> SpectrumFile:
    """Return a file that holds one spectrum of fractions, as if it had been read from disk."""
    curve = Curve(name, quantity, "nm", "fraction", wavelength_nm, values)
    return SpectrumFile("arrays", [curve], is_plain=True, name=name)
