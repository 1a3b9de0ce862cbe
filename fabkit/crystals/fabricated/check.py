"""The check of a spec's fabricated structure, which refuses a fatal change and warns of any other."""

from contextlib import suppress

from fabkit.core.errors import InputError, Notice
from fabkit.crystals.fabricated.changes import PatternChange, alters_outline, pattern_changes
from fabkit.geometry.defects import DefectGeometry, defect_geometries
from fabkit.geometry.from_spec import structure_of
from fabkit.geometry.structure import Structure
from fabkit.materials.indices import nearest_index
from fabkit.spec.lattice import LatticeSpec

_PERIOD_UNCERTAINTY = 1.4
"""The factor by which a period that is yet to be chosen may differ from its estimate. A smaller one could
refuse a sound spec, and a larger one only leaves more refusals until the period has been found."""


def check_fabrication(spec: LatticeSpec, structure: Structure, is_estimate: bool = False) -> list[Notice]:
    """Return a warning for each change of the pattern, or raise InputError if one is fatal.

    If the structure's period `is_estimate`, a change must be fatal at any plausible period to be refused.
    """
    if not alters_outline(structure):
        return []
    changes = pattern_changes(structure, _defects_by_key(spec, structure))
    assert structure.period_nm is not None
    remark = f" This holds at a period of about {structure.period_nm:.0f} nm, which is still to be chosen."
    if _is_refused(spec, structure, changes):
        factors = (1 / _PERIOD_UNCERTAINTY, _PERIOD_UNCERTAINTY) if is_estimate else ()
        others = (structure_of(spec, structure.period_nm * factor) for factor in factors)
        if all(_is_refused(spec, other, pattern_changes(other)) for other in others):
            raise InputError(changes[0].message)
    return [Notice(change.notice.code, change.message + remark * is_estimate) for change in changes]


def _is_refused(spec: LatticeSpec, structure: Structure, changes: list[PatternChange]) -> bool:
    """Return whether the changes are an error.

    An edge error alone is routinely swept past the point at which a pattern vanishes, so it is refused only
    if it leaves a film that guides no light.
    """
    if not (changes and changes[0].fatal_outcome):
        return False
    slab = structure.slab
    if structure.blur_nm or (slab and slab.slope):
        return True
    if slab is None or not (spec.is_3d and spec.asks_for_bands):
        return False
    labels = int(structure.pattern.epsilons[-1]), slab.above[0].label, slab.below[0].label
    core, *claddings = (
        nearest_index(structure.materials[label].material, structure.reference_nm).real for label in labels
    )
    return core <= max(claddings)


def _defects_by_key(spec: LatticeSpec, structure: Structure) -> dict[str, DefectGeometry]:
    """Return the labelled geometry of each solved or drawn defect. Other checks refuse invalid ones."""
    geometries: dict[str, DefectGeometry] = {}
    for key, defects in (("defects", spec.defects), ("mask.defects", spec.mask.defects if spec.mask else ())):
        with suppress(InputError):
            found = defect_geometries(structure.drawing, defects, structure.periodicity)
            geometries |= {f"{key}.{index}": geometry for index, geometry in enumerate(found)}
    return geometries
