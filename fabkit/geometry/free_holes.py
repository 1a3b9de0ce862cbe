"""Expanding a defect's `free_holes` into `sites` with free shifts and scales, which keep its mirror planes.

Lengths are in periods. The holes that the mirror planes map onto each other form an *orbit*, and one entry of
`sites` moves a whole orbit. A hole on a mirror plane may move only within that plane.
"""

import math
from typing import Any

import numpy as np

from fabkit.core.errors import InputError, error_context
from fabkit.geometry.defects import DefectGeometry, SiteIndex, geometry_of, mirror_images, neighbour_groups
from fabkit.geometry.motif import Motif
from fabkit.spec.defects import MAX_SCALE, MAX_SHIFT, MAX_SITES, Defect, FreeHoles, Site
from fabkit.spec.material import Free, with_plain_numbers
from fabkit.spec.paths import free_numbers

_TOLERANCE = 1e-6
"""Lengths, in periods, that differ by less than this differ only by rounding."""
_MIRRORED: dict[tuple[bool, bool], Any] = {
    (True, True): True,
    (True, False): "x",
    (False, True): "y",
    (False, False): False,
}


def with_free_sites(motif: Motif, defect: Defect) -> Defect:
    """Return the defect with its `free_holes` replaced by entries of `sites` that leave it unchanged.

    An entry that the defect already has keeps its free numbers, and its plain ones become free about their
    values. New entries follow, nearest first. A motion that a free entry of `shifts` or `scales` already
    provides is not added again.
    """
    free = defect.free_holes
    if free is None:
        return defect
    geometry, mirrors = geometry_of(motif, with_plain_numbers(defect)), lasting_mirrors(motif, defect)
    nearby = _holes_within(geometry, free.within)
    if not nearby:
        raise InputError(f"free_holes: no hole lies within {free.within:g} periods. Raise within.")
    redundant = _redundant_keys(geometry, defect)
    is_written = [True] * len(defect.sites) + [False] * len(nearby)
    candidates = [*defect.sites, *(Site(column=column, row=row) for column, row in nearby)]
    covered: set[SiteIndex] = set()
    sites = []
    for entry, written in zip(candidates, is_written, strict=True):
        site = entry.column, entry.row
        if site in covered:
            continue
        if site in nearby:
            axes = entry.mirror_axes
            entry = entry.replace(mirrored=_MIRRORED[mirrors[0] or axes[0], mirrors[1] or axes[1]])
        orbit = mirror_images(geometry, with_plain_numbers(entry)).keys()
        covered |= orbit
        if site in nearby:
            keys = _allowed_keys(geometry, site, mirrors) - {key for one, key in redundant if one in orbit}
            entry = entry.replace(**_free_entries(entry, keys, free))
        if written or any(free_numbers(entry)):
            sites.append(entry)
    if len(sites) > MAX_SITES:
        raise InputError(
            f"free_holes: {len(sites):,} independent holes are over the limit of {MAX_SITES}. Lower within."
        )
    with error_context("free_holes"):
        return defect.replace(sites=sites, free_holes=None)


def generic_defect(defect: Defect) -> Defect:
    """Return the defect at a point within the bounds of its free numbers that has no accidental symmetry.

    Multiples of the golden ratio give each parameter a different position within its range.
    """
    fractions: dict[str, float] = {}
    generic = {}
    for path, free in free_numbers(defect):
        fraction = fractions.setdefault(free.name or path, (len(fractions) + 1) * (1 + math.sqrt(5)) / 2 % 1)
        generic[path] = free.min + fraction * (free.max - free.min)
    return defect.replace(**generic)


def lasting_mirrors(motif: Motif, defect: Defect) -> tuple[bool, bool]:
    """Return whether the defect is symmetric under x → −x and y → −y for all values of its free numbers."""
    moved, start = (geometry_of(motif, one) for one in (generic_defect(defect), with_plain_numbers(defect)))
    return moved.mirrors[0] and start.mirrors[0], moved.mirrors[1] and start.mirrors[1]


def _holes_within(geometry: DefectGeometry, distance: float) -> dict[SiteIndex, None]:
    """Return the sites with holes within `distance` of the defect's centre, or of a waveguide's axis.

    They are ordered by distance, and the one in the first quadrant comes first among mirror images.
    """
    columns = 1 if geometry.is_waveguide else 2 * math.ceil(distance / geometry.pitch) + 3
    found = []
    for site in geometry.sites(columns, 2 * math.ceil(distance / geometry.row_height) + 1):
        x, y = geometry.lattice_point(*site) * (not geometry.is_waveguide, 1)
        if math.hypot(x, y) <= distance + _TOLERANCE and geometry.change(*site).scale > 0:
            found.append(((round(math.hypot(x, y), 6), y < -_TOLERANCE, x < -_TOLERANCE, abs(y)), site))
    return dict.fromkeys(site for _, site in sorted(found))


def _allowed_keys(geometry: DefectGeometry, site: SiteIndex, mirrors: tuple[bool, bool]) -> set[str]:
    """Return the keys of a site that may vary without breaking a mirror plane.

    A row beside a waveguide that slides along x would break the mirror plane normal to x.
    """
    x, y = geometry.lattice_point(*site) * (not geometry.is_waveguide, 1)
    is_fixed = {"shift_x": mirrors[0] and abs(x) < _TOLERANCE, "shift_y": mirrors[1] and abs(y) < _TOLERANCE}
    return {"scale", *(key for key, fixed in is_fixed.items() if not fixed)}


def _redundant_keys(geometry: DefectGeometry, defect: Defect) -> set[tuple[SiteIndex, str]]:
    """Return one site and key that each free entry of `shifts` and `scales` makes redundant."""
    redundant = set()
    for index, (site, *_) in zip(range(20), neighbour_groups(geometry), strict=False):
        if index < len(defect.shifts) and isinstance(defect.shifts[index], Free):
            x, y = np.abs(geometry.lattice_point(*site))
            redundant.add((site, "shift_y" if geometry.is_waveguide or y > x else "shift_x"))
        if index < len(defect.scales) and isinstance(defect.scales[index], Free):
            redundant.add((site, "scale"))
    return redundant


def _free_entries(entry: Site, keys: set[str], free: FreeHoles) -> dict[str, Free]:
    """Return a free number about the present value of each of these keys that is plain and may change."""
    entries = {}
    for key in sorted(keys):
        value = getattr(entry, key)
        change = free.max_scale_change if key == "scale" else free.max_shift
        low, high = (0, MAX_SCALE) if key == "scale" else (-MAX_SHIFT, MAX_SHIFT)
        if change and not isinstance(value, Free):
            entries[key] = Free(value=value, min=max(value - change, low), max=min(value + change, high))
    return entries
