"""A list sweep for the Keithley 2400, one command to a line."""

from fabkit.etch.bench import Bench
from fabkit.etch.export.script_header import header
from fabkit.etch.steps import Steps

_VALUES_PER_COMMAND = 100


def scpi_script(bench: Bench, steps: Steps, title: str, run: str) -> bytes:
    """The steps must be equal. Nothing here turns the output on but the sweep, which also turns it off."""
    assert bench.instrument is not None
    current_ma = steps.current * bench.etch.area_cm2
    volts = bench.instrument.voltage_limit(current_ma.max(), bench.etch.voltage_limit_v)
    amps = [f"{value / 1000:.12g}" for value in current_ma.tolist()]
    lists = [
        f":SOUR:LIST:CURR{':APP' if start else ''} {','.join(amps[start : start + _VALUES_PER_COMMAND])}"
        for start in range(0, len(amps), _VALUES_PER_COMMAND)
    ]
    commands = (
        "*RST",
        "*CLS",
        ":SOUR:FUNC:MODE CURR",
        ":SENS:FUNC:CONC OFF",
        ':SENS:FUNC "VOLT"',
        f":SOUR:CURR:RANG {bench.instrument.range_for(current_ma.max()).nominal_ma / 1000:g}",
        f":SENS:VOLT:PROT {volts:g}",
        f":SENS:VOLT:RANG {volts:g}",
        ":SENS:VOLT:NPLC 0.01",
        ":SYST:AZER OFF",
        ":SOUR:CURR:MODE LIST",
        ":SOUR:SWE:RANG FIX",
        *lists,
        f":TRIG:COUN {len(steps)}",
        ":SOUR:DEL:AUTO OFF",
        f":SOUR:DEL {steps.duration_s[0] - bench.overhead_s:.4f}",
        ":SOUR:CLE:AUTO ON",
        ":SOUR:CLE:AUTO:MODE TCO",
        ":FORM:ELEM VOLT,CURR,TIME,STAT",
        ":SYST:ERR?",
        ":READ?",
        ":OUTP OFF",
    )
    advice = (
        "Send each line that does not start with #. Stop if the error query answers anything but 0.",
        f"A step lasts {steps.duration_s[0]:.7g} s, of which {bench.overhead_s:g} s is the overhead of the "
        "instrument. Check that against the time stamps of the run on a resistor.",
        "The read query etches, and answers at the end with volts, amperes, seconds and status for each "
        "step. The amperes are the current that was set, not a measured one. Bit 3 of the status (value 8) "
        "is compliance, which flags that the voltage limit was reached.",
        "To stop it, clear the device first (Ctrl-C over RS-232): until then, other commands wait.",
    )
    return (header(bench, steps, title, run, "#", *advice) + "\n".join(commands) + "\n").encode("ascii")
