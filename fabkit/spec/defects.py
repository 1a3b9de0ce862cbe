"""The spec models of defects in a lattice: point-defect cavities, line-defect waveguides and tapers.

The names are those of the literature. W1 is a waveguide of one missing row of holes, H1 is a cavity of one
missing hole, and Ln is a cavity of n missing holes in a row. A *taper* is a nanobeam cavity in which the
pitch and the hole size change gradually. A *site* is a lattice point, and the *field* is the patterned area
of the mask. Shifts are in units of the lattice period, and scales are relative to the unperturbed hole.
"""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from fabkit.spec.base import Array, Count, Flag, Many, Number, Or, SpecModel
from fabkit.spec.material import OrFree, within

MAX_DEFECTS = 100
"""The most defects in one list. It bounds the work that one spec can demand."""
MAX_DEFECT_EXTENT = 100
"""How many lattice sites from its centre a defect may alter."""
MAX_SITES = 500
"""The most entries in a defect's `sites`."""
MAX_SHIFT = 2
"""The largest displacement of a hole along x or y, in periods."""
MAX_SCALE = 5
"""The largest size of a hole, as a multiple of the usual one."""

_KIND_PATTERN = r"^(W1|H1|taper|phase-shift|L[1-9]?[0-9])$"
"""The regular expression for a defect's `kind`: W1, H1, taper, phase-shift, or L0 to L99."""
_TAPER_KEYS = ("taper_holes", "center_pitch", "center_scale")

SiteIndex = Annotated[int, Field(strict=True, ge=-(10**9), le=10**9)]
NearbySiteIndex = Annotated[int, Field(strict=True, ge=-MAX_DEFECT_EXTENT, le=MAX_DEFECT_EXTENT)]
Shift = Annotated[
    OrFree[Annotated[Number, Field(ge=-MAX_SHIFT, le=MAX_SHIFT)]], within(-MAX_SHIFT, MAX_SHIFT)
]
Scale = Annotated[OrFree[Annotated[Number, Field(ge=0, le=MAX_SCALE)]], within(0, MAX_SCALE)]
Mirrors = Annotated[
    Annotated[Flag, Tag("<both>")] | Annotated[Literal["x", "y"], Tag("<one>")],
    Discriminator(lambda value: "<one>" if isinstance(value, str) else "<both>"),
]


def _check_kind(kind: Any) -> Any:
    """Return a valid `kind`, or raise `ValueError`. A name such as W0.98 gets advice to use `width`."""
    if not (isinstance(kind, str) and re.fullmatch(_KIND_PATTERN, kind)):
        other_width = isinstance(kind, str) and re.fullmatch(r"W\d+\.\d+", kind)
        raise ValueError(
            f'write kind = "W1" and width = {kind[1:]}.'
            if other_width
            else f'{kind!r:.40} is not known. Choose "W1", "H1", "taper", "phase-shift", or "L3" and so on '
            'up to "L99".'
        )
    return kind


class Site(SpecModel):
    """One site near a defect, moved, resized or left out. Beside a W1 it stands for its whole row."""

    column: NearbySiteIndex = 0
    """Counted to the right. In each row, 0 is the site nearest to the defect's middle, or the right one of
    two."""
    row: NearbySiteIndex = 0
    """Counted upward from the defect's row."""
    shift_x: Shift = 0
    """How far its hole moves to the right, in periods."""
    shift_y: Shift = 0
    """How far its hole moves up, in periods."""
    scale: Scale = 1
    """Its hole's size, as a multiple of the usual one. 0 leaves it out. A site that the defect's kind
    leaves out is put back at this size."""
    mirrored: Mirrors = False
    """Whether its mirror images in x and y about the defect's middle change with it. With `"x"` or `"y"`,
    only its image under x → −x or y → −y does."""

    @property
    def mirror_axes(self) -> tuple[bool, bool]:
        """Whether the site's images under x → −x, and under y → −y, change with it."""
        return self.mirrored in (True, "x"), self.mirrored in (True, "y")


class FreeHoles(SpecModel):
    """The holes near a defect, whose positions and sizes `[optimize]` varies. Its mirror planes are kept."""

    within: Annotated[Number, Field(gt=0, le=30)]
    """The greatest distance of a free hole's lattice site from a cavity's centre, or of a free row from a
    waveguide's axis, in periods."""
    max_shift: Annotated[Number, Field(ge=0, le=1)] = 0.1
    """How far each hole may move along x and along y from where the other keys put it, in periods."""
    max_scale_change: Annotated[Number, Field(ge=0, lt=1)] = 0
    """How far each hole's `scale` may change either way. At 0, the holes keep their sizes."""

    @model_validator(mode="after")
    def _check_freedom(self) -> Self:
        """Refuse a table that frees nothing."""
        if not (self.max_shift or self.max_scale_change):
            raise ValueError("max_shift and max_scale_change are both 0, so nothing is free. Raise one.")
        return self


class Defect(SpecModel):
    """A cavity or a waveguide: sites left out, moved or resized. "Hole" stands for a rod as well."""

    kind: Annotated[str, Field(pattern=_KIND_PATTERN), BeforeValidator(_check_kind)]
    """`"W1"` leaves out a row, `"H1"` one site, and `"L3"` or any other `"Ln"` n sites in a row. A `"taper"`
    is a cavity in a beam, whose holes change gradually toward its middle. A `"phase-shift"` is a length of
    straight waveguide between two cells of a finite beam."""
    row: SiteIndex = 0
    """Its row, counted upward from the middle of the field."""
    column: SiteIndex = 0
    """A cavity's middle site, or the right one of two, counted to the right from the middle of the field.
    A phase shift lies just before this column."""
    shifts: Annotated[Or[Many[Shift], Array], Field(max_length=20)] = ()
    """How far the holes move outward, nearest first, in periods: the pairs at the ends of an Ln or a taper,
    the rings of equally distant holes around an H1, or the pairs of rows beside a W1."""
    scales: Annotated[Or[Many[Scale], Array], Field(max_length=20)] = ()
    """The sizes of those same holes, nearest first, as multiples of the usual size."""
    sites: Annotated[Many[Site], Field(max_length=MAX_SITES)] = ()
    """Any other sites to move, resize or leave out. Their shifts add to `shifts`, and scales multiply."""
    free_holes: FreeHoles | None = None
    """Frees all the holes near the defect for `[optimize]`, as further `sites`."""
    width: Annotated[OrFree[Annotated[Number, Field(ge=0.1, le=10)]], within(0.1, 10)] = 1
    """A W1's width, as a multiple of the plain one's, between the middles of the rows on either side."""
    taper_holes: Annotated[Count, Field(le=MAX_DEFECT_EXTENT)] = 8
    """How many holes a taper has on each side."""
    center_pitch: Annotated[OrFree[Annotated[Number, Field(ge=0.3, le=2)]], within(0.3, 2)] = 0.9
    """The pitch in a taper's middle, in periods. It returns to 1 along a parabola."""
    center_scale: Scale = 1
    """The size of a taper's two middle holes, as a multiple of the usual one. It returns to 1 likewise."""
    length: Annotated[OrFree[Annotated[Number, Field(ge=0, le=10_000)]], within(0, 10_000)] = 0.5
    """A phase shift's length, in periods. Half a period is a quarter wave, which shifts the grating by π."""

    max_modes: Annotated[Count, Field(le=24)] | None = None
    """How many of a cavity's modes to solve, the main mode first. By default all those in the gap are. With
    it, the band diagram ends above the first band gap, unless `bands.count` is given."""

    @property
    def is_phase_shift(self) -> bool:
        """Whether the defect is a phase shift, which alters no site and exists only in a finite beam."""
        return self.kind == "phase-shift"

    @property
    def is_waveguide(self) -> bool:
        """Whether the defect is a line defect, and not a cavity."""
        return self.kind == "W1"

    @model_validator(mode="after")
    def _check_keys_for_kind(self) -> Self:
        """Refuse keys of another kind of defect, an L0 that changes nothing, and a `column` beside a W1."""
        keys = type(self).model_fields
        for key, owner in (
            ("width", "W1"),
            ("length", "phase-shift"),
            *((key, "taper") for key in _TAPER_KEYS),
        ):
            if self.kind != owner and getattr(self, key) != keys[key].default:
                raise ValueError(f'{key} belongs to kind = "{owner}". Remove it, or change the kind.')
        for key in ("row", "shifts", "scales", "sites", "free_holes") if self.is_phase_shift else ():
            if getattr(self, key):
                raise ValueError(f"a phase shift has only a length and a column. Remove {key}.")
        if self.max_modes is not None and (self.is_waveguide or self.is_phase_shift):
            raise ValueError(
                f"max_modes is for a cavity in an infinite lattice, not a {self.kind}. Remove it."
            )
        if self.kind == "L0" and not (len(self.shifts) or len(self.scales) or self.sites):
            raise ValueError("an L0 leaves out no site. Give it shifts, scales or sites.")
        if self.is_waveguide and any(site.column for site in self.sites):
            raise ValueError("a site beside a W1 stands for its whole row. Remove its column.")
        return self
