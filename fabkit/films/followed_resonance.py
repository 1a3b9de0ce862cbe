"""One resonance of a graded film, followed through many films like it at one pass of the solver each."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.films.optics import surrounded
from fabkit.films.resonances import StackResonance, voigt_width
from fabkit.films.sample import FilmSample
from fabkit.solvers.tmm import peaks
from fabkit.solvers.tmm.structure import Layers, optical_path_nm

_REACH = 1.3  # the factor by which it may move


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
