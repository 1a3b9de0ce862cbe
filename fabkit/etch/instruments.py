"""The limits of the current sources that fabkit writes scripts for."""

from dataclasses import dataclass

from fabkit.core.errors import Notice

LIST_OVERHEAD_S = 0.0013
"""A 2400's time for a step beyond its source delay, by its manual's timing case III (no auto-zero, one
function, sourcing current): trigger 225 µs, source 50, conversion 185 + 200 at 0.01 cycles, firmware 640."""

_USUAL_VOLTS = 20.0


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

    def range_for(self, current_ma: float) -> SourceRange:
        """The lowest range that holds this current, or else the highest."""
        holding = (each for each in self.ranges if current_ma <= each.limit_ma * (1 + 1e-12))
        return next(holding, self.ranges[-1])

    def voltage_limit(self, current_ma: float, asked_v: float | None) -> float:
        return asked_v or min(_USUAL_VOLTS, self.range_for(current_ma).limit_v)

    def voltage_notices(self, asked_v: float | None) -> list[Notice]:
        """A warning for a voltage limit above the usual one. It is ASCII, since scripts carry it too."""
        if not asked_v or asked_v <= _USUAL_VOLTS:
            return []
        sentences = (
            f"etch.voltage_limit_v is {asked_v:g} V, above {_USUAL_VOLTS:g} V, and an open or dry cell rises "
            "to it.",
            self.interlock,
            "Guard the cell against touch, or lower the limit.",
        )
        return [Notice("voltage-limit-high", " ".join(filter(None, sentences)))]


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
