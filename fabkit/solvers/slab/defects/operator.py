"""The slab's operator T(ω) between the waves of a supercell, with claddings that radiate.

Inside the light cone χ = −i √(ε ω² − q²), so T is complex, and symmetric between standing waves.
Deep holes are the same problem with one constant polynomial and no claddings.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.solvers.pwe.operators import Fields, in_single_precision, like
from fabkit.solvers.slab.defects.axes import Axis, transformed
from fabkit.solvers.slab.defects.supercell import DefectStructure
from fabkit.solvers.slab.film import DepthBasis
from fabkit.solvers.slab.operator import adjoint_of, displacement_of, helmholtz_solve

FAMILIES = (0, 1), (1, 0), (1, 1)
"""Whether Dx, Dy and Dz have F (0) or F′ (1) along x and along y."""

_GRAZING = 0.35
"""Under this χ/ω, a wave's dχ/dω² is not let grow. A cavity has next to no energy in such waves."""


@dataclass(frozen=True, eq=False)
class WaveBlocks:
    """A small matrix for each wave: (polynomials, polynomials, waves) for s, and the same for h."""

    s: Fields
    h: Fields

    def __call__(self, fields: Fields, waves: Fields | slice = slice(None)) -> Fields:
        result, start = np.zeros(fields.shape, np.result_type(fields, self.s, self.h)), 0
        for block in (self.s[..., waves], self.h[..., waves]):
            rows = slice(start, start + len(block))
            for column in range(len(block)):
                result[:, rows] += block[:, column] * fields[:, start + column, None]
            start = rows.stop
        return result


@dataclass(frozen=True, eq=False)
class SupercellOperator:
    """Waves are listed with y running fastest.

    Attributes:
        radiating: beside a beam, the waves along x that can radiate. Only they meet the matched layers, whose
            error on the far stronger evanescent field would swamp a small loss.
        eta: ηxx, ηyy, ηxy and ηzz, as (4, y, x) on the places of the axes.
        absorber: between unequal claddings a mode leaks along the film as the other polarisation, for which
            there is no gap. This factor on η absorbs that part at the supercell's rim.
    """

    structure: DefectStructure
    axes: tuple[Axis, Axis]
    waves: Fields
    depth: DepthBasis
    radiating: Bools
    eta: Floats
    absorber: Fields | None

    @cached_property
    def q(self) -> Fields:
        return np.asarray(np.sqrt((self.waves**2).sum(axis=1)))

    @cached_property
    def unit(self) -> Fields:
        still = self.q == 0
        return np.asarray((self.waves.T + np.outer([1, 0], still)) / (self.q + still), order="C")

    @cached_property
    def exists(self) -> Bools:
        """(polynomials, waves): false for an unknown whose function is a sine of g = 0."""
        x, y = (axis.exists for axis in self.axes)
        s, h = (
            np.where(
                self.q == 0,
                np.outer(x[1 - family], y[family]).ravel(),
                np.outer(x[family], y[family]).ravel(),
            )
            for family in (0, 1)
        )
        exists = np.repeat([s, h], [len(self.depth.s), len(self.depth.h)], axis=0)
        return np.asarray(exists & ((self.q != 0) | (self.structure.film is not None)))

    @cached_property
    def epsilon(self) -> Floats:
        """The inverse of `eta`."""
        xx, yy, xy, zz = self.eta
        return np.array([*(np.array([yy, xx, -xy]) / (xx * yy - xy**2)), 1 / zz])

    @cached_property
    def other_parity(self) -> tuple[Bools, Bools]:
        """Which polynomials of s, and of h, belong to the polarisation that the gap is not for."""
        is_te = self.structure.polarization == "TE"
        return self.depth.s.even != is_te, self.depth.h.even == is_te

    def parts(self, vectors: Fields) -> list[Fields]:
        """The x, y and z parts of displacements, each (fields, polynomials, waves)."""
        count = len(self.depth.s)
        return [vectors[:, :count], vectors[:, count : 2 * count], vectors[:, 2 * count :]]

    def plain(self, amplitudes: Fields, family: int) -> Fields:
        """Amplitudes (…, waves) as a table (…, x, y) over the axes' plain waves of that family in y."""
        table = amplitudes.reshape(*amplitudes.shape[:-1], *(len(axis.numbers) for axis in self.axes))
        if self.radiating.any():
            table = table.copy()
            table[..., self.radiating, :] = table[..., self.radiating, :] @ self.axes[1].outgoing[1][family].T
        return table

    def on_grid(self, fields: Fields) -> list[Fields]:
        """Dx, Dy and Dz, each (fields, polynomials, y, x)."""
        x, y = self.axes
        return [
            transformed(x.on_grid[i], y.on_grid[j], self.plain(part, j))
            for part, (i, j) in zip(
                self.parts(displacement_of(self.depth, self.q, self.unit, fields)), FAMILIES, strict=True
            )
        ]

    def from_grid(self, parts: list[Fields]) -> Fields:
        """C† of a vector on the grid."""
        x, y = self.axes
        vectors = []
        for part, (i, j) in zip(parts, FAMILIES, strict=True):
            table = transformed(y.from_grid[j], x.from_grid[i], part)
            if self.radiating.any():
                table[..., self.radiating, :] = table[..., self.radiating, :] @ y.outgoing[1][j]
            vectors.append(table.reshape(*part.shape[:2], len(self.q)))
        return adjoint_of(self.depth, self.q, self.unit, np.concatenate(vectors, axis=1))

    def stiffness(self, fields: Fields) -> Fields:
        electric = tensor_product(self._tensors[0], self.on_grid(fields))
        if self.absorber is not None:
            s, h = self.other_parity
            for part, rows in zip(electric, (s, s, h), strict=True):
                part[:, rows] *= like(part, self.absorber)
        return self.from_grid(electric)

    def precondition(self, residuals: Fields) -> Fields:
        """As for the bands: N⁻¹ (C† ε C + e² B) N⁻¹."""
        inner = self.normal_inverse(residuals)
        outer = self.from_grid(tensor_product(self._tensors[1], self.on_grid(inner)))
        return self.normal_inverse(outer + self.static_boundary(inner))

    @cached_property
    def normal_inverse(self) -> WaveBlocks:
        """N⁻¹, with N = C†C + e B, on the unknowns that exist."""
        s, h = np.split(self.exists[None], [len(self.depth.s)], axis=1)
        inverse = self._helmholtz_inverse("h", self._typical * self._static_admittance)
        return self._blocks(np.eye(s.shape[1])[..., None] * s, inverse * h)

    @cached_property
    def static_boundary(self) -> WaveBlocks:
        """e² B."""
        count = len(self.depth.s)
        boundary = _on_faces(self.depth.h.faces, self._typical**2 * self._static_admittance)
        return self._blocks(np.zeros((count, count, len(self.q))), boundary)

    def decays(self, frequency: float) -> Fields:
        """χ (faces, waves).

        A cavity's waves are a few samples of a continuum, and χ has a branch point among them. So each takes
        the mean of χ over its share of that continuum, which cuts Q's scatter between supercells fivefold.
        """
        (x, y), excess = self.axes, self.q**2 - self.depth.claddings[:, None] * frequency**2
        if x.travelling:
            return _root(excess)
        steps = 1 / x.length, 0 if y.matched else 1 / y.length  # a matched layer makes y continuous
        spread = np.hypot(*(self.waves.real * steps).T) / 2 + 1e-6
        more, less = excess + spread, excess - spread
        return np.asarray((more * _root(more) - less * _root(less)) / (3 * spread))

    def linearised(self, frequency: float, closed: bool = False) -> tuple[WaveBlocks, WaveBlocks]:
        """L and M in T(ω) ≈ C† η C + L − (ω² − ω0²) M, about ω0 = `frequency`.

        If `closed`, the waves that would radiate decay instead, which keeps T real.
        """
        s, h, epsilon, square = self.depth.s, self.depth.h, self.depth.claddings[:, None], frequency**2
        decay = self.decays(frequency)
        least = frequency * (_GRAZING if closed or not self.axes[0].travelling else 1e-3)
        slope = -epsilon / 2 * decay.real / np.maximum(np.abs(decay), least) ** 2
        if closed:
            decay = np.maximum(np.abs(decay), frequency / 2)
        green = self._helmholtz_inverse("s", decay)
        traces = np.einsum("fi,ijw->fjw", s.faces, green)
        heavier = green - square * np.einsum("fiw,fjw->ijw", traces * slope[:, None], traces)
        identity = np.eye(len(h))[..., None]
        return (
            self._blocks(-square * green, _on_faces(h.faces, decay / epsilon) - square * identity),
            self._blocks(heavier, identity - _on_faces(h.faces, slope / epsilon)),
        )

    def dual(self, fields: Fields) -> Fields:
        """Rows that multiply flattened fields from the left."""
        return self.axes[0].dual(fields.reshape(len(fields), -1))

    def taken_from(self, other: "SupercellOperator", fields: Fields) -> Fields:
        """Fields of another supercell, grid, Bloch phase or degree, in this one's basis."""
        fields = like(fields, other.depth.embedding(self.depth)) @ fields.astype(np.complex64)
        x, y = (_resampled(old, new) for old, new in zip(other.axes, self.axes, strict=True))
        parts = [
            transformed(x[i], y[j], other.plain(part, j))
            for part, (i, j) in zip(
                self.parts(displacement_of(self.depth, other.q, other.unit, fields)), FAMILIES, strict=True
            )
        ]
        return self.normal_inverse(self.from_grid(parts)).astype(np.complex64)

    @cached_property
    def _tensors(self) -> Fields:
        return in_single_precision(np.array([self.eta, self.epsilon]))

    @cached_property
    def _typical(self) -> float:
        return float(self.epsilon[3].mean())

    @cached_property
    def _static_admittance(self) -> Fields:
        return np.asarray(np.sqrt(self.q**2 + 1e-4) / self.depth.claddings[:, None])

    def _helmholtz_inverse(self, name: str, admittances: Fields) -> Fields:
        polynomials = self.depth.s if name == "s" else self.depth.h
        identity = np.eye(len(polynomials))[..., None] + np.zeros_like(admittances[0])
        # The faces' term alone keeps a constant polynomial at q = 0 finite.
        return helmholtz_solve(polynomials, np.where(self.q == 0, 1e-4, self.q), admittances[None], identity)

    def _blocks(self, s: Fields, h: Fields) -> WaveBlocks:
        return WaveBlocks(in_single_precision(s), in_single_precision(h))


def tensor_product(tensor: Fields, parts: list[Fields]) -> list[Fields]:
    (xx, yy, xy, zz), (x, y, z) = tensor, parts
    return [xx * x + xy * y, xy * x + yy * y, zz * z]


def _root(values: Fields) -> Fields:
    """√, which is −i √|z| for z < 0. Its cut is turned away from the waves of a matched layer."""
    return np.asarray(np.sqrt(1j * values) * np.exp(-0.25j * np.pi))


def _on_faces(faces: Floats, admittances: Fields) -> Fields:
    """Σ Y u(face) v(face), as (polynomials, polynomials, waves)."""
    return np.asarray(np.einsum("fi,fj->ijf", faces, faces) @ admittances)


def _resampled(old: Axis, new: Axis) -> Fields:
    """The old waves at the new places. A Bloch wave keeps its periodic part, and a bound one ends."""
    values = old.at(new.places) / np.sqrt(len(new.places))
    if new.travelling:
        return np.asarray(
            values * np.exp(2j * np.pi * (new.phase - old.phase) * new.places / new.length)[:, None]
        )
    return np.asarray(values * (np.abs(new.places) < old.length / 2)[:, None])
