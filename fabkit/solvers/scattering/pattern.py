"""The permittivity of a film's pattern in a plane-wave basis: its Fourier tables, and the matrix of ε.

A table holds the Fourier coefficients of one function of position, with one entry for each reciprocal lattice
vector G. The tables describe where each material lies, and the direction normal to its sidewalls. Lengths are
in lattice periods, and [f] is the convolution matrix of a function f between the plane waves. The matrix is
built from them in one symmetry sector, which holds the fields of one symmetry. A sector has its own axes,
rotated so that its mirrors are x → −x and y → −y. Of each orbit of plane waves that the symmetry maps onto
each other it keeps one representative, whose amplitude is scaled to carry the power of them all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Bools, Complexes, Floats, Ints
from fabkit.geometry.cell import rotation_matrix
from fabkit.geometry.zone import point_group
from fabkit.solvers.permittivity.tables import indicator_tables, inward_field, normal_field, slice_tables
from fabkit.solvers.scattering.structure import PatternedFilm, Truncation, orders_within

Flips = tuple[tuple[int, int], ...]
"""A group of operations (x, y) → (±x, ±y), each given by its two signs."""


@dataclass(frozen=True, eq=False)
class PatternTables:
    """The plane waves of one truncation, and the pattern's Fourier coefficients between them.

    The tables are laid out as in `fabkit.geometry.fourier`, and cover every difference of two orders.

    Attributes:
        vectors: the lattice vectors, as rows.
        orders: the Fourier orders of the plane waves, with shape (plane waves, 2).
        wavevectors: their G in radians per period, with the same shape.
        indicator_functions: for each material, the table of the function that is 1 in it and 0 elsewhere.
            With sloped sidewalls, it is the mean over the depth.
        slices: those tables at each depth of `Truncation.depths`, or None if the sidewalls are vertical.
        inward_field: i times the tables of the in-plane unit vector that points into the solid, or None
            likewise. The factor makes them real if the pattern has a centre of inversion.
        normal_field: the tables of cos 2φ and sin 2φ, where φ is the direction of a smooth vector field that
            is normal to the sidewalls.
        symmetries: the rotations and mirrors about the origin that keep the pattern, as (count, 2, 2).
    """

    vectors: Floats
    orders: Ints
    wavevectors: Floats
    indicator_functions: np.ndarray
    slices: np.ndarray | None
    inward_field: np.ndarray | None
    normal_field: np.ndarray
    symmetries: Floats

    def permutation(self, operation: Floats) -> Ints:
        """Return the number of the plane wave to which a rotation or a mirror maps each plane wave."""
        max_order = np.abs(self.orders).max(axis=0)
        numbers = np.zeros(2 * max_order + 1, np.int64)
        numbers[tuple((self.orders + max_order).T)] = np.arange(len(self.orders))
        images = np.rint(self.wavevectors @ operation.T @ self.vectors.T / (2 * np.pi)).astype(np.int64)
        return numbers[tuple((images + max_order).T)]


def pattern_tables(film: PatternedFilm, truncation: Truncation) -> PatternTables:
    """Return the plane waves within the truncation's cutoff, with the pattern's tables and symmetries."""
    cell, orders = film.medium.cell, orders_within(film, truncation.cutoff)
    epsilon = film.permittivities(np.array([truncation.contrast_nm])).pattern[0]
    first, second = np.maximum(2 * np.abs(orders).max(axis=0), 1).tolist()
    uniform = np.zeros((2 * first + 1, 2 * second + 1), complex)
    uniform[first, second] = 1
    top = indicator_tables(film.medium, len(epsilon), (first, second))
    indicators: np.ndarray = top
    slices: np.ndarray | None = None
    inward: np.ndarray | None = None
    if film.slope and len(orders) > 1:
        depths, weights = truncation.depths
        depths = depths * film.thickness_nm / film.period_nm
        slices = np.array(
            [slice_tables(film.medium, len(epsilon), (first, second), film.slope, z) for z in depths]
        )
        # Seen from above, the walls do not overlap, so the gradient of the mean gives each one's direction.
        indicators = np.tensordot(weights, slices, 1)
        labels = np.tensordot(np.arange(len(epsilon), dtype=complex), indicators, 1)
        inward = 1j * inward_field(cell.reciprocal, labels, truncation.cutoff, film.is_grating)
    if film.is_grating or len(orders) == 1:
        normals = np.array([uniform, 0 * uniform])
        candidates = np.array([np.diag([x, y]) for x in (1.0, -1.0) for y in (1.0, -1.0)])
    else:
        normals = normal_field(cell.reciprocal, np.tensordot(epsilon, indicators, 1), truncation.cutoff)
        candidates = np.array(point_group(cell.vectors))
    if np.abs(top.imag).max() < film.symmetry_tolerance:  # An inversion centre makes the tables real.
        indicators, normals = indicators.real, normals.real
        if slices is not None and inward is not None:
            slices, inward = slices.real, inward.real
    differences = orders_within(film, 2 * truncation.cutoff)
    differences = differences[(np.abs(differences) <= (first, second)).all(axis=1)]

    def is_symmetry(operation: Floats) -> bool:
        """Return whether an operation of the lattice leaves every material's coefficients unchanged."""
        images = np.rint(differences @ cell.reciprocal @ operation.T @ cell.vectors.T).astype(np.int64)
        inside = (np.abs(images) <= (first, second)).all(axis=1)
        change = _look_up(top, differences[inside]) - _look_up(top, images[inside])
        return bool(np.abs(change).max() < film.symmetry_tolerance)

    symmetries = candidates[[is_symmetry(operation) for operation in candidates]]
    wavevectors = 2 * np.pi * orders @ cell.reciprocal
    return PatternTables(cell.vectors, orders, wavevectors, indicators, slices, inward, normals, symmetries)


def _look_up(tables: np.ndarray, indices: Ints) -> np.ndarray:
    """Return the entries of several Fourier tables at the orders `indices` (..., 2), as (tables, ...)."""
    rows, columns = tables.shape[1:]
    flat = indices[..., 0] * columns + indices[..., 1] + rows * columns // 2
    return np.take(tables.reshape(len(tables), -1), flat, axis=1)


@dataclass(frozen=True)
class SectorKey:
    """The definition of a symmetry sector.

    Attributes:
        axis: the azimuth of the sector's x axis, in radians.
        flips: its symmetry operations.
        sources: the components of the incident field that excite it: 0 for x, and 1 for y.
    """

    axis: float
    flips: Flips
    sources: tuple[int, ...]


def sector_keys(tables: PatternTables, angle: float, azimuth: float) -> tuple[SectorKey, ...]:
    """Return the sectors that a plane wave at this `angle` of incidence and `azimuth` (radians) can excite.

    If the plane of incidence is a mirror of the pattern, or at normal incidence if there is any mirror, x and
    y polarisation have a sector each. Otherwise they share one. At normal incidence a rotation by 180°, whose
    trace is −2, is used as well if the pattern has it.
    """
    mirrors = [m for m in tables.symmetries if np.linalg.det(m) < 0]
    axes = [float(np.arctan2(m[1, 0], m[0, 0]) / 2) for m in mirrors]
    axes.sort(key=lambda axis: abs(np.sin(axis - azimuth)))
    half_turn = angle == 0 and bool((np.trace(tables.symmetries, axis1=1, axis2=2) < -1.99).any())
    if not axes or (angle != 0 and abs(np.sin(axes[0] - azimuth)) > 1e-9):
        return (SectorKey(0.0, ((1, 1), (-1, -1)) if half_turn else ((1, 1),), (0, 1)),)
    flips = ((1, 1), (1, -1), (-1, 1), (-1, -1))[: 4 if half_turn else 2]
    return SectorKey(axes[0], flips, (0,)), SectorKey(axes[0], flips, (1,))


class Sector:
    """The basis of plane waves in one symmetry sector.

    Attributes:
        rotation: the matrix that takes vectors from the sector's axes to the film's.
        wavevectors: the G of the kept plane waves in the sector's axes, with shape (kept, 2). G = 0 is first.
        symmetry_allowed: with shape (3, kept), false where the symmetry makes Ex, Ey or Ez vanish.
        representative, unfolding: component c (x or y) of plane wave i of the full basis is
            `unfolding[c, i]` times that of the kept plane wave `representative[i]`.
    """

    def __init__(self, tables: PatternTables, key: SectorKey) -> None:
        self.tables, self.key = tables, key
        self.rotation = rotation_matrix(key.axis)
        flips = np.array(key.flips)
        images = np.array([tables.permutation(self.rotation * flip @ self.rotation.T) for flip in flips])
        kept, self.representative = np.unique(images.min(axis=0), return_inverse=True)
        self._images: Ints = images[:, kept]
        self._orbit_sizes = np.bincount(self.representative)
        self._signs = np.vstack([flips.T, np.ones(len(flips))]) * flips[:, key.sources[0]]
        self.wavevectors: Floats = tables.wavevectors[kept] @ self.rotation
        self.symmetry_allowed: Bools = self._signs @ (self._images == kept) > 0
        scale = np.sqrt(self._orbit_sizes[self.representative])
        self.unfolding: Floats = self._signs[:2, images.argmin(axis=0)] / scale

    def convolution_matrices(self, tables: np.ndarray, row: int, column: int) -> np.ndarray:
        """Return the matrices of multiplication by the functions whose Fourier `tables` are given.

        Each takes the allowed plane waves of the field component `column` to those of the component `row`.
        """
        orders, rows, columns = self.tables.orders, self.symmetry_allowed[row], self.symmetry_allowed[column]
        targets = orders[self._images[0, rows], None]
        total = sum(
            sign * _look_up(tables, targets - orders[image[columns]])
            for sign, image in zip(self._signs[column], self._images, strict=True)
        )
        scale = np.sqrt(np.outer(self._orbit_sizes[rows], self._orbit_sizes[columns])) / len(self._images)
        return np.asarray(total * scale)

    @cached_property
    def _indicator_matrices(self) -> list[np.ndarray]:
        """For each of Ex, Ey and Ez, the convolution matrices of the materials' indicator functions."""
        return [self.convolution_matrices(self.tables.indicator_functions, i, i) for i in range(3)]

    @cached_property
    def projections(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices S and N, which take the parts of E tangential and normal to the sidewalls.

        With the Hermitian matrix A = [[cos 2φ, sin 2φ], [sin 2φ, −cos 2φ]] of the normal direction φ, they
        are S = cos(π (1 + A)/4) and N = sin(π (1 + A)/4). Hence S² + N² = 1 even in a truncated basis.
        """
        cosine, sine = np.tensordot(rotation_matrix(-2 * self.key.axis), self.tables.normal_field, 1)[:, None]
        xx, yy = (self.convolution_matrices(cosine, i, i)[0] for i in (0, 1))
        xy = self.convolution_matrices(sine, 0, 1)[0]
        doubled = np.block([[xx, xy], [xy.conj().T, -yy]])
        values, vectors = np.linalg.eigh(doubled)
        angles = np.pi / 4 * (1 + values)
        return (vectors * np.cos(angles)) @ vectors.conj().T, (vectors * np.sin(angles)) @ vectors.conj().T

    def permittivity(self, epsilon: Complexes) -> list[np.ndarray]:
        """Return the matrices of ε between the allowed Ex and Ey, and between the allowed Ez.

        `epsilon` holds each material's permittivity. By Li's rules, E tangential to a sidewall is continuous
        and is multiplied by [ε], while normal to it D is continuous and E is multiplied by [1/ε]⁻¹. The first
        matrix is therefore S [ε] S + N [1/ε]⁻¹ N, with the tangential and normal projections S and N of
        `projections`. It can neither gain nor lose power unless the materials do.
        """
        values = epsilon if epsilon.imag.any() else epsilon.real
        *direct, epsilon_zz = (np.tensordot(values, each, 1) for each in self._indicator_matrices)
        inverse = [np.linalg.inv(np.tensordot(1 / values, each, 1)) for each in self._indicator_matrices[:2]]
        count = len(direct[0])
        tangential, normal = (
            part @ np.vstack([x @ part[:count], y @ part[count:]])
            for part, (x, y) in zip(self.projections, (direct, inverse), strict=True)
        )
        return [tangential + normal, epsilon_zz]
