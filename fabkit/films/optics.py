"""Giving layers and the media around them their indices."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import groupby, zip_longest

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError
from fabkit.core.progress import tracked
from fabkit.films.layers import Between, Items, Period, PlainLayer, porous_family, written_layers
from fabkit.materials.blend import MAX_NODES, Blend, constants, joined, rows_of, tabulate
from fabkit.materials.indices import constant_index, index_of, porous_indices
from fabkit.solvers.tmm import spread
from fabkit.solvers.tmm.response import response
from fabkit.solvers.tmm.structure import Incoherent, Layers, Medium, Part, Repeat, Response, RoughFace, Stack
from fabkit.spec.layers import MAX_LAYERS
from fabkit.spec.light import FilmSpec
from fabkit.spec.material import Material, Porous, value_of

MAX_INCOHERENT = 100
MAX_ROUGH = 2000

_AMBIENT_LOSS = 0.01  # a liquid's trace of k is dropped; R has no meaning in a real absorber
_EXACT_POROSITIES = 64  # with more than this, a family is tabulated and interpolated
_USUAL_NODES = 40
_TABLE_VALUES = 8_000_000  # rows × wavelengths held at once

Parts = Callable[[Floats], Sequence[Part]]
"""A film's layers at any wavelengths."""


def medium(material: Material, wavelength_nm: Floats) -> Medium:
    constant = constant_index(material)
    return index_of(material, wavelength_nm) if constant is None else constant


def ambient_index(material: Material, wavelength_nm: Floats) -> float | Floats:
    index = np.asarray(medium(material, wavelength_nm))
    if index.imag.max() > _AMBIENT_LOSS or index.real.min() <= 0:
        raise InputError(
            f"ambient: it absorbs (k reaches {index.imag.max():.3g}), and R has no meaning in an absorber. "
            "Give a real index, or make it a layer with coherent = false."
        )
    return index.real if index.ndim else float(index.real)


def surrounded(spec: FilmSpec, parts: Sequence[Part], wavelength_nm: Floats) -> Stack:
    return Stack(
        tuple(parts), ambient_index(spec.ambient, wavelength_nm), medium(spec.substrate, wavelength_nm)
    )


def film_response(
    spec: FilmSpec,
    parts: Parts,
    wavelength_nm: Floats,
    angle_deg: float | Floats = 0.0,
    polarization: str = "s",
    table_rows: int = 1000,
) -> Response:
    """Solve a film between the spec's media, in stretches of wavelength so that its tables stay small."""
    stretches = np.array_split(wavelength_nm, -(-len(wavelength_nm) // max(8, _TABLE_VALUES // table_rows)))
    pieces = [
        spot_response(spec, surrounded(spec, parts(w), w), w, angle_deg, polarization)
        for w in tracked("Wavelengths", stretches, in_parts=True)
    ]
    names = ("R", "T") if pieces[0].r is None else ("R", "T", "r", "t")
    return Response(**{name: np.hstack([getattr(piece, name) for piece in pieces]) for name in names})


def spread_solves(spec: FilmSpec) -> int:
    """How many thicknesses the mean over the spot usually takes."""
    return _USUAL_NODES if spec._spread() else 1


def spot_response(
    spec: FilmSpec, stack: Stack, wavelength_nm: Floats, angle_deg: float | Floats, polarization: str
) -> Response:
    """The solver's response, averaged over the spec's spread of thickness if it has one."""
    if not spec._spread():
        return response(stack, wavelength_nm, angle_deg, polarization)
    if spread.first_nodes(stack, wavelength_nm, spec._spread()) > spread.MAX_NODES:
        raise InputError(
            "thickness_spread: over the spot the film's thickness changes by hundreds of fringes, so none "
            "are left. Give the thick layer coherent = false."
        )

    def powers(scaled: Stack, scaled_nm: Floats) -> Floats:
        solved = response(scaled, scaled_nm, angle_deg, polarization)
        return np.array([solved.R, solved.T])

    reflected, transmitted = spread.mean_over_spread(powers, stack, wavelength_nm, spec._spread())
    return Response(reflected, transmitted)


def stack_parts(items: Items, wavelength_nm: Floats, substrate: Material) -> tuple[Part, ...]:
    """The solver's parts for spelt-out layers. The substrate matters only under a rough face."""
    rough = 0

    @cache
    def index(material: Material | Between) -> Complexes:
        return dense_indices([PlainLayer(material, 0, "layers")], wavelength_nm)[0]

    def lower_face(layer: PlainLayer, below: Material | Between) -> Iterator[RoughFace]:
        nonlocal rough
        if layer.roughness_nm:
            rough += 1
            if rough > MAX_ROUGH:
                raise InputError(f"layers: at most {MAX_ROUGH:,} faces may be rough. Use repeat groups.")
            yield RoughFace(index(layer.material), index(below), layer.roughness_nm)

    def parts(run: Items, floor: Material | Between) -> Iterator[Part]:
        opened, thin = list(_opened(run)), []
        for item, following in zip_longest(opened, opened[1:]):
            below = floor if following is None else _top(following).material
            if isinstance(item, Period):
                yield from repeats(item, below)
                continue
            if item.coherent:
                thin.append(item)
                if not item.roughness_nm and following is not None and _is_thin(following):
                    continue
                yield Layers(indices(thin, wavelength_nm), np.array([layer.thickness_nm for layer in thin]))
                thin = []
            else:
                yield Incoherent(dense_indices([item], wavelength_nm)[0], item.thickness_nm)
            yield from lower_face(item, below)

    def repeats(period: Period, below: Material | Between) -> Iterator[Part]:
        """A period's lowest face lies on the next period, but the last one's on what follows."""
        apart = bool(_bottom(period).roughness_nm)
        if period.count > apart:
            yield Repeat(period.count - apart, tuple(parts(period.items, _top(period).material)))  # type: ignore[arg-type]
        if apart:
            yield from parts(period.items, below)

    return tuple(parts(items, substrate))


def _top(item: PlainLayer | Period) -> PlainLayer:
    return item if isinstance(item, PlainLayer) else _top(item.items[0])


def _bottom(item: PlainLayer | Period) -> PlainLayer:
    return item if isinstance(item, PlainLayer) else _bottom(item.items[-1])


def _opened(items: Items) -> Iterator[PlainLayer | Period]:
    """A repeat that holds an incoherent layer has no matrix, so it is written out."""
    thick = total = 0
    for item in items:
        plain = isinstance(item, PlainLayer) or all(layer.coherent for layer in written_layers(item.items))
        pieces = (item,) if plain else (piece for _ in range(item.count) for piece in _opened(item.items))  # type: ignore[union-attr]
        for piece in pieces:
            thick, total = thick + (isinstance(piece, PlainLayer) and not piece.coherent), total + 1
            if thick > MAX_INCOHERENT or total > MAX_LAYERS:
                raise InputError(
                    f"layers: at most {MAX_INCOHERENT} layers may be incoherent, with {MAX_LAYERS:,} "
                    "others repeated beside them. Use fewer."
                )
            yield piece


def dense_indices(layers: Sequence[PlainLayer], wavelength_nm: Floats) -> Complexes:
    """n + ik of shape (layers, wavelengths), for few of the one or the other."""
    return Layers(indices(layers, wavelength_nm), np.empty(0)).as_blend(len(wavelength_nm)).dense()


def indices(layers: Sequence[PlainLayer], wavelength_nm: Floats) -> Floats | Complexes | Blend:
    """Layers that are alike share rows of one table."""
    fixed = [_constant(layer.material) for layer in layers]
    if None not in fixed:
        index = np.array(fixed, complex)
        return index if index.imag.any() else index.real
    families: dict[object, list[int]] = defaultdict(list)
    for number, layer in enumerate(layers):
        families[None if fixed[number] is not None else _family(layer.material)].append(number)
    blends = [
        constants(np.array([fixed[i] for i in members], complex), len(wavelength_nm))
        if family is None
        else _family_blend([layers[i] for i in members], wavelength_nm)
        for family, members in families.items()
    ]
    return joined(blends).pick(np.argsort(np.concatenate(list(families.values()))))


def table_rows(items: Items) -> int:
    """About the most rows that `stack_parts` keeps for each wavelength."""

    def rows(run: Items) -> int:
        layers = [item for item in run if isinstance(item, PlainLayer)]
        families = Counter(_family(layer.material) for layer in layers if _constant(layer.material) is None)
        own = sum(size + 1 if size <= _EXACT_POROSITIES else MAX_NODES for size in families.values())
        own += 8 * sum(bool(layer.roughness_nm) for layer in layers)
        return 6 + own + sum(rows(item.items) for item in run if isinstance(item, Period))

    return sum(rows(tuple(run)) for _, run in groupby(items, _is_thin)) or 1


def _is_thin(item: PlainLayer | Period) -> bool:
    return isinstance(item, PlainLayer) and item.coherent


def _constant(material: Material | Between) -> complex | None:
    if not isinstance(material, Between):
        return constant_index(material)
    low, high = constant_index(material.low), constant_index(material.high)
    return None if low is None or high is None else low + material.share * (high - low)


def _family(material: Material | Between) -> object:
    if isinstance(material, Between):
        return material.low, material.high
    return porous_family(material) if isinstance(material, Porous) else material


def _family_blend(layers: Sequence[PlainLayer], wavelength_nm: Floats) -> Blend:
    material, top_row = layers[0].material, np.zeros(len(layers), np.int64)
    try:
        if isinstance(material, Between):
            share = np.array(
                [layer.material.share for layer in layers if isinstance(layer.material, Between)]
            )
            table = np.array([index_of(end, wavelength_nm) for end in (material.low, material.high)])
            return Blend(table, top_row, np.column_stack([1 - share, share]))
        if not isinstance(material, Porous):
            return rows_of(index_of(material, wavelength_nm)[None], top_row)
        porosity = np.array(
            [value_of(layer.material.porosity) for layer in layers if isinstance(layer.material, Porous)]
        )
        levels, rows = np.unique(porosity, return_inverse=True)
        if len(levels) <= _EXACT_POROSITIES:
            return rows_of(porous_indices(material, levels, wavelength_nm), rows)
        return tabulate(lambda p: porous_indices(material, p, wavelength_nm), levels[0], levels[-1]).blend(
            porosity
        )
    except InputError as error:
        raise InputError(f"{layers[0].path}: {error}") from None
