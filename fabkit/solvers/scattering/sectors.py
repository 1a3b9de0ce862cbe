"""Symmetry sectors: the fields of one symmetry, and the matrix of ε between them.

A sector has its own axes, rotated so that its mirrors are x → −x and y → −y. Of each orbit of plane waves
that the symmetry maps onto each other it keeps one representative, whose amplitude is scaled to carry the
power of them all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Bools, Complexes, Floats, Ints
from fabkit.geometry.cell import rotation_matrix
from fabkit.solvers.scattering.pattern import PatternTables, look_up

Flips = tuple[tuple[int, int], ...]
"""A group of operations (x, y) → (±x, ±y), each given by its two signs."""

NO_FLIPS: Flips = ((1, 1),)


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
    """Return the sectors that light from this direction can excite.

    If the plane of incidence is a mirror of the pattern, or at normal incidence if there is any mirror, x and
    y polarisation have a sector each. Otherwise they share one. At normal incidence a rotation by 180°, whose
    trace is −2, is used as well if the pattern has it.
    """
    mirrors = [m for m in tables.symmetries if np.linalg.det(m) < 0]
    axes = [float(np.arctan2(m[1, 0], m[0, 0]) / 2) for m in mirrors]
    axes.sort(key=lambda axis: abs(np.sin(axis - azimuth)))
    half_turn = angle == 0 and bool((np.trace(tables.symmetries, axis1=1, axis2=2) < -1.99).any())
    if not axes or (angle != 0 and abs(np.sin(axes[0] - azimuth)) > 1e-9):
        return (SectorKey(0.0, ((1, 1), (-1, -1)) if half_turn else NO_FLIPS, (0, 1)),)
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

    def _convolution_matrices(self, tables: np.ndarray, row: int, column: int) -> np.ndarray:
        """Return the matrices of multiplication by the functions whose Fourier `tables` are given.

        Each takes the allowed plane waves of the field component `column` to those of the component `row`.
        """
        orders, rows, columns = self.tables.orders, self.symmetry_allowed[row], self.symmetry_allowed[column]
        targets = orders[self._images[0, rows], None]
        total = sum(
            sign * look_up(tables, targets - orders[image[columns]])
            for sign, image in zip(self._signs[column], self._images, strict=True)
        )
        scale = np.sqrt(np.outer(self._orbit_sizes[rows], self._orbit_sizes[columns])) / len(self._images)
        return np.asarray(total * scale)

    @cached_property
    def _indicator_matrices(self) -> list[np.ndarray]:
        """For each of Ex, Ey and Ez, the convolution matrices of the materials' indicator functions."""
        return [self._convolution_matrices(self.tables.indicator_functions, i, i) for i in range(3)]

    @cached_property
    def _projections(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices S and N, which take the parts of E tangential and normal to the sidewalls.

        They are a cosine and a sine of one Hermitian matrix, so S² + N² = 1 even in a truncated basis.
        """
        cosine, sine = np.tensordot(rotation_matrix(-2 * self.key.axis), self.tables.normal_field, 1)[:, None]
        xx, yy = (self._convolution_matrices(cosine, i, i)[0] for i in (0, 1))
        xy = self._convolution_matrices(sine, 0, 1)[0]
        doubled = np.block([[xx, xy], [xy.conj().T, -yy]])
        values, vectors = np.linalg.eigh(doubled)
        angles = np.pi / 4 * (1 + values)
        return (vectors * np.cos(angles)) @ vectors.conj().T, (vectors * np.sin(angles)) @ vectors.conj().T

    def permittivity(self, epsilon: Complexes) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices of ε between the allowed Ex and Ey, and between the allowed Ez.

        `epsilon` holds each material's permittivity. By Li's rules, E tangential to a sidewall is continuous
        and is multiplied by [ε], while normal to it D is continuous and E is multiplied by [1/ε]⁻¹. The first
        matrix is therefore S [ε] S + N [1/ε]⁻¹ N, which can neither gain nor lose power unless the materials
        do.
        """
        values = epsilon if epsilon.imag.any() else epsilon.real
        *direct, epsilon_zz = (np.tensordot(values, each, 1) for each in self._indicator_matrices)
        inverse = [np.linalg.inv(np.tensordot(1 / values, each, 1)) for each in self._indicator_matrices[:2]]
        count = len(direct[0])
        tangential, normal = (
            part @ np.vstack([x @ part[:count], y @ part[count:]])
            for part, (x, y) in zip(self._projections, (direct, inverse), strict=True)
        )
        return tangential + normal, epsilon_zz
