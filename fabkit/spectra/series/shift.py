"""Following fringes through a series: the range, which term is which layer's, and the columns."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.core.options import option
from fabkit.spectra.fringes.fit import Fringes
from fabkit.spectra.fringes.grid import FEWEST_FRINGES, WavenumberGrid, grid_for
from fabkit.spectra.fringes.order import OrderCounter
from fabkit.spectra.fringes.search import double_layer, find_fringes, follow_fringes
from fabkit.spectra.noise import low_relative_noise_slice
from fabkit.spectra.series.reading import Reading

_OPAQUE_NM = 500.0  # below this, silicon absorbs the fringes and crowds them
_ENOUGH = 6.0  # fringes, to do without those
_SOUND = 20.0  # a significance that leaves no need to try another range
_UNCOVERED = 0.08  # of the range, at an end: the window hardly sees it
_NARROWEST = 0.6  # of the range
_CROWDED = 1.5  # fringes between two terms, which may then trade places in a jump
_NO_FRINGES = Reading(
    status="no-fringes",
    note=f"No fringes stand out. It takes more than {FEWEST_FRINGES:g} of them in the range.",
)


class FringeFollower:
    """Reads one spectrum after another. The first with fringes sets the range and the layers."""

    def __init__(self, is_range_given: bool, within_nm: tuple[float, float] = (0.0, np.inf)) -> None:
        self._is_range_given, self._within_nm = is_range_given, within_nm
        self._grid: WavenumberGrid | None = None
        self._is_whole_range = True
        self._is_double = False
        self._terms: list[Fringes] = []
        # Both by what a column's name has before its unit: nothing, _1 or _2.
        self._counters: dict[str, OrderCounter] = {}
        self._counts: dict[str, float] = {}
        self._shorter_nm: list[tuple[float, float]] = []

    @property
    def facts(self) -> dict[str, object]:
        if self._grid is None:
            return {}
        return {"range_nm": self._grid.range_nm, "shift_at_nm": self._counters[""].wavelength_nm}

    def narrowed(self, spectra: int) -> "FringeFollower | None":
        """One that starts again on the range that most cover, if many of the spectra have fallen short."""
        if self._grid is None or 10 * len(self._shorter_nm) < spectra:
            return None
        lows, highs = zip(self._grid.range_nm, *self._shorter_nm, strict=True)
        is_wide = 1 / max(lows) - 1 / min(highs) > _NARROWEST * self._grid.span
        return FringeFollower(self._is_range_given, (max(lows), min(highs))) if is_wide else None

    def read(self, wavelength_nm: Floats, values: Floats) -> Reading:
        is_first = self._grid is None
        grid = self._grid or self._begin(wavelength_nm, values)
        if grid is None:
            return _NO_FRINGES
        (low, high), own = grid.range_nm, (float(wavelength_nm[0]), float(wavelength_nm[-1]))
        if (lacking := max(1 / low - 1 / own[0], 1 / own[1] - 1 / high) / grid.span) > _UNCOVERED:
            self._shorter_nm += [own] * (lacking < 1 - _NARROWEST)
            note = (
                f"It covers {own[0]:.5g} to {own[1]:.5g} nm, and the series {low:.5g} to {high:.5g} nm. "
                f"Check the file, or give a {option('range_nm')} that all the spectra cover."
            )
            return Reading(status="range-differs", note=note)
        terms = self._terms if is_first else self._followed(grid, wavelength_nm, values)
        return self._reading(terms) if terms else _NO_FRINGES

    def notices(self) -> Iterator[Notice]:
        if self._grid and not self._is_whole_range:
            low, high = self._grid.range_nm
            yield Notice(
                "range-chosen",
                f"The fringes are read from {low:.0f} to {high:.0f} nm, where they are clear. "
                f"2nL depends on the range, so give series that you compare the same {option('range_nm')}.",
            )
        if self._is_double:
            yield Notice(
                "double-layer",
                "The fringes are those of two layers. fringe_2nl_nm is the whole film's, and the columns "
                "with 1 and 2 are the optically thinner and thicker layer's. Either may be on top.",
            )
        elif len(self._counters) > 1:
            yield Notice(
                "several-fringes",
                "There are fringes of two spacings, in the columns with 1 and 2, and fringe_2nl_nm is the "
                "stronger. They may be two layers, or one layer and the whole film.",
            )

    def _begin(self, wavelength_nm: Floats, values: Floats) -> WavenumberGrid | None:
        """Set the grid and the terms, if this spectrum has fringes."""
        kept = wavelength_nm if self._is_range_given else wavelength_nm[low_relative_noise_slice(values)]
        low, high = np.clip(kept[[0, -1]], *self._within_nm).tolist()
        ranges = [(low, high)] * (low < high) + [(_OPAQUE_NM, high)] * (low < _OPAQUE_NM < high / 1.4)
        trials = []
        for range_nm in ranges if self._is_range_given else ranges[::-1]:
            grid = grid_for(range_nm, wavelength_nm, values)
            terms = find_fringes(grid, wavelength_nm, values)
            if terms and (range_nm[0] == low or max(one.count for one in terms) > _ENOUGH):
                trials.append((terms[0].significance, grid, terms))
                if terms[0].significance > _SOUND:
                    break
        if not trials:
            return None
        _, self._grid, self._terms = max(trials, key=lambda trial: trial[0])
        self._is_whole_range = self._grid.range_nm == (wavelength_nm[0], wavelength_nm[-1])
        roles, self._is_double = _roles(self._terms), bool(double_layer(self._terms))
        self._counters = {label: OrderCounter(self._grid, one) for label, one in roles.items()}
        self._counts = {label: one.count for label, one in roles.items()}
        return self._grid

    def _followed(self, grid: WavenumberGrid, wavelength_nm: Floats, values: Floats) -> list[Fringes]:
        """The last terms, refitted; or else those found afresh, on a finer grid if the film has grown."""
        has_room = self._terms and 5 * max(one.count for one in self._terms) < grid.size
        if has_room and (terms := follow_fringes(grid, wavelength_nm, values, self._terms)):
            return terms
        if (finer := grid_for(grid.range_nm, wavelength_nm, values)).size > grid.size:
            grid, self._grid, self._terms = finer, finer, []
        return find_fringes(grid, wavelength_nm, values)

    def _reading(self, terms: list[Fringes]) -> Reading:
        columns, doubts, before = {}, [], list(self._counts.values())
        is_crowded = any(0 < abs(one - other) < _CROWDED for one, other in combinations(before, 2))
        matched = dict(self._matched(terms))
        for label, fringes in matched.items():
            counter = self._counters[label]
            found = counter.advance(fringes)
            columns[f"fringe_2nl{label}_nm"] = found.group_nm
            columns[f"shift{label}_nm"] = found.shift_nm
            columns[f"shift{label}_stderr_nm"] = found.shift_stderr_nm
            if not found.is_certain or (
                label and is_crowded and abs(fringes.count - self._counts[label]) > 0.5
            ):
                doubts.append(f"shift{label}_nm may be off by a multiple of {counter.wavelength_nm:.0f} nm")
            self._counts[label] = fringes.count
        is_whole = len(matched) == len(self._counters)
        self._terms = terms if is_whole else self._terms
        if doubts:
            note = f"The whole fringes of this step are in doubt: from here on, {' and '.join(doubts)}."
            return Reading(columns, "order-uncertain", f"{note} Differences among later rows hold.")
        if not is_whole:
            return Reading(
                columns, "layer-lost", "Some of the first spectrum's fringes do not stand out here."
            )
        return Reading(columns)

    def _matched(self, terms: Sequence[Fringes]) -> Iterator[tuple[str, Fringes]]:
        """Each column's term: the nearest to where it was, once all have grown like the film as a whole."""
        if len(self._counts) == 1:
            strong = [one for one in terms if one.contrast > terms[0].contrast / 2]
            yield "", min(strong, key=lambda one: abs(one.count - self._counts[""]))
            return
        counts, before = np.array([one.count for one in terms]), np.array(list(self._counts.values()))

        def misses(growth: float) -> Floats:
            return np.abs(np.log(counts / (growth * before[:, None])))

        def cost(growth: float) -> float:
            return float(misses(growth).min(axis=1).clip(0, 0.2).sum() + abs(np.log(growth)) / 4)

        table = misses(min([1.0, *(counts / before[0])], key=cost))
        places = table.argmin(axis=1).tolist()
        for label, place, miss in zip(self._counts, places, table.min(axis=1), strict=True):
            if miss < 0.15 and (places.count(place) == 1 or not self._is_double):
                yield label, terms[place]


def _roles(terms: Sequence[Fringes]) -> dict[str, Fringes]:
    """The terms to report, by their labels."""
    if three := double_layer(terms):
        return {"": three[2], "_1": three[0], "_2": three[1]}
    if len(terms) == 2:
        thin, thick = sorted(terms, key=lambda one: one.count)
        return {"": terms[0], "_1": thin, "_2": thick}
    return {"": terms[0]}
