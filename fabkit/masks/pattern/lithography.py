"""What a mask is drawn for: its table, its rules and its defects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fabkit.masks.field import FieldOutline
from fabkit.spec.defects import Defect
from fabkit.spec.lattice import Periodicity
from fabkit.spec.mask import Mask, Rules, Tone


@dataclass(frozen=True)
class Lithography:
    """A mask's table, with its rule set loaded and `suspended` settled.

    Attributes:
        solved: the lattice's own defects, which are drawn as well as the mask's.
        claddings: the refractive indices above and below the slab, if there is one.
    """

    mask: Mask
    rules: Rules | None
    suspended: bool
    periodicity: Periodicity = "crystal"
    solved: Sequence[Defect] = ()
    claddings: tuple[float, float] | None = None
    thickness_nm: float | None = None
    has_sizes_in_nm: bool = False

    @property
    def defects(self) -> dict[str, Defect]:
        """All that are drawn, by their keys in the spec."""
        tables = {"defects": self.solved, "mask.defects": self.mask.defects}
        return {f"{key}.{place}": it for key, defects in tables.items() for place, it in enumerate(defects)}

    def steps(self, length_um: float) -> int:
        return math.floor(length_um * 1000 / self.mask.grid_nm + 1e-6)

    def micrometres(self, steps: float) -> float:
        return round(steps * self.mask.grid_nm / 1000, 7)

    @property
    def outline(self) -> FieldOutline:
        mask = self.mask
        size = self.steps(mask.width_um), self.steps(mask.height_um or mask.width_um)
        return FieldOutline(*size, circular=mask.outline == "circle")

    def least(self, tone: Tone) -> float:
        """The narrowest solid or air that passes, in grid steps."""
        if self.rules is None:
            return 0
        rule = self.rules.min_width_nm if tone == "solid" else self.rules.min_space_nm
        return max(rule - self.rules.tolerance_nm, 0) / self.mask.grid_nm


def solid_per_bias(mask: Mask) -> int:
    """A bias moves the drawn edges outward, which makes more solid (+1) only if solid is drawn."""
    return 1 if mask.draw == "solid" else -1
