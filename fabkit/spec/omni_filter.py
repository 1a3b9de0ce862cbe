"""`kind = "omni-filter"`: a mirror for all angles with one narrow window."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from fabkit.spec.base import Count, NonNegative, Number, Seed, Spec, SpecModel
from fabkit.spec.material import Wavelength
from fabkit.spec.search import Budget, Genetic

MAX_PERIODS = 25
MAX_FILTER_INDEX = 10
MIN_LOSS = 1e-9
MAX_THICKNESS_ERROR = 0.05
MAX_DRAWS = 2000


def _resolvable(k: float) -> float:
    if 0 < k < MIN_LOSS:
        raise ValueError(f"{k:g} is below the limit of {MIN_LOSS:g}, and far below any real film's. Give 0.")
    return k


def _a_fraction(error: float) -> float:
    if error > MAX_THICKNESS_ERROR:
        raise ValueError(
            f"must be at most {MAX_THICKNESS_ERROR}, not {error:g}. Give a fraction: 1% is 0.01."
        )
    return error


Index = Annotated[Number, Field(ge=1, le=MAX_FILTER_INDEX)]
Extinction = Annotated[NonNegative, Field(le=1), AfterValidator(_resolvable)]
Periods = Annotated[Count, Field(le=MAX_PERIODS)]


class Flaws(SpecModel):
    """How a real filter differs from the ideal one. The defaults are illustrative: give your films' own."""

    k_high: Extinction = 1e-4
    """The extinction coefficient of the high-index layers."""
    k_low: Extinction = 1e-4
    """The extinction coefficient of the low-index layers."""
    thickness_error: Annotated[NonNegative, AfterValidator(_a_fraction)] = 0.005
    """The standard deviation of each layer's thickness, as a fraction of it. Layers err independently."""
    draws: Annotated[Count, Field(le=MAX_DRAWS)] = 40
    """How many filters with such errors to draw."""


class OmniFilterSpec(Spec):
    """The stack (B′A′)ᴺ (A′B′)ᴺ (B″A″)ᴺ (A″B″)ᴺ in air: a search for f and N, or one design's analysis."""

    kind: Literal["omni-filter"] = "omni-filter"
    """What to solve."""
    n_high: Index
    """The index of the A layers."""
    n_low: Index
    """The index of the B layers."""
    wavelength_nm: Wavelength
    """The window's wavelength in vacuum. Its frequency ω₀ is the unit of the results."""
    f: Annotated[Number, Field(ge=0.5, le=1.5)] | None = None
    """The upper half's layers are f quarter-waves thick, and the lower half's 2 − f. Left out, it is sought
    from 0.5001 to 1 in steps of 0.0001."""
    periods: Periods | None = None
    """N, the periods in each of the four mirrors. Left out, it is sought from 1 to `max_periods`."""
    max_periods: Periods = 10
    """The largest N that a search tries."""
    method: Literal["refined", "published"] = "refined"
    """`refined` is a small genetic search and then a scan around its winner. `published` is the genetic
    algorithm alone, with 300 designs for 50 generations."""
    fitness: Literal["band", "published"] | None = None
    """What a search maximises: the width of the band around ω₀, or the share of 1,001 frequencies up to 2 ω₀
    that are reflected, in one piece or not. The default is `band`, unless `method` is `published`."""
    seed: Seed = 0
    """Decides the search, and the errors of thickness."""
    budget: Budget = Budget()
    """Limits on the search."""
    genetic: Genetic = Genetic()
    """Changes to the genetic algorithm."""
    tolerances: Flaws = Flaws()
    """The loss and the errors of thickness under which the window is also judged."""

    @model_validator(mode="after")
    def _high_above_low(self) -> Self:
        if self.n_high <= self.n_low:
            raise ValueError(
                f"n_high ({self.n_high:g}) must be greater than n_low ({self.n_low:g}). Correct or swap them."
            )
        return self

    @property
    def goal(self) -> str:
        return self.fitness or ("published" if self.method == "published" else "band")
