"""Materials, and the numbers that a fit may vary."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from fabkit.core.errors import suggest
from fabkit.spec.base import File, Name, Number, Positive, SpecModel

BUILT_IN = ("air", "Si", "SiO2", "Al2O3", "TiO2", "Te", "Al", "Ag", "water", "ethanol")
MIN_INDEX, MAX_INDEX = 1e-3, 1e4
MIN_WAVELENGTH_NM, MAX_WAVELENGTH_NM = 1e-2, 1e9
MAX_THICKNESS_NM = 1e9

Wavelength = Annotated[Positive, Field(ge=MIN_WAVELENGTH_NM, le=MAX_WAVELENGTH_NM)]


class Free(SpecModel):
    """A number that `fabkit fit` varies. Other commands use its value."""

    value: Number
    """Where the fit starts."""
    min: Number
    """The lower bound."""
    max: Number
    """The upper bound."""
    name: Name | None = None
    """Entries with the same name are one parameter."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not (self.min <= self.value <= self.max and self.min < self.max):
            raise ValueError(
                f"needs min ≤ value ≤ max and min < max, and has {self.min:g}, {self.value:g}, {self.max:g}."
            )
        return self


def value_of(number: float | Free) -> float:
    return number.value if isinstance(number, Free) else number


def within(low: float, high: float, advice: str = "") -> AfterValidator:
    """Hold a number, or the bounds of a free one, to a range."""

    def check(number: float | Free) -> float | Free:
        for end in (number.min, number.max) if isinstance(number, Free) else (number,):
            if not low <= end <= high:
                raise ValueError(f"must be between {low:g} and {high:g}, not {end:g}. {advice}".strip())
        return number

    return AfterValidator(check)


Tunable = Annotated[
    Annotated[Number, Tag("<number>")] | Annotated[Free, Tag("<free>")],
    Discriminator(lambda value: "<free>" if isinstance(value, Mapping | Free) else "<number>"),
]
Index = Annotated[Tunable, within(MIN_INDEX, MAX_INDEX)]
Share = Annotated[Tunable, within(0, 1, "Give a fraction: 60% is 0.6.")]


def hyphenated(name: str) -> str:
    """A mixing rule's name however it was typed: `Maxwell Garnett` is `maxwell-garnett`."""
    return "-".join(name.lower().replace("_", " ").split())


Mixing = Annotated[
    Literal["bruggeman", "looyenga", "maxwell-garnett"],
    BeforeValidator(lambda name: hyphenated(name) if isinstance(name, str) else name),
]


class Rayleigh(SpecModel):
    """Scattering, as a loss that falls with the fourth power of the wavelength."""

    loss_per_cm: Annotated[Tunable, within(0, 1e6)]
    """The attenuation coefficient of the intensity at `wavelength_nm`."""
    wavelength_nm: Wavelength
    """Where `loss_per_cm` holds."""


class Constant(SpecModel):
    """An index n + ik that does not depend on the wavelength."""

    n: Index
    """The real part."""
    k: Annotated[Tunable, within(0, MAX_INDEX, "Loss is n + ik with k ≥ 0.")] = 0.0
    """The extinction coefficient."""
    rayleigh: Rayleigh | None = None
    """Scattering loss."""


class Tabulated(SpecModel):
    """An index from a file, interpolated linearly."""

    file: File
    """A table of wavelength, n and optionally k. The wavelength's heading gives its unit."""


def _built_in(name: str) -> str:
    for known in BUILT_IN:
        if known.lower() == name.lower():
            return known
    raise ValueError(f'{name!r} is not built in. {suggest(name, BUILT_IN)} A table is {{file = "nk.csv"}}.')


def _form(marks: Mapping[str, type[SpecModel]]) -> Callable[[Any], str]:
    """Tell the forms of a material apart by their keys, even when one of those is misspelt."""

    def choose(value: Any) -> str:
        if isinstance(value, Mapping):
            shared = {tag: len(value.keys() & model.model_fields.keys()) for tag, model in marks.items()}
            return max(shared, key=shared.__getitem__)
        other = "<name>" if isinstance(value, str) else "<index>"
        return next((tag for tag, model in marks.items() if isinstance(value, model)), other)

    return choose


_DENSE: dict[str, type[SpecModel]] = {"<constant>": Constant, "<file>": Tabulated, "<index>": Free}
_Dense = (
    Annotated[Index, Tag("<index>")]
    | Annotated[str, AfterValidator(_built_in), Tag("<name>")]
    | Annotated[Constant, Tag("<constant>")]
    | Annotated[Tabulated, Tag("<file>")]
)
Dense = Annotated[_Dense, Discriminator(_form(_DENSE))]


class Porous(SpecModel):
    """A porous film as an effective medium."""

    porosity: Share
    """The share of the volume that is pores, before oxidation."""
    mixing: Mixing
    """The effective-medium rule. A porosity means little without it."""
    host: Dense = "Si"
    """The skeleton."""
    pores: Dense = "air"
    """What fills the pores."""
    oxidized: Share = 0.0
    """The share of the silicon turned to silica, which takes 2.27 times its volume."""
    rayleigh: Rayleigh | None = None
    """Scattering loss."""

    @model_validator(mode="after")
    def _oxide_fits(self) -> Self:
        if value_of(self.oxidized) and isinstance(self.host, str) and self.host != "Si":
            raise ValueError(f"oxidized applies to silicon, and the host is {self.host}. Remove one of them.")
        return self


Material = Annotated[
    _Dense | Annotated[Porous, Tag("<porous>")], Discriminator(_form({**_DENSE, "<porous>": Porous}))
]
