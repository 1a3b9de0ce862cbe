"""Exact Fourier coefficients of a cell: c(G) = ⟨f(r) exp(−2πi G·r)⟩, with G = m1 b1 + m2 b2.

A table of coefficients has the shape (2 M1 + 1, 2 M2 + 1), with G = 0 in its middle. (M1, M2) is its reach.
"""

from dataclasses import dataclass, field, replace
from functools import cache, lru_cache

import numpy as np
from scipy.special import j1

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.geometry.cell import Cell, EllipticRegion, rotation_matrix
from fabkit.geometry.regions import Ring, disjoint_regions
from fabkit.geometry.zone import shortest_vectors

Reach = tuple[int, int]

_GAUSS_RULES = ((4, 0.6), (8, 5.0), (24, 45.0))
"""Orders of Gauss's rule, each with the phase in radians over which it integrates exp(iφ) to 1e-10."""
_POINTS_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class Medium:
    """A cell ready to be transformed. Phases refer to `origin`; if `real`, that is an inversion centre."""

    cell: Cell
    ellipses: tuple[EllipticRegion, ...]
    rings: tuple[Ring, ...]
    origin: Floats = field(default_factory=lambda: np.zeros(2))
    real: bool = False


def medium_of(cell: Cell) -> Medium:
    """Resolve overlaps. Shapes are put on the lattice's shortest vectors; pixels keep their own."""
    if cell.pixels is None:
        cell = replace(cell, vectors=shortest_vectors(cell.vectors))
    return Medium(cell, *disjoint_regions(cell))


def table_indices(reach: Reach) -> Ints:
    """The (m1, m2) of each entry of a table, with the shape (2 M1 + 1, 2 M2 + 1, 2)."""
    return np.moveaxis(np.mgrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1], 0, -1)


def reach_of(vectors: Floats, radius: float) -> Reach:
    """The reach that holds every G up to `radius`."""
    first, second = np.ceil(radius * np.linalg.norm(vectors, axis=1))
    return int(first), int(second)


def coefficients(medium: Medium, reach: Reach) -> tuple[Complexes, Complexes]:
    """The tables of ε and of 1/ε."""
    epsilon = _table(medium, reach, 1.0)
    if len(medium.cell.epsilons) > 2:
        return epsilon, _table(medium, reach, -1.0)
    low, high = medium.cell.epsilons[0], medium.cell.epsilons[-1]
    inverse = -epsilon / (low * high)  # with two materials, 1/ε = (low + high − ε) / (low · high)
    inverse[reach] += 1 / low + 1 / high
    return epsilon, inverse


@lru_cache(maxsize=32)
def pixel_phases(pixels: int, reach: int) -> Complexes:
    """Along one axis, one pixel's transform times each pixel's shift phase: (2 reach + 1, pixels).

    The table of a pixel cell f is `pixel_phases(n1, M1) @ f @ pixel_phases(n2, M2).T`.
    """
    orders = np.arange(-reach, reach + 1)[:, None] / pixels
    shifts: Complexes = np.exp(-2j * np.pi * orders * (np.arange(pixels) + 0.5))
    return shifts * np.sinc(orders) / pixels


def _table(medium: Medium, reach: Reach, power: float) -> Complexes:
    cell = medium.cell
    waves = table_indices(reach) @ cell.reciprocal
    if cell.pixels is not None:
        first, second = map(pixel_phases, cell.pixels.shape, reach)
        table = first @ cell.pixels**power @ second.T
    else:
        background = cell.background**power
        table = _polygons(medium.rings, [ring.epsilon**power - background for ring in medium.rings], reach)
        for ellipse in medium.ellipses:
            table += (ellipse.epsilon**power - background) / cell.area * _ellipse(ellipse, waves)
        table[reach] += background
    if medium.origin.any():
        table *= np.exp(2j * np.pi * (waves @ medium.origin))
    return table


def _ellipse(ellipse: EllipticRegion, waves: Floats) -> Complexes:
    """π r1 r2 · 2 J1(x)/x, where x is 2π|G| with G scaled by the radii."""
    scaled = waves @ (rotation_matrix(ellipse.rotation) * ellipse.radii)
    x = np.maximum(2 * np.pi * np.hypot(scaled[..., 0], scaled[..., 1]), 1e-30)
    centred = 2 * np.pi * ellipse.radii[0] * ellipse.radii[1] * j1(x) / x
    return centred * np.exp(-2j * np.pi * (waves @ ellipse.center)) if any(ellipse.center) else centred


def _polygons(rings: tuple[Ring, ...], steps: list[float], reach: Reach) -> Complexes:
    """By Green's theorem in lattice coordinates s, c(m) = ∮ exp(−2πi m·s) ds2 / (−2πi m1).

    On Gauss points along the edges the exponential factorises, so that a table is one matrix product.
    """
    table = np.zeros((2 * reach[0] + 1, 2 * reach[1] + 1), dtype=complex)
    if not rings:
        return table
    points, elements = _edge_points(rings, steps, reach)
    first, second = -2j * np.pi * np.arange(1, reach[0] + 1), -2j * np.pi * np.arange(1, reach[1] + 1)
    middle, upper = table[reach[0], reach[1] + 1 :], table[reach[0] + 1 :]
    for start in range(0, len(points), _POINTS_AT_ONCE):
        s, ds = points[start : start + _POINTS_AT_ONCE].T, elements[start : start + _POINTS_AT_ONCE].T
        along_first, along_second = _powers(s[0], reach[0]), _powers(s[1], reach[1])
        both_signs = np.vstack([along_second[::-1].conj(), np.ones(s.shape[1]), along_second])
        upper += (along_first * ds[1]) @ both_signs.T / first[:, None]
        middle -= along_second @ ds[0] / second
    table += table[::-1, ::-1].conj()
    table[reach] = points[:, 0] @ elements[:, 1]
    return table


def _powers(coordinates: Floats, count: int) -> Complexes:
    """exp(−2πi m s) for m = 1 … count."""
    return np.cumprod(np.broadcast_to(np.exp(-2j * np.pi * coordinates), (count, len(coordinates))), axis=0)


def _edge_points(rings: tuple[Ring, ...], steps: list[float], reach: Reach) -> tuple[Floats, Floats]:
    """Gauss points s (n, 2) on all edges, and their line elements ds times the step across the edge."""
    starts = np.vstack([ring.vertices for ring in rings])
    edges = np.vstack([np.roll(ring.vertices, -1, axis=0) for ring in rings]) - starts
    heights = np.repeat(steps, [len(ring.vertices) for ring in rings])
    phases = 2 * np.pi * np.abs(edges) @ reach
    rules = np.searchsorted([span for _, span in _GAUSS_RULES[:-1]], phases)
    points, elements = [], []
    for rule, (order, span) in enumerate(_GAUSS_RULES):
        pieces = np.where(rules == rule, np.ceil(phases / span), 0).astype(np.int64)
        edge = np.repeat(np.arange(len(edges)), pieces)
        place = np.arange(len(edge)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        piece = (edges[edge] / pieces[edge, None])[:, None]
        nodes, weights = _gauss(order)
        points.append((starts[edge, None] + (place[:, None] + nodes)[..., None] * piece).reshape(-1, 2))
        elements.append(((heights[edge, None] * weights)[..., None] * piece).reshape(-1, 2))
    return np.vstack(points), np.vstack(elements)


@cache
def _gauss(order: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2
