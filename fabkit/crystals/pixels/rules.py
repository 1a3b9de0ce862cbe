"""The design rules of a pixel cell: whether it can be fabricated, and which small changes keep it so.

The rules on minimum width, minimum space and corner contacts are forbidden patterns of five pixels. A pixel's
value, or tone, is True for solid and False for air. Pixels that are equivalent by symmetry form an orbit, and
a design, `bits`, has one such value for each orbit. The compiled kernels are imported on use, so that
checking a spec does not load numba.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import ndimage

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.crystals.pixels.problem import Candidate, PixelProblem
from fabkit.crystals.pixels.symmetry import Orbits
from fabkit.masks.checks.pixel_rules import pixel_rules

_PERIOD_STEP = 1.004
"""Periods are rounded down to a power of this ratio, so that cells with similar gaps share a set of rules.
That makes the rules up to 0.5% stricter than necessary; a smaller ratio would build more sets.
"""
_MOVE_COUNT_RANGE = (30, 300)
"""Heuristic bounds on the number of orbits from which `OrbitRules.moves` starts a move. More orbits give a
better choice of moves, but take longer.
"""
_MAX_PATTERN_CHECKS = 60_000
"""Within those bounds, the number of starting orbits is this budget divided by the number of forbidden
patterns, which is large if a rule spans many pixels.
"""


@dataclass(frozen=True, eq=False)
class OrbitRules:
    """The design rules at one period.

    `offsets` (patterns, 5, 2) and `tones` (patterns, 5) hold the positions and the values of the pixels of
    each forbidden pattern. If `connected` is set, the solid must also form one piece.
    """

    orbits: Orbits
    offsets: Ints
    tones: Bools
    connected: bool

    @cached_property
    def _tables(self) -> tuple[Ints, Ints, Ints, Bools]:
        """The arguments `labels`, `members`, `offsets` and `tones` of the compiled kernels."""
        return np.tile(self.orbits.labels, (3, 3)), self.orbits.members, self.offsets, self.tones

    def allows(self, bits: Bools, changed: Ints | None = None) -> bool:
        """Return whether a design obeys the rules.

        If it differs from a valid design only in the orbits `changed`, only their surroundings are checked.
        The repair kernel is given a queue that is already full, so it fails at the first violation without
        changing `bits`.
        """
        from fabkit.crystals.pixels.mending import repair_orbits

        queue = np.arange(len(bits)) if changed is None else changed
        if repair_orbits(bits, *self._tables, True, np.zeros(len(bits)), queue, len(queue)) < 0:
            return False
        return not self.connected or is_connected(bits[self.orbits.labels])

    def repair(self, bits: Bools, grey: Floats, tone: bool) -> Bools:
        """Return a copy of the design with solid (if `tone`) or air added until it obeys the rules.

        `grey` holds each orbit's preference for being solid: solid is added where it is highest, and air
        where it is lowest. If the solid must be connected and is not, solid is added whatever `tone` is, to
        about 1% of the orbits at a time.
        """
        from fabkit.crystals.pixels.mending import repair_orbits

        bits, count = bits.copy(), len(bits)
        while True:
            queue = np.tile(np.arange(count), 2)
            repair_orbits(bits, *self._tables, tone, grey if tone else -grey, queue, count)
            if not self.connected or is_connected(bits[self.orbits.labels]):
                return bits
            air = np.flatnonzero(~bits)
            bits[air[np.argsort(-grey[air], kind="stable")[: 1 + count // 100]]] = tone = True

    def moves(self, bits: Bools, rng: np.random.Generator) -> Ints:
        """Return moves: small sets of orbits that can be flipped without creating a forbidden pattern.

        Each row is one move, padded with −1. Moves start at the boundary of the solid, and at about eight
        random orbits elsewhere, which open a new hole or start a separate piece of solid. A move has at most
        3 + min(patterns / 4, size / 2) orbits, since coarser rules need larger moves. Connectivity is not
        checked.
        """
        from fabkit.crystals.pixels.mending import complete_moves

        solid = bits[self.orbits.labels]
        at_edge = ndimage.laplace(solid.astype(np.int8), mode="wrap") != 0
        chosen = (self.orbits.sums(at_edge) > 0) | (rng.random(len(bits)) < 8 / len(bits))
        count = int(np.clip(_MAX_PATTERN_CHECKS // len(self.offsets), *_MOVE_COUNT_RANGE))
        firsts = rng.permutation(np.flatnonzero(chosen))[:count]
        moves = np.full((len(firsts), 2, 3 + min(len(self.offsets) // 4, len(solid) // 2)), -1)
        moves[..., 0] = firsts[:, None]
        complete_moves(bits, *self._tables, rng.random(len(bits)), moves)
        return moves[moves[..., 0] >= 0]


@lru_cache(maxsize=256)
def _cached_rules(problem: PixelProblem, orbits: Orbits, period_nm: float) -> OrbitRules:
    """Return the rules at this period. Building their patterns is costly, so they are cached."""
    rules = pixel_rules(problem.vectors, orbits.labels.shape, period_nm, problem.process)
    return OrbitRules(orbits, rules.offsets, rules.tones, problem.connected)


def rules_at(problem: PixelProblem, orbits: Orbits, middle: float) -> OrbitRules:
    """Return the rules for a cell whose gap is centred on a/λ = `middle`, which may set its period.

    A period that follows from the gap is lowered by a quarter of a `_PERIOD_STEP`, as a margin, and then
    rounded down to a whole step. Without a mask no rule depends on the period, so 1 nm stands in for it.
    """
    period_nm = problem.period_at(middle)
    if period_nm is None or problem.process is None:
        period_nm = 1.0
    elif problem.wavelength_nm:
        period_nm = _PERIOD_STEP ** math.floor(math.log(period_nm, _PERIOD_STEP) - 0.25)
    return _cached_rules(problem, orbits, period_nm)


def is_fabricable(problem: PixelProblem, cell: Candidate) -> bool:
    """Return whether a cell obeys the rules at its own period.

    A period that follows from the gap is reduced by half a step of the mask's grid, to allow for rounding.
    """
    period_nm = problem.period_at(cell.middle) or 1.0
    if problem.process is not None:
        period_nm -= problem.process.mask.grid_nm / 2 if problem.wavelength_nm else 0
    rules = pixel_rules(problem.vectors, cell.solid.shape, period_nm, problem.process)
    return rules.passes(cell.solid) and (not problem.connected or is_connected(cell.solid))


def is_connected(solid: Bools) -> bool:
    """Return whether the solid of the infinite crystal is one connected piece.

    In a block of 3 × 3 cells, all the solid of the central cell must belong to one piece, which must also
    reach the next cell along each lattice vector. Pixels are joined only through their sides.
    """
    size = len(solid)
    pieces = ndimage.label(np.tile(solid, (3, 3)))[0].reshape(3, size, 3, size)
    central = pieces[1, :, 1][solid]
    if not len(central) or (central != central[0]).any():
        return False
    return bool((pieces[2, :, 1] == central[0]).any() and (pieces[1, :, 2] == central[0]).any())
