"""The response of a cavity mode to small, independent errors in the positions and sizes of its holes.

Let δ hold the errors in all the holes' motions (see `holes`), and let the columns of B be the sources
(∂T/∂δ) x that each drives with the mode x. To second order, the complex frequency changes by

    Δ(ω²) = (xᵀ B δ − δᵀ Bᵀ G B δ) / xᵀ M x,

where G is the Green's function T⁻¹ without the mode's own pole. The first term shifts the wavelength. The
imaginary part of the second is the power that the errors scatter out of the cavity, which is a positive
quadratic form in δ, and the imaginary part of the first is its interference with the cavity's own radiation.
One driven solve for each column therefore serves any number of samples, and counts every loss channel.

Disorder has no symmetry, but each error splits into parts that are even or odd under each of the cavity's
mirrors. Those drive the four symmetry sectors independently.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.progress import tracked_map
from fabkit.geometry.defects import SiteIndex
from fabkit.solvers.numerics.linalg import Fields, batch_slices, flatten_fields
from fabkit.solvers.permittivity.layered import combine_depths, tensor_product
from fabkit.solvers.slab.defects.discretization import (
    COARSE_MODEL_ERROR,
    RESOLUTIONS,
    Discretization,
    ReferenceMode,
)
from fabkit.solvers.slab.defects.driven import DrivenSolver
from fabkit.solvers.slab.defects.gradients import CavityGradients
from fabkit.solvers.slab.defects.holes import HolePatch, hole_patches, mirror_image
from fabkit.solvers.slab.defects.iteration import SupercellModes
from fabkit.solvers.slab.defects.observables import SAME_MODE_OVERLAP, is_bound

_INTENSITY_FRACTION = 0.98
"""The holes whose scattering is solved have this fraction of the mode's intensity on all the sidewalls. The
result is scaled up for the rest."""
_MAX_HOLES = 150
"""The most holes whose scattering is solved, counting every mirror image. Each takes three solves."""
_TOLERANCE = 1e-3
"""The relative error of each bᵀ G b. A tenth of it changes an L3's loss by 0.1%, and ten times it by 20%."""
_BATCH_AMPLITUDES = 400_000
"""The number of unknowns in the sources that are solved together. It bounds the memory."""
_NEAR_DETUNING = 0.005
"""A bound mode within this relative detuning is too close for perturbation theory, and is left out of G."""
_PROBES = 3
"""The random sources in each sector that are solved again on a finer grid and under the other boundary
conditions. They correct the loss for the grid, and for interference between the supercell's images."""
_BASE_ERROR = 0.07
"""The relative error of the scattering loss that the probes do not show, as found beside full solves."""
_RANK_CUTOFF = 1e-3
"""Patterns of errors that scatter less than this fraction of the strongest one's power are too inaccurate for
their interference with the cavity's own radiation to be computed."""


@dataclass(frozen=True, eq=False)
class NearMode:
    """Another mode near the main one: its relative detuning, and the RMS coupling Δω/ω that disorder adds."""

    detuning: float
    coupling: float


@dataclass(frozen=True, eq=False)
class DisorderResponse:
    """A mode's frequency and loss, as functions of the errors u in units of their standard deviations.

    Attributes:
        sites: the holes. Each has three errors, in x, in y and in size.
        frequency_gradient: ∂ln ω/∂u, with the shape (sites, 3).
        amplitudes: the scattered amplitudes (channels, sites, 3), whose squares add to 1/Q.
        ideal_amplitudes: those of the perfect cavity, (channels,).
        other_loss: the rest of the perfect cavity's 1/Q, with which no error interferes.
        loss_error: the estimated relative error of the scattering loss.
    """

    sites: Sequence[SiteIndex]
    frequency_gradient: Floats
    amplitudes: Floats
    ideal_amplitudes: Floats
    other_loss: float
    loss_error: float
    near_modes: Sequence[NearMode]

    def sample(self, errors: Floats) -> tuple[Floats, Floats]:
        """Return Δln ω and the radiative 1/Q for each set of errors (samples, sites, 3)."""
        amplitudes = self.ideal_amplitudes + np.tensordot(errors, self.amplitudes, ((1, 2), (1, 2)))
        return np.tensordot(errors, self.frequency_gradient), self.other_loss + (amplitudes**2).sum(axis=1)


def disorder_response(reference: ReferenceMode, loss: float, deviations: Floats) -> DisorderResponse:
    """Return the response of a converged mode, whose radiative 1/Q is `loss`.

    `deviations` holds the standard deviations of a hole's x and y, in periods, and of its scale factor. The
    frequency's gradient comes from the mode's own grid, and the scattering from the coarsest one.
    """
    fine, geometry = reference.discretization, reference.discretization.structure.geometry
    sites = [site for site in geometry.sites(fine.columns, fine.rows) if geometry.change(*site).scale > 0]
    by_site = _gradients(fine, reference.mode).hole_gradients(sites)
    frequency_gradient = np.array([by_site[site][0] for site in sites])

    # The shift with a hole's size is proportional to the intensity on its sidewall.
    intensities = np.abs(frequency_gradient[:, 2])
    order = np.argsort(-intensities, kind="stable")
    count = min(
        np.searchsorted(np.cumsum(intensities[order]), _INTENSITY_FRACTION * intensities.sum()), _MAX_HOLES
    )
    images = [mirror_image(geometry, site, fine.parities) for site in sites]
    solved = list(dict.fromkeys(images[index][0] for index in order[: count + 1]))
    is_solved = np.array([image in solved for image, _ in images])

    coarse, finer = (replace(fine, resolution=min(each, fine.resolution)) for each in RESOLUTIONS[:2])
    grids = fine.parallel_map(
        lambda each: _Grid(each, reference, solved, deviations),
        [*coarse.boundary_conditions()[: None if loss else 1], finer],
        reference.frequency,
    )
    characters = list(itertools.product(*((1, -1) if parity else (1,) for parity in fine.parities)))
    sectors = tracked_map(
        "Scattering by disorder",
        lambda character: _scatter(grids, character),
        characters,
        lambda function, items: fine.parallel_map(function, items, reference.frequency),
    )
    probed = np.sum([sector.probe_losses for sector in sectors], axis=0)
    *by_boundaries, by_grid = probed / probed[0] if probed.min() > 0 else np.ones(len(grids))
    factor = np.sqrt(np.mean(by_boundaries) * by_grid * intensities.sum() / intensities[is_solved].sum())

    amplitudes = []
    for character, sector in zip(characters, sectors, strict=True):
        unfolded = np.zeros((len(sector.amplitudes), len(sites), 3))
        for index in np.flatnonzero(is_solved):
            image, signs = images[index]
            weights = np.prod(np.where(signs < 0, character, 1)) * np.append(signs, 1)
            unfolded[:, index] = factor * weights * sector.amplitudes[:, solved.index(image)]
        amplitudes.append(unfolded)
    ideal = sectors[0].ideal_fractions * np.sqrt(loss)
    stacked = np.concatenate(amplitudes)
    return DisorderResponse(
        sites,
        frequency_gradient * deviations,
        stacked,
        np.pad(ideal, (0, len(stacked) - len(ideal))),
        max(loss - float(ideal @ ideal), 0.0),
        float(np.linalg.norm([_BASE_ERROR, np.log(by_grid) / 2, np.std(np.log(by_boundaries)) / 2])),
        [mode for sector in sectors for mode in sector.near_modes],
    )


def _gradients(discretization: Discretization, mode: SupercellModes) -> CavityGradients:
    return CavityGradients(discretization, replace(discretization.supercell, kept={}), [mode], False)


class _Grid:
    """The mode on one grid, and the sources that errors of one standard deviation drive with it."""

    def __init__(
        self,
        discretization: Discretization,
        reference: ReferenceMode,
        sites: list[SiteIndex],
        deviations: Floats,
    ) -> None:
        mode, leaky = reference.mode, discretization.structure.film is not None
        self.mode = mode = (
            mode if discretization == reference.discretization else discretization.follow(mode, leaky)
        )
        self.discretization, self.frequency, self.sites = (
            discretization,
            float(mode.frequencies[0].real),
            sites,
        )
        self.deviations, self.gradients = deviations, _gradients(discretization, mode)
        self._patches: list[HolePatch] = list(
            hole_patches(self.gradients.supercell, mode.operator, sites).values()
        )
        # With unit norm the field is real, apart from its small radiating part.
        displacement = mode.operator.on_grid(_normalized(mode))
        self._samples = combine_depths(
            mode.operator.sampling.to_samples, [part.real + 0j for part in displacement]
        )

    def sector(self, character: tuple[int, ...]) -> Discretization:
        """Return the symmetry sector that errors with these parities drive."""
        x, y = self.discretization.parities
        return replace(self.discretization, parities=(x * character[0], y * character[1]))

    def sources(self, solver: DrivenSolver, character: tuple[int, ...], weights: Floats) -> Fields:
        """Return the source in a sector for each set of errors `weights`, (sources, sites, 3)."""
        operator, images = solver.operator, 2 ** np.count_nonzero(self.discretization.parities)
        to_samples, sources = operator.sampling.to_samples, []
        for errors in weights * self.deviations / images:
            change = np.zeros(operator.eta.shape, np.float32)
            for site in np.flatnonzero(errors.any(axis=1)):
                self._patches[site].add_to(change, errors[site], character)
            electric = combine_depths(
                (to_samples[0].T, to_samples[1].T), tensor_product(change, self._samples)
            )
            sources.append(operator.from_grid(electric))
        return np.concatenate(sources)

    def losses(self, solver: DrivenSolver, sources: Fields) -> Floats:
        """Return the quadratic form of 1/Q between the sources, which is Im Bᵀ G B / ω²."""
        batches = batch_slices(len(sources), max(1, _BATCH_AMPLITUDES // sources[0].size))
        solved = [solver.solve(sources[rows], _TOLERANCE) for rows in batches]
        fields, residuals = (flatten_fields(np.concatenate(part)) for part in zip(*solved, strict=True))
        # The residuals' term makes the error quadratic in that of the fields.
        form = (flatten_fields(sources) @ fields.T + fields @ residuals.T).imag.astype(float)
        return np.asarray((form + form.T) / 2 / self.frequency**2)


def _normalized(modes: SupercellModes) -> Fields:
    """Return the fields, scaled so that each has xᵀ M x = 1."""
    mass = modes.operator.linearize(float(modes.frequencies.real.mean()))[1]
    return np.asarray(
        modes.fields / np.sqrt((modes.fields * mass(modes.fields)).sum(axis=(1, 2), keepdims=True))
    )


@dataclass(frozen=True, eq=False)
class _Sector:
    """The scattering into one symmetry sector, by errors of the holes on the stored side of the mirrors.

    Attributes:
        amplitudes: the factor (channels, sites, 3) of the quadratic form of 1/Q.
        ideal_fractions: the perfect cavity's amplitude in each channel, over the root of its whole 1/Q.
        probe_losses: the 1/Q of some random errors, in each of the discretisations.
    """

    amplitudes: Floats
    ideal_fractions: Floats
    probe_losses: Floats
    near_modes: list[NearMode]


def _scatter(grids: Sequence[_Grid], character: tuple[int, ...]) -> _Sector:
    """Solve the scattering into one sector in the first discretisation, and probe it in the others."""
    coarse, fine = grids[0], grids[-1]
    shape, is_own = (len(coarse.sites), 3), min(character) > 0
    near = _near_modes(coarse, coarse.sector(character))

    def solver_on(grid: _Grid) -> DrivenSolver:
        sector = grid.sector(character)
        operator, modes = sector.operator(), [*[grid.mode] * is_own, *(sector.follow(mode) for mode in near)]
        empty = np.zeros((0, *operator.exists.shape), np.complex64)
        return DrivenSolver(
            operator, grid.frequency, np.concatenate([empty, *(mode.fields for mode in modes)])
        )

    solver, units = solver_on(coarse), np.eye(3 * shape[0]).reshape(-1, *shape)
    sources = coarse.sources(solver, character, units)
    geometry, parities = coarse.discretization.structure.geometry, coarse.discretization.parities
    # A hole off the mirrors stands for several, whose independent errors add in quadrature.
    counts = [
        2 ** np.count_nonzero(np.abs(geometry.lattice_point(*site) * parities) > 1e-6)
        for site in coarse.sites
    ]
    spreads = np.repeat(np.sqrt(counts), 3)
    near_modes = [
        NearMode(
            float(mode.frequencies[0].real / coarse.frequency - 1),
            float(
                np.linalg.norm(spreads * (flatten_fields(sources) @ _normalized(mode).ravel()))
                / 2
                / coarse.frequency**2
            ),
        )
        for mode in near
    ]
    norms = np.linalg.norm(flatten_fields(sources), axis=1)
    used = np.flatnonzero(norms > 1e-3 * norms.max())  # Symmetry forbids some motions of a hole on a mirror.
    if coarse.discretization.structure.film is None or not len(used):
        return _Sector(np.zeros((0, *shape)), np.zeros(0), np.zeros(len(grids)), near_modes)
    form = coarse.losses(solver, sources[used])
    powers, patterns = np.linalg.eigh(form)
    powers, patterns = powers[powers > 0], patterns[:, powers > 0].T
    amplitudes = np.zeros((len(powers), len(units)))
    amplitudes[:, used] = np.sqrt(powers)[:, None] * patterns

    probes = np.zeros((_PROBES, len(units)))
    probes[:, used] = np.random.default_rng(0).choice((-1, 1), (_PROBES, len(used))) * spreads[used]
    probe_losses = [np.trace(probes[:, used] @ form @ probes[:, used].T)]
    for grid in grids[1:]:
        solver = solver_on(grid)
        probe_losses.append(
            np.trace(grid.losses(solver, grid.sources(solver, character, probes.reshape(-1, *shape))))
        )

    ideal = np.zeros(len(powers))
    if is_own:
        by_site = fine.gradients.hole_gradients(fine.sites)
        slopes = np.ravel([by_site[site][1] * fine.deviations for site in fine.sites])[used]
        is_accurate = powers > _RANK_CUTOFF * powers.max(initial=0)
        ideal = is_accurate * (patterns @ slopes) / (2 * np.sqrt(powers * abs(fine.gradients.figures[1])))
    return _Sector(
        amplitudes.reshape(-1, *shape),
        ideal / max(float(np.linalg.norm(ideal)), 1),
        np.array(probe_losses),
        near_modes,
    )


def _near_modes(grid: _Grid, sector: Discretization) -> list[SupercellModes]:
    """Return the other bound modes of a sector that lie within `_NEAR_DETUNING` of the main mode."""
    own, near = ReferenceMode(grid.discretization, grid.mode, 0), []
    for guess in sector.search((grid.frequency, grid.frequency)):
        is_other = own.overlaps(guess.modes) < SAME_MODE_OVERLAP
        if (is_other & (np.abs(guess.frequencies / grid.frequency - 1) < COARSE_MODEL_ERROR)).any():
            modes = guess.solve()
            is_near = is_bound(modes) & (np.abs(modes.frequencies.real / grid.frequency - 1) < _NEAR_DETUNING)
            rows = np.flatnonzero(is_near & (own.overlaps(modes) < SAME_MODE_OVERLAP))
            near += [modes[row : row + 1] for row in rows]
    return near
