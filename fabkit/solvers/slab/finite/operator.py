"""The Maxwell operator T(ω) = C† η C + L(ω) of a finite nanobeam with infinite leads and open boundaries.

It is the supercell's operator of `defects.operator` on two `OpenAxis`. The tensor η is the sum of three
parts: that of the film beside the beam, which does not couple plane waves; what a straight lead adds to it,
which couples them along y; and the difference Δη of the device from the lead, which couples them all. T is
applied in the precision of the fields that it is given.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fabkit.solvers.numerics.linalg import Fields, is_single_precision, to_single_precision
from fabkit.solvers.permittivity.layered import combine_depths, invert_tensor, tensor_product
from fabkit.solvers.slab.defects.operator import FAMILIES, SupercellOperator, outgoing_sqrt
from fabkit.solvers.slab.depth import depth_basis
from fabkit.solvers.slab.finite.contour import OpenAxis, open_axis
from fabkit.solvers.slab.finite.structure import BeamStructure
from fabkit.solvers.slab.operator import displacement_adjoint, displacement_field, helmholtz_solve


@dataclass(frozen=True, eq=False)
class BeamOperator(SupercellOperator):
    """T(ω) on open axes. The last column and row of `eta` hold the lead and the film beside the beam."""

    structure: BeamStructure  # type: ignore[assignment]
    axes: tuple[OpenAxis, OpenAxis]

    def with_axes(self, x: OpenAxis, y: OpenAxis) -> "BeamOperator":
        """Return the operator on other axes, which have the same grid or, for the lead alone, no x grid."""
        wavevectors = np.stack(np.broadcast_arrays(x.wavenumbers[:, None], y.wavenumbers), axis=-1)
        return replace(
            self,
            axes=(x, y),
            wavevectors=wavevectors.reshape(-1, 2),
            radiating=np.zeros(len(x.wavenumbers), dtype=bool),
            eta=self.eta[..., -1 - len(x.positions) :],
        )

    def lead_at(self, wavenumber: float, y: OpenAxis) -> "BeamOperator":
        """Return the operator of the lead alone, at one wavenumber β along x."""
        return self.with_axes(OpenAxis(0, 0, 1, nodes=np.array([wavenumber]), weights=np.ones(1)), y)

    def stiffness(self, fields: Fields) -> Fields:
        """Return C† η C x."""
        return self._curl_product_curl(fields, inverse=False)

    def permittivity_product(self, fields: Fields) -> Fields:
        """Return C† ε C x."""
        return self._curl_product_curl(fields, inverse=True)

    def decay_constants(self, frequency: float) -> Fields:
        """Return χ in the claddings, with the shape (interfaces, plane waves)."""
        decay = outgoing_sqrt(self.q**2 - self.depth.claddings[:, None] * frequency**2)
        return decay if np.iscomplexobj(self.q) else decay.real

    def local(self, fields: Fields, frequency: float) -> Fields:
        """Return L(ω) x, the part of T x that depends on ω and does not couple the plane waves."""
        depth, decay = self.depth, self.decay_constants(frequency)
        s, h = np.split(fields, [len(depth.s)], axis=1)
        faces = depth.h.interface_values
        boundary = faces.T @ (decay / depth.claddings[:, None] * (faces @ h))
        electric = helmholtz_solve(depth.s, self.q, decay[None], s)
        return np.concatenate([-(frequency**2) * electric, boundary - frequency**2 * h], axis=1)

    def profiles(self, fields: Fields) -> list[Fields]:
        """Return the components of D on the grid along y, each as (fields, samples in z, wavenumbers, y)."""
        samples = combine_depths(self.sampling.to_samples, self._displacement(fields))
        return [part @ self.axes[1].on_grid[j].T for part, (_, j) in zip(samples, FAMILIES, strict=True)]

    def source(self, incident: list[Fields]) -> tuple[Fields, Fields]:
        """Return b = C† Δη D₀ and the matrix D₀ᵀ Δη D₀, for fields D₀ given as (fields, samples, x, y)."""
        (x, y), polarized = self.axes, tensor_product(self._parts(False, False)[2], incident)
        born = sum(np.einsum("isxy,jsxy->ij", *pair) for pair in zip(incident, polarized, strict=True))
        pairs = zip(polarized, FAMILIES, strict=True)
        samples = [x.from_grid[i] @ part @ y.on_grid[j] for part, (i, j) in pairs]
        s, h = self.sampling.to_samples
        return self._adjoint(combine_depths((s.T, h.T), samples)), np.asarray(born)

    def _displacement(self, fields: Fields) -> list[Fields]:
        """Return the components of D = C x, each as (fields, polynomials, x wavenumbers, y wavenumbers)."""
        vectors = displacement_field(self.depth, self.q, self.q_unit, fields)
        shape = [len(axis.wavenumbers) for axis in self.axes]
        return self.components(vectors.reshape(*vectors.shape[:2], *shape))

    def _adjoint(self, parts: list[Fields]) -> Fields:
        """Return C† applied to a vector field that is laid out like the result of `_displacement`."""
        vectors = np.concatenate(parts, axis=1)
        return displacement_adjoint(self.depth, self.q, self.q_unit, vectors.reshape(*vectors.shape[:2], -1))

    def _curl_product_curl(self, fields: Fields, inverse: bool) -> Fields:
        """Return C† η C x, or C† ε C x if `inverse`."""
        single = is_single_precision(fields)
        (x, y), (host, lead, device) = self._transforms[single], self._parts(inverse, single)

        def in_pattern(samples: list[Fields]) -> list[Fields]:
            rows = [part @ y[j].T for part, (_, j) in zip(samples, FAMILIES, strict=True)]
            on_grid = [x[i] @ part for part, (i, _) in zip(rows, FAMILIES, strict=True)]
            terms = samples, tensor_product(lead, rows), tensor_product(device, on_grid), FAMILIES
            return [
                host * sample + (straight + x[i].T @ scattered) @ y[j]
                for sample, straight, scattered, (i, j) in zip(*terms, strict=True)
            ]

        return self._adjoint(self.sampling.multiply(self._displacement(fields), in_pattern, inverse))

    @cached_property
    def _transforms(self) -> list[list[Fields]]:
        """The basis functions on the grid along x and y, in double and in single precision."""
        exact = [axis.on_grid for axis in self.axes]
        return [exact, list(map(to_single_precision, exact))]

    @cached_property
    def _known_parts(self) -> dict[tuple[bool, bool], tuple[float, Fields, Fields]]:
        return {}

    def _parts(self, inverse: bool, single: bool) -> tuple[float, Fields, Fields]:
        """Return the three parts of η, or of ε if `inverse`: a number, and tensors on (1, y) and (x, y)."""
        if (inverse, single) not in self._known_parts:
            tensor = (invert_tensor(self.eta) if inverse else self.eta).swapaxes(-1, -2)
            tensor = np.ascontiguousarray(tensor, np.float32 if single else float)
            host, lead, device = tensor[..., -1:, -1:], tensor[..., -1:, :-1], tensor[..., :-1, :-1]
            self._known_parts[inverse, single] = host.flat[0].item(), lead - host, device - lead
        return self._known_parts[inverse, single]


def beam_operator(structure: BeamStructure, resolution: int, degree: int, frequency: float) -> BeamOperator:
    """Return the operator with both parities along x, for frequencies a/λ up to `frequency`.

    Where there is a mirror plane in y or in z, it holds only the parity of the fundamental TE-like mode. The
    axis along x has no wavenumbers yet, since they depend on the parity that is solved.
    """
    film, (columns, _) = structure.film, structure.grid_shape(resolution)
    depth = depth_basis(film, "TE" if film.symmetric else None, degree)
    sampling = depth.sampling(depth.depth_count(1 / resolution))
    x, y = OpenAxis(columns / resolution, columns), transverse_axis(structure, resolution, frequency)
    eta = np.stack([structure.eta(resolution, z)[:, y.kept] for z in sampling.depths], axis=1)
    empty = np.zeros(0, dtype=bool)
    return BeamOperator(structure, (x, y), np.zeros((0, 2)), depth, empty, sampling, eta, None)


def transverse_axis(
    structure: BeamStructure, resolution: int, frequency: float, is_real: bool = False
) -> OpenAxis:
    """Return the axis along y for frequencies up to `frequency`, on the real line if it `is_real`."""
    points = structure.grid_shape(resolution)[1]
    propagating = frequency * structure.surrounding_index(frequency)
    return open_axis(points, resolution, int(structure.mirrors[1]), propagating, is_real)
