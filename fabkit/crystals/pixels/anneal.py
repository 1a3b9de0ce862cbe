"""Simulated annealing of a binary cell by pixel flips, within the design rules.

First-order perturbation theory ranks the possible flips, and only the promising ones are solved. Pixels that
symmetry ties together form an orbit, and a design, `bits`, has one boolean for each orbit. A move is a small
set of orbits that can be flipped together without breaking a rule.

The numerical settings here are heuristics. They affect how quickly the search finds a good cell, but not the
accuracy of the verified result.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from fabkit.core.arrays import Bools, Floats
from fabkit.crystals.pixels.grey import Sketch, gradient_ascent, resample_sketch
from fabkit.crystals.pixels.problem import Candidate, PixelProblem, pixel_text, raster_of
from fabkit.crystals.pixels.rules import OrbitRules, rules_at
from fabkit.crystals.pixels.scoring import EdgeModes, GapScorer
from fabkit.crystals.pixels.symmetry import SUPERGROUPS, Orbits, inversion_centres, is_hexagonal, orbits_of
from fabkit.spec.pixel_search import Symmetry

_COARSE_GRID = 16
"""The minimum number of TE grid points along the cell, for gaps up to the fifth band. Fewer points are
faster, but give the search larger errors to exploit.
"""
_FINE_GRID = 30
"""The same when annealing from a verified cell, where smaller differences must be resolved."""
_MAX_PROPOSALS = 6
"""The most valid designs that are compared for one step. A higher limit takes more rule checks, and a
lower one wastes solves on poor designs."""
_MAX_BLUR_ATTEMPTS = 8
"""The most attempts to turn a greyscale cell into a design that needs little repair."""
_MAX_REPAIRED_FRACTION = 0.15
"""A repair that flips less than this fraction of the orbits is taken to preserve the design."""
_TEMPERATURE_SCALE = 0.25
"""The initial temperature, roughly, in units of a typical move's effect on a gap edge. A hotter walk escapes
local optima more easily, but refines them less.
"""


def scorer_for(problem: PixelProblem, start: Candidate) -> GapScorer:
    """Return a scorer for cells like `start`. If that is verified, it has a finer grid and is calibrated."""
    grid = (_FINE_GRID if start.edges else _COARSE_GRID) * math.sqrt(max(1, max(start.below.values()) / 5))
    points = max(math.ceil(grid / start.size), 2 if start.edges else 1)
    raster = raster_of(problem.lattice, start.size, start.centre, points)
    return GapScorer(problem, raster, start.below, start.middle, start.edges)


def pixelate(
    problem: PixelProblem, source: Sketch, steps: int, rng: np.random.Generator
) -> tuple[Candidate, int]:
    """Turn a sketch into a binary cell that obeys the design rules, and anneal it, in `steps` solves.

    The symmetry, the inversion centre and the threshold are drawn at random, and up to half of the steps go
    to gradient ascent on the search's own pixels. Return the best cell and the number of cells solved.
    """
    shared = [name for name in SUPERGROUPS[problem.symmetry] if source.symmetry in SUPERGROUPS[name]]
    # A sixfold axis is only approximate on pixels, so it is imposed only if the problem asks for it.
    exact = [name for name in shared if name == problem.symmetry or not is_hexagonal(problem.lattice, name)]
    symmetry = exact[rng.integers(len(exact))]
    centres = inversion_centres(problem.lattice, symmetry, problem.size)
    centre = centres[rng.integers(len(centres))]
    orbits = orbits_of(problem.lattice, symmetry, problem.size, centre)
    grey = orbits.means(resample_sketch(problem, source, symmetry, centre, rng))
    start = Candidate("0" * problem.size**2, centre, symmetry, source.below, source.middle, source.middle)
    scorer = scorer_for(problem, start)

    threshold, middle = rng.uniform(0.35, 0.75), source.middle
    if grey_steps := int(steps * rng.uniform(0, 0.5)):
        modes = gradient_ascent(scorer, orbits, grey, grey_steps, (0.2, 0.15), threshold)
        grey, middle = orbits.bits(modes.grey), modes.middle
    bits = _binarize(rules_at(problem, orbits, middle), grey, threshold, rng)
    return _anneal_flips(scorer, start, bits, steps, 0.5, rng), scorer.evaluations


def anneal(
    problem: PixelProblem, start: Candidate, steps: int, rng: np.random.Generator
) -> tuple[Candidate, int]:
    """Anneal from `start` in `steps` solves, and return the best cell and the number of cells solved.

    Four runs in ten keep the cell's own symmetry, and the others relax it to that of the problem.
    """
    symmetry: Symmetry = start.symmetry if rng.random() < 0.4 else problem.symmetry
    orbits = orbits_of(problem.lattice, symmetry, start.size, start.centre)
    scorer, temperature_factor = scorer_for(problem, start), rng.uniform(0.3, 1.5)
    start = replace(start, symmetry=symmetry)
    best = _anneal_flips(scorer, start, orbits.bits(start.solid), steps, temperature_factor, rng)
    return best, scorer.evaluations


def _binarize(rules: OrbitRules, grey: Floats, threshold: float, rng: np.random.Generator) -> Bools:
    """Return a design that resembles `grey > threshold` and obeys the design rules.

    Repairing to rules that are much coarser than its features would leave a uniform cell. In that case it is
    blurred and thresholded again at random, until little repair is needed.
    """
    bits, score = grey > threshold, _blur(rules.orbits, grey)
    attempts = []
    for _ in range(_MAX_BLUR_ATTEMPTS):
        repaired = rules.repair(bits, score, bool(rng.random() < 0.6))
        flipped_fraction = np.mean(repaired != bits) if repaired.any() and not repaired.all() else 1.0
        attempts.append((flipped_fraction, repaired))
        if flipped_fraction < _MAX_REPAIRED_FRACTION:
            break
        score = _blur(rules.orbits, grey, rng.uniform(0.06, 0.2))
        bits = score > np.quantile(score, rng.uniform(0.3, 0.8))
    return min(attempts, key=lambda attempt: attempt[0])[1]


def _blur(orbits: Orbits, grey: Floats, sigma: float = 0.05) -> Floats:
    """Return the orbits' values after a periodic Gaussian blur with the standard deviation `sigma` in
    periods.
    """
    sigma_pixels = sigma * len(orbits.labels)
    return orbits.means(ndimage.gaussian_filter(grey[orbits.labels], sigma_pixels, mode="wrap"))


def _anneal_flips(
    scorer: GapScorer,
    start: Candidate,
    bits: Bools,
    steps: int,
    temperature_factor: float,
    rng: np.random.Generator,
) -> Candidate:
    """Return the best cell on a Metropolis walk from `bits`, which ends when `scorer` has made `steps`
    solves.

    `start` gives the symmetry and the gap's bands. The temperature falls linearly to about a tenth.
    """
    problem = scorer.problem
    orbits = orbits_of(problem.lattice, start.symmetry, start.size, start.centre)
    while True:  # The period, and with it the design rules in pixels, follows from the gap.
        best = current = scorer.read(bits[orbits.labels].astype(float))
        rules = rules_at(problem, orbits, current.middle)
        if rules.allows(bits):
            break
        bits = rules.repair(bits, _blur(orbits, bits.astype(float)), tone=True)
        if scorer.evaluations >= steps:
            # No step is left to score the repaired cell, so it gets crossed edges and ranks last.
            pixels, middle = pixel_text(bits[orbits.labels]), current.middle
            return replace(start, pixels=pixels, lower=1.5 * middle, upper=middle / 2, edges=None)

    seen, first = {bits.tobytes()}, scorer.evaluations
    proposer = _MoveProposer(scorer.flips(current), rules, bits, rng)
    for step in range(first, steps):
        cooling = 1.1 - (step - first) / (steps - first)
        temperature = _TEMPERATURE_SCALE * temperature_factor * proposer.scale * cooling
        allowed_loss = temperature * rng.exponential()
        trial = proposer.propose(allowed_loss, seen)
        if trial is None:
            proposer = _MoveProposer(scorer.flips(current), rules, bits, rng)
            continue
        seen.add(trial.tobytes())
        modes = scorer.read(trial[orbits.labels].astype(float), current)
        if modes.width < current.width - allowed_loss:
            continue
        new_rules = rules_at(problem, orbits, modes.middle)
        if new_rules is rules or new_rules.allows(trial):
            current, bits, rules = modes, trial, new_rules
            best = max(best, current, key=lambda modes: modes.width)
            proposer = _MoveProposer(scorer.flips(current), rules, bits, rng)
    return replace(start, pixels=pixel_text(best.grey > 0.5), lower=best.lower, upper=best.upper, edges=None)


class _MoveProposer:
    """Proposes changes to one design, from each move's first-order effect on the modes next to the gap."""

    def __init__(self, edges: EdgeModes, rules: OrbitRules, bits: Bools, rng: np.random.Generator) -> None:
        self._rules, self._bits, self._rng = rules, bits, rng
        self._edges = edges
        self._moves = rules.moves(bits, rng)
        changes = np.pad(rules.orbits.sums(self._edges.changes), ((0, 0), (0, 1)))  # Orbit −1 pads the moves.
        self._changes = changes[:, self._moves].sum(axis=2)
        self.scale = float(np.median(np.abs(self._changes).max(axis=0))) + 1e-9 if len(self._moves) else 0.0
        """The median over the moves of the largest shift that each gives an edge, in ln(a/λ)."""

    def propose(self, allowed_loss: float, seen: set[bytes]) -> Bools | None:
        """Return a valid design a few moves away that is not in `seen`, or None if none is found.

        It is the first whose predicted loss of width is under `allowed_loss`, or else the most promising.
        Each attempt adds more noise to the ranking.
        """
        offers: list[tuple[float, Bools]] = []
        for attempt in range(4 * _MAX_PROPOSALS if len(self._moves) else 0):
            gain, changed = self._combine_moves(0.15 * self.scale * (1 + attempt / 3))
            trial = self._bits.copy()
            trial[changed] ^= True
            if trial.tobytes() not in seen and self._rules.allows(trial, changed):
                offers.append((gain, trial))
                if gain > -allowed_loss or len(offers) == _MAX_PROPOSALS:
                    break
        return max(offers, key=lambda offer: offer[0])[1] if offers else None

    def _combine_moves(self, noise: float) -> tuple[float, np.ndarray]:
        """Choose a set of moves greedily, and return its predicted gain in width and the orbits that it
        flips.

        The ranking is perturbed by Gumbel noise on the scale `noise`, most strongly for the first move. The
        later moves, whose number is geometrically distributed, compensate for its side effects.
        """
        rng, edges, softness = self._rng, self._edges, 0.3 * self.scale
        log_frequencies = edges.log_frequencies
        taken = np.zeros(len(self._bits) + 1, dtype=bool)
        jitter = noise * rng.gumbel(size=len(self._moves))
        width = -math.inf
        for depth in range(rng.geometric(min(0.3, 60 / len(self._bits)))):
            widths = edges.soft_width(log_frequencies[:, None] + self._changes, softness)
            widths[taken[self._moves].any(axis=1)] = -np.inf
            move = np.argmax(widths + jitter * (0.5 if depth else 2))
            if widths[move] == -np.inf or (depth > 1 and widths[move] < width):
                break
            log_frequencies, width = log_frequencies + self._changes[:, move], widths[move]
            taken[self._moves[move]], taken[-1] = True, False
        return float(width - edges.soft_width(edges.log_frequencies, softness)), np.flatnonzero(taken)
