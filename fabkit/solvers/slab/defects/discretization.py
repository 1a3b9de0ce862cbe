"""The discretisation of a defect: its supercell, grid, polynomial degree and boundary conditions.

Modes are found in two ways. `Discretization.search` takes initial guesses from the coarse model, which is a
dense matrix on the plane waves of small wavenumber. `Discretization.follow` converges modes in the full
basis, starting from such guesses or from the solution in another discretisation or a similar structure.
`sector_modes` combines the two to find all the bound modes of a sector, which is one choice of parities under
the defect's mirrors.

A cluster is a group of nearly degenerate modes that are iterated together. A mode is bound if it has
converged and its energy is confined to the defect, and it is leaky if it radiates into the claddings, with
the loss 1/Q. T(ω) x = 0 is the eigenproblem of `operator`. Lengths are in lattice periods a, wavenumbers are
in units of 2π/a, and frequencies are a/λ. A waveguide or a nanobeam runs along x, and the pitch is the
distance between lattice sites along x.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.threads import Answer, Item, core_count, thread_map
from fabkit.geometry.cell import EllipticRegion
from fabkit.geometry.regions import outline_of
from fabkit.solvers.numerics.linalg import Fields
from fabkit.solvers.slab.defects.axes import Axis
from fabkit.solvers.slab.defects.coarse import coarse_cutoff, coarse_model
from fabkit.solvers.slab.defects.iteration import MAX_ITERATION_ERROR, SupercellModes, converge_modes
from fabkit.solvers.slab.defects.observables import (
    SAME_MODE_OVERLAP,
    first_order_shifts,
    is_bound,
    is_confined,
    overlap,
)
from fabkit.solvers.slab.defects.operator import ABSORBER_THICKNESS, SupercellOperator, build_operator
from fabkit.solvers.slab.defects.supercell import DefectStructure, Supercell
from fabkit.solvers.slab.depth import default_degree, polynomial_count

Window = tuple[float, float]
"""The lower and upper frequency a/λ of a band gap."""
Perturbations = Mapping[Hashable, tuple[DefectStructure, float]]
"""For each parameter p, the structure after a small step in p, and the size of that step."""

RESOLUTIONS = (8, 16, 24, 32, 48, 64)
"""The grids that are tried in turn, in points per period. The change between two gives the error estimate."""
FALLBACK_RESOLUTION = 12
"""The second grid of a supercell that is too large for 16 points, so that an error can still be estimated."""
MAX_AMPLITUDES = 500_000
"""The most unknowns in one field. With `MAX_COARSE_UNKNOWNS`, it keeps a solve within about 2 GB."""
MAX_COARSE_UNKNOWNS = 4500
"""The most unknowns in the coarse model, whose memory grows as their square."""
MEMORY_BUDGET_BYTES = 1.6e9
"""The memory that concurrent solves may take together. A larger budget would keep more cores busy."""

PML_THICKNESS = 1.5
"""The thickness of the perfectly matched layer (PML) on each side of a nanobeam, in periods.

A thinner layer reflects more, and a thicker one widens the supercell. In the tests, this value gives the loss
of a supercell 24 periods wide to within 3%.
"""
PML_CLEARANCE = 1.0
"""The least distance from a nanobeam's sidewall to the PML, in periods.

It is a heuristic: a nearer PML disturbs the evanescent field, and a farther one costs plane waves.
"""
LIGHT_CONE_MARGIN = 1.08
"""The PML acts on plane waves whose wavenumber along the nanobeam is below this multiple of the light line's.

The margin is twice `COARSE_MODEL_ERROR`, so it covers the error of the guessed frequency. A wider one would
expose more of the evanescent field to the PML's error.
"""

_DESIGN_MARGIN, _DESIGN_CLEARANCE = 1.25, 2.5
"""The size of an optimiser's supercell, as `design_discretization` describes. The second is in periods."""

FOLLOWED_OVERLAP = 0.6
"""A mode continues one of a similar structure if the overlap of their fields exceeds this.

Distinct modes are nearly orthogonal. Moving a hole by 0.1 periods lowers the overlap by a few per cent.
"""

COARSE_MODEL_ERROR = 0.04
"""The relative error in frequency that the coarse model may have, as measured in a crystal with thin veins.

Guesses are taken from this far outside the gap. A wider margin would admit more band-edge states.
"""
COARSE_CUTOFF_FACTORS = (1.4, 2.0)
"""The factors by which the coarse model's cutoff is raised, in turn, if its guesses fail to converge.

Each step doubles the number of unknowns, and so makes the dense algebra about eight times as costly.
"""


@dataclass(frozen=True)
class Discretization:
    """A structure, with all the numerical choices that define one eigenproblem for it.

    Attributes:
        columns, rows: the size of the supercell, as in `Supercell`.
        degree: the degree of the polynomials through the film for the transverse component of D. Those for H
            have one degree more.
        resolution: the number of grid points per period.
        parities: the parity of Hz under x → −x and under y → −y, or 0 where that mirror is not used.
        bloch_phases: the Bloch phase across the supercell along x and y, in units of 2π. A phase of 0 is a
            periodic boundary and ½ is an antiperiodic one. Along a waveguide it is the Bloch wavenumber k, in
            units of 2π over the pitch.
        radiation_cutoff: plane waves whose wavenumber along a nanobeam is below this may radiate sideways,
            and the perfectly matched layer (PML) acts on them. The default of 0 turns the PML off.
        coarse_cutoff_factor: the factor on the coarse model's plane-wave cutoff.
        grid: the numbers of grid points along x and y, if they are not to follow from `resolution`. Fixing
            them keeps the results smooth when a parameter changes the supercell's length.
        has_pml: whether a nanobeam has its PML. Without it, the supercell must be far wider.
    """

    structure: DefectStructure
    columns: int
    rows: int
    degree: int
    resolution: int = RESOLUTIONS[0]
    parities: tuple[int, int] = (0, 0)
    bloch_phases: tuple[float, float] = (0.5, 0.5)
    radiation_cutoff: float = 0.0
    coarse_cutoff_factor: float = 1.0
    grid: tuple[int, int] | None = None
    has_pml: bool = True

    @cached_property
    def supercell(self) -> Supercell:
        return Supercell(self.structure, self.columns, self.rows)

    @cached_property
    def axes(self) -> tuple[Axis, Axis]:
        """The grids and basis functions along x and y."""
        shape = self.grid or self.supercell.grid_shape(self.resolution)
        x, y = map(Axis, self.supercell.lengths, shape, self.parities, self.bloch_phases)
        return (
            replace(x, travelling=self.structure.geometry.is_waveguide),
            replace(y, pml_thickness=PML_THICKNESS * (self.structure.is_beam and self.has_pml)),
        )

    @property
    def confining_axes(self) -> tuple[int, ...]:
        """The axes (0 for x, 1 for y) along which the band gap confines the mode."""
        if self.structure.is_beam:
            return (0,)
        return (1,) if self.structure.geometry.is_waveguide else (0, 1)

    @property
    def reported_parities(self) -> tuple[int, int]:
        """The parities of Hz for TE, or of Ez for TM, which are the opposite of those of Hz."""
        sign = 1 if self.structure.polarization == "TE" else -1
        return sign * self.parities[0], sign * self.parities[1]

    def operator(self) -> SupercellOperator:
        """Return the operator T(ω)."""
        return build_operator(self.supercell, self.axes, self.degree, self.radiation_cutoff)

    def fits_memory(self, frequency: float) -> bool:
        """Return whether a solve near `frequency` stays within the limits on the number of unknowns."""
        amplitudes, coarse_unknowns = self._unknown_counts(frequency)
        return amplitudes <= MAX_AMPLITUDES and coarse_unknowns <= MAX_COARSE_UNKNOWNS

    def parallel_map(
        self, function: Callable[[Item], Answer], items: Sequence[Item], frequency: float
    ) -> list[Answer]:
        """Return `function` of each item, with no more solves of this size at once than memory allows."""
        step = max(1, int(MEMORY_BUDGET_BYTES / self.memory_bytes(frequency)))
        step = max(1, len(items)) if step >= core_count() else step
        batches = (thread_map(function, items[start : start + step]) for start in range(0, len(items), step))
        return [answer for batch in batches for answer in batch]

    def memory_bytes(self, frequency: float) -> float:
        """Return the approximate memory in bytes of one solve in this supercell, at 24 points per period.

        The estimate allows 600 bytes for each unknown of a field, and 60 for each entry of the coarse matrix.
        """
        amplitudes, coarse_unknowns = replace(self, resolution=RESOLUTIONS[2])._unknown_counts(frequency)
        return 600 * min(amplitudes, MAX_AMPLITUDES) + 60 * coarse_unknowns**2

    def _unknown_counts(self, frequency: float) -> tuple[float, float]:
        """Return the approximate numbers of unknowns in a field and in the coarse model."""
        film = self.structure.film
        fraction = 0.5 ** np.count_nonzero(self.parities)  # Each mirror halves the basis.
        polynomials = 1 if film is None else polynomial_count(film, self.degree)
        area = fraction * math.prod(self.supercell.lengths)
        cutoff = self.coarse_cutoff_factor * coarse_cutoff(self.structure, frequency)
        amplitudes = fraction * math.prod(axis.points for axis in self.axes) * polynomials
        return float(amplitudes), float(area * np.pi * cutoff**2)

    def with_finer_grid(self, frequency: float) -> "Discretization | None":
        """Return a copy at the next resolution, or None if there is none that fits in memory.

        If the second of the `RESOLUTIONS` does not fit, `FALLBACK_RESOLUTION` is tried in its place.
        """
        finer = [resolution for resolution in RESOLUTIONS if resolution > self.resolution][:1]
        finer += [FALLBACK_RESOLUTION] * (self.resolution < FALLBACK_RESOLUTION)
        candidates = (replace(self, resolution=resolution) for resolution in finer)
        return next((candidate for candidate in candidates if candidate.fits_memory(frequency)), None)

    def with_larger_supercell(self) -> "Discretization":
        """Return a copy with 50% more lattice around the defect, along the confining axes."""
        margins = np.array(self.supercell.lengths) / 2 - _defect_half_size(self.structure)
        columns, rows = _site_counts(self.structure, 1.5 * margins)
        return replace(
            self,
            columns=columns if 0 in self.confining_axes else self.columns,
            rows=rows if 1 in self.confining_axes else self.rows,
        )

    def boundary_conditions(self) -> list["Discretization"]:
        """Return a copy for each combination of antiperiodic and periodic boundaries, antiperiodic first."""
        choices = [(0.5, 0.0) if axis in self.confining_axes else (0.5,) for axis in (0, 1)]
        return [replace(self, bloch_phases=(x, y)) for x, y in itertools.product(*choices)]

    def follow(
        self, modes: SupercellModes, leaky: bool = False, ratio: float = 1.0, tolerance: float | None = None
    ) -> SupercellModes:
        """Return `modes`, which come from another discretisation or structure, converged in this one.

        Their new frequencies are expected at about `ratio` times the old. If they are `leaky`, their losses
        are converged too. If modes that had converged fail to do so here, the solve is repeated once with a
        higher cutoff in the coarse model. The caller must still check the result's `errors`, since the
        iteration may fail. `tolerance` is that of `converge_modes`.
        """
        operator, frequency = self.operator(), ratio * float(modes.frequencies.real.mean())
        guesses = operator.transfer_from(modes.operator, modes.fields)
        model = coarse_model(operator, frequency, self.coarse_cutoff_factor)
        converged = converge_modes(model, guesses, frequency, leaky, tolerance)
        # A mode that converged before is known to exist, so a failure is blamed on the preconditioner.
        is_lost = modes.errors.max() < MAX_ITERATION_ERROR < converged.errors.max()
        retry = replace(self, coarse_cutoff_factor=COARSE_CUTOFF_FACTORS[0])
        if is_lost and self.coarse_cutoff_factor == 1 and retry.fits_memory(frequency):
            return retry.follow(modes, leaky, ratio, tolerance)
        return converged

    def search(self, window: Window) -> list["ModeGuesses"]:
        """Return the coarse model's confined modes in and near `window`, in clusters of close frequencies."""
        operator, middle = self.operator(), sum(window) / 2
        # Without a mirror plane in z, band states of the other polarisation would mix with the defect's
        # modes by chance, so the model is restricted to the film's fundamental mode.
        model = coarse_model(operator, middle, self.coarse_cutoff_factor, operator.absorber is not None)
        widened = window[0] * (1 - COARSE_MODEL_ERROR), window[1] * (1 + COARSE_MODEL_ERROR)
        frequencies, vectors = model.modes(middle, widened)
        confined = [is_confined(operator, model.prolong(vector[None]))[0] for vector in vectors]
        clusters = []
        for rows in _cluster_rows(frequencies, np.flatnonzero(confined)):
            with_pml = self.with_radiation_cutoff(frequencies[rows].max())
            clusters.append(ModeGuesses(with_pml, operator, frequencies[rows], model.prolong(vectors[rows])))
        return clusters

    def log_derivatives(self, modes: SupercellModes, perturbations: Perturbations) -> dict[Hashable, Floats]:
        """Return ∂ln ω/∂p of each mode for each parameter p, by first-order perturbation theory."""
        supercells = [Supercell(each, self.columns, self.rows) for each, _ in perturbations.values()]
        settings = self.axes, self.degree, self.radiation_cutoff, modes.operator
        operators = [build_operator(supercell, *settings) for supercell in supercells]
        pairs = zip(perturbations.items(), first_order_shifts(modes, operators), strict=True)
        return {key: shift / step for (key, (_, step)), shift in pairs}

    def with_radiation_cutoff(self, frequency: float) -> "Discretization":
        """Return a copy whose PML absorbs what a nanobeam radiates at `frequency`.

        Any structure other than a nanobeam in a film is returned unchanged.
        """
        film, host = self.structure.film, self.structure.geometry.motif.host_epsilon
        if film is None or not self.structure.is_beam:
            return self
        index = max(math.sqrt(host), film.effective_index(host, frequency, "TE"))
        return replace(self, radiation_cutoff=LIGHT_CONE_MARGIN * float(frequency) * index)


@dataclass(frozen=True, eq=False)
class ModeGuesses:
    """The coarse model's guesses for a cluster of nearly degenerate modes, in the basis of `operator`."""

    discretization: Discretization
    operator: SupercellOperator
    frequencies: Floats
    fields: Fields

    @property
    def modes(self) -> SupercellModes:
        """The guesses as modes that have not converged."""
        errors = np.ones(len(self.fields))
        return SupercellModes(self.operator, self.frequencies.astype(complex), self.fields, errors)

    def solve(self, leaky: bool = False) -> SupercellModes:
        """Return the modes to which the guesses converge in the full basis."""
        return self.discretization.follow(self.modes, leaky)


@dataclass(frozen=True, eq=False)
class ReferenceMode:
    """Mode number `row` of a solved cluster, with the cluster that `Discretization.follow` needs."""

    discretization: Discretization
    modes: SupercellModes
    row: int

    @property
    def mode(self) -> SupercellModes:
        """This mode alone, without the rest of its cluster."""
        return self.modes[self.row : self.row + 1]

    @property
    def frequency(self) -> float:
        """The real part of a/λ."""
        return float(self.modes.frequencies[self.row].real)

    def overlaps(self, others: SupercellModes) -> Floats:
        """Return the overlap, from 0 to 1, of this mode with each of the modes of a similar structure."""
        pairs = zip(self.modes.operator.axes, others.operator.axes, strict=True)
        if any(own.parity * other.parity < 0 for own, other in pairs):
            return np.zeros(len(others))
        own = others.operator.transfer_from(self.modes.operator, self.mode.fields)
        return np.array([overlap(own, field) for field in others.fields])

    def frequency_ratio(self, structure: DefectStructure, guess: float = 1.0) -> float:
        """Return the mode's frequency in `structure` divided by its own, given a `guess` of that ratio.

        The result is NaN if the mode is not bound there, or fails to converge.
        """
        followed = replace(self.discretization, structure=structure).follow(self.modes, ratio=guess)
        if not is_bound(followed)[self.row]:
            return np.nan
        return float(followed.frequencies[self.row].real / self.frequency)


def _initial_margins(structure: DefectStructure, window: Window) -> Floats:
    """Return the extent of the lattice around a defect along x and y, for modes in the gap `window`.

    The sizes are heuristic starting points, which the solvers enlarge until their error estimates are met. A
    band gap with a smaller gap-to-midgap ratio w confines a mode less tightly, and so gets more lattice
    around the defect. A crystal starts with margins of 7 columns and 6 rows. They are multiplied by
    √(0.18/w), limited to between 1 and 1.7, and by a further 1.3 for a waveguide. A nanobeam's margin is 2/w
    periods, limited to between 10 and 80.
    """
    geometry = structure.geometry
    relative_width = 2 * (window[1] - window[0]) / sum(window)
    margins = np.array([7 * geometry.pitch, 6 * geometry.row_height])
    margins *= np.clip(np.sqrt(0.18 / relative_width), 1, 1.7)
    if structure.is_beam:
        margins = np.array(
            [np.clip(2 / relative_width, 10, 80), PML_THICKNESS + _pml_clearance(structure, window)]
        )
    elif geometry.is_waveguide:
        margins *= 1.3
    return margins


def initial_discretizations(structure: DefectStructure, window: Window) -> list[Discretization]:
    """Return the coarsest discretisation of each symmetry sector, for modes in the gap `window`."""
    geometry, film = structure.geometry, structure.film
    degree = 0 if film is None else default_degree(film, structure.polarization)
    x_parities, y_parities = ((1, -1) if has_mirror else (0,) for has_mirror in geometry.mirrors)
    if geometry.is_waveguide:
        x_parities = (0,)
    if structure.is_beam and geometry.mirrors[1]:
        # A nanobeam's stop band applies only to the parity of its fundamental mode.
        y_parities = (1 if structure.polarization == "TE" else -1,)
    size = _site_counts(structure, _initial_margins(structure, window))
    return [Discretization(structure, *size, degree, parities=(x, y)) for x in x_parities for y in y_parities]


def design_discretization(found: Discretization, window: Window) -> Discretization:
    """Return the fixed discretisation in which a cavity that was `found` in the gap `window` is optimised.

    The mode's tail decays from the removed holes, however far out the other holes are adjusted. The supercell
    therefore has `_DESIGN_MARGIN` times the usual margins around the removed holes, and
    `_DESIGN_CLEARANCE` beyond the last adjusted one. Its cost then hardly depends on how many holes are free.
    """
    structure, geometry = found.structure, found.structure.geometry
    if not structure.is_beam:
        removed = {site: change for site, change in geometry.changes.items() if not change.scale}
        core = replace(structure, geometry=replace(geometry, changes=removed))
        # Only radiation needs the wider margins, and without both mirrors they would cost too much.
        factor = _DESIGN_MARGIN if structure.film and all(found.parities) else 1
        half_lengths = _defect_half_size(core) + factor * _initial_margins(structure, window)
        clearance = _DESIGN_CLEARANCE + ABSORBER_THICKNESS * (found.operator().absorber is not None)
        columns, rows = _site_counts(
            structure, np.maximum(half_lengths - _defect_half_size(structure), clearance)
        )
        found = replace(found, columns=columns, rows=rows)
    fixed = found.with_finer_grid(window[1]) or found
    return replace(fixed, grid=fixed.supercell.grid_shape(fixed.resolution))


def _pml_clearance(structure: DefectStructure, window: Window) -> float:
    """Return the distance from a nanobeam's sidewall to the PML, in periods.

    Beside a rib, a mode of the zone edge decays only slowly in the unetched film. It is given three decay
    lengths at the mid-gap frequency, but no more than six periods, which bounds the cost.
    """
    film, frequency = structure.film, sum(window) / 2
    if film is None or not film.uniform_layers:
        return PML_CLEARANCE
    index = film.effective_index(structure.geometry.motif.host_epsilon, frequency, "TE")
    decay = 2 * np.pi * math.sqrt(max(0.25 - (index * frequency) ** 2, 1e-6))
    return float(np.clip(3 / decay - PML_THICKNESS, PML_CLEARANCE, 6))


def grid_error(structure: DefectStructure, coarser: int, finer: int, change: Floats) -> Floats:
    """Return the error that remains at the resolution `finer`, from a quantity's `change` since `coarser`.

    This is Richardson's estimate, |change| / ((finer / coarser)^order − 1). The order is 2 for elliptical
    holes and for TM modes in 2D. Otherwise it is taken as 1.3, because E is singular at corners. For
    elliptical holes, 0.5 is added to the order of the step from the coarsest grid.
    """
    is_round = all(isinstance(shape, EllipticRegion) for shape in structure.geometry.motif.shapes)
    order = 2.0 if is_round or (structure.film is None and structure.polarization == "TM") else 1.3
    order += 0.5 * (is_round and coarser == RESOLUTIONS[0])  # The first step's measured order is over 3.
    return np.asarray(np.abs(change) / ((finer / coarser) ** order - 1))


def _defect_half_size(structure: DefectStructure) -> Floats:
    """Return the defect's greatest |x| and |y| in periods. For a nanobeam, |y| is that of its outer edge."""
    geometry = structure.geometry
    half_size = np.add(geometry.extent, geometry.lattice_shift)
    if structure.is_beam:
        shift = max((abs(change.y) for change in geometry.changes.values()), default=0.0)
        scale = max([1.0, *(change.scale for change in geometry.changes.values())])
        heights = [np.abs(outline_of(strip)[:, 1]).max() for strip in geometry.motif.strips]
        heights += [shift + scale * np.abs(outline_of(shape)[:, 1]).max() for shape in geometry.motif.shapes]
        half_size[1] = max(heights) + (max(film.slope, 0) * film.thickness if (film := structure.film) else 0)
    return np.asarray(half_size)


def _site_counts(structure: DefectStructure, margins: Floats) -> tuple[int, int]:
    """Return the `columns` and `rows` of a supercell with at least these x and y margins around the defect.

    The counts are even, but a waveguide has one column, and a nanobeam's `rows` is its width in periods. On
    an oblique lattice the rows need not line up across the boundary, so up to six are added to reduce that
    mismatch. The count that is chosen minimises the mismatch, as a fraction of the pitch, plus 0.01 for each
    row.
    """
    geometry = structure.geometry
    half_lengths = _defect_half_size(structure) - geometry.lattice_shift + margins
    columns = 1 if geometry.is_waveguide else 2 * math.ceil(half_lengths[0] / geometry.pitch - 1e-6)
    if structure.is_beam:
        return columns, math.ceil(2 * half_lengths[1] - 1e-6)
    min_rows = 2 * math.ceil(half_lengths[1] / geometry.row_height - 1e-6)

    def penalty(rows: int) -> float:
        mismatch = abs(math.remainder(rows * geometry.motif.vectors[1, 0] / geometry.pitch, 1))
        return round(mismatch + 0.01 * rows, 6)

    return columns, min(range(min_rows, min_rows + 8, 2), key=penalty)


def _cluster_rows(frequencies: Floats, rows: Ints) -> list[Ints]:
    """Split `rows`, which index the ascending `frequencies`, into clusters that are iterated together.

    The coarse model may mix close modes, so they cannot be converged apart. A cluster must also stay small
    and narrow, since its modes share one linearisation of T(ω). The heuristic limits are 1.3% between
    neighbours, 2% in all, and six modes. A run that exceeds one is cut at its widest step.
    """
    if len(rows) < 2:
        return [rows] if len(rows) else []
    steps = np.diff(np.log(frequencies[rows]))
    if steps.max() < 0.013 and steps.sum() < 0.02 and len(rows) <= 6:
        return [rows]
    cut = int(steps.argmax()) + 1
    return _cluster_rows(frequencies, rows[:cut]) + _cluster_rows(frequencies, rows[cut:])


@dataclass(frozen=True, eq=False)
class SectorModes:
    """The solved clusters of one sector, each with its discretisation.

    `complete` is false if a guess inside the gap failed to converge, or reached the same mode as another.
    """

    clusters: Sequence[tuple[Discretization, SupercellModes]]
    complete: bool


def sector_modes(
    sector: Discretization, clusters: Sequence[ModeGuesses], window: Window, leaky: bool, max_clusters: int
) -> SectorModes:
    """Return the modes to which the first `max_clusters` clusters of guesses converge.

    The coarse model is poor for thin dielectric veins and for gaps at high frequencies. If a guess inside
    `window` fails to converge, repeats another mode or is off by more than `COARSE_MODEL_ERROR`, the search
    is repeated with a higher plane-wave cutoff, as far as memory allows. If the modes are `leaky`, their
    losses are converged.
    """
    for factor in (*COARSE_CUTOFF_FACTORS, None):
        clusters = clusters[:max_clusters]
        solutions = sector.parallel_map(partial(ModeGuesses.solve, leaky=leaky), clusters, window[1])
        solved = list(zip(clusters, solutions, strict=True))
        in_gap = [
            (guess, modes[row : row + 1])
            for cluster, modes in solved
            for row, guess in enumerate(cluster.frequencies)
            if window[0] < guess < window[1]
        ]
        converged = all(mode.errors[0] < MAX_ITERATION_ERROR for _, mode in in_gap)
        pairs = itertools.combinations([mode for _, mode in in_gap], 2)
        complete = converged and not any(_is_same_mode(*pair) for pair in pairs)
        misses = [abs(guess / mode.frequencies[0].real - 1) for guess, mode in in_gap]
        is_close = all(miss < COARSE_MODEL_ERROR for miss in misses)
        if (complete and is_close) or factor is None:
            break
        sector = replace(sector, coarse_cutoff_factor=factor)
        if not sector.fits_memory(sum(window) / 2):
            break
        clusters = sector.search(window)
    # The higher cutoff serves the search only; later solves start from converged fields.
    reset = [(replace(each.discretization, coarse_cutoff_factor=1.0), modes) for each, modes in solved]
    return SectorModes(reset, complete)


def _is_same_mode(first: SupercellModes, second: SupercellModes) -> bool:
    """Return whether two single modes agree in frequency to 0.1%, and have nearly parallel fields."""
    is_degenerate = abs(first.frequencies[0] / second.frequencies[0] - 1) < 1e-3
    return bool(is_degenerate and overlap(first.fields, second.fields) > SAME_MODE_OVERLAP)
