"""The spec with `kind = "stack"`, which computes the spectrum of a multilayer film with given layers.

The *ambient* is the medium of incidence, and the *light* is the illumination: its wavelengths, angles of
incidence and polarisations. R is the reflectance as a fraction, and the *spot* is the illuminated area.
"""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator
from pydantic_core import PydanticKnownError

from fabkit.spec.base import Fraction, NonNegative, Number, SpecModel
from fabkit.spec.layers import Entries, leaf_entries, process_keys
from fabkit.spec.light import FilmSpec, Polarization, Spectrum
from fabkit.spec.material import Tunable, Wavelengths, value_of, within
from fabkit.spec.optimize import Optimize
from fabkit.spec.reflector import Target, Targets, keyed_targets

_DEFAULT_POINTS = 1001
"""The number of wavelengths in the spectrum of a stack that has targets and no `[spectrum]`."""


class StandingWave(SpecModel):
    """The light for field.csv, the intensity against depth."""

    wavelength_nm: Wavelengths | None = None
    """One or more. The default is that of the main dip or resonance, or else the reference wavelength."""
    angle_deg: Annotated[Number, Field(ge=-90, le=90)] | None = None
    """The default is that of an angle scan's main dip, or else the spectrum's first."""
    polarization: Polarization | None = None
    """The default is the spectrum's first, or that of the dip or resonance."""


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
    target: Target | None = None
    """A desired spectrum, from which the summary's `rms` is the stack's deviation."""
    targets: Targets | None = None
    """In place of `target`: several desired spectra."""
    spectrum: Spectrum = Field(default=None, validate_default=True)
    """The light. It is required, unless there are targets, whose bands and illumination are the default."""
    thickness_spread: Annotated[Tunable, within(0, 0.2, "Give a fraction: 2% is 0.02.")] = 0.0
    """The standard deviation of the film's thickness over the spot, as a share of it. All coherent layers
    scale together."""
    field: StandingWave | None = None
    """Also give the field against depth. An empty table takes the defaults."""
    omnidirectional: Omnidirectional | None = None
    """Also find the bands that are reflected at every angle. An empty table takes the defaults."""
    optimize: Optimize | None = None
    """Vary the free numbers to improve the design. The result is then that of the best design."""

    @property
    def targets_by_key(self) -> dict[str, Target]:
        """The targets, each under its path in the spec. There may be none."""
        return keyed_targets(self.target, self.targets)

    @field_validator("spectrum", mode="before")
    @classmethod
    def _default_spectrum(cls, spectrum: Any, info: ValidationInfo) -> Any:
        """Replace a missing `[spectrum]` by one that covers the targets' bands, angles and polarisations."""
        if spectrum is not None:
            return spectrum
        targets = [one for one in (info.data.get("target"), *(info.data.get("targets") or ())) if one]
        bands = [target.stated_band_nm for target in targets]
        if not bands or None in bands:
            raise PydanticKnownError("missing")
        oblique = [target for target in targets if target.angle_deg] or targets[:1]
        return {
            "wavelength_nm": {"start": np.min(bands), "stop": np.max(bands), "points": _DEFAULT_POINTS},
            "angle_deg": sorted({target.angle_deg for target in targets}),
            "polarization": list(dict.fromkeys(target.polarization for target in oblique)),
        }

    @model_validator(mode="after")
    def _check_targets(self) -> Self:
        """Refuse `target` together with `targets`."""
        keyed_targets(self.target, self.targets)
        return self

    @model_validator(mode="after")
    def _check_process_keys(self) -> Self:
        """Require an etch process for the materials that are left out or are given by their current."""
        for path, entry in () if self.etch else leaf_entries(self.layers):
            for key in process_keys(entry):
                if getattr(entry, key) is None:
                    raise ValueError(f"{path}.{key}: this is required without [etch]. Add one of them.")
                raise ValueError(
                    f"{path}.{key}: only an etch process says what a current density makes. Add an [etch] "
                    "table, or give the materials by their porosity or index."
                )
        return self

    def _thickness_spread(self) -> float:
        """Return the relative standard deviation of the thickness over the spot."""
        return value_of(self.thickness_spread)
