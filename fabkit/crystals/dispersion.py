"""Putting each mode at the permittivities of its own wavelength.

A cell is solved with every ε at one wavelength. With d = ∂ln ω/∂ln ε of each material, a mode then lies where

    ln ω = ln ω₀ + Σ d · ln(ε(ω) / ε₀).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.ndimage import median_filter

from fabkit.core.arrays import Floats, runs
from fabkit.materials.indices import common_range_nm, constant_index, index_of
from fabkit.spec.material import Material

Part = float | Literal["above", "below"]
"""A material of the cell, by the ε that it was solved with; or a cladding."""

_SPAN = 2.5  # the factor in wavelength that is covered to each side
_POINTS = 300
_MOST_LOSS, _MOST_CHANGE = 0.05, 0.3  # k, and ln(ε/ε₀); beyond either, first order is no guide


@dataclass(frozen=True, eq=False)
class Dispersion:
    frequency: Floats
    """Ascending a/λ. Beyond its ends, each ε is held."""
    changes: Mapping[Part, Floats]
    """ln(ε/ε₀) there."""

    def change(self, medium: Part, frequencies: Floats) -> Floats:
        return np.asarray(np.interp(frequencies, self.frequency, self.changes[medium]))

    def shifted(self, frequencies: Floats, derivatives: Mapping[Part, Floats]) -> Floats:
        """The a/λ that solve the equation above, from ω₀ and each material's d."""
        shifted = frequencies
        for _ in range(8):  # each pass gains a digit or two
            steps = (np.nan_to_num(derivatives[one]) * self.change(one, shifted) for one in self.changes)
            shifted = frequencies * np.exp(sum(steps))
        return shifted

    def slowing(self, frequencies: Floats, derivatives: Mapping[Part, Floats]) -> Floats:
        """The factor 1 − Σ d · ∂ln ε/∂ln ω on the group index."""
        total = np.ones_like(frequencies)
        for medium, change in self.changes.items():
            # The median passes over a step where two sources of a table meet.
            slope = median_filter(np.gradient(change, np.log(self.frequency)), 7, mode="nearest")
            total -= np.nan_to_num(derivatives[medium]) * np.interp(frequencies, self.frequency, slope, 0, 0)
        return total


def is_dispersive(material: Material) -> bool:
    return constant_index(material) is None


def dispersion_of(
    materials: Mapping[Part, Material], period_nm: float, solved_nm: float
) -> Dispersion | None:
    """For materials whose ε₀ is that at `solved_nm`. None if none of them has dispersion."""
    varying = {medium: material for medium, material in materials.items() if is_dispersive(material)}
    if not varying:
        return None
    short, long = np.clip([solved_nm / _SPAN, solved_nm * _SPAN], *common_range_nm(varying.values()))
    wavelength_nm = np.union1d(np.geomspace(short, long, _POINTS), solved_nm)[::-1]
    here = int(np.flatnonzero(wavelength_nm == solved_nm)[0])
    indices = np.array([index_of(material, wavelength_nm) for material in varying.values()])
    changes = 2 * np.log(indices.real / indices[:, [here]].real)
    sound = ((indices.imag < _MOST_LOSS) & (np.abs(changes) < _MOST_CHANGE)).all(axis=0)
    sound[max(here - 1, 0) : here + 2] = True
    window = next(slice(start, end) for start, end in runs(sound) if start <= here < end)
    return Dispersion(period_nm / wavelength_nm[window], dict(zip(varying, changes[:, window], strict=True)))
