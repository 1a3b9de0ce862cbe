"""The guided bands of a line-defect waveguide, solved at a few k-points and interpolated between them.

The modes of neighbouring k-points are joined into chains by the overlap of their fields. Each chain becomes a
band, through a cubic Hermite spline on its frequencies and group velocities. Frequencies are a/λ, and the
Bloch wavenumber k is in units of 2π over the pitch, which is the period along the waveguide. The waveguide
runs along x, and a is the lattice period.

Three things are refined: the grid, the supercell's width along y, and the degree of the polynomials that
expand the field through the film. A mode is bound if it has converged and is confined to the defect. The
first band is then solved again at more k-points and on a finer grid, which gives the error of its group
velocity.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator
from scipy.optimize import linear_sum_assignment

from fabkit.core.arrays import Floats
from fabkit.core.progress import progress, tracked
from fabkit.core.threads import single_blas_thread
from fabkit.solvers.slab.defects import observables
from fabkit.solvers.slab.defects.band_tracking import (
    K_STEP,
    MIN_BAND_OVERLAP,
    SLOPE_TOLERANCE,
    bloch_overlap,
    follow_mode,
    guided_limit,
    track_band,
    wavenumber,
)
from fabkit.solvers.slab.defects.discretization import (
    RESOLUTIONS,
    Discretization,
    Perturbations,
    ReferenceMode,
    Window,
    grid_error,
    initial_discretizations,
    sector_modes,
)
from fabkit.solvers.slab.defects.supercell import DefectStructure

K_POINTS = np.linspace(0, 0.5, 21).round(9)
"""The wavenumbers k at which the bands are solved.

Each costs a full search for modes. All but the first band end at the last of them at which they are guided.
"""

_DIFFERENCE_STEP = 5e-4
"""The step in k for the group velocity. It balances truncation error against single-precision rounding."""
_MAX_GUIDED_LOSS = 1e-5
"""A mode with a greater 1/Q counts as leaky. This equals the iteration's tolerance, so less may be noise."""
_MAX_CLUSTERS = 24
"""The most groups of nearly degenerate modes that are solved at one k-point, which bounds the run time."""
_MAX_ROUNDS = 5
"""The most discretisations that are tried for one parity. Five reach the last of the `RESOLUTIONS`."""
_HIGHER_BAND_SLACK = 3
"""The factor by which all but the lowest band of a parity may exceed the requested error.

It saves time, since each further refinement solves every k-point again.
"""
_VELOCITY_ACCURACY = 0.03
"""The first band is refined until its group velocity changes by less than this fraction.

It is well under the 10% that defines a slow-light band, and one refinement usually meets it.
"""
_SMALL_VELOCITY = 0.02
"""Below this group velocity, in units of c, the change that is allowed stops shrinking with the velocity."""
_MAX_VELOCITY_ROUNDS = 2
"""The most refinements of the first band. Each takes about three times as long as the one before."""


@dataclass(frozen=True, eq=False)
class WaveguideBand:
    """One band, over the range of k in which it is guided.

    Attributes:
        k: the ascending wavenumbers.
        frequencies, velocities: a/λ, and the group velocity in units of c, at each k.
        velocity_errors: the estimated error of each velocity. It is NaN for all but a waveguide's first band.
        losses: the 1/Q of leakage into the other polarisation, which a film without a mirror plane in z has.
        frequency_error: the estimated relative error of a frequency.
        parity: the parity of Hz (TE) or Ez (TM) under y → −y, or 0 without that mirror.
        derivatives: ∂ln ω/∂p at each k, for the parameter p of each perturbation.
        tails: None along x, and the decay of the energy into the lattice along y, at the last k.
        profile: the field at the last k, for plotting.
        discretization: the discretisation at the last k.
        reference: the solution at the last k, which serves as the initial guess in a similar structure.
    """

    k: Floats
    frequencies: Floats
    velocities: Floats
    velocity_errors: Floats
    losses: Floats
    frequency_error: float
    parity: int
    derivatives: Mapping[Hashable, Floats]
    tails: tuple[observables.EvanescentTail | None, observables.EvanescentTail | None]
    profile: observables.ModeProfile
    discretization: Discretization
    reference: ReferenceMode


def solve_waveguide(
    structure: DefectStructure,
    window: Window,
    projected_gap: Callable[[float], Window],
    accuracy: float,
    perturbations: Perturbations,
    cutoffs_only: bool = False,
) -> list[WaveguideBand]:
    """Return the bands that enter the gap `window`, aiming at a relative error of `accuracy` in frequency.

    `window` is the lower and upper frequency of the crystal's band gap. `projected_gap(k)` is the gap of the
    projected band structure at one k, in which a band is followed beyond `window`. Even bands come first.
    Within a parity, those that reach the zone edge come first, and then the order is by the frequency at the
    last k. With `cutoffs_only`, the group velocities are not converged, which takes about half the time.
    """
    sectors = initial_discretizations(structure, window)
    found: list[tuple[list[ReferenceMode], float]] = []
    with single_blas_thread(), progress("Waveguide bands", len(sectors) + 1) as update:
        for done, sector in enumerate(sectors):
            current = replace(sector, resolution=RESOLUTIONS[1])
            for attempt in range(_MAX_ROUNDS):
                k_points = tracked("k-points", K_POINTS)
                modes_by_k = [_guided_modes(current, k, projected_gap(k)) for k in k_points]
                chains = [
                    chain
                    for chain in _link_chains(modes_by_k)
                    if len(chain) > 1 and any(window[0] < point.frequency < window[1] for point in chain)
                ]
                errors = np.reshape([_error_terms(chain) for chain in chains], (-1, 3))
                last_frequencies = np.array([chain[-1].frequency for chain in chains])
                is_higher = last_frequencies > last_frequencies.min(initial=np.inf)
                weighted = np.where(is_higher, 1 / _HIGHER_BAND_SLACK, 1)[:, None] * errors
                better = _refine(current, weighted.max(axis=0, initial=0) / accuracy, window[1])
                if better == current or not better.fits_memory(window[1]) or attempt == _MAX_ROUNDS - 1:
                    break
                current = better
            found += zip(chains, errors.sum(axis=1).tolist(), strict=True)
            update(done + 1, "")
        found.sort(key=lambda entry: _band_order(entry[0][-1]))
        bands: list[WaveguideBand] = []
        for chain, error in found:
            if cutoffs_only:
                solved = _rough_chain(chain, is_first=not bands)
            else:
                solved = _converged_chain(chain, None if bands else projected_gap)
            bands.append(_interpolate_band(*solved, error, perturbations))
    return bands


def first_band_mode(
    sector: Discretization, window: Window, projected_gap: Callable[[float], Window]
) -> ReferenceMode | None:
    """Return the mode at the last k of a sector's first band, or None if no band enters the gap `window`.

    The search starts at the zone edge, and ends at the first such band, so it is far quicker than
    `solve_waveguide`.
    """
    for k in K_POINTS[::-1].tolist():
        for point in sorted(_guided_modes(sector, k, projected_gap(k)), key=lambda point: point.frequency):
            start = follow_mode(point, point.discretization, k, point.frequency)
            chain = track_band(start, projected_gap) if start else []
            if any(window[0] < other.frequency < window[1] for other in chain):
                return start
    return None


def _band_order(last: ReferenceMode) -> tuple[bool, bool, float]:
    """Return the key by which `solve_waveguide` sorts a band, given its mode at the last k."""
    return last.discretization.reported_parities[1] < 0, wavenumber(last) < 0.5, last.frequency


def _guided_modes(discretization: Discretization, k: float, gap: Window) -> list[ReferenceMode]:
    """Return the bound modes at one k that lie in the gap and below the light line."""
    at_k = replace(discretization, bloch_phases=(k, 0.5))
    low, high = gap[0], min(gap[1], guided_limit(discretization.structure, k))
    if not low < high:
        return []
    found = sector_modes(at_k, at_k.search((low, high)), (low, high), leaky=False, max_clusters=_MAX_CLUSTERS)
    return [
        ReferenceMode(solved_in, modes, row)
        for solved_in, modes in found.clusters
        for row in np.flatnonzero(observables.is_bound(modes)).tolist()
        if low < modes.frequencies[row].real < high
    ]


def _link_chains(modes_by_k: Sequence[list[ReferenceMode]]) -> list[list[ReferenceMode]]:
    """Return the modes joined into chains, by matching those of neighbouring k for the greatest overlap."""
    chains: list[list[ReferenceMode]] = []
    active: list[list[ReferenceMode]] = []
    for points in modes_by_k:
        overlaps = np.array([bloch_overlap(chain[-1], point) for chain in active for point in points])
        overlaps = overlaps.reshape(len(active), len(points))
        pairs = zip(*linear_sum_assignment(overlaps, maximize=True), strict=True)
        continued = {new: active[old] for old, new in pairs if overlaps[old, new] > MIN_BAND_OVERLAP}
        active = [continued.get(index, []) for index in range(len(points))]
        for chain, point in zip(active, points, strict=True):
            if not chain:
                chains.append(chain)
            chain.append(point)
    return chains


def _error_terms(chain: Sequence[ReferenceMode]) -> Floats:
    """Return a band's relative errors in frequency from the grid, the supercell's width and the degree.

    Each is the worse of its values at the band's middle and end. The isolated waveguide lies halfway between
    the periodic and antiperiodic solutions, so the width's error is half their difference. The degree's is
    1.5 times the effect of two more degrees, which allows for all the higher ones.
    """
    errors: list[list[float]] = []
    for point in (chain[len(chain) // 2], chain[-1]):
        base = point.discretization
        coarser = max(resolution for resolution in RESOLUTIONS if resolution < base.resolution)
        others = [replace(base, resolution=coarser), replace(base, bloch_phases=(base.bloch_phases[0], 0.0))]
        others += [replace(base, degree=base.degree + 2)] if base.structure.film else []
        frequencies = [other.follow(point.modes).frequencies[point.row].real for other in others]
        grid_change, width_change, *degree_change = (abs(each / point.frequency - 1) for each in frequencies)
        from_grid = float(grid_error(base.structure, coarser, base.resolution, grid_change))
        errors.append([from_grid, width_change / 2, 1.5 * sum(degree_change)])
    return np.asarray(np.max(errors, axis=0))


def _refine(current: Discretization, errors: Floats, frequency: float) -> Discretization:
    """Return the discretisation, refined in each respect whose error exceeds its part of the budget.

    `errors` are those of the grid, the width and the degree, as fractions of the requested accuracy. Their
    limits are 0.7, 0.2 and 0.25, which are heuristic. The grid gets the largest, because it costs the most to
    refine.
    """
    from_grid, from_width, from_degree = errors
    current = (current.with_finer_grid(frequency) or current) if from_grid > 0.7 else current
    current = current.with_larger_supercell() if from_width > 0.2 else current
    return replace(current, degree=current.degree + 2) if from_degree > 0.25 else current


def _converged_chain(
    chain: Sequence[ReferenceMode], projected_gap: Callable[[float], Window] | None
) -> tuple[Sequence[ReferenceMode], CubicHermiteSpline, CubicHermiteSpline | None]:
    """Return a band's modes, its a/λ as a function of k, and that function before the last refinement.

    Only a band with a `projected_gap` is refined. It is tracked in shorter steps of k, on the next grid, and
    with the opposite boundary condition along y, so that the change includes the errors of the interpolation,
    the grid and the supercell's width. A second refinement also widens the supercell.
    """
    chain = [
        replace(point, modes=point.discretization.follow(point.modes, tolerance=SLOPE_TOLERANCE))
        for point in chain
    ]
    spline, previous = _dispersion_spline(chain), None
    for attempt in range(_MAX_VELOCITY_ROUNDS if projected_gap else 0):
        start = _refined_mode(chain[-1], is_wider=attempt > 0)
        tracked_chain = track_band(start, projected_gap) if start and projected_gap else []
        # A band that is lost before the earlier one's second k-point would be listed incompletely.
        if len(tracked_chain) < 2 or wavenumber(tracked_chain[0]) > wavenumber(chain[1]):
            break
        chain, spline, previous = tracked_chain, _dispersion_spline(tracked_chain), spline
        k, changes = _slope_changes(spline, previous)
        # Where the band leaks, its slope depends on the absorber, and no refinement converges it.
        leaks = np.interp(k, spline.x, _losses(chain)) > _MAX_GUIDED_LOSS
        if (leaks | (changes < _VELOCITY_ACCURACY * np.maximum(np.abs(spline(k, 1)), _SMALL_VELOCITY))).all():
            break
    return chain, spline, previous


def _rough_chain(
    chain: Sequence[ReferenceMode], is_first: bool
) -> tuple[Sequence[ReferenceMode], CubicHermiteSpline, None]:
    """Return a band as `_converged_chain` does, with the first one merely scaled to its refined cutoff."""
    spline, refined = (
        _dispersion_spline(chain),
        _refined_mode(chain[-1], is_wider=False) if is_first else None,
    )
    ratio = refined.frequency / chain[-1].frequency if refined else 1.0
    return chain, CubicHermiteSpline(spline.x, ratio * spline(spline.x), ratio * spline(spline.x, 1)), None


def _refined_mode(point: ReferenceMode, is_wider: bool) -> ReferenceMode | None:
    """Return a mode on the next grid with the opposite boundary condition along y, or None if that fails."""
    k, y_phase = point.discretization.bloch_phases
    other = replace(point.discretization, bloch_phases=(k, 0.5 - y_phase))
    finer = (other.with_larger_supercell() if is_wider else other).with_finer_grid(point.frequency)
    return follow_mode(point, finer, k, point.frequency) if finer else None


def _losses(chain: Sequence[ReferenceMode]) -> list[float]:
    """Return the 1/Q of each mode."""
    return [abs(point.mode.losses[0]) for point in chain]


def _slope_changes(spline: CubicHermiteSpline, previous: CubicHermiteSpline) -> tuple[Floats, Floats]:
    """Return the k at which the `previous` spline was solved, and the change in |∂(a/λ)/∂k| there."""
    k = previous.x[previous.x >= spline.x[0]]
    return k, np.abs(spline(k, 1) - previous(k, 1))


def _dispersion_spline(chain: Sequence[ReferenceMode]) -> CubicHermiteSpline:
    """Return a/λ as a function of k, through the frequencies and slopes of a chain of modes."""
    solved_k = np.array([wavenumber(point) for point in chain])
    frequencies = np.array([point.frequency for point in chain])
    # Where TE–TM coupling makes a band leak, the operator is not Hermitian and the Hellmann–Feynman theorem
    # fails, so the neighbouring frequencies give the slope.
    estimates = PchipInterpolator(solved_k, frequencies)(solved_k, 1)
    slopes = [
        estimate if abs(point.mode.losses[0]) > _MAX_GUIDED_LOSS and k < 0.5 else _band_slope(point)
        for point, k, estimate in zip(chain, solved_k, estimates, strict=True)
    ]
    return CubicHermiteSpline(solved_k, frequencies, slopes)


def _interpolate_band(
    chain: Sequence[ReferenceMode],
    spline: CubicHermiteSpline,
    previous: CubicHermiteSpline | None,
    error: float,
    steps: Perturbations,
) -> WaveguideBand:
    """Return the band of a `_converged_chain`, with the given relative `error` in frequency.

    The derivatives by the parameters of `steps` are interpolated linearly in k. The field profile extends
    three pitches along x and up to four periods along y, on each side of the centre.
    """
    last, operator, solved_k = chain[-1], chain[-1].modes.operator, spline.x
    pitch = operator.structure.geometry.pitch
    k = np.linspace(solved_k[0], solved_k[-1], 1 + round(np.ptp(solved_k) / K_STEP)).round(9)
    slope_errors = np.interp(k, *_slope_changes(spline, previous)) if previous else np.full(len(k), np.nan)
    derivatives = [point.discretization.log_derivatives(point.mode, steps) for point in chain]
    return WaveguideBand(
        k,
        spline(k),
        spline(k, 1) * pitch,
        slope_errors * pitch,
        np.interp(k, solved_k, _losses(chain)),
        error,
        last.discretization.reported_parities[1],
        {key: np.interp(k, solved_k, [each[key][0] for each in derivatives]) for key in steps},
        observables.fit_tails(operator, observables.energy_density(operator, last.mode.fields)[0]),
        observables.mode_profile(last.mode, (3 * pitch, min(operator.axes[1].length / 2, 4))),
        last.discretization,
        last,
    )


def _band_slope(point: ReferenceMode) -> float:
    """Return ∂(a/λ)/∂k by the Hellmann–Feynman theorem, with a central difference of the operator."""
    k, y_phase = point.discretization.bloch_phases
    phases = [(k + _DIFFERENCE_STEP, y_phase), (k - _DIFFERENCE_STEP, y_phase)]
    operators = [replace(point.discretization, bloch_phases=each).operator() for each in phases]
    forward, backward = observables.first_order_shifts(point.mode, operators)[:, 0]
    return float((forward - backward) / (2 * _DIFFERENCE_STEP) * point.frequency)
