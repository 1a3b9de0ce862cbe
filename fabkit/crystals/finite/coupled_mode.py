"""The two-port of a weak grating, as a cascade of the coupled-mode matrices of its cells.

Frequencies f are a/λ, and lengths are in periods. A cell whose Bragg frequency is f_B has the propagation
constant β = π + 2π n_g (f − f_B). Stretched to the length σ, it has the detuning δσ = βσ − π, and keeps its
coupling κσ, because each tooth reflects as before. A spacer is a section without coupling.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.threads import thread_map
from fabkit.crystals.finite.local_bands import LocalBands
from fabkit.crystals.finite.two_port import TwoPort
from fabkit.geometry.finite_beam import FiniteBeam

_STEPS_PER_TASK = 500_000
"""The number of sections × frequencies in one task of the thread pool, which takes about 10 ms."""


@dataclass(frozen=True, eq=False)
class GratingSections:
    """A grating of `periods` cells, as uniform sections from left to right.

    At the frequency f, each has δL = `slopes` × (f − `center`) + `offsets`, and κL = `couplings`.
    """

    center: float
    periods: int
    slopes: Floats
    offsets: Floats
    couplings: Complexes

    def scattering(self, frequencies: Complexes) -> Complexes:
        """Return the S-matrices (n, 2, 2). The carrier exp(iπx) adds a factor of −1 to t for each period."""
        from fabkit.crystals.finite.cascade import cascade

        detunings = np.asarray(frequencies, dtype=complex) - self.center
        blocks = np.array_split(detunings, 1 + len(detunings) * len(self.slopes) // _STEPS_PER_TASK)
        solve = partial(cascade, slopes=self.slopes, offsets=self.offsets, couplings=self.couplings)
        sign = (-1) ** self.periods
        return np.asarray(np.concatenate(thread_map(solve, blocks)) * [[1, sign], [sign, 1]])

    def merged(self) -> Self:
        """Return the grating with each run of equal sections joined into one, which is exact."""
        rows = np.array([self.slopes, self.offsets, self.couplings])
        is_first = np.append(True, (rows[:, 1:] != rows[:, :-1]).any(axis=0))
        slopes, offsets, couplings = np.add.reduceat(rows, np.flatnonzero(is_first), axis=1)
        return replace(self, slopes=slopes.real.copy(), offsets=offsets.real.copy(), couplings=couplings)


def coupled_mode_two_port(local: LocalBands, beam: FiniteBeam) -> TwoPort:
    """Return the two-port of `beam`, which is that of `local` apart from its stretches."""
    band, stretches = local.band, beam.stretches
    assert band.group_index is not None
    centers, couplings = local.cells
    slope = 2 * np.pi * band.group_index
    offsets = (stretches - 1) * np.pi + stretches * slope * (band.center - centers)
    rows = np.array([stretches * slope, offsets, slope * couplings])
    if len(places := np.flatnonzero(beam.spacers)):
        center, group_index = local.spacer()
        lengths, spacer_slope = beam.spacers[places], 2 * np.pi * group_index
        spacer = spacer_slope, np.pi + spacer_slope * (band.center - center), 0
        rows = np.insert(rows, places, np.outer(spacer, lengths), axis=1)
    sections = GratingSections(band.center, len(stretches), rows[0].real, rows[1].real, rows[2]).merged()
    # The regular cell may lie near a zero of the coupling, so the error refers to the strongest cell.
    error = band.half_width_error / (max(np.abs(couplings).max(), band.half_width) or np.inf)
    perturbed = replace(sections, couplings=sections.couplings * (1 + error))
    return TwoPort(
        "coupled-mode", sections.scattering, perturbed.scattering, band.center_error, band.group_index
    )
