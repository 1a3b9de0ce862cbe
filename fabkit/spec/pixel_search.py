"""The spec with `kind = "pixel-search"`, which seeks the pixelated unit cell with the widest band gap.

Each pixel of the 2D photonic crystal's unit cell is either dielectric or air. The *relative gap* is the
gap-to-midgap ratio Δω/ω, and a *complete* gap holds for both TE and TM polarisation. A *grey* cell has
permittivities between those of the two materials, and the *winner* is the best cell that a search finds.
"""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fabkit.spec.base import Count, Flag, Number, Seed, Spec
from fabkit.spec.lattice import Slab
from fabkit.spec.mask import GapKind, Mask
from fabkit.spec.material import Material
from fabkit.spec.search import Budget, Genetic
from fabkit.spec.shapes import Nanometres

MIN_SIZE = 6
"""The fewest pixels along a side of the cell."""
MAX_SIZE = 64
"""The most pixels along a side of the cell. The number of unknowns grows as its square."""
MAX_BELOW_BAND = 12
"""The highest band below which a gap may be sought. Every band up to it is solved for each candidate."""
MAX_SEARCH_EPSILON = 100
"""The largest permittivity of the dielectric, which corresponds to a refractive index of 10."""

Symmetry = Literal["inversion", "mirror", "rotation", "full"]


class PixelSearchSpec(Spec):
    """A search for the cell of dielectric and air pixels with the widest relative gap."""

    kind: Literal["pixel-search"] = "pixel-search"
    """What to solve."""
    lattice: Literal["triangular", "square"]
    """The lattice, whose cell is cut into pixels of its own shape."""
    epsilon: Annotated[Number, Field(gt=1, le=MAX_SEARCH_EPSILON)] | None = None
    """The permittivity of the dielectric. The other pixels are air."""
    material: Material | None = None
    """In place of `epsilon`: any material. The search takes its ε at one wavelength."""
    size: Annotated[Count, Field(ge=MIN_SIZE, le=MAX_SIZE)]
    """The pixels along each side of the cell."""
    below_band: Annotated[Count, Field(ge=2, le=MAX_BELOW_BAND)] = 5
    """The gap lies below this band, counted in each polarisation. Any lower gap qualifies."""
    gap: GapKind | None = None
    """The kind of gap to widen. The default is the mask's, or else `complete`."""
    symmetry: Symmetry = "inversion"
    """What every cell must have. All have an inversion centre; `mirror` adds mirrors along the cell's
    diagonals, `rotation` the lattice's turns by 60° or 90°, and `full` both."""
    connected: Flag = False
    """Whether the dielectric must be one piece throughout the crystal. For a suspended film it always is."""
    method: Literal["refined", "published"] = "refined"
    """`refined` follows gradients from coarse grey cells to the final pixels. `published` is the genetic
    algorithm on 729 plane waves; it knows no fabrication rules, and serves comparisons."""
    rule: Literal["direct", "inverse"] | None = None
    """How the published method expands 1/ε: directly (the default), or by inverting the matrix of ε."""
    fixed_outline: Flag = False
    """Whether to split the winner's pixels in four, and then search its interior with the outline fixed."""
    period_nm: Nanometres | None = None
    """The period a, for a slab or for gaps in nm. With a mask, it may stand there instead."""
    wavelength_nm: Nanometres | None = None
    """In place of `period_nm`: each cell's period is chosen to centre its gap on this wavelength."""
    seed: Seed = 0
    """Decides the search."""
    budget: Budget = Budget()
    """How long to search. The refined method fills any budget that is given, and else has its own."""
    genetic: Genetic = Genetic()
    """Changes to the published method's genetic algorithm."""
    slab: Slab | None = None
    """The film, if the holes are not deep."""
    mask: Mask | None = None
    """The winner's lithography mask. Its rules bind the search."""

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        """Refuse keys that exclude each other, or that the chosen method does not use."""
        self._require_one("epsilon", "material")
        self._refuse_both("period_nm", "wavelength_nm")
        if self.fixed_outline and 2 * self.size > MAX_SIZE:
            raise ValueError(f"fixed_outline doubles size, which must then be at most {MAX_SIZE // 2}.")
        if self.method == "published" and (self.connected or self.slab):
            key = "connected" if self.connected else "[slab]"
            raise ValueError(f'the published method does not take {key}. Use method = "refined".')
        if self.method == "refined" and (self.rule or self.genetic != Genetic()):
            key = "rule" if self.rule else "[genetic]"
            raise ValueError(f'{key} belongs to method = "published". Add that, or remove {key}.')
        return self

    @property
    def edition(self) -> str:
        """The suffix of checkpoint keys, which says whether a slab is solved in 3D and has layers."""
        if self.slab is None:
            return ""
        return "3d" * (self.slab.method == "3d") + "-layers" * bool(self.slab.below)

    @property
    def goal(self) -> GapKind:
        """The kind of gap to widen: `gap`, or else the mask's, or else a complete gap."""
        return self.gap or (self.mask.gap if self.mask else None) or "complete"
