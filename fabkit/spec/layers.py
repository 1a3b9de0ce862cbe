"""The entries of a multilayer stack's `layers`: single layers, repeated groups, and the short forms.

A *short form* describes a Bragg mirror, a microcavity or a rugate filter by a few numbers. Layers are listed
from the *ambient*, the medium of incidence, down to the substrate. An optical thickness or optical path is
the refractive index times the physical thickness. A `Tunable` is a number that a fit may vary.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Discriminator, Field, Tag

from fabkit.spec.base import Count, Flag, Many, Positive, SpecModel, implied_field
from fabkit.spec.material import MAX_THICKNESS_NM, Material, Tunable, within

MAX_LAYERS = 250_000
"""The most layers in a film. It bounds the memory and time that one spec can demand."""
MAX_REPEAT = 1_000_000
"""The largest repeat count of a group or a mirror. It only guards against absurd input."""

Repeats = Annotated[Count, Field(le=MAX_REPEAT)]
Roughness = Annotated[Tunable, within(0, 1e5)]
DesignWavelength = Annotated[Tunable, within(1, 1e9)]


class Layer(SpecModel):
    """One layer."""

    material: Material
    """What it is made of."""
    thickness_nm: Annotated[Tunable, within(0, MAX_THICKNESS_NM)]
    """Its physical thickness."""
    coherent: Flag = True
    """False for a wafer or slide, whose fringes the spectrometer does not resolve."""
    roughness_nm: Roughness = 0.0
    """The RMS height of its lower face, which scatters light out of the beam."""


class Group(SpecModel):
    """Layers that repeat."""

    repeat: Repeats = 1
    """How many times."""
    # pydantic 2.11 loses the docstring of a field whose type is a forward reference.
    layers: "Entries" = Field(description="One period, from the top down.")


class _TwoMaterials(SpecModel):
    form: str
    wavelength_nm: DesignWavelength
    """The design wavelength, at normal incidence."""
    high: Material
    """The material with the higher index."""
    low: Material
    """The material with the lower index."""


class _QuarterWaves(_TwoMaterials):
    pairs: Repeats
    """The number of quarter-wave pairs in a mirror."""
    top: Literal["high", "low"] = "high"
    """Which material faces the ambient."""
    roughness_nm: Roughness = 0.0
    """The RMS height of each layer's lower face."""


class Bragg(_QuarterWaves):
    """A mirror of quarter-wave pairs."""

    form: Literal["bragg"] = implied_field()
    """Which short form this is."""


class Microcavity(_QuarterWaves):
    """A spacer between a Bragg mirror and its mirror image."""

    form: Literal["microcavity"] = implied_field()
    """Which short form this is."""
    cavity: Material | None = None
    """The spacer. The default is the material of the top layer."""
    cavity_waves: Annotated[Tunable, within(0, 1e4)] = 0.5
    """The spacer's optical thickness, in design wavelengths."""
    bottom_pairs: Repeats | None = None
    """The pairs of the lower mirror, if they differ from `pairs`."""


class Rugate(_TwoMaterials):
    """An index that follows a sine along the optical path, between those of `low` and `high`."""

    form: Literal["rugate"] = implied_field()
    """Which short form this is."""
    periods: Annotated[Positive, Field(ge=1, le=MAX_LAYERS)]
    """The number of periods, each half a design wavelength of optical path."""
    layers_per_period: Annotated[Positive, Field(ge=4, le=1000)] = 16
    """How finely the sine is cut."""
    apodization: Literal["none", "gaussian", "hann", "quintic"] = "gaussian"
    """The envelope that lowers the side lobes."""


def _entry_tag(value: Any) -> str:
    """Return the tag, such as "<bragg>", of the member of the union `Entry` that should validate a value.

    A table without `form` is classified by its keys, so that its error message is about the intended model.
    """
    if isinstance(value, SpecModel):
        return f"<{type(value).__name__.lower()}>"
    keys = value if isinstance(value, Mapping) else {}
    if "form" in keys:
        return f"<{keys['form']}>"
    if {"high", "low"} & keys.keys():
        return "<rugate>" if "periods" in keys else "<bragg>"
    return "<group>" if {"repeat", "layers"} & keys.keys() else "<layer>"


Entry = Annotated[
    Annotated[Layer, Tag("<layer>")]
    | Annotated[Group, Tag("<group>")]
    | Annotated[Bragg, Tag("<bragg>")]
    | Annotated[Microcavity, Tag("<microcavity>")]
    | Annotated[Rugate, Tag("<rugate>")],
    Discriminator(_entry_tag),
]
Entries = Annotated[Many[Entry], Field(max_length=MAX_LAYERS)]

Group.model_rebuild()
