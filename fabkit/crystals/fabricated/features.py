"""The features that are lost when one labelled cell becomes another: holes, rods, lines, bridges and gaps.

At each interface, the *solid* is the material of higher index. A feature is erased if nothing of it remains.
Bridges and gaps follow from the Euler characteristic χ of the solid, which is the number of its islands less
the number of its holes: cutting a bridge raises χ by one, and closing a gap lowers it by one. Rounding a
corner or a tooth changes neither.
"""

from dataclasses import dataclass
from typing import Literal

from shapely import Geometry

from fabkit.crystals.fabricated.outlines import region_from
from fabkit.geometry import periodic
from fabkit.geometry.cell import Cell
from fabkit.geometry.fabrication import offset_cell
from fabkit.geometry.planar import hole_counts, transform
from fabkit.geometry.topology import region_counts

_SLIVER_WIDTH = 5e-4
"""The width, in periods, below which a feature is a point contact or a sliver left by rounded input. It is a
fraction of a nanometre, and a larger value would delay the depth at which a feature is said to be lost."""

FeatureKind = Literal["hole", "rod", "line", "groove", "bridge", "gap"]
"""A "line" of solid or a "groove" in it extends through the whole lattice."""


@dataclass(frozen=True)
class LostFeature:
    """A feature with its outline in periods, of which a line or a groove has one period and a bridge none."""

    kind: FeatureKind
    outline: Geometry | None = None


def lost_features(before: Cell, after: Cell, label: int) -> list[LostFeature]:
    """Return the features of the solid `label` that `before` has and `after` lacks, the largest first.

    Any process opens or closes a point contact, such as that of two pixels, so neither counts.
    """
    vectors = max(before, after, key=lambda cell: cell.area).vectors
    old, new = region_from(before, label, vectors), region_from(after, label, vectors)
    erased = _erased(old, new, "rod", "line")
    erased += _erased(periodic.complement(old), periodic.complement(new), "hole", "groove")
    erased.sort(key=lambda entry: -entry[1].area)
    lost = [LostFeature(kind, transform(outline, vectors)) for kind, outline in erased]
    if any(kind in ("line", "groove") for kind, _ in erased):
        return lost
    found = _euler_characteristic(new)
    for kind, outline in erased:  # An erased island takes its own holes with it.
        found += (1 if kind == "rod" else -1) * (1 - sum(hole_counts(outline)))
    if found == _euler_characteristic(old):
        return lost
    offset = (offset_cell(before, sign * _SLIVER_WIDTH / 2) for sign in (-1, 1))
    expected = [_euler_characteristic(region_from(cell, label, vectors)) for cell in offset]
    if min(expected) <= found <= max(expected):
        return lost
    return [*lost, LostFeature("bridge" if found > max(expected) else "gap")]


def _euler_characteristic(solid: Geometry) -> int:
    counts = region_counts(solid)
    return counts.islands - counts.holes


def _erased(
    old: Geometry, new: Geometry, finite: FeatureKind, unbounded: FeatureKind
) -> list[tuple[FeatureKind, Geometry]]:
    """Return the kind and outline of each component of the periodic region `old` that `new` does not meet."""
    erased: list[tuple[FeatureKind, Geometry]] = []
    for component in periodic.whole_components(old):
        wrapped = periodic.wrap(component)
        if component.area > _SLIVER_WIDTH * component.length / 2 and not wrapped.intersection(new).area:
            erased.append(
                (unbounded if periodic.components_of(wrapped).unbounded_count else finite, component)
            )
    return erased
