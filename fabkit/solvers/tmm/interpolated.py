"""Choosing between interpolated blocks and the layer-by-layer kernels, for long runs of layers.

A block is a group of layers whose matrix is solved at a few wavelengths, the nodes, and interpolated to the
rest: by `chebyshev` without dispersion, and by `skeleton` for a dispersive graded film. That is one whose
layers differ in a single parameter such as the porosity, and whose indices are interpolated from a shared
table (an `IndexBlend`). The direct method instead multiplies the fields by each layer's matrix at every
wavelength. A tile is the run of wavelengths that is solved together.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, starmap

import numpy as np

from fabkit.materials.blend import IndexBlend
from fabkit.solvers.tmm import chebyshev, skeleton
from fabkit.solvers.tmm.blocks import Blocks, at_columns
from fabkit.solvers.tmm.fields import Fields, Light, propagate, propagate_parallel
from fabkit.solvers.tmm.structure import Coherent, Layers, Part

MIN_CROSSINGS = 400_000
"""The fewest layers × wavelengths for blocks. With fewer, the direct kernel ends before they are set up."""

_MIN_WAVELENGTHS = 64
"""The fewest wavelengths for blocks, which gain nothing unless these outnumber their few dozen nodes."""
_MAX_TILE_WIDTH = 3072
"""The most wavelengths in a tile. Wider tiles repay their nodes better, but give the cores fewer tasks."""
_MAX_RUN_LAYERS = 16_384
"""The most layers that are turned into blocks at once, which bounds the size of the arrays at the nodes."""
_SPACER_FRACTION = 1 / 16
"""A layer with more than this fraction of the total thickness is solved on its own.

Otherwise its long optical path would set the number of nodes for every block. A smaller fraction would cut
the film into more runs, each with its own set-up.
"""


def is_long(part: Part, wavelength_count: int) -> bool:
    """Return whether a part is of a kind and a size for which interpolated blocks might be faster.

    It must be a run of layers that is either graded or free of dispersion, and must meet the limits above.
    """
    if not isinstance(part, Layers) or wavelength_count < _MIN_WAVELENGTHS:
        return False
    count = len(part.thickness_nm)
    if count * min(wavelength_count, _MAX_TILE_WIDTH) < MIN_CROSSINGS:
        return False
    if isinstance(part.index, IndexBlend):
        return part.index.is_graded and count >= skeleton.MIN_LAYERS
    return part.index.ndim == 1


def max_field_error(layers: Layers) -> float:
    """Return the relative error of the fields that interpolation may cause.

    It is looser for a graded film, whose table of indices is itself accurate to only 1e-9.
    """
    return skeleton.MAX_FIELD_ERROR if isinstance(layers.index, IndexBlend) else chebyshev.MAX_FIELD_ERROR


def tile_width(wavelength_count: int) -> int:
    """Return the width of equal tiles that cover the wavelengths, and are as wide as blocks allow."""
    return _even_size(wavelength_count, _MAX_TILE_WIDTH)


def _even_size(count: int, max_size: int) -> int:
    """Return the size of the fewest equal pieces, none larger than `max_size`, that cover `count` items."""
    return math.ceil(count / math.ceil(count / max_size))


def split_runs(layers: Layers, light: Light) -> list[tuple[slice, Blocks | None]]:
    """Return the layers as runs from the top down, each with its blocks, or None if it is solved directly.

    `light` must have a single angle.
    """
    count = len(layers.thickness_nm)
    if not is_long(layers, light.shape[1]):
        return [(slice(0, count), None)]
    thick = np.flatnonzero(layers.thickness_nm > _SPACER_FRACTION * layers.thickness_nm.sum())
    even = range(0, count, _even_size(count, _MAX_RUN_LAYERS))
    edges = sorted({*even, count, *thick.tolist(), *(thick + 1).tolist()})
    build_blocks = (
        skeleton.skeleton_blocks if isinstance(layers.index, IndexBlend) else chebyshev.chebyshev_blocks
    )
    runs = []
    for run in starmap(slice, pairwise(edges)):
        piece = layers.pick(run)
        runs.append((run, build_blocks(piece, light) if is_long(piece, light.shape[1]) else None))
    return runs


def propagate_interpolated(parts: Sequence[Coherent], light: Light, fields: Fields) -> Fields:
    """Return the fields above `parts`, as `fields.propagate` does, but with blocks for the long runs.

    The arrays of `fields`, which are those below the parts, may be overwritten. The period of a repeated
    group is always solved directly, since raising it to a power would multiply its error.
    """
    for part in reversed(parts):
        if isinstance(part, Layers) and is_long(part, light.shape[1]):
            for angle in range(light.shape[0]):
                row = slice(angle, angle + 1)
                _propagate_long(part, replace(light, cosines=light.cosines[row]), fields.at(row))
        else:
            fields = propagate([part], light, fields)
    return fields


def _propagate_long(layers: Layers, light: Light, fields: Fields) -> None:
    """Carry `fields` up in place through a long run of layers, at a single angle.

    Wavelengths at which the blocks' errors may have grown too large are solved again, layer by layer.
    `angle_error` is the estimated error in the direction of the field vector (E, H), and `peak_error` is the
    largest squared relative error on the way, as `block_kernels.propagate_blocks` defines them.
    """
    under = fields.copy()
    angle_error, peak_error = np.zeros((2, light.shape[1]))
    runs = split_runs(layers, light)
    for run, blocks in reversed(runs):
        if blocks is None:
            propagate_parallel(layers.pick(run), light, fields)
        else:
            blocks.propagate(fields, angle_error, peak_error)
    top = next((blocks for _, blocks in runs if blocks), None)
    if top is None:
        return
    # r and t are divided by the incident wave, which may be a small part of the field at grazing incidence.
    e, h, above = fields.e[0], fields.h[0], light.admittance(light.ambient)[0].real
    size = (np.abs(e) + np.abs(h) / top.admittance) * (above + top.admittance)
    limit = max_field_error(layers)
    is_inaccurate = (peak_error > limit**2) | (angle_error * size > limit * np.abs(above * e + h))
    inaccurate = np.flatnonzero(is_inaccurate)
    if len(inaccurate):
        again = under.take(inaccurate)
        propagate_parallel(*at_columns(layers, light, inaccurate), again)
        for row, exact in zip(fields, again, strict=True):
            row[:, inaccurate] = exact
