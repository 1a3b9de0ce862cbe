"""The user's options for reading a measured file, which complete or override what the file states."""

from dataclasses import dataclass

from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.spectra.curve import SpectrumFile

TRACK_HINT = "To follow a series, use `fabkit track`."


class AmbiguousFileError(InputError):
    """A file can be read in more than one way.

    The message is the `cause` followed by a fix. A caller that does not offer the option in that fix builds
    its own message from the cause.
    """

    def __init__(self, cause: str, fix: str = "") -> None:
        super().__init__(f"{cause} {fix}".strip())
        self.cause = cause


@dataclass(frozen=True)
class WavelengthRange:
    """The lowest and highest wavelengths to use, and the name that messages give to this range."""

    nm: tuple[float, float]
    name: str = "the spec's range"


@dataclass(frozen=True)
class Choices:
    """The options that say how to read a measured file. None leaves the decision to the file."""

    quantity: str | None = None
    """reflectance, transmittance or absorbance."""
    x_unit: str | None = None
    """The unit of the spectral axis, which is one of `core.units.AXIS_UNITS`, or a unit of angle."""
    y_unit: str | None = None
    """fraction, percent, counts, dB, dB-loss, dBm, or watts from W to pW."""
    column: str | None = None
    """A spectrum's name, or its number from 1."""
    reflection_column: str | None = None
    """The spectrum of the same file that holds a finite beam's reflection port."""
    reflection: SpectrumFile | None = None
    """That port's spectrum, if it was given as an array."""
    dark: SpectrumFile | None = None
    """A scan with the light source blocked, which is subtracted."""
    reference: SpectrumFile | None = None
    """A scan without the sample, or of a reference mirror, by which the sample's scan is divided."""
    reference_material: str | SpectrumFile | None = None
    """The reference mirror's built-in material, or a file of its certified reflectance."""
    range_nm: tuple[float, float] | None = None
    is_angle_scan: bool = False
    """Whether the caller takes an angle scan. A `Scan` then holds degrees in place of wavelengths."""

    def refuse_reflection(self) -> None:
        """Raise InputError if a reflection port is given, for a use that has no place for one."""
        if self.reflection or self.reflection_column is not None:
            raise InputError(
                f"{option('reflection' if self.reflection else 'reflection_column')} is the reflection port "
                "of a finite beam, and only a comparison or a fit of a beam with `periods` uses it. Leave "
                "it out, or give the beam's spec its number of periods."
            )
