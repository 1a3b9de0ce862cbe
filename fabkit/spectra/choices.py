"""What the user says about a measured file, where the file itself is silent or wrong."""

from dataclasses import dataclass

from fabkit.core.errors import InputError
from fabkit.spectra.curve import SpectrumFile

TRACK_THEM = "To follow a series, use `fabkit track`."


class Ambiguous(InputError):
    """A file that can be read in more than one way. Where no option can settle it, callers reword the fix."""

    def __init__(self, cause: str, fix: str = "") -> None:
        super().__init__(f"{cause} {fix}".strip())
        self.cause = cause


@dataclass(frozen=True)
class Span:
    """The wavelengths to keep to, and what messages call them."""

    nm: tuple[float, float]
    name: str = "the spec's range"


@dataclass(frozen=True)
class Choices:
    quantity: str | None = None
    """reflectance, transmittance or absorbance."""
    x_unit: str | None = None
    y_unit: str | None = None
    """fraction, percent, counts, dB, dB-loss, dBm, or watts from W to pW."""
    column: str | None = None
    """A spectrum's name, or its number from 1."""
    dark: SpectrumFile | None = None
    reference: SpectrumFile | None = None
    reference_material: str | SpectrumFile | None = None
    """A built-in material, or a certificate of the reference's reflectance."""
    range_nm: tuple[float, float] | None = None
