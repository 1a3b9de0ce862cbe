"""What every script and run sheet says before anything else."""

import re
import textwrap
import unicodedata

from fabkit.core.version import __version__
from fabkit.etch.bench import Bench
from fabkit.etch.steps import Steps

ILLUSTRATIVE = "ILLUSTRATIVE: this calibration was not measured in your cell. Calibrate before you etch."
CAUTIONS = (
    "An abort or a lost link can leave the current on. Check that the output is off before you touch the "
    "cell.",
    "No fabkit script has been tried on hardware. Try each script on a resistor first.",
    "HF can kill, and the etch gives off hydrogen. The HF procedure of your lab governs.",
    "The wafer is the anode: connect it to the positive (HI) terminal.",
)


def inert(text: str) -> str:
    """A user's text with nothing that Lua, SCPI or a script loader could act on."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    words = re.sub(r"[^A-Za-z0-9 ._+-]+", "_", " ".join(letters.split()))
    return re.sub(r"(?i)(end|load|run)(script)|(ab)(ort)", r"\1\3_\2\4", words)[:70]


def header(bench: Bench, steps: Steps, title: str, run: str, marker: str, *more: str) -> str:
    """Comment lines in ASCII, each starting with `marker`."""
    assert bench.instrument is not None
    paragraphs = (
        f"fabkit {__version__}, {run} for a {bench.instrument.title}",
        f"Design: {inert(title)}",
        f"Process: {inert(bench.process.name)}",
        f"{len(steps)} steps, {steps.edges_s[-1]:.3f} s, for an area of {bench.etch.area_cm2:g} cm2.",
        *([ILLUSTRATIVE] if bench.process.illustrative else []),
        *CAUTIONS,
        *(notice.message for notice in bench.instrument.voltage_notices(bench.etch.voltage_limit_v)),
        *more,
    )
    return "".join(f"{marker} {line}\n" for text in paragraphs for line in textwrap.wrap(text, 110))
