"""The fields of one symmetry, and the matrix of ε between them.

A sector has its own axes, turned so that its mirrors are x → −x and y → −y. Of the waves that the symmetry
maps onto each other it keeps one, whose amplitude is scaled to carry the power of them all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Bools, Complexes, Floats, Ints
from fabkit.geometry.cell import rotation_matrix
from fabkit.solvers.scattering.pattern import PatternTables, looked_up

Flips = tuple[tuple[int, int], ...]
"""A group of operations (x, y) → (±x, ±y)."""

NO_FLIPS: Flips = ((1, 1),)


@dataclass(frozen=True)
class SectorKey:
    """`axis` is the azimuth of the sector's x. `sources` are the incoming fields in it: 0 for x, 1 for y."""

    axis: float
    flips: Flips
    sources: tuple[int, ...]


def sector_keys(tables: PatternTables, angle: float, azimuth: float) -> tuple[SectorKey, ...]:
    """The sectors that a ray excites."""
    mirrors = [m for m in tables.symmetries if np.linalg.det(m) < 0]
    axes = [float(np.arctan2(m[1, 0], m[0, 0]) / 2) for m in mirrors]
    axes.sort(key=lambda axis: abs(np.sin(axis - azimuth)))
    half_turn = angle == 0 and bool((np.trace(tables.symmetries, axis1=1, axis2=2) < -1.99).any())
    if not axes or (angle != 0 and abs(np.sin(axes[0] - azimuth)) > 1e-9):
        return (SectorKey(0.0, ((1, 1), (-1, -1)) if half_turn else NO_FLIPS, (0, 1)),)
    flips = ((1, 1), (1, -1), (-1, 1), (-1, -1))[: 4 if half_turn else 2]
    return SectorKey(axes[0], flips, (0,)), SectorKey(axes[0], flips, (1,))


class Sector:
    """The waves that one symmetry keeps.

    Attributes:
        waves: (kept, 2), G in the sector's axes. G = 0 is the first.
        live: (3, kept), false where symmetry makes Ex, Ey or Ez vanish.
        kept_of, unfolding: wave i has unfolding[c, i] times the Ex or Ey of the kept wave kept_of[i].
    """

    def __init__(self, tables: PatternTables, key: SectorKey) -> None:
        self.tables, self.key = tables, key
        self.turn = rotation_matrix(key.axis)
        flips = np.array(key.flips)
        images = np.array([tables.images(self.turn * flip @ self.turn.T) for flip in flips])
        kept, self.kept_of = np.unique(images.min(axis=0), return_inverse=True)
        self._images: Ints = images[:, kept]
        self._sizes = np.bincount(self.kept_of)
        self._signs = np.vstack([flips.T, np.ones(len(flips))]) * flips[:, key.sources[0]]
        self.waves: Floats = tables.waves[kept] @ self.turn
        self.live: Bools = self._signs @ (self._images == kept) > 0
        self.unfolding: Floats = self._signs[:2, images.argmin(axis=0)] / np.sqrt(self._sizes[self.kept_of])

    def _folded(self, tables: np.ndarray, row: int, column: int) -> np.ndarray:
        """The matrices of products with some functions, from one component's live waves to another's."""
        orders, rows, columns = self.tables.orders, self.live[row], self.live[column]
        targets = orders[self._images[0, rows], None]
        total = sum(
            sign * looked_up(tables, targets - orders[image[columns]])
            for sign, image in zip(self._signs[column], self._images, strict=True)
        )
        scale = np.sqrt(np.outer(self._sizes[rows], self._sizes[columns])) / len(self._images)
        return np.asarray(total * scale)

    @cached_property
    def _shares(self) -> list[np.ndarray]:
        return [self._folded(self.tables.shares, component, component) for component in range(3)]

    @cached_property
    def _projections(self) -> tuple[np.ndarray, np.ndarray]:
        """S and N, which take the parts of E along and across the walls. S² + N² = 1 even when truncated."""
        cosine, sine = np.tensordot(rotation_matrix(-2 * self.key.axis), self.tables.normal, 1)[:, None]
        across = self._folded(sine, 0, 1)[0]
        doubled = np.block(
            [[self._folded(cosine, 0, 0)[0], across], [across.conj().T, -self._folded(cosine, 1, 1)[0]]]
        )
        values, vectors = np.linalg.eigh(doubled)
        turn = np.pi / 4 * (1 + values)
        return (vectors * np.cos(turn)) @ vectors.conj().T, (vectors * np.sin(turn)) @ vectors.conj().T

    def permittivity(self, epsilon: Complexes) -> tuple[np.ndarray, np.ndarray]:
        """The matrices of ε between the live Ex and Ey, and between the live Ez, for the materials' ε.

        Along a wall E is continuous, and sees [ε]. Across it D is, so E sees [1/ε]⁻¹ (Li's rules).
        The first matrix is S [ε] S + N [1/ε]⁻¹ N, which can neither gain nor lose power unless the
        materials do.
        """
        values = epsilon if epsilon.imag.any() else epsilon.real
        *direct, upright = (np.tensordot(values, shares, 1) for shares in self._shares)
        inverse = [np.linalg.inv(np.tensordot(1 / values, shares, 1)) for shares in self._shares[:2]]
        count = len(direct[0])
        along, across = (
            part @ np.vstack([x @ part[:count], y @ part[count:]])
            for part, (x, y) in zip(self._projections, (direct, inverse), strict=True)
        )
        return along + across, upright
