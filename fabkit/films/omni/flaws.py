"""What absorption and errors of thickness leave of the window."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.films.omni.bands import Band, central_band
from fabkit.films.omni.lines import full_width, locate
from fabkit.films.omni.precise import opacity
from fabkit.films.omni.structure import Filter
from fabkit.films.omni.window import SPACING, maxima
from fabkit.solvers.tmm.response import response
from fabkit.solvers.tmm.structure import Layers, Stack

Loss = tuple[float, float]
"""k of the high index, and of the low."""

_WAVELENGTH_NM = 1000.0  # any will do: without dispersion, only ω/ω₀ matters
_SMALLEST_T = 1e-300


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
