"""Solving a lattice's `[spectrum]`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.errors import InputError, Notice
from fabkit.core.progress import progress
from fabkit.crystals.spectrum.film import film_materials, patterned_film
from fabkit.geometry.from_spec import cell_of, given_period_nm
from fabkit.materials.indices import table_notices
from fabkit.solvers.scattering.convergence import (
    POWER_ACCURACY,
    WAVELENGTH_ACCURACY,
    ConvergedScattering,
    converge,
)
from fabkit.solvers.scattering.levels import MAX_WORK_S, affordable_levels
from fabkit.solvers.scattering.poles import MAX_STEPS, MIN_STRENGTH, Pole, search_steps
from fabkit.solvers.scattering.structure import PatternedFilm, orders_within
from fabkit.solvers.scattering.windows import Directions
from fabkit.spec.base import sample_values
from fabkit.spec.lattice import LatticeSpec
from fabkit.spec.light import Spectrum

SHARES = {"s": (1.0, 0.0), "p": (0.0, 1.0), "unpolarized": (0.5, 0.5)}
"""The power in s and in p of each kind of light."""


@dataclass(frozen=True)
class FilmResonance:
    """A leaky mode that light of this angle and polarisation excites.

    `strength` is the amplitude that it scatters at its peak: 1 or more for a full swing of R, and at most 2.
    """

    wavelength_nm: float
    Q: float
    angle_deg: float
    polarization: str
    strength: float

    @property
    def width_nm(self) -> float:
        """The full width at half height."""
        return self.wavelength_nm / self.Q


@dataclass(frozen=True, eq=False)
class LatticeSpectrum:
    """A solved `[spectrum]`.

    Attributes:
        R, T: (polarisations, angles, wavelengths), over all orders, in the order of `light`.
        orders: (orders, 2), the m1 and m2 of each G = m1 b1 + m2 b2 that travels somewhere in the range.
        order_R, order_T: (polarisations, angles, wavelengths, orders).
        power_error, wavelength_error: see `solvers.scattering.convergence.ConvergedScattering`.
    """

    light: Spectrum
    R: Floats
    T: Floats
    orders: Ints
    order_R: Floats
    order_T: Floats
    resonances: Sequence[FilmResonance]
    plane_waves: int
    power_error: float
    wavelength_error: float
    notices: Sequence[Notice]

    @property
    def polarizations(self) -> list[str]:
        return list(dict.fromkeys(self.light.polarization))


def light_on(spec: LatticeSpec) -> Spectrum:
    if spec.spectrum is None:
        raise InputError(
            "spectrum: light from above needs its wavelengths. Add [spectrum] with wavelength_nm."
        )
    return spec.spectrum


def directions_of(light: Spectrum) -> Directions:
    angle = np.radians(sample_values(light.angle_deg))
    lights = np.any([SHARES[name] for name in light.polarization], axis=0)
    return Directions(
        angle, np.full(len(angle), np.radians(light.azimuth_deg or 0)), np.tile(lights, (len(angle), 1))
    )


def check_spectrum(spec: LatticeSpec) -> None:
    """Refuse what can't be solved. The size of the work is judged too, if the spec gives the period."""
    light, materials = light_on(spec), film_materials(spec)
    if light.amplitudes:
        raise InputError(
            "spectrum.amplitudes: a patterned film mixes s with p and has many orders, so it has no single "
            "r and t. Remove the key; orders.csv has each order's power, and A is 1 − R − T."
        )
    materials.check(sample_values(light.wavelength_nm))
    if period_nm := given_period_nm(spec):
        usable_levels(
            patterned_film(spec, period_nm, materials),
            sample_values(light.wavelength_nm),
            directions_of(light),
        )


def usable_levels(film: PatternedFilm, wavelength_nm: Floats, rays: Directions) -> list[int]:
    """The levels of truncation that time allows. Raises InputError if too few are left to judge an error."""
    levels = affordable_levels(film, wavelength_nm, rays)
    if len(levels) >= 2:
        return levels
    shortest = wavelength_nm.min(keepdims=True)
    if len(affordable_levels(film, shortest, rays.steepest)) >= 2:
        raise InputError(
            f"spectrum: this would take over {MAX_WORK_S / 60:.0f} minutes. Use fewer angles, or a narrower "
            "range of wavelengths."
        )
    raise InputError(
        f"spectrum: at {shortest[0]:g} nm, a period of {film.period_nm:g} nm and a thickness of "
        f"{film.thickness_nm:g} nm hold too many wavelengths to solve. Check all three, or start at a longer "
        "wavelength."
    )


def solve_spectrum(spec: LatticeSpec, period_nm: float) -> LatticeSpectrum:
    check_spectrum(spec)
    light, materials = light_on(spec), film_materials(spec)
    film = patterned_film(spec, period_nm, materials)
    wavelength_nm, rays = sample_values(light.wavelength_nm), directions_of(light)
    usable_levels(film, wavelength_nm, rays)
    with progress("Computing the spectrum", 1.0, may_end_early=True) as update:
        solved = converge(film, wavelength_nm, rays, lambda share: update(share, ""))
    scattering = solved.scattering
    weights = np.array([SHARES[name] for name in dict.fromkeys(light.polarization)])
    totals, shares = (
        np.tensordot(weights, one[..., :2], (1, -1)) for one in (scattering.totals, scattering.shares)
    )
    return LatticeSpectrum(
        light,
        totals[..., 0],
        totals[..., 1],
        np.rint(scattering.waves @ cell_of(spec, period_nm, wavelength_nm[0]).vectors.T).astype(np.int64),
        shares[..., 0, :],
        shares[..., 1, :],
        resonances_of(light, scattering.poles),
        len(orders_within(film, solved.truncation.cutoff)),
        solved.power_error,
        solved.wavelength_error,
        [*table_notices(materials.materials), *_notices(film, wavelength_nm, solved)],
    )


def prominence(resonance: FilmResonance) -> tuple[float, bool, float]:
    """The main resonance is the sharpest of the strong ones at the least angle."""
    return -abs(resonance.angle_deg), resonance.strength > 0.3, resonance.Q


def resonances_of(light: Spectrum, poles: Sequence[Sequence[Pole]]) -> tuple[FilmResonance, ...]:
    """By polarisation, angle and wavelength. A degenerate pair is listed once."""
    found: list[FilmResonance] = []
    for name in dict.fromkeys(light.polarization):
        for angle, own in dict(zip(sample_values(light.angle_deg).tolist(), poles, strict=True)).items():
            merged: list[tuple[Pole, float]] = []
            for pole in own:
                power, last = (
                    float(np.square(pole.strength) @ SHARES[name]),
                    merged[-1][0] if merged else None,
                )
                if (
                    last
                    and abs(last.wavelength_nm / pole.wavelength_nm - 1) < max(1e-8, 0.01 / pole.Q)
                    and abs(last.Q / pole.Q - 1) < 0.02
                ):
                    power += merged.pop()[1]
                merged.append((pole, power))
            found += [
                FilmResonance(pole.wavelength_nm, pole.Q, angle, name, power**0.5)
                for pole, power in merged
                if power > MIN_STRENGTH**2
            ]
    return tuple(found)


def _notices(film: PatternedFilm, wavelength_nm: Floats, solved: ConvergedScattering) -> list[Notice]:
    notices = []
    if not solved.is_accurate:
        message = (
            "The spectrum has not converged: with the most plane waves that time and memory allow, R and T "
            f"still changed by {solved.power_error:.2g}, and resonances moved by "
            f"{solved.wavelength_error:.2%}. The aims are {POWER_ACCURACY:g} and {WAVELENGTH_ACCURACY:.1%}. "
            "Fewer angles, a narrower range, or light in a mirror plane of the pattern allow more waves."
        )
        notices.append(Notice("spectrum-not-converged", message))
    if not solved.scattering.converged:
        message = (
            "The film has too many modes to follow, so R and T may be less accurate than their estimate."
        )
        notices.append(Notice("spectrum-too-rich", f"{message} Solve a narrower range of wavelengths."))
    if not len(solved.scattering.waves):
        message = (
            "orders.csv is left out, since it would be too long. For it, use fewer angles or wavelengths."
        )
        notices.append(Notice("orders-left-out", message))
    if search_steps(film, (wavelength_nm.min(), wavelength_nm.max())) > MAX_STEPS:
        message = (
            "The layers under the film are so thick that the list of resonances may be incomplete. R and T "
            "are not affected. Make a wafer the lower cladding, or solve a narrower range."
        )
        notices.append(Notice("resonances-incomplete", message))
    return notices
