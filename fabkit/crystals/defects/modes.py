"""Cavity resonances and waveguide bands in physical units, corrected for material dispersion.

The supercell solver returns each mode's a/λ at one period and one set of permittivities, together with its
`derivatives` ∂ln ω/∂p for each parameter p of `DefectModel.perturbations`. These classes use the derivatives
to correct for dispersion and for a small change of period, and to give the mode's sensitivities.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.bands.dispersion import Dispersion
from fabkit.crystals.defects.structure import DefectModel
from fabkit.solvers.slab.defects.cavity import CavityMode
from fabkit.solvers.slab.defects.waveguide import WaveguideBand

SolverMode = TypeVar("SolverMode", CavityMode, WaveguideBand)

_MIN_GROUP_VELOCITY = 5e-4
"""A band slower than this, in units of c, counts as flat. The cut, at a group index of 2,000, keeps numerical
noise at the zone edge from being reported as slow light."""


def correct_frequencies(
    solved: Any, derivatives: Mapping[Hashable, Any], dispersion: Dispersion | None, period_ratio: float = 1.0
) -> Floats:
    """Return the a/λ at `period_ratio` times the solved period, with each ε at the mode's own wavelength.

    `solved` is the solver's a/λ, a number or an array, and `dispersion` is tabulated at the solved period.
    """
    rescaled = np.asarray(solved * period_ratio ** derivatives.get("period", 0.0))
    if dispersion is None:
        return rescaled
    return dispersion.correct(rescaled / period_ratio, derivatives) * period_ratio


@dataclass(frozen=True, eq=False)
class ScaledMode(Generic[SolverMode]):
    """A mode of `spec.defects[index]`. A waveguide band's scalar values are those of its last k-point."""

    index: int
    model: DefectModel
    dispersion: Dispersion | None
    mode: SolverMode
    period_ratio: float = 1.0
    """The period over the one that was solved. It is close to 1, and is applied to first order."""

    @property
    def label(self) -> str:
        """The defect's kind and its key in the spec, for tables and titles."""
        return f"{self.model.defect.kind} (defects.{self.index})"

    @property
    def period_nm(self) -> float:
        """The period, or NaN if the lattice has no physical scale."""
        return (self.model.period_nm or math.nan) * self.period_ratio

    @property
    def solved_frequencies(self) -> Any:
        """The solver's a/λ before any correction: a number for a cavity, and an array for a waveguide."""
        return self.mode.frequency if isinstance(self.mode, CavityMode) else self.mode.frequencies

    @cached_property
    def frequencies(self) -> Floats:
        """The corrected a/λ, with the shape of `solved_frequencies`."""
        derivatives = self.mode.derivatives
        return correct_frequencies(self.solved_frequencies, derivatives, self.dispersion, self.period_ratio)

    @property
    def frequency(self) -> float:
        """The corrected a/λ of a cavity mode, or of a waveguide band at its last k-point."""
        return float(np.ravel(self.frequencies)[-1])

    @property
    def wavelength_nm(self) -> float:
        return self.period_nm / self.frequency

    @property
    def wavelength_error_nm(self) -> float:
        """The solver's estimate of its own error in `wavelength_nm`."""
        return self.wavelength_nm * self.mode.frequency_error

    @property
    def dispersion_factor(self) -> Floats:
        """The factor by which dispersion raises the stored energy, and with it Q and the group index."""
        if self.dispersion is None:
            return np.ones_like(self.frequencies)
        return self.dispersion.dispersion_factor(self.frequencies / self.period_ratio, self.mode.derivatives)

    def sensitivity(self, parameter: str) -> float:
        """Return dλ/dp in nm, for p = "edge" or "thickness" in nm, or p = "period" in its logarithm.

        It is NaN if the structure has no such parameter.
        """
        # As λ = a / (a/λ), the period also enters directly.
        slope = self.mode.derivatives.get(parameter, math.nan) - (parameter == "period")
        return float(np.ravel(-self.wavelength_nm * slope / self.dispersion_factor)[-1])


class CavityResonance(ScaledMode[CavityMode]):
    """A mode of a cavity."""

    @property
    def Q(self) -> float:
        """The radiation-limited quality factor in an infinite lattice. It is NaN in 2D."""
        return float(self.dispersion_factor) / self.mode.loss if self.mode.loss else math.nan

    @property
    def volume(self) -> float:
        """The mode volume in (λ/n)³, with the n of the densest material. In 2D it is an area, in (λ/n)²."""
        structure = self.model.structure
        dimensions = 3 if structure.film else 2
        return float(self.mode.volume * (self.frequency * math.sqrt(structure.epsilons[-1])) ** dimensions)


class GuidedBand(ScaledMode[WaveguideBand]):
    """A band of a waveguide. Its arrays have one value for each of `mode.k`."""

    @property
    def wavelengths_nm(self) -> Floats:
        return self.period_nm / self.frequencies

    @property
    def group_indices(self) -> Floats:
        """The group index c / |dω/dk|, or NaN where the band is flat."""
        speeds = np.abs(self.mode.velocities) / self.dispersion_factor
        return np.asarray(1 / np.where(speeds > _MIN_GROUP_VELOCITY, speeds, np.nan))

    @property
    def cutoff_nm(self) -> float:
        """The wavelength at the zone edge, k = 0.5, or NaN if the band leaves the gap before that."""
        return self.wavelength_nm if self.mode.k[-1] == 0.5 else math.nan


DefectMode = CavityResonance | GuidedBand


@dataclass(frozen=True, eq=False)
class ProjectedBands:
    """The crystal's bands projected on a waveguide's k: each one's range of a/λ over all ky, (k, bands)."""

    k: Floats
    lowest: Floats
    highest: Floats


@dataclass(frozen=True, eq=False)
class DefectModes:
    """All the modes of a spec's defects.

    Attributes:
        cavities: the resonances of all cavities, longest wavelength first.
        waveguides: the bands of each waveguide in turn, with its even bands first.
        projected: the crystal's projected bands, for each polarisation in which waveguides were solved.
        truncated: the indices of the cavities that have more modes than were solved.
        incomplete: the indices of the cavities that have a mode that failed to converge.
    """

    cavities: Sequence[CavityResonance]
    waveguides: Sequence[GuidedBand]
    projected: Mapping[str, ProjectedBands]
    truncated: Sequence[int]
    incomplete: Sequence[int]

    def main_mode(self, index: int) -> DefectMode | None:
        """Return a cavity's fundamental mode or a waveguide's first band, or None if the defect has no mode.

        The fundamental mode has the longest wavelength. In a nanobeam it is the one of smallest volume, since
        a taper that lifts modes from the lower band leaves the higher orders at longer wavelengths.
        """
        modes = [resonance for resonance in self.cavities if resonance.index == index]
        if modes and modes[0].model.structure.is_beam:
            return min(modes, key=lambda resonance: resonance.mode.volume)
        return modes[0] if modes else next((band for band in self.waveguides if band.index == index), None)

    def rescale(self, period_ratio: float) -> "DefectModes":
        """Return the modes at `period_ratio` times the period that was solved, to first order."""
        cavities = [replace(resonance, period_ratio=period_ratio) for resonance in self.cavities]
        waveguides = [replace(band, period_ratio=period_ratio) for band in self.waveguides]
        return replace(self, cavities=cavities, waveguides=waveguides)
