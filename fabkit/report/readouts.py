"""A result's headline values: each has a key for programs, and a name, a unit and digits for people."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral

Value = float | str | None

_JOINED = ("%", "°")
_ROUNDING = 1e-12
_UNITS = {"_nm": "nm", "_um": "µm", "_deg": "°", "_per_cm": "/cm", "_ohm_cm": "Ω·cm"}
_SYMBOLS = {
    "n": "Index n",
    "k": "Extinction k",
    "material": "Index n",
    "rms": "RMS misfit",
    "epsilon": "ε",
    "pores": "Index in the pores",
}


@dataclass(frozen=True)
class Readout:
    value: Value
    """As result.json has it. With the unit "%" it is a fraction."""
    name: str
    unit: str = ""
    digits: int = 3
    """Significant ones, where neither `error` nor `places` says better. Whole digits are never dropped."""
    places: int | None = None
    """Decimal ones. What would round to zero, or up to 100%, is shown as under or over the last place."""
    error: float | None = None
    text: str | None = None
    """In place of the number and its unit."""
    listed: bool = True
    """False if the verdict or another readout tells it already. A sweep shows it all the same."""

    @property
    def number(self) -> str:
        if self.value is None or isinstance(self.value, str):
            return self.value or ""
        if isinstance(self.value, Integral):
            return f"{self.value:,}"
        scale = 100 if self.unit == "%" else 1
        value = scale * self.value
        if self.error and math.isfinite(self.error):
            return with_error(value, scale * self.error)
        if self.places is None or not math.isfinite(value):
            return significant(value, self.digits)
        if 0 < value < 0.5 * 10**-self.places:
            return f"under {10**-self.places:.{self.places}f}"
        if self.unit == "%" and 100 - 0.5 * 10**-self.places <= value < 100 - _ROUNDING:
            return f"over {100 - 10**-self.places:.{self.places}f}"
        return f"{round(value, self.places) + 0.0:,.{self.places}f}"

    @property
    def heading(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def __str__(self) -> str:
        return self.text or f"{self.number}{'' if self.unit in _JOINED else ' '}{self.unit}".strip()


Headline = Mapping[str, Readout]


def by_key(key: str, value: Value, error: float | None = None) -> Readout:
    """A spec's number, named from its key: `layers.0.thickness_nm` is "Thickness of layers.0", in nm."""
    *place, last = key.split(".")
    ending = next((ending for ending in _UNITS if last.endswith(ending)), "")
    words = last.removesuffix(ending).replace("_", " ")
    name = _SYMBOLS.get(words) or words[:1].upper() + words[1:]
    where = ".".join(step for step in place if step != "material")
    return Readout(value, f"{name} of {where}" if where else name, _UNITS.get(ending, ""), 5, error=error)


def values_of(headline: Headline) -> dict[str, Value]:
    return {key: readout.value for key, readout in headline.items()}


def headline_rows(headline: Headline) -> list[tuple[str, str]]:
    """The names and texts of what is defined and listed."""
    listed = (readout for readout in headline.values() if readout.listed)
    return [(readout.name, str(readout)) for readout in listed if readout.text or _known(readout.value)]


def _known(value: Value) -> bool:
    return value is not None and value == value


def significant(value: float, digits: int = 3) -> str:
    """With thousands marked, no trailing zeros, and an exponent only far from 1."""
    if not math.isfinite(value) or not value:
        return "" if math.isnan(value) else f"{value + 0.0:g}"
    order = math.floor(math.log10(abs(value)))
    if not -5 < order < 9:
        return f"{value:.{min(digits, 3)}g}"
    text = f"{value:,.{max(digits - 1 - order, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def to_error(value: float, error: float) -> str:
    """To the place of the error's first digit."""
    if not (error > 0 and math.isfinite(error) and math.isfinite(value)):
        return significant(value, 5)
    places = min(-math.floor(math.log10(error / 0.95)), 12)
    return f"{round(value, places) + 0.0:,.{max(places, 0)}f}"


def with_error(value: float, error: float) -> str:
    """An error that begins with a 1 or a 2 keeps two digits."""
    if not (error > 0 and math.isfinite(error) and math.isfinite(value)):
        return significant(value, 5)
    return f"{to_error(value, error / 3.1)} ± {to_error(error, error / 3.1)}"


def rms_readout(value: float | None, name: str) -> Readout:
    """Of a difference in R or T."""
    return Readout(value, name, places=4 if value is not None and value < 0.01 else 3)


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"


def duration(seconds: float) -> str:
    if seconds < 119.5:
        return f"{significant(seconds)} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 120 else f"{minutes // 60} h {minutes % 60} min"
