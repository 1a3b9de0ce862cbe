"""Building the structure that a lattice spec describes.

A cell's lengths are in periods a. Periods and wavelengths are in nm, and wavelengths are those in vacuum.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.core.errors import InputError, error_context
from fabkit.geometry.cell import NAMED_LATTICES, Cell, EllipticRegion, PolygonRegion, Region, rotation_matrix
from fabkit.geometry.regions import beam_vectors
from fabkit.geometry.sidewall import sidewall_regions
from fabkit.geometry.structure import SlabProfile, Structure, StructureMaterial, UniformLayer
from fabkit.materials.indices import common_range_nm, constant_index, nearest_index
from fabkit.spec.base import sample_values
from fabkit.spec.lattice import LatticeSpec, Slab
from fabkit.spec.layers import Layer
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
    SidewallGrating,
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


def structure_of(
    spec: LatticeSpec, period_nm: float | None = None, corrugation_factor: float = 1.0
) -> Structure:
    """Return the structure that the spec describes, at its own period unless another is given.

    `corrugation_factor` multiplies the corrugation of every sidewall grating, as apodisation does.
    """
    period_nm = period_nm or given_period_nm(spec)
    reference_nm = _reference_wavelength_nm(spec, period_nm)
    regions = [_region_material("background", spec.background, spec.background_epsilon)]
    for index, shape in enumerate(spec.shapes):
        regions.append(_region_material(f"shapes.{index}.material", shape.material, shape.epsilon))
    if spec.pixels is not None:
        regions.append(_region_material("pixels.material", spec.pixels.material, spec.pixels.epsilon))

    materials: dict[int, StructureMaterial] = {}
    for region in sorted(regions, key=lambda region: nearest_index(region.material, reference_nm).real):
        _register(materials, region)
    solid, labels = len(materials), [_register(materials, region) for region in regions]
    return Structure(
        materials,
        _drawing_of(spec, period_nm, labels, corrugation_factor),
        solid,
        spec.periodicity,
        period_nm,
        reference_nm,
        _profile_of(spec.slab, materials) if spec.slab else None,
        value_of(spec.lithography_blur_nm or 0.0),
        value_of(spec.edge_error_nm or 0.0),
    )


def cell_of(spec: LatticeSpec, period_nm: float | None = None, wavelength_nm: float | None = None) -> Cell:
    """Return the unit cell as drawn, with each lossless ε at the wavelength, by default the nominal one."""
    return structure_of(spec, period_nm).drawn_cell(wavelength_nm or nominal_wavelength_nm(spec))


def _reference_wavelength_nm(spec: LatticeSpec, period_nm: float | None) -> float:
    """Return the design wavelength, or else the middle of the spectrum, or else that of a typical gap."""
    if wavelength_nm := given_wavelength_nm(spec):
        return wavelength_nm
    if spec.spectrum is not None:
        return float(np.median(sample_values(spec.spectrum.wavelength_nm)))
    return (period_nm or 0.0) / TYPICAL_GAP_FREQUENCY


def _region_material(key: str, material: Material | None, epsilon: float | Free | None) -> StructureMaterial:
    """Return a region's `material` or, without one, that of its stated `epsilon`, which defaults to 1."""
    if material is not None:
        return StructureMaterial(key, material)
    return StructureMaterial(key, math.sqrt(value_of(epsilon or 1.0)), value_of(epsilon or 1.0))


def _register(materials: dict[int, StructureMaterial], new: StructureMaterial) -> int:
    """Return the label of a material, after adding it to `materials` if it is not among them.

    Materials of one constant index are the same, however they are written.
    """
    index = constant_index(new.material)
    for label, old in materials.items():
        if old.material == new.material if index is None else constant_index(old.material) == index:
            return label
    materials[len(materials) + 1] = new
    return len(materials)


def _profile_of(slab: Slab, materials: dict[int, StructureMaterial]) -> SlabProfile:
    """Return the vertical profile of a slab, and add the materials of its layers to `materials`."""

    def uniform(key: str, material: Material, thickness_nm: float) -> UniformLayer:
        return UniformLayer(_register(materials, StructureMaterial(key, material)), thickness_nm, key)

    def finite(side: str, layers: Sequence[Layer]) -> list[UniformLayer]:
        return [
            replace(
                uniform(f"slab.{side}.{index}", layer.material, value_of(layer.thickness_nm)),
                roughness_nm=value_of(layer.roughness_nm),
                coherent=layer.coherent,
            )
            for index, layer in enumerate(layers)
        ]

    superstrate, substrate = slab.outer_media
    above = *finite("above", slab.above)[::-1], uniform("slab.cladding", superstrate, math.inf)
    below = *finite("below", slab.below), uniform("slab.cladding.1", substrate, math.inf)
    thickness_nm, etch_depth_nm = value_of(slab.thickness_nm), value_of(slab.etch_depth_nm or math.inf)
    if etch_depth_nm >= thickness_nm:
        etch_depth_nm = math.inf
    return SlabProfile(thickness_nm, above, below, etch_depth_nm, value_of(slab.sidewall_angle_deg or 0.0))


def _drawing_of(
    spec: LatticeSpec, period_nm: float | None, labels: Sequence[int], corrugation_factor: float
) -> Cell:
    """Return the unit cell as drawn. `labels` are those of the background, and of each shape or the pixels.

    Shapes of negligible size, as at the start of a sweep, are left out. A nanobeam is periodic along x only,
    so its second vector merely encloses its shapes.
    """
    background, *others = map(float, labels)
    if isinstance(spec.lattice, str):
        vectors = NAMED_LATTICES.get(spec.lattice, NAMED_LATTICES["square"])
    else:
        vectors = np.array(spec.lattice, float)
    if spec.pixels is not None:
        pixels = np.where(solid_pixels(spec.pixels.rows), others[0], background)
        return Cell(vectors, background, pixels=pixels)
    shapes: list[Region] = []
    for index, (shape, label) in enumerate(zip(spec.shapes, others, strict=True)):
        sizes = [size_in_periods(shape, key, period_nm, index) for key in shape.sizes]
        if isinstance(shape, SidewallGrating):
            mean_width, corrugation = sizes
            if corrugation > 0.99 * mean_width or mean_width < MIN_LENGTH:
                raise InputError(
                    f"shapes.{index}: the width alternates between the mean width plus and minus the "
                    "corrugation, so the corrugation must be below 99% of the mean width. Lower it."
                )
            shapes += sidewall_regions(shape, mean_width, corrugation * corrugation_factor, label)
        elif all(size >= MIN_LENGTH for size in sizes):
            if isinstance(shape, LayoutShape):
                with error_context(f"shapes.{index}"):
                    shapes += _layout_shape_regions(spec, shape, vectors, label)
            else:
                shapes.append(_region_of(shape, sizes, label))
    if spec.periodicity == "beam":
        vectors = beam_vectors(shapes)
    return Cell(vectors, background, tuple(shapes))


def size_in_periods(shape: AnyShape, key: str, period_nm: float | None, index: int) -> float:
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
