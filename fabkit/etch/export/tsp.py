"""Scripts for Keithley's TSP instruments, in Lua 5.0, which has neither the # nor the % operator.

Each step ends at a time counted from the start on the instrument's clock, so the time that commands take
does not add up. The log is printed only once the output is off, since printing waits for a reader.
`etch.logs` reads that log, and knows it by its headings and closing lines.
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
    "output": "smu.source.output",
    "on": "smu.ON",
    "off": "smu.OFF",
    "volts": "smu.measure.read()",
    "limited": "smu.source.vlimit.tripped",
    "errors": "eventlog.getcount(eventlog.SEV_ERROR)",
    "start": "timer.cleartime()",
    "now": "timer.gettime()",
}
_SERIES_2600 = {
    "setup": """\
errorqueue.clear()
format.asciiprecision = 12
smua.source.func = smua.OUTPUT_DCAMPS
smua.source.limitv = limit_volts
smua.source.rangei = range_amps
smua.measure.rangev = limit_volts
smua.measure.nplc = 0.1
smua.measure.autozero = smua.AUTOZERO_ONCE""",
    "level": "smua.source.leveli",
    "output": "smua.source.output",
    "on": "smua.OUTPUT_ON",
    "off": "smua.OUTPUT_OFF",
    "volts": "smua.measure.v()",
    "limited": "smua.source.compliance",
    "errors": "errorqueue.count",
    "start": "timer.reset()",
    "now": "timer.measure.t()",
}

_PROGRAM = """
-- This block closes on the last line, so a script that is cut short does not compile.
do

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
local reached, last_on, ever_limited = 0, 0, false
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

-- The manuals give a state as a constant, as 0 or 1, and as a boolean.
local function is_on(state)
  return state == {on} or state == 1 or state == true
end

-- The OUTPUT key, the interlock and overheating turn the output off without stopping a script.
local function stop_if_off(moment)
  if not is_on({output}) then
    error("the output went off, or did not come on. Check the OUTPUT key and the interlock.")
  end
  last_on = moment
end

local function etch()
  if not (amps[count] and ends[count]) then error("lines of this script were lost. Send it again.") end
  reset()
{setup}
  {level} = 0
  stop_on_errors()
  {output} = {on}
  {start}
  local start = 0
  for step = 1, count do
    {level} = amps[step]
    began[step] = {now}
    stop_if_off(began[step])
    reached = step
    -- Read the voltage in the middle of the step, or once a second in a long one, and keep the highest.
    local duration = ends[step] - start
    local readings = math.ceil(duration)
    for reading = 1, readings do
      wait_until(start + duration * (reading - 0.5) / readings)
      stop_if_off({now})
      local found = {volts}
      if reading == 1 or found > volts[step] then volts[step] = found end
      if is_on({limited}) then limited[step], ever_limited = 1, true end
      stop_on_errors()
    end
    wait_until(ends[step])
    start = ends[step]
  end
  {level} = 0
  stop_if_off({now})
  {output} = {off}
end

local finished, problem = pcall(etch)
{output} = {off}

print("step", "start_s", "current_a", "voltage_v", "at_limit")
for step = 1, reached do
  print(step, began[step], amps[step], volts[step], limited[step])
end
-- The closing row: when the etch ended, or after an error, when the output was last seen on.
print(reached + 1, last_on, 0, 0, 0)
print("NOTE: current_a is the current that was set, not a measured one.")
if ever_limited then
  print("WARNING: voltage limit reached (compliance). The cell got less current than the recipe asks.")
end
if not finished then
  print("ERROR: stopped early. The output is off.", problem)
  error(problem)
end
print("Done. The output is off.")

end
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
