"""Dividing rays and wavelengths into windows, each small enough for one reduced model."""

from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.solvers.scattering.pattern import PatternTables
from fabkit.solvers.scattering.sectors import SectorKey, sector_keys
from fabkit.solvers.scattering.structure import PatternedFilm

_WIDEST = 1.7
"""The ratio of a window's longest wavelength to its shortest."""
_MODES = 10
"""About how many modes of the film a window may hold."""
_K_SPREAD = 0.3
"""How far a window's wave vectors may lie from its first, in radians per period."""


@dataclass(frozen=True, eq=False)
class Directions:
    """Rays, as arrays (rays,) in radians. `lights` (rays, s and p) says which polarisations are wanted."""

    angle: Floats
    azimuth: Floats
    lights: Bools

    def __len__(self) -> int:
        return len(self.angle)

    def __getitem__(self, chosen: np.ndarray) -> "Directions":
        return Directions(self.angle[chosen], self.azimuth[chosen], self.lights[chosen])

    @property
    def steepest(self) -> "Directions":
        """The ray that is farthest from the normal."""
        return self[np.argsort(np.abs(self.angle))[-1:]]


@dataclass(frozen=True, eq=False)
class SpectralWindow:
    """`rays` and `wavelengths` are places in the whole request. If it `stands_for_both`, the film's turns
    make every polarisation alike, and the other sector is not solved."""

    key: SectorKey
    rays: Ints
    wavelengths: Ints
    span_nm: tuple[float, float]
    stands_for_both: bool

    def halves(self, wavelength_nm: Floats) -> list["SpectralWindow"]:
        (low, high), middle = self.span_nm, float(np.sqrt(np.prod(self.span_nm)))
        if len(self.rays) > 1:
            return [replace(self, rays=rays) for rays in np.array_split(self.rays, 2)]
        short = wavelength_nm[self.wavelengths] < middle
        return [
            replace(self, wavelengths=self.wavelengths[short], span_nm=(low, middle)),
            replace(self, wavelengths=self.wavelengths[~short], span_nm=(middle, high)),
        ]


def distinct_rays(tables: PatternTables, rays: Directions) -> tuple[Directions, Ints, Floats]:
    """One of each set of rays that the pattern's turns and mirrors map onto each other.

    Also each ray's place among those, and its handedness: −1 if a mirror, which reverses s, takes it there.
    """
    plane = np.where(rays.angle < 0, -1, 1) * np.array([np.cos(rays.azimuth), np.sin(rays.azimuth)])
    images = (1, 1j) @ (tables.symmetries @ plane)
    best = (images * np.exp(-0.01j)).real.round(10).argmax(axis=0)
    angle, azimuth = np.abs(rays.angle), np.angle(images[best, np.arange(len(rays))])
    keys = np.column_stack([angle, np.cos(azimuth), np.sin(azimuth)]).round(12)
    _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    lights = np.zeros((len(first), 2), bool)
    np.logical_or.at(lights, place, rays.lights)
    handedness = np.sign(np.linalg.det(tables.symmetries))[best]
    return Directions(angle[first], azimuth[first], lights), place, handedness


def mode_count(film: PatternedFilm, wavelength_nm: Floats) -> Floats:
    """About how many modes of one k lie beyond each wavelength, by Weyl's law in the densest material."""
    index = np.sqrt(film.permittivities(wavelength_nm).pattern).real.max(axis=1)
    waves = index * film.period_nm / wavelength_nm
    through = 1 + 4 / 3 * index * film.thickness_nm / wavelength_nm
    return np.asarray(
        1.5 * through * (2 * waves if film.is_grating else np.pi * film.medium.cell.area * waves**2)
    )


def windows_of(
    film: PatternedFilm, tables: PatternTables, wavelength_nm: Floats, rays: Directions, each_order: bool
) -> list[SpectralWindow]:
    """Windows that cover the whole range of `wavelength_nm`, in every sector that is lit."""
    turns = np.count_nonzero(np.linalg.det(tables.symmetries) > 0)
    lit: dict[tuple[SectorKey, bool], list[int]] = {}
    for ray, (angle, azimuth, lights) in enumerate(zip(rays.angle, rays.azimuth, rays.lights, strict=True)):
        keys = sector_keys(tables, angle, azimuth)
        alike = angle == 0 and turns > 2 and len(keys) == 2 and not each_order
        for key in keys[:1] if alike else keys:
            x, y = np.cos(azimuth - key.axis), np.sin(azimuth - key.axis)
            if alike or np.abs(np.array([[y, x], [x, y]])[lights][:, key.sources]).max() > 1e-9:
                lit.setdefault((key, bool(alike)), []).append(ray)

    grid = np.geomspace(wavelength_nm.min(), wavelength_nm.max(), 65).clip(
        wavelength_nm.min(), wavelength_nm.max()
    )
    fringes = 2 * np.sqrt(film.permittivities(grid).pattern).real.max(axis=1) * film.thickness_nm / grid
    modes = np.abs(np.diff(mode_count(film, grid) if len(tables.waves) > 1 else fringes))
    ambient = np.sqrt(film.permittivities(grid).above.max())
    tilts = 2 * np.pi * film.period_nm * ambient * np.sin(rays.angle) * np.exp(1j * rays.azimuth)
    windows = []
    for (key, alike), members in lit.items():
        shares = np.maximum(modes / len(key.flips) / _MODES, np.diff(np.log(grid)) / np.log(_WIDEST))
        sizes = np.concatenate([[0], np.cumsum(shares)])
        edges = np.interp(np.linspace(0, sizes[-1], int(sizes[-1]) + 2), sizes, grid)
        places = np.searchsorted(edges[1:-1], wavelength_nm)
        for place, (low, high) in enumerate(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)):
            chosen, left = np.flatnonzero(places == place), np.array(members)
            while len(left):
                close = np.abs(tilts[left] - tilts[left[0]]) <= _K_SPREAD * low
                windows.append(SpectralWindow(key, left[close], chosen, (low, high), alike))
                left = left[~close]
    return windows
