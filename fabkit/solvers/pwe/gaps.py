"""Band gaps over the whole Brillouin zone. Frequencies are a/λ, and bands are numbered from 1."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from fabkit.geometry.cell import Polarization
from fabkit.solvers.pwe.extrema import BandSurfaces, ZoneSurvey

NARROWEST_GAP = 1e-3
"""The smallest gap–midgap ratio that is reported, which is half the default accuracy.

A narrower gap cannot be distinguished from a band crossing that the truncated basis has split. The limit does
not apply to a gap whose width has been converged in its own right.
"""


def gap_midgap_ratio(lower: float, upper: float) -> float:
    """Return a gap's width divided by its midgap frequency. It is negative if the bands overlap."""
    return 2 * (upper - lower) / max(upper + lower, 1e-30)


@dataclass(frozen=True)
class Gap:
    """A range of a/λ without modes, from `lower` to `upper`. If the bands overlap, `upper` is below `lower`.

    Attributes:
        below: for each polarization, the number of the band under the gap.
        lower_error, upper_error: the estimated relative error of each edge.
        lower_k, upper_k: the Cartesian k-points of the edges, in units of 2π/a.
        lower_on_light_line, upper_on_light_line: in a slab, whether that edge is where its band enters the
            light cone, and not an extremum of a guided band. An edge whose band is nowhere guided is NaN.
        width_error: the estimated absolute error of `relative_width`, if the width has been converged in its
            own right, as that of a weak Bragg grating is.
    """

    lower: float
    upper: float
    below: Mapping[Polarization, int]
    lower_error: float
    upper_error: float
    lower_k: tuple[float, float]
    upper_k: tuple[float, float]
    lower_on_light_line: bool = False
    upper_on_light_line: bool = False
    width_error: float | None = None

    @property
    def midgap(self) -> float:
        """The midgap frequency."""
        return (self.lower + self.upper) / 2

    @property
    def relative_width(self) -> float:
        """The gap–midgap ratio, which is negative if the gap is closed."""
        return gap_midgap_ratio(self.lower, self.upper)

    @property
    def error(self) -> float:
        """The estimated absolute error of `relative_width`: its own, or else the sum of the edges'."""
        return self.lower_error + self.upper_error if self.width_error is None else self.width_error

    @property
    def is_open(self) -> bool:
        """Whether the width exceeds its own error or, if it has none, `NARROWEST_GAP`."""
        return self.relative_width > (NARROWEST_GAP if self.width_error is None else self.width_error)


def band_pair_label(below: Mapping[Polarization, int]) -> str:
    """Return a label such as "TE 1–2, TM 2–3" for the gap above these bands."""
    return ", ".join(f"{name} {band}–{band + 1}" for name, band in below.items())


def gap_above(survey: ZoneSurvey[BandSurfaces], polarization: Polarization, band: int) -> Gap:
    """Return the gap from the maximum of `band` to the minimum of the next band, even if it is closed."""
    top, bottom = survey.edges(band)
    lower_error, upper_error = survey.bands.errors[band - 1 : band + 1].tolist()
    return Gap(
        top.frequency,
        bottom.frequency,
        {polarization: band},
        lower_error,
        upper_error,
        top.k_point,
        bottom.k_point,
        top.on_light_line,
        bottom.on_light_line,
    )


def intersect_gaps(gaps: Sequence[Gap]) -> Gap:
    """Return the range that the gaps of several polarizations have in common. A NaN edge stays NaN.

    Another gap's edge that lies just outside that range could be the true limit, given its error. So the
    error of a common edge is the maximum, over the gaps, of that gap's edge error minus the relative distance
    between its edge and the common one.
    """
    floor = max(gaps, key=lambda gap: (math.isnan(gap.lower), gap.lower))
    ceiling = min(gaps, key=lambda gap: (not math.isnan(gap.upper), gap.upper))
    return replace(
        floor,
        below={polarization: band for gap in gaps for polarization, band in gap.below.items()},
        lower_error=max(gap.lower_error - (1 - gap.lower / floor.lower) for gap in gaps),
        upper_error=max(gap.upper_error - (gap.upper / ceiling.upper - 1) for gap in gaps),
        upper=ceiling.upper,
        upper_k=ceiling.upper_k,
        upper_on_light_line=ceiling.upper_on_light_line,
        width_error=floor.width_error if floor is ceiling else None,
    )


def open_gaps_by_width(gaps: Sequence[Gap]) -> tuple[Gap, ...]:
    """Return the open gaps, widest first."""
    return tuple(sorted((gap for gap in gaps if gap.is_open), key=lambda gap: -gap.relative_width))
