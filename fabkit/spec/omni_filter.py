"""The spec with `kind = "omni-filter"`: an omnidirectional reflector with one narrow transmission window.

The structure is (B′A′)ᴺ (A′B′)ᴺ (B″A″)ᴺ (A″B″)ᴺ in air, after Cui et al. 2008 (doi:10.3788/CJL200835s2.0163),
which is the source that "published" refers to. A is the high-index material and B the low-index one. Primed
layers are f quarter-waves thick at the window's frequency ω₀, and double-primed ones 2 − f. Each of the four
groups is a Bragg mirror of N periods.
"""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from fabkit.spec.base import Count, NonNegative, Number, Seed, Spec, SpecModel
from fabkit.spec.material import Wavelength
from fabkit.spec.search import Budget, Genetic

MAX_PERIODS = 25
"""The most periods in each of the four mirrors. The window narrows exponentially with their number."""
MAX_FILTER_INDEX = 10
"""The largest accepted refractive index of a layer."""
MIN_LOSS = 1e-9
"""The smallest accepted extinction coefficient other than zero. It is far below that of any real film."""
MAX_THICKNESS_ERROR = 0.05
"""The largest relative standard deviation of a thickness. A larger value was probably meant in percent."""
MAX_DRAWS = 2000
"""The most Monte Carlo samples of the thickness errors. It bounds the run time."""


def _check_extinction(k: float) -> float:
    """Return an extinction coefficient unchanged, unless it is non-zero but below `MIN_LOSS`."""
    if 0 < k < MIN_LOSS:
        raise ValueError(f"{k:g} is below the limit of {MIN_LOSS:g}, and far below any real film's. Give 0.")
    return k


def _check_thickness_error(error: float) -> float:
    """Return a relative thickness error unchanged, unless it is so large that it must be a percentage."""
    if error > MAX_THICKNESS_ERROR:
        raise ValueError(
            f"must be at most {MAX_THICKNESS_ERROR}, not {error:g}. Give a fraction: 1% is 0.01."
        )
    return error


Index = Annotated[Number, Field(ge=1, le=MAX_FILTER_INDEX)]
Extinction = Annotated[NonNegative, Field(le=1), AfterValidator(_check_extinction)]
Periods = Annotated[Count, Field(le=MAX_PERIODS)]


class Flaws(SpecModel):
    """How a real filter differs from the ideal one. The defaults are illustrative: give your films' own."""

    k_high: Extinction = 1e-4
    """The extinction coefficient of the high-index layers."""
    k_low: Extinction = 1e-4
    """The extinction coefficient of the low-index layers."""
    thickness_error: Annotated[NonNegative, AfterValidator(_check_thickness_error)] = 0.005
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
    def _check_index_order(self) -> Self:
        if self.n_high <= self.n_low:
            raise ValueError(
                f"n_high ({self.n_high:g}) must be greater than n_low ({self.n_low:g}). Correct or swap them."
            )
        return self

    @property
    def goal(self) -> str:
        """What the search maximises: `fitness`, or else the default of the method."""
        return self.fitness or ("published" if self.method == "published" else "band")
