"""Gradient ascent on grey cells: from a random sketch on a coarse grid to the first cell of real pixels."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fabkit.core.arrays import Floats
from fabkit.crystals.pixels.problem import Below, PixelProblem, raster_of
from fabkit.crystals.pixels.scoring import Scorer, ScreenedModes
from fabkit.crystals.pixels.symmetry import Orbits, operations, orbits_of
from fabkit.spec.pixel_search import Symmetry

_LEVELS = 255


@dataclass(frozen=True)
class Sketch:
    """A grey cell, symmetric about its middle pixel. `levels` holds two hexadecimal digits for each pixel."""

    levels: str
    symmetry: Symmetry
    below: Below
    width: float
    middle: float

    @property
    def grey(self) -> Floats:
        levels = np.frombuffer(bytes.fromhex(self.levels), np.uint8)
        return levels.reshape(math.isqrt(len(levels)), -1) / _LEVELS


def sketch(
    problem: PixelProblem, below: Below, symmetry: Symmetry, steps: int, generator: np.random.Generator
) -> Sketch:
    """Climb from a smooth random cell, with about as many features as there are bands under the gap."""
    bands = max(below.values())
    size = 15 if bands <= 5 else 21
    orbits = orbits_of(problem.lattice, symmetry, size, (size, size))
    raster = raster_of(problem.lattice, size, (size, size), 1)
    lengths = np.linalg.norm(raster.grid_indices @ raster.reciprocal, axis=1).reshape(size, size)
    spectrum = np.exp(-((lengths / (generator.uniform(0.6, 1.3) * math.sqrt(bands + 1))) ** 2))
    noise = orbits.means(np.fft.ifft2(np.fft.fft2(generator.normal(size=(size, size))) * spectrum).real)
    level = np.quantile(noise[orbits.labels], generator.uniform(0.4, 0.8))
    grey = np.clip(0.5 + 0.8 * (noise - level) / noise.std(), 0, 1)

    middle = math.sqrt(bands / (1 + problem.epsilon / 3)) * 0.6
    if steps:
        reading = ascend(Scorer(problem, raster, below, middle), orbits, grey, steps, (0.2, 0.04))
        grey, width, middle = orbits.bits(reading.grey), reading.width, reading.middle
    levels = np.rint(_LEVELS * grey[orbits.labels]).astype(np.uint8).tobytes().hex()
    return Sketch(levels, symmetry, below, width if steps else -2.0, middle)


def ascend(
    scorer: Scorer,
    orbits: Orbits,
    grey: Floats,
    steps: int,
    strides: tuple[float, float],
    threshold: float | None = None,
) -> ScreenedModes:
    """Widen the gap by Adam's rule, with strides that shrink from the first of `strides` to the second.

    With a `threshold`, greys are driven ever harder away from it, to 0 or 1.
    """
    reading = scorer.read(grey[orbits.labels])
    drift, power = np.zeros((2, len(grey)))
    for step in range(1, steps):
        share = step / steps
        edges = scorer.slopes(reading)
        gradient = orbits.means(edges.gradient(0.02 * 0.25**share))
        drift += 0.4 * (gradient - drift)
        power += max(0.2, 1 / step) * (gradient**2 - power)
        direction = drift / (np.sqrt(power) + 0.2 * np.sqrt(power.mean()) + 1e-12)
        if threshold is not None:
            direction += 3 * share**2 * (grey - threshold)
        grey = np.clip(grey + strides[0] * (strides[1] / strides[0]) ** share * 1.5 * direction, 0, 1)
        scorer.epsilons = scorer.problem.epsilons(reading.middle)
        reading = scorer.read(grey[orbits.labels], reading)
    return reading


def resampled(
    problem: PixelProblem,
    source: Sketch,
    symmetry: Symmetry,
    centre: tuple[int, int],
    generator: np.random.Generator,
) -> Floats:
    """A sketch on the search's pixels. It is turned and shifted at random, as far as `symmetry` allows,
    since each placing meets the pixels differently."""
    size, grey = problem.size, source.grey
    places = (np.indices((size, size)).reshape(2, -1).T + 0.5 - np.array(centre) / 2) / size
    if symmetry == "inversion":
        places = places @ generator.choice(operations(problem.lattice, "full")).T
        places += generator.integers(2, size=2) / 2
    elif symmetry == "mirror" or problem.lattice == "square":
        places += generator.integers(2) / 2
    coordinates = (places.T + 0.5) * len(grey) - 0.5
    return ndimage.map_coordinates(grey, coordinates, order=1, mode="grid-wrap").reshape(size, size)
