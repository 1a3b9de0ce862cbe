"""The apodisation of a finite nanobeam or Bragg grating, and the limits on its size."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fabkit.spec.base import Array, Flag, Fraction, Many, Number, Or, SpecModel
from fabkit.spec.material import OrFree, within

MAX_PERIODS = 1_000_000
"""The most periods of a finite beam, which is about 30 cm of a silicon Bragg grating."""
MAX_GRADED_PERIODS = 20_000
"""The most periods with apodisation or chirp, where every cell is solved and drawn separately."""
_DEFAULT_SIGMA = 1 / 6


class Apodization(SpecModel):
    """A factor that varies along a finite beam, on a sidewall grating's corrugation or on the holes' size."""

    profile: Literal["gaussian", "raised-cosine", "table"]
    """At a distance u from the middle, as a fraction of the length, the factor is exp(−u²/2σ²) for
    `"gaussian"` and cos²(πu) for `"raised-cosine"`. A `"table"` interpolates `values`."""
    sigma: Annotated[OrFree[Annotated[Number, Field(ge=0.01, le=10)]], within(0.01, 10)] = _DEFAULT_SIGMA
    """The standard deviation σ of a Gaussian profile, as a fraction of the length."""
    values: (
        Annotated[Or[Many[Fraction], Array], Field(min_length=2, max_length=MAX_GRADED_PERIODS)] | None
    ) = None
    """A table's factors, evenly spaced from the first cell to the last, and interpolated linearly."""
    hold_bragg_wavelength: Flag = False
    """Whether each cell's length is adjusted to keep the local Bragg wavelength that of the unit cell."""

    @model_validator(mode="after")
    def _check_keys_for_profile(self) -> Self:
        """Refuse the keys of another profile, and a table that is missing or leaves no grating."""
        if self.profile != "gaussian" and self.sigma != _DEFAULT_SIGMA:
            raise ValueError('sigma belongs to profile = "gaussian". Remove it, or change the profile.')
        if self.profile != "table" and self.values is not None:
            raise ValueError('values belongs to profile = "table". Remove it, or change the profile.')
        if self.profile == "table" and (self.values is None or not any(self.values)):
            raise ValueError("a table needs values from 0 to 1 that are not all zero, such as [0, 1, 0].")
        return self
