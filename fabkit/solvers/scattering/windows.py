"""Dividing the requested rays and wavelengths into windows, each small enough for one reduced model.

A ray is one direction of incidence. A larger window shares one factorisation among more points, but needs a
larger reduced basis. The three limits below are heuristic choices between those costs.
"""

from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.solvers.scattering.pattern import PatternTables
from fabkit.solvers.scattering.sectors import SectorKey, sector_keys
from fabkit.solvers.scattering.structure import Directions, PatternedFilm

_MAX_WAVELENGTH_RATIO = 1.7
"""The greatest ratio of a window's longest wavelength to its shortest."""
_MODES_PER_WINDOW = 10
"""About how many modes of the film a window may hold in its symmetry sector."""
_MAX_K_SPREAD = 0.3
"""How far a window's in-plane wave vectors may lie from that of its first ray, in radians per period."""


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

    This is Weyl's law for a film of the densest material: the plane waves that propagate in it, times their
    mean number of orders through its thickness, times 1.5 for the two polarisations.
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
    even where the totals do not.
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
    ambient = np.sqrt(film.permittivities(grid).above.max())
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


from fabkit.solvers.scattering.structure import Directions as Directions  # noqa  # ALIAS
