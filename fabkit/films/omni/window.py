"""The ideal filter's window, where it goes off the normal, and the other narrow lines in the band."""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.films.omni.bands import Band
from fabkit.films.omni.lines import first_crossing, full_width, locate, span
from fabkit.films.omni.precise import decades, opacity
from fabkit.films.omni.structure import ANGLES_DEG, REFLECTING, Filter

SPACING = 1e-4
"""The grid on which lines are sought. The fastest ripple in 1/T has a period of 1/(4N), at least 0.01."""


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
