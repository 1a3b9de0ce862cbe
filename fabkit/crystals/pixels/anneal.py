"""Annealing by pixel flips. First-order changes rank the flips, and only the promising ones are solved."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from fabkit.core.arrays import Bools, Floats
from fabkit.crystals.pixels.grey import Sketch, ascend, resampled
from fabkit.crystals.pixels.problem import Candidate, PixelProblem, pixel_text, raster_of
from fabkit.crystals.pixels.rules import OrbitRules, rules_at
from fabkit.crystals.pixels.scoring import Scorer, ScreenedModes
from fabkit.crystals.pixels.symmetry import AT_LEAST, Orbits, centres, is_hexagonal, orbits_of
from fabkit.spec.pixel_search import Symmetry

_ROUGH_GRID, _FINE_GRID = 16, 30
"""The least grid points along the cell for TE, before and after a cell has been verified."""
_TRIES = 6
_BLURRED_TRIES = 8
_LITTLE_MENDING = 0.15
_HEAT = 0.25


def scorer_for(problem: PixelProblem, start: Candidate) -> Scorer:
    """For cells like `start`. If it has been verified, the grid is finer and its errors are taken off."""
    grid = (_FINE_GRID if start.edges else _ROUGH_GRID) * math.sqrt(max(1, max(start.below.values()) / 5))
    points = max(math.ceil(grid / start.size), 2 if start.edges else 1)
    raster = raster_of(problem.lattice, start.size, start.centre, points)
    return Scorer(problem, raster, start.below, start.middle, start.edges)


def develop(
    problem: PixelProblem, source: Sketch, steps: int, generator: np.random.Generator
) -> tuple[Candidate, int]:
    """Turn a sketch into real pixels that keep the rules, and anneal. Also gives the cells scored."""
    shared = [name for name in AT_LEAST[problem.symmetry] if source.symmetry in AT_LEAST[name]]
    exact = [name for name in shared if name == problem.symmetry or not is_hexagonal(problem.lattice, name)]
    symmetry = exact[generator.integers(len(exact))]
    places = centres(problem.lattice, symmetry, problem.size)
    centre = places[generator.integers(len(places))]
    orbits = orbits_of(problem.lattice, symmetry, problem.size, centre)
    grey = orbits.means(resampled(problem, source, symmetry, centre, generator))
    start = Candidate("0" * problem.size**2, centre, symmetry, source.below, source.middle, source.middle)
    scorer = scorer_for(problem, start)

    threshold, middle = generator.uniform(0.35, 0.75), source.middle
    if grey_steps := int(steps * generator.uniform(0, 0.5)):
        reading = ascend(scorer, orbits, grey, grey_steps, (0.2, 0.15), threshold)
        grey, middle = orbits.bits(reading.grey), reading.middle
    bits = _within_rules(rules_at(problem, orbits, middle), grey, threshold, generator)
    return _anneal_flips(problem, scorer, start, orbits, bits, steps, 0.5, generator), scorer.evaluations


def anneal(
    problem: PixelProblem, start: Candidate, steps: int, generator: np.random.Generator
) -> tuple[Candidate, int]:
    """Anneal from a cell, now and then keeping a higher symmetry that it has. Also gives the cells scored."""
    symmetry: Symmetry = start.symmetry if generator.random() < 0.4 else problem.symmetry
    orbits = orbits_of(problem.lattice, symmetry, start.size, start.centre)
    scorer, heat = scorer_for(problem, start), generator.uniform(0.3, 1.5)
    start = replace(start, symmetry=symmetry)
    found = _anneal_flips(problem, scorer, start, orbits, orbits.bits(start.solid), steps, heat, generator)
    return found, scorer.evaluations


def _within_rules(rules: OrbitRules, grey: Floats, threshold: float, generator: np.random.Generator) -> Bools:
    """A design like `grey` that keeps the rules.

    Rules much coarser than its features would mend it into a blank. It is then blurred, and cut at other
    levels, until it needs little mending.
    """
    bits, score = grey > threshold, _blurred(rules.orbits, grey)
    tries = []
    for _ in range(_BLURRED_TRIES):
        mended = rules.mended(bits, score, bool(generator.random() < 0.6))
        tries.append((np.mean(mended != bits) if mended.any() and not mended.all() else 1.0, mended))
        if tries[-1][0] < _LITTLE_MENDING:
            break
        score = _blurred(rules.orbits, grey, generator.uniform(0.06, 0.2))
        bits = score > np.quantile(score, generator.uniform(0.3, 0.8))
    return min(tries, key=lambda one: one[0])[1]


def _blurred(orbits: Orbits, grey: Floats, periods: float = 0.05) -> Floats:
    spread = periods * len(orbits.labels)
    return orbits.means(ndimage.gaussian_filter(grey[orbits.labels], spread, mode="wrap"))


def _anneal_flips(
    problem: PixelProblem,
    scorer: Scorer,
    start: Candidate,
    orbits: Orbits,
    bits: Bools,
    steps: int,
    heat: float,
    generator: np.random.Generator,
) -> Candidate:
    """The best cell on a walk from `bits`, until `steps` cells have been scored."""
    while True:  # the period, and with it the rules, follows from the gap
        best = here = scorer.read(bits[orbits.labels].astype(float))
        rules = rules_at(problem, orbits, here.middle)
        if rules.allow(bits):
            break
        bits = rules.mended(bits, _blurred(orbits, bits.astype(float)), tone=True)
        if scorer.evaluations >= steps:  # mended but unscored: give it a gap that ranks last
            pixels = pixel_text(bits[orbits.labels])
            return replace(start, pixels=pixels, lower=1.5 * here.middle, upper=here.middle / 2, edges=None)

    seen, first = {bits.tobytes()}, scorer.evaluations
    choices = _Choices(scorer, here, rules, bits, generator)
    for step in range(first, steps):
        temperature = _HEAT * heat * choices.scale * (1.1 - (step - first) / (steps - first))
        allowed_loss = temperature * generator.exponential()
        trial = choices.propose(allowed_loss, seen)
        if trial is None:
            choices = _Choices(scorer, here, rules, bits, generator)
            continue
        seen.add(trial.tobytes())
        reading = scorer.read(trial[orbits.labels].astype(float), here)
        if reading.width < here.width - allowed_loss:
            continue
        new_rules = rules_at(problem, orbits, reading.middle)
        if new_rules is rules or new_rules.allow(trial):
            here, bits, rules = reading, trial, new_rules
            best = max(best, here, key=lambda reading: reading.width)
            choices = _Choices(scorer, here, rules, bits, generator)
    return replace(start, pixels=pixel_text(best.grey > 0.5), lower=best.lower, upper=best.upper, edges=None)


class _Choices:
    """The moves from one cell, with the change that each is expected to make to each edge of the gap."""

    def __init__(
        self,
        scorer: Scorer,
        here: ScreenedModes,
        rules: OrbitRules,
        bits: Bools,
        generator: np.random.Generator,
    ) -> None:
        self._rules, self._bits, self._generator = rules, bits, generator
        self._edges = scorer.flips(here)
        self._moves = rules.moves(bits, generator)
        changes = np.pad(rules.orbits.sums(self._edges.changes), ((0, 0), (0, 1)))  # orbit −1 is the padding
        self._changes = changes[:, self._moves].sum(axis=2)
        self.scale = float(np.median(np.abs(self._changes).max(axis=0))) + 1e-9 if len(self._moves) else 0.0
        """How far a typical move shifts an edge."""

    def propose(self, allowed_loss: float, seen: set[bytes]) -> Bools | None:
        """A new, allowed design a few moves away: the first that promises enough, or else the likeliest."""
        offers: list[tuple[float, Bools]] = []
        for attempt in range(4 * _TRIES if len(self._moves) else 0):
            gain, changed = self._combine(0.15 * self.scale * (1 + attempt / 3))
            trial = self._bits.copy()
            trial[changed] ^= True
            if trial.tobytes() not in seen and self._rules.allow(trial, changed):
                offers.append((gain, trial))
                if gain > -allowed_loss or len(offers) == _TRIES:
                    break
        return max(offers, key=lambda offer: offer[0])[1] if offers else None

    def _combine(self, noise: float) -> tuple[float, np.ndarray]:
        """One move that is good give or take `noise`, and a few more that best make up for its faults."""
        generator, edges, softness = self._generator, self._edges, 0.3 * self.scale
        logs = edges.logs
        taken = np.zeros(len(self._bits) + 1, dtype=bool)
        scatter = noise * generator.gumbel(size=len(self._moves))
        reached = -math.inf
        for depth in range(generator.geometric(min(0.3, 60 / len(self._bits)))):
            widths = edges.softened(logs[:, None] + self._changes, softness)
            widths[taken[self._moves].any(axis=1)] = -np.inf
            move = np.argmax(widths + scatter * (0.5 if depth else 2))
            if widths[move] == -np.inf or (depth > 1 and widths[move] < reached):
                break
            logs, reached = logs + self._changes[:, move], widths[move]
            taken[self._moves[move]], taken[-1] = True, False
        return float(reached - edges.softened(edges.logs, softness)), np.flatnonzero(taken)
