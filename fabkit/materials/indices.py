"""The complex index of any material of a spec."""

from collections.abc import Iterable, Iterator

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import Notice
from fabkit.materials.doping import drude_permittivity
from fabkit.materials.mixing import porous_index
from fabkit.materials.tables import IndexTable, built_in, tabulated
from fabkit.spec.material import (
    MAX_WAVELENGTH_NM,
    MIN_WAVELENGTH_NM,
    Constant,
    Dense,
    Doped,
    Free,
    Material,
    Porous,
    Rayleigh,
    Tabulated,
    value_of,
)

_NM_PER_CM = 1e7
_FREE_CARRIERS_NM = 2500  # here those of a 5 mΩ·cm wafer lower n by over 1%, and that grows as λ²
_LIKE_SILICON = 0.1


def constant_index(material: Material) -> complex | None:
    """The index of a material that has no dispersion, and None for any other."""
    if isinstance(material, float | int | complex | Free):
        return material.value if isinstance(material, Free) else material
    if isinstance(material, Constant) and material.rayleigh is None:
        return complex(value_of(material.n), value_of(material.k))
    return 1.0 if material == "air" else None


def index_of(material: Material, wavelength_nm: Floats) -> Complexes:
    """n + ik, of shape (wavelengths,)."""
    if isinstance(material, Porous):
        return porous_indices(material, np.array([value_of(material.porosity)]), wavelength_nm)[0]
    if isinstance(material, Constant):
        index = complex(value_of(material.n), value_of(material.k))
        return np.asarray(index + 1j * rayleigh_k(material.rayleigh, wavelength_nm))
    if isinstance(material, Doped):
        carriers = drude_permittivity(material.doping, value_of(material.resistivity_ohm_cm), wavelength_nm)
        return np.sqrt(index_of("Si", wavelength_nm) ** 2 + carriers)
    constant = constant_index(material)
    if constant is not None:
        return np.full(len(wavelength_nm), constant, complex)
    return next(tables_in(material)).index(wavelength_nm)


def porous_indices(material: Porous, porosity: Floats, wavelength_nm: Floats) -> Complexes:
    """`material` at each of these porosities in place of its own; shape (porosities, wavelengths)."""
    oxidized = value_of(material.oxidized)
    host, pores = index_of(material.host, wavelength_nm), index_of(material.pores, wavelength_nm)
    oxide = index_of("SiO2", wavelength_nm) if oxidized else None
    index = porous_index(material.mixing, porosity[:, None], host, pores, oxidized, oxide)
    return np.asarray(index + 1j * rayleigh_k(material.rayleigh, wavelength_nm))


def rayleigh_k(rayleigh: Rayleigh | None, wavelength_nm: Floats) -> Floats:
    """k = αλ/4π, for an attenuation α that goes as λ⁻⁴."""
    if rayleigh is None:
        return np.zeros(len(wavelength_nm))
    per_nm = value_of(rayleigh.loss_per_cm) / _NM_PER_CM * (rayleigh.wavelength_nm / wavelength_nm) ** 4
    return np.asarray(per_nm * wavelength_nm / (4 * np.pi))


def tables_in(material: Material) -> Iterator[IndexTable]:
    """The tables that a material is made from."""
    if isinstance(material, Tabulated):
        yield tabulated(material)
    elif isinstance(material, str) and material != "air":
        yield built_in(material)
    elif isinstance(material, Doped):
        yield built_in("Si")
    elif isinstance(material, Porous):
        for part in (material.host, material.pores, "SiO2" if value_of(material.oxidized) else "air"):
            yield from tables_in(part)


def common_range_nm(materials: Iterable[Material]) -> tuple[float, float]:
    """The wavelengths at which all these materials are known."""
    spans = {table.range_nm for material in materials for table in tables_in(material)}
    shortest, longest = zip((MIN_WAVELENGTH_NM, MAX_WAVELENGTH_NM), *spans, strict=True)
    return max(shortest), min(longest)


def table_notices(materials: Iterable[Material]) -> list[Notice]:
    """What was inferred in reading users' n,k files."""
    tables = (table for material in materials for table in tables_in(material))
    return list(dict.fromkeys(notice for table in tables for notice in table.notices))


def doping_notices(materials: Iterable[Material], wavelength_nm: Floats) -> list[Notice]:
    """A warning if a film or its wafer is plain `"Si"` at wavelengths where its doping would show."""
    solids = (material.host if isinstance(material, Porous) else material for material in materials)
    if wavelength_nm.max() <= _FREE_CARRIERS_NM or "Si" not in solids:
        return []
    message = (
        f'"Si" has no free carriers, and beyond {_FREE_CARRIERS_NM:,} nm those of a heavily doped wafer '
        "lower its index and absorb strongly. State the doping, as "
        '{doping = "p", resistivity_ohm_cm = 0.005}, in place of "Si": for the substrate, and as the host '
        "of the porous layers or of the process. For an undoped wafer, give its high resistivity."
    )
    return [Notice("free-carriers", message)]


def is_silicon(material: Material) -> bool:
    """Whether it is silicon, doped or not. A user's table counts if it comes near silicon's index."""
    if not isinstance(material, Tabulated):
        return material == "Si" or isinstance(material, Doped)
    shortest, longest = common_range_nm([material, "Si"])
    if shortest > longest:
        return False
    probes = np.geomspace(shortest, longest, 16)
    return bool(np.abs(index_of(material, probes) / index_of("Si", probes) - 1).min() < _LIKE_SILICON)


def without_file(material: Dense) -> Dense:
    """The same material with its n,k file as lists, for a document that must stand alone."""
    if not (isinstance(material, Tabulated) and material.file):
        return material
    table = tabulated(material)
    wavelength_nm = table.nodes_nm()
    return Tabulated(wavelength_nm=wavelength_nm, n=table.index(wavelength_nm))


def permittivity(material: Material, wavelength_nm: float) -> float:
    """n², for solvers that know no loss."""
    return float(index_of(material, np.array([wavelength_nm]))[0].real ** 2)


def is_opaque(index: Complexes, wavelength_nm: Floats) -> bool:
    """Whether 0.3 mm of this material passes under 1% at most of these wavelengths."""
    return bool(np.mean(4 * np.pi * index.imag * 3e5 / wavelength_nm > np.log(100)) > 0.75)
