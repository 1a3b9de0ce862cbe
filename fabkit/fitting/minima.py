"""A global least-squares search in the unit cube, made for spectra with fringes.

Fringes give the cost a narrow valley for every interference order, and almost no slope towards the right
one. So the search scans whole lines through the cube, with steps that follow how fast the fringes move
along each, and descends from the lowest points. Lines go through the best minima so far, and through fresh
points that fill the cube. The same problem always gives the same answer.
"""

from bisect import insort
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import chain, combinations, count

import numpy as np
from scipy.optimize import least_squares

from fabkit.core.arrays import Floats
from fabkit.core.progress import progress
from fabkit.fitting.uncertainty import is_noise

Residuals = Callable[[Floats], Floats]

_STEP = 1e-7  # of finite differences
_PHASE_STEP = 1.2  # radians between the points of a scan: five in each order
_FEWEST_POINTS = 8
_DETAIL = (6, 20, 60, 150)  # points of an outline
_NEXT_ORDER = 8  # points of a scan
_CONFIRMATION = 3
_EXACT = 1e-14  # a mean square this small is rounding


@dataclass(frozen=True, eq=False)
class Minimum:
    point: Floats
    cost: float
    """The mean square residual."""


@dataclass(frozen=True)
class Effort:
    patience: int
    """The rounds without a better minimum after which the search ends. With 0, it only descends."""
    reach: int
    """The most points of a scan, to each side."""


GLOBAL = Effort(patience=12, reach=3000)
NEARBY = Effort(patience=1, reach=20)
"""For starts that are known to lie within a few fringe orders."""
DESCENT = Effort(patience=0, reach=0)


def jacobian(residuals: Residuals, point: Floats, at_point: Floats | None = None) -> Floats:
    """Differences inside the cube, of shape (residuals, parameters): one-sided if `at_point` is given."""
    columns = []
    for axis, step in enumerate(_STEP * np.eye(len(point))):
        if at_point is None:
            ahead, behind = (point + step).clip(0, 1), (point - step).clip(0, 1)
            columns.append((residuals(ahead) - residuals(behind)) / (ahead - behind)[axis])
        else:
            sign = -1 if point[axis] > 0.5 else 1
            columns.append((residuals(point + sign * step) - at_point) / (sign * _STEP))
    return np.column_stack(columns)


def descend(residuals: Residuals, start: Floats, tolerance: float = 1e-3, steps: int = 20) -> Minimum:
    """The bottom of the valley that `start` lies in."""
    point = start.clip(1e-7, 1 - 1e-7)
    last: dict[bytes, Floats] = {}

    def remembered(shift: Floats) -> Floats:
        last.clear()
        return last.setdefault(shift.tobytes(), residuals((point + shift).clip(0, 1)))

    # scipy's first trust region is as large as the start's norm, so the start is made the origin.
    with np.errstate(all="ignore"):
        found = least_squares(
            remembered,
            np.zeros(len(point)),
            lambda shift: jacobian(residuals, (point + shift).clip(0, 1), last.get(shift.tobytes())),
            bounds=(-point, 1 - point),
            x_scale="jac",
            ftol=tolerance,
            xtol=1e-12,
            gtol=1e-15,
            max_nfev=steps,
        )
    return Minimum((point + found.x).clip(0, 1), float(np.mean(found.fun**2)))


def search(
    residuals: Residuals, starts: Sequence[Floats], budget: int, close_rms: float, effort: Effort
) -> list[Minimum]:
    """The distinct minima found in about `budget` evaluations, lowest first.

    It ends sooner when the best minimum has no better neighbour, and either leaves only white noise or has
    stood for the effort's rounds. One within `close_rms` is likely to be right, so lesser minima then get no
    turn, and a fresh start that finds it again counts for several rounds.
    """
    state = _Search(residuals, budget)
    for start in starts:
        state.descend(start)
    if effort is GLOBAL and not state.leaves_noise(state.minima[0]):
        state.sharpen(starts[0])
    fresh = chain(starts[:1], spread(len(starts[0])))
    # Around a minimum that leaves only noise, a costly model looks no further than the next order.
    short_reach = min(effort.reach, max(_NEXT_ORDER, budget // 300))
    record, idle = np.inf, 0
    with (
        progress("Fitting", budget, may_end_early=True)
        if effort is GLOBAL
        else nullcontext(lambda *_: None) as update
    ):
        while effort.patience and not state.spent:
            best = state.minima[0]
            is_close = best.cost < close_rms**2
            if best.cost < 0.98 * record:
                record, idle = best.cost, 0
            update(state.used, f"RMS {np.sqrt(best.cost):.4f}")
            if best not in state.explored:
                state.hop(short_reach if is_close and state.leaves_noise(best) else effort.reach)
                if state.minima[0].cost < 0.98 * record:
                    continue
            best = state.minima[0]
            is_settled = state.leaves_noise(best) and (best.cost < close_rms**2 or idle >= _CONFIRMATION)
            if is_settled or best.cost < _EXACT or idle >= effort.patience:
                break
            found_again = state.approach(next(fresh), effort.reach) is best
            idle += 1 + _CONFIRMATION * (found_again and is_close)
            if not is_close:
                state.hop(effort.reach)
    return state.minima


def spread(size: int) -> Iterator[Floats]:
    """Roberts's sequence: points that fill the cube evenly, however many are taken."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (size + 1))
    for number in count():
        yield (0.5 + number / ratio ** np.arange(1, size + 1)) % 1


@dataclass
class _Search:
    function: Residuals
    budget: int
    used: int = 0
    minima: list[Minimum] = field(default_factory=list)
    explored: set[Minimum] = field(default_factory=set)
    floors: dict[Minimum, Floats] = field(default_factory=dict)
    """The residuals at each minimum."""
    generator: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @property
    def spent(self) -> bool:
        return self.used >= self.budget

    def leaves_noise(self, minimum: Minimum) -> bool:
        return is_noise(self.floors[minimum])

    def residuals(self, point: Floats) -> Floats:
        self.used += 1
        return self.function(point)

    def descend(self, point: Floats) -> Minimum:
        """Add the minimum below `point`. Two with nearly the same spectrum count as one."""
        found = descend(self.residuals, point)
        if self.minima and found.cost < 1.5 * self.minima[0].cost:
            found = descend(self.residuals, found.point, 1e-5, 30)
        floor = self.residuals(found.point)
        for known in self.minima:
            if (
                np.mean((floor - self.floors[known]) ** 2) < 0.002 * known.cost
                and np.abs(found.point - known.point).max() < 0.02
            ):
                if found.cost > 0.999 * known.cost:
                    return known
                self.minima.remove(known)
                if known in self.explored:
                    self.explored.add(found)
                break
        self.floors[found] = floor
        insort(self.minima, found, key=lambda minimum: minimum.cost)
        return found

    def hop(self, reach: int) -> None:
        """Look along many lines through the best minimum that has not had its turn."""
        base = next((minimum for minimum in self.minima if minimum not in self.explored), None)
        if base is None:
            return
        self.explored.add(base)
        lines = [self.scan(base.point, direction, reach) for direction in self.directions(base.point)]
        dips = [
            dip
            for line in lines
            for dip in [d for d in line if np.abs(d.point - base.point).max() > 1e-12][:2]
        ]
        for dip in sorted(dips, key=lambda dip: dip.cost)[: 2 + len(base.point)]:
            if not self.spent:
                self.descend(dip.point)

    def sharpen(self, point: Floats) -> None:
        """Match the spectrum's outline in ever finer detail, which leads a band home from far away."""
        for bins in _DETAIL:
            if not self.spent:
                point = descend(partial(self.outline, bins), point, 1e-2, 10).point
        self.descend(point)

    def approach(self, point: Floats, reach: int) -> Minimum | None:
        """From anywhere: match the spectrum's broad outline, which has no fringes, and then its fringes."""
        for bins in _DETAIL[:2]:
            if not self.spent:
                point = descend(partial(self.outline, bins), point, 3e-2, 6).point
        for axis in self.generator.permutation(np.eye(len(point))):
            point = next((dip.point for dip in self.scan(point, axis, reach)), point)
        return None if self.spent else self.descend(point)

    def outline(self, bins: int, point: Floats) -> Floats:
        """Averages of the residuals under overlapping Hann windows."""
        residuals = self.residuals(point)
        return np.asarray(_windows(len(residuals), bins) @ residuals)

    def directions(self, point: Floats) -> list[Floats]:
        """The axes; the valley's own axes; and trades of one parameter for another, as between two layers."""
        size = len(point)
        slopes = jacobian(self.residuals, point)
        scale = np.linalg.norm(slopes, axis=0) + 1e-12
        axes = np.eye(size)
        valley = np.linalg.eigh((slopes / scale).T @ (slopes / scale))[1].T / scale
        overlap = slopes.T @ slopes
        trades = [
            axes[i] / scale[i] - np.sign(overlap[i, j]) * axes[j] / scale[j]
            for i, j in combinations(range(size), 2)
        ]
        chosen = self.generator.permutation(len(trades))[: 2 * size]
        return [*axes, *valley, *(trades[i] for i in chosen)] if size > 1 else [*axes]

    def scan(self, point: Floats, direction: Floats, reach: int) -> list[Minimum]:
        """The dips of the cost along a line, up to the walls or `reach` points away; lowest first."""
        unit = direction / (np.abs(direction).max() or 1)
        moving = np.abs(unit) > 0.2  # the others slide along a wall when they meet one
        if self.spent or not moving.any():
            return []
        walls = np.sort([-point[moving] / unit[moving], (1 - point[moving]) / unit[moving]], axis=0)
        back, forth = walls[0].max(), walls[1].min()
        if forth - back < 1e-3:
            return []

        def at(distance: float) -> Floats:
            return (point + distance * unit).clip(0, 1)

        # For R = cos φ, the ratio of the second derivative's size to the first's is φ′.
        step = 1e-5 if forth > -back else -1e-5
        first, second, third = (self.residuals(at(step * i)) for i in range(3))
        rate = np.linalg.norm(first - 2 * second + third) / (
            abs(step) * np.linalg.norm(second - first) + 1e-13
        )
        points = max(_FEWEST_POINTS, min((forth - back) * rate / _PHASE_STEP, self.budget / 4))
        spacing = (forth - back) / points
        first_step, last_step = np.clip([np.ceil(back / spacing), forth // spacing], -reach, reach)
        distances = spacing * np.arange(first_step, last_step + 1)
        costs = np.array([np.mean(self.residuals(at(distance)) ** 2) for distance in distances])
        padded = np.pad(costs, 1, constant_values=np.inf)
        dips = np.flatnonzero((costs <= padded[:-2]) & (costs < padded[2:]))
        return [Minimum(at(distances[i]), costs[i]) for i in dips[np.argsort(costs[dips], kind="stable")]]


@lru_cache(maxsize=8)
def _windows(points: int, bins: int) -> Floats:
    offsets = (np.arange(points) + 0.5) / points * (bins + 1) - np.arange(1, bins + 1)[:, None]
    return np.asarray(np.cos(np.pi / 2 * offsets.clip(-1, 1)) ** 2 * (bins + 1) / points)
