"""Shapes and measurements that the tests of the fabrication model share."""

import numpy as np

from fabkit.geometry.cell import EllipticRegion, PolygonRegion
from fabkit.geometry.fourier import Medium, coefficients
from fabkit.geometry.regions import disjoint_regions

BEAM = np.diag([1.0, 5.0])


def box(x, width, height, epsilon, y=0.0):
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    return PolygonRegion(corners * [width / 2, height / 2] + [x, y], epsilon)


def circle(radius, epsilon, center=(0.0, 0.0)):
    return EllipticRegion(center, (radius, radius), epsilon)


def regular_polygon(sides, radius, epsilon, center=(0.0, 0.0)):
    angles = np.pi / 2 + 2 * np.pi * np.arange(sides) / sides
    return PolygonRegion(radius * np.column_stack([np.cos(angles), np.sin(angles)]) + center, epsilon)


def table_of(cell, orders=(4, 4), origin=(0.0, 0.0)):
    """The Fourier coefficients of ε, in the cell's own basis."""
    return coefficients(Medium(cell, *disjoint_regions(cell), np.array(origin)), orders)[0]


def solid_area(cell):
    """The area of ε = 2 in a cell of ε = 1 and 2."""
    return (table_of(cell, (1, 1))[1, 1].real - 1) * cell.area
