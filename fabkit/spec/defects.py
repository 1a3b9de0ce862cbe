"""Cavities and waveguides in a lattice."""

from typing import Annotated, Literal

from pydantic import Field

from fabkit.spec.base import SpecModel

MAX_DEFECTS = 100


Site = Annotated[int, Field(strict=True, ge=-(10**9), le=10**9)]


class Defect(SpecModel):
    """Lattice sites left out. Their modes are not simulated."""

    kind: Literal["W1", "L3", "H1"]
    """A whole row (a W1 waveguide), three sites in a row (an L3 cavity), or one site (an H1 cavity)."""
    row: Site = 0
    """Its row, counted upward from the middle of the field."""
    column: Site = 0
    """A cavity's middle site, counted to the right from the middle of the field."""
