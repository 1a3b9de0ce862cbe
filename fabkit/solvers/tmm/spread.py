"""The mean over a spot in which the film's thickness varies.

Every coherent layer is scaled by one factor s, which is Gaussian about 1. That is the same as solving at the
wavelength λ/s with the indices of λ, so many factors are solved side by side. The mean is taken by the
trapezoid rule, which converges exponentially here, and its step is halved until the mean stands still.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.progress import progress, tracked
from fabkit.materials.blend import Blend
from fabkit.solvers.tmm.structure import Incoherent, Layers, Medium, Part, Repeat, Stack, optical_path_nm

REACH = 5.0
"""How far the factors run on each side of 1, in standard deviations."""
MAX_NODES = 4096
"""With as many, a resonance too narrow for them still errs by no more than one node's weight, 0.001."""

_TOLERANCE = 1e-5
_BATCH_POINTS = 20_000


def first_nodes(stack: Stack, wavelength_nm: Floats, spread: float) -> int:
    """How many factors follow the second harmonic of the finest fringes."""
    phase_rate = 4 * np.pi * spread * np.max(optical_path_nm(stack.parts, len(wavelength_nm)) / wavelength_nm)
    return 2 * int(np.ceil(REACH * (2 * phase_rate + REACH) / (2 * np.pi)))


def mean_over_spread(
    solve: Callable[[Stack, Floats], Floats], stack: Stack, wavelength_nm: Floats, spread: float
) -> Floats:
    """The mean of `solve(stack, wavelength_nm)`, whose last axis is the wavelength's."""
    batch = max(1, _BATCH_POINTS // len(wavelength_nm))

    def weighted_sum(deviations: Floats) -> Floats:
        total = np.zeros(())
        batches = np.split(deviations, range(batch, len(deviations), batch))
        for some in tracked("Thicknesses", batches, in_parts=True):
            scale = np.repeat(1 + spread * some, len(wavelength_nm))
            solved = solve(_side_by_side(stack, len(some), scale), np.tile(wavelength_nm, len(some)) / scale)
            total = total + np.exp(-(some**2) / 2) @ solved.reshape(*solved.shape[:-1], len(some), -1)
        return total

    nodes = first_nodes(stack, wavelength_nm, spread)
    deviations = np.linspace(-REACH, REACH, nodes + 1)[1:-1]
    with progress("Averaging over the spot", 2, in_parts=True) as update:  # two passes, as a rule
        total, weight = weighted_sum(deviations), np.exp(-(deviations**2) / 2).sum()
        while True:
            update(1, "")
            before, between = total / weight, np.linspace(-REACH, REACH, 2 * nodes + 1)[1::2]
            total, weight = total + weighted_sum(between), weight + np.exp(-(between**2) / 2).sum()
            nodes *= 2
            mean = np.asarray(total / weight)
            if nodes >= MAX_NODES or (abs(mean - before).max(-1) <= _TOLERANCE * mean.max(-1)).all():
                return mean


def _side_by_side(stack: Stack, copies: int, scale: Floats) -> Stack:
    """The stack for `copies` runs of the wavelengths. Wafers and roughness are not to scale with the rest."""

    def tiled(medium: Medium) -> Medium:
        return np.tile(medium, copies) if np.ndim(medium) else medium

    def copied(part: Part) -> Part:
        if isinstance(part, Repeat):
            return Repeat(part.count, tuple(map(copied, part.parts)))  # type: ignore[arg-type]
        if isinstance(part, Incoherent):
            return Incoherent(tiled(part.index), part.thickness_nm / scale)
        if not isinstance(part, Layers):
            return replace(part, above=tiled(part.above), below=tiled(part.below), rms_nm=part.rms_nm / scale)
        if isinstance(part.index, Blend):
            return replace(part, index=replace(part.index, table=np.tile(part.index.table, copies)))
        return part if part.index.ndim == 1 else replace(part, index=np.asarray(tiled(part.index)))

    return Stack(tuple(map(copied, stack.parts)), tiled(stack.ambient), tiled(stack.substrate))  # type: ignore[arg-type]
