"""Averaging a spectrum over a measurement spot in which the film's thickness varies.

Every coherent layer is scaled by one factor s, which is Gaussian about 1 with the standard deviation
`spread`. That is the same as solving at the wavelength λ/s with the indices of λ, so many factors, or nodes,
are solved in one call. The mean is taken by the trapezoid rule, which converges exponentially here, and its
step is halved until the mean stops changing.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.progress import progress, tracked
from fabkit.materials.blend import IndexBlend
from fabkit.solvers.tmm.structure import Incoherent, Layers, Medium, Part, Repeat, Stack, optical_path_nm

_MAX_DEVIATION = 5.0
"""How far the nodes run on each side of 1, in standard deviations. The tails hold 6e-7 of the weight."""
MAX_NODES = 4096
"""The number of nodes at which the refinement ends.

A resonance that is still too narrow for them causes an error of at most one node's weight, 0.001.
"""

_TOLERANCE = 1e-5
"""The change in the mean, relative to its largest value, at which it has converged.

It lies well below the noise of a measured spectrum, and a smaller one may double the cost.
"""
_BATCH_POINTS = 20_000
"""The nodes × wavelengths in one call: enough to hide the call's overhead, with small tiled tables."""


def initial_node_count(stack: Stack, wavelength_nm: Floats, spread: float) -> int:
    """Return the even number of intervals that the trapezoid rule starts with.

    One standard deviation of thickness changes the round-trip phase by at most p = 4π `spread` Σ n d/λ. The
    step h, in standard deviations, satisfies 2π/h ≥ 2p + `_MAX_DEVIATION`. This samples the second harmonic
    of the Fabry–Pérot fringes, with a margin for the bandwidth of the Gaussian weight.
    """
    phase_rate = 4 * np.pi * spread * np.max(optical_path_nm(stack.parts, len(wavelength_nm)) / wavelength_nm)
    return 2 * int(np.ceil(_MAX_DEVIATION * (2 * phase_rate + _MAX_DEVIATION) / (2 * np.pi)))


def mean_over_spread(
    solve: Callable[[Stack, Floats], Floats], stack: Stack, wavelength_nm: Floats, spread: float
) -> Floats:
    """Return the mean over the thickness of `solve(stack, wavelength_nm)`, whose last axis is wavelength.

    `spread` is the relative standard deviation of the thickness. At `MAX_NODES` or more, the mean is returned
    even if it has not converged.
    """
    batch = max(1, _BATCH_POINTS // len(wavelength_nm))

    def weighted_sum(deviations: Floats) -> Floats:
        """Return the Gaussian-weighted sum of the spectra at nodes that are given in standard deviations."""
        total = np.zeros(())
        batches = np.split(deviations, range(batch, len(deviations), batch))
        for values in tracked("Thicknesses", batches, in_parts=True):
            copies, scale = len(values), np.repeat(1 + spread * values, len(wavelength_nm))
            solved = solve(_tile_stack(stack, copies, scale), np.tile(wavelength_nm, copies) / scale)
            total = total + np.exp(-(values**2) / 2) @ solved.reshape(*solved.shape[:-1], copies, -1)
        return total

    nodes = initial_node_count(stack, wavelength_nm, spread)
    deviations = np.linspace(-_MAX_DEVIATION, _MAX_DEVIATION, nodes + 1)[1:-1]
    with progress("Averaging over the spot", 2, in_parts=True) as update:  # Two passes usually suffice.
        total, weight = weighted_sum(deviations), np.exp(-(deviations**2) / 2).sum()
        while True:
            update(1, "")
            before = total / weight
            between = np.linspace(-_MAX_DEVIATION, _MAX_DEVIATION, 2 * nodes + 1)[1::2]
            total, weight = total + weighted_sum(between), weight + np.exp(-(between**2) / 2).sum()
            nodes *= 2
            mean = np.asarray(total / weight)
            if nodes >= MAX_NODES or (abs(mean - before).max(-1) <= _TOLERANCE * mean.max(-1)).all():
                return mean


def _tile_stack(stack: Stack, copies: int, scale: Floats) -> Stack:
    """Return the stack for `copies` repetitions of the wavelengths, which are to be divided by `scale`.

    Incoherent layers and roughness must not scale with the film, so their thicknesses and RMS heights are
    divided by `scale` too.
    """

    def tile_medium(medium: Medium) -> Medium:
        return np.tile(medium, copies) if np.ndim(medium) else medium

    def tile_part(part: Part) -> Part:
        if isinstance(part, Repeat):
            return Repeat(part.count, tuple(map(tile_part, part.parts)))  # type: ignore[arg-type]
        if isinstance(part, Incoherent):
            return Incoherent(tile_medium(part.index), part.thickness_nm / scale)
        if not isinstance(part, Layers):
            above, below = tile_medium(part.above), tile_medium(part.below)
            return replace(part, above=above, below=below, rms_nm=part.rms_nm / scale)
        if isinstance(part.index, IndexBlend):
            return replace(part, index=replace(part.index, table=np.tile(part.index.table, copies)))
        return part if part.index.ndim == 1 else replace(part, index=np.asarray(tile_medium(part.index)))

    return Stack(tuple(map(tile_part, stack.parts)), tile_medium(stack.ambient), tile_medium(stack.substrate))  # type: ignore[arg-type]
