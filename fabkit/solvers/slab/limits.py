"""How large a slab's basis starts and may grow, and the check that refuses a slab before any work is done."""

import math

import numpy as np

from fabkit.core.errors import InputError
from fabkit.geometry.cell import Cell, Polarization
from fabkit.solvers.pwe.convergence import BASIS_GROWTH
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.layout import Periodicity, SlabLayout, supercell

MAX_DEGREE = 41
MAX_THICKNESS = 12.0
MIN_THICKNESS = 0.005
MAX_AMPLITUDES = 2_500_000
"""The most waves × polynomials × iterated modes at one k-point, which keeps a solve within about 2 GB."""
MAX_WAVES = {"crystal": 40_000, "beam": 40_000, "grating": 2000}

_POINTS_PER_SHAPE = 100


def check_slab(cell: Cell, film: CladFilm, count: int = 8, periodicity: Periodicity = "crystal") -> None:
    """Raise InputError for a slab that cannot guide, or is too large to solve. It does no solving."""
    if min(cell.epsilons[0], film.above, film.below) <= 0:
        raise InputError(
            "The slab has a material with ε ≤ 0, such as a metal. Guided modes need dielectrics."
        )
    if cell.epsilons[-1] <= max(film.above, film.below):
        raise InputError(
            f"The film guides nothing: its highest index, {math.sqrt(cell.epsilons[-1]):.4g}, is not above "
            f"the cladding's {film.cladding_index:.4g}. Use a denser film, or a cladding of lower index."
        )
    if not MIN_THICKNESS <= film.thickness <= MAX_THICKNESS:
        raise InputError(
            f"The film is {film.thickness:.3g} periods thick, and the solver takes {MIN_THICKNESS:g} to "
            f"{MAX_THICKNESS:g}. Check the thickness and the period; solve a far thicker film in 2D."
        )
    if periodicity != "crystal" and not np.allclose(cell.vectors.ravel()[:3], (1, 0, 0)):
        raise InputError(
            f"A {periodicity} repeats along x, so its lattice vectors must be [[1, 0], [0, width]]."
        )
    if periodicity == "beam":
        if cell.pixels is not None or not cell.shapes or cell.epsilons[-1] <= cell.background:
            raise InputError(
                "A beam needs a shape of higher index than its background. Add one; pixels won't do."
            )
        cell, _ = supercell(cell)
    polynomials = (_degree(cell, film) + 2) * (1 if film.symmetric else 2)
    modes = modes_needed(count, film)
    needed = BASIS_GROWTH * first_size(cell, modes, periodicity)
    allowed = largest_size(modes, polynomials, periodicity)
    if needed > allowed:
        raise InputError(
            f"This slab is too large for memory: it needs at least {needed:,.0f} plane waves, and with "
            f"{count} bands at this thickness the limit is {allowed:,.0f}. Ask for fewer bands, or use a "
            "smaller cell with fewer shapes."
        )


def modes_needed(count: int, film: CladFilm) -> int:
    """For `count` bands of a polarisation, where the modes of one problem are sorted into two kinds."""
    return count if film.symmetric else 2 * count + 2


def largest_size(count: int, polynomials: int, periodicity: Periodicity = "crystal") -> float:
    return min(MAX_WAVES[periodicity], MAX_AMPLITUDES / (polynomials * (count + 4)))


def first_degree(layout: SlabLayout, sector: Polarization | None, count: int) -> int:
    """Even for TE and odd for TM, as their s is. Higher bands vary more through the film."""
    degree = _degree(layout.medium.cell, layout.film)
    degree += 2 * (count > 3 and sector is not None and layout.film.thickness > 0.3)
    return degree + (sector != "TE")


def _degree(cell: Cell, film: CladFilm) -> int:
    return 2 + 2 * int(film.thickness / math.sqrt(min(cell.area, 1)) / 1.2)


def first_size(cell: Cell, count: int, periodicity: Periodicity) -> float:
    """Twelve points a period, and more for many bands or shapes."""
    if periodicity == "grating":
        return max(24, count + 8, 8 * len(cell.shapes))
    if periodicity == "beam":
        return 144 * cell.area
    return max(144, 12 * count, _POINTS_PER_SHAPE * len(cell.shapes))
