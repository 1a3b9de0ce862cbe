"""Gradient ascent of the gap width on greyscale cells, which gives the search its starting points.

A grey value g from 0 to 1 stands for the permittivity ε^g. A sketch is such a cell on a coarse grid. Pixels
that symmetry ties together form an orbit, and share one value. The numerical settings here are heuristics;
they affect how quickly the search finds a good cell, but not the accuracy of the verified result.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fabkit.core.arrays import Floats
from fabkit.crystals.pixels.problem import Below, PixelProblem, raster_of
from fabkit.crystals.pixels.scoring import GapScorer, ScreenedModes
from fabkit.crystals.pixels.symmetry import Orbits, operations, orbits_of
from fabkit.spec.pixel_search import Symmetry

_MAX_LEVEL = 255
"""Grey values are stored as one byte each, from 0 to this."""


@dataclass(frozen=True)
class Sketch:
    """A greyscale cell that is symmetric about its central pixel, in a form that a checkpoint can store.

    `levels` holds two hexadecimal digits for each pixel. `width` and `middle` are the relative width and the
    central a/λ of the gap above the bands `below`.
    """

    levels: str
    symmetry: Symmetry
    below: Below
    width: float
    middle: float

    @property
    def grey(self) -> Floats:
        """The grey values, (size, size)."""
        levels = np.frombuffer(bytes.fromhex(self.levels), np.uint8)
        return levels.reshape(math.isqrt(len(levels)), -1) / _MAX_LEVEL


def random_sketch(
    problem: PixelProblem, below: Below, symmetry: Symmetry, steps: int, rng: np.random.Generator
) -> Sketch:
    """Return a sketch after `steps` of gradient ascent from a smooth random cell.

    The start is Gaussian noise, filtered to leave about as many features as there are bands under the gap,
    and cut softly so that 20 to 60% of it is solid. Higher gaps get a finer grid. The first guess at the
    mid-gap frequency follows the free-photon count of bands, for a cell that is a third solid. With no steps,
    the sketch gets the lowest possible width, −2.
    """
    bands = max(below.values())
    size = 15 if bands <= 5 else 21
    orbits = orbits_of(problem.lattice, symmetry, size, (size, size))
    raster = raster_of(problem.lattice, size, (size, size), 1)
    wavenumbers = np.linalg.norm(raster.grid_indices @ raster.reciprocal, axis=1).reshape(size, size)
    low_pass = np.exp(-((wavenumbers / (rng.uniform(0.6, 1.3) * math.sqrt(bands + 1))) ** 2))
    noise = orbits.means(np.fft.ifft2(np.fft.fft2(rng.normal(size=(size, size))) * low_pass).real)
    level = np.quantile(noise[orbits.labels], rng.uniform(0.4, 0.8))
    grey = np.clip(0.5 + 0.8 * (noise - level) / noise.std(), 0, 1)

    middle = math.sqrt(bands / (1 + problem.epsilon / 3)) * 0.6
    if steps:
        modes = gradient_ascent(GapScorer(problem, raster, below, middle), orbits, grey, steps, (0.2, 0.04))
        grey, width, middle = orbits.bits(modes.grey), modes.width, modes.middle
    levels = np.rint(_MAX_LEVEL * grey[orbits.labels]).astype(np.uint8).tobytes().hex()
    return Sketch(levels, symmetry, below, width if steps else -2.0, middle)


def gradient_ascent(
    scorer: GapScorer,
    orbits: Orbits,
    grey: Floats,
    steps: int,
    step_sizes: tuple[float, float],
    threshold: float | None = None,
) -> ScreenedModes:
    """Return the modes of the cell after widening its gap with the Adam optimiser, in `steps` solves.

    `grey` holds a value for each orbit. The step size shrinks geometrically from the first of `step_sizes` to
    the second, and the softness of the gap's edges from 0.02 to 0.005. With a `threshold`, the grey values
    are pushed away from it with growing force, towards 0 or 1.
    """
    modes = scorer.read(grey[orbits.labels])
    momentum, mean_square = np.zeros((2, len(grey)))
    for step in range(1, steps):
        fraction = step / steps
        edges = scorer.slopes(modes)
        gradient = orbits.means(edges.gradient(0.02 * 0.25**fraction))
        momentum += 0.4 * (gradient - momentum)
        mean_square += max(0.2, 1 / step) * (gradient**2 - mean_square)
        direction = momentum / (np.sqrt(mean_square) + 0.2 * np.sqrt(mean_square.mean()) + 1e-12)
        if threshold is not None:
            direction += 3 * fraction**2 * (grey - threshold)
        step_size = step_sizes[0] * (step_sizes[1] / step_sizes[0]) ** fraction
        grey = np.clip(grey + step_size * 1.5 * direction, 0, 1)
        scorer.epsilons = scorer.problem.epsilons(modes.middle)
        modes = scorer.read(grey[orbits.labels], modes)
    return modes


def resample_sketch(
    problem: PixelProblem,
    source: Sketch,
    symmetry: Symmetry,
    centre: tuple[int, int],
    rng: np.random.Generator,
) -> Floats:
    """Return a sketch's grey values interpolated onto the search's pixels, (size, size).

    It is rotated and shifted at random, as far as `symmetry` allows, since each placement is pixelated
    differently. `centre` is the inversion centre, in half pixels.
    """
    size, grey = problem.size, source.grey
    positions = (np.indices((size, size)).reshape(2, -1).T + 0.5 - np.array(centre) / 2) / size
    if symmetry == "inversion":
        positions = positions @ rng.choice(operations(problem.lattice, "full")).T
        positions += rng.integers(2, size=2) / 2
    elif symmetry == "mirror" or problem.lattice == "square":
        positions += rng.integers(2) / 2
    coordinates = (positions.T + 0.5) * len(grey) - 0.5
    return ndimage.map_coordinates(grey, coordinates, order=1, mode="grid-wrap").reshape(size, size)
