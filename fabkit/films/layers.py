"""Spelling out a stack's short forms as plain layers and repeats."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.films.graded import Family
from fabkit.materials.indices import index_of
from fabkit.spec.base import unchecked_copy
from fabkit.spec.layers import MAX_LAYERS, Bragg, Entry, Group, Layer, Microcavity, Rugate
from fabkit.spec.material import Material, Porous, value_of

MAX_NESTING = 8
MAX_EXPANDED_LAYERS = 10_000_000


@dataclass(frozen=True)
class Between:
    """A material whose index lies `share` of the way from one material's to another's."""

    low: Material
    high: Material
    share: float


@dataclass(frozen=True)
class PlainLayer:
    """A plain layer, and the path of the entry that it came from."""

    material: Material | Between
    thickness_nm: float
    path: str
    coherent: bool = True
    roughness_nm: float = 0.0
    """Of its lower face."""


@dataclass(frozen=True)
class Period:
    count: int
    items: tuple["PlainLayer | Period", ...]


Items = tuple[PlainLayer | Period, ...]


def spell_out(entries: Sequence[Entry]) -> Items:
    """A stack's `layers` with repeats kept as repeats."""
    written, expanded = _sizes(entries, "layers", 0)
    if written > MAX_LAYERS or expanded > MAX_EXPANDED_LAYERS:
        raise InputError(
            f"layers: there are {written:,} layers, and {expanded:,} with their repeats. The limits are "
            f"{MAX_LAYERS:,} and {MAX_EXPANDED_LAYERS:,}. Use fewer."
        )
    return tuple(_items(entries, "layers"))


def count_layers(items: Items) -> int:
    return sum(1 if isinstance(item, PlainLayer) else item.count * count_layers(item.items) for item in items)


def total_thickness_nm(items: Items) -> float:
    return sum(
        i.thickness_nm if isinstance(i, PlainLayer) else i.count * total_thickness_nm(i.items) for i in items
    )


def written_layers(items: Items) -> Iterator[PlainLayer]:
    """Each layer once, whatever its repeats."""
    for item in items:
        yield from (item,) if isinstance(item, PlainLayer) else written_layers(item.items)


def written_materials(items: Items) -> Iterator[Material]:
    """The material of each written layer; for one between two materials, both."""
    for material in (layer.material for layer in written_layers(items)):
        yield from (material.low, material.high) if isinstance(material, Between) else (material,)


def count_solved_layers(items: Items) -> int:
    """The layers that the solver works through. A repeat counts once, unless it holds an incoherent layer."""

    def solved(period: Period) -> int:
        has_matrix = all(layer.coherent for layer in written_layers(period.items))
        return count_solved_layers(period.items) * (1 if has_matrix else period.count)

    return sum(1 if isinstance(item, PlainLayer) else solved(item) for item in items)


def all_layers(items: Items) -> Iterator[PlainLayer]:
    """Every layer in order, repeats included. See `count_layers` first."""
    for item in items:
        yield from (item,) if isinstance(item, PlainLayer) else tuple(all_layers(item.items)) * item.count


def map_layers(items: Items, change: Callable[[PlainLayer], PlainLayer]) -> Items:
    return tuple(
        change(item) if isinstance(item, PlainLayer) else Period(item.count, map_layers(item.items, change))
        for item in items
    )


def _sizes(entries: Sequence[Entry], path: str, depth: int) -> tuple[int, int]:
    """The layers as written and with their repeats, counted before anything that large is made."""
    if depth > MAX_NESTING:
        raise InputError(f"{path}: groups are nested deeper than the limit of {MAX_NESTING}. Flatten them.")
    written = expanded = 0
    for number, entry in enumerate(entries):
        if isinstance(entry, Group):
            inner, repeated = _sizes(entry.layers, f"{path}.{number}.layers", depth + 1)
            size = (inner, repeated * entry.repeat)
        elif isinstance(entry, Rugate):
            size = (_rugate_layers(entry),) * 2
        elif isinstance(entry, Microcavity):
            size = (5, 2 * (entry.pairs + (entry.bottom_pairs or entry.pairs)) + 1)
        else:
            size = (2, 2 * entry.pairs) if isinstance(entry, Bragg) else (1, 1)
        written, expanded = written + size[0], expanded + size[1]
    return written, expanded


def _items(entries: Sequence[Entry], parent: str) -> Iterator[PlainLayer | Period]:
    for number, entry in enumerate(entries):
        path = f"{parent}.{number}"
        if isinstance(entry, Layer):
            thickness, roughness = value_of(entry.thickness_nm), value_of(entry.roughness_nm)
            yield PlainLayer(entry.material, thickness, path, entry.coherent, roughness)
        elif isinstance(entry, Group):
            if period := tuple(_items(entry.layers, f"{path}.layers")):
                yield from period if entry.repeat == 1 else (Period(entry.repeat, period),)
        elif isinstance(entry, Rugate):
            yield from _rugate(entry, path)
        else:
            yield from _mirrors(entry, path)


def _real_index(material: Material, wavelength_nm: float) -> float:
    return float(index_of(material, np.array([wavelength_nm]))[0].real)


def _mirrors(form: Bragg | Microcavity, path: str) -> Iterator[PlainLayer | Period]:
    wavelength = value_of(form.wavelength_nm)

    def layer(key: str, material: Material, waves: float) -> PlainLayer:
        thickness = waves * wavelength / _real_index(material, wavelength)
        return PlainLayer(material, thickness, f"{path}.{key}", roughness_nm=value_of(form.roughness_nm))

    pair = (layer("high", form.high, 0.25), layer("low", form.low, 0.25))[:: 1 if form.top == "high" else -1]
    yield Period(form.pairs, pair)
    if isinstance(form, Microcavity):
        spacer = getattr(form, form.top) if form.cavity is None else form.cavity
        yield layer("cavity", spacer, value_of(form.cavity_waves))
        yield Period(form.bottom_pairs or form.pairs, pair[::-1])


def _rugate_layers(form: Rugate) -> int:
    return round(form.periods * form.layers_per_period)


def _envelope(name: str, position: Floats) -> Floats:
    """At positions from 0 to 1. The quintic rises smoothly over the outer quarters."""
    ramp = np.minimum(4 * np.minimum(position, 1 - position), 1)
    return {
        "none": np.ones_like(position),
        "gaussian": np.exp(-18 * (position - 0.5) ** 2),
        "hann": np.sin(np.pi * position) ** 2,
        "quintic": ramp**3 * (10 - 15 * ramp + 6 * ramp**2),
    }[name]


def porous_family(material: Porous) -> tuple[object, ...]:
    """What porous materials that differ only in porosity have in common."""
    return material.mixing, material.host, material.pores, material.oxidized, material.rayleigh


def _rugate(form: Rugate, path: str) -> Iterator[PlainLayer]:
    wavelength, count = value_of(form.wavelength_nm), _rugate_layers(form)
    middles = np.arange(count) + 0.5
    share = (
        1
        + _envelope(form.apodization, middles / count) * np.sin(2 * np.pi * middles / form.layers_per_period)
    ) / 2
    low, high = _real_index(form.low, wavelength), _real_index(form.high, wavelength)
    index = low + share * (high - low)
    materials: list[Material | Between] = [Between(form.low, form.high, part) for part in share.tolist()]
    ends = (form.low, form.high)
    if (
        isinstance(ends[0], Porous)
        and isinstance(ends[1], Porous)
        and porous_family(ends[0]) == porous_family(ends[1])
    ):
        porosities = Family(wavelength, ends[0]).level(index).tolist()
        materials = [unchecked_copy(ends[0], porosity=porosity) for porosity in porosities]
    for material, thickness in zip(materials, wavelength / (2 * form.layers_per_period * index), strict=True):
        yield PlainLayer(material, float(thickness), path)
