"""Crossing long runs of layers as interpolated blocks where that pays, and one by one elsewhere."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fabkit.core.threads import Answer, thread_map
from fabkit.materials.blend import Blend
from fabkit.solvers.tmm import chebyshev, skeleton
from fabkit.solvers.tmm.blocks import Blocks, at_columns
from fabkit.solvers.tmm.fields import Fields, Light, propagate
from fabkit.solvers.tmm.structure import Coherent, Layers, Part

LEAST_CROSSINGS = 400_000
"""Layers × wavelengths. With fewer, the plain kernel has finished before the blocks are set up."""

_LEAST_WAVELENGTHS = 64
_WIDEST = 3072
_LONGEST_RUN = 16_384  # layers
_THICK_SHARE = 1 / 16
_PLAIN_WIDTH = 256


def is_long(part: Part, wavelengths: int) -> bool:
    """Whether a part has so many layers and wavelengths that interpolated blocks might be quicker."""
    if not isinstance(part, Layers) or wavelengths < _LEAST_WAVELENGTHS:
        return False
    count = len(part.thickness_nm)
    if count * min(wavelengths, _WIDEST) < LEAST_CROSSINGS:
        return False
    if isinstance(part.index, Blend):
        return part.index.is_graded and count >= skeleton.LEAST_LAYERS
    return part.index.ndim == 1


def most_doubt(layers: Layers) -> float:
    """The share by which the fields may be off. A graded family's table is itself good to 1e-9 in n."""
    return skeleton.MOST_DOUBT if isinstance(layers.index, Blend) else chebyshev.MOST_DOUBT


def tile_width(wavelengths: int) -> int:
    """Equal tiles, wide enough to repay the work at their nodes."""
    return _even_share(wavelengths, _WIDEST)


def _even_share(count: int, most: int) -> int:
    return math.ceil(count / math.ceil(count / most))


def runs_of(layers: Layers, light: Light) -> list[tuple[slice, Blocks | None]]:
    """The layers in runs from the top down, each with its blocks if it has any. `light` has one angle.

    A layer that holds much of the depth, such as a spacer, would set the nodes of all; so it stands alone.
    """
    count = len(layers.thickness_nm)
    if not is_long(layers, light.shape[1]):
        return [(slice(0, count), None)]
    thick = np.flatnonzero(layers.thickness_nm > _THICK_SHARE * layers.thickness_nm.sum())
    even = range(0, count, _even_share(count, _LONGEST_RUN))
    runs = [slice(*ends) for ends in pairwise(sorted({*even, count, *thick.tolist(), *(thick + 1).tolist()}))]
    condense = skeleton.skeleton_blocks if isinstance(layers.index, Blend) else chebyshev.chebyshev_blocks
    pieces = ((run, layers.pick(run)) for run in runs)
    return [
        (run, condense(piece, light) if is_long(piece, light.shape[1]) else None) for run, piece in pieces
    ]


def propagate_quickly(parts: Sequence[Coherent], light: Light, fields: Fields) -> Fields:
    """As `fields.propagate`. A repeat's period stays with the plain kernel: its power multiplies an error."""
    for part in reversed(parts):
        if isinstance(part, Layers) and is_long(part, light.shape[1]):
            for angle in range(light.shape[0]):
                one = slice(angle, angle + 1)
                _cross(part, replace(light, cosines=light.cosines[one]), fields.at(one))
        else:
            fields = propagate([part], light, fields)
    return fields


def cross_plainly(layers: Layers, light: Light, fields: Fields) -> None:
    """Carry `fields` up in place, by the plain kernel on all cores. `light` has one angle."""

    def cross(some: slice, narrow: Light) -> None:
        propagate([layers], narrow, fields.at(columns=some))

    map_stretches(cross, light, _PLAIN_WIDTH)


def map_stretches(solve: Callable[[slice, Light], Answer], light: Light, width: int) -> list[Answer]:
    """`solve(place in the tile, light)` for the tile in narrower ones, on all cores."""
    first, count = light.columns.start, light.shape[1]
    if count <= width:
        return [solve(slice(0, count), light)]

    def solve_from(start: int) -> Answer:
        stop = min(start + width, count)
        return solve(slice(start, stop), replace(light, columns=slice(first + start, first + stop)))

    return thread_map(solve_from, range(0, count, width))


def _cross(layers: Layers, light: Light, fields: Fields) -> None:
    """Wavelengths at which the blocks' errors may have grown too far are solved again, plainly."""
    under = fields.copy()
    doubt, worst = np.zeros((2, light.shape[1]))
    runs = runs_of(layers, light)
    for run, blocks in reversed(runs):
        if blocks is None:
            cross_plainly(layers.pick(run), light, fields)
        else:
            blocks.cross(fields, doubt, worst)
    top = next((blocks for _, blocks in runs if blocks), None)
    if top is None:
        return
    # r and t divide by the incoming wave, which may be a small part of the field, as in grazing light.
    e, h, above = fields.e[0], fields.h[0], light.admittance(light.ambient)[0].real
    size = (np.abs(e) + np.abs(h) / top.admittance) * (above + top.admittance)
    most = most_doubt(layers)
    doubtful = np.flatnonzero((worst > most**2) | (doubt * size > most * np.abs(above * e + h)))
    if len(doubtful):
        again = under.take(doubtful)
        cross_plainly(*at_columns(layers, light, doubtful), again)
        for row, mended in zip(fields, again, strict=True):
            row[:, doubtful] = mended
