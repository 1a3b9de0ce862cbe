"""Scripts for Keithley's TSP instruments, in Lua 5.0, which has neither the # nor the % operator.

Each step ends at a time counted from the start on the instrument's clock, so the time that commands take
does not add up. The log is printed only once the output is off, since printing waits for a reader.
"""

import textwrap

from fabkit.core.arrays import Floats
from fabkit.etch.bench import Bench
from fabkit.etch.export.script_header import header
from fabkit.etch.steps import Steps

_SERIES_2400 = {
    "setup": """\
eventlog.clear()
smu.source.func = smu.FUNC_DC_CURRENT
smu.measure.func = smu.FUNC_DC_VOLTAGE
smu.source.range = range_amps
smu.source.vlimit.level = limit_volts
smu.source.autodelay = smu.OFF
smu.source.readback = smu.OFF
smu.measure.range = limit_volts
smu.measure.nplc = 0.1
smu.measure.autozero.enable = smu.OFF
smu.measure.autozero.once()""",
    "level": "smu.source.level",
    "on": "smu.source.output = smu.ON",
    "off": "smu.source.output = smu.OFF",
    "volts": "smu.measure.read()",
    "limited": "smu.source.vlimit.tripped == smu.ON",
    "errors": "eventlog.getcount(eventlog.SEV_ERROR)",
    "start": "timer.cleartime()",
    "now": "timer.gettime()",
}
_SERIES_2600 = {
    "setup": """\
errorqueue.clear()
smua.source.func = smua.OUTPUT_DCAMPS
smua.source.limitv = limit_volts
smua.source.rangei = range_amps
smua.measure.rangev = limit_volts
smua.measure.nplc = 0.1
smua.measure.autozero = smua.AUTOZERO_ONCE""",
    "level": "smua.source.leveli",
    "on": "smua.source.output = smua.OUTPUT_ON",
    "off": "smua.source.output = smua.OUTPUT_OFF",
    "volts": "smua.measure.v()",
    "limited": "smua.source.compliance",
    "errors": "errorqueue.count",
    "start": "timer.reset()",
    "now": "timer.measure.t()",
}

_PROGRAM = """
local limit_volts = {limit_volts:g}
local range_amps = {range_amps:g}
local count = {count}

-- The current of each step, in A.
local amps = {{
{amps}
}}

-- When each step ends, in s from the start.
local ends = {{
{ends}
}}

local began, volts, limited = {{}}, {{}}, {{}}
local reached, ever_limited = 0, false
for step = 1, count do
  began[step], volts[step], limited[step] = 0, 0, 0
end

local function wait_until(moment)
  local left = moment - {now}
  if left > 0 then delay(left) end
end

local function stop_on_errors()
  if {errors} > 0 then error("the instrument logged an error") end
end

local function etch()
  reset()
{setup}
  {level} = 0
  stop_on_errors()
  {on}
  {start}
  local start = 0
  for step = 1, count do
    {level} = amps[step]
    began[step] = {now}
    reached = step
    -- Read the voltage in the middle of the step, or once a second in a long one, and keep the highest.
    local duration = ends[step] - start
    local readings = math.ceil(duration)
    for reading = 1, readings do
      wait_until(start + duration * (reading - 0.5) / readings)
      local found = {volts}
      if reading == 1 or found > volts[step] then volts[step] = found end
      if {limited} then limited[step], ever_limited = 1, true end
      stop_on_errors()
    end
    wait_until(ends[step])
    start = ends[step]
  end
  {level} = 0
  {off}
end

local finished, problem = pcall(etch)
{off}

print("step", "start_s", "current_a", "voltage_v", "at_limit")
for step = 1, reached do
  print(step, began[step], amps[step], volts[step], limited[step])
end
if ever_limited then
  print("WARNING: voltage limit reached (compliance). The cell got less current than the recipe asks.")
end
if not finished then
  print("ERROR: stopped early. The output is off.", problem)
  error(problem)
end
print("Done. The output is off.")
"""


def tsp_script(bench: Bench, steps: Steps, title: str, run: str) -> bytes:
    assert bench.instrument is not None
    current_ma = steps.current * bench.etch.area_cm2
    words = _SERIES_2600 if bench.etch.instrument == "keithley-2600" else _SERIES_2400
    program = _PROGRAM.format(
        **{**words, "setup": textwrap.indent(words["setup"], "  ")},
        limit_volts=bench.instrument.voltage_limit(current_ma.max(), bench.etch.voltage_limit_v),
        range_amps=bench.instrument.range_for(current_ma.max()).nominal_ma / 1000,
        count=len(steps),
        amps=_rows(current_ma / 1000),
        ends=_rows(steps.edges_s[1:]),
    )
    return (header(bench, steps, title, run, "--") + program).encode("ascii")


def _rows(values: Floats) -> str:
    cells = [f"{value:.12g}," for value in values.tolist()]
    return "\n".join("  " + " ".join(cells[start : start + 8]) for start in range(0, len(cells), 8))
