"""The settings with which a mask is drawn: the spec's `[mask]` table, its design rules and its defects.

A mask has two *tones*: "solid", the material of higher permittivity, and "air". Either may be the drawn one.
A *grid step* is the mask's address unit, `mask.grid_nm`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fabkit.geometry.finite_beam import FiniteBeam
from fabkit.spec.defects import Defect
from fabkit.spec.lattice import Periodicity
from fabkit.spec.mask import Mask, Rules, Tone


@dataclass(frozen=True)
class Lithography:
    """A `[mask]` table, together with all that the rest of the spec implies for it.

    Attributes:
        rules: the design rules, loaded from their file or name, or None if the mask gives none.
        suspended: whether the film is undercut and etched through, so that unconnected solid would fall out.
        simulated_defects: the spec's top-level defects, which are drawn in addition to the mask's own.
        claddings: the refractive indices above and below the slab and its coatings, or None without a slab.
        thickness_nm: the thickness of the slab, or None without one.
        etch_depth_nm: the depth of a partial etch, or None if the slab is etched through.
        has_sizes_in_nm: whether any shape has a size in nm, rather than as a fraction of the period.
        blur_nm, edge_error_nm: the spec's lithography blur and edge error. They enter the gap as fabricated,
            and leave the mask itself unchanged.
        beam: the finite beam to draw cell by cell, or None if one cell is tiled at a period on the grid.
    """

    mask: Mask
    rules: Rules | None
    suspended: bool
    periodicity: Periodicity = "crystal"
    simulated_defects: Sequence[Defect] = ()
    claddings: tuple[float, float] | None = None
    thickness_nm: float | None = None
    etch_depth_nm: float | None = None
    has_sizes_in_nm: bool = False
    blur_nm: float = 0.0
    edge_error_nm: float = 0.0
    beam: FiniteBeam | None = None

    @property
    def defects(self) -> dict[str, Defect]:
        """All the defects that are drawn, by their keys in the spec, with the simulated ones first."""
        tables = {"defects": self.simulated_defects, "mask.defects": self.mask.defects}
        return {f"{key}.{i}": defect for key, defects in tables.items() for i, defect in enumerate(defects)}

    def drawn_period_nm(self, period_nm: float) -> float:
        """Return a period as it is drawn: rounded to the grid, except that a finite beam keeps its mean."""
        grid_nm = self.mask.grid_nm
        return round(period_nm if self.beam else round(period_nm / grid_nm) * grid_nm, 6)

    def to_steps(self, length_um: float) -> int:
        """Return a length in whole grid steps, rounded down."""
        return math.floor(length_um * 1000 / self.mask.grid_nm + 1e-6)

    def to_um(self, steps: float) -> float:
        """Convert a length from grid steps to µm, without floating-point noise in the last digits."""
        return round(steps * self.mask.grid_nm / 1000, 7)

    @property
    def write_field(self) -> int | None:
        """The side of an electron-beam write field in grid steps, or None if the mask has none."""
        return self.to_steps(self.mask.write_field_um) if self.mask.write_field_um else None

    def min_size(self, tone: Tone) -> float:
        """Return a tone's design rule less its tolerance, in grid steps, or 0 if there are no rules."""
        if self.rules is None:
            return 0
        rule_nm = self.rules.min_width_nm if tone == "solid" else self.rules.min_space_nm
        return max(rule_nm - self.rules.tolerance_nm, 0) / self.mask.grid_nm

    @property
    def larger_rule(self) -> float:
        """The larger of the minimum width and the minimum space, in grid steps."""
        return max(self.min_size("solid"), self.min_size("air"))


def solid_per_bias(mask: Mask) -> int:
    """Return +1 if a positive (outward) bias of the drawn edges adds solid, and −1 if it adds air."""
    return 1 if mask.draw == "solid" else -1
