"""Which cells can be made, and the smallest changes that keep them so."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import ndimage

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.crystals.pixels.problem import Candidate, PixelProblem
from fabkit.crystals.pixels.symmetry import Orbits
from fabkit.masks.pixel_rules import pixel_rules

PERIOD_STEP = 1.004
"""Periods are rounded down to powers of this, so that few sets of rules need be built."""
_MOVES = (30, 300)
_MOST_CHECKS = 60_000
"""Rules that span many pixels have many patterns. Fewer moves are then drawn up, within `_MOVES`."""


@dataclass(frozen=True, eq=False)
class OrbitRules:
    """The rules at one period, for designs that have one bit for each of `orbits`."""

    orbits: Orbits
    offsets: Ints
    tones: Bools
    connected: bool

    @cached_property
    def _tables(self) -> tuple[Ints, Ints, Ints, Bools]:
        return np.tile(self.orbits.labels, (3, 3)), self.orbits.members, self.offsets, self.tones

    def allow(self, bits: Bools, changed: Ints | None = None) -> bool:
        """Whether a design can be made. If one that could has only `changed` orbits flipped, say so."""
        from fabkit.crystals.pixels.mending import mend

        queue = np.arange(len(bits)) if changed is None else changed
        if mend(bits, *self._tables, True, np.zeros(len(bits)), queue, len(queue)) < 0:
            return False
        return not self.connected or is_one_piece(bits[self.orbits.labels])

    def mended(self, bits: Bools, grey: Floats, tone: bool) -> Bools:
        """The design with solid added (if `tone`) or taken away until it is allowed. `grey` says where."""
        from fabkit.crystals.pixels.mending import mend

        bits, count = bits.copy(), len(bits)
        while True:
            queue = np.tile(np.arange(count), 2)
            mend(bits, *self._tables, tone, grey if tone else -grey, queue, count)
            if not self.connected or is_one_piece(bits[self.orbits.labels]):
                return bits
            air = np.flatnonzero(~bits)
            bits[air[np.argsort(-grey[air], kind="stable")[: 1 + count // 100]]] = tone = True

    def moves(self, bits: Bools, generator: np.random.Generator) -> Ints:
        """Small changes that keep the rules on width, space and corners: rows of orbits, padded with −1.

        Each starts at an edge of the solid, or now and then elsewhere, which opens a hole or seeds an island.
        """
        from fabkit.crystals.pixels.mending import mended_flips

        solid = bits[self.orbits.labels]
        at_edge = ndimage.correlate(solid.astype(np.int8), _SIDES, mode="wrap") != 0
        chosen = (self.orbits.sums(at_edge) > 0) | (generator.random(len(bits)) < 8 / len(bits))
        count = int(np.clip(_MOST_CHECKS // len(self.offsets), *_MOVES))
        firsts = generator.permutation(np.flatnonzero(chosen))[:count]
        moves = np.full((len(firsts), 2, 3 + min(len(self.offsets) // 4, len(solid) // 2)), -1)
        moves[..., 0] = firsts[:, None]
        mended_flips(bits, *self._tables, generator.random(len(bits)), moves)
        return moves[moves[..., 0] >= 0]


_SIDES = np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]])


@lru_cache(maxsize=256)
def _rules(problem: PixelProblem, orbits: Orbits, period_nm: float) -> OrbitRules:
    rules = pixel_rules(problem.vectors, orbits.labels.shape, period_nm, problem.process)
    return OrbitRules(orbits, rules.offsets, rules.tones, problem.connected)


def rules_at(problem: PixelProblem, orbits: Orbits, middle: float) -> OrbitRules:
    """The rules for a cell whose gap is centred on a/λ = `middle`."""
    period_nm = problem.period_at(middle)
    if period_nm is None or problem.process is None:
        period_nm = 1.0
    elif problem.wavelength_nm:
        period_nm = PERIOD_STEP ** math.floor(math.log(period_nm, PERIOD_STEP) - 0.25)
    return _rules(problem, orbits, period_nm)


def can_be_made(problem: PixelProblem, cell: Candidate) -> bool:
    """Whether a cell keeps the rules at the very period that its gap gives it, rounded as the mask will."""
    period_nm = problem.period_at(cell.middle) or 1.0
    if problem.process is not None:
        period_nm -= problem.process.mask.grid_nm / 2 if problem.wavelength_nm else 0
    rules = pixel_rules(problem.vectors, cell.solid.shape, period_nm, problem.process)
    return rules.passes(cell.solid) and (not problem.connected or is_one_piece(cell.solid))


def is_one_piece(solid: Bools) -> bool:
    """Whether all the solid of the endless crystal is joined, side to side, by paths within 3 × 3 cells."""
    size = len(solid)
    pieces = ndimage.label(np.tile(solid, (3, 3)))[0].reshape(3, size, 3, size)
    here = pieces[1, :, 1][solid]
    if not len(here) or (here != here[0]).any():
        return False
    return bool((pieces[2, :, 1] == here[0]).any() and (pieces[1, :, 2] == here[0]).any())
