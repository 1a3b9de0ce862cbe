"""How a solved mode's frequency moves when its structure changes, slightly or by much."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.solvers.slab.defects.iteration import SupercellModes
from fabkit.solvers.slab.defects.observables import energy_density, first_order_shifts, rim_ratios
from fabkit.solvers.slab.defects.setting import CONFINED, UNSETTLED, Setting
from fabkit.solvers.slab.defects.supercell import DefectStructure

Variants = Mapping[Hashable, tuple[DefectStructure, float]]
"""For each parameter p, the structure after a small step in it, and that step."""


@dataclass(frozen=True, eq=False)
class ModeAnchor:
    """A mode with its close neighbours, from which it is followed into other structures."""

    setting: Setting
    modes: SupercellModes
    row: int

    def ratio(self, structure: DefectStructure, guess: float = 1.0) -> float:
        """Its a/λ in `structure` over that in its own, which is about `guess`. NaN if it is lost there."""
        found = replace(self.setting, structure=structure).follow(self.modes, shift=guess)
        if not is_bound(found)[self.row]:
            return np.nan
        return float(found.frequencies[self.row].real / self.modes.frequencies[self.row].real)


def is_bound(modes: SupercellModes) -> Bools:
    """Whether each mode has been found, and is confined."""
    ratios = rim_ratios(modes.operator, energy_density(modes.operator, modes.fields))
    return np.asarray((ratios < CONFINED) & (modes.errors < UNSETTLED))


def derivatives_of(setting: Setting, modes: SupercellModes, variants: Variants) -> dict[Hashable, Floats]:
    """∂ln ω/∂p of each mode."""
    others = [replace(setting, structure=other).operator(setting.axes) for other, _ in variants.values()]
    shifts = first_order_shifts(modes, others)
    return {key: shift / step for (key, (_, step)), shift in zip(variants.items(), shifts, strict=True)}
