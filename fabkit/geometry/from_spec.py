"""From a lattice spec to the solver's cell."""

from collections.abc import Iterable

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.core.errors import InputError
from fabkit.geometry.cell import (
    NAMED_LATTICES,
    Cell,
    EllipticRegion,
    PolygonRegion,
    Region,
    rotation_matrix,
)
from fabkit.spec.lattice import Lattice, LatticeSpec
from fabkit.spec.shapes import MAX_LENGTH, MIN_LENGTH, AnyShape, Circle, Polygon, Triangle


def lattice_vectors(lattice: Lattice) -> Floats:
    """The rows a1 and a2."""
    if isinstance(lattice, str):
        return NAMED_LATTICES[lattice]
    return np.array(lattice, dtype=float)


def solid_pixels(rows: Iterable[str]) -> Bools:
    """True at each `#`, indexed [along a1, along a2] from the origin."""
    return np.array([[mark == "#" for mark in row] for row in rows])[::-1].T


def given_period_nm(spec: LatticeSpec) -> float | None:
    """The period, if the spec or its mask states one."""
    return spec.period_nm or (spec.mask.period_nm if spec.mask else None)


def cell_of(spec: LatticeSpec) -> Cell:
    """The cell with the materials' own ε. Shapes of no size, as at the start of a sweep, are left out."""
    vectors = lattice_vectors(spec.lattice)
    if spec.pixels is not None:
        pixels = np.where(solid_pixels(spec.pixels.rows), spec.pixels.epsilon, spec.background_epsilon)
        return Cell(vectors, spec.background_epsilon, pixels=pixels)
    shapes = []
    for index, shape in enumerate(spec.shapes):
        sizes = [_size(shape, key, given_period_nm(spec), index) for key in shape.sizes]
        if all(size >= MIN_LENGTH for size in sizes):
            shapes.append(_shape(shape, sizes))
    return Cell(vectors, spec.background_epsilon, tuple(shapes))


def _size(shape: AnyShape, key: str, period_nm: float | None, index: int) -> float:
    nanometres: float | None = getattr(shape, f"{key}_nm")
    if nanometres is None:
        return float(getattr(shape, key))
    if period_nm is None:
        raise InputError(f"shapes.{index}.{key}_nm needs period_nm. Add it, or give {key} in periods.")
    if nanometres > MAX_LENGTH * period_nm:
        raise InputError(f"shapes.{index}.{key}_nm is over {MAX_LENGTH:g} periods. Check it, and period_nm.")
    return nanometres / period_nm


def _shape(shape: AnyShape, sizes: list[float]) -> Region:
    x, y = shape.center
    if isinstance(shape, Circle):
        return EllipticRegion((x, y), (sizes[0], sizes[0]), shape.epsilon)
    rotation = float(np.radians(shape.rotation_deg))
    pivot = np.zeros(2)
    if isinstance(shape, Polygon):
        import shapely

        vertices = np.array(shape.vertices, dtype=float)
        pivot = np.array(shapely.Polygon(vertices).centroid.coords[0])
    elif isinstance(shape, Triangle):
        angles = np.radians([90, 210, 330])
        vertices = sizes[0] / np.sqrt(3) * np.column_stack([np.cos(angles), np.sin(angles)])
    elif shape.shape == "ellipse":
        return EllipticRegion((x, y), (sizes[0] / 2, sizes[1] / 2), shape.epsilon, rotation)
    else:
        vertices = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]]) * sizes
    return PolygonRegion(
        (vertices - pivot) @ rotation_matrix(rotation).T + pivot + shape.center, shape.epsilon
    )
