"""The `[disorder]` table: random errors in the positions and sizes of a cavity's holes."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from fabkit.spec.base import Count, NonNegative, Positive, Seed, SpecModel


class Disorder(SpecModel):
    """Gaussian errors that are independent from hole to hole, for the main mode of the first cavity."""

    position_nm: NonNegative = 0
    """The standard deviation of each hole's x, and of its y."""
    radius_nm: NonNegative = 0
    """The standard deviation of each hole's radius or, for another shape, of its radius of equal area."""
    samples: Annotated[Count, Field(ge=2, le=100_000)] = 200
    """The number of random cavities. It hardly affects the run time."""
    seed: Seed = 0
    """The seed of the random numbers."""
    min_Q: Positive | None = None
    """For the yield: the lowest Q that is acceptable."""
    wavelength_tolerance_nm: Positive | None = None
    """For the yield: the greatest acceptable distance from the perfect cavity's wavelength."""

    @model_validator(mode="after")
    def _check_errors(self) -> Self:
        """Refuse a table without any disorder."""
        if not (self.position_nm or self.radius_nm):
            raise ValueError("give position_nm, radius_nm or both, as standard deviations above 0.")
        return self
