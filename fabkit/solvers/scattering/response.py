"""The reflectance R, transmittance T, diffraction efficiencies and resonances of a patterned film.

They are computed at one truncation, which fixes the plane waves G along the film and the polynomials through
it. Wavelengths are in nm, angles are in radians, and a is the lattice period. A point is one wavelength and
direction of incidence. A symmetry sector holds the fields of one symmetry, and a reduced model is the
projection of Maxwell's equations on a small basis of such fields.

The request is divided into windows, each a range of wavelengths and of rays (directions of incidence) in one
symmetry sector. Each window gets a reduced model of its own, and the sectors' results are added. A larger
window shares one factorisation among more points, but needs a larger reduced basis. The first three limits
below are heuristic choices between those costs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.threads import core_count, single_blas_thread, thread_map
from fabkit.solvers.scattering.claddings import claddings_at
from fabkit.solvers.scattering.pattern import PatternTables, Sector, SectorKey, pattern_tables, sector_keys
from fabkit.solvers.scattering.poles import Pole, find_poles, with_shifts
from fabkit.solvers.scattering.reduced import ReducedModel
from fabkit.solvers.scattering.structure import Directions, PatternedFilm, Truncation, incidence_grid

_MAX_WAVELENGTH_RATIO = 1.7
"""The greatest ratio of a window's longest wavelength to its shortest."""
_MODES_PER_WINDOW = 10
"""About how many modes of the film a window may hold in its symmetry sector."""
_MAX_K_SPREAD = 0.3
"""How far a window's in-plane wave vectors may lie from that of its first ray, in radians per period."""

_ENTRIES_AT_ONCE = 1_000_000
"""The most matrix entries in one batch of points. It keeps each temporary array to about 16 MB."""
_TRAINING_POINTS = 48
"""The number of evenly spaced wavelengths that are added to a model's training if resonances are sought.

They make it valid between the requested wavelengths. This is several for each mode that a window may hold.
"""
_CONCURRENT_WAVES = 440
"""The memory limit for concurrent windows, as the number of plane waves in one window that would fill it.

A window's memory grows as the square of its number of plane waves, and is up to three times as
large with sloped sidewalls.
"""
_MAX_HALVINGS = 3
"""How often a window whose basis fills up is split again. It bounds the time; the result is then flagged."""
_MAX_ORDER_POWERS = 1_000_000
"""The most diffraction orders × rays × wavelengths that are listed. Beyond this, only totals are given."""


@dataclass(frozen=True, eq=False)
class SpectralWindow:
    """The part of a request that one reduced model serves.

    Attributes:
        key: its symmetry sector.
        rays, wavelengths: indices into the whole request.
        span_nm: the range of wavelengths that it covers, in which its resonances are sought.
        is_isotropic: whether the pattern's rotational symmetry makes all polarisations respond alike. The
            sector of the other polarisation is then not solved.
    """

    key: SectorKey
    rays: Ints
    wavelengths: Ints
    span_nm: tuple[float, float]
    is_isotropic: bool

    def halves(self, wavelength_nm: Floats) -> list["SpectralWindow"]:
        """Return the window split in two: by its rays if it has several, and otherwise by wavelength."""
        (low, high), middle = self.span_nm, float(np.sqrt(np.prod(self.span_nm)))
        if len(self.rays) > 1:
            return [replace(self, rays=rays) for rays in np.array_split(self.rays, 2)]
        short = wavelength_nm[self.wavelengths] < middle
        return [
            replace(self, wavelengths=self.wavelengths[short], span_nm=(low, middle)),
            replace(self, wavelengths=self.wavelengths[~short], span_nm=(middle, high)),
        ]


def distinct_rays(tables: PatternTables, rays: Directions) -> tuple[Directions, Ints, Floats]:
    """Return one ray from each set that the pattern's rotations and mirrors map onto each other.

    The second array gives each original ray's index among them. The third gives its handedness, which is −1
    if it is mapped by a mirror, since that reverses the sign of the s amplitude.
    """
    plane = np.where(rays.angle < 0, -1, 1) * np.array([np.cos(rays.azimuth), np.sin(rays.azimuth)])
    images = (1, 1j) @ (tables.symmetries @ plane)
    # Choose the image nearest to an azimuth of 0.01, which is off every mirror and so breaks ties.
    best = (images * np.exp(-0.01j)).real.round(10).argmax(axis=0)
    angle, azimuth = np.abs(rays.angle), np.angle(images[best, np.arange(len(rays))])
    keys = np.column_stack([angle, np.cos(azimuth), np.sin(azimuth)]).round(12)
    _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    polarizations = np.zeros((len(first), 2), bool)
    np.logical_or.at(polarizations, inverse, rays.polarizations)
    handedness = np.sign(np.linalg.det(tables.symmetries))[best]
    return Directions(angle[first], azimuth[first], polarizations), inverse, handedness


def mode_count(film: PatternedFilm, wavelength_nm: Floats) -> Floats:
    """Return about how many modes of one Bloch vector have a longer wavelength than each of those given.

    This is Weyl's law for a uniform film of thickness d and the highest index n. The number of plane waves
    that propagate in it is 2 n a/λ for a grating, and π A (n/λ)² for a unit cell of area A. It is multiplied
    by their mean number of vertical orders, 1 + 4 n d/(3λ), and by a heuristic factor of 1.5 for the two
    polarisations.
    """
    index = np.sqrt(film.permittivities(wavelength_nm).pattern).real.max(axis=1)
    periods = index * film.period_nm / wavelength_nm
    vertical_orders = 1 + 4 / 3 * index * film.thickness_nm / wavelength_nm
    plane_waves = 2 * periods if film.is_grating else np.pi * film.medium.cell.area * periods**2
    return np.asarray(1.5 * vertical_orders * plane_waves)


def spectral_windows(
    film: PatternedFilm, tables: PatternTables, wavelength_nm: Floats, rays: Directions, each_order: bool
) -> list[SpectralWindow]:
    """Return windows that cover the whole range of `wavelength_nm`, in every sector that the rays excite.

    Set `each_order` if the power in each diffraction order is wanted, since that depends on the polarisation
    even where the totals do not. Otherwise one sector suffices at normal incidence, if the pattern has a
    mirror and at least threefold rotational symmetry.

    The range is sampled at 65 wavelengths, and divided so that no window exceeds `_MODES_PER_WINDOW` or
    `_MAX_WAVELENGTH_RATIO`. For a uniform film, Fabry–Pérot fringes are counted in place of modes.
    """
    rotations = np.count_nonzero(np.linalg.det(tables.symmetries) > 0)
    excited: dict[tuple[SectorKey, bool], list[int]] = {}
    for ray, (angle, azimuth) in enumerate(zip(rays.angle, rays.azimuth, strict=True)):
        keys = sector_keys(tables, angle, azimuth)
        isotropic = angle == 0 and rotations > 2 and len(keys) == 2 and not each_order
        for key in keys[:1] if isotropic else keys:
            x, y = np.cos(azimuth - key.axis), np.sin(azimuth - key.axis)
            incident_fields = np.array([[y, x], [x, y]])[rays.polarizations[ray]]
            if isotropic or np.abs(incident_fields[:, key.sources]).max() > 1e-9:
                excited.setdefault((key, bool(isotropic)), []).append(ray)

    span = wavelength_nm.min(), wavelength_nm.max()
    grid = np.geomspace(*span, 65).clip(*span)
    fringes = 2 * np.sqrt(film.permittivities(grid).pattern).real.max(axis=1) * film.thickness_nm / grid
    modes = np.abs(np.diff(mode_count(film, grid) if len(tables.wavevectors) > 1 else fringes))
    ambient = np.sqrt(film.permittivities(grid).ambient.max())
    tilts = 2 * np.pi * film.period_nm * ambient * np.sin(rays.angle) * np.exp(1j * rays.azimuth)
    windows = []
    for (key, isotropic), members in excited.items():
        # Each step of the grid uses up a fraction of a window, by its modes or by its width.
        by_width = np.diff(np.log(grid)) / np.log(_MAX_WAVELENGTH_RATIO)
        costs = np.maximum(modes / len(key.flips) / _MODES_PER_WINDOW, by_width)
        cumulative = np.concatenate([[0], np.cumsum(costs)])
        edges = np.interp(np.linspace(0, cumulative[-1], int(cumulative[-1]) + 2), cumulative, grid)
        owners = np.searchsorted(edges[1:-1], wavelength_nm)
        for number, (low, high) in enumerate(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)):
            chosen, remaining = np.flatnonzero(owners == number), np.array(members)
            while len(remaining):
                close = np.abs(tilts[remaining] - tilts[remaining[0]]) <= _MAX_K_SPREAD * low
                windows.append(SpectralWindow(key, remaining[close], chosen, (low, high), isotropic))
                remaining = remaining[~close]
    return windows


@dataclass(frozen=True, eq=False)
class Scattering:
    """The response of a patterned film to each ray at each wavelength.

    Powers are fractions of the incident power, given as quadratic forms (ss, pp, sp) on the last axis.
    Incident light with the real amplitudes s and p gives the power s² ss + p² pp + 2 s p sp.

    Attributes:
        totals: the sums over all orders, with shape (rays, wavelengths, R and T, 3). T is the power that
            enters the substrate.
        order_vectors: the G of the propagating orders in units of 2π/a, with shape (orders, 2). It is empty
            if the orders were not requested, or are too many to hold.
        order_powers: the power in each of those orders, with shape (rays, wavelengths, R and T, orders, 3).
        poles: each ray's resonances by ascending wavelength, if they were requested.
        converged: false if some window's reduced basis did not reach its tolerance.
    """

    totals: Floats
    order_vectors: Floats
    order_powers: Floats
    poles: tuple[tuple[Pole, ...], ...]
    converged: bool


@dataclass(frozen=True, eq=False)
class _WindowResult:
    """One window's contribution: the two arrays of `_ScatteringProblem._powers`, and each ray's poles."""

    window: SpectralWindow
    totals: Floats
    outgoing: Complexes
    poles: list[list[Pole]]
    converged: bool


def solve_scattering(
    film: PatternedFilm,
    truncation: Truncation,
    wavelength_nm: Floats,
    rays: Directions,
    *,
    orders: bool = False,
    resonances: bool = False,
    on_progress: Callable[[float], None] = lambda fraction: None,
) -> Scattering:
    """Return the film's response at every wavelength along every ray.

    Set `orders` for the power in each diffraction order, and `resonances` for the poles. `on_progress` is
    called with the fraction of the work that is done.
    """
    with single_blas_thread():
        tables = pattern_tables(film, truncation)
        listed = _open_orders(film, tables, wavelength_nm, rays) if orders else np.arange(0)
        problem = _ScatteringProblem(film, truncation, tables, wavelength_nm, rays, listed, resonances)
        if len(listed) > 1:  # Mapping a ray onto an equivalent one would permute its diffraction orders.
            return problem.run(on_progress)
        distinct, inverse, handedness = distinct_rays(tables, rays)
        solved = replace(problem, rays=distinct).run(on_progress)
    totals, order_powers = solved.totals[inverse], solved.order_powers[inverse]
    totals[..., 2] *= handedness[:, None, None]
    order_powers[..., 2] *= handedness[:, None, None, None]
    poles = tuple(solved.poles[ray] for ray in inverse)
    return replace(solved, totals=totals, order_powers=order_powers, poles=poles)


def _power_forms(amplitudes: Complexes) -> Floats:
    """Return the forms (ss, pp, sp) of amplitudes (points, incident s and p, ..., n), summed over n."""
    s, p = amplitudes[:, 0], amplitudes[:, 1]
    return np.stack([np.vecdot(first, second).real for first, second in ((s, s), (p, p), (s, p))], axis=-1)


def _open_orders(film: PatternedFilm, tables: PatternTables, wavelength_nm: Floats, rays: Directions) -> Ints:
    """Return the positions in `tables` of the plane waves that propagate in the ambient or the substrate.

    An order counts if it propagates for any ray and wavelength, and the zeroth order always counts. The
    result is empty if the orders would exceed `_MAX_ORDER_POWERS`.
    """
    media, omega = film.permittivities(wavelength_nm), 2 * np.pi * film.period_nm / wavelength_nm
    radius = omega * np.sqrt(np.maximum(media.ambient, media.below[:, -1].real))
    wavevectors, propagates = tables.wavevectors @ (1, 1j), np.zeros(len(tables.wavevectors), bool)
    near = np.abs(wavevectors) < 2 * radius.max()
    for tilt in np.sin(rays.angle) * np.exp(1j * rays.azimuth):
        k = tilt * omega * np.sqrt(media.ambient)
        propagates[near] |= (np.abs(k[:, None] + wavevectors[near]) < radius[:, None]).any(axis=0)
    propagates[0] = True
    diffracted = (np.count_nonzero(propagates) - 1) * len(rays) * len(wavelength_nm)
    return np.flatnonzero(propagates & (diffracted <= _MAX_ORDER_POWERS))


@dataclass(frozen=True, eq=False)
class _ScatteringProblem:
    """One call of `solve_scattering`. `listed` indexes the plane waves whose own powers are reported."""

    film: PatternedFilm
    truncation: Truncation
    tables: PatternTables
    wavelength_nm: Floats
    rays: Directions
    listed: Ints
    resonances: bool

    def run(self, on_progress: Callable[[float], None]) -> Scattering:
        """Solve every window, and assemble the result."""
        rays, wavelength_nm, wavevectors = self.rays, self.wavelength_nm, self.tables.wavevectors[self.listed]
        totals = np.zeros((len(rays), len(wavelength_nm), 2, 3))
        outgoing = np.zeros((len(rays), len(wavelength_nm), 2, 2, 2, len(wavevectors)), complex)
        poles: list[list[Pole]] = [[] for _ in range(len(rays))]
        isotropic, converged = np.zeros(len(rays), bool), True
        for part in self._solve_windows(on_progress):
            index = np.ix_(part.window.rays, part.window.wavelengths)
            totals[index] += part.totals
            outgoing[index] += part.outgoing
            isotropic[part.window.rays] = part.window.is_isotropic
            converged &= part.converged
            for ray, ray_poles in zip(part.window.rays, part.poles, strict=True):
                poles[ray] += ray_poles
        order_powers = np.zeros((*totals.shape[:3], len(wavevectors), 3))
        for ray in range(len(rays) if len(wavevectors) else 0):
            incidence = incidence_grid(wavelength_nm, rays.angle[[ray]], rays.azimuth[[ray]])
            amplitudes = claddings_at(self.film, wavevectors, 0.0, incidence).amplitudes(outgoing[ray])
            order_powers[ray] = _power_forms(amplitudes.swapaxes(-1, -2))
        # An isotropic film was solved in one sector only, so the power for either polarisation is ss + pp.
        for forms in (totals, order_powers):
            forms[isotropic] = (forms[isotropic][..., :1] + forms[isotropic][..., 1:2]) * (1, 1, 0)
        ordered = tuple(tuple(sorted(ray_poles, key=lambda pole: pole.wavelength_nm)) for ray_poles in poles)
        return Scattering(totals, wavevectors / (2 * np.pi), order_powers, ordered, converged)

    def _solve_windows(self, on_progress: Callable[[float], None]) -> Iterator[_WindowResult]:
        """Yield the windows' results, solving as many at once as the cores and the memory allow."""
        each_order = len(self.listed) > 1
        windows = spectral_windows(self.film, self.tables, self.wavelength_nm, self.rays, each_order)
        sector = lru_cache(maxsize=2)(partial(Sector, self.tables))
        size = len(self.tables.wavevectors) / min(len(window.key.flips) for window in windows)
        batch = min(
            core_count(), max(1, int((_CONCURRENT_WAVES / size) ** 2 / (3 if self.film.slope else 1)))
        )
        for start in range(0, len(windows), batch):
            tasks = [(sector(window.key), window) for window in windows[start : start + batch]]
            for parts in thread_map(self._solve, tasks):
                yield from parts
            on_progress((start + len(tasks)) / len(windows))

    def _solve(self, task: tuple[Sector, SpectralWindow], halvings: int = 0) -> list[_WindowResult]:
        """Return the result of one window, or those of its parts if it needs too large a basis."""
        sector, window = task
        rays, wavelength_nm = self.rays[window.rays], self.wavelength_nm[window.wavelengths]
        searches = self.resonances and window.span_nm[1] > window.span_nm[0] * (1 + 1e-7)
        training_nm = np.append(wavelength_nm, np.linspace(*window.span_nm, _TRAINING_POINTS * searches))
        if not len(training_nm):
            return []
        points = incidence_grid(training_nm, rays.angle, rays.azimuth)
        model = ReducedModel(self.film, sector, self.truncation, points)
        if not model.converged and halvings < _MAX_HALVINGS:
            del model
            halves = window.halves(self.wavelength_nm)
            return [part for half in halves for part in self._solve((sector, half), halvings + 1)]
        totals, outgoing = self._powers(model, wavelength_nm, rays)
        poles = [
            find_poles(model, angle, azimuth, window.span_nm) if searches else []
            for angle, azimuth in zip(rays.angle, rays.azimuth, strict=True)
        ]
        if self.film.perturbed and any(poles):
            models = model, model.perturbed(points)
            poles = [
                with_shifts(found, models, angle, azimuth, window.span_nm)
                for found, angle, azimuth in zip(poles, rays.angle, rays.azimuth, strict=True)
            ]
        if window.is_isotropic:
            # The sector that is not solved holds each mode's degenerate partner, so s and p are alike.
            for found in poles:
                found[:] = [replace(pole, strength=(float(np.hypot(*pole.strength)),) * 2) for pole in found]
        return [_WindowResult(window, totals, outgoing, poles, model.converged)]

    def _powers(
        self, model: ReducedModel, wavelength_nm: Floats, rays: Directions
    ) -> tuple[Floats, Complexes]:
        """Return the total powers, and the outgoing fields of the listed orders in the film's own axes.

        The powers have the shape (rays, wavelengths, R and T, 3). The fields have the shape
        (rays, wavelengths, incident s and p, interfaces, x and y, orders).
        """
        sector, incidence = model.sector, incidence_grid(wavelength_nm, rays.angle, rays.azimuth)
        totals = np.empty((len(incidence), 2, 3))
        outgoing = np.empty((len(incidence), 2, 2, 2, len(self.listed)), complex)
        # Each point needs the model's matrix, and about 16 entries per plane wave for its fields.
        step = _ENTRIES_AT_ONCE // max(len(model) ** 2, 16 * len(sector.wavevectors))
        for start in range(0, len(incidence), step):
            chosen = slice(start, start + step)
            claddings, fields = model.solve(incidence[chosen])
            amplitudes = claddings.amplitudes(fields)
            totals[chosen] = _power_forms(amplitudes.reshape(*amplitudes.shape[:3], -1))
            unfolded = fields[..., sector.representative[self.listed]] * sector.unfolding[:, self.listed]
            outgoing[chosen] = sector.rotation @ unfolded
        shape = len(rays), len(wavelength_nm)
        return totals.reshape(*shape, 2, 3), outgoing.reshape(*shape, *outgoing.shape[1:])
