"""Local optimisation of a cell's gap: gradient ascent on grey values, and then simulated annealing of pixels.

A grey value g from 0 to 1 stands for the permittivity ε^g, where ε is that of the solid. A sketch is such a
greyscale cell on a coarse grid, and gives the search a starting point. Pixels that are equivalent by symmetry
form an orbit, and share one value. A binary design, `bits`, has one boolean for each orbit.

A gap's `middle` is its mid-gap frequency a/λ, and its `width` is the gap-to-midgap ratio. `below` maps each
of its polarisations to the number of the band under it. Cells are scored by a fast, approximate screening
solver. A cell is verified once the converged solver has solved it, and only then has `edges`.

In annealing, a move is a small set of orbits that can be flipped together without breaking a design rule.
First-order perturbation theory ranks the moves, and only the promising ones are solved.

The numerical settings here are heuristics. They affect how quickly the search finds a good cell, but not the
accuracy of the verified result.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from fabkit.core.arrays import Bools, Floats
from fabkit.crystals.pixels.problem import Below, Candidate, PixelProblem, pixel_text, raster_of
from fabkit.crystals.pixels.rules import OrbitRules, rules_at
from fabkit.crystals.pixels.scoring import EdgeModes, GapScorer, ScreenedModes
from fabkit.crystals.pixels.symmetry import (
    SUPERGROUPS,
    Orbits,
    inversion_centres,
    is_hexagonal,
    operations,
    orbits_of,
)
from fabkit.spec.pixel_search import Symmetry

_MAX_LEVEL = 255
"""Grey values are stored as one byte each, from 0 to this."""

_COARSE_GRID = 16
"""The minimum number of TE grid points along the cell, for gaps up to the fifth band. Fewer points are
faster, but give the search larger errors to exploit.
"""
_FINE_GRID = 30
"""The minimum number when annealing from a verified cell, where smaller differences must be resolved."""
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

    Let N be the number of bands under the gap. The grid has 15 pixels a side, or 21 if N > 5. The start is
    Gaussian noise, low-pass filtered at a wavenumber of 0.6 to 1.3 times √(N + 1), in units of 2π/a, which
    leaves about N features. A linear ramp around a random quantile then maps it to grey values, so that 20 to
    60% of the cell is solid.

    The first guess at the mid-gap frequency is 0.6 √(N / (1 + ε/3)), which is roughly where a uniform medium
    that is one third solid has N bands. The step size of the ascent falls from 0.2 to 0.04. If `steps` is 0,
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
        modes = _gradient_ascent(GapScorer(problem, raster, below, middle), orbits, grey, steps, (0.2, 0.04))
        grey, width, middle = orbits.bits(modes.grey), modes.width, modes.middle
    levels = np.rint(_MAX_LEVEL * grey[orbits.labels]).astype(np.uint8).tobytes().hex()
    return Sketch(levels, symmetry, below, width if steps else -2.0, middle)


def _gradient_ascent(
    scorer: GapScorer,
    orbits: Orbits,
    grey: Floats,
    steps: int,
    step_sizes: tuple[float, float],
    threshold: float | None = None,
) -> ScreenedModes:
    """Return the modes of the cell after widening its gap with a variant of the Adam optimiser.

    `grey` holds the initial value of each orbit. The ascent takes `steps` solves, and updates
    `scorer.epsilons` as the mid-gap frequency moves. The step size shrinks geometrically from the first of
    `step_sizes` to the second. The gap's edges are soft maxima over the modes, whose softness in ln(a/λ)
    shrinks from 0.02 to 0.005.

    The running means of the gradient and of its square give the newest value weights of 0.4 and at least 0.2.
    A fifth of the RMS gradient over all orbits is added to the denominator, so that orbits with little effect
    move slowly. With a `threshold`, a term that grows quadratically with the step number pushes the grey
    values away from it, towards 0 or 1.
    """
    modes = scorer.solve(grey[orbits.labels])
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
        modes = scorer.solve(grey[orbits.labels], modes)
    return modes


def _resample_sketch(
    problem: PixelProblem, source: Sketch, target: Candidate, rng: np.random.Generator
) -> Floats:
    """Return a sketch's grey values interpolated onto the pixels of `target`, (size, size).

    The sketch is rotated or reflected, and shifted by half a lattice vector, at random and as far as the
    target's symmetry allows, since each placement is pixelated differently.
    """
    size, grey = problem.size, source.grey
    positions = (np.indices((size, size)).reshape(2, -1).T + 0.5 - np.array(target.centre) / 2) / size
    if target.symmetry == "inversion":
        positions = positions @ rng.choice(operations(problem.lattice, "full")).T
        positions += rng.integers(2, size=2) / 2
    elif target.symmetry == "mirror" or problem.lattice == "square":
        positions += rng.integers(2) / 2
    coordinates = (positions.T + 0.5) * len(grey) - 0.5
    return ndimage.map_coordinates(grey, coordinates, order=1, mode="grid-wrap").reshape(size, size)


def scorer_for(problem: PixelProblem, start: Candidate) -> GapScorer:
    """Return a screening scorer for cells that resemble `start`.

    If `start` is verified, the scorer has a finer grid, with at least two points per pixel, and is calibrated
    against the converged band edges. For a gap above band N > 5, the grid is refined by the factor √(N / 5).
    """
    grid = (_FINE_GRID if start.edges else _COARSE_GRID) * math.sqrt(max(1, max(start.below.values()) / 5))
    points = max(math.ceil(grid / start.size), 2 if start.edges else 1)
    raster = raster_of(problem.lattice, start.size, start.centre, points)
    return GapScorer(problem, raster, start.below, start.middle, start.edges)


def pixelate(
    problem: PixelProblem, source: Sketch, steps: int, rng: np.random.Generator
) -> tuple[Candidate, int]:
    """Turn a sketch into a binary cell that obeys the design rules, and anneal it, in `steps` solves.

    The symmetry, the inversion centre and the grey threshold for solid (0.35 to 0.75) are drawn at random. Up
    to half of the steps go to gradient ascent on the problem's own pixel grid, and the rest to annealing at
    half the standard temperature. Return the best cell and the number of cells solved.
    """
    shared = [name for name in SUPERGROUPS[problem.symmetry] if source.symmetry in SUPERGROUPS[name]]
    # A sixfold axis is only approximate on pixels, so it is imposed only if the problem asks for it.
    exact = [name for name in shared if name == problem.symmetry or not is_hexagonal(problem.lattice, name)]
    symmetry = exact[rng.integers(len(exact))]
    centres = inversion_centres(problem.lattice, symmetry, problem.size)
    centre = centres[rng.integers(len(centres))]
    orbits = orbits_of(problem.lattice, symmetry, problem.size, centre)
    start = Candidate("0" * problem.size**2, centre, symmetry, source.below, source.middle, source.middle)
    grey = orbits.means(_resample_sketch(problem, source, start, rng))
    scorer = scorer_for(problem, start)

    threshold, middle = rng.uniform(0.35, 0.75), source.middle
    if grey_steps := int(steps * rng.uniform(0, 0.5)):
        modes = _gradient_ascent(scorer, orbits, grey, grey_steps, (0.2, 0.15), threshold)
        grey, middle = orbits.bits(modes.grey), modes.middle
    bits = _binarize(rules_at(problem, orbits, middle), grey, threshold, rng)
    start = replace(start, pixels=pixel_text(bits[orbits.labels]))
    return _anneal_flips(scorer, start, steps, 0.5, rng), scorer.evaluations


def anneal(
    problem: PixelProblem, start: Candidate, steps: int, rng: np.random.Generator
) -> tuple[Candidate, int]:
    """Anneal from `start` in `steps` solves, and return the best cell and the number of cells solved.

    With a probability of 0.4 the cell keeps its own symmetry, and otherwise only that which the problem
    requires. The temperature is a random 0.3 to 1.5 times the standard one, so that repeated runs differ.
    """
    symmetry: Symmetry = start.symmetry if rng.random() < 0.4 else problem.symmetry
    scorer, temperature_factor = scorer_for(problem, start), rng.uniform(0.3, 1.5)
    best = _anneal_flips(scorer, replace(start, symmetry=symmetry), steps, temperature_factor, rng)
    return best, scorer.evaluations


def _binarize(rules: OrbitRules, grey: Floats, threshold: float, rng: np.random.Generator) -> Bools:
    """Return a design that resembles `grey > threshold` and obeys the design rules.

    Each repair adds solid with a probability of 0.6, and otherwise adds air. If the minimum feature size is
    much larger than the design's features, a repair would leave a uniform cell. The cell is then blurred by
    0.06 to 0.2 periods and thresholded again, at a random solid fraction of 20 to 70%, until little repair is
    needed. The attempt that needed the least repair is returned.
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
    """Return the orbits' values after a periodic Gaussian blur of standard deviation `sigma` periods."""
    sigma_pixels = sigma * len(orbits.labels)
    return orbits.means(ndimage.gaussian_filter(grey[orbits.labels], sigma_pixels, mode="wrap"))


def _anneal_flips(
    scorer: GapScorer, start: Candidate, steps: int, temperature_factor: float, rng: np.random.Generator
) -> Candidate:
    """Return the best cell on a Metropolis walk from `start`, which keeps its symmetry and its gap's bands.

    `start` is first repaired if it breaks a design rule. The walk ends when `scorer` has made about `steps`
    solves in total. The temperature is `temperature_factor` · `_TEMPERATURE_SCALE` times a typical move's
    effect on a gap edge, times a factor that falls linearly from 1.1 to 0.1. A trial is accepted if it
    narrows the gap by less than an exponentially distributed amount whose mean is the temperature.
    """
    problem = scorer.problem
    orbits = orbits_of(problem.lattice, start.symmetry, start.size, start.centre)
    bits = orbits.bits(start.solid)
    while True:  # The period, and with it the design rules in pixels, follows from the gap.
        best = current = scorer.solve(bits[orbits.labels].astype(float))
        rules = rules_at(problem, orbits, current.middle)
        if rules.allows(bits):
            break
        bits = rules.repair(bits, _blur(orbits, bits.astype(float)), tone=True)
        if scorer.evaluations >= steps:
            # No step is left to score the repaired cell, so it gets a width of −100% and ranks last.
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
        modes = scorer.solve(trial[orbits.labels].astype(float), current)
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

        Designs are drawn until one is predicted to narrow the gap by less than `allowed_loss`, or until there
        are `_MAX_PROPOSALS`, and the most promising is returned. The noise in the ranking of the moves starts
        at 0.15 times `scale`, and grows with each attempt so that the proposals differ.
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
        """Choose moves greedily, and return their predicted gain in width and the orbits that they flip.

        The ranking is perturbed by Gumbel noise, whose scale is 2 · `noise` for the first move and `noise` /
        2 for the later ones, which compensate for the first move's side effects. The limit on the number of
        moves is geometrically distributed, with a mean of 3.3 or, if that is more, one move per 60 orbits.
        From the third move on, the choice stops at a move that would narrow the gap.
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
