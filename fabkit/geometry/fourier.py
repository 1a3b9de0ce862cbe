"""Exact Fourier coefficients of a unit cell: c(G) = ⟨f(r) exp(−2πi G·r)⟩, with G = m1 b1 + m2 b2.

The brackets denote the mean over the cell, f is ε or 1/ε, and G is in units of 2π/a. A *table* holds the
coefficients for |m1| ≤ M1 and |m2| ≤ M2. Its shape is (2 M1 + 1, 2 M2 + 1), so G = 0 has the index (M1, M2).
"""

from dataclasses import dataclass, field, replace
from functools import cache, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import j1

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.geometry.cell import Cell, EllipticRegion, rotation_matrix
from fabkit.geometry.regions import Ring, disjoint_regions
from fabkit.geometry.zone import shortest_vectors

MaxOrders = tuple[int, int]
"""The highest Fourier orders (M1, M2) of a table."""

_GAUSS_RULES = ((4, 0.6), (8, 5.0), (24, 45.0))
"""Orders of Gauss–Legendre quadrature, each with the range of phase that it may span, in radians.

Over that range of φ it integrates exp(iφ) to 1e-10. A polygon's edge takes the lowest order that suffices,
and an edge that is too long for the last is subdivided.
"""
_POINTS_PER_BLOCK = 2048
"""The number of quadrature points in one matrix product. It bounds the memory used, and is not critical."""


@dataclass(frozen=True, eq=False)
class Medium:
    """A unit cell whose shapes are resolved into disjoint regions, ready for the Fourier transform.

    Attributes:
        ellipses: the ellipses that overlap nothing.
        rings: the polygonal boundaries of all other shapes.
        origin: the Cartesian point, in periods, to which the phases of the coefficients refer.
        is_real: whether `origin` is a centre of inversion, which makes all coefficients real.
    """

    cell: Cell
    ellipses: tuple[EllipticRegion, ...]
    rings: tuple[Ring, ...]
    origin: Floats = field(default_factory=lambda: np.zeros(2))
    is_real: bool = False


def medium_of(cell: Cell) -> Medium:
    """Return the medium of a cell.

    A cell of shapes is given the two shortest vectors that span its lattice. A cell of pixels keeps its
    vectors, because they define the pixels.
    """
    if cell.pixels is None:
        cell = replace(cell, vectors=shortest_vectors(cell.vectors))
    return Medium(cell, *disjoint_regions(cell))


def table_indices(max_orders: MaxOrders) -> Ints:
    """Return the orders (m1, m2) of each entry of a table, with the shape (2 M1 + 1, 2 M2 + 1, 2)."""
    m1, m2 = max_orders
    return np.moveaxis(np.mgrid[-m1 : m1 + 1, -m2 : m2 + 1], 0, -1)


def max_orders_for(vectors: Floats, radius: float) -> MaxOrders:
    """Return the highest orders of a table that holds every G with |G| ≤ `radius`, in units of 2π/a."""
    first, second = np.ceil(radius * np.linalg.norm(vectors, axis=1))
    return int(first), int(second)


def coefficients(medium: Medium, max_orders: MaxOrders) -> tuple[Complexes, Complexes]:
    """Return the tables of Fourier coefficients of ε and of 1/ε."""
    epsilon = _power_table(medium, max_orders, 1.0)
    if len(medium.cell.epsilons) > 2:
        return epsilon, _power_table(medium, max_orders, -1.0)
    low, high = medium.cell.epsilons[0], medium.cell.epsilons[-1]
    inverse = epsilon * (-1 / (low * high))  # With two materials, 1/ε = (low + high − ε) / (low · high).
    inverse[max_orders] += 1 / low + 1 / high
    return epsilon, inverse


@lru_cache(maxsize=32)
def pixel_phases(pixels: int, max_order: int) -> Complexes:
    """Return the one-dimensional Fourier coefficients of each of a row of pixels, (2 max_order + 1, pixels).

    Each is the sinc transform of one pixel times the phase of that pixel's centre. The table of a pixel array
    f is `pixel_phases(n1, M1) @ f @ pixel_phases(n2, M2).T`.
    """
    orders = np.arange(-max_order, max_order + 1)[:, None] / pixels
    shifts: Complexes = np.exp(-2j * np.pi * orders * (np.arange(pixels) + 0.5))
    return shifts * np.sinc(orders) / pixels


def _power_table(medium: Medium, max_orders: MaxOrders, power: float) -> Complexes:
    """Return the table of Fourier coefficients of ε raised to `power`."""
    cell = medium.cell
    if cell.pixels is not None:
        first, second = map(pixel_phases, cell.pixels.shape, max_orders)
        table = first @ cell.pixels**power @ second.T
    else:
        background = cell.background**power
        contrasts = [ring.epsilon**power - background for ring in medium.rings]
        table = _polygon_table(medium.rings, contrasts, max_orders)
        for ellipse in medium.ellipses:
            table += _ellipse_table(ellipse, ellipse.epsilon**power - background, cell, max_orders)
        table[max_orders] += background
    if medium.origin.any():
        table *= _translation(cell, -medium.origin, max_orders)
    return table


def _ellipse_table(ellipse: EllipticRegion, contrast: float, cell: Cell, max_orders: MaxOrders) -> Complexes:
    """Return the table of the function that is `contrast` inside an ellipse, and 0 outside it.

    The transform of an ellipse at the origin is π r1 r2 · 2 J1(x)/x, where x = 2π|G| with the components of G
    along the ellipse's axes multiplied by its radii.
    """
    first, second = 2 * np.pi * cell.reciprocal @ (rotation_matrix(ellipse.rotation) * ellipse.radii)
    is_even = first @ second == 0  # Then x is even in both orders, and one quadrant of the table suffices.
    m1, m2 = (np.arange(0 if is_even else -order, order + 1) for order in max_orders)
    components = (m1[:, None] * one + m2 * other for one, other in zip(first, second, strict=True))
    x = np.sqrt(sum(component**2 for component in components) + 1e-60)
    table = 2 * np.pi * ellipse.radii[0] * ellipse.radii[1] * contrast / cell.area * j1(x) / x
    if is_even:
        table = np.pad(table, [(order, 0) for order in max_orders], mode="reflect")
    return table * _translation(cell, ellipse.center, max_orders) if any(ellipse.center) else table


def _translation(cell: Cell, shift: ArrayLike, max_orders: MaxOrders) -> Complexes:
    """Return exp(−2πi G·`shift`), the factor by which a translation multiplies a table."""
    phases = zip(cell.reciprocal @ np.asarray(shift), max_orders, strict=True)
    return np.outer(*(np.exp(-2j * np.pi * phase * np.arange(-order, order + 1)) for phase, order in phases))


def _polygon_table(rings: tuple[Ring, ...], contrasts: list[float], max_orders: MaxOrders) -> Complexes:
    """Return the table of the function that is `contrasts[i]` inside `rings[i]`, and 0 outside all rings.

    By Green's theorem in lattice coordinates s, c(m) = ∮ exp(−2πi m·s) ds2 / (−2πi m1), with a similar
    integral over ds1 for m1 = 0. At the quadrature points on the edges the exponential factorises, so the
    table is one matrix product. The other half of the table follows from c(−m) = c(m)*.
    """
    max_1, max_2 = max_orders
    table = np.zeros((2 * max_1 + 1, 2 * max_2 + 1), dtype=complex)
    if not rings:
        return table
    points, elements = _edge_quadrature(rings, contrasts, max_orders)
    first, second = -2j * np.pi * np.arange(1, max_1 + 1), -2j * np.pi * np.arange(1, max_2 + 1)
    zero_m1, positive_m1 = table[max_1, max_2 + 1 :], table[max_1 + 1 :]
    for start in range(0, len(points), _POINTS_PER_BLOCK):
        s, ds = points[start : start + _POINTS_PER_BLOCK].T, elements[start : start + _POINTS_PER_BLOCK].T
        phases_1, phases_2 = _phase_factors(s[0], max_1), _phase_factors(s[1], max_2)
        both_signs = np.vstack([phases_2[::-1].conj(), np.ones(s.shape[1]), phases_2])
        positive_m1 += (phases_1 * ds[1]) @ both_signs.T / first[:, None]
        zero_m1 -= phases_2 @ ds[0] / second
    table += table[::-1, ::-1].conj()
    table[max_orders] = points[:, 0] @ elements[:, 1]
    return table


def _phase_factors(coordinates: Floats, count: int) -> Complexes:
    """Return exp(−2πi m s) for m = 1 … `count` and each of the n coordinates s, with the shape (count, n)."""
    return np.cumprod(np.broadcast_to(np.exp(-2j * np.pi * coordinates), (count, len(coordinates))), axis=0)


def _edge_quadrature(
    rings: tuple[Ring, ...], contrasts: list[float], max_orders: MaxOrders
) -> tuple[Floats, Floats]:
    """Return the quadrature points s (n, 2) on all edges, and their line elements ds (n, 2).

    Each line element includes its quadrature weight and the contrast across its edge.
    """
    starts = np.vstack([ring.vertices for ring in rings])
    edges = np.vstack([np.roll(ring.vertices, -1, axis=0) for ring in rings]) - starts
    jumps = np.repeat(contrasts, [len(ring.vertices) for ring in rings])
    phases = 2 * np.pi * np.abs(edges) @ max_orders
    rules = np.searchsorted([max_phase for _, max_phase in _GAUSS_RULES[:-1]], phases)
    points, elements = [], []
    for rule, (order, max_phase) in enumerate(_GAUSS_RULES):
        panels = np.where(rules == rule, np.ceil(phases / max_phase), 0).astype(np.int64)
        edge = np.repeat(np.arange(len(edges)), panels)
        position = np.arange(len(edge)) - np.repeat(np.cumsum(panels) - panels, panels)
        panel = (edges[edge] / panels[edge, None])[:, None]
        nodes, weights = _gauss_rule(order)
        points.append((starts[edge, None] + (position[:, None] + nodes)[..., None] * panel).reshape(-1, 2))
        elements.append(((jumps[edge, None] * weights)[..., None] * panel).reshape(-1, 2))
    return np.vstack(points), np.vstack(elements)


@cache
def _gauss_rule(order: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights of Gauss–Legendre quadrature on the interval from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2
