"""Building the unit cell that a lattice spec describes.

A cell's lengths are in periods a. Periods and wavelengths are in nm, and wavelengths are those in vacuum.
"""

from collections.abc import Iterable

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.core.errors import InputError, error_context
from fabkit.geometry.cell import NAMED_LATTICES, Cell, EllipticRegion, PolygonRegion, Region, rotation_matrix
from fabkit.geometry.regions import beam_vectors
from fabkit.materials.indices import common_range_nm, permittivity
from fabkit.spec.lattice import LatticeSpec
from fabkit.spec.material import Free, Material, value_of
from fabkit.spec.shapes import (
    MAX_LENGTH,
    MIN_LENGTH,
    AnyShape,
    Circle,
    Ellipse,
    LayoutShape,
    Polygon,
    Rectangle,
    Triangle,
)

TYPICAL_GAP_FREQUENCY = 0.3
"""The frequency a/λ of a typical first band gap, which serves as an estimate before any band is solved."""


def solid_pixels(rows: Iterable[str]) -> Bools:
    """Return a Boolean array that is True at each `#` of the text rows, which are listed from the top down.

    The array is indexed [along a1, along a2] from the origin.
    """
    return np.array([[mark == "#" for mark in row] for row in rows])[::-1].T


def given_period_nm(spec: LatticeSpec) -> float | None:
    """Return the period that the spec or its mask states, or None if neither does."""
    return spec.period_nm or (spec.mask.period_nm if spec.mask else None)


def given_wavelength_nm(spec: LatticeSpec) -> float | None:
    """Return the design wavelength that the spec or its mask states, or None if neither does."""
    return spec.wavelength_nm or (spec.mask.wavelength_nm if spec.mask else None)


def materials_of(spec: LatticeSpec) -> dict[str, Material]:
    """Return the cell's materials by their spec keys, leaving out those that are given only as an ε."""
    named = {"background": spec.background, "pixels.material": spec.pixels.material if spec.pixels else None}
    named |= {f"shapes.{index}.material": shape.material for index, shape in enumerate(spec.shapes)}
    return {key: material for key, material in named.items() if material is not None}


def has_sizes_in_nm(spec: LatticeSpec) -> bool:
    """Return whether any shape has a size in nm, rather than as a fraction of the period."""
    return any(getattr(shape, f"{key}_nm") is not None for shape in spec.shapes for key in shape.sizes)


def nominal_wavelength_nm(spec: LatticeSpec) -> float:
    """Return the wavelength at which the materials are evaluated before any band is solved.

    This is the design wavelength if one is given. Otherwise it is the period divided by
    `TYPICAL_GAP_FREQUENCY`, clipped to the range that the data of all the materials cover. Without a period
    either, it is the lower end of that range.
    """
    materials = [*materials_of(spec).values(), *(spec.slab.claddings if spec.slab else ())]
    guess = (given_period_nm(spec) or 0) / TYPICAL_GAP_FREQUENCY
    return given_wavelength_nm(spec) or float(np.clip(guess, *common_range_nm(materials)))


def cell_of(spec: LatticeSpec, period_nm: float | None = None, wavelength_nm: float | None = None) -> Cell:
    """Return the unit cell as designed, at the spec's own period unless another is given.

    Each material has its lossless ε at the wavelength, by default the nominal one. Shapes of negligible size,
    as at the start of a sweep, are left out. A nanobeam is periodic along x only, so its second vector merely
    encloses its shapes.
    """
    period_nm = period_nm or given_period_nm(spec)
    wavelength_nm = wavelength_nm or nominal_wavelength_nm(spec)

    def epsilon(key: str, material: Material | None, stated: float | Free | None) -> float:
        """Return the ε of `material` or, without one, the `stated` ε, which defaults to 1."""
        if material is None:
            return value_of(stated or 1.0)
        with error_context(key):
            return permittivity(material, wavelength_nm)

    background = epsilon("background", spec.background, spec.background_epsilon)
    if isinstance(spec.lattice, str):
        vectors = NAMED_LATTICES.get(spec.lattice, NAMED_LATTICES["square"])
    else:
        vectors = np.array(spec.lattice, float)
    if spec.pixels is not None:
        solid = epsilon("pixels.material", spec.pixels.material, spec.pixels.epsilon)
        return Cell(vectors, background, pixels=np.where(solid_pixels(spec.pixels.rows), solid, background))
    shapes: list[Region] = []
    for index, shape in enumerate(spec.shapes):
        sizes = [_size_in_periods(shape, key, period_nm, index) for key in shape.sizes]
        if all(size >= MIN_LENGTH for size in sizes):
            shape_epsilon = epsilon(f"shapes.{index}.material", shape.material, shape.epsilon)
            if isinstance(shape, LayoutShape):
                with error_context(f"shapes.{index}"):
                    shapes += _layout_shape_regions(spec, shape, vectors, shape_epsilon)
            else:
                shapes.append(_region_of(shape, sizes, shape_epsilon))
    if spec.periodicity == "beam":
        vectors = beam_vectors(shapes)
    return Cell(vectors, background, tuple(shapes))


def fabricated_cell_of(
    spec: LatticeSpec, period_nm: float | None = None, wavelength_nm: float | None = None
) -> Cell:
    """Return the cell that is simulated, which is that of `cell_of` with the spec's edge error applied.

    The edge error moves every interface by `edge_error_nm`, and a positive one grows the higher-index
    material. It is not applied if the period is unknown.
    """
    cell, period_nm = cell_of(spec, period_nm, wavelength_nm), period_nm or given_period_nm(spec)
    if spec.edge_error_nm is None or period_nm is None:
        return cell
    from fabkit.geometry.edge_error import offset_edges

    return offset_edges(cell, value_of(spec.edge_error_nm) / period_nm)


def _size_in_periods(shape: AnyShape, key: str, period_nm: float | None, index: int) -> float:
    """Return the size `key` of the spec's shape number `index` in periods, converted from nm if need be."""
    periods, nanometres = getattr(shape, key), getattr(shape, f"{key}_nm")
    if nanometres is None:
        # A grating's lines are given no height, and span the whole cell.
        return 1.0 if periods is None else float(value_of(periods))
    if period_nm is None:
        raise InputError(
            f"shapes.{index}.{key}_nm needs period_nm or wavelength_nm. Add one, or give {key} in periods."
        )
    if value_of(nanometres) > MAX_LENGTH * period_nm:
        raise InputError(f"shapes.{index}.{key}_nm is over {MAX_LENGTH:g} periods. Check it, and period_nm.")
    return value_of(nanometres) / period_nm


def _layout_shape_regions(
    spec: LatticeSpec, shape: LayoutShape, vectors: Floats, epsilon: float
) -> Iterable[Region]:
    """Return the polygons, in periods, of a shape that is read from a GDSII or OASIS file."""
    from fabkit.geometry.layout_file import layout_regions

    period_nm = shape.drawn_period_nm or given_period_nm(spec)
    if period_nm is None:
        raise InputError(
            "a layout has its sizes in nm. Add drawn_period_nm, the period at which it is drawn."
        )
    return layout_regions(shape, vectors, period_nm, spec.periodicity == "beam", epsilon)


def _region_of(
    shape: Circle | Ellipse | Polygon | Rectangle | Triangle, sizes: list[float], epsilon: float
) -> Region:
    """Return the region of a shape whose `sizes` are in periods. A polygon is rotated about its centroid."""
    x, y = shape.center
    if isinstance(shape, Circle):
        return EllipticRegion((x, y), (sizes[0], sizes[0]), epsilon)
    rotation = float(np.radians(shape.rotation_deg))
    pivot = np.zeros(2)
    if isinstance(shape, Polygon):
        import shapely

        vertices = np.array(shape.vertices, dtype=float)
        pivot = np.array(shapely.Polygon(vertices).centroid.coords[0])
    elif isinstance(shape, Triangle):
        # An equilateral triangle that points along +y. Its circumradius is its side divided by √3.
        angles = np.radians([90, 210, 330])
        vertices = sizes[0] / np.sqrt(3) * np.column_stack([np.cos(angles), np.sin(angles)])
    elif shape.shape == "ellipse":
        return EllipticRegion((x, y), (sizes[0] / 2, sizes[1] / 2), epsilon, rotation)
    else:
        vertices = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]]) * sizes
    return PolygonRegion((vertices - pivot) @ rotation_matrix(rotation).T + pivot + shape.center, epsilon)
