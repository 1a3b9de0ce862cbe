"""The modes of a lattice's defects, in nanometres and at the permittivities of their own wavelengths."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.defects.structure import DefectSource
from fabkit.crystals.dispersion import Dispersion
from fabkit.solvers.slab.defects.cavity import CavityMode
from fabkit.solvers.slab.defects.waveguide import WaveguideBand


@dataclass(frozen=True, eq=False)
class ModeScale:
    """Takes a solved a/λ to a wavelength.

    Attributes:
        dispersion: that at the source's period.
        stretch: the period over the source's. It is near 1, and is allowed for to first order.
    """

    source: DefectSource
    dispersion: Dispersion | None
    stretch: float = 1.0

    @property
    def period_nm(self) -> float:
        """NaN if the lattice has none."""
        return (self.source.period_nm or math.nan) * self.stretch

    def frequencies(self, solved: Any, derivatives: Mapping[Hashable, Any]) -> Floats:
        """a/λ at this period, with each ε at the mode's own wavelength. `derivatives` are of ln(a/λ)."""
        plain = np.asarray(solved * self.stretch ** derivatives.get("period", 0.0))
        if self.dispersion is None:
            return plain
        return self.dispersion.shifted(plain / self.stretch, self._parts(derivatives)) * self.stretch

    def slowing(self, solved: Any, derivatives: Mapping[Hashable, Any]) -> Floats:
        """The energy that dispersion adds. It multiplies Q and the group index, and divides every shift."""
        frequencies = self.frequencies(solved, derivatives) / self.stretch
        if self.dispersion is None:
            return np.ones_like(frequencies)
        return self.dispersion.slowing(frequencies, self._parts(derivatives))

    def shift(self, solved: Any, derivatives: Mapping[Hashable, Any], key: str) -> Floats:
        """dλ/dp in nm, for a key of `DefectSource.variants`; NaN if it has none."""
        wavelengths = self.period_nm / self.frequencies(solved, derivatives)
        slope = derivatives.get(key, math.nan) - (key == "period")
        return np.asarray(-wavelengths * slope / self.slowing(solved, derivatives))

    def _parts(self, derivatives: Mapping[Hashable, Any]) -> dict[Any, Floats]:
        assert self.dispersion is not None
        return {part: np.asarray(derivatives[part]) for part in self.dispersion.changes}


@dataclass(frozen=True, eq=False)
class CavityResonance:
    """A mode of the cavity `defects[index]`."""

    index: int
    scale: ModeScale
    mode: CavityMode

    @property
    def solved_frequency(self) -> float:
        return self.mode.frequency

    @cached_property
    def frequency(self) -> float:
        return float(self.scale.frequencies(self.mode.frequency, self.mode.derivatives))

    @property
    def wavelength_nm(self) -> float:
        return self.scale.period_nm / self.frequency

    @property
    def Q(self) -> float:
        """That of radiation, in an endless lattice. NaN in 2D."""
        slowing = float(self.scale.slowing(self.mode.frequency, self.mode.derivatives))
        return slowing / self.mode.loss if self.mode.loss else math.nan

    @property
    def volume(self) -> float:
        """In (λ/n)³, with the n of the densest material. In 2D it is an area, in (λ/n)²."""
        structure = self.scale.source.structure
        return float(
            self.mode.volume
            * (self.frequency * math.sqrt(structure.epsilons[-1])) ** (3 if structure.film else 2)
        )

    def shift(self, key: str) -> float:
        """dλ in nm, for each nm of "edge" or "thickness", or for each unit of ln "period"."""
        return float(self.scale.shift(self.mode.frequency, self.mode.derivatives, key))


@dataclass(frozen=True, eq=False)
class GuidedBand:
    """A band of the waveguide `defects[index]`."""

    index: int
    scale: ModeScale
    mode: WaveguideBand

    @cached_property
    def frequencies(self) -> Floats:
        return self.scale.frequencies(self.mode.frequencies, self.mode.derivatives)

    @property
    def wavelengths_nm(self) -> Floats:
        return self.scale.period_nm / self.frequencies

    @property
    def group_indices(self) -> Floats:
        """c / |dω/dk|, which is NaN where the band is flat."""
        speeds = np.abs(self.mode.velocities) / self.scale.slowing(
            self.mode.frequencies, self.mode.derivatives
        )
        return np.asarray(1 / np.where(speeds > 5e-4, speeds, np.nan))

    @property
    def solved_frequency(self) -> float:
        return float(self.mode.frequencies[-1])

    @property
    def frequency(self) -> float:
        """That of its last k-point."""
        return float(self.frequencies[-1])

    @property
    def wavelength_nm(self) -> float:
        return self.scale.period_nm / self.frequency

    @property
    def cutoff_nm(self) -> float:
        """The band's end at k = 0.5, or NaN if it leaves the gap before that."""
        return self.wavelength_nm if self.mode.k[-1] == 0.5 else math.nan

    def shift(self, key: str) -> float:
        """As `CavityResonance.shift`, at its last k-point."""
        return float(self.scale.shift(self.mode.frequencies, self.mode.derivatives, key)[-1])


DefectMode = CavityResonance | GuidedBand


@dataclass(frozen=True, eq=False)
class ProjectedBands:
    """The least and the greatest a/λ of each of the crystal's bands over all ky, each (k, bands)."""

    k: Floats
    lowest: Floats
    highest: Floats


@dataclass(frozen=True, eq=False)
class DefectModes:
    """All the modes of a spec's defects.

    Attributes:
        cavities: the longest wavelength first.
        waveguides: defect by defect, with the even bands first.
        projected: for each polarisation that waveguides were solved in.
        truncated: the cavities that have more modes than were solved.
        incomplete: those with a mode that could not be iterated.
    """

    cavities: Sequence[CavityResonance]
    waveguides: Sequence[GuidedBand]
    projected: Mapping[str, ProjectedBands]
    truncated: Sequence[int]
    incomplete: Sequence[int]

    def main_mode(self, index: int) -> DefectMode | None:
        """A waveguide's first band, or a cavity's fundamental mode.

        That has the longest wavelength. In a beam it has the least volume, since a taper that raises modes
        from the lower band leaves the higher orders at longer wavelengths.
        """
        modes = [one for one in self.cavities if one.index == index]
        if modes and modes[0].scale.source.structure.is_beam:
            return min(modes, key=lambda one: one.mode.volume)
        return modes[0] if modes else next((one for one in self.waveguides if one.index == index), None)

    def stretched(self, stretch: float) -> "DefectModes":
        """At this many times the period that was solved."""
        return replace(
            self,
            cavities=[replace(one, scale=replace(one.scale, stretch=stretch)) for one in self.cavities],
            waveguides=[replace(one, scale=replace(one.scale, stretch=stretch)) for one in self.waveguides],
        )
