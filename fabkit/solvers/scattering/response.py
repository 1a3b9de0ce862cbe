"""R, T, each order's share and the resonances of a patterned film, at one truncation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.threads import core_count, single_blas_thread, thread_map
from fabkit.solvers.scattering.claddings import surroundings
from fabkit.solvers.scattering.operator import depth_basis
from fabkit.solvers.scattering.pattern import PatternTables, pattern_tables
from fabkit.solvers.scattering.poles import Pole, find_poles
from fabkit.solvers.scattering.reduced import ReducedModel
from fabkit.solvers.scattering.sectors import Sector
from fabkit.solvers.scattering.structure import PatternedFilm, Truncation, incidence_grid
from fabkit.solvers.scattering.windows import Directions, SpectralWindow, distinct_rays, windows_of

_ENTRIES_AT_ONCE = 1_000_000
_TRAINING_POINTS = 48
_SIDE_BY_SIDE = 440
"""Windows that are solved at once take no more memory than one with this many waves."""
_MAX_HALVINGS = 3
_MAX_SHARES = 1_000_000


@dataclass(frozen=True, eq=False)
class Scattering:
    """Powers are quadratic forms (ss, pp, sp) on the last axis: light s ŝ + p p̂ has s² ss + p² pp + 2 s p sp.

    Attributes:
        totals: (rays, wavelengths, R and T, 3), over all orders. T is what enters the substrate.
        waves: (orders, 2), in units of 2π/a: the G of the orders that travel, if they were asked for
            and are not too many to hold.
        shares: (rays, wavelengths, R and T, orders, 3).
        poles: for each ray, if they were asked for, by wavelength.
        converged: false if some window's reduced basis fell short.
    """

    totals: Floats
    waves: Floats
    shares: Floats
    poles: tuple[tuple[Pole, ...], ...]
    converged: bool


@dataclass(frozen=True, eq=False)
class _Part:
    window: SpectralWindow
    totals: Floats
    leaving: Complexes
    poles: list[list[Pole]]
    converged: bool


def scatter(
    film: PatternedFilm,
    truncation: Truncation,
    wavelength_nm: Floats,
    rays: Directions,
    *,
    orders: bool = False,
    resonances: bool = False,
    report: Callable[[float], None] = lambda share: None,
) -> Scattering:
    """`report` is told the share of the work that is done."""
    with single_blas_thread():
        tables = pattern_tables(film, truncation)
        listed = _travelling(film, tables, wavelength_nm, rays) if orders else np.arange(0)
        if len(listed) > 1:  # a symmetry would change the orders' names
            return _Job(film, truncation, tables, wavelength_nm, rays, listed, resonances).run(report)
        distinct, place, handedness = distinct_rays(tables, rays)
        solved = _Job(film, truncation, tables, wavelength_nm, distinct, listed, resonances).run(report)
    totals, shares = solved.totals[place], solved.shares[place]
    totals[..., 2] *= handedness[:, None, None]
    shares[..., 2] *= handedness[:, None, None, None]
    return replace(solved, totals=totals, shares=shares, poles=tuple(solved.poles[ray] for ray in place))


def _forms(amplitudes: Complexes) -> Floats:
    """Sum the last axis of (points, s and p, ...)."""
    s, p = amplitudes[:, 0], amplitudes[:, 1]
    return np.stack([np.vecdot(first, second).real for first, second in ((s, s), (p, p), (s, p))], axis=-1)


def _travelling(film: PatternedFilm, tables: PatternTables, wavelength_nm: Floats, rays: Directions) -> Ints:
    """The waves that travel above or below the film, for some ray and wavelength."""
    media, omega = film.permittivities(wavelength_nm), 2 * np.pi * film.period_nm / wavelength_nm
    radius = omega * np.sqrt(np.maximum(media.above, media.below[:, -1].real))
    waves, travels = tables.waves @ (1, 1j), np.zeros(len(tables.waves), bool)
    near = np.abs(waves) < 2 * radius.max()
    for tilt in np.sin(rays.angle) * np.exp(1j * rays.azimuth):
        k = tilt * omega * np.sqrt(media.above)
        travels[near] |= (np.abs(k[:, None] + waves[near]) < radius[:, None]).any(axis=0)
    travels[0] = True
    diffracted = (np.count_nonzero(travels) - 1) * len(rays) * len(wavelength_nm)
    return np.flatnonzero(travels & (diffracted <= _MAX_SHARES))


@dataclass(frozen=True, eq=False)
class _Job:
    film: PatternedFilm
    truncation: Truncation
    tables: PatternTables
    wavelength_nm: Floats
    rays: Directions
    listed: Ints
    resonances: bool

    def run(self, report: Callable[[float], None]) -> Scattering:
        rays, wavelength_nm, waves = self.rays, self.wavelength_nm, self.tables.waves[self.listed]
        totals = np.zeros((len(rays), len(wavelength_nm), 2, 3))
        leaving = np.zeros((len(rays), len(wavelength_nm), 2, 2, 2, len(waves)), complex)
        poles: list[list[Pole]] = [[] for _ in range(len(rays))]
        alike, converged = np.zeros(len(rays), bool), True
        for part in self._parts(report):
            places = np.ix_(part.window.rays, part.window.wavelengths)
            totals[places] += part.totals
            leaving[places] += part.leaving
            alike[part.window.rays] = part.window.stands_for_both
            converged &= part.converged
            for ray, found in zip(part.window.rays, part.poles, strict=True):
                poles[ray] += found
        shares = np.zeros((*totals.shape[:3], len(waves), 3))
        for ray in range(len(rays) if len(waves) else 0):
            light = incidence_grid(wavelength_nm, rays.angle[[ray]], rays.azimuth[[ray]])
            amplitudes = surroundings(self.film, waves, 0.0, light).amplitudes(leaving[ray])
            shares[ray] = _forms(amplitudes.swapaxes(-1, -2))
        for forms in (totals, shares):
            forms[alike] = (forms[alike][..., :1] + forms[alike][..., 1:2]) * (1, 1, 0)
        ordered = tuple(tuple(sorted(found, key=lambda pole: pole.wavelength_nm)) for found in poles)
        return Scattering(totals, waves / (2 * np.pi), shares, ordered, converged)

    def _parts(self, report: Callable[[float], None]) -> Iterator[_Part]:
        windows = windows_of(self.film, self.tables, self.wavelength_nm, self.rays, len(self.listed) > 1)
        sector = lru_cache(maxsize=2)(partial(Sector, self.tables))
        size = len(self.tables.waves) / min(len(window.key.flips) for window in windows)
        batch = min(core_count(), max(1, int((_SIDE_BY_SIDE / size) ** 2)))
        for start in range(0, len(windows), batch):
            tasks = [(sector(window.key), window) for window in windows[start : start + batch]]
            for parts in thread_map(self._solve, tasks):
                yield from parts
            report((start + len(tasks)) / len(windows))

    def _solve(self, task: tuple[Sector, SpectralWindow], halvings: int = 0) -> list[_Part]:
        """One window, or its halves if it proves too rich."""
        sector, window = task
        rays, wavelength_nm = self.rays[window.rays], self.wavelength_nm[window.wavelengths]
        searches = self.resonances and window.span_nm[1] > window.span_nm[0] * (1 + 1e-7)
        trained = np.concatenate([wavelength_nm, np.linspace(*window.span_nm, _TRAINING_POINTS * searches)])
        if not len(trained):
            return []
        model = ReducedModel(
            self.film,
            sector,
            depth_basis(self.truncation.degree, self.film.thickness_nm / self.film.period_nm),
            incidence_grid(trained, rays.angle, rays.azimuth),
            self.truncation.tolerance,
        )
        if not model.converged and halvings < _MAX_HALVINGS:
            del model
            halves = window.halves(self.wavelength_nm)
            return [part for half in halves for part in self._solve((sector, half), halvings + 1)]
        shape = (len(rays), len(wavelength_nm))
        totals, leaving = self._powers(model, wavelength_nm, rays)
        poles = [
            find_poles(model, angle, azimuth, window.span_nm) if searches else []
            for angle, azimuth in zip(rays.angle, rays.azimuth, strict=True)
        ]
        if window.stands_for_both:
            poles = [
                [Pole(p.wavelength_nm, p.Q, (float(np.hypot(*p.strength)),) * 2) for p in one]
                for one in poles
            ]
        totals, leaving = totals.reshape(*shape, 2, 3), leaving.reshape(*shape, *leaving.shape[1:])
        return [_Part(window, totals, leaving, poles, model.converged)]

    def _powers(
        self, model: ReducedModel, wavelength_nm: Floats, rays: Directions
    ) -> tuple[Floats, Complexes]:
        """The totals at each point, and the listed orders' Ex and Ey in the film's own axes."""
        sector, light = model.sector, incidence_grid(wavelength_nm, rays.angle, rays.azimuth)
        totals = np.empty((len(light), 2, 3))
        leaving = np.empty((len(light), 2, 2, 2, len(self.listed)), complex)
        step = _ENTRIES_AT_ONCE // max(len(model) ** 2, 16 * len(sector.waves))
        for start in range(0, len(light), step):
            chosen = slice(start, start + step)
            solved = model.solve(light[chosen])
            amplitudes = solved.outside.amplitudes(solved.leaving)
            totals[chosen] = _forms(amplitudes.reshape(*amplitudes.shape[:3], -1))
            unfolded = solved.leaving[..., sector.kept_of[self.listed]] * sector.unfolding[:, self.listed]
            leaving[chosen] = sector.turn @ unfolded
        return totals, leaving
