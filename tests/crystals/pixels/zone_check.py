"""An independent verdict on a pixel cell: finite elements, with each edge of the gap sought over the zone.

It shares nothing with the plane-wave solvers. A coarse mesh locates the edges, and a mesh that is graded
toward the pixels' corners, where TE's field is singular, then gives their frequencies.
"""

import itertools
import math

import numpy as np
from scipy.optimize import minimize

from tests.solvers.pwe.finite_elements import element_frequencies

LATTICES = {"triangular": np.array([[1, 0], [0.5, math.sqrt(3) / 2]]), "square": np.eye(2)}
GRADED = (0.03, 0.14, 0.33, 0.33, 0.14, 0.03)
SIDE = 12


def element_gap(lattice, rows, epsilon, below, cuts=GRADED, locating_cuts=(1,)):
    """(lower, upper) of the gap above the bands `below`, such as {"TE": 1, "TM": 2}."""
    pixels = np.array([[epsilon if mark == "#" else 1 for mark in row] for row in reversed(rows)]).T
    edges = [_edges(LATTICES[lattice], pixels, *pair, cuts, locating_cuts) for pair in below.items()]
    return max(lower for lower, _ in edges), min(upper for _, upper in edges)


def relative_width(lower, upper):
    return 2 * (upper - lower) / (upper + lower)


def _edges(vectors, pixels, polarization, band, cuts, locating_cuts):
    def heights(k_point, cuts=locating_cuts):
        """How far the band under the gap, and the one over it, reach into it."""
        lower, upper = element_frequencies(vectors, pixels, k_point, polarization, band + 1, cuts)[-2:]
        return np.array([lower, -upper])

    grid = np.empty((SIDE, SIDE, 2))
    half = [(i, j) for i, j in np.ndindex(SIDE, SIDE) if (i, j) <= (-i % SIDE, -j % SIDE)]
    for i, j in half:
        grid[i, j] = grid[-i, -j] = heights((i / SIDE, j / SIDE))
    around = np.max([np.roll(grid, step, (0, 1)) for step in itertools.product((-1, 0, 1), repeat=2)], axis=0)
    is_peak = (grid >= around) & (grid > grid.max(axis=(0, 1)) - 0.01)

    def climbed(place, side):
        simplex = (np.array(place) + np.array([(0, 0), (0.5, 0), (0, 0.5)])) / SIDE
        options = {"initial_simplex": simplex, "xatol": 4e-3, "fatol": 5e-5}
        return minimize(lambda k: -heights(k)[side], simplex[0], method="Nelder-Mead", options=options).x

    final_cuts = cuts if polarization == "TE" else (0.5, 0.5)  # TM's field is smooth
    lower, upper = (
        max(heights(climbed(place, side), final_cuts)[side] for place in half if is_peak[*place, side])
        for side in (0, 1)
    )
    return lower, -upper
