"""The bands in which any stack reflects at every angle, for a spec's `[omnidirectional]` table.

A band is a run of narrow bins of wavelength that are each reflected over most of their width. See `bands`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fabkit.core.arrays import Floats, runs
from fabkit.core.errors import InputError, Notice
from fabkit.films.layers import LayerTree, count_solved_layers
from fabkit.films.omni.bands import COARSE_STEPS, Leakage, reflecting_bins
from fabkit.films.optics import film_response, stack_parts, table_rows
from fabkit.films.spectrum import MAX_CROSSINGS, spectrum_grid
from fabkit.spec.omnidirectional import Omnidirectional
from fabkit.spec.stack import StackSpec

BIN_RATIO = 1.001
"""The ratio between the wavelengths at a bin's edges, which sets the resolution of a band at 0.1%. The edges
are the powers of this number in nm, so they do not move with the spectrum's range.
"""


@dataclass(frozen=True, eq=False)
class OmnidirectionalBands:
    """The bands within `range_nm` in which R ≥ `reflectance` at every one of `angle_deg`, for s and p."""

    bands_nm: Sequence[tuple[float, float]]
    """The shortest and the longest wavelength of each band, ordered by falling relative width."""
    range_nm: tuple[float, float]
    angle_deg: Floats
    reflectance: float
    leakage: Leakage
    """The stack's 1 − R as a function of wavelengths and angles, from which the report draws its map."""
    notices: Sequence[Notice]


def check_omnidirectional(spec: StackSpec, rule: Omnidirectional, items: LayerTree) -> None:
    """Raise InputError if the spectrum has no range, or if the search would take too long."""
    edges = _edges(spec)
    if len(edges) < 2:
        remedy = "Give spectrum.wavelength_nm a start and a stop."
        raise InputError(f"omnidirectional: a band needs a range. {remedy}")
    crossings = 2 * len(_angles(rule)) * COARSE_STEPS * len(edges) * count_solved_layers(items)
    if crossings > MAX_CROSSINGS:
        raise InputError(
            f"omnidirectional: the search would cross {crossings:.2g} layers, over the limit of "
            f"{MAX_CROSSINGS:.0g}. Narrow spectrum.wavelength_nm, or use repeat groups."
        )


def omnidirectional_bands(spec: StackSpec, rule: Omnidirectional, items: LayerTree) -> OmnidirectionalBands:
    """Return the bands within the range of the spec's spectrum. `items` are the stack's expanded layers."""
    parts, rows = partial(stack_parts, items, substrate=spec.substrate), table_rows(items)

    def leakage(wavelength_nm: Floats, angle_deg: Floats) -> Floats:
        return 1 - np.array([film_response(spec, parts, wavelength_nm, angle_deg, p, rows).R for p in "sp"])

    edges, angles = _edges(spec), _angles(rule)
    spans = edges[runs(reflecting_bins(leakage, edges, angles, rule.reflectance))].tolist()
    bands = [(low, high) for low, high in sorted(spans, key=lambda span: span[0] / span[1])]
    notices = []
    if any(low == edges[0] or high == edges[-1] for low, high in spans):
        message = "An omnidirectional band reaches the end of the spectrum. Widen the range to find its edge."
        notices.append(Notice("band-cut-off", message))
    return OmnidirectionalBands(bands, (edges[0], edges[-1]), angles, rule.reflectance, leakage, notices)


def _edges(spec: StackSpec) -> Floats:
    """Return the edges of the bins in nm, with the first and the last at the ends of the spectrum."""
    wavelengths, _ = spectrum_grid(spec.spectrum)
    ends = wavelengths.min(), wavelengths.max()
    first, last = (math.floor(math.log(end, BIN_RATIO)) for end in ends)
    return np.unique(np.clip(BIN_RATIO ** np.arange(first - 1, last + 3), *ends))


def _angles(rule: Omnidirectional) -> Floats:
    """Return every whole degree below the largest angle, and that angle itself."""
    return np.append(np.arange(rule.max_angle_deg), rule.max_angle_deg)
