"""A waveguide's cutoff and slow-light band, with their derivatives with respect to the free parameters.

The first band is tracked along k in one supercell, on one grid. The Hellmann–Feynman theorem gives the
derivative of its frequency at each k with respect to each parameter. Every figure, the group index included,
is a function of the spline through those frequencies, and its gradient follows by the chain rule. Frequencies
are a/λ, and k is in units of 2π over the period along the waveguide.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.interpolate import make_interp_spline

from fabkit.core.arrays import Floats
from fabkit.core.threads import single_blas_thread
from fabkit.crystals.bands.dispersion import Dispersion
from fabkit.crystals.bands.period import COARSE_ACCURACY, material_wavelength_nm
from fabkit.crystals.defects.slow_light import MAX_LOSS, SAMPLES, SampledBand, best_group_index
from fabkit.crystals.defects.solve import (
    correct_frequencies,
    host_gaps,
    project_bands,
    projected_gap,
    solve_host_crystal,
)
from fabkit.crystals.defects.structure import DefectModel
from fabkit.geometry.cell import EllipticRegion
from fabkit.geometry.from_spec import given_period_nm
from fabkit.search.gradient_model import Evaluation, LostModeError
from fabkit.search.parameters import Parameter, with_values
from fabkit.search.perturbation import perturbed_designs
from fabkit.solvers.slab.defects.band_tracking import (
    K_STEP,
    band_shifts,
    follow_mode,
    guided_limit,
    track_band,
    wavenumber,
)
from fabkit.solvers.slab.defects.discretization import RESOLUTIONS, ReferenceMode, initial_discretizations
from fabkit.solvers.slab.defects.waveguide import first_band_mode
from fabkit.spec.defects import Defect
from fabkit.spec.lattice import LatticeSpec

SMOOTH_PRODUCT = "smooth_group_index_bandwidth_product"
"""The key of `SampledBand.smooth_product`, which is maximised in place of n_g Δλ/λ itself."""
_CHAIN_RULE_STEP = 1e-3
"""The fraction of each frequency shift over which the figures, which cost little, are differenced."""


@dataclass(frozen=True, eq=False)
class _Band:
    """The solver's a/λ at ascending `k`, at one period and with each ε at one wavelength.

    Attributes:
        derivatives: ∂ln ω/∂ln ε at each k, by the label of each dispersive material.
        light_line: the slope of the highest guided a/λ against k, which is infinite in 2D.
        dispersion: the table of the materials, in units of the period `table_period_nm`.
    """

    k: Floats
    frequencies: Floats
    period_nm: float
    pitch: float
    light_line: float
    derivatives: Mapping[Hashable, Floats]
    dispersion: Dispersion | None
    table_period_nm: float

    def shifted(self, log_shifts: Floats, log_period_change: float) -> "_Band":
        """Return the band after these changes in ln(a/λ) at each k and in ln a."""
        period_nm = self.period_nm * math.exp(log_period_change)
        return replace(self, frequencies=self.frequencies * np.exp(log_shifts), period_nm=period_nm)

    def sample(self) -> SampledBand:
        """Return the band corrected for dispersion, from a quintic spline that is even about k = 0 and 0.5.

        If the light line ends the band, the spline is continued up to it, so that the end moves continuously.
        """
        k, ratio = self.k, self.period_nm / self.table_period_nm
        frequencies = correct_frequencies(self.frequencies, self.derivatives, self.dispersion, ratio)
        images = [k, *[-k] * int(k[0] == 0), *[1 - k] * int(k[-1] == 0.5)]
        nodes, indices = np.unique(np.concatenate(images).round(9), return_index=True)
        spline = make_interp_spline(nodes, frequencies[indices % len(k)], min(5, len(nodes) - 1))
        start = k[0]
        if math.isfinite(self.light_line):
            distance = (self.light_line * start - self.frequencies[0]) / (self.light_line - spline(start, 1))
            start -= distance if 0 < distance < 2 * K_STEP else 0
        samples = np.linspace(start, k[-1], SAMPLES)
        return SampledBand(samples, spline(samples), spline(samples, 1) * self.pitch)

    def figures(self, group_index: float, smooth_group_index: float) -> dict[str, float]:
        """Return the figures that the band has, for these nominal group indices."""
        sampled = self.sample()
        figures = {"group_index_bandwidth_product": 0.0, "slow_light_bandwidth_nm": 0.0}
        figures[SMOOTH_PRODUCT] = sampled.smooth_product(smooth_group_index)
        if self.k[-1] == 0.5:
            figures["cutoff_nm"] = self.period_nm / sampled.frequencies[-1]
        if slow := sampled.widest_range(group_index):
            figures["group_index_bandwidth_product"] = slow.product
            figures["slow_light_frequency"] = slow.center
            figures["slow_light_center_nm"] = self.period_nm / slow.center
            figures["slow_light_bandwidth_nm"] = self.period_nm / slow.center * slow.relative_width
        return figures


@dataclass(frozen=True, eq=False)
class _State:
    """What the evaluation of one design passes to that of the next.

    Attributes:
        mode: the mode at the band's last k, in the model's fixed discretisation.
        model: the design that was solved.
        dispersion: the table of the materials, in units of the period `table_period_nm`.
        values, log_gradient: the parameters, and the derivatives of the mode's ln(a/λ) with respect to them.
    """

    mode: ReferenceMode
    model: DefectModel
    dispersion: Dispersion | None
    table_period_nm: float
    values: Floats
    log_gradient: Floats


@dataclass(frozen=True, eq=False)
class WaveguideModel:
    """The `GradientModel` of the first band of the first waveguide. The spec may not choose its period."""

    spec: LatticeSpec
    parameters: Sequence[Parameter]

    KEYS: ClassVar = (
        "cutoff_nm",
        "slow_light_center_nm",
        "slow_light_bandwidth_nm",
        "slow_light_frequency",
        "group_index_bandwidth_product",
        SMOOTH_PRODUCT,
    )

    def evaluate(self, values: Floats, nearby: Evaluation | None) -> Evaluation:
        """Return the figures of the design with these values, following the band of a `nearby` design."""
        design = with_values(self.spec, self.parameters, values.tolist())
        perturbed = perturbed_designs(self.spec, self.parameters, values)
        with single_blas_thread():
            state = (
                _follow(nearby.state, design, values)
                if nearby
                else _search(design, perturbed.designs, values)
            )
            points, band = _track(state)
            models = [_model_of(other, state.model) for other in perturbed.designs]
            shifts = perturbed.differences(band_shifts(points, [model.structure for model in models]))
        period_changes = perturbed.differences(np.log([model.period_nm or 1.0 for model in models]))
        group_indices = self._group_indices(band)
        figures = band.figures(*group_indices)
        moved_bands = [
            band.shifted(_CHAIN_RULE_STEP * shift, _CHAIN_RULE_STEP * change)
            for shift, change in zip(shifts, period_changes, strict=True)
        ]
        moved, steps = (
            [one.figures(*group_indices) for one in moved_bands],
            _CHAIN_RULE_STEP * perturbed.spans,
        )
        gradients = {
            key: np.array([other.get(key, value) - value for other in moved]) / steps
            for key, value in figures.items()
        }
        state = replace(state, values=values, log_gradient=shifts[:, -1] / perturbed.spans)
        samples, *moved_samples = (np.array(astuple(one.sample())) for one in (band, *moved_bands))
        slopes = (np.stack(moved_samples, axis=-1) - samples[..., None]) / steps

        def predict(other: Floats) -> float:
            """Return the smooth product of the band that is extrapolated linearly to other values."""
            return SampledBand(*(samples + slopes @ (other - values))).smooth_product(group_indices[1])

        return Evaluation(figures, gradients, state, predict)

    def _group_indices(self, band: _Band) -> tuple[float, float]:
        """Return the nominal group index of the slow-light band, and that of its smooth counterpart."""
        if (asked := self.spec.slow_light_group_index) is not None:
            return asked, asked
        sampled = band.sample()
        smooth = best_group_index(sampled.smooth_product)
        return getattr(sampled.widest_range(None), "group_index", smooth), smooth


def _search(design: LatticeSpec, perturbed: Sequence[LatticeSpec], values: Floats) -> _State:
    """Find the first band of a design without an earlier one, and choose the discretisation.

    The supercell keeps its mirror symmetry only if all the `perturbed` designs do. A grid of 16 points per
    period gives the group index to about 1% between round holes. Other shapes, or a tighter `bands.accuracy`,
    get 24.
    """
    period_nm, wavelength_nm = given_period_nm(design), material_wavelength_nm(design)
    host = solve_host_crystal(design, period_nm, wavelength_nm, max(design.bands.accuracy, COARSE_ACCURACY))
    for polarization, gap in host_gaps(host).items():
        model = DefectModel(design, _first_waveguide(design), polarization, period_nm, wavelength_nm)
        window, geometry = (gap.lower, gap.upper), model.structure.geometry
        is_round = all(isinstance(shape, EllipticRegion) for shape in geometry.motif.shapes)
        sector = max(initial_discretizations(model.structure, window), key=lambda one: one.reported_parities)
        sector = replace(
            sector, resolution=RESOLUTIONS[1 if is_round and design.bands.accuracy >= 1e-3 else 2]
        )
        sector = replace(sector, grid=sector.supercell.grid_shape(sector.resolution))
        if not all(_model_of(other, model).structure.geometry.mirrors[1] for other in perturbed):
            sector = replace(sector, parities=(0, 0))
        gap_at_k = partial(projected_gap, project_bands(host, polarization), gap.below[polarization], window)
        if (mode := first_band_mode(sector, window, gap_at_k)) is not None:
            dispersion = host.dispersion and host.dispersion.smoothed(mode.frequency)
            return _State(mode, model, dispersion, period_nm or 1.0, values, np.zeros(len(values)))
    raise LostModeError("The waveguide has no guided band in a band gap of the crystal.")


def _follow(nearby: _State, design: LatticeSpec, values: Floats) -> _State:
    """Return the state with its mode followed into another design, from the first-order estimate of a/λ."""
    old, model = nearby.mode, _model_of(design, nearby.model)
    guess = old.frequency * math.exp(nearby.log_gradient @ (values - nearby.values))
    mode = follow_mode(old, replace(old.discretization, structure=model.structure), wavenumber(old), guess)
    if mode is None:
        raise LostModeError("The waveguide's band has left the band gap, or is mixed with another band.")
    return replace(nearby, mode=mode, model=model)


def _track(state: _State) -> tuple[list[ReferenceMode], _Band]:
    """Return the modes along the band as far as it is guided and does not leak, and the band itself."""
    model, points = state.model, track_band(state.mode, lambda k: (0.0, math.inf), MAX_LOSS)
    if len(points) < 4:
        raise LostModeError("The waveguide's band is guided without leakage over too short a range of k.")
    labels = list(state.dispersion.log_changes) if state.dispersion else []
    steps = model.perturbations(state.dispersion) if labels else {}
    shifts = band_shifts(points, [steps[label][0] for label in labels])
    derivatives: dict[Hashable, Floats] = {
        label: shift / steps[label][1] for label, shift in zip(labels, shifts, strict=True)
    }
    k, frequencies = np.transpose([(wavenumber(point), point.frequency) for point in points])
    geometry = model.period_nm or 1.0, model.structure.geometry.pitch, guided_limit(model.structure, 1.0)
    return points, _Band(k, frequencies, *geometry, derivatives, state.dispersion, state.table_period_nm)


def _first_waveguide(design: LatticeSpec) -> Defect:
    return next(defect for defect in design.defects if defect.is_waveguide)


def _model_of(design: LatticeSpec, like: DefectModel) -> DefectModel:
    """Return the first waveguide of a design, with the polarisation and the wavelength of a similar one."""
    return replace(like, spec=design, defect=_first_waveguide(design), period_nm=given_period_nm(design))
