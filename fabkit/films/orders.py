"""Fitting a film of a few layers without a good initial guess, by searching its interference orders.

The reflection from the film's lowest interface interferes with that from its top as cos(φ + ψ). Here
φ = 4π Σ n d cos θ / λ, summed over the layers of index n and thickness d, and ψ is the phase difference
between the two Fresnel coefficients. The interference *order* is φ/2π.

φ is linear in any one thickness, called the *mapped* thickness. A single Fourier transform therefore
correlates a spectrum with that cosine at every value of this thickness, with the dispersion accounted for.
The real part of the correlation identifies the order of the fringes as well as their spacing. Repeating this
for many *trials*, which are sets of values of the other parameters, and summing over the spectra gives the
*map*: the correlation at all the orders within the bounds. A first, coarse set of trials is called the
*survey*. Indices and phases are computed at a few wavelengths, the *nodes*, and interpolated.

The result is only a list of starting points for the fit. The constants below are heuristics that trade the
chance of including the right order against time, and do not affect the fit's accuracy.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.films.layers import all_layers, count_layers
from fabkit.films.optics import dense_indices
from fabkit.films.sample import FilmSample
from fabkit.fitting.baseline import subtract_lamp
from fabkit.fitting.fit import Fit, fit
from fabkit.fitting.instrument import Observation
from fabkit.fitting.minima import GLOBAL, NEARBY, Effort, quasirandom_points
from fabkit.fitting.model import Model
from fabkit.fitting.objective import Objective, subsample
from fabkit.materials.indices import index_of

_MAX_LAYERS = 4
"""With more layers, the reflection from the lowest interface is only one of many, and no map is made."""
_MAX_SPECTRA, _MAX_POINTS = 4, 2500
"""The most spectra that are correlated, and the number of points to which a long one is reduced."""
_MIN_POINTS = 50
"""With fewer points than this in a spectrum, the map is not trusted to replace a global search."""
_NODES = 41
"""The number of nodes, enough for a cubic spline to follow the smooth dispersion."""
_MIDDLE = _NODES // 2
"""The index of the central node."""
_SURVEY_TRIALS, _MAX_TRIALS = 16, 400
"""The number of trials in the first, coarse survey, and the most in all."""
_MAX_ORDERS = 60_000
"""The most orders that are mapped in all the trials together."""
_THICKNESSES_PER_ORDER = 10
"""With ten thicknesses per order, one lies within 18° in phase of each peak of the correlation."""
_TRIALS_PER_ORDER = 5
"""The number of trials for each order by which another parameter can move the fringes."""
_MAX_THICKNESSES = 2**16
"""The most thicknesses in one transform."""
_STRONG_STARTS, _SPARE_STARTS = 4, 3
"""The numbers of starts that are chosen for their correlation, and for their sum of squares."""
_MIN_CORRELATION = 0.3
"""Peaks below this fraction of the highest correlation are ignored in judging how thick the film may be."""
_THIN_ORDERS = np.array([0.1, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2])
"""The low orders that are tried directly, since a Fourier transform cannot distinguish so few fringes from
the shape of the lamp's spectrum.
"""


def fit_film(
    model: Model,
    observations: Sequence[Observation],
    *,
    free_scale: bool = False,
    guesses: Sequence[Sequence[float]] = (),
    effort: Effort = GLOBAL,
) -> Fit:
    """Return `fitting.fit.fit` of a model of a `FilmSample`, started also from the likeliest fringe orders.

    The likeliest orders are added to `guesses`. If the map covers every order, and `effort` is `GLOBAL`, a
    search near those starting points replaces the global one.
    """
    orders = _OrderMap.of(model, observations)
    starts = orders.starts(free_scale) if orders else []
    if orders and starts and orders.is_exhaustive and effort is GLOBAL:
        effort = NEARBY
    return fit(model, observations, free_scale=free_scale, guesses=[*guesses, *starts], effort=effort)


@dataclass(frozen=True, eq=False)
class _FringePhase:
    """The phase of a film's fringes at each node, in cycles, as a function of the mapped thickness."""

    fixed_order: Floats
    """The order that all the other layers contribute."""
    per_nm: Floats
    """The order that each nanometre of the mapped thickness adds."""
    interface_order: Floats
    """ψ/2π."""

    def order(self, thickness_nm: float) -> Floats:
        """Return φ/2π at each node, for this value of the mapped thickness."""
        return self.fixed_order + self.per_nm * thickness_nm


@dataclass(frozen=True, eq=False)
class _Fringes:
    """A measured spectrum minus its smooth part, with unit Euclidean norm. For T, the sign is reversed."""

    observation: Observation
    values: Floats
    nodes_nm: Floats
    spline: Floats
    """The matrix that interpolates from the nodes to the measured wavelengths."""

    @classmethod
    def of(cls, observation: Observation) -> "_Fringes":
        """Return the fringes of an observation, with nodes that are evenly spaced in ln λ."""
        measured = subsample(observation, _MAX_POINTS).measurement
        values = subtract_lamp(measured) * (1 if measured.quantity == "R" else -1)
        nodes_nm = np.geomspace(measured.wavelength_nm[0], measured.wavelength_nm[-1], _NODES)
        spline = CubicSpline(nodes_nm, np.eye(_NODES))(measured.wavelength_nm)
        return cls(observation, values / (np.linalg.norm(values) or 1), nodes_nm, spline)

    def phase(self, film: FilmSample, mapped: Sequence[str]) -> _FringePhase:
        """Return the fringe phase of a film's coherent layers, given the paths of the `mapped` thickness."""
        setup, nodes_nm = self.observation.setup, self.nodes_nm
        immersed = film.immersed(setup.medium, setup.ambient)
        layers = list(all_layers(immersed.layers))
        ambient = index_of(immersed.media.ambient, nodes_nm)
        substrate = index_of(immersed.media.substrate, nodes_nm)
        index = np.vstack([ambient, dense_indices(layers, nodes_nm), substrate])
        normal_index = np.sqrt(index**2 - (ambient.real * np.sin(np.radians(setup.angle_deg))) ** 2)
        admittance = index**2 / normal_index if setup.polarization == "p" else normal_index
        fresnel = (admittance[:-1] - admittance[1:]) / (admittance[:-1] + admittance[1:])
        coherent = np.flatnonzero([layer.coherent for layer in layers])
        per_nm = 2 * normal_index[coherent + 1].real / nodes_nm
        is_mapped = np.array([f"{layers[i].path}.thickness_nm" in mapped for i in coherent])
        return _FringePhase(
            np.where(is_mapped, 0, [layers[i].thickness_nm for i in coherent]) @ per_nm,
            is_mapped @ per_nm,
            np.unwrap(np.angle(fresnel[coherent[0]].conj() * fresnel[coherent[-1] + 1])) / (2 * np.pi),
        )


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A peak of the correlation, and the values of all the parameters there."""

    correlation: float
    values: Floats
    orders: Floats
    """The order in each spectrum, at its central node."""


@dataclass(frozen=True, eq=False)
class _OrderMap:
    """The correlation of the spectra with a film's fringes. `mapped_axis` indexes the mapped thickness."""

    model: Model
    observations: Sequence[Observation]
    mapped_axis: int

    @classmethod
    def of(cls, model: Model, observations: Sequence[Observation]) -> "_OrderMap | None":
        """Return the map over the free thickness with the widest bounds.

        The result is None if no coherent layer has a free thickness, if the film is graded, or if it has more
        than `_MAX_LAYERS` layers.
        """
        film = model.sample([one.start for one in model.parameters])
        if not isinstance(film, FilmSample) or film.graded or count_layers(film.layers) > _MAX_LAYERS:
            return None
        paths = {f"{layer.path}.thickness_nm" for layer in all_layers(film.layers) if layer.coherent}
        spans = {i: one.high - one.low for i, one in enumerate(model.parameters) if paths & set(one.paths)}
        return cls(model, observations, max(spans, key=spans.__getitem__)) if spans else None

    @cached_property
    def _fringes(self) -> list[_Fringes]:
        """The fringes of up to `_MAX_SPECTRA` observations, picked evenly."""
        stride = math.ceil(len(self.observations) / _MAX_SPECTRA)
        return [_Fringes.of(one) for one in self.observations[::stride]]

    @cached_property
    def _limits(self) -> Floats:
        """The starting values, the lower bounds and the upper bounds, of shape (3, parameters)."""
        return np.array([(one.start, one.low, one.high) for one in self.model.parameters]).T

    @cached_property
    def sensitivities(self) -> dict[int, float]:
        """For each other parameter that moves the fringes by over 0.05 orders, how finely it must be sampled.

        The mapped thickness can compensate a parameter at the centre of the first spectrum, but not at its
        ends or in other spectra. The value is the largest shift that remains over the parameter's whole
        range, as a fraction of the order at that centre. The quarter of the nodes with the shortest
        wavelengths is ignored. The keys are the parameters' indices.
        """
        start, low, high = self._limits
        shifts = {}
        for axis in np.delete(np.arange(len(start)), self.mapped_axis).tolist():
            trials = np.tile(start, (_SURVEY_TRIALS // 2, 1))
            trials[:, axis] = np.linspace(low[axis], high[axis], len(trials))
            phases = (phases for _, phases in self._phases(trials))
            orders = np.array([[phase.order(high[self.mapped_axis]) for phase in each] for each in phases])
            if len(orders) > 1 and np.ptp(orders, axis=0).max() > 0.05:
                relative = orders / orders[:, :1, _MIDDLE, None]
                steps = np.diff(relative[..., _MIDDLE // 2 :], axis=0)
                shifts[axis] = float(np.abs(steps).max() * len(trials))
        return shifts

    @property
    def is_exhaustive(self) -> bool:
        """Whether the map can be trusted to include every order within the bounds.

        At most one other parameter may move the fringes, the ranges of orders in neighbouring trials must
        overlap, and the spectrum must have enough points.
        """
        low, high = self._limits[1:, self.mapped_axis]
        firsts = [phases[0] for _, phases in self._survey]
        thin, thick = (np.sort([phase.order(nm)[_MIDDLE] for phase in firsts]) for nm in (low, high))
        is_dense = len(self._fringes[0].values) >= _MIN_POINTS
        return is_dense and len(self.sensitivities) <= 1 and bool((thin[1:] < thick[:-1]).all())

    @cached_property
    def _survey(self) -> list[tuple[Floats, list[_FringePhase]]]:
        """The first, coarse set of trials, each with its fringe phase in every spectrum."""
        return list(self._phases(self._trials(0, _SURVEY_TRIALS)))

    def starts(self, free_scale: bool) -> list[list[float]]:
        """Return sets of parameter values at the most likely orders, as starts for the fit.

        The survey bounds the order, with a margin of 50%, and that sets how many more trials are needed.
        Those trials are searched to five orders beyond that bound. Candidates are then chosen by their
        correlation, and compared by their actual residuals, together with the `_THIN_ORDERS` of the first
        three trials.
        """
        peaks = [peak for trial in self._survey for peak in self._peaks(*trial, np.inf)]
        if not peaks:
            return []
        highest = max(peak.correlation for peak in peaks)
        threshold = min(_MIN_CORRELATION * highest, highest)  # the highest may be negative
        max_order = 1.5 * max(peak.orders[0] for peak in peaks if peak.correlation >= threshold)
        needed = np.prod([1 + _TRIALS_PER_ORDER * max_order * shift for shift in self.sensitivities.values()])
        count = int(min(needed, _MAX_TRIALS, _MAX_ORDERS / (1 + max_order)))
        further = self._phases(self._trials(_SURVEY_TRIALS, count))
        peaks += [peak for trial in further for peak in self._peaks(*trial, max_order + 5)]
        strong, spare = _group_candidates(peaks)
        spare += [values for trial in self._survey[:3] for values in self._thin_starts(*trial)]
        objective = Objective.of(self.model, self.observations, free_scale)
        point = objective.point(strong[0][0])
        coarse = objective.with_quadratures(point)[0].for_search(point)

        def cost(values: Floats) -> float:
            return float(np.mean(coarse.residuals(coarse.point(values)) ** 2))

        best = [*(min(alike, key=cost) for alike in strong), *sorted(spare, key=cost)[:_SPARE_STARTS]]
        if not coarse.baseline_terms:  # with a trial baseline, the sum of squares is not a reliable ranking
            best = sorted(best, key=cost)[:_STRONG_STARTS]
        return [values.tolist() for values in best]

    def _trials(self, first: int, end: int) -> Floats:
        """Return trials `first` up to `end` of a sequence that fills the other parameters' ranges evenly.

        The shape is (trials, parameters). If no other parameter matters, the whole sequence is one trial.
        """
        (start, low, high), axes = self._limits, list(self.sensitivities)
        if not axes:
            return np.tile(start, (int(first == 0), 1))
        trials = np.tile(start, (max(end - first, 0), 1))
        for values, point in zip(trials, islice(quasirandom_points(len(axes)), first, None), strict=False):
            values[axes] = low[axes] + point * (high - low)[axes]
        return trials

    def _phases(self, trials: Floats) -> Iterator[tuple[Floats, list[_FringePhase]]]:
        """Yield each trial whose film can exist, with its fringe phase in each spectrum."""
        mapped = self.model.parameters[self.mapped_axis].paths
        for values in trials:
            with suppress(InputError):
                film = self.model.sample(values.tolist())
                assert isinstance(film, FilmSample)
                yield values, [fringes.phase(film, mapped) for fringes in self._fringes]

    def _with_thickness(self, values: Floats, thickness_nm: float) -> Floats:
        """Return a copy of the values with this mapped thickness."""
        return np.where(np.arange(len(values)) == self.mapped_axis, thickness_nm, values)

    def _thin_starts(self, values: Floats, phases: Sequence[_FringePhase]) -> list[Floats]:
        """Return a trial's values with the mapped thickness at each of `_THIN_ORDERS`, within its bounds."""
        thickness_nm = _THIN_ORDERS / (phases[0].per_nm[_MIDDLE] + 1e-30)
        low, high = self._limits[1:, self.mapped_axis]
        return [self._with_thickness(values, nm) for nm in np.unique(thickness_nm.clip(low, high))]

    def _peaks(self, values: Floats, phases: Sequence[_FringePhase], max_order: float) -> list[_Candidate]:
        """Return one trial's highest peaks of the correlation, and the highest in each octave of thickness.

        The thickness runs from its lower bound over at most `max_order` orders. It also stops where the phase
        has grown by 0.7 cycles between neighbouring points even in the most densely sampled tenth of the
        spectrum, which is past the Nyquist limit of 0.5. The transform is zero-padded fourfold.
        """
        low, high = self._limits[1:, self.mapped_axis]
        fastest = max(phase.per_nm.max() for phase in phases)
        if not phases[0].per_nm[_MIDDLE] > 1e-9:  # light does not enter the layer
            return []
        # A thickness cannot be seen if its fringes are aliased even where the points lie closest.
        closest = np.quantile(np.abs(np.diff(self._fringes[0].spline @ phases[0].per_nm)), 0.1)
        high = min(high, low + max_order / phases[0].per_nm[_MIDDLE], low + 0.7 / (closest + 1e-30))
        step_nm = 1 / (_THICKNESSES_PER_ORDER * fastest)
        count = min(int((high - low) / step_nm) + 1, _MAX_THICKNESSES)
        binned = np.zeros(fft.next_fast_len(4 * count), complex)
        for fringes, phase in zip(self._fringes, phases, strict=True):
            # Each point goes to the nearest bin of the FFT, with the phase that is exact mid-range.
            exact = fringes.spline @ phase.per_nm * step_nm * len(binned)
            bins = np.rint(exact).astype(np.int64)
            cycles = fringes.spline @ (phase.order(low) + phase.interface_order)
            cycles += (exact - bins) * count / 2 / len(binned)
            np.add.at(binned, bins, fringes.values * np.exp(2j * np.pi * cycles) / np.sqrt(len(bins)))
        correlation = fft.ifft(binned, norm="forward")[:count].real
        maxima = np.flatnonzero(np.diff(np.sign(np.diff(correlation, prepend=-np.inf, append=-np.inf))) < 0)
        maxima = maxima[np.argsort(-correlation[maxima], kind="stable")]
        octaves = np.log2(1 + (low / step_nm + maxima) / _THICKNESSES_PER_ORDER).astype(int)
        chosen = np.union1d(maxima[:_STRONG_STARTS], maxima[np.unique(octaves, return_index=True)[1]])
        candidates = []
        for score, thickness_nm in zip(correlation[chosen], low + chosen * step_nm, strict=True):
            orders = np.array([phase.order(thickness_nm)[_MIDDLE] for phase in phases])
            candidates.append(_Candidate(score, self._with_thickness(values, thickness_nm), orders))
        return candidates


def _group_candidates(candidates: Sequence[_Candidate]) -> tuple[list[list[Floats]], list[Floats]]:
    """Return the parameter values of the strong candidates, in groups, and those of the spare ones.

    The strong groups are the best few that differ by over half an order. Each holds trials within a quarter
    of an order of its leader, among which only the fringes' amplitude can decide. The spare candidates are
    the best at orders over half an octave from all others, in case the strong ones are only features of the
    lamp's spectrum. Later groups hold fewer trials: at most `_SURVEY_TRIALS` divided by their rank.
    """
    ranked = sorted(candidates, key=lambda peak: -peak.correlation)
    chosen: list[_Candidate] = []
    for new in ranked:
        if len(chosen) < _STRONG_STARTS:
            is_new = all(np.abs(new.orders - peak.orders).max() > 0.5 for peak in chosen)
        else:
            is_new = all(abs(math.log2((1 + new.orders[0]) / (1 + peak.orders[0]))) > 0.5 for peak in chosen)
        chosen += [new] * is_new
    orders = np.array([peak.orders for peak in ranked])
    strong = []
    for rank, leader in enumerate(chosen[:_STRONG_STARTS], start=1):
        alike = np.flatnonzero(np.abs(orders - leader.orders).max(axis=1) < 0.25)
        strong.append([ranked[i].values for i in alike[: _SURVEY_TRIALS // rank]])
    return strong, [peak.values for peak in chosen[_STRONG_STARTS:]]
