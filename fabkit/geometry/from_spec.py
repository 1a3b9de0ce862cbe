"""From a lattice spec to the solver's cell."""

from collections.abc import Iterable

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.core.errors import InputError, prefixed
from fabkit.geometry.cell import (
    NAMED_LATTICES,
    SQUARE,
    Cell,
    EllipticRegion,
    PolygonRegion,
    Region,
    rotation_matrix,
)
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

USUAL_FREQUENCY = 0.3
"""The a/λ of a typical first gap."""


def solid_pixels(rows: Iterable[str]) -> Bools:
    """True at each `#`, indexed [along a1, along a2] from the origin."""
    return np.array([[mark == "#" for mark in row] for row in rows])[::-1].T


def given_period_nm(spec: LatticeSpec) -> float | None:
    """The period, if the spec or its mask states one."""
    return spec.period_nm or (spec.mask.period_nm if spec.mask else None)


def given_wavelength_nm(spec: LatticeSpec) -> float | None:
    return spec.wavelength_nm or (spec.mask.wavelength_nm if spec.mask else None)


def materials_of(spec: LatticeSpec) -> dict[str, Material]:
    """The cell's materials by their keys, apart from those that are given by an ε."""
    named = {"background": spec.background, "pixels.material": spec.pixels.material if spec.pixels else None}
    named |= {f"shapes.{place}.material": shape.material for place, shape in enumerate(spec.shapes)}
    return {key: material for key, material in named.items() if material is not None}


def has_sizes_in_nm(spec: LatticeSpec) -> bool:
    return any(getattr(shape, f"{key}_nm") is not None for shape in spec.shapes for key in shape.sizes)


def nominal_wavelength_nm(spec: LatticeSpec) -> float:
    """The given one, or else about where a first gap lies, within the tables of all the materials."""
    materials = [*materials_of(spec).values(), *(spec.slab.claddings if spec.slab else ())]
    guess = (given_period_nm(spec) or 0) / USUAL_FREQUENCY
    return given_wavelength_nm(spec) or float(np.clip(guess, *common_range_nm(materials)))


def cell_of(spec: LatticeSpec, period_nm: float | None = None, wavelength_nm: float | None = None) -> Cell:
    """The cell as designed, at the spec's own period unless another is given.

    Each material has its lossless ε at the wavelength, by default the nominal one. Shapes of no size, as at
    the start of a sweep, are left out. A beam's second vector only bounds its shapes.
    """
    period_nm, wavelength_nm = (
        period_nm or given_period_nm(spec),
        wavelength_nm or nominal_wavelength_nm(spec),
    )

    def epsilon(key: str, material: Material | None, given: float | Free | None) -> float:
        if material is None:
            return value_of(given or 1.0)
        with prefixed(key):
            return permittivity(material, wavelength_nm)

    background = epsilon("background", spec.background, spec.background_epsilon)
    vectors = (
        NAMED_LATTICES.get(spec.lattice, SQUARE)
        if isinstance(spec.lattice, str)
        else np.array(spec.lattice, float)
    )
    if spec.pixels is not None:
        solid = epsilon("pixels.material", spec.pixels.material, spec.pixels.epsilon)
        return Cell(vectors, background, pixels=np.where(solid_pixels(spec.pixels.rows), solid, background))
    shapes: list[Region] = []
    for index, shape in enumerate(spec.shapes):
        sizes = [_size(shape, key, period_nm, index) for key in shape.sizes]
        if all(size >= MIN_LENGTH for size in sizes):
            inside = epsilon(f"shapes.{index}.material", shape.material, shape.epsilon)
            if isinstance(shape, LayoutShape):
                with prefixed(f"shapes.{index}"):
                    shapes += _from_layout(spec, shape, vectors, inside)
            else:
                shapes.append(_shape(shape, sizes, inside))
    if spec.periodicity == "beam":
        vectors = beam_vectors(shapes)
    return Cell(vectors, background, tuple(shapes))


def made_cell_of(
    spec: LatticeSpec, period_nm: float | None = None, wavelength_nm: float | None = None
) -> Cell:
    """The cell that is simulated: `cell_of`, with the spec's edge error."""
    cell, period_nm = cell_of(spec, period_nm, wavelength_nm), period_nm or given_period_nm(spec)
    if spec.edge_error_nm is None or period_nm is None:
        return cell
    from fabkit.geometry.edge_error import moved_edges

    return moved_edges(cell, value_of(spec.edge_error_nm) / period_nm)


def _size(shape: AnyShape, key: str, period_nm: float | None, index: int) -> float:
    periods, nanometres = getattr(shape, key), getattr(shape, f"{key}_nm")
    if nanometres is None:
        # A grating's lines have no height, and fill the cell's.
        return 1.0 if periods is None else float(value_of(periods))
    if period_nm is None:
        raise InputError(
            f"shapes.{index}.{key}_nm needs period_nm or wavelength_nm. Add one, or give {key} in periods."
        )
    if value_of(nanometres) > MAX_LENGTH * period_nm:
        raise InputError(f"shapes.{index}.{key}_nm is over {MAX_LENGTH:g} periods. Check it, and period_nm.")
    return value_of(nanometres) / period_nm


def _from_layout(spec: LatticeSpec, shape: LayoutShape, vectors: Floats, epsilon: float) -> Iterable[Region]:
    from fabkit.geometry.layout_cell import layout_regions

    period_nm = shape.drawn_period_nm or given_period_nm(spec)
    if period_nm is None:
        raise InputError(
            "a layout has its sizes in nm. Add drawn_period_nm, the period at which it is drawn."
        )
    return layout_regions(shape, vectors, period_nm, spec.periodicity == "beam", epsilon)


def _shape(
    shape: Circle | Ellipse | Polygon | Rectangle | Triangle, sizes: list[float], epsilon: float
) -> Region:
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
        angles = np.radians([90, 210, 330])
        vertices = sizes[0] / np.sqrt(3) * np.column_stack([np.cos(angles), np.sin(angles)])
    elif shape.shape == "ellipse":
        return EllipticRegion((x, y), (sizes[0] / 2, sizes[1] / 2), epsilon, rotation)
    else:
        vertices = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]]) * sizes
    return PolygonRegion((vertices - pivot) @ rotation_matrix(rotation).T + pivot + shape.center, epsilon)
