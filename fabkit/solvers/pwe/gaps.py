"""Band gaps over the whole zone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fabkit.geometry.cell import Polarization
from fabkit.solvers.pwe.extrema import BandSurfaces, ZoneSurvey

NARROWEST_GAP = 1e-3
"""A narrower relative gap cannot be told from a crossing that the basis has split, and is not reported."""


def width_over_middle(lower: float, upper: float) -> float:
    """A relative width. It is negative where the edges have crossed."""
    return 2 * (upper - lower) / max(upper + lower, 1e-30)


@dataclass(frozen=True)
class Gap:
    """A range of a/λ without modes. If the bands overlap, `upper` is below `lower`.

    Attributes:
        below: for each polarisation, the number of the band under the gap.
        lower_error, upper_error: the estimated relative error of each edge.
        lower_k, upper_k: where the edges lie, as Cartesian k-points.
        lower_on_light_line, upper_on_light_line: in a slab, whether that edge is where its band enters the
            light cone, and no extremum of a guided band. An edge whose band is nowhere guided is NaN.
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

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def relative_width(self) -> float:
        return width_over_middle(self.lower, self.upper)

    @property
    def error(self) -> float:
        """The estimated error of `relative_width`, if the edges err in opposite senses."""
        return self.lower_error + self.upper_error


def band_numbers(below: Mapping[Polarization, int]) -> str:
    return ", ".join(f"{name} {band}–{band + 1}" for name, band in below.items())


def gap_above(survey: ZoneSurvey[BandSurfaces], polarization: Polarization, band: int) -> Gap:
    """From the top of a band to the bottom of the next."""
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


def overlap(gaps: Sequence[Gap]) -> Gap:
    """What gaps of several polarisations share. An edge that lies just outside may yet be the true one."""
    floor = max(gaps, key=lambda gap: (math.isnan(gap.lower), gap.lower))
    ceiling = min(gaps, key=lambda gap: (not math.isnan(gap.upper), gap.upper))
    return Gap(
        floor.lower,
        ceiling.upper,
        {polarization: band for gap in gaps for polarization, band in gap.below.items()},
        max(gap.lower_error - (1 - gap.lower / floor.lower) for gap in gaps),
        max(gap.upper_error - (gap.upper / ceiling.upper - 1) for gap in gaps),
        floor.lower_k,
        ceiling.upper_k,
        floor.lower_on_light_line,
        ceiling.upper_on_light_line,
    )


def widest_first(gaps: Sequence[Gap]) -> tuple[Gap, ...]:
    """The gaps that are open."""
    real = [gap for gap in gaps if gap.relative_width > NARROWEST_GAP]
    return tuple(sorted(real, key=lambda gap: -gap.relative_width))
