"""A spec's slab as the solvers take it: a film between claddings, or its effective indices."""

import math
from collections.abc import Mapping

from fabkit.core.errors import prefixed
from fabkit.geometry.cell import POLARIZATIONS, Cell, Polarization
from fabkit.materials.indices import permittivity
from fabkit.solvers.slab.effective_index import effective_index
from fabkit.solvers.slab.film import CladFilm
from fabkit.spec.lattice import Slab
from fabkit.spec.material import value_of


def cladding_epsilons(slab: Slab, wavelength_nm: float) -> tuple[float, float]:
    with prefixed("slab.cladding"):
        above, below = (permittivity(cladding, wavelength_nm) for cladding in slab.claddings)
    return above, below


def clad_film(slab: Slab, period_nm: float, wavelength_nm: float, thicker_nm: float = 0.0) -> CladFilm:
    return CladFilm(
        (value_of(slab.thickness_nm) + thicker_nm) / period_nm, *cladding_epsilons(slab, wavelength_nm)
    )


def effective_indices(
    slab: Slab, epsilons: tuple[float, ...], wavelength_nm: float, thicker_nm: float = 0.0
) -> dict[Polarization, dict[float, float]]:
    """The index of the unpatterned film's fundamental mode, for each ε that is denser than the claddings."""
    above, below = map(math.sqrt, cladding_epsilons(slab, wavelength_nm))
    cores = [epsilon for epsilon in epsilons if math.sqrt(epsilon) > max(above, below)]
    thickness = (value_of(slab.thickness_nm) + thicker_nm) / wavelength_nm
    return {
        name: {core: effective_index(math.sqrt(core), (above, below), thickness, name) for core in cores}
        for name in POLARIZATIONS
    }


def effective_cells(
    cell: Cell, indices: Mapping[Polarization, Mapping[float, float]]
) -> dict[Polarization, Cell]:
    """The 2D cell that stands for the slab in each polarisation. What guides nothing keeps its ε."""
    return {
        name: cell.with_epsilons({core: n**2 for core, n in each.items()}) for name, each in indices.items()
    }
