"""A liquid over dry pores: it would soak in, and move the whole spectrum to the red."""

import numpy as np

from fabkit.core.errors import Notice
from fabkit.films.graded import Family
from fabkit.films.layers import Items, written_materials
from fabkit.materials.indices import common_range_nm, constant_index, index_of
from fabkit.spec.light import FilmSpec
from fabkit.spec.material import Porous
from fabkit.spec.reflector import ReflectorSpec

_LIQUIDS = ("water", "ethanol", "methanol", "toluene")
_LIQUID_INDICES = 1.2, 1.7


def dry_reflector(spec: ReflectorSpec, family: Family) -> list[Notice]:
    """Without [etch] nothing says that the film has pores, and its indices are the user's own."""
    if spec.etch is None or spec.profile.pores is not None:
        return []
    fix = "Set profile.pores to it" + ("" if family.porous else ", with a process calibrated by porosity")
    return _if_liquid(spec, family.reference_nm, f'{fix}; or to "air", if it stays out.')


def dry_stack(spec: FilmSpec, items: Items, reference_nm: float) -> list[Notice]:
    """Air that the spec itself puts in pores is meant. An etched stack has pores however it is written."""
    porous = [material for material in written_materials(items) if isinstance(material, Porous)]
    if any(constant_index(one.pores) == 1 and "pores" not in one.model_fields_set for one in porous):
        return _if_liquid(spec, reference_nm, 'Give each porous material its pores; "air", if it stays out.')
    if spec.etch and not porous:
        return _if_liquid(spec, reference_nm, "Write the layers by their porosity, and give their pores.")
    return []


def _if_liquid(spec: FilmSpec, reference_nm: float, fix: str) -> list[Notice]:
    """A material without a name may be a liquid if its index is one's."""
    ambient = spec.ambient
    index = index_of(ambient, np.clip([reference_nm], *common_range_nm([ambient])))[0].real
    if isinstance(ambient, str):
        name = ambient if ambient in _LIQUIDS else None
    else:
        name = f"of index {index:.4g}" if _LIQUID_INDICES[0] <= index <= _LIQUID_INDICES[1] else None
    message = (
        f"The ambient is {name}, and the film's pores hold air. A liquid soaks into them, which moves the "
        f"spectrum to the red, often by a tenth. {fix}"
    )
    return [Notice("dry-pores", message)] if name else []
