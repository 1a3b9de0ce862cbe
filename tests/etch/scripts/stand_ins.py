"""Strict stand-ins for the current sources, each driving a resistor. They allow only what the manuals do."""

import math
import re
from dataclasses import dataclass, field

from lupa.lua51 import LuaRuntime

# Each current range in A, with the most that it gives in A and in V.
LOW = [(10.0**power, 1.05 * 10.0**power, 105) for power in range(-6, 0)]
RANGES = {
    "keithley-2400": [*LOW, (1, 1.05, 21)],
    "keithley-2450": [*LOW, (1, 1.05, 21)],
    "keithley-2460": [*LOW, (1, 1.05, 105), (4, 4.2, 21), (5, 5.25, 10.5), (7, 7.35, 7.35)],
    "keithley-2600": [
        *((full, 1.01 * full, 40) for full, _, _ in LOW),
        (1, 1.01, 20),
        (1.5, 1.515, 20),
        (3, 3.03, 6),
    ],
}
COMMAND_S = 0.0005


class Refused(Exception):
    pass


def require(condition, message):
    if not condition:
        raise Refused(message)


@dataclass
class Source:
    model: str
    ohms: float = 2.0
    clock: float = 0.0
    on: bool = False
    amps: float = 0.0
    limit_v: float | None = None
    current_range: tuple | None = None
    changes: list = field(default_factory=list)
    printed: list = field(default_factory=list)

    def drive(self, on=None, amps=None):
        self.on, self.amps = self.on if on is None else on, self.amps if amps is None else amps
        if self.on:
            require(self.limit_v and self.current_range, "the output is on without a limit or a range")
            require(0 <= self.amps <= self.current_range[1], f"{self.amps} A is out of range")
            require(self.limit_v <= self.current_range[2], f"{self.limit_v} V is past the power envelope")
        self.changes.append((self.clock, self.amps if self.on else 0.0))

    def set_range(self, amps):
        fitting = [each for each in RANGES[self.model] if 0 < amps <= each[1]]
        require(fitting, f"no range holds {amps} A")
        self.current_range = fitting[0]

    def set_limit(self, volts):
        require(0.02 <= volts <= 210, f"a limit of {volts} V")
        self.limit_v = volts

    @property
    def volts(self):
        return self.on * min(self.amps * self.ohms, self.limit_v)

    @property
    def limited(self):
        return self.on and self.amps * self.ohms > self.limit_v


def check_lua_5_0(script):
    """Lua 5.1 has the same syntax but for these, and the same library but for these names."""
    code = re.sub(r'"[^"\n]*"|--[^\n]*', "", script)
    later = r"[#%]|\.\.\.|\[=+\[|\b0x|\b(?:select|gmatch|match|fmod|modf|huge|maxn|module)\b"
    require(not re.search(later, code), "later than Lua 5.0")
    require(script.isascii() and max(map(len, script.splitlines())) < 1000, "not for the instrument's input")


_SANDBOX = """
function(kind_of, get, set, call)
  local function node(path)
    local function look(_, key)
      local name = path .. key
      local kind = kind_of(name)
      if kind == "table" then return node(name .. ".") end
      if kind == "function" then return function(...) return call(name, ...) end end
      return get(name)
    end
    local function assign(_, key, value) set(path .. key, value) end
    return setmetatable({}, {__index = look, __newindex = assign})
  end
  local globals = node("")
  rawset(globals, "pcall", pcall)
  rawset(globals, "error", error)
  rawset(globals, "math", {ceil = math.ceil})
  local function compile(code)
    local chunk = loadstring(code)
    return chunk and setfenv(chunk, globals)
  end
  local function run(code)
    local chunk = compile(code)
    return chunk ~= nil and (pcall(chunk))
  end
  local function define(name, code)
    local chunk = code and compile(code)
    rawset(globals, name, chunk and {run = chunk})
    return chunk ~= nil
  end
  return run, define, function(name) return rawget(globals, name) ~= nil end
end
"""


class Tsp:
    """Runs scripts in real Lua. Command number `fail_at` raises, or with `quietly` only logs an error.

    The output goes off at the time `drop_at_s`. With `numbers`, a 2450 or 2460 gives its states as 0 or 1.
    """

    def __init__(self, model, ohms=2.0, fail_at=None, quietly=False, drop_at_s=math.inf, numbers=False):
        self.source, self.fail_at, self.quietly = Source(model, ohms), fail_at, quietly
        self.drop_at_s, self.numbers = drop_at_s, numbers
        self.commands = self.errors = 0
        self.zero, self.settings = 0.0, {}
        self.unread, self.loading, self.names = [], None, set()
        self.getters, self.setters, self.functions = self._2600() if model.endswith("2600") else self._2450()
        self.functions |= {"reset": self._reset, "delay": self._delay, "print": self._print}
        sandbox = LuaRuntime().eval(_SANDBOX)
        self._run, self._define, self.is_defined = sandbox(self._kind, self._get, self._set, self._call)

    def run(self, script):
        """Whether the script ended without an error."""
        check_lua_5_0(script)
        return self._run(script)

    def receive(self, message):
        """One line from the computer. A name in use is an error, and the old script stays."""
        if self.loading and message == "endscript":
            (name, *lines), self.loading = self.loading, None
            script = "\n".join(lines)
            check_lua_5_0(script)
            if not self.is_defined(name) and self._define(name, script):
                self.names.add(name)
            else:
                self.errors += 1
        elif self.loading:
            self.loading.append(message)
        elif message.startswith("loadscript "):
            self.loading = [message.removeprefix("loadscript ")]
            require(re.fullmatch(r"[A-Za-z]\w{0,26}", self.loading[0]), "not a script's name")
        elif message != "abort" and not self.run(message):
            self.errors += 1

    def _2450(self):
        source, switch = self.source, ("smu.ON", "smu.OFF")
        constants = (*switch, "smu.FUNC_DC_CURRENT", "smu.FUNC_DC_VOLTAGE", "eventlog.SEV_ERROR")
        getters = {name: lambda name=name: name for name in constants}
        states = (1, 0) if self.numbers else switch
        getters["smu.source.vlimit.tripped"] = lambda: states[not source.limited]
        getters["smu.source.output"] = lambda: states[not source.on]
        setters = {
            "smu.source.func": self._among("smu.FUNC_DC_CURRENT", key="source"),
            "smu.measure.func": self._among("smu.FUNC_DC_VOLTAGE", key="measure"),
            "smu.source.range": source.set_range,
            "smu.source.vlimit.level": source.set_limit,
            "smu.source.level": self._level,
            "smu.source.output": lambda state: source.drive(on=not switch.index(state)),
            "smu.source.autodelay": self._among(*switch),
            "smu.source.readback": self._among(*switch),
            "smu.measure.autozero.enable": self._among(*switch),
            "smu.measure.range": lambda volts: require(source.limit_v <= volts <= 210, "range"),
            "smu.measure.nplc": lambda cycles: require(0.01 <= cycles <= 10, "nplc"),
        }
        functions = {
            "smu.measure.autozero.once": lambda: None,
            "smu.measure.read": lambda: self.settings["measure"] and self._measure(),
            "eventlog.clear": self._clear,
            "script.delete": self._delete,
            "eventlog.getcount": lambda severity: {"eventlog.SEV_ERROR": self.errors}[severity],
            "timer.cleartime": self._zero,
            "timer.gettime": lambda: source.clock - self.zero,
        }
        return getters, setters, functions

    def _2600(self):
        source, switch = self.source, ("smua.OUTPUT_ON", "smua.OUTPUT_OFF")
        getters = {
            name: lambda name=name: name for name in (*switch, "smua.OUTPUT_DCAMPS", "smua.AUTOZERO_ONCE")
        }
        getters |= {"smua.source.compliance": lambda: source.limited, "errorqueue.count": lambda: self.errors}
        getters["smua.source.output"] = lambda: switch[not source.on]
        setters = {
            "smua.source.func": self._among("smua.OUTPUT_DCAMPS", key="source"),
            "format.asciiprecision": self._among(*range(1, 17), key="digits"),
            "smua.source.rangei": source.set_range,
            "smua.source.limitv": source.set_limit,
            "smua.source.leveli": self._level,
            "smua.source.output": lambda state: source.drive(on=not switch.index(state)),
            "smua.measure.autozero": self._among("smua.AUTOZERO_ONCE"),
            "smua.measure.rangev": lambda volts: require(source.limit_v <= volts <= 40, "range"),
            "smua.measure.nplc": lambda cycles: require(0.001 <= cycles <= 25, "nplc"),
        }
        functions = {
            "smua.measure.v": self._measure,
            "errorqueue.clear": self._clear,
            "timer.reset": self._zero,
            "timer.measure.t": lambda: source.clock - self.zero,
        }
        return getters, setters, functions

    def _among(self, *allowed, key=None):
        def choose(value):
            require(value in allowed, f"{value} is not allowed")
            self.settings[key] = value

        return choose

    def _kind(self, name):
        if any(known.startswith(f"{name}.") for known in (*self.getters, *self.setters, *self.functions)):
            return "table"
        return "function" if name in self.functions else "value"

    def _get(self, name):
        return self.getters[name]() if "." in name or name in self.getters else None

    def _set(self, name, value):
        self._command()
        self.setters[name](value)

    def _call(self, name, *arguments):
        if name != "print":
            self._command()
        return self.functions[name](*arguments)

    def _command(self):
        self.commands += 1
        self._delay(COMMAND_S)
        if self.commands == self.fail_at:
            self.errors += 1
            require(self.quietly, "injected")

    def _reset(self):
        self.settings.clear()
        self.source.drive(False, 0)

    def _clear(self):
        self.errors = 0

    def _delete(self, name):
        self.names.remove(name)
        self._define(name, None)

    def _level(self, amps):
        require("source" in self.settings, "the source function is still voltage")
        self.source.drive(amps=amps)

    def _measure(self):
        self._delay(0.002)
        return self.source.volts

    def _zero(self):
        self.zero = self.source.clock

    def _delay(self, seconds):
        require(0 <= seconds <= 1e5, "delay")
        end = self.source.clock + seconds
        if self.source.on and self.drop_at_s <= end:
            self.source.clock = max(self.source.clock, self.drop_at_s)
            self.source.drive(on=False)
        self.source.clock = end

    def _print(self, *values):
        require(not self.source.on, "printing may block while the current flows")
        self.source.printed.append(values)
        digits = self.settings.get("digits", 6 if self.source.model.endswith("2600") else 14)
        words = {bool: lambda value: str(value).lower(), str: str, Refused: str}
        number = f"{{:.{int(digits) - 1}e}}".format
        self.unread.append("\t".join(words.get(type(value), number)(value) for value in values))


class Scpi:
    """A 2400. With `fail_at`, that point of the sweep logs an error and ends it, with the output left on.

    With `drop_at`, the output goes off at that point, and the sweep ends. With `hold_at`, the sweep is still
    under way at that point, and no command is heard until the device is cleared.
    """

    def __init__(self, ohms=2.0, overhead_s=0.0013, fail_at=None, drop_at=None, hold_at=None):
        self.drop_at, self.hold_at, self.pending = drop_at, hold_at, False
        self.unread, self.errors = [], []
        self.source, self.overhead_s, self.fail_at = Source("keithley-2400", ohms), overhead_s, fail_at
        self.settings, self.levels, self.readings = {}, [], []
        self.clock_origin_s = -99_990.0  # It was switched on a day ago, and its clock is about to wrap.

    def run(self, script):
        for line in script.splitlines():
            if not line.startswith("#"):
                self.send(*line.split(" ", 1))

    def receive(self, message):
        """One line from the computer. A bad command is logged, and the next is heard all the same."""
        if self.pending:
            return
        try:
            self.send(*message.split(" ", 1))
        except (Refused, KeyError, ValueError):
            self.errors.append('-102,"Syntax error"')
        if message == ":SYST:ERR?":
            self.unread.append(self.errors.pop(0) if self.errors else '0,"No error"')
        elif message == ":READ?" and not self.pending:
            self.unread.append(",".join(f"{value:+.6E}" for reading in self.readings for value in reading))

    def clear(self):
        self.pending = False
        self.unread.clear()

    def send(self, command, value=None):
        words = {
            ":SOUR:FUNC:MODE": ("CURR", "VOLT"),
            ":SENS:FUNC": ('"VOLT"', '"CURR"'),
            ":SOUR:CURR:MODE": ("LIST", "FIX"),
            ":SOUR:SWE:RANG": ("FIX", "BEST", "AUTO"),
            ":SOUR:CLE:AUTO:MODE": ("TCO", "ALW"),
            ":FORM:ELEM": ("VOLT,CURR,TIME,STAT",),
            **dict.fromkeys(
                (":SENS:FUNC:CONC", ":SYST:AZER", ":SOUR:DEL:AUTO", ":SOUR:CLE:AUTO"), ("ON", "OFF")
            ),
            **dict.fromkeys(("*RST", "*CLS", ":SYST:ERR?", ":ABOR"), (None,)),
        }
        numbers = {
            ":SENS:VOLT:RANG": (0, 210),
            ":SENS:VOLT:NPLC": (0.01, 10),
            ":TRIG:COUN": (1, 2500),
            ":SOUR:DEL": (0, 999.9999),
        }
        if command in words:
            require(value in words[command], f"{command} {value}")
            self.settings[command] = value
        elif command in numbers:
            require(numbers[command][0] <= float(value) <= numbers[command][1], f"{command} {value}")
            self.settings[command] = float(value)
        elif command in (":SOUR:LIST:CURR", ":SOUR:LIST:CURR:APP"):
            self.levels = self.levels * command.endswith("APP") + [float(cell) for cell in value.split(",")]
            require(value.count(",") < 100 and len(self.levels) <= 2500, "too much data")
        else:
            {
                ":SOUR:CURR:RANG": lambda: self.source.set_range(float(value)),
                ":SENS:VOLT:PROT": lambda: self.source.set_limit(float(value)),
                ":OUTP": lambda: self.source.drive(on={"ON": True, "OFF": False}[value]),
                ":SYST:TIME:RES": self._reset_clock,
                ":READ?": self._sweep,
            }[command]()

    def _reset_clock(self):
        self.clock_origin_s = self.source.clock

    def _sweep(self):
        source, settings = self.source, self.settings
        needed = {
            ":SOUR:FUNC:MODE": "CURR",
            ":SOUR:CURR:MODE": "LIST",
            ":SOUR:DEL:AUTO": "OFF",
            ":SYST:AZER": "OFF",
        }
        require(needed.items() <= settings.items(), "not set up for a timed list of currents")
        clears = settings.get(":SOUR:CLE:AUTO") == "ON"
        require(source.on or clears, "not permitted with the output off")
        require(settings.get(":SOUR:CLE:AUTO:MODE") == "TCO" or not clears, "off between the points")
        self.readings = []
        for point in range(int(settings[":TRIG:COUN"])):
            if point == self.drop_at:
                source.drive(on=False)
            self.pending = point == self.hold_at
            if point in (self.fail_at, self.drop_at, self.hold_at):
                return
            source.drive(True, self.levels[point % len(self.levels)])
            source.clock += settings[":SOUR:DEL"] + self.overhead_s
            stamp_s = (source.clock - self.clock_origin_s) % 100_000
            self.readings.append((source.volts, source.amps, stamp_s, 8 * source.limited))
        source.drive(on=not clears)


class Link:
    """What PyVISA's `open_resource` gives. `garble` changes each line on its way, or drops it with None.

    Over RS-232 a 2400 ends its answers with CR, and Ctrl-C is the device clear.
    """

    def __init__(self, instrument, address, read_termination, timeout, garble=None):
        self.instrument, self.timeout, self.garble = instrument, timeout, garble or (lambda line: line)
        self.serial = address.startswith("ASRL")
        ending = "\r" if self.serial and isinstance(instrument, Scpi) else "\n"
        self.understood = read_termination == ending

    def write(self, message):
        if self.serial and message == "\x03":
            self.instrument.clear()
        elif (arrived := self.garble(message)) is not None:
            self.instrument.receive(arrived)

    def read(self):
        if not (self.understood and self.instrument.unread):
            raise KeyboardInterrupt if self.timeout is None else TimeoutError
        return self.instrument.unread.pop(0)

    def query(self, message):
        self.write(message)
        return self.read()

    def query_ascii_values(self, message):
        return [float(cell) for cell in self.query(message).split(",")]

    def clear(self):
        require(not self.serial, "a serial port has no device clear")
        self.instrument.clear()
