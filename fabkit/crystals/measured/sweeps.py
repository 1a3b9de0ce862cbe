"""The in-plane transmission sweeps of a chip, and the simulation of the devices on which they were taken.

A beam with the keys of a finite device is simulated with its length and its leads. Any other lattice is
simulated as an infinite one, whose features are its band edges and the modes of its defects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.measured.chip import Chip
from fabkit.crystals.measured.features import simulate_features
from fabkit.crystals.measured.finite import simulate_device, with_loaded_q
from fabkit.fitting.devices import DeviceComparison, SimulatedDevice
from fabkit.fitting.features import Features, SimulatedFeature
from fabkit.spec.lattice import LatticeSpec
from fabkit.spectra.features import SweepFeatures


@dataclass(frozen=True, eq=False)
class ChipSweeps:
    """The named sweeps of a chip. `devices` holds the index of the device on which each was measured."""

    chip: Chip
    devices: Sequence[int]
    names: Sequence[str]
    sweeps: Sequence[SweepFeatures]
    _solved: list[tuple[int, LatticeSpec, SimulatedDevice]] = field(default_factory=list, init=False)

    def features(self, values: Sequence[float]) -> Features:
        """Return the simulated features of each sweep, for these values of the chip's parameters."""
        return [self._fabricated(index, values).features for index in self.devices]

    def features_of(self, index: int, spec: LatticeSpec) -> Sequence[SimulatedFeature]:
        """Return the features of `spec`, which is device `index` as another mask draws it."""
        return self._simulate(index, spec).features

    def compare(self, values: Sequence[float]) -> DeviceComparison:
        """Return the sweeps beside their devices, in which a cavity that a mask draws has its loaded Q."""
        simulated = []
        for index, drawn in enumerate(self.chip.devices):
            device = self._fabricated(index, values)
            if drawn.spec.is_finite and not device.spectrum and any(one.Q for one in device.features):
                device = with_loaded_q(device, self.chip.fabricated_spec(index, values, as_finite=True))
            simulated.append(device)
        devices = [simulated[index] for index in self.devices]
        return DeviceComparison(self.names, self.sweeps, [device.features for device in devices], devices)

    def _fabricated(self, index: int, values: Sequence[float]) -> SimulatedDevice:
        """Return device `index` for these values, which is solved only if it has not been before.

        Cells that hold the Bragg wavelength were drawn for the starting values, and keep those lengths.
        """
        spec = self.chip.fabricated_spec(index, values)
        for known_index, known, device in self._solved:
            if (known_index, known) == (index, spec):
                return device
        is_held = spec.apodization and spec.apodization.hold_bragg_wavelength
        is_design = spec == self.chip.fabricated_spec(index, self.chip.start)
        stretches = self._fabricated(index, self.chip.start).stretches if is_held and not is_design else None
        self._solved.append((index, spec, device := self._simulate(index, spec, stretches)))
        return device

    def _simulate(self, index: int, spec: LatticeSpec, stretches: Floats | None = None) -> SimulatedDevice:
        """Return a variant of device `index`, near the wavelengths at which it was measured."""
        ends_nm = np.array([sweep.wavelength_nm[[0, -1]] for sweep in self.sweeps])
        if not spec.is_finite:
            return SimulatedDevice(simulate_features(spec, float(ends_nm.mean())))
        own_nm = ends_nm[np.equal(self.devices, index)]
        return simulate_device(spec, (own_nm.min(), own_nm.max()), stretches)
