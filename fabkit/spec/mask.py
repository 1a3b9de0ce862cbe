"""The `[mask]` table of a spec, and the design rules of a lithography process.

A *field* is one patterned area of crystal, whereas a *write field* is the area that the lithography tool (the
*writer*) exposes without moving its stage. The *tone* says whether the drawn polygons are the material that
stays or the part that is etched. The *bias* is an outward offset of every drawn edge, which compensates for
the process. A *dose matrix* repeats the field at several exposure doses and *sizes*, each size being a pair
of period and bias. A mask is *unfit* if it must not be fabricated.

A *gap* is a photonic band gap, which is *complete* if it holds for both TE and TM polarisation. A *beam* is a
nanobeam, and W1 is a waveguide of one missing row of holes.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, Tag, field_validator, model_validator

from fabkit.spec.base import TABLE_OR_RECIPE, Array, Flag, Many, Name, Number, Or, Recipe, SpecModel, Stored
from fabkit.spec.defects import MAX_DEFECTS, Defect

MAX_LAYER = 32_767
"""The largest layer or datatype number, which GDSII stores as signed 16-bit integers."""
MAX_MATRIX_FIELDS = 400
"""The most fields in a dose matrix. It bounds the size of the layout."""
MAX_MATRIX_SIZES = 50
"""The most pairs of period and bias in a dose matrix, each of which needs a geometry of its own."""


def _check_layer(value: Any) -> Any:
    """Return a valid [layer, datatype] pair unchanged, or raise `ValueError`."""
    is_pair = isinstance(value, list | tuple) and len(value) == 2 and all(type(part) is int for part in value)
    if not is_pair:
        raise ValueError("expected [layer, datatype], two whole numbers such as [1, 0].")
    if not all(0 <= part <= MAX_LAYER for part in value):
        raise ValueError(f"the layer and the datatype must each lie between 0 and {MAX_LAYER}.")
    return value


MaskLayer = Annotated[tuple[int, int], BeforeValidator(_check_layer)]
GapKind = Literal["TE", "TM", "complete"]
Tone = Literal["solid", "air"]
"""What a mask's polygons represent: the material that stays, or the part that is etched away."""
Period = Annotated[Number, Field(ge=10, le=1e7)]
Bias = Annotated[Number, Field(ge=-1e6, le=1e6)]
Distance = Annotated[Number, Field(ge=0, le=1e6)]
Extent = Annotated[Number, Field(gt=0, le=1e9)]


class Rules(Stored):
    """What a lithography process can make. Width is that of solid, and space that of air, in either tone."""

    name: Name | None = None
    """The rule set's name in reports."""
    min_width_nm: Distance = 0
    """The narrowest solid."""
    min_space_nm: Distance = 0
    """The narrowest air."""
    tolerance_nm: Distance = 0
    """How far a width or a space may fall short, to allow for the grid."""
    draw: Tone | None = None
    """What the process takes the polygons to be. A mask of the other tone is unfit."""
    layer: MaskLayer | None = None
    """Where the process expects the crystal, as [layer, datatype]. The mask's `layer` defaults to it."""
    floor_plan_layer: MaskLayer | None = None
    """If given, a box around the whole layout is drawn on this [layer, datatype]."""
    max_layer: Annotated[int, Field(strict=True, ge=0, le=MAX_LAYER)] = MAX_LAYER
    """The highest layer number that the writer takes."""
    made_layers: Annotated[Many[MaskLayer], Field(min_length=1, max_length=1000)] | None = None
    """The only layers that the process makes. A crystal on another, as in a dose matrix, is unfit."""
    pin_layer: MaskLayer | None = None
    """If given, each port is also drawn on this layer as a SiEPIC pin: a short path, and its name."""
    outline_layer: MaskLayer | None = None
    """If given, each device's cell holds a box around the device on this layer."""
    max_size_um: Or[tuple[Extent, Extent], Sequence[float]] | None = None
    """The room for one design, as [width, height]. A larger layout is unfit."""
    thickness_nm: Extent | None = None
    """The film's thickness. A slab that differs by over 5% gets a warning."""
    etch_depth_nm: Extent | None = None
    """The depth of the etch. A slab whose etch differs by over 5% gets a warning."""
    cladding_index: Annotated[Number, Field(ge=1, le=30)] | None = None
    """The refractive index above, below and in the holes. A slab that differs by over 0.05 gets a warning."""

    @model_validator(mode="after")
    def _check_has_rule(self) -> Self:
        """Require a minimum width or space, without which every mask would pass."""
        if not {"min_width_nm", "min_space_nm"} & self.model_fields_set:
            raise ValueError(
                "these rules would pass any width and space. Give min_width_nm and min_space_nm."
            )
        return self


RuleSet = Annotated[Annotated[Rules, Tag("<table>")] | Annotated[Recipe, Tag("<recipe>")], TABLE_OR_RECIPE]
"""Design rules as an inline table, the name of a built-in set, or a file."""


class Access(SpecModel):
    """Strip waveguides from both ends of each W1 waveguide, or of a beam, to the ports."""

    length_um: Annotated[Number, Field(gt=0, le=1e5)] = 10
    """From the crystal's edge to the port."""
    width_nm: Annotated[Number, Field(gt=0, le=1e6)] = 500
    """The width at the port. The strip tapers to this from the width of the waveguide or beam."""
    trench_um: Annotated[Number, Field(gt=0, le=1e3)] = 2
    """The air on each side of the strip, which is drawn when `draw` is "air"."""


class Matrix(SpecModel):
    """Copies of the field: a column for each dose, and a row for each pair of period and bias."""

    dose: Annotated[Or[Many[Annotated[Number, Field(ge=1e-3, le=1e6)]], Array], Field(min_length=1)] = (1.0,)
    """Doses, as factors or in the writer's unit. Each gets a datatype or a layer of its own."""
    period_nm: Annotated[Or[Many[Period], Array], Field(min_length=1)] | None = None
    """Periods. The default is the mask's."""
    bias_nm: Annotated[Or[Many[Bias], Array], Field(min_length=1)] | None = None
    """Biases, in place of the mask's."""
    dose_by: Literal["datatype", "layer"] = "datatype"
    """Which number of the mask's `layer` counts up from one dose to the next."""
    spacing_um: Annotated[Number, Field(gt=0, le=1e5)] = 20
    """The least distance between neighbouring fields, besides the room for their labels."""

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        """Refuse a matrix with too many sizes or fields."""
        # An omitted list stands for the mask's single period or bias.
        sizes = len(self.period_nm or (0,)) * len(self.bias_nm or (0,))
        if sizes > MAX_MATRIX_SIZES or sizes * len(self.dose) > MAX_MATRIX_FIELDS:
            raise ValueError(
                f"{len(self.dose)} doses × {sizes} sizes is over the limit of {MAX_MATRIX_SIZES} sizes "
                f"and {MAX_MATRIX_FIELDS} fields. Split the matrix."
            )
        return self


class Mask(SpecModel):
    """A lithography mask of the crystal."""

    period_nm: Period | None = None
    """The period a. Give this, or `wavelength_nm` and `gap`."""
    wavelength_nm: Annotated[Number, Field(ge=10, le=1e8)] | None = None
    """Choose the period that centres the widest gap of the kind `gap` on this wavelength."""
    gap: GapKind | None = None
    """The gap that the mask is for. With `period_nm`, the default is a complete gap, or else the widest."""
    width_um: Extent = 100
    """The field's size along x, a circle's diameter or a beam's length. It holds the whole cells that fit."""
    height_um: Extent | None = None
    """The field's size along y. The default is its width. For a beam, it is the span of both trenches."""
    outline: Literal["rectangle", "circle"] = "rectangle"
    """The field's shape."""
    draw: Tone
    """What the polygons are: the "solid" that stays, or the "air" that is etched."""
    bias_nm: Bias = 0
    """How far each drawn edge moves outward. It offsets the process, so the bands ignore it."""
    layer: MaskLayer | None = None
    """The crystal's [layer, datatype]. The default is the rule set's, or [1, 0]."""
    grid_nm: Annotated[Number, Field(ge=0.01, le=1000)] = 1
    """The grid that every vertex lies on, and the files' database unit."""
    rules: RuleSet | None = None
    """Design rules: a table, the name of a built-in set, or the path of a .toml file."""
    suspended: Flag | None = None
    """Whether the film is undercut, so that loose solid falls out. The default is true for a film in air that
    is etched through.
    """
    write_field_um: Annotated[Number, Field(ge=1, le=1e5)] | None = None
    """The side of the writer's field. Outlines are drawn, and a cavity on a seam is reported."""
    corner_radius_nm: Distance = 0
    """The radius to which the process rounds corners, for the gap as it will be made."""
    edge_error_nm: Distance = 0
    """The gap as it will be made is also solved with every edge moved this far, each way."""
    thickness_error_nm: Distance = 0
    """Likewise with a slab this much thicker and thinner, at each edge error."""
    defects: Annotated[Many[Defect], Field(max_length=MAX_DEFECTS)] = ()
    """Waveguides and cavities that are only drawn, though they are part of a finite beam's spectrum. The
    lattice's own `defects` are solved too."""
    access: Access | None = None
    """Access waveguides for the W1 waveguides, or for a beam."""
    matrix: Matrix | None = None
    """A dose × size matrix, with labels, a key and alignment marks."""

    @field_validator("grid_nm")
    @classmethod
    def _check_grid(cls, grid_nm: float) -> float:
        """Require a whole number of picometres."""
        if not math.isclose(grid_nm * 1000, round(grid_nm * 1000)):
            raise ValueError("the grid must be a multiple of 0.001 nm, such as 1, 5 or 0.5.")
        return grid_nm

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        """Refuse a period that is set twice or without its gap, and keys that do not suit a circle."""
        self._refuse_both("period_nm", "wavelength_nm")
        if self.wavelength_nm is not None and self.gap is None:
            raise ValueError(
                'wavelength_nm needs the gap to centre on it. Add gap = "TE", "TM" or "complete".'
            )
        if self.outline == "circle" and self.height_um not in (None, self.width_um):
            raise ValueError("a circle has one size, its diameter width_um. Remove height_um.")
        if self.access is not None and self.outline == "circle":
            raise ValueError('access waveguides need a straight edge. Use outline = "rectangle".')
        return self
