"""The ideal filter's window, where it goes off the normal, and the other narrow lines in the band."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.films.omni.bands import Band, central_band
from fabkit.films.omni.lines import first_crossing, full_width, locate, span
from fabkit.films.omni.precise import decades, opacity
from fabkit.films.omni.structure import ANGLES_DEG, REFLECTING, Filter
from fabkit.solvers.tmm.response import response
from fabkit.solvers.tmm.structure import Layers, Stack

SPACING = 1e-4
"""The grid on which lines are sought. The fastest ripple in 1/T has a period of 1/(4N), at least 0.01."""

Loss = tuple[float, float]
"""k of the high index, and of the low."""

_WAVELENGTH_NM = 1000.0  # any will do: without dispersion, only ω/ω₀ matters
_SMALLEST_T = 1e-300


@dataclass(frozen=True)
class Window:
    """Full widths at half maximum. One is None if T never falls to a half."""

    transmittance: float
    fwhm: float | None
    angle_fwhm_s_deg: float | None
    angle_fwhm_p_deg: float | None


@dataclass(frozen=True)
class Peak:
    """A maximum of T. For the window, `width` is at half its height; for a leak, where R = 0.995."""

    polarization: str
    angle_deg: float
    frequency: float
    transmittance: float
    width: float | None


def measure_window(design: Filter) -> Window:
    """T at ω₀ and normal incidence, and how far the frequency or the angle may stray from there."""
    normal, narrowest = opacity(design), 10 ** -decades(design) / 100

    def angle_width(p: bool) -> float | None:
        half = first_crossing(lambda angle: opacity(design, angle, p)((1.0,)) / 2, narrowest**0.5, 89.0)
        return None if half is None else 2 * half

    return Window(1 / normal((1.0,)), span(normal, (1.0,), 0.5, narrowest), *map(angle_width, (False, True)))


def follow_window(design: Filter) -> list[Peak]:
    """The window's own peak at each whole degree, for as long as it can be told from its neighbours."""
    peaks = []
    for polarization in "sp":
        path = [1.0, 1.0]
        for angle in ANGLES_DEG.tolist():
            light = opacity(design, angle, polarization == "p")
            expected = 2 * path[-1] - path[-2]
            line = locate(light, expected, SPACING)
            if line is None or abs(line.frequency - expected) > 10 * SPACING:
                break
            path.append(line.frequency)
            width = full_width(light, line, line.peak / 2)
            peaks.append(Peak(polarization, angle, line.frequency, line.peak, width))
    return peaks


def find_leaks(design: Filter, band: Band) -> list[Peak]:
    """Every line in the band, at every whole degree, at whose peak R < 0.995. The window is one of them."""
    limit = 1 - REFLECTING
    grid = np.arange(band[0] - SPACING / 2, band[1] + SPACING, SPACING)
    leaks = []
    for row, angle in enumerate(ANGLES_DEG.tolist()):
        spectra = design.transmittance(grid, ANGLES_DEG[row : row + 1])[:, 0]
        for polarization, spectrum in zip("sp", spectra, strict=True):
            light = opacity(design, angle, polarization == "p")
            for place in maxima(spectrum):
                is_broad = min(spectrum[place - 1], spectrum[place + 1]) > 0.9 * spectrum[place]
                if is_broad and spectrum[place] < limit / 2:
                    continue
                line = locate(light, float(grid[place]), SPACING)
                if line is not None and line.peak > limit:
                    leaks.append(
                        Peak(polarization, angle, line.frequency, line.peak, full_width(light, line, limit))
                    )
    return leaks


def maxima(spectrum: Floats) -> Ints:
    return 1 + np.flatnonzero((spectrum[1:-1] > spectrum[:-2]) & (spectrum[1:-1] >= spectrum[2:]))


@dataclass(frozen=True)
class Remnant:
    """The window at normal incidence. All but the first are NaN if no peak is left."""

    transmittance: float
    """T at ω₀ itself."""
    peak: float = math.nan
    shift: float = math.nan
    """From ω₀ to the peak."""
    fwhm: float = math.nan


def _stack(design: Filter, loss: Loss, scales: Floats | None = None) -> Stack:
    index = design.index + 1j * np.where(design.is_high, *loss) if any(loss) else design.index
    thickness = design.thickness_nm(_WAVELENGTH_NM) * (1.0 if scales is None else scales)
    return Stack((Layers(index, thickness),))


def remnant(design: Filter, loss: Loss, scales: Floats | None = None) -> Remnant:
    """The peak nearest ω₀, with each of the 8N thicknesses multiplied by its scale.

    With loss the line is about k/n wide, which doubles resolve. Without, it needs long decimals.
    """
    stack = _stack(design, loss, scales)
    light = partial(_lossy_opacity, stack) if any(loss) else opacity(design, scales=scales)
    at_centre = 1 / light((1.0,))
    # The peak moves by a weighted mean of the layers' errors, so by less than the largest.
    reach = 0.01 + (0.0 if scales is None else float(np.abs(scales - 1).max()))
    steps = math.ceil(reach / SPACING)
    grid = 1 + SPACING * np.arange(-steps, steps + 1)
    peaks = grid[maxima(response(stack, _WAVELENGTH_NM / grid).T[0])]
    line = locate(light, float(peaks[np.abs(peaks - 1).argmin()]), SPACING) if peaks.size else None
    if line is None:
        return Remnant(at_centre)
    fwhm = full_width(light, line, line.peak / 2)
    return Remnant(at_centre, line.peak, math.fsum((*line.centre, -1.0)), math.nan if fwhm is None else fwhm)


def typical(remnants: Sequence[Remnant]) -> Remnant:
    """The medians over several filters, and the root mean square of their shifts."""

    def over(name: str, average: Callable[[Floats], float] = np.median) -> float:
        values = np.array([getattr(remnant, name) for remnant in remnants])
        return float(average(values[np.isfinite(values)])) if np.isfinite(values).any() else math.nan

    shift = over("shift", lambda shifts: math.sqrt(np.mean(shifts**2)))
    return Remnant(over("transmittance"), over("peak"), shift, over("fwhm"))


def _lossy_opacity(stack: Stack, terms: Sequence[float]) -> float:
    transmitted = response(stack, np.array([_WAVELENGTH_NM / math.fsum(terms)])).T[0, 0]
    return 1 / max(float(transmitted), _SMALLEST_T)


def thickness_scales(design: Filter, error: float, seed: int, trial: int) -> Floats:
    """Independent normal errors of relative size `error`, one for each layer."""
    return 1 + error * np.random.default_rng([seed, trial]).standard_normal(8 * design.periods)


def lossy_band(design: Filter, loss: Loss) -> Band | None:
    """The band around ω₀ when absorption counts against R."""
    stack = _stack(design, loss)

    def escape(frequency: Floats, angle_deg: Floats) -> Floats:
        return 1 - np.array([response(stack, _WAVELENGTH_NM / frequency, angle_deg, p).R for p in "sp"])

    return central_band(escape)
