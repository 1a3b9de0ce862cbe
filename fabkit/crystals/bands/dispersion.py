"""A first-order correction of mode frequencies for material dispersion.

A cell is solved with every permittivity fixed at its value ε₀ at one wavelength, which gives a mode the
frequency ω₀. With d = ∂ln ω/∂ln ε for each material, the self-consistent frequency ω satisfies

    ln ω = ln ω₀ + Σ d · ln(ε(ω) / ε₀).

All frequencies are normalised as a/λ.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from fabkit.core.arrays import Floats, true_runs
from fabkit.materials.indices import common_range_nm, constant_index, index_of
from fabkit.spec.material import Material

_WAVELENGTH_SPAN = 2.5
"""ε is tabulated from the solved wavelength divided by this factor to the solved wavelength multiplied by it.
The value is a heuristic that covers the first few bands; a wider span makes the table coarser.
"""
_TABLE_POINTS = 300
"""The number of tabulated wavelengths. Over the full span they are 0.6% apart."""
_MAX_EXTINCTION = 0.05
"""The table ends where a material's k exceeds this, since a lossless first-order model fails near an
absorption edge. A lower limit leaves more bands uncorrected. The value is a rule of thumb."""
_MAX_LOG_CHANGE = 0.3
"""The table also ends where |ln(ε/ε₀)| exceeds this. The neglected terms grow as its square."""


@dataclass(frozen=True, eq=False)
class Dispersion:
    """The dispersion of a cell's materials, tabulated against frequency."""

    frequency: Floats
    """The tabulated a/λ, ascending. Beyond the ends of the table, each ε is held constant."""
    log_changes: Mapping[int, Floats]
    """ln(ε/ε₀) of each dispersive material at those frequencies, by its label in the structure."""

    def correct(self, frequencies: Floats, derivatives: Mapping[Any, Any]) -> Floats:
        """Return the self-consistent a/λ of modes whose solved frequencies ω₀ are `frequencies`.

        `derivatives` maps each material's label to d = ∂ln ω/∂ln ε of those modes. A NaN derivative counts as
        zero.
        """
        corrected = frequencies
        for _ in range(8):  # Each pass of this fixed-point iteration gains one or two digits.
            log_shift = sum(
                np.nan_to_num(derivatives[label]) * np.interp(corrected, self.frequency, change)
                for label, change in self.log_changes.items()
            )
            corrected = frequencies * np.exp(log_shift)
        return corrected

    def dispersion_factor(self, frequencies: Floats, derivatives: Mapping[Any, Any]) -> Floats:
        """Return 1 − Σ d · ∂ln ε/∂ln ω, the factor by which material dispersion raises the group index."""
        factor = np.ones_like(frequencies)
        for label, slope in self.log_slopes(frequencies).items():
            factor -= np.nan_to_num(derivatives[label]) * slope
        return factor

    def log_slopes(self, frequencies: Floats) -> dict[int, Floats]:
        """Return ∂ln ε/∂ln ω of each material at these a/λ, by its label."""
        slopes = {}
        for label, change in self.log_changes.items():
            # A running median of seven points removes the spike where two sources of an n,k table are joined.
            slope = median_filter(np.gradient(change, np.log(self.frequency)), 7, mode="nearest")
            slopes[label] = np.interp(frequencies, self.frequency, slope, 0, 0)
        return slopes

    def smoothed(self, frequency: float) -> "Dispersion":
        """Return the dispersion as a parabola, which is fitted to the table within 15% of an a/λ.

        The slope of a tabulated index jumps at each entry, which would add noise to a derivative.
        """
        weights = np.where(np.abs(self.frequency / frequency - 1) < 0.15, 1, 1e-6)
        dense, degree = (
            np.linspace(self.frequency[0], self.frequency[-1], 20_000),
            min(2, len(self.frequency) - 1),
        )
        parabolas: dict[int, Floats] = {
            label: np.polyval(np.polyfit(self.frequency, change, degree, w=weights), dense).astype(float)
            for label, change in self.log_changes.items()
        }
        return Dispersion(dense, parabolas)


def is_dispersive(material: Material) -> bool:
    """Return whether the material's refractive index depends on the wavelength."""
    return constant_index(material) is None


def tabulate_dispersion(
    materials: Mapping[int, Material], period_nm: float, solved_nm: float
) -> Dispersion | None:
    """Return the dispersion relative to the wavelength `solved_nm`, or None if no material is dispersive.

    The table covers the contiguous range around `solved_nm` in which a first-order correction is valid.
    """
    dispersive = {label: material for label, material in materials.items() if is_dispersive(material)}
    if not dispersive:
        return None
    span_nm = [solved_nm / _WAVELENGTH_SPAN, solved_nm * _WAVELENGTH_SPAN]
    min_nm, max_nm = np.clip(span_nm, *common_range_nm(dispersive.values()))
    wavelength_nm = np.union1d(np.geomspace(min_nm, max_nm, _TABLE_POINTS), solved_nm)[::-1]
    center = int(np.flatnonzero(wavelength_nm == solved_nm)[0])
    indices = np.array([index_of(material, wavelength_nm) for material in dispersive.values()])
    changes = 2 * np.log(indices.real / indices[:, [center]].real)
    is_valid = ((indices.imag < _MAX_EXTINCTION) & (np.abs(changes) < _MAX_LOG_CHANGE)).all(axis=0)
    is_valid[max(center - 1, 0) : center + 2] = True  # A slope needs the neighbouring points.
    kept = next(slice(start, end) for start, end in true_runs(is_valid) if start <= center < end)
    return Dispersion(period_nm / wavelength_nm[kept], dict(zip(dispersive, changes[:, kept], strict=True)))
