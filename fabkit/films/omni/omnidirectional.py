"""`[omnidirectional]`: the bands in which any stack reflects at every angle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fabkit.core.arrays import Floats, runs
from fabkit.core.errors import InputError, Notice
from fabkit.films.layers import Items, count_solved_layers
from fabkit.films.omni.bands import COARSE, Escape, reflecting_bins
from fabkit.films.optics import film_response, stack_parts, table_rows
from fabkit.films.spectrum import MAX_CROSSINGS, light_of
from fabkit.spec.omnidirectional import Omnidirectional
from fabkit.spec.stack import StackSpec

BIN_RATIO = 1.001
"""Bins end at the powers of this number, in nm, so they do not move with the spectrum's range."""


@dataclass(frozen=True, eq=False)
class OmnidirectionalBands:
    bands_nm: Sequence[tuple[float, float]]
    """Widest first."""
    range_nm: tuple[float, float]
    angle_deg: Floats
    reflectance: float
    escape: Escape
    notices: Sequence[Notice]


def check_omnidirectional(spec: StackSpec, rule: Omnidirectional, items: Items) -> None:
    edges = _edges(spec)
    if len(edges) < 2:
        raise InputError(
            "omnidirectional: a band needs a range. Give spectrum.wavelength_nm a start and a stop."
        )
    crossings = 2 * len(_angles(rule)) * COARSE * len(edges) * count_solved_layers(items)
    if crossings > MAX_CROSSINGS:
        raise InputError(
            f"omnidirectional: the search would cross {crossings:.2g} layers, over the limit of "
            f"{MAX_CROSSINGS:.0g}. Narrow spectrum.wavelength_nm, or use repeat groups."
        )


def omnidirectional_bands(spec: StackSpec, rule: Omnidirectional, items: Items) -> OmnidirectionalBands:
    """The bands within the range of the spec's spectrum, widest first. `items` are its spelt-out layers."""
    parts, rows = partial(stack_parts, items, substrate=spec.substrate), table_rows(items)

    def escape(wavelength_nm: Floats, angle_deg: Floats) -> Floats:
        return 1 - np.array([film_response(spec, parts, wavelength_nm, angle_deg, p, rows).R for p in "sp"])

    edges, angles = _edges(spec), _angles(rule)
    spans = edges[runs(reflecting_bins(escape, edges, angles, rule.reflectance))].tolist()
    bands = [(low, high) for low, high in sorted(spans, key=lambda span: span[0] / span[1])]
    notices = []
    if any(low == edges[0] or high == edges[-1] for low, high in spans):
        message = "An omnidirectional band reaches the end of the spectrum. Widen the range to find its edge."
        notices.append(Notice("band-cut-off", message))
    return OmnidirectionalBands(bands, (edges[0], edges[-1]), angles, rule.reflectance, escape, notices)


def _edges(spec: StackSpec) -> Floats:
    wavelengths, _ = light_of(spec.spectrum)
    ends = wavelengths.min(), wavelengths.max()
    first, last = (math.floor(math.log(end, BIN_RATIO)) for end in ends)
    return np.unique(np.clip(BIN_RATIO ** np.arange(first - 1, last + 3), *ends))


def _angles(rule: Omnidirectional) -> Floats:
    return np.append(np.arange(rule.max_angle_deg), rule.max_angle_deg)
