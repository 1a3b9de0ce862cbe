"""A process together with the cell and the current source that it is run on."""

from dataclasses import dataclass
from functools import cached_property

from fabkit.core.errors import Notice
from fabkit.etch.calibration import Calibration
from fabkit.spec.etch import Etch
from fabkit.spec.process import Liftoff, Process, Source

LIST_OVERHEAD_S = 0.0013
"""A 2400's time for a step beyond its source delay, by its manual's timing case III (no auto-zero, one
function, sourcing current): trigger 225 µs, source 50, conversion 185 + 200 at 0.01 cycles, firmware 640."""

_USUAL_VOLTS = 20.0

DELAY_RESOLUTION_S = 1e-4
"""Of a 2400's source delay."""


@dataclass(frozen=True)
class SourceRange:
    nominal_ma: float
    limit_ma: float
    resolution_ma: float
    limit_v: float


@dataclass(frozen=True)
class Instrument:
    """`min_step_s` and a script's `max_steps` are fabkit's own margins; the rest is from the manuals."""

    title: str
    ranges: tuple[SourceRange, ...]
    interlock: str = ""
    """What a high voltage limit does while the interlock is open."""
    min_step_s: float = 0.02
    max_step_s: float = float("inf")
    max_steps: int = 50_000
    equal_steps: bool = False


def _decades(reach: float, counts: int, volts: float, volts_at_1_a: float) -> tuple[SourceRange, ...]:
    return tuple(
        SourceRange(full, reach * full, full / counts, volts_at_1_a if full == 1000 else volts)
        for full in (0.001, 0.01, 0.1, 1.0, 10.0, 100.0, 1000.0)
    )


_2400_RANGES = _decades(1.05, 20_000, 210, 21)
_2460_HIGH = (
    SourceRange(4000, 4000, 0.25, 21),
    SourceRange(5000, 5000, 0.25, 10),
    SourceRange(7000, 7000, 0.5, 7),
)
# Up to 1 A, what all models of the series can do; 1.5 A needs a 2611 or later, and 3 A a 2601, 2602 or 2604.
_2600_HIGH = SourceRange(1500, 1500, 0.05, 20), SourceRange(3000, 3000, 0.02, 6)

_CAPS = "Unless its interlock is closed, the source caps a high voltage, and then gives too little current."
_BLOCKS = "Unless its interlock is closed, a 261x or 263x does not turn its output on."

INSTRUMENTS = {
    "keithley-2400": Instrument(
        "Keithley 2400", _2400_RANGES, min_step_s=0.01, max_step_s=999.0, max_steps=2500, equal_steps=True
    ),
    "keithley-2450": Instrument("Keithley 2450", _2400_RANGES, _CAPS),
    "keithley-2460": Instrument("Keithley 2460", (*_decades(1.05, 20_000, 105, 105), *_2460_HIGH), _CAPS),
    "keithley-2600": Instrument("Keithley 2600", (*_decades(1.01, 50_000, 40, 20), *_2600_HIGH), _BLOCKS),
}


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
    def has_equal_steps(self) -> bool:
        return bool(self.etch.fixed_step_s) or self.needs_equal_steps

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
        instrument_ma = self.source_range(peak).resolution_ma if self.instrument else 0
        return max(instrument_ma, self.source.resolution_ma or 0) / self.etch.area_cm2

    def source_range(self, peak: float) -> SourceRange:
        assert self.instrument is not None
        peak_ma, ranges = peak * self.etch.area_cm2, self.instrument.ranges
        return next((each for each in ranges if peak_ma <= each.limit_ma * (1 + 1e-12)), ranges[-1])

    def voltage_limit_v(self, peak: float) -> float:
        return self.etch.voltage_limit_v or min(_USUAL_VOLTS, self.source_range(peak).limit_v)

    def voltage_notices(self) -> list[Notice]:
        volts = self.etch.voltage_limit_v
        if not self.instrument or not volts or volts <= _USUAL_VOLTS:
            return []
        sentences = (
            f"etch.voltage_limit_v is {volts:g} V, above {_USUAL_VOLTS:g} V, and an open or dry cell rises "
            "to it.",
            self.instrument.interlock,
            "Guard the cell against touch, or lower the limit.",
        )
        return [Notice("voltage-limit-high", " ".join(filter(None, sentences)))]
