"""Quantities derived from a supercell mode's field: its energy, confinement, volume, shifts and profile.

The rim is the outer part of the supercell, where a bound mode has little energy. Lengths are in periods a,
from the defect's centre. A waveguide or a nanobeam runs along x, and frequencies ω are a/λ.

As in `operator`, a mode x solves Maxwell's equations T(ω) x = 0, and M = −∂T/∂ω² is the mass matrix. The left
vector x† is the conjugate transpose for a waveguide, and the plain transpose for a cavity. For each plane
wave of wavenumber q, x holds two polynomials in z: s, the in-plane component of D transverse to the wave
vector, and h, which is proportional to that of H. S is the Helmholtz operator q² − ∂²/∂z² with the claddings'
boundary conditions, and χ = √(q² − ε ω²) is the decay constant in a cladding.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.solvers.numerics.linalg import Fields, match_precision
from fabkit.solvers.permittivity.layered import (
    ComponentMatrices,
    combine_depths,
    invert_tensor,
    tensor_product,
)
from fabkit.solvers.slab.defects.iteration import MAX_ITERATION_ERROR, SupercellModes
from fabkit.solvers.slab.defects.operator import SupercellOperator

SAME_MODE_OVERLAP = 0.9
"""Two fields of one frequency with a greater overlap are the same mode.

Distinct modes are nearly orthogonal and repeats nearly parallel, so the exact value matters little.
"""

_RIM_START = 0.55
"""The rim begins at this fraction of the way from the defect to the supercell's boundary.

It is a heuristic: a wider rim includes more of a bound mode's tail, and a narrower one averages fewer cells.
"""
_MAX_RIM_DENSITY = 0.25
"""A confined mode's energy density on the rim is under this fraction of its mean.

An extended state at the band edge has 0.3 or more. A lower limit would reject weakly confined modes.
"""
_ESCAPE_RATE = 0.25
"""The 1/Q that a finite lattice adds, divided by the fraction of the energy in its first missing row.

It is v/(ωa), for the group velocity v, times a transmittance of order 1. It is calibrated on one case: a
shifted L3 cavity has Q = 30,000 with five rows on each side, and 47,000 in an infinite lattice.
"""
_TAIL_INTERFERENCE = 3.0
"""The factor by which interference with the leaking wave may raise the absorption of a mode's tail.

For an L3 cavity with sidewalls of 8°, the excess of 1/Q over that in a much larger supercell was 2.6 times
the absorption of the tail alone.
"""

_PEAK_SAMPLES = 9
"""The number of heights at which the peak energy density is sought. It is odd, to include the mid-plane."""
_PROFILE_STEP = 0.08
"""The spacing of a plotted field's samples, in periods."""


@dataclass(frozen=True)
class EvanescentTail:
    """The exponential decay of a mode's energy into the lattice, on one side of the defect.

    A row or column of the lattice at d periods from the defect's centre holds the fraction
    `fraction` · exp(−`decay` · (d − `distance`)) of the energy. The `decay` rate is per period.
    """

    distance: float
    fraction: float
    decay: float

    def fraction_at(self, distance: float) -> float:
        """Return the fraction of the energy, at most 1, in the row at this distance."""
        exponent = min(-self.decay * (distance - self.distance), -np.log(self.fraction))
        return float(self.fraction * np.exp(exponent))

    def edge_loss(self, distance: float) -> float:
        """Return the 1/Q due to one side of a finite lattice whose first missing row is at this distance."""
        return _ESCAPE_RATE * self.fraction_at(distance)

    def distance_for_loss(self, loss: float) -> float:
        """Return the distance of the first missing row at which one side adds this `loss` to 1/Q."""
        return float(self.distance + np.log(_ESCAPE_RATE * self.fraction / loss) / self.decay)


@dataclass(frozen=True, eq=False)
class ModeProfile:
    """The real part of a mode's Hz (TE) or Dz (TM), scaled so that its peak in the mid-plane is +1.

    Attributes:
        x, y, z: the coordinates of the samples, in periods. `z` is empty in 2D.
        y_cut: the y of the peak.
        in_plane: the field in the film's mid-plane, with shape (y, x).
        in_depth: the field in the vertical plane y = `y_cut`, with shape (z, x).
    """

    x: Floats
    y: Floats
    z: Floats
    y_cut: float
    in_plane: Floats
    in_depth: Floats


def energy_density(operator: SupercellOperator, fields: Fields) -> Floats:
    """Return ∫ E·D* dz over the film for each field, with shape (fields, y, x) and a mean of 1."""
    displacement = operator.on_grid(fields)
    density = np.concatenate(_energy_terms(displacement, operator.multiply(displacement)), axis=1).sum(axis=1)
    return np.asarray(density / density.mean(axis=(1, 2), keepdims=True))


def absorbed_tail_losses(modes: SupercellModes) -> Floats:
    """Return an estimate of the spurious 1/Q that the absorber adds to each mode, or zeros without one.

    The absorber is meant for the light that leaks along the film in the other polarisation, but the mode's
    own evanescent tail has a part in that polarisation too. That part is taken to be the same fraction of the
    energy as it is inside the absorber's inner boundary.
    """
    operator = modes.operator
    if operator.absorber is None:
        return np.zeros(len(modes))
    displacement, eta = operator.on_grid(modes.fields), invert_tensor(operator.epsilon)
    total, other = (
        np.concatenate(_energy_terms(parts, tensor_product(eta, parts)), axis=1).sum(axis=1)
        for parts in (displacement, combine_depths(operator.absorbed_parts, displacement))
    )
    inside = operator.absorber == 1
    fractions = other[:, inside].sum(axis=1) / np.maximum(total[:, inside].sum(axis=1), 1e-30)
    absorbed = (total * -operator.absorber.imag).sum(axis=(1, 2)) / total.sum(axis=(1, 2))
    return np.asarray(_TAIL_INTERFERENCE * fractions * absorbed)


def overlap(first: Fields, second: Fields) -> float:
    """Return |⟨first, second⟩| divided by both norms, which is 1 for parallel fields."""
    return float(abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second))


def is_confined(operator: SupercellOperator, fields: Fields) -> Bools:
    """Return whether each field has little energy on the rim, along every axis but a waveguide's own.

    The limit on the mean energy density there is `_MAX_RIM_DENSITY`.
    """
    geometry, densities = operator.structure.geometry, energy_density(operator, fields)
    confined = np.ones(len(fields), bool)
    for index, axis in enumerate(operator.axes):
        if not axis.travelling:
            inner = geometry.extent[index] + geometry.lattice_shift[index]
            rim = np.abs(axis.positions) > inner + _RIM_START * (axis.length / 2 - inner)
            confined &= densities.mean(axis=1 + index)[:, rim].mean(axis=1) < _MAX_RIM_DENSITY
    return confined


def is_bound(modes: SupercellModes) -> Bools:
    """Return whether each mode has converged and is confined to the defect."""
    return is_confined(modes.operator, modes.fields) & (modes.errors < MAX_ITERATION_ERROR)


def fit_tails(
    operator: SupercellOperator, density: Floats
) -> tuple[EvanescentTail | None, EvanescentTail | None]:
    """Return the tails along x and y of an energy density with shape (y, x) and a mean of 1.

    There is none along a waveguide or across a nanobeam. The exponential passes through the energy at 40% and
    80% of the way from the defect to the boundary, which avoids both the near field and the periodic image.
    Its decay rate is at least 0.01 per period.
    """
    geometry = operator.structure.geometry

    def fit(index: int, step: float) -> EvanescentTail | None:
        axis, inner = operator.axes[index], geometry.extent[index] + geometry.lattice_shift[index]
        if axis.travelling or axis.pml_thickness:
            return None
        margin, profile = axis.length / 2 - inner, density.mean(axis=index) * step / axis.length
        near, far = inner + 0.4 * margin, inner + 0.8 * margin
        # Averaging over two periods removes the beat of the band edge's standing wave.
        windows = (np.abs(np.abs(axis.positions) - middle) < step for middle in (near, far))
        near_fraction, far_fraction = (max(float(profile[window].mean()), 1e-30) for window in windows)
        decay = max(np.log(near_fraction / far_fraction) / (far - near), 0.01)
        # The mean of an exponential over such a window exceeds its central value by sinh(x)/x.
        return EvanescentTail(far, far_fraction * decay * step / np.sinh(decay * step), decay)

    return fit(0, geometry.pitch), fit(1, geometry.row_height)


def mode_volumes(modes: SupercellModes) -> Floats:
    """Return each mode's volume ∫ ε|E|² dV / max ε|E|², in units of a³. In 2D it is an area, in a².

    The integral includes the claddings, and the maximum is sought in the film. First-order perturbation
    theory for a uniform scaling of ε shows that the integral is ω² x† M x.
    """
    operator, frequencies = modes.operator, modes.frequencies.real
    x, y = operator.axes
    mass = operator.linearize(float(frequencies.mean()))[1]
    totals = frequencies**2 * np.abs(_inner_products(operator, modes.fields, mass(modes.fields)))
    peaks = peak_energy_densities(operator, modes.fields)
    volumes = totals / peaks * x.length / len(x.positions) * y.length / len(y.positions)
    return np.asarray(volumes / (2 * np.pi))  # The polynomials' z is in units of a/2π.


def peak_energy_densities(operator: SupercellOperator, fields: Fields) -> Floats:
    """Return each field's greatest E·D* in the film."""
    peaks = [layer.energy_density.max(axis=(1, 2, 3)) for layer in layer_samples(operator, fields)]
    return np.asarray(np.max(peaks, axis=0))


@dataclass(frozen=True, eq=False)
class LayerSamples:
    """D and E at some heights in one layer of the film, each as three components (fields, heights, y, x).

    `polynomials` holds the values (heights, polynomials) of those of s, and of those of h.
    """

    polynomials: ComponentMatrices
    displacement: list[Fields]
    electric: list[Fields]
    is_patterned: bool

    @property
    def energy_density(self) -> Floats:
        """E·D*, with the shape (fields, heights, y, x)."""
        return np.asarray(np.sum(_energy_terms(self.displacement, self.electric), axis=0))


def layer_samples(operator: SupercellOperator, fields: Fields) -> Iterator[LayerSamples]:
    """Yield the fields in each layer, at evenly spaced heights, or at Gauss points if its walls slope."""
    depth, displacement = operator.depth, operator.on_grid(fields)
    film, heights = depth.film, depth.s.heights
    for index, layer in enumerate(film.stack(1.0)):
        is_patterned = index == len(film.layers_above)
        # The samples keep clear of the interfaces by a rounding error, since D may jump there.
        z = np.interp(np.linspace(1e-9, 1 - 1e-9, _PEAK_SAMPLES), (0, 1), heights[index : index + 2])
        if is_patterned and film.slope:
            z = heights[index] - 2 * np.pi * np.array(operator.sampling.depths)
        elif depth.sector and is_patterned:  # A mirror in z makes the lower half redundant.
            z = z[: _PEAK_SAMPLES // 2 + 1]
        polynomials = depth.s.at(z).T, depth.h.at(z).T
        parts = combine_depths(polynomials, displacement)
        if is_patterned:
            electric = tensor_product(match_precision(fields, operator.eta), parts)
        else:
            electric = [part / layer.epsilon for part in parts]
        yield LayerSamples(polynomials, parts, electric, is_patterned)


def first_order_shifts(modes: SupercellModes, others: list[SupercellOperator]) -> Floats:
    """Return Δln ω of each mode under each of the operators `others`, with shape (others, modes).

    They must have the same basis as the modes' own operator, and differ from it only slightly. By the
    Hellmann–Feynman theorem, Δln ω = x† ΔT x / (2 ω² x† M x).
    """
    operator, fields, frequency = modes.operator, modes.fields, float(modes.frequencies.real.mean())
    local, mass = operator.linearize(frequency)
    before = operator.stiffness(fields) + local(fields)
    after = (other.stiffness(fields) + other.linearize(frequency)[0](fields) for other in others)
    changes = [_inner_products(operator, fields, product - before) for product in after]
    mode_norms = 2 * modes.frequencies.real**2 * _inner_products(operator, fields, mass(fields))
    return np.asarray((np.reshape(changes, (len(others), len(fields))) / mode_norms).real)


def mode_profile(mode: SupercellModes, extent: tuple[float, float]) -> ModeProfile:
    """Return a single mode's field, for |x| and |y| up to `extent`.

    The vertical section has 41 heights, and reaches one period beyond each interface of the film.

    For each plane wave Hz ∝ q S⁻¹ s and Dz ∝ q h, and both decay as exp(−χ|z|) outside the film.
    """
    operator, frequency = mode.operator, float(mode.frequencies[0].real)
    depth, is_te, count = operator.depth, operator.structure.polarization == "TE", len(operator.depth.s)
    profiles = operator.linearize(frequency)[0](mode.fields)[0, :count] if is_te else mode.fields[0, count:]
    x, y = (np.linspace(-limit, limit, 2 * round(limit / _PROFILE_STEP) + 1) for limit in extent)
    family = 0 if is_te else 1
    x_basis, y_basis = operator.axes[0].at(x)[family], operator.axes[1].at(y)[family]
    polynomials, faces = depth.s if is_te else depth.h, depth.s.heights[[-1, 0]]

    def amplitudes(z: float) -> Fields:
        """Return the amplitudes (x, y) of the basis functions at the height `z`, in periods."""
        nearest = np.clip([2 * np.pi * z], *faces)
        values = operator.q * (polynomials.at(nearest)[:, 0] @ profiles)
        if outside := abs(2 * np.pi * z - nearest[0]):
            values = values * np.exp(-outside * operator.decay_constants(frequency)[-1 if z < 0 else 0])
        return np.asarray(operator.to_table(values, family))

    in_plane = y_basis @ (x_basis @ amplitudes(0.0)).T
    # The search runs backwards, so that of several equal peaks the one at positive x and y is chosen.
    row, column = np.unravel_index(np.abs(in_plane[::-1, ::-1]).round(9).argmax(), in_plane.shape)
    row, peak = len(y) - 1 - row, in_plane[-1 - row, -1 - column]
    z = np.linspace(-1, 1, 41 if operator.structure.film else 0) * (np.abs(faces).max() / (2 * np.pi) + 1)
    in_depth = np.reshape([x_basis @ (amplitudes(height) @ y_basis[row]) for height in z], (len(z), len(x)))
    return ModeProfile(x, y, z, float(y[row]), (in_plane / peak).real, (in_depth / peak).real)


def _energy_terms(displacement: list[Fields], electric: list[Fields]) -> list[Floats]:
    """Return the three terms of E·D*, one for each component."""
    return [(d.conj() * e).real for d, e in zip(displacement, electric, strict=True)]


def _inner_products(operator: SupercellOperator, fields: Fields, right: Fields) -> Fields:
    """Return x† y for each field x and the matching field y of `right`."""
    return np.asarray((operator.dual(fields) * right.reshape(len(fields), -1)).sum(axis=1, dtype=complex))
