"""A film's resonances: where they lie, how wide and deep they are, and how they follow the pores' index."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.progress import tracked
from fabkit.films.layers import PlainLayer, map_layers
from fabkit.films.optics import dense_indices, surrounded
from fabkit.films.sample import FilmSample
from fabkit.films.spectrum import light_of
from fabkit.materials.indices import index_of
from fabkit.solvers.tmm import peaks
from fabkit.solvers.tmm.structure import Layers, Stack, coherent_groups, optical_path_nm
from fabkit.spec.base import unchecked_copy
from fabkit.spec.light import Spectrum
from fabkit.spec.material import Material, Porous, Tabulated

MAX_SEARCH_CROSSINGS = 3e8
"""For all lights together: a second or two."""
MAX_SEARCH_POINTS = 200_000
MAX_ANGLES = 20

_MARGIN_FRINGES = 3
_MARGIN = 1.5  # the search looks at most this factor past the spectrum's ends
_OPAQUE = 6  # e-foldings of the intensity in one pass; the echo from behind has 0.2% of the amplitude
_VISIBLE = 1e-6
_STRETCH = 4000  # wavelengths solved at once, so that the tables stay small

_REACH = 1.3  # the factor by which it may move


@dataclass(frozen=True)
class StackResonance:
    wavelength_nm: float
    width_nm: float
    """The full width at half height."""
    depth: float
    """How far R falls below its flanks."""
    shift_nm_per_riu: float | None
    """dλ/dn of what fills the pores. None without pores."""
    angle_deg: float
    polarization: str
    flanks_nm: tuple[float, float]
    """The middles of the stop band's two halves."""
    spread_nm: float
    """The full width of the Gaussian that a spread of thickness adds."""

    @property
    def Q(self) -> float:
        return self.wavelength_nm / self.width_nm


@dataclass(frozen=True)
class StackResonances:
    found: Sequence[StackResonance] = ()
    """By polarisation, angle and wavelength."""
    notices: Sequence[Notice] = ()

    @property
    def main(self) -> StackResonance | None:
        """In the first light that has any: the sharpest of those at least half as deep as the deepest."""
        if not self.found:
            return None
        light = self.found[0].angle_deg, self.found[0].polarization
        own = [one for one in self.found if (one.angle_deg, one.polarization) == light]
        deepest = max(one.depth for one in own)
        return max((one for one in own if one.depth >= deepest / 2), key=lambda one: one.Q)


def find_resonances(sample: FilmSample, light: Spectrum) -> StackResonances:
    """Those within the light's range, whatever its points. Unpolarised light at an angle has s's and p's."""
    wavelengths, angles = light_of(light)
    band = wavelengths.min(), wavelengths.max()
    if band[0] == band[1]:
        return StackResonances()
    lights = _lights(light.polarization, angles)
    searched = _ending_at_opaque_layers(sample, band)
    grids = [_search_grid(searched, group, band) for group in _groups_with_layers(searched, band)]
    points = sum(len(grid.wavenumber) for grid in grids if grid)
    if None in grids or points * len(lights) * searched.cost > MAX_SEARCH_CROSSINGS:
        message = "The film has too many fringes to search for resonances. Narrow the range to list them."
        return StackResonances((), [Notice("resonances-not-searched", message)])
    found: list[StackResonance] = []
    too_sharp: list[float] = []
    for angle, name in tracked("Seeking resonances", lights):
        own: list[StackResonance] = []
        for grid in filter(None, grids):
            solve = partial(_log_inverse_t, searched, grid, angle, name)
            lines = peaks.isolated_peaks(solve, grid.wavenumber, grid.fringes)
            lines = [line for line in lines if band[0] <= line.wavelength_nm <= band[1]]
            too_sharp += [one.wavelength_nm for one in lines if not one.is_resolved]
            own += _described([one for one in lines if one.is_resolved], sample, searched, grid, angle, name)
        found += sorted(own, key=lambda one: one.wavelength_nm)
    if not too_sharp:
        return StackResonances(found)
    message = f"The resonance at {too_sharp[0]:.9g} nm has a Q above {peaks.MAX_Q:.0g}, too high to compute."
    return StackResonances(found, [Notice("resonance-unresolved", message)])


def _lights(polarizations: Sequence[str], angles: Floats) -> list[tuple[float, str]]:
    distinct = list(dict.fromkeys(angles.tolist()))
    chosen = [
        distinct[i] for i in np.unique(np.linspace(0, len(distinct) - 1, MAX_ANGLES).round().astype(int))
    ]
    lights = (
        (angle, part if angle else polarizations[0])
        for name in polarizations
        for part in ("sp" if name == "unpolarized" else (name,))
        for angle in chosen
        if abs(angle) < 90
    )
    return list(dict.fromkeys(lights))


def _ending_at_opaque_layers(sample: FilmSample, band_nm: tuple[float, float]) -> FilmSample:
    """No resonance reaches through a thick metal, whose own steep |t| would hide the peaks above it."""
    thick = [item for item in sample.layers if isinstance(item, PlainLayer) and item.thickness_nm > 30]
    ends = np.array(band_nm)
    decay = (4 * np.pi * dense_indices(thick, ends).imag / ends).min(axis=1) if thick else ()
    opaque = {id(one) for one, rate in zip(thick, decay, strict=True) if rate * one.thickness_nm > _OPAQUE}
    layers = map_layers(sample.layers, lambda one: replace(one, coherent=False) if id(one) in opaque else one)
    media = unchecked_copy(sample.media, thickness_spread=0.0) if sample.media._spread() else sample.media
    return replace(sample, media=media, layers=layers)


def _stack(sample: FilmSample, wavelength_nm: Floats) -> Stack:
    return surrounded(sample.media, sample.parts(wavelength_nm), wavelength_nm)


def _groups_with_layers(sample: FilmSample, band_nm: tuple[float, float]) -> list[int]:
    groups = coherent_groups(_stack(sample, np.array(band_nm)))
    return [number for number, (_, parts, _) in enumerate(groups) if parts]


@dataclass(frozen=True, eq=False)
class _SearchGrid:
    group: int
    """How many incoherent layers lie above the layers that are searched."""
    wavenumber: Floats
    fringes: Floats
    reach_nm: tuple[float, float]
    """Where the film can be solved."""


def _search_grid(sample: FilmSample, group: int, band_nm: tuple[float, float]) -> _SearchGrid | None:
    """Over the band and a margin, where a resonance's neighbours lie. None if it would be too large."""
    shortest, longest = sample.range_nm
    wide = max(band_nm[0] / _MARGIN, shortest), min(band_nm[1] * _MARGIN, longest)

    def counted(span_nm: tuple[float, float]) -> tuple[Floats, Floats]:
        coarse = np.linspace(1 / span_nm[1], 1 / span_nm[0], 65)
        parts = coherent_groups(_stack(sample, (1 / coarse).clip(*span_nm)))[group][1]
        order = 2 * coarse * optical_path_nm(parts, len(coarse))
        return coarse, np.cumsum(abs(np.diff(order, prepend=order[0])))

    try:
        coarse, fringes = counted(wide)
    except InputError:  # the ambient absorbs out there
        coarse, fringes = counted(wide := band_nm)
    inside = np.interp([1 / band_nm[1], 1 / band_nm[0]], coarse, fringes)
    ends = np.interp(inside + np.array([-1, 1]) * _MARGIN_FRINGES, fringes, coarse)
    near = np.linspace(ends[0], ends[1], 65)
    fringes = np.interp(near, coarse, fringes)
    if peaks.PER_FRINGE * np.ptp(fringes) > MAX_SEARCH_POINTS:
        return None
    return _SearchGrid(group, *peaks.fringe_grid(near, fringes), wide)


def _log_inverse_t(
    sample: FilmSample, grid: _SearchGrid, angle_deg: float, name: str, wavenumber: Floats, scale: float = 1.0
) -> Complexes:
    """Of the film with its thicknesses times `scale`. Past the tables' ends, their last indices serve."""
    pieces = (
        peaks.log_inverse_t(
            _stack(sample, (1 / k).clip(*grid.reach_nm)), grid.group, 1 / (k * scale), angle_deg, name == "p"
        )
        for k in np.split(wavenumber, range(_STRETCH, len(wavenumber), _STRETCH))
    )
    return np.concatenate(list(pieces))


def _described(
    lines: Sequence[peaks.TransmissionPeak],
    sample: FilmSample,
    searched: FilmSample,
    grid: _SearchGrid,
    angle_deg: float,
    name: str,
) -> Iterator[StackResonance]:
    solve = partial(_log_inverse_t, grid=grid, angle_deg=angle_deg, name=name)
    if not lines:
        return
    centre, width = np.array([(line.wavelength_nm, line.width_nm) for line in lines]).T
    stencil = (centre[:, None] + width[:, None] * [-0.05, 0, 0.05]).clip(*grid.reach_nm)
    step = min(1e-4, 0.02 * (width / centre).min())

    def slope(changed: FilmSample, scale: float = 1.0) -> Floats:
        """dλ/dx, where x has changed by `step`."""
        before, after = (
            _vertex(stencil, solve(one, wavenumber=1 / stencil.ravel(), scale=factor))
            for one, factor in ((searched, 1.0), (changed, scale))
        )
        return np.asarray((after - before) / step)

    has_pores = any(isinstance(material, Porous) for material in sample.materials)
    shifts = slope(searched.refilled(_denser(step, stencil))).tolist() if has_pores else [None] * len(lines)
    spread = sample.media._spread()
    spread_nm = np.sqrt(8 * np.log(2)) * spread * slope(searched, 1 + step) if spread else 0 * width
    width = np.array(list(map(voigt_width, width, spread_nm)))

    def reflectance(wavelength_nm: Floats) -> Floats:
        return np.asarray(
            sample.response(wavelength_nm.clip(*grid.reach_nm), np.array([angle_deg]), name).R[0]
        )

    dips = _dips(reflectance, centre, width, np.array([line.flanks_nm for line in lines]))
    for i, (wavelength_nm, depth) in enumerate(dips):
        if depth >= _VISIBLE:
            yield StackResonance(
                wavelength_nm,
                float(width[i]),
                depth,
                shifts[i],
                angle_deg,
                name,
                lines[i].flanks_nm,
                spread_nm[i],
            )


def voigt_width(lorentzian: float, gaussian: float) -> float:
    """The full width at half height of their convolution, to 0.02% (Olivero and Longbothum 1977)."""
    return 0.5346 * lorentzian + (0.2166 * lorentzian**2 + gaussian**2) ** 0.5 if gaussian else lorentzian


def _vertex(stencil_nm: Floats, log_inverse_t: Complexes) -> Floats:
    """The least of each parabola through |1/t|² at three wavelengths."""
    rows = 2 * log_inverse_t.real.reshape(-1, 3)
    before, _, after = np.expm1(rows - rows[:, 1:2]).T
    return np.asarray(
        stencil_nm[:, 1] + np.ptp(stencil_nm, axis=1) * (before - after) / (4 * (before + after))
    )


def _denser(step: float, wavelength_nm: Floats) -> Callable[[Material], Material]:
    """A filling with its index raised by `step`, at these wavelengths."""
    inner = np.unique(wavelength_nm)

    def raised(pores: Material) -> Material:
        index = np.pad(index_of(pores, inner), 1, mode="edge")
        span = (inner[0] * (1 - 1e-6), *inner.tolist(), inner[-1] * (1 + 1e-6))
        return Tabulated(wavelength_nm=span, n=(index.real + step).tolist(), k=index.imag.tolist())

    return cache(raised)


def _dips(
    reflectance: Callable[[Floats], Floats], centre_nm: Floats, width_nm: Floats, flanks_nm: Floats
) -> Iterator[tuple[float, float]]:
    """Each resonance's wavelength and depth in R. With loss, R is least a little beside the peak of T."""
    near = centre_nm[:, None] + width_nm[:, None] * np.linspace(-0.5, 0.5, 41)
    points = np.hstack([near, flanks_nm])
    rows = reflectance(points.ravel()).reshape(points.shape)
    for wavelength, dip, flanks in zip(near, rows[:, :-2], rows[:, -2:], strict=True):
        place = int(dip.argmin())
        before, after = dip[[place - 1, place + 1]] - dip[place] if 0 < place < len(dip) - 1 else (0, 0)
        if before + after > 1e-12:
            shift = (before - after) / (2 * (before + after))
            lowest = max(dip[place] - shift * (before - after) / 4, 0)
            yield (
                float(wavelength[place] + shift * (wavelength[1] - wavelength[0])),
                float(flanks.mean() - lowest),
            )
        else:
            yield float(wavelength[len(dip) // 2]), float(abs(flanks.mean() - dip[len(dip) // 2]))


def follow(sample: FilmSample, resonance: StackResonance) -> tuple[Floats, Callable[[Layers], Floats]]:
    """Some wavelengths, and what turns the top layers at those into the resonance's wavelength and Q.

    Both are NaN if it is lost. 1/t is smooth however sharp the peak, so a spline through it serves.
    """
    from scipy.interpolate import make_interp_spline

    centre = np.array([resonance.wavelength_nm])
    shortest, longest = sample.range_nm
    span_nm = max(centre[0] / _REACH, shortest), min(centre[0] * _REACH, longest)
    fringes = 2 * optical_path_nm(sample.parts(centre), 1)[0] * (1 / span_nm[0] - 1 / span_nm[1])
    wavenumber = np.linspace(1 / span_nm[1], 1 / span_nm[0], 64 + int(peaks.PER_FRINGE * fringes))
    wavelength_nm, middle = (1 / wavenumber).clip(*span_nm), np.searchsorted(wavenumber, 1 / centre[0])
    nominal = surrounded(sample.media, sample.parts(wavelength_nm), wavelength_nm)
    nominal_path = optical_path_nm(nominal.parts[:1], len(wavenumber))[middle]

    def locate(layers: Layers) -> Floats:
        stack = replace(nominal, parts=(layers, *nominal.parts[1:]))
        light = resonance.angle_deg, resonance.polarization == "p"
        logarithm = peaks.log_inverse_t(stack, 0, wavelength_nm, *light)
        spline = make_interp_spline(wavenumber, np.exp(logarithm - logarithm.real.max()), 7)

        def solve(k: Floats) -> Complexes:
            return np.asarray(np.log(spline(k.clip(wavenumber[0], wavenumber[-1]))))

        expected_nm = centre[0] * optical_path_nm([layers], len(wavenumber))[middle] / nominal_path
        minima = wavenumber[peaks.local_minima(logarithm.real)]
        nearest = minima[np.argsort(abs(1 / minima - expected_nm))[:1]]
        found = peaks.zoomed_peaks(solve, nearest, np.diff(wavenumber[:2])[: len(nearest)])
        if not found or not span_nm[0] < expected_nm < span_nm[1]:
            return np.full(2, np.nan)
        _, place_nm, width_nm = min(found, key=lambda peak: abs(peak[1] - expected_nm))
        return np.array([place_nm, place_nm / voigt_width(max(width_nm, 1e-30), resonance.spread_nm)])

    return wavelength_nm, locate
