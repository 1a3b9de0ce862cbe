"""The spec with `kind = "stack"`, which computes the spectrum of a multilayer film with given layers.

The *ambient* is the medium of incidence, and the *light* is the illumination: its wavelengths, angles of
incidence and polarisations. R is the reflectance as a fraction, and the *spot* is the illuminated area.
"""

from typing import Annotated, Literal

from pydantic import Field

from fabkit.spec.base import Fraction, NonNegative, Number, SpecModel
from fabkit.spec.layers import Entries
from fabkit.spec.light import FilmSpec, Polarization, Spectrum
from fabkit.spec.material import Tunable, Wavelengths, value_of, within


class StandingWave(SpecModel):
    """The light for field.csv, the intensity against depth."""

    wavelength_nm: Wavelengths | None = None
    """One or more. The default is the main resonance, or else the reference wavelength."""
    angle_deg: Annotated[Number, Field(ge=-90, le=90)] | None = None
    """The default is the spectrum's first."""
    polarization: Polarization | None = None
    """The default is the spectrum's first, or that of the resonance."""


class Omnidirectional(SpecModel):
    """Find the bands, within the spectrum's wavelengths, that are reflected at all angles, s and p alike."""

    reflectance: Annotated[Fraction, Field(gt=0, lt=1)] = 0.995
    """The least R that counts as reflecting."""
    max_angle_deg: Annotated[NonNegative, Field(lt=90)] = 89.0
    """Every whole degree below this angle is tested, and the angle itself."""


class StackSpec(FilmSpec):
    """The spectrum of given layers."""

    kind: Literal["stack"] = "stack"
    """What to solve."""
    layers: Entries = ()
    """From the ambient down, which is also the order of etching."""
    spectrum: Spectrum
    """The light."""
    thickness_spread: Annotated[Tunable, within(0, 0.2, "Give a fraction: 2% is 0.02.")] = 0.0
    """The standard deviation of the film's thickness over the spot, as a share of it. All coherent layers
    scale together."""
    field: StandingWave | None = None
    """Also give the field against depth. An empty table takes the defaults."""
    omnidirectional: Omnidirectional | None = None
    """Also find the bands that are reflected at every angle. An empty table takes the defaults."""

    def _thickness_spread(self) -> float:
        """Return the relative standard deviation of the thickness over the spot."""
        return value_of(self.thickness_spread)
