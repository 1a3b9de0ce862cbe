"""`kind = "reflector"`: a wanted spectrum, and the freedom that the design has."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fabkit.spec.base import (
    Count,
    File,
    Fraction,
    Numbers,
    Positive,
    SpecModel,
    all_within,
)
from fabkit.spec.layers import MAX_LAYERS
from fabkit.spec.light import FilmSpec, Spectrum
from fabkit.spec.material import Wavelength, Wavelengths, check_columns

ProfileIndex = Annotated[Positive, Field(ge=1, le=20)]


class Target(SpecModel):
    """The reflectance wanted at normal incidence: a built-in shape, a file, or a list of points."""

    shape: Literal["triangle", "parabola", "gaussian", "flat"] | None = None
    """A Gaussian reaches three standard deviations at each end of the band."""
    file: File | None = None
    """A table of wavelength and reflectance, interpolated linearly."""
    wavelength_nm: Wavelengths | None = None
    """In place of a file: the wavelengths of `values`."""
    values: Annotated[Numbers, all_within(0, 1, "Give fractions: 90% is 0.9.")] | None = None
    """The reflectance at each of them."""
    from_nm: Wavelength | None = None
    """The band's short end. With a file or values, this and `to_nm` select a part."""
    peak_nm: Wavelength | None = None
    """Where the shape is highest. The default is the middle of the band."""
    to_nm: Wavelength | None = None
    """The band's long end."""
    peak: Annotated[Fraction, Field(gt=0)] | None = None
    """The shape's height, as a fraction. The default is 0.9."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        check_columns(self.wavelength_nm, values=self.values)
        if [self.shape, self.file, self.values].count(None) != 2:
            raise ValueError("give either shape or file, or else wavelength_nm and values.")
        if not self.shape and (self.peak or self.peak_nm):
            raise ValueError("peak and peak_nm belong to a shape, not to a file or values. Remove them.")
        if self.from_nm is None or self.to_nm is None:
            if self.shape:
                raise ValueError("a shape needs from_nm and to_nm.")
        elif self.from_nm >= self.to_nm:
            raise ValueError(f"from_nm ({self.from_nm:g}) must be below to_nm ({self.to_nm:g}).")
        elif self.peak_nm and not self.from_nm <= self.peak_nm <= self.to_nm:
            raise ValueError(f"peak_nm ({self.peak_nm:g}) must lie between from_nm and to_nm.")
        return self


class Profile(SpecModel):
    """The film to design."""

    optical_thickness_um: Annotated[Positive, Field(le=1e6)]
    """The total optical path, Σ n·d. On a Keithley 2400's equal steps it can come out a tenth or so off;
    the result states it."""
    layer_optical_nm: Annotated[Positive, Field(ge=1e-3, le=1e9)] = 20
    """The optical path of each layer."""
    index_min: ProfileIndex | None = None
    """The lowest index. With [etch], the default is the lowest that the process reaches."""
    index_max: ProfileIndex | None = None
    """The highest index, with the same default."""
    method: Literal["refined", "sinusoid-sum", "sinusoid-sum-published"] = "refined"
    """`refined` starts from `sinusoid-sum`, and follows the gradient of the error."""
    max_step: Annotated[Positive, Field(ge=1e-6)] | None = None
    """For `refined`, the largest index step between neighbouring layers. The default is 3/8 of the index
    range, or more if the layers are too coarse for a sine to keep to that."""
    iterations: Annotated[Count, Field(le=100_000)] = 400
    """For `refined`, the most steps that the optimiser takes."""
    tone_range_nm: tuple[Wavelength, Wavelength] | None = None
    """For `sinusoid-sum-published`, where its 256 wavelengths lie. The default is the target's band."""

    @property
    def layer_count(self) -> int:
        return round(1000 * self.optical_thickness_um / self.layer_optical_nm)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 2 <= self.layer_count <= MAX_LAYERS:
            raise ValueError(
                f"optical_thickness_um over layer_optical_nm gives {self.layer_count:,} layers, and the "
                f"limits are 2 and {MAX_LAYERS:,}. Change one of them; mind their different units."
            )
        if self.index_min and self.index_max and self.index_min >= self.index_max:
            raise ValueError(f"index_min ({self.index_min:g}) must be below index_max ({self.index_max:g}).")
        if self.tone_range_nm and self.method != "sinusoid-sum-published":
            raise ValueError('tone_range_nm applies only to method = "sinusoid-sum-published". Remove it.')
        if self.max_step and self.method != "refined":
            raise ValueError('max_step applies only to method = "refined". Remove it.')
        return self


class ReflectorSpec(FilmSpec):
    """An index profile designed for a wanted reflectance."""

    kind: Literal["reflector"] = "reflector"
    """What to solve."""
    target: Target
    """What to reflect."""
    profile: Profile
    """The film's depth and indices, and the method."""
    spectrum: Spectrum | None = None
    """The light for spectrum.csv. The default is the band and its surroundings, at normal incidence."""
