"""Expansion of a stack's entries into homogeneous layers and repeated groups.

A spec may abbreviate a Bragg mirror, a microcavity or a rugate filter as one entry (the argument `form`
below). Here each becomes explicit layers, but repeats stay as repeats, since the solver raises their matrix
to a power. The *written* layers are those of the resulting tree, with a repeated group's layers counted once.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.films.graded import MaterialFamily
from fabkit.materials.indices import index_of
from fabkit.spec.base import unchecked_copy
from fabkit.spec.layers import MAX_LAYERS, Bragg, CurrentRugate, Entry, Group, Layer, Microcavity, Rugate
from fabkit.spec.material import Material, Porous, value_of

MAX_NESTING = 8
"""The limit on the depth of groups within groups."""
MAX_EXPANDED_LAYERS = 10_000_000
"""The limit on the number of layers with all repeats counted."""


@dataclass(frozen=True)
class IndexMixture:
    """A material whose index lies `fraction` of the way from that of `low` to that of `high`."""

    low: Material
    high: Material
    fraction: float


@dataclass(frozen=True)
class PlainLayer:
    """A homogeneous layer, with the dotted path of the spec's entry that it came from."""

    material: Material | IndexMixture
    thickness_nm: float
    path: str
    coherent: bool = True
    roughness_nm: float = 0.0
    """The RMS roughness of its lower interface."""


@dataclass(frozen=True)
class RepeatGroup:
    """A sequence of layers and further groups that is repeated `count` times."""

    count: int
    items: tuple["PlainLayer | RepeatGroup", ...]

    @property
    def coherent(self) -> bool:
        """Whether all its layers are coherent, so that one period has a transfer matrix."""
        return all(item.coherent for item in self.items)


LayerTree = tuple[PlainLayer | RepeatGroup, ...]
"""A film's layers and repeated groups, from the top down."""


def expand_layers(entries: Sequence[Entry]) -> LayerTree:
    """Return the tree of layers for a stack's `layers`, or raise InputError if there are too many.

    Any materials that depend on an etch process must have been resolved by `etch.materials`.
    """
    written, expanded = _count_entries(entries, "layers", 0)
    if written > MAX_LAYERS or expanded > MAX_EXPANDED_LAYERS:
        raise InputError(
            f"layers: there are {written:,} layers, and {expanded:,} with their repeats. The limits are "
            f"{MAX_LAYERS:,} and {MAX_EXPANDED_LAYERS:,}. Use fewer."
        )
    return tuple(_expand_entries(entries, "layers"))


def count_layers(items: LayerTree) -> int:
    """Return the number of layers, with all repeats counted."""
    return sum(1 if isinstance(item, PlainLayer) else item.count * count_layers(item.items) for item in items)


def total_thickness_nm(items: LayerTree) -> float:
    """Return the physical thickness of the film, with all repeats counted."""
    return sum(
        item.thickness_nm if isinstance(item, PlainLayer) else item.count * total_thickness_nm(item.items)
        for item in items
    )


def written_layers(items: LayerTree) -> Iterator[PlainLayer]:
    """Yield the layers from the top down, and those of a repeated group only once."""
    for item in items:
        yield from (item,) if isinstance(item, PlainLayer) else written_layers(item.items)


def written_materials(items: LayerTree) -> Iterator[Material]:
    """Yield the material of each written layer, or both `low` and `high` of an `IndexMixture`."""
    for material in (layer.material for layer in written_layers(items)):
        yield from (material.low, material.high) if isinstance(material, IndexMixture) else (material,)


def count_solved_layers(items: LayerTree) -> int:
    """Return the number of layers that the solver steps through. A coherent group counts only once."""

    def solved(group: RepeatGroup) -> int:
        return count_solved_layers(group.items) * (1 if group.coherent else group.count)

    return sum(1 if isinstance(item, PlainLayer) else solved(item) for item in items)


def all_layers(items: LayerTree) -> Iterator[PlainLayer]:
    """Yield every layer in order, repeats included. There may be millions, so check `count_layers` first."""
    for item in items:
        yield from (item,) if isinstance(item, PlainLayer) else tuple(all_layers(item.items)) * item.count


def map_layers(items: LayerTree, change: Callable[[PlainLayer], PlainLayer]) -> LayerTree:
    """Return the same tree with `change` applied to each written layer."""
    return tuple(
        change(one) if isinstance(one, PlainLayer) else RepeatGroup(one.count, map_layers(one.items, change))
        for one in items
    )


def _count_entries(entries: Sequence[Entry], path: str, depth: int) -> tuple[int, int]:
    """Return the number of written layers, and the number with all repeats, without building any.

    `depth` is the level of nesting. A Bragg mirror has two written layers, and a microcavity has five: a pair
    for each mirror, and the spacer.
    """
    if depth > MAX_NESTING:
        raise InputError(f"{path}: groups are nested deeper than the limit of {MAX_NESTING}. Flatten them.")
    written = expanded = 0
    for number, entry in enumerate(entries):
        if isinstance(entry, Group):
            inner, repeated = _count_entries(entry.layers, f"{path}.{number}.layers", depth + 1)
            size = (inner, repeated * entry.repeat)
        elif isinstance(entry, Rugate):
            size = (_rugate_layer_count(entry),) * 2
        elif isinstance(entry, Microcavity):
            size = (5, 2 * (entry.pairs + (entry.bottom_pairs or entry.pairs)) + 1)
        else:
            size = (2, 2 * entry.pairs) if isinstance(entry, Bragg) else (1, 1)
        written, expanded = written + size[0], expanded + size[1]
    return written, expanded


def _expand_entries(entries: Sequence[Entry], parent: str) -> Iterator[PlainLayer | RepeatGroup]:
    """Yield the layers and groups for the entries at the path `parent`."""
    for number, entry in enumerate(entries):
        path = f"{parent}.{number}"
        if isinstance(entry, Layer):
            thickness, roughness = value_of(entry.thickness_nm), value_of(entry.roughness_nm)
            yield PlainLayer(entry.material, thickness, path, entry.coherent, roughness)
        elif isinstance(entry, Group):
            if items := tuple(_expand_entries(entry.layers, f"{path}.layers")):
                yield from items if entry.repeat == 1 else (RepeatGroup(entry.repeat, items),)
        elif isinstance(entry, Rugate):
            yield from _rugate(entry, path)
        else:
            assert not isinstance(entry, CurrentRugate)
            yield from _quarter_wave_stack(entry, path)


def _real_index(material: Material, wavelength_nm: float) -> float:
    return float(index_of(material, np.array([wavelength_nm]))[0].real)


def _quarter_wave_stack(form: Bragg | Microcavity, path: str) -> Iterator[PlainLayer | RepeatGroup]:
    """Yield the quarter-wave pairs of a Bragg mirror, and a microcavity's spacer and lower mirror."""
    wavelength = value_of(form.wavelength_nm)

    def layer(key: str, material: Material, waves: float) -> PlainLayer:
        thickness = waves * wavelength / _real_index(material, wavelength)
        return PlainLayer(material, thickness, f"{path}.{key}", roughness_nm=value_of(form.roughness_nm))

    assert form.high is not None and form.low is not None
    high, low = layer("high", form.high, 0.25), layer("low", form.low, 0.25)
    pair = (high, low) if form.top == "high" else (low, high)
    yield RepeatGroup(form.pairs, pair)
    if isinstance(form, Microcavity):
        spacer = getattr(form, form.top) if form.cavity is None else form.cavity
        yield layer("cavity", spacer, value_of(form.cavity_waves))
        yield RepeatGroup(form.bottom_pairs or form.pairs, pair[::-1])


def _rugate_layer_count(form: Rugate) -> int:
    return round(form.periods * form.layers_per_period)


def _apodization(name: str, position: Floats) -> Floats:
    """Return a rugate filter's apodisation window at positions from 0 to 1.

    The Gaussian has a standard deviation of 1/6, and the quintic rises smoothly over the outer quarters.
    """
    ramp = np.minimum(4 * np.minimum(position, 1 - position), 1)
    return {
        "none": np.ones_like(position),
        "gaussian": np.exp(-18 * (position - 0.5) ** 2),
        "hann": np.sin(np.pi * position) ** 2,
        "quintic": ramp**3 * (10 - 15 * ramp + 6 * ramp**2),
    }[name]


def porous_family(material: Porous) -> tuple[object, ...]:
    """Return a key that is equal for porous materials which differ only in their porosity."""
    host = material.host, material.host_correction
    return material.mixing, host, material.pores, material.oxidized, material.rayleigh


def _rugate(form: Rugate, path: str) -> Iterator[PlainLayer]:
    """Yield the layers of equal optical thickness that sample a rugate filter's sinusoidal index profile.

    If `form.low` and `form.high` differ only in porosity, each layer gets the porosity that gives its index
    at the design wavelength. Otherwise its index is interpolated linearly between theirs. One period has an
    optical thickness of half the design wavelength.
    """
    wavelength, count = value_of(form.wavelength_nm), _rugate_layer_count(form)
    low, high = form.low, form.high
    assert low is not None and high is not None
    centers = np.arange(count) + 0.5
    sine = np.sin(2 * np.pi * centers / form.layers_per_period)
    fraction = (1 + _apodization(form.apodization, centers / count) * sine) / 2
    n_low, n_high = _real_index(low, wavelength), _real_index(high, wavelength)
    index = n_low + fraction * (n_high - n_low)
    materials: list[Material | IndexMixture]
    if isinstance(low, Porous) and isinstance(high, Porous) and porous_family(low) == porous_family(high):
        porosities = MaterialFamily(wavelength, low).level(index).tolist()
        materials = [unchecked_copy(low, porosity=porosity) for porosity in porosities]
    else:
        materials = [IndexMixture(low, high, weight) for weight in fraction.tolist()]
    for material, thickness in zip(materials, wavelength / (2 * form.layers_per_period * index), strict=True):
        yield PlainLayer(material, float(thickness), path)
