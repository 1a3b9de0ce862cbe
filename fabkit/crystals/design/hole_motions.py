"""How a free parameter among a defect's `shifts`, `scales` and `sites` moves and resizes single holes.

Shifts add, so a hole's displacement is linear in each of them. Scales multiply, so its size is proportional
to each. Lengths are in periods.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fabkit.geometry.defects import SiteIndex, geometry_of
from fabkit.geometry.motif import Motif
from fabkit.search.parameters import Parameter
from fabkit.spec.base import unchecked_copy
from fabkit.spec.lattice import LatticeSpec


class HoleMotion(NamedTuple):
    """A hole's displacement per unit of a parameter, and whether its size is proportional to it."""

    site: SiteIndex
    x: float
    y: float
    is_scaled: bool


def hole_motions(
    motif: Motif, spec: LatticeSpec, index: int, parameters: Sequence[Parameter]
) -> list[list[HoleMotion] | None]:
    """Return the motions in defect `index` for each parameter, or None for one that changes more than holes.

    A parameter of another defect has no motions.
    """
    defect = spec.defects[index]
    plain = unchecked_copy(defect, shifts=(), scales=(), sites=())
    base = geometry_of(motif, plain)

    def motions(key: str, position: int, site_key: str | None) -> Iterator[HoleMotion]:
        """Yield the motions of one entry, by setting it alone to a shift of 1 or a scale of 2."""
        is_scale = "scale" in (site_key or key)
        unchanged, changed = (1.0, 2.0) if is_scale else (0.0, 1.0)
        entries: tuple[object, ...] = (*[unchanged] * position, changed)
        if site_key:
            neutral = {"shift_x": 0.0, "shift_y": 0.0, "scale": 1.0}
            entries = (unchecked_copy(defect.sites[position], **neutral | {site_key: changed}),)
        for site, change in geometry_of(motif, unchecked_copy(plain, **{key: entries})).changes.items():
            before = base.change(*site)
            x, y = change.x - before.x, change.y - before.y
            if (change.scale != before.scale) if is_scale else (x or y):
                yield HoleMotion(site, x, y, is_scale)

    def of_parameter(parameter: Parameter) -> list[HoleMotion] | None:
        found: list[HoleMotion] = []
        for path in parameter.paths:
            if match := re.fullmatch(rf"defects\.{index}\.(shifts|scales|sites)\.(\d+)(?:\.(\w+))?", path):
                found += motions(match[1], int(match[2]), match[3])
            elif path.startswith(f"defects.{index}.") or not path.startswith("defects."):
                return None
        return found

    return [of_parameter(parameter) for parameter in parameters]
