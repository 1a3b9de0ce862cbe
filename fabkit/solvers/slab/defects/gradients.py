"""A cavity mode's frequency, loss and volume at a fixed discretisation, with their analytic gradients.

Between standing waves the operator T(ω) is complex symmetric, so a change ΔT moves the complex frequency by

    Δ(ω²) = xᵀ ΔT x / xᵀ M x,        M = −∂T/∂ω²,

and with it the loss 1/Q = −2 Im ω / Re ω. For a change of η = 1/ε this is a sum over the grid, whose weights
are the *sensitivities*. `holes` pulls them back to every hole at once. Any other parameter costs two more
operators, but no solve. The mode volume depends on the field at its peak, and so needs one adjoint solve.

All arrays of three *figures* hold ln Re ω, 1/Q and ln V, for the volume V in units of a³.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.geometry.defects import SiteIndex
from fabkit.solvers.numerics.linalg import Fields, to_double_precision
from fabkit.solvers.permittivity.layered import combine_depths
from fabkit.solvers.slab.defects.discretization import Discretization
from fabkit.solvers.slab.defects.driven import DrivenSolver
from fabkit.solvers.slab.defects.holes import (
    eta_sensitivity,
    hole_patches,
    mirror_image,
    products_by_component,
)
from fabkit.solvers.slab.defects.iteration import SupercellModes
from fabkit.solvers.slab.defects.observables import layer_samples
from fabkit.solvers.slab.defects.operator import SupercellOperator, build_operator
from fabkit.solvers.slab.defects.supercell import DefectStructure, Supercell

_LOSS_FRACTION = 1e-7
"""A field's squared error is brought under this fraction of 1/Q.

The gradient of 1/Q is of first order in the radiated field, whose squared size is about 1/Q. This leaves it
right to 1%, whereas a hundred times this value left the smaller derivatives 10% off.
"""
_TOLERANCES = 3e-12, 1e-10
"""The limits on that squared error. Single precision cannot reach much less than the first."""
_FREQUENCY_STEP = 1e-3
"""The relative step of derivatives with respect to ω, which are taken of arrays in single precision."""
_ADJOINT_TOLERANCE = 1e-5
"""The squared relative error of the adjoint field of the mode volume."""


@dataclass(frozen=True, eq=False)
class _Resonance:
    """One mode under one boundary condition, in double precision."""

    mode: SupercellModes

    @cached_property
    def field(self) -> Fields:
        return to_double_precision(self.mode.fields)

    @cached_property
    def on_grid(self) -> list[Fields]:
        return self.mode.operator.on_grid(self.field)

    def local_products(
        self, left: Fields, frequency: float, operator: SupercellOperator | None = None
    ) -> Complexes:
        """Return leftᵀ L x and leftᵀ M x, for the blocks of `SupercellOperator.linearize` at `frequency`."""
        blocks = (operator or self.mode.operator).linearize(frequency)
        return np.array([np.sum(left * block(self.field)) for block in blocks])

    @cached_property
    def frequency(self) -> complex:
        """The complex a/λ, with T evaluated at its real part and not where the iteration linearised it."""
        real, operator = float(self.mode.frequencies[0].real), self.mode.operator
        local, mass = self.local_products(self.field, real)
        return complex(
            np.sqrt(real**2 + (np.sum(self.field * operator.stiffness(self.field)) + local) / mass)
        )

    @cached_property
    def slopes(self) -> Complexes:
        """The derivatives of xᵀ L x and xᵀ M x with respect to ln ω."""
        higher, lower = (self.frequency.real * (1 + sign * _FREQUENCY_STEP) for sign in (1, -1))
        difference = self.local_products(self.field, higher) - self.local_products(self.field, lower)
        return np.asarray(difference / (2 * _FREQUENCY_STEP))

    def changes(self, stiffness_change: Fields, mass_change: complex = 0) -> Floats:
        """Return the changes of ln Re ω and of 1/Q, stacked, for changes of xᵀ T x and xᵀ M x at a fixed ω.

        The frequency is ω² = ω₀² + xᵀ T x / xᵀ M x at a real ω₀, which moves with Re ω. That motion changes
        the radiation too, so its exact effect on both products is included.
        """
        real, (local_slope, mass_slope) = self.frequency.real, self.slopes
        mass, offset = self.local_products(self.field, real)[1], self.frequency**2 - real**2
        direct, slope = (
            (stiffness_change - offset * mass_change) / mass,
            (local_slope - offset * mass_slope) / mass,
        )
        log_shift = -direct.real / slope.real
        return np.array([log_shift, -(direct.imag + (slope.imag - 2 * offset.imag) * log_shift) / real**2])

    def operator_change(self, left: Fields, operators: Sequence[SupercellOperator]) -> Complexes:
        """Return the differences of leftᵀ T x and of leftᵀ M x between two operators."""
        first, second = (
            self.local_products(left, self.frequency.real, each)
            + np.array([np.sum(left * each.stiffness(self.field)), 0])
            for each in operators
        )
        return np.asarray(first - second)


@dataclass(frozen=True, eq=False)
class CavityGradients:
    """A mode in one discretisation, with antiperiodic boundaries and then with periodic ones.

    The frequency and the loss are means over the boundary conditions, as in `cavity`. The volume and its
    derivatives are NaN unless `has_volume` is set.
    """

    discretization: Discretization
    supercell: Supercell
    modes: Sequence[SupercellModes]
    has_volume: bool

    @cached_property
    def _resonances(self) -> list[_Resonance]:
        return [_Resonance(mode) for mode in self.modes]

    @cached_property
    def figures(self) -> Floats:
        """The mode's ln Re ω, 1/Q and ln V."""
        frequencies = np.array([each.frequency for each in self._resonances])
        volume = self._log_volume(self.modes[0].operator) if self.has_volume else np.nan
        return np.array(
            [np.log(frequencies.real).mean(), np.mean(-2 * frequencies.imag / frequencies.real), volume]
        )

    def first_condition(self) -> "CavityGradients":
        """Return the solution under the antiperiodic boundary condition alone, without the volume."""
        return replace(self, modes=self.modes[:1], has_volume=False)

    def hole_gradients(self, sites: Sequence[SiteIndex]) -> dict[SiteIndex, Floats]:
        """Return the derivatives (figures, motions) for each site's hole, while all the others stay put."""
        if not sites:
            return {}
        geometry, parities = self.supercell.structure.geometry, self.discretization.parities
        images = {site: mirror_image(geometry, site, parities) for site in sites}
        patches = hole_patches(
            self.supercell, self.modes[0].operator, list({one for one, _ in images.values()})
        )
        shifts = [
            each.changes(eta_sensitivity(each.mode.operator, each.on_grid, each.on_grid))
            for each in self._resonances
        ]
        mean = np.mean(shifts, axis=0)
        volume = self._volume_sensitivity(shifts[0][0]) if self.has_volume else np.full(mean[0].shape, np.nan)
        # The stored part of the grid stands for all its mirror images, of which one hole changes only one.
        sensitivities = np.array([*mean, volume]) / 2 ** np.count_nonzero(parities)
        gradients = {site: patch.gradient(sensitivities) for site, patch in patches.items()}
        return {site: gradients[image] * (*signs, 1) for site, (image, signs) in images.items()}

    def difference(self, first: DefectStructure, second: DefectStructure) -> Floats:
        """Return the figures of one structure less those of another, both being close to the solved one."""
        shifts, volume = [], np.nan
        for each, boundaries in zip(self._resonances, _conditions(self.discretization), strict=False):
            others = [replace(boundaries, structure=structure) for structure in (first, second)]
            operators = [
                build_operator(one.supercell, one.axes, one.degree, one.radiation_cutoff, each.mode.operator)
                for one in others
            ]
            shifts.append(each.changes(*each.operator_change(each.field, operators)))
            if self.has_volume and len(shifts) == 1:
                volume = self._log_volume(operators[0]) - self._log_volume(operators[1])
                volume += (
                    self._volume_slope * shifts[0][0] + each.operator_change(self._adjoint, operators)[0].real
                )
        return np.append(np.mean(shifts, axis=0), volume)

    def _log_volume(self, operator: SupercellOperator) -> float:
        """Return ln V of the solved field and frequency under an operator, as `mode_volumes` does."""
        first, (x, y) = self._resonances[0], operator.axes
        total = (
            abs(first.local_products(first.field, first.frequency.real, operator)[1])
            * first.frequency.real**2
        )
        peak = max(layer.energy_density.max() for layer in layer_samples(operator, first.field))
        return float(
            np.log(total / peak * x.length / len(x.positions) * y.length / len(y.positions) / (2 * np.pi))
        )

    @cached_property
    def _volume_slope(self) -> float:
        """∂ln V/∂ln ω at a fixed field."""
        first = self._resonances[0]
        return float(2 + (first.slopes[1] / first.local_products(first.field, first.frequency.real)[1]).real)

    @cached_property
    def _peak(self) -> tuple[Fields, Floats]:
        """The derivatives of ln p, for the peak energy density p, with respect to the field and to η."""
        first, operator = self._resonances[0], self.modes[0].operator
        layer = max(layer_samples(operator, first.field), key=lambda layer: layer.energy_density.max())
        density = layer.energy_density
        weights = np.zeros(density.shape)
        weights.flat[density.argmax()] = 1 / density.max()
        to_polynomials = layer.polynomials[0].T, layer.polynomials[1].T
        source = operator.from_grid(
            combine_depths(to_polynomials, [2 * weights * e.conj() for e in layer.electric])
        )
        direct = np.zeros(operator.eta.shape)
        if layer.is_patterned:
            weighted = [weights * d.conj() for d in layer.displacement]
            direct = products_by_component(weighted, layer.displacement, operator.eta.shape).real
        return source, direct

    @cached_property
    def _adjoint(self) -> Fields:
        """The field λ for which the field's own change under ΔT adds Re λᵀ ΔT x to ln V."""
        mode = self.modes[0]
        solver = DrivenSolver(mode.operator, self._resonances[0].frequency.real, mode.fields)
        return to_double_precision(solver.solve(self._peak[0], _ADJOINT_TOLERANCE)[0])

    def _volume_sensitivity(self, frequency_sensitivity: Floats) -> Floats:
        """Return the derivative of ln V with respect to η at each point."""
        operator = self.modes[0].operator
        through_field = eta_sensitivity(
            operator, operator.on_grid(self._adjoint), self._resonances[0].on_grid
        )
        return np.asarray(through_field.real - self._peak[1] + self._volume_slope * frequency_sensitivity)


def _conditions(discretization: Discretization) -> list[Discretization]:
    """Return the discretisation with antiperiodic boundaries all round, and with periodic ones.

    Their mean cancels the coupling to the four nearest images, which leaves those on the diagonals.
    """
    conditions = discretization.boundary_conditions()
    return [conditions[0], conditions[-1]]


def follow_with_gradients(
    discretization: Discretization,
    guesses: Sequence[SupercellModes],
    ratio: float,
    has_volume: bool,
    count: int = 2,
) -> CavityGradients:
    """Converge a mode under the first `count` boundary conditions, from a guess for each or a single one.

    Its frequency is expected at about `ratio` times that of the guesses. The caller must check that the modes
    have converged, and are the ones that it meant.
    """
    loss = abs(np.mean([guess.losses[0] for guess in guesses])) if discretization.structure.film else 1.0
    tolerance = float(np.clip(_LOSS_FRACTION * loss, *_TOLERANCES))
    supercell, conditions = (
        replace(discretization.supercell, kept={}),
        _conditions(discretization)[:count],
    )
    # This fills the structure's cache of η, which the concurrent solves would otherwise each compute.
    build_operator(supercell, discretization.axes, discretization.degree, discretization.radiation_cutoff)

    def solve(index: int) -> SupercellModes:
        return conditions[index].follow(guesses[index % len(guesses)], ratio=ratio, tolerance=tolerance)

    modes = discretization.parallel_map(solve, range(len(conditions)), float(guesses[0].frequencies[0].real))
    return CavityGradients(discretization, supercell, modes, has_volume)
