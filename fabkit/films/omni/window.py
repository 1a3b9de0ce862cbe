"""The filter's transmission window: its widths, its shift with angle, and what loss and errors leave of it.

The *window* is the peak of T at the design frequency ω₀ and normal incidence. A *leak* is any narrow line in
the omnidirectional band at whose peak R is too low. Frequencies and widths are in units of ω₀.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.films.omni.bands import Band, central_band
from fabkit.films.omni.lines import first_crossing, full_width, locate_line, width_at_level
from fabkit.films.omni.precise import growth_decades, inverse_transmittance
from fabkit.films.omni.structure import ANGLES_DEG, MIN_REFLECTANCE, Filter
from fabkit.solvers.tmm.peaks import local_minima
from fabkit.solvers.tmm.response import response
from fabkit.solvers.tmm.structure import Layers, Stack

GRID_STEP = 1e-4
"""The step of the grid on which lines are sought. The fastest ripple in 1/T has a period of 1/(4N), at least
0.01, so 1/T is nearly a parabola over one step. Lines less than about two steps apart are found as one.
"""

Loss = tuple[float, float]
"""The extinction coefficients k of the high index and of the low."""

_WAVELENGTH_NM = 1000.0
"""The wavelength that stands for ω₀. Any will do, since without dispersion only ω/ω₀ matters."""
_MIN_T = 1e-300
"""The floor on T, which keeps 1/T finite."""


@dataclass(frozen=True)
class Window:
    """The ideal window's T at ω₀, and its FWHM in frequency and angle, or None if T never falls to ½."""

    transmittance: float
    fwhm: float | None
    angle_fwhm_s_deg: float | None
    angle_fwhm_p_deg: float | None


@dataclass(frozen=True)
class Peak:
    """A maximum of T. `width` is the FWHM for the window, and the range in which R < 0.995 for a leak."""

    polarization: str
    angle_deg: float
    frequency: float
    transmittance: float
    width: float | None


def measure_window(design: Filter) -> Window:
    """Return the window of the lossless filter."""
    # The searches start well below the narrowest window that the field's growth allows.
    normal, narrowest = inverse_transmittance(design), 10 ** -growth_decades(design) / 100

    def angle_width(p: bool) -> float | None:
        start = narrowest**0.5  # the window moves as the square of the angle
        half = first_crossing(lambda angle: inverse_transmittance(design, angle, p)((1.0,)) / 2, start, 89.0)
        return None if half is None else 2 * half

    fwhm = width_at_level(normal, (1.0,), 0.5, narrowest)
    return Window(1 / normal((1.0,)), fwhm, angle_width(p=False), angle_width(p=True))


def follow_window(design: Filter) -> list[Peak]:
    """Return the window's peak at each whole degree, for s and then for p.

    Each is sought where the last two extrapolate to. The track ends if no peak lies within ten grid steps of
    that.
    """
    peaks = []
    for polarization in "sp":
        path = [1.0, 1.0]
        for angle in ANGLES_DEG.tolist():
            inverse_t = inverse_transmittance(design, angle, polarization == "p")
            expected = 2 * path[-1] - path[-2]
            line = locate_line(inverse_t, expected, GRID_STEP)
            if line is None or abs(line.frequency - expected) > 10 * GRID_STEP:
                break
            path.append(line.frequency)
            width = full_width(inverse_t, line, line.peak / 2)
            peaks.append(Peak(polarization, angle, line.frequency, line.peak, width))
    return peaks


def find_leaks(design: Filter, band: Band) -> list[Peak]:
    """Return every line in the band, at every whole degree, at whose peak R < 0.995.

    The window is one of them. A maximum that the grid already resolves, and that is below half of the limit
    on T, is not examined further.
    """
    limit = 1 - MIN_REFLECTANCE
    grid = np.arange(band[0] - GRID_STEP / 2, band[1] + GRID_STEP, GRID_STEP)
    leaks = []
    for row, angle in enumerate(ANGLES_DEG.tolist()):
        spectra = design.transmittance(grid, ANGLES_DEG[row : row + 1])[:, 0]
        for polarization, spectrum in zip("sp", spectra, strict=True):
            inverse_t = inverse_transmittance(design, angle, polarization == "p")
            for i in local_minima(-spectrum):
                is_broad = min(spectrum[i - 1], spectrum[i + 1]) > 0.9 * spectrum[i]
                if is_broad and spectrum[i] < limit / 2:
                    continue
                line = locate_line(inverse_t, float(grid[i]), GRID_STEP)
                if line is not None and line.peak > limit:
                    width = full_width(inverse_t, line, limit)
                    leaks.append(Peak(polarization, angle, line.frequency, line.peak, width))
    return leaks


@dataclass(frozen=True)
class DegradedWindow:
    """The window at normal incidence, with loss or thickness errors. NaN means that no peak is left."""

    transmittance: float
    """T at ω₀ itself."""
    peak: float = math.nan
    """T at the nearest peak."""
    shift: float = math.nan
    """The frequency of that peak minus ω₀."""
    fwhm: float = math.nan


def _stack(design: Filter, loss: Loss, scales: Floats | None = None) -> Stack:
    """Return the filter as the solver's stack, with each thickness multiplied by its scale."""
    index = design.index + 1j * np.where(design.is_high, *loss) if any(loss) else design.index
    thickness = design.thickness_nm(_WAVELENGTH_NM) * (1.0 if scales is None else scales)
    return Stack((Layers(index, thickness),))


def degraded_window(design: Filter, loss: Loss, scales: Floats | None = None) -> DegradedWindow:
    """Return the peak nearest to ω₀, with this loss, and each of the 8N thicknesses multiplied by its scale.

    With loss the line is about k/n wide, which double precision resolves. Without, it needs extended
    precision.
    """
    stack = _stack(design, loss, scales)
    inverse_t = partial(_inverse_t, stack) if any(loss) else inverse_transmittance(design, scales=scales)
    at_centre = 1 / inverse_t((1.0,))
    # The peak moves by a weighted mean of the layers' errors, so by less than the largest.
    max_shift = 0.01 + (0.0 if scales is None else float(np.abs(scales - 1).max()))
    steps = math.ceil(max_shift / GRID_STEP)
    grid = 1 + GRID_STEP * np.arange(-steps, steps + 1)
    peaks = grid[local_minima(-response(stack, _WAVELENGTH_NM / grid).T[0])]
    line = locate_line(inverse_t, float(peaks[np.abs(peaks - 1).argmin()]), GRID_STEP) if peaks.size else None
    if line is None:
        return DegradedWindow(at_centre)
    fwhm = full_width(inverse_t, line, line.peak / 2)
    shift = math.fsum((*line.centre, -1.0))
    return DegradedWindow(at_centre, line.peak, shift, math.nan if fwhm is None else fwhm)


def summarize_trials(windows: Sequence[DegradedWindow]) -> DegradedWindow:
    """Return the medians over several filters, but the RMS of their shifts. NaN is left out."""

    def over(name: str, average: Callable[[Floats], float] = np.median) -> float:
        values = np.array([getattr(window, name) for window in windows])
        return float(average(values[np.isfinite(values)])) if np.isfinite(values).any() else math.nan

    shift = over("shift", lambda shifts: math.sqrt(np.mean(shifts**2)))
    return DegradedWindow(over("transmittance"), over("peak"), shift, over("fwhm"))


def _inverse_t(stack: Stack, terms: Sequence[float]) -> float:
    """Return 1/T of a stack at normal incidence, in double precision, at the sum of the `terms`."""
    transmitted = response(stack, np.array([_WAVELENGTH_NM / math.fsum(terms)])).T[0, 0]
    return 1 / max(float(transmitted), _MIN_T)


def thickness_scales(design: Filter, error: float, seed: int, trial: int) -> Floats:
    """Return a factor on each layer's thickness, with independent normal errors of RMS `error`."""
    return 1 + error * np.random.default_rng([seed, trial]).standard_normal(8 * design.periods)


def lossy_band(design: Filter, loss: Loss) -> Band | None:
    """Return the omnidirectional band around ω₀ when absorption also lowers R, or None if there is none."""
    stack = _stack(design, loss)

    def leakage(frequency: Floats, angle_deg: Floats) -> Floats:
        return 1 - np.array([response(stack, _WAVELENGTH_NM / frequency, angle_deg, p).R for p in "sp"])

    return central_band(leakage)


SPACING = GRID_STEP  # ALIAS
