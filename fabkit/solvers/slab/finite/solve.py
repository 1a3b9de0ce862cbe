"""The S-matrix of a finite nanobeam across a window of frequencies a/λ, on one grid.

The ports are the fundamental TE-like modes of the left and the right lead, with reference planes at the ends
of the device. Their amplitudes are those of Ey, normalised to unit power.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.threads import thread_map
from fabkit.solvers.numerics.linalg import Fields
from fabkit.solvers.slab.finite.contour import open_axis
from fabkit.solvers.slab.finite.lead import Lead, LeadMode
from fabkit.solvers.slab.finite.operator import BeamOperator, beam_operator
from fabkit.solvers.slab.finite.reduced import ChebyshevSeries, SectorModel, solve_sector
from fabkit.solvers.slab.finite.structure import BeamStructure

_LOSS_FLOOR = 5e-9
"""A loss 1/Q that is added to every mode. It outweighs the contours' error, which may be a gain.

That error was 2e-9 in a cavity of 32 periods, and a loss of 3e-8 in one of 88.
"""
_MAX_CONCURRENT_LENGTH = 50
"""The length in periods beyond which the two parities are solved in turn, which halves the memory."""


class UnguidedLeadError(ValueError):
    """The lead guides no TE-like mode at some frequency of the window."""


@dataclass(frozen=True, eq=False)
class BeamScattering:
    """The reduced models of a device's sectors: even and odd in x, or one that holds both parities."""

    length: float
    wavenumbers: ChebyshevSeries
    sectors: Sequence[SectorModel]

    def __call__(self, frequencies: Fields) -> Complexes:
        """Return the S-matrices (n, 2, 2) at `frequencies` (n,), which may be complex.

        A wave from the left is cos + i sin, so t = 1 + c₀₀ + c₁₁, and Hz is reflected with the amplitude
        c₀₀ − c₁₁ + 2i c₀₁. Ey is reflected with the opposite sign.
        """
        frequencies = frequencies * (1 + 0.5j * _LOSS_FLOOR)
        amplitudes = [one.amplitudes(frequencies)[:, : one.waves, : one.waves] for one in self.sectors]
        even, odd = amplitudes[0][:, 0, 0], amplitudes[-1][:, -1, -1]
        mixed = 2j * amplitudes[0][:, 0, 1] if len(amplitudes) == 1 else 0
        matrix = np.array([[odd - even - mixed, 1 + even + odd], [1 + even + odd, odd - even + mixed]])
        return np.moveaxis(matrix * np.exp(2j * np.pi * self.length * self.wavenumbers(frequencies)), -1, 0)

    @property
    def residual(self) -> float:
        """The largest residual that any driven solve left, which is below 1 if all of them converged."""
        return max(sector.residual for sector in self.sectors)

    def resonances(self) -> Floats:
        """Return the real frequencies of the narrow resonances, the narrowest first."""
        poles = np.concatenate([sector.poles() for sector in self.sectors])
        return np.asarray(poles[np.argsort(np.abs(poles.imag))].real)


def solve_beam(
    structure: BeamStructure, window: tuple[float, float], resolution: int, degree: int
) -> BeamScattering:
    """Return the S-matrix across `window`, at an even `resolution` in points per period.

    Raises UnguidedLeadError unless the lead guides its fundamental mode throughout the window.
    """
    operator = beam_operator(structure, resolution, degree, window[1])
    wavenumbers, profiles = _lead_series(operator, resolution, window)

    def mode(frequency: float) -> LeadMode:
        at = np.array([frequency])
        return LeadMode(float(wavenumbers(at)[0]), [series(at)[0] for series in profiles])

    (x, y), (lowest, highest) = operator.axes, wavenumbers(np.array(window))
    # The amplitudes vary as fast as exp(2πi β x) does across the grid, which sets the degree of their series.
    count = 10 + math.ceil(math.pi * (highest - lowest) * (x.length + 1))

    def solve(parity: int) -> SectorModel:
        axis = open_axis(x.points, resolution, parity, _highest_wavenumber(structure, window[1]))
        return solve_sector(operator.with_axes(axis, y), window, count, mode)

    parities = (1, -1) if structure.mirrors[0] else (0,)
    sectors = thread_map(solve, parities) if x.length < _MAX_CONCURRENT_LENGTH else list(map(solve, parities))
    return BeamScattering(structure.length, wavenumbers, sectors)


def _highest_wavenumber(structure: BeamStructure, frequency: float) -> float:
    """Return an upper bound on the β of any guided mode, which is that of the unetched film."""
    return frequency * structure.film.effective_index(structure.epsilons[-1], frequency, "TE")


def _lead_series(
    operator: BeamOperator, resolution: int, window: tuple[float, float]
) -> tuple[ChebyshevSeries, list[ChebyshevSeries]]:
    """Return β and the three profiles of the lead's fundamental mode, as functions of the frequency.

    The number of nodes grows with the window's relative width, and interpolates β to about 1e-7.
    """
    lead = Lead(operator, resolution, window[1])
    nodes = ChebyshevSeries.nodes(window, 5 + math.ceil(16 * math.log(window[1] / window[0])))
    modes: list[LeadMode] = []
    for index, frequency in enumerate(nodes):
        known = [mode.wavenumber for mode in modes[-3:]]
        fit = (
            np.polyfit(nodes[index - len(known) : index] - frequency, known, len(known) - 1)
            if known
            else None
        )
        if (mode := lead.fundamental(frequency, None if fit is None else fit[-1])) is None:
            raise UnguidedLeadError
        modes.append(mode)
    profiles = (np.array(component) for component in zip(*(mode.profiles for mode in modes), strict=True))
    wavenumbers = ChebyshevSeries.through(window, np.array([mode.wavenumber for mode in modes]))
    return wavenumbers, [ChebyshevSeries.through(window, values) for values in profiles]
