"""The `[etch]` and `[tolerances]` tables: how a film is to be etched, and how reproducible the etch is.

The film is porous silicon, which is etched electrochemically. A *process* is the calibration of porosity (or
refractive index) and etch rate against current density, and the *recipe* is the resulting current against
time. A *lift-off* is a final step that detaches the film from its wafer. In the tolerance analysis, a *draw*
is one Monte Carlo sample of the etch errors. The type `Recipe` is the name or path of a process.
"""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, Tag, model_validator

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.spec.base import (
    TABLE_OR_RECIPE,
    Count,
    Flag,
    Fraction,
    NonNegative,
    Positive,
    Recipe,
    Seed,
    SpecModel,
)
from fabkit.spec.documents import input_files, load_model
from fabkit.spec.process import Process, Scatter, Seconds

MAX_DRAWS = 100_000
"""The most Monte Carlo samples of a tolerance analysis, each of which costs one spectrum."""
MIN_AREA_CM2, MAX_AREA_CM2 = 1e-6, 1e4
"""The accepted range of the etched area, from a square of 10 µm to one of a metre."""


def _complete_instrument_name(name: Any) -> Any:
    """Return "keithley-2400" for spellings such as 2400 or "Keithley 2400". Other values are unchanged."""
    model = str(name).lower().removeprefix("keithley").strip(" -_")
    return f"keithley-{model}" if model.isdigit() else name


InstrumentName = Annotated[
    Literal["keithley-2400", "keithley-2450", "keithley-2460", "keithley-2600"],
    BeforeValidator(_complete_instrument_name),
]


def _inline_if_it_names_files(process: Process | InputFile | str) -> Process | InputFile | str:
    """Return a process file as a loaded `Process` if it names other files, such as an n,k table.

    Those files then count among the spec's inputs, so the output folder keeps copies of them too.
    """
    if isinstance(process, InputFile):
        with suppress(InputError):  # a faulty process gets its message when it is used
            if any(input_files(loaded := load_model(Process, process))):
                return loaded
    return process


AnyProcess = Annotated[
    Annotated[Process, Tag("<table>")] | Annotated[Recipe, Tag("<recipe>")],
    TABLE_OR_RECIPE,
    AfterValidator(_inline_if_it_names_files),
]
"""An etch process as an inline table, the name of a built-in one, or a file."""


class Etch(SpecModel):
    """Turn the film into currents against time."""

    process: AnyProcess = "as-etched"
    """A process file or table, or a built-in process: `as-etched` or `low-index`. Both are illustrative."""
    area_cm2: Annotated[Positive, Field(ge=MIN_AREA_CM2, le=MAX_AREA_CM2)] = 1.0
    """The wafer's wetted area, which turns current densities into currents."""
    instrument: InstrumentName | None = None
    """Also write a script for this current source, and keep to its limits."""
    fixed_step_s: Seconds | None = None
    """Make all steps this long, and write waveform.csv for LabVIEW or a DAQ."""
    voltage_limit_v: Annotated[Positive, Field(ge=0.2, le=1000)] | None = None
    """The script's voltage limit. The default is 20 V, or less if the instrument needs that."""
    step_overhead_s: Annotated[NonNegative, Field(le=1)] | None = None
    """What a 2400 adds to the delay of each step. The default, 0.0013, is from its manual; measure yours."""
    liftoff: Flag | None = None
    """Whether to end with the process's lift-off. The default is to do so if it has one."""

    @model_validator(mode="after")
    def _check_instrument(self) -> Self:
        """Refuse settings of an instrument's script if that instrument is not chosen."""
        if self.voltage_limit_v and not self.instrument:
            raise ValueError("voltage_limit_v goes into a script. Add instrument, or remove it.")
        if self.step_overhead_s is not None and self.instrument != "keithley-2400":
            raise ValueError('step_overhead_s applies only to instrument = "keithley-2400". Remove it.')
        return self


class Tolerances(Scatter):
    """Etch the recipe many times, with random errors. Those not given are the process's `scatter`."""

    draws: Annotated[Count, Field(ge=2, le=MAX_DRAWS)] = 200
    """How many etches to simulate."""
    seed: Seed = 0
    """Fixes the draws."""
    max_rms: Annotated[Fraction, Field(gt=0)] = 0.05
    """The yield is the share of etches within this RMS of a reflector's target, or of a stack's spectrum."""
    robust: Flag = False
    """For a refined reflector: minimise the mean error over these errors, not the error without them."""
