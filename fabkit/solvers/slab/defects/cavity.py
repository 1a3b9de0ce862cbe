"""The resonant modes of a cavity, converged in the supercell's size, the polynomial degree and the grid.

A supercell couples the cavity to its periodic images. Their radiation interferes, so one boundary condition
alone gives a Q that is up to 30% off. Each mode is therefore solved with periodic and with antiperiodic
boundaries along each axis. The mean of those complex frequencies is that of the isolated cavity, to first
order in the coupling, and their spread estimates the supercell's error.

The boundary conditions and the degree are varied on the coarsest grid, where solves are cheap, and their
effects are applied as factors to the result of the finest grid. Frequencies are a/λ, and a "loss" is 1/Q. A
cluster is a group of nearly degenerate modes, and a sector is one choice of mirror parities. The degree is
that of the polynomials that expand the field through the film, and the coarse model is the small dense
eigenproblem that supplies initial guesses. A mode is bound if it has converged and is confined to the defect.
A `window` is the lower and upper frequency of the band gap, and `accuracy` is a relative error in frequency.
Lengths are in lattice periods a.
"""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.core.progress import tracked_map
from fabkit.solvers.slab.defects import observables
from fabkit.solvers.slab.defects.candidates import GAP_MARGIN, Cluster, find_candidates, is_candidate
from fabkit.solvers.slab.defects.discretization import (
    FOLLOWED_OVERLAP,
    RESOLUTIONS,
    Discretization,
    Perturbations,
    ReferenceMode,
    Window,
    grid_error,
)
from fabkit.solvers.slab.defects.iteration import SupercellModes
from fabkit.solvers.slab.defects.main_mode import localizations
from fabkit.solvers.slab.defects.observables import EvanescentTail, ModeProfile, is_bound
from fabkit.solvers.slab.defects.supercell import DefectStructure

Q_ACCURACY = 0.2
"""The relative error in a high Q above which the supercell is enlarged or the grid refined.

Q converges far more slowly than the frequency, so a tighter aim would set the cost of most solves.
"""

_HIGH_Q = 2000
"""Only a Q above this is refined to `Q_ACCURACY`. It is a judgement of which modes are of use as cavities."""
MIN_LOSS = 1e-10
"""The smallest 1/Q that single precision can resolve."""
_MIN_RELIABLE_LOSS = 1e-8
"""Below this 1/Q, rounding in single precision leaves only the order of magnitude."""
_MAX_ENLARGEMENTS = 2
"""How often the supercell may be enlarged. More would find shallower modes, at a steeply rising cost."""
_MAX_LOSS_CHANGE = 0.3
"""The boundary conditions are varied on the coarsest grid whose ln Q is within this of the finest grid's.

The threshold is a heuristic. A lower one is safer, but may repeat the most costly solve three more times.
"""
_COARSEST_GRID_ERRORS = 0.02, 1.0, 0.5
"""The relative errors in frequency, Q and mode volume that are assumed if no second grid can be solved."""


@dataclass(frozen=True, eq=False)
class CavityMode:
    """One converged mode of a cavity. Every error is an estimate, and is relative.

    Attributes:
        frequency: the real part of a/λ.
        loss: 1/Q due to radiation, in an infinite lattice. It is 0 in 2D.
        volume: the mode volume ∫ ε|E|² dV / max ε|E|² in units of a³, or the area in a² for 2D.
        parities: the parity of Hz (TE) or Ez (TM) under x → −x and y → −y, or 0 without that mirror.
        tails: the decay of the energy into the lattice along x and y. A nanobeam has None along y.
        derivatives: ∂ln ω/∂p for the parameter p of each perturbation.
        profile: the field, for plotting.
        discretization: the finest discretisation that was solved.
        reference: the solution in that discretisation, which serves as the initial guess in a similar
            structure.
        localization: what `main_mode.priority_order` needs to rank the mode among those of its cavity.
        is_followed: whether the mode continues the one that the solver was given as its start.
    """

    frequency: float
    frequency_error: float
    loss: float
    loss_error: float
    volume: float
    volume_error: float
    parities: tuple[int, int]
    tails: tuple[EvanescentTail | None, EvanescentTail | None]
    derivatives: Mapping[Hashable, float]
    profile: ModeProfile
    discretization: Discretization
    reference: ReferenceMode
    localization: float
    is_followed: bool = False


@dataclass(frozen=True, eq=False)
class CavityModes:
    """The modes of a cavity, in ascending frequency.

    `truncated` and `complete` are those of `Candidates`.
    """

    modes: Sequence[CavityMode]
    truncated: bool
    complete: bool


@dataclass(frozen=True, eq=False)
class BoundaryConditions:
    """One cluster in one supercell, solved under each combination of periodic and antiperiodic boundaries.

    The first entry of `modes` is antiperiodic along both axes.
    """

    discretization: Discretization
    modes: list[SupercellModes]

    @property
    def frequencies(self) -> Floats:
        """The real frequencies, with shape (boundary conditions, modes)."""
        return np.array([each.frequencies.real for each in self.modes])

    @property
    def mean_losses(self) -> Floats:
        """The 1/Q of each mode of the isolated cavity, which is the mean over the boundary conditions."""
        return np.asarray(np.maximum(np.mean([each.losses for each in self.modes], axis=0), MIN_LOSS))

    @property
    def frequency_errors(self) -> Floats:
        """The relative error of each mean frequency.

        The mean cancels the coupling to the periodic images to first order. The remainder is estimated as a
        quarter of the range of ln ω over the boundary conditions.
        """
        return np.asarray(np.ptp(np.log(self.frequencies), axis=0) / 4)

    @cached_property
    def loss_errors(self) -> Floats:
        """The relative error of each mean loss, from the periodic images and from the absorber.

        The mean does not cancel the second-nearest images, which are twice as far and interfere under half as
        much, so their part is half the standard deviation.
        """
        from_images = np.std([each.losses for each in self.modes], axis=0) / 2
        return np.asarray(
            np.hypot(from_images, observables.absorbed_tail_losses(self.modes[0])) / self.mean_losses
        )


def solve_cavity(
    structure: DefectStructure,
    window: Window,
    accuracy: float,
    perturbations: Perturbations,
    max_modes: int | None = None,
    start: ReferenceMode | None = None,
) -> CavityModes:
    """Return the bound modes in the gap `window`, aiming at a relative error of `accuracy` in frequency.

    Each mode also gets its derivatives by the parameters of `perturbations`. Only the first `max_modes` in
    order of priority are refined, or a few more, since a cluster is never split. The mode that continues
    `start`, which belongs to a similar structure, comes first in that order.
    """

    def refine(task: tuple[Cluster, bool]) -> list[CavityMode]:
        cluster, is_main = task
        boundaries = _converge_supercell(*cluster, window, accuracy, is_main)
        return [] if boundaries is None else _refine_cluster(boundaries, window, accuracy, perturbations)

    for candidates in find_candidates(structure, window, max_modes, start):
        modes: list[CavityMode] = []
        queue = list(candidates.clusters)
        while queue and (max_modes is None or len(modes) < max_modes):
            count = len(queue) if max_modes is None else max_modes - len(modes)
            batch = [(cluster, not modes and not place) for place, cluster in enumerate(queue[:count])]
            largest = max((each for each, _ in queue[:count]), key=lambda each: each.memory_bytes(window[1]))
            mapper = partial(largest.parallel_map, frequency=window[1])
            for mode in itertools.chain(*tracked_map("Refining the modes", refine, batch, mapper)):
                if not any(_is_repeat(mode, each) for each in modes):
                    modes.append(mode)
            queue = queue[count:]
        if max_modes is not None and len(modes) >= max_modes:
            break
    if start and modes:
        overlaps = [start.overlaps(mode.reference.mode)[0] for mode in modes]
        if max(overlaps) > FOLLOWED_OVERLAP:
            best = int(np.argmax(overlaps))
            modes[best] = replace(modes[best], is_followed=True)
    modes.sort(key=lambda mode: mode.frequency)
    return CavityModes(modes, candidates.truncated, candidates.complete)


def _converge_supercell(
    discretization: Discretization, modes: SupercellModes, window: Window, accuracy: float, is_main: bool
) -> BoundaryConditions | None:
    """Enlarge the supercell, on the coarsest grid, until its error is under half of `accuracy`.

    It is also enlarged while a high Q is less accurate than `Q_ACCURACY` or a mode is not bound, as far as
    memory and `_MAX_ENLARGEMENTS` allow. Return those modes of the cluster that are bound under every
    boundary condition, or None if none is or if none is still a candidate.

    Modes at the edge of the gap are wide and converge slowly. Unless the cluster holds the main mode, they
    keep their first supercell, since they could otherwise cost several times as much as all the others.
    """
    leaky, frequency = discretization.structure.film is not None, float(modes.frequencies[0].real)
    is_at_edge = not window[0] < frequency < window[1] * (1 - GAP_MARGIN / 3)
    for enlargements in range(_MAX_ENLARGEMENTS + 1):
        if not is_candidate(modes, window).any():
            return None
        boundaries = vary_boundaries(discretization, modes[is_bound(modes)])
        bound = np.all([is_bound(each) for each in boundaries.modes], axis=0)
        is_rough = _needs_better_q(boundaries.mean_losses, boundaries.loss_errors)
        if bound.all() and boundaries.frequency_errors.max() <= accuracy / 2 and not is_rough.any():
            break
        # A band-edge state appears bound under antiperiodic boundaries only. So may a weakly confined mode,
        # which is why a cluster with no bound mode still gets one enlargement.
        limit = 0 if is_at_edge and not is_main else _MAX_ENLARGEMENTS if bound.any() else 1
        larger = discretization.with_larger_supercell()
        if enlargements == limit or not replace(larger, resolution=RESOLUTIONS[1]).fits_memory(frequency):
            break
        discretization, modes = larger, larger.follow(boundaries.modes[0], leaky)
    bound_modes = [each[bound] for each in boundaries.modes]
    return BoundaryConditions(discretization, bound_modes) if bound.any() else None


def vary_boundaries(discretization: Discretization, modes: SupercellModes) -> BoundaryConditions:
    """Return `modes`, which have antiperiodic boundaries, with their solutions under all the others."""
    follow = partial(Discretization.follow, modes=modes, leaky=discretization.structure.film is not None)
    others = discretization.boundary_conditions()[1:]
    solved = discretization.parallel_map(follow, others, float(modes.frequencies[0].real))
    return BoundaryConditions(discretization, [modes, *solved])


def _refine_cluster(
    boundaries: BoundaryConditions, window: Window, accuracy: float, perturbations: Perturbations
) -> list[CavityMode]:
    """Converge a cluster in the degree and the grid, and return those of its modes that end in the gap.

    The errors in frequency from the grid, the supercell, the degree and the iteration are added. Those in Q
    are combined in quadrature. The degree's error in frequency is taken as half the effect of its last step.
    The mode volume's error is twice the grid's estimate, plus 1%.
    """
    structure, coarse = boundaries.discretization.structure, boundaries.modes[0]
    finest, modes, higher_degree = _converge_degree(boundaries.discretization, coarse, accuracy)
    degree_ratios = higher_degree.frequencies.real / modes.frequencies.real
    degree_loss_ratios = _losses(higher_degree) / _losses(modes)
    grids, (errors, loss_errors, volume_errors) = _converge_grid(finest, modes, accuracy)
    finest, modes = grids[-1]

    def has_final_loss(other: SupercellModes) -> bool:
        return bool(np.abs(np.log(_losses(modes) / _losses(other))).max() <= _MAX_LOSS_CHANGE)

    sampled = boundaries
    if not has_final_loss(coarse):
        sampled = vary_boundaries(*next(grid for grid in grids if has_final_loss(grid[1])))
    losses = sampled.mean_losses * _losses(modes) / _losses(sampled.modes[0]) * degree_loss_ratios
    frequencies = modes.frequencies.real * boundaries.frequencies.mean(axis=0) / coarse.frequencies.real
    frequencies *= degree_ratios
    errors = errors + boundaries.frequency_errors + np.abs(degree_ratios - 1) / 2 + modes.errors
    # An error in ω counts twice in 1/Q = 2 |Im ω| / Re ω, and the iteration aims at no better than 2% in Q.
    iteration_errors = np.maximum(modes.errors * 2 / losses, 0.02)
    terms = [loss_errors, sampled.loss_errors, degree_loss_ratios - 1, iteration_errors]
    loss_errors = np.linalg.norm(terms, axis=0)
    loss_errors = np.where(losses < _MIN_RELIABLE_LOSS, np.maximum(loss_errors, 1), loss_errors)

    volumes, derivatives = observables.mode_volumes(modes), finest.log_derivatives(modes, perturbations)
    densities = [observables.energy_density(each.operator, each.fields) for each in boundaries.modes]
    localized = 1 / volumes if structure.is_beam else localizations(coarse.operator, coarse.fields)
    return [
        CavityMode(
            float(frequencies[row]),
            float(errors[row]),
            float(losses[row]) if structure.film else 0.0,
            float(loss_errors[row]) if structure.film else 0.0,
            float(volumes[row]),
            float(2 * volume_errors[row] + 0.01),  # This is padded, as the peak field converges slowly.
            finest.reported_parities,
            observables.fit_tails(coarse.operator, np.mean(densities, axis=0)[row]),
            {key: float(values[row]) for key, values in derivatives.items()},
            observables.mode_profile(modes[row : row + 1], _plot_extent(finest)),
            finest,
            ReferenceMode(finest, modes, row),
            float(localized[row]),
        )
        for row in np.flatnonzero((frequencies > window[0]) & (frequencies < window[1])).tolist()
    ]


def _converge_degree(
    current: Discretization, modes: SupercellModes, accuracy: float
) -> tuple[Discretization, SupercellModes, SupercellModes]:
    """Raise the polynomial degree in steps of two until a step moves the modes by under half of `accuracy`.

    Return the discretisation, the modes in it, and the modes at the next degree. The last two are the same
    in 2D, or if a mode is lost at the next degree. The memory limit may also end the refinement.
    """
    while current.structure.film is not None:
        higher = replace(current, degree=current.degree + 2)
        if not is_bound(refined := higher.follow(modes, leaky=True)).all():
            break
        change = np.abs(refined.frequencies.real / modes.frequencies.real - 1).max()
        fits = replace(higher, resolution=RESOLUTIONS[1]).fits_memory(modes.frequencies[0].real)
        if change < accuracy / 2 or not fits:
            return current, modes, refined
        current, modes = higher, refined
    return current, modes, modes


def _converge_grid(
    current: Discretization, modes: SupercellModes, accuracy: float
) -> tuple[list[Cluster], Floats]:
    """Refine the grid until its error is under three quarters of `accuracy`, or no finer grid can be solved.

    Refinement also continues while a high Q is less accurate than `Q_ACCURACY`. Its error is taken as at
    least half its last change. Return the modes on each grid that was solved, and the last grid's relative
    errors in frequency, Q and volume, with shape (3, modes).
    """

    def logarithms(solved: SupercellModes) -> Floats:
        return np.log([solved.frequencies.real, _losses(solved), observables.mode_volumes(solved)])

    structure, before, grids = current.structure, logarithms(modes), [(current, modes)]
    errors = np.outer(_COARSEST_GRID_ERRORS, np.ones(len(modes)))
    while finer := current.with_finer_grid(modes.frequencies[0].real):
        if not is_bound(solved := finer.follow(modes, structure.film is not None)).all():
            break
        changes = (after := logarithms(solved)) - before
        errors = grid_error(structure, current.resolution, finer.resolution, changes)
        # A high Q comes from a near cancellation, which converges too irregularly to be extrapolated.
        errors[1] = np.maximum(errors[1], np.abs(changes[1]) / 2)
        current, modes, before = finer, solved, after
        grids.append((current, modes))
        if errors[0].max() <= 0.75 * accuracy and not _needs_better_q(_losses(modes), errors[1]).any():
            break
    return grids, errors


def _losses(modes: SupercellModes) -> Floats:
    """Return the 1/Q of each mode, but no less than single precision can resolve."""
    return np.asarray(np.maximum(modes.losses, MIN_LOSS))


def _needs_better_q(losses: Floats, relative_errors: Floats) -> Bools:
    """Return whether each Q is too uncertain, is high enough to matter, and is low enough to be resolved."""
    return (relative_errors > Q_ACCURACY) & (losses < 1 / _HIGH_Q) & (losses > _MIN_RELIABLE_LOSS)


def _plot_extent(discretization: Discretization) -> tuple[float, float]:
    """Return the greatest |x| and |y| at which the field is plotted, in periods.

    The plot extends 4.5 periods beyond the defect along x and 3.5 along y, within the supercell. For a
    nanobeam it covers 40% of each mirror, and the width up to the perfectly matched layer.
    """
    (x, y), (defect_x, defect_y) = discretization.axes, discretization.structure.geometry.extent
    if discretization.structure.is_beam:
        return min(x.length / 2, defect_x + 0.4 * (x.length / 2 - defect_x)), y.length / 2 - y.pml_thickness
    return min(x.length / 2, defect_x + 4.5), min(y.length / 2, defect_y + 3.5)


def _is_repeat(first: CavityMode, second: CavityMode) -> bool:
    """Return whether guesses from two different clusters converged to the same mode.

    Their frequencies must agree within the sum of their errors, and their mid-plane fields must be nearly
    parallel.
    """
    a, b = first.profile.in_plane, second.profile.in_plane
    if first.reference.modes is second.reference.modes or a.shape != b.shape:
        return False
    is_close = abs(first.frequency / second.frequency - 1) < first.frequency_error + second.frequency_error
    return is_close and observables.overlap(a, b) > observables.SAME_MODE_OVERLAP
