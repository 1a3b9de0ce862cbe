"""A deterministic global least-squares search in the unit cube, for spectra with interference fringes.

A `point` holds the parameters scaled so that 0 and 1 are their bounds, and the *cost* is the mean square
residual. To *descend* is to minimise locally.

Fringes give the cost a narrow valley for every interference order, and almost no slope towards the right one.
The search therefore scans whole lines through the cube, with a step that follows how fast the fringes move
along each line, and starts a local minimisation from the lowest points. The lines pass through the best
minima so far, and through new starting points that fill the cube.

The *envelope* of the residuals is their average over a few broad windows. It has no fringes, so minimising it
moves a stop band to the right place from far away.

The thresholds in this module are heuristics. They decide how the evaluations are spent, and so how likely the
search is to find the global minimum, but not the accuracy of the final fit.
"""

from bisect import insort
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import chain, combinations, count

import numpy as np
from scipy.ndimage import minimum_filter
from scipy.optimize import least_squares

from fabkit.core.arrays import Floats
from fabkit.core.progress import progress
from fabkit.fitting.uncertainty import is_noise

Residuals = Callable[[Floats], Floats]
"""The residuals as a function of a point in the unit cube."""

_DIFFERENCE_STEP = 1e-7
"""The step of finite differences. It is near the square root of the rounding error, where that and the
truncation error balance.
"""
_PHASE_STEP = 1.2
"""The change of the fringes' phase between the points of a scan, in radians. It gives five points per order;
a larger step could jump over a valley.
"""
_MIN_SCAN_POINTS = 8
"""The fewest points on a line across the cube, for directions in which the fringes hardly move."""
_ENVELOPE_WINDOWS = (6, 20, 60, 150)
"""The numbers of windows in successively finer envelopes. Each is about three times the last, so that one's
minimum should lie in the basin of the next.
"""
_NEXT_ORDER_POINTS = 8
"""The number of scan points that is sure to pass the neighbouring order, which lies about five away."""
_CONFIRMING_ROUNDS = 3
"""The rounds without improvement that confirm a minimum whose residuals are large but white. Finding a good
minimum again from a new start counts as this many extra rounds. More would be safer and slower.
"""
_EXACT_COST = 1e-14
"""A mean square residual this small is rounding error, and cannot be improved."""
_IMPROVEMENT = 0.98
"""A cost counts as progress if it is below this fraction of the lowest so far. Smaller gains are ignored."""


@dataclass(frozen=True, eq=False)
class Minimum:
    """A local minimum of the cost, in the unit cube or along a line through it."""

    point: Floats
    cost: float
    """The mean square residual."""


@dataclass(frozen=True)
class Effort:
    """How thoroughly `find_minima` looks for the global minimum."""

    patience: int
    """The number of rounds without a better minimum after which the search ends. With 0, it only minimises
    locally from each start.
    """
    max_scan_points: int
    """The most points that a line scan takes to each side."""


GLOBAL = Effort(patience=12, max_scan_points=3000)
"""For starts that may be anywhere within the bounds. Its scans span up to 600 orders to each side."""
NEARBY = Effort(patience=1, max_scan_points=20)
"""For starts that are known to lie within a few fringe orders."""
DESCENT = Effort(patience=0, max_scan_points=0)
"""For starts that are known to lie in the right valley."""


def jacobian(residuals: Residuals, point: Floats, at_point: Floats | None = None) -> Floats:
    """Return the finite-difference Jacobian, of shape (residuals, parameters), without leaving the cube.

    The differences are central, or one-sided if the residuals `at_point` are given.
    """
    columns = []
    for axis, step in enumerate(_DIFFERENCE_STEP * np.eye(len(point))):
        if at_point is None:
            ahead, behind = (point + step).clip(0, 1), (point - step).clip(0, 1)
            columns.append((residuals(ahead) - residuals(behind)) / (ahead - behind)[axis])
        else:
            sign = -1 if point[axis] > 0.5 else 1
            columns.append((residuals(point + sign * step) - at_point) / (sign * _DIFFERENCE_STEP))
    return np.column_stack(columns)


def minimize_locally(
    residuals: Residuals, start: Floats, tolerance: float = 1e-3, steps: int = 20
) -> Minimum:
    """Return the local minimum that SciPy's trust-region least squares reaches from `start`.

    It stops when the cost falls by less than the fraction `tolerance`, or after `steps` evaluations.
    """
    point = start.clip(1e-7, 1 - 1e-7)
    last: dict[bytes, Floats] = {}

    def cached_residuals(shift: Floats) -> Floats:
        last.clear()
        return last.setdefault(shift.tobytes(), residuals((point + shift).clip(0, 1)))

    # SciPy's first trust region is as large as the start's norm, so the start is made the origin.
    with np.errstate(all="ignore"):
        result = least_squares(
            cached_residuals,
            np.zeros(len(point)),
            lambda shift: jacobian(residuals, (point + shift).clip(0, 1), last.get(shift.tobytes())),
            bounds=(-point, 1 - point),
            x_scale="jac",
            ftol=tolerance,
            xtol=1e-12,
            gtol=1e-15,
            max_nfev=steps,
        )
    return Minimum((point + result.x).clip(0, 1), float(np.mean(result.fun**2)))


def find_minima(
    residuals: Residuals, starts: Sequence[Floats], budget: int, close_rms: float, effort: Effort
) -> list[Minimum]:
    """Return the distinct local minima that are found in about `budget` evaluations, lowest first.

    Each round scans lines through the best minimum, and then tries one new start. The search ends early when
    the scans find nothing better, and the best minimum is exact, or leaves only white noise, or has survived
    `effort.patience` rounds. A minimum with an RMS below `close_rms` is probably the right one, so worse
    minima are then not explored, and a new start that finds it again counts for several rounds. With a larger
    RMS, white residuals end the search only after `_CONFIRMING_ROUNDS`.
    """
    state = _SearchState(residuals, budget)
    for start in starts:
        state.descend(start)
    if effort is GLOBAL and not state.leaves_noise(state.minima[0]):
        state.descend_by_envelope(starts[0])
    new_starts = chain(starts[:1], quasirandom_points(len(starts[0])))
    # Around a minimum that leaves only noise, an expensive model looks no further than the next order.
    short_scan = min(effort.max_scan_points, max(_NEXT_ORDER_POINTS, budget // 300))
    lowest_cost, idle = np.inf, 0
    meter = progress("Fitting", budget, may_end_early=True)
    with meter if effort is GLOBAL else nullcontext(lambda *_: None) as update:
        while effort.patience and not state.is_exhausted:
            best = state.minima[0]
            is_close = best.cost < close_rms**2
            if best.cost < _IMPROVEMENT * lowest_cost:
                lowest_cost, idle = best.cost, 0
            update(state.evaluations, f"RMS {np.sqrt(best.cost):.4f}")
            if best not in state.explored:
                state.explore(short_scan if is_close and state.leaves_noise(best) else effort.max_scan_points)
                if state.minima[0].cost < _IMPROVEMENT * lowest_cost:
                    continue
            best = state.minima[0]
            is_final = state.leaves_noise(best) and (best.cost < close_rms**2 or idle >= _CONFIRMING_ROUNDS)
            if is_final or best.cost < _EXACT_COST or idle >= effort.patience:
                break
            found_again = state.restart(next(new_starts), effort.max_scan_points) is best
            idle += 1 + _CONFIRMING_ROUNDS * (found_again and is_close)
            if not is_close:
                state.explore(effort.max_scan_points)
    return state.minima


def envelope_minima(residuals: Residuals, grid: Floats, count: int) -> list[Floats]:
    """Return up to `count` points at which the residuals' envelope has a minimum, starting from a grid.

    `grid` has shape (rows, columns, parameters). Its lowest local minima are refined on ever finer envelopes.
    """
    coarse, *finer = _ENVELOPE_WINDOWS[1:]
    costs = np.array([[np.mean(_envelope(residuals, coarse, point) ** 2) for point in row] for row in grid])
    is_minimum = costs == minimum_filter(costs, 3)
    points = list(grid[is_minimum][np.argsort(costs[is_minimum], kind="stable")[:count]])
    for windows in finer:
        points = [
            minimize_locally(partial(_envelope, residuals, windows), one, 1e-2, 10).point for one in points
        ]
    return points


def quasirandom_points(size: int) -> Iterator[Floats]:
    """Yield Roberts's low-discrepancy sequence, which fills a cube of `size` dimensions evenly at any length.

    The loop finds the generalised golden ratio, which is the root of x^(size + 1) = x + 1.
    """
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (size + 1))
    for number in count():
        yield (0.5 + number / ratio ** np.arange(1, size + 1)) % 1


@dataclass
class _SearchState:
    """The minima that a search has found, lowest first, and the evaluations that it has used."""

    function: Residuals
    budget: int
    evaluations: int = 0
    minima: list[Minimum] = field(default_factory=list)
    explored: set[Minimum] = field(default_factory=set)
    """The minima through which lines have been scanned."""
    residuals_at: dict[Minimum, Floats] = field(default_factory=dict)
    """The residuals at each minimum."""
    generator: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @property
    def is_exhausted(self) -> bool:
        return self.evaluations >= self.budget

    def leaves_noise(self, minimum: Minimum) -> bool:
        """Return whether the residuals at a known minimum are white noise."""
        return is_noise(self.residuals_at[minimum])

    def residuals(self, point: Floats) -> Floats:
        """Return the residuals at a point, and count the evaluation."""
        self.evaluations += 1
        return self.function(point)

    def descend(self, point: Floats) -> Minimum:
        """Minimise locally from `point`, and record and return the minimum.

        One that comes within 50% of the best cost is converged more tightly. Two minima count as one if their
        points differ by under 0.02 along every axis, and the mean square difference of their residuals is
        under 0.2% of the cost. The known one is then kept, unless the new cost is at least 0.1% lower.
        """
        reached = minimize_locally(self.residuals, point)
        if self.minima and reached.cost < 1.5 * self.minima[0].cost:
            reached = minimize_locally(self.residuals, reached.point, 1e-5, 30)
        residuals = self.residuals(reached.point)
        for known in self.minima:
            is_same_spectrum = np.mean((residuals - self.residuals_at[known]) ** 2) < 0.002 * known.cost
            if is_same_spectrum and np.abs(reached.point - known.point).max() < 0.02:
                if reached.cost > 0.999 * known.cost:
                    return known
                self.minima.remove(known)
                if known in self.explored:
                    self.explored.add(reached)
                break
        self.residuals_at[reached] = residuals
        insort(self.minima, reached, key=lambda minimum: minimum.cost)
        return reached

    def explore(self, max_points: int) -> None:
        """Scan lines through the best unexplored minimum, and descend from the lowest other dips on them.

        The two lowest local minima of each line are candidates, and the lowest (parameters + 2) of these are
        descended from. `max_points` limits each scan to either side.
        """
        base = next((minimum for minimum in self.minima if minimum not in self.explored), None)
        if base is None:
            return
        self.explored.add(base)
        dips: list[Minimum] = []
        for direction in self.directions(base.point):
            line = self.scan(base.point, direction, max_points)
            dips += [dip for dip in line if np.abs(dip.point - base.point).max() > 1e-12][:2]
        for dip in sorted(dips, key=lambda dip: dip.cost)[: 2 + len(base.point)]:
            if not self.is_exhausted:
                self.descend(dip.point)

    def descend_by_envelope(self, point: Floats) -> None:
        """Minimise ever finer envelopes from `point`, and then descend on the full residuals."""
        for windows in _ENVELOPE_WINDOWS:
            if not self.is_exhausted:
                point = minimize_locally(partial(_envelope, self.residuals, windows), point, 1e-2, 10).point
        self.descend(point)

    def restart(self, point: Floats, max_points: int) -> Minimum | None:
        """Return the minimum that a new start leads to, or None if the budget ends first.

        The two coarsest envelopes are minimised, and each axis is then scanned, in random order, for the best
        fringe order.
        """
        for windows in _ENVELOPE_WINDOWS[:2]:
            if not self.is_exhausted:
                point = minimize_locally(partial(_envelope, self.residuals, windows), point, 3e-2, 6).point
        for axis in self.generator.permutation(np.eye(len(point))):
            point = next((dip.point for dip in self.scan(point, axis, max_points)), point)
        return None if self.is_exhausted else self.descend(point)

    def directions(self, point: Floats) -> list[Floats]:
        """Return the directions in which to scan from a point.

        They are the coordinate axes, the principal axes of the valley (the eigenvectors of the normalised
        JᵀJ, for the Jacobian J), and up to two random directions per parameter in which one parameter
        compensates another, as two layers' thicknesses do.
        """
        size = len(point)
        slopes = jacobian(self.residuals, point)
        scale = np.linalg.norm(slopes, axis=0) + 1e-12
        axes = np.eye(size)
        principal_axes = np.linalg.eigh((slopes / scale).T @ (slopes / scale))[1].T / scale
        overlap = slopes.T @ slopes
        compensating = [
            axes[i] / scale[i] - np.sign(overlap[i, j]) * axes[j] / scale[j]
            for i, j in combinations(range(size), 2)
        ]
        chosen = self.generator.permutation(len(compensating))[: 2 * size]
        return [*axes, *principal_axes, *(compensating[i] for i in chosen)] if size > 1 else [*axes]

    def scan(self, point: Floats, direction: Floats, max_points: int) -> list[Minimum]:
        """Return the local minima of the cost among samples on a line through `point`, lowest first.

        The line ends at the faces of the cube, or `max_points` samples to each side. The samples are
        `_PHASE_STEP` apart in the fringes' phase, but the whole line has at most a quarter of the budget and
        at least `_MIN_SCAN_POINTS`. The list is empty if the budget is spent.
        """
        unit = direction / (np.abs(direction).max() or 1)
        moving = np.abs(unit) > 0.2  # the other coordinates are clipped when they reach a bound
        if self.is_exhausted or not moving.any():
            return []
        limits = np.sort([-point[moving] / unit[moving], (1 - point[moving]) / unit[moving]], axis=0)
        back, forth = limits[0].max(), limits[1].min()
        if forth - back < 1e-3:  # the line only grazes a corner of the cube
            return []

        def at(distance: float) -> Floats:
            return (point + distance * unit).clip(0, 1)

        # For R = cos φ, the ratio of the second derivative's size to the first's is φ′.
        step = 1e-5 if forth > -back else -1e-5
        first, second, third = (self.residuals(at(step * i)) for i in range(3))
        second_difference = np.linalg.norm(first - 2 * second + third)
        phase_rate = second_difference / (abs(step) * np.linalg.norm(second - first) + 1e-13)
        points = max(_MIN_SCAN_POINTS, min((forth - back) * phase_rate / _PHASE_STEP, self.budget / 4))
        spacing = (forth - back) / points
        first_step, last_step = np.clip([np.ceil(back / spacing), forth // spacing], -max_points, max_points)
        distances = spacing * np.arange(first_step, last_step + 1)
        costs = np.array([np.mean(self.residuals(at(distance)) ** 2) for distance in distances])
        padded = np.pad(costs, 1, constant_values=np.inf)
        dips = np.flatnonzero((costs <= padded[:-2]) & (costs < padded[2:]))
        return [Minimum(at(distances[i]), costs[i]) for i in dips[np.argsort(costs[dips], kind="stable")]]


def _envelope(residuals: Residuals, windows: int, point: Floats) -> Floats:
    """Return the averages of the residuals at a point under this many overlapping Hann windows."""
    values = residuals(point)
    return np.asarray(_hann_windows(len(values), windows) @ values)


@lru_cache(maxsize=8)
def _hann_windows(points: int, windows: int) -> Floats:
    """Return half-overlapping Hann windows of unit sum, of shape (windows, points)."""
    offsets = (np.arange(points) + 0.5) / points * (windows + 1) - np.arange(1, windows + 1)[:, None]
    return np.asarray(np.cos(np.pi / 2 * offsets.clip(-1, 1)) ** 2 * (windows + 1) / points)
