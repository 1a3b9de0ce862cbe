"""A process together with the cell and the current source that it is run on."""

from dataclasses import dataclass
from functools import cached_property

from fabkit.etch.calibration import Calibration
from fabkit.etch.instruments import INSTRUMENTS, LIST_OVERHEAD_S, Instrument
from fabkit.spec.etch import Etch
from fabkit.spec.process import Liftoff, Process, Source

DELAY_RESOLUTION_S = 1e-4
"""Of a 2400's source delay."""


@dataclass(frozen=True)
class Bench:
    calibration: Calibration
    etch: Etch

    @property
    def process(self) -> Process:
        return self.calibration.process

    @cached_property
    def source(self) -> Source:
        return self.process.source or Source()

    @property
    def instrument(self) -> Instrument | None:
        return INSTRUMENTS[self.etch.instrument] if self.etch.instrument else None

    @property
    def liftoff(self) -> Liftoff | None:
        return None if self.etch.liftoff is False else self.process.liftoff

    @property
    def needs_equal_steps(self) -> bool:
        return bool(self.instrument and self.instrument.equal_steps)

    @property
    def overhead_s(self) -> float:
        return LIST_OVERHEAD_S if self.etch.step_overhead_s is None else self.etch.step_overhead_s

    @cached_property
    def min_step_s(self) -> float:
        return max(
            self.source.min_step_s or 0,
            self.source.resolution_s or 0,
            self.instrument.min_step_s if self.instrument else 0,
            self.overhead_s if self.needs_equal_steps else 0,
        )

    def settable_step(self, step_s: float) -> float:
        """The nearest time that a 2400's delay and overhead add up to. Other sources take any."""
        if not self.needs_equal_steps or step_s < self.min_step_s:
            return step_s
        return round((step_s - self.overhead_s) / DELAY_RESOLUTION_S) * DELAY_RESOLUTION_S + self.overhead_s

    def resolution(self, peak: float) -> float:
        """Of the current density, in a run that reaches `peak`; 0 if the source states none."""
        area = self.etch.area_cm2
        own = self.instrument.range_for(peak * area).resolution_ma if self.instrument else 0
        return max(own, self.source.resolution_ma or 0) / area
