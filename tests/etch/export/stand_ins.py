"""Strict stand-ins for the current sources, each driving a resistor. They allow only what the manuals do."""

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
        return min(self.amps * self.ohms, self.limit_v)

    @property
    def limited(self):
        return self.amps * self.ohms > self.limit_v


def check_lua_5_0(script):
    """Lua 5.1 has the same syntax but for these, and the same library but for these names."""
    code = re.sub(r'"[^"\n]*"|--[^\n]*', "", script)
    later = r"[#%]|\.\.\.|\[=+\[|\b0x|\b(?:select|gmatch|match|fmod|modf|huge|maxn|module)\b"
    require(not re.search(later, code), "later than Lua 5.0")
    require(script.isascii() and max(map(len, script.splitlines())) < 1000, "not for the instrument's input")


_SANDBOX = """
function(script, kind_of, get, set, call)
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
  return (pcall(setfenv(assert(loadstring(script)), globals)))
end
"""


class Tsp:
    """Runs a script in real Lua. Command number `fail_at` raises, or with `quietly` only logs an error."""

    def __init__(self, model, ohms=2.0, fail_at=None, quietly=False):
        self.source, self.fail_at, self.quietly = Source(model, ohms), fail_at, quietly
        self.commands = self.errors = 0
        self.zero, self.settings = 0.0, {}
        self.getters, self.setters, self.functions = self._2600() if model.endswith("2600") else self._2450()
        self.functions |= {
            "reset": lambda: self.source.drive(False, 0),
            "delay": self._delay,
            "print": self._print,
        }

    def run(self, script):
        """Whether the script ended without an error."""
        check_lua_5_0(script)
        return LuaRuntime().eval(_SANDBOX)(script, self._kind, self._get, self._set, self._call)

    def _2450(self):
        source, switch = self.source, ("smu.ON", "smu.OFF")
        constants = (*switch, "smu.FUNC_DC_CURRENT", "smu.FUNC_DC_VOLTAGE", "eventlog.SEV_ERROR")
        getters = {name: lambda name=name: name for name in constants}
        getters["smu.source.vlimit.tripped"] = lambda: switch[not source.limited]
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
            "eventlog.clear": lambda: None,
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
        setters = {
            "smua.source.func": self._among("smua.OUTPUT_DCAMPS", key="source"),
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
            "errorqueue.clear": lambda: None,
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
        return self.getters[name]()

    def _set(self, name, value):
        self._command()
        self.setters[name](value)

    def _call(self, name, *arguments):
        if name != "print":
            self._command()
        return self.functions[name](*arguments)

    def _command(self):
        self.commands += 1
        self.source.clock += COMMAND_S
        if self.commands == self.fail_at:
            self.errors += 1
            require(self.quietly, "injected")

    def _level(self, amps):
        require("source" in self.settings, "the source function is still voltage")
        self.source.drive(amps=amps)

    def _measure(self):
        self.source.clock += 0.002
        return self.source.volts

    def _zero(self):
        self.zero = self.source.clock

    def _delay(self, seconds):
        require(0 <= seconds <= 1e5, "delay")
        self.source.clock += seconds

    def _print(self, *values):
        require(not self.source.on, "printing may block while the current flows")
        self.source.printed.append(values)


class Scpi:
    """A 2400. With `fail_at`, that point of the sweep logs an error and ends it, with the output left on."""

    def __init__(self, ohms=2.0, overhead_s=0.0013, fail_at=None):
        self.source, self.overhead_s, self.fail_at = Source("keithley-2400", ohms), overhead_s, fail_at
        self.settings, self.levels, self.readings = {}, [], []

    def run(self, script):
        for line in script.splitlines():
            if not line.startswith("#"):
                self.send(*line.split(" ", 1))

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
            **dict.fromkeys(("*RST", "*CLS", ":SYST:ERR?"), (None,)),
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
                ":READ?": self._sweep,
            }[command]()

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
        for point in range(int(settings[":TRIG:COUN"])):
            if point == self.fail_at:
                return
            source.drive(True, self.levels[point % len(self.levels)])
            source.clock += settings[":SOUR:DEL"] + self.overhead_s
            self.readings.append((source.volts, source.amps, source.clock, 8 * source.limited))
        source.drive(on=not clears)
