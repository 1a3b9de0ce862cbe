"""Fitting a film of a few layers from its fringes, with no need of a good guess.

The echo from the film's lowest face beats with that from its top as cos(φ + ψ), where φ = 4π Σ n d cos θ / λ
and ψ is the phase between the two faces' Fresnel coefficients. φ is linear in any one thickness, so a single
Fourier transform correlates a spectrum with that cosine at every thickness, with the dispersion taken out.
Its real part picks the order of the fringes as well as their spacing. Doing so at many values of the other
parameters, and adding the spectra, maps all the orders within the bounds. An *order* here is φ/2π.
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

_MOST_LAYERS = 4  # with more, the echo from the lowest face is one of many
_MOST_SPECTRA, _MOST_POINTS = 4, 2500
_FEWEST_POINTS = 50
_NODES = 41  # wavelengths at which the indices are found
_MIDDLE = _NODES // 2
_SURVEY, _MOST_TRIALS = 16, 400  # sets of the other parameters
_MOST_ORDERS = 60_000  # in all the trials together
_PER_ORDER = 10  # thicknesses
_TRIALS_PER_ORDER = 5
_MOST_THICKNESSES = 2**16
_STRONG, _SPARE = 4, 3  # starts that are taken for their correlation, and for their sum of squares
_FAINT = 0.3  # of the highest correlation
_THIN_ORDERS = np.array([0.1, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2])


def fit_film(
    model: Model,
    observations: Sequence[Observation],
    *,
    free_scale: bool = False,
    guesses: Sequence[Sequence[float]] = (),
    effort: Effort = GLOBAL,
) -> Fit:
    """`fitting.fit.fit` for a model of a `FilmSample`, started also from the likeliest fringe orders."""
    orders = _OrderMap.of(model, observations)
    starts = orders.starts(free_scale) if orders else []
    if orders and starts and orders.misses_none and effort is GLOBAL:
        effort = NEARBY
    return fit(model, observations, free_scale=free_scale, guesses=[*guesses, *starts], effort=effort)


@dataclass(frozen=True, eq=False)
class _Echo:
    """At the nodes: the order without the mapped thickness, what each nanometre of that adds, and ψ/2π."""

    rest: Floats
    per_nm: Floats
    faces: Floats

    def order(self, thickness_nm: float) -> Floats:
        return self.rest + self.per_nm * thickness_nm


@dataclass(frozen=True, eq=False)
class _Ripple:
    """A spectrum less its smooth part, with the sign of R and a norm of 1."""

    observation: Observation
    values: Floats
    nodes_nm: Floats
    spline: Floats
    """From values at the nodes to those at the measured points."""

    @classmethod
    def of(cls, observation: Observation) -> "_Ripple":
        measured = subsample(observation, _MOST_POINTS).measurement
        values = subtract_lamp(measured) * (1 if measured.quantity == "R" else -1)
        nodes_nm = np.geomspace(measured.wavelength_nm[0], measured.wavelength_nm[-1], _NODES)
        spline = CubicSpline(nodes_nm, np.eye(_NODES))(measured.wavelength_nm)
        return cls(observation, values / (np.linalg.norm(values) or 1), nodes_nm, spline)

    def echo(self, film: FilmSample, mapped: Sequence[str]) -> _Echo:
        """Of the film's coherent layers. `mapped` are the paths of the mapped thickness."""
        setup, nodes_nm = self.observation.setup, self.nodes_nm
        lit = film.immersed(setup.medium, setup.ambient)
        layers = list(all_layers(lit.layers))
        ambient, substrate = index_of(lit.media.ambient, nodes_nm), index_of(lit.media.substrate, nodes_nm)
        index = np.vstack([ambient, dense_indices(layers, nodes_nm), substrate])
        normal = np.sqrt(index**2 - (ambient.real * np.sin(np.radians(setup.angle_deg))) ** 2)
        admittance = index**2 / normal if setup.polarization == "p" else normal
        fresnel = (admittance[:-1] - admittance[1:]) / (admittance[:-1] + admittance[1:])
        thin = np.flatnonzero([layer.coherent for layer in layers])
        per_nm = 2 * normal[thin + 1].real / nodes_nm
        is_mapped = np.array([f"{layers[i].path}.thickness_nm" in mapped for i in thin])
        return _Echo(
            np.where(is_mapped, 0, [layers[i].thickness_nm for i in thin]) @ per_nm,
            is_mapped @ per_nm,
            np.unwrap(np.angle(fresnel[thin[0]].conj() * fresnel[thin[-1] + 1])) / (2 * np.pi),
        )


@dataclass(frozen=True, eq=False)
class _Candidate:
    correlation: float
    values: Floats
    orders: Floats
    """Of each spectrum, at its middle."""


@dataclass(frozen=True, eq=False)
class _OrderMap:
    """The spectra's correlation with a film's fringes, over the thickness that is parameter `depth`."""

    model: Model
    observations: Sequence[Observation]
    depth: int

    @classmethod
    def of(cls, model: Model, observations: Sequence[Observation]) -> "_OrderMap | None":
        """Over the widest free thickness. None if there is none, or if the film has many layers."""
        film = model.sample([one.start for one in model.parameters])
        if not isinstance(film, FilmSample) or film.graded or count_layers(film.layers) > _MOST_LAYERS:
            return None
        thin = {f"{layer.path}.thickness_nm" for layer in all_layers(film.layers) if layer.coherent}
        spans = {i: one.high - one.low for i, one in enumerate(model.parameters) if thin & set(one.paths)}
        return cls(model, observations, max(spans, key=spans.__getitem__)) if spans else None

    @cached_property
    def _ripples(self) -> list[_Ripple]:
        return [_Ripple.of(one) for one in self.observations[:: -(-len(self.observations) // _MOST_SPECTRA)]]

    @cached_property
    def _box(self) -> Floats:
        """The starts, the lower bounds and the upper, of shape (3, parameters)."""
        return np.array([(one.start, one.low, one.high) for one in self.model.parameters]).T

    @cached_property
    def others(self) -> dict[int, float]:
        """The other parameters that move the fringes. For each, how far it moves those of a spectrum's end
        or of another spectrum, in a film whose thickness holds the first's middle at order 1.
        """
        start, low, high = self._box
        moving = {}
        for axis in np.delete(np.arange(len(start)), self.depth).tolist():
            trials = np.tile(start, (_SURVEY // 2, 1))
            trials[:, axis] = np.linspace(low[axis], high[axis], len(trials))
            echoes = (echoes for _, echoes in self._echoes(trials))
            orders = np.array([[echo.order(high[self.depth]) for echo in each] for each in echoes])
            if len(orders) > 1 and np.ptp(orders, axis=0).max() > 0.05:
                shares = orders / orders[:, :1, _MIDDLE, None]
                moving[axis] = float(np.abs(np.diff(shares[..., _MIDDLE // 2 :], axis=0)).max() * len(trials))
        return moving

    @property
    def misses_none(self) -> bool:
        """Whether at most one other parameter moves the fringes, and by less from one trial to the next
        than the mapped thickness can make up for. A transform of a few points shows too little.
        """
        low, high = self._box[1:, self.depth]
        firsts = [echoes[0] for _, echoes in self._survey]
        thin, thick = (np.sort([echo.order(nm)[_MIDDLE] for echo in firsts]) for nm in (low, high))
        is_dense = len(self._ripples[0].values) >= _FEWEST_POINTS
        return is_dense and len(self.others) <= 1 and bool((thin[1:] < thick[:-1]).all())

    @cached_property
    def _survey(self) -> list[tuple[Floats, list[_Echo]]]:
        return list(self._echoes(self._trials(0, _SURVEY)))

    def starts(self, free_scale: bool) -> list[list[float]]:
        """Values of the parameters at the best orders. A survey finds how fine the map has to be."""
        found = [one for trial in self._survey for one in self._peaks(*trial, np.inf)]
        if not found:
            return []
        highest = max(one.correlation for one in found)
        deepest = 1.5 * max(
            one.orders[0] for one in found if one.correlation >= min(_FAINT * highest, highest)
        )
        count = np.prod([1 + _TRIALS_PER_ORDER * deepest * shift for shift in self.others.values()])
        further = self._echoes(
            self._trials(_SURVEY, int(min(count, _MOST_TRIALS, _MOST_ORDERS / (1 + deepest))))
        )
        found += [one for trial in further for one in self._peaks(*trial, deepest + 5)]
        strong, spare = _distinct(found)
        spare += [values for trial in self._survey[:3] for values in self._thin(*trial)]
        objective = Objective.of(self.model, self.observations, free_scale)
        point = objective.point(strong[0][0])
        quick = objective.with_quadratures(point)[0].for_search(point)

        def cost(values: Floats) -> float:
            return float(np.mean(quick.residuals(quick.point(values)) ** 2))

        best = [*(min(alike, key=cost) for alike in strong), *sorted(spare, key=cost)[:_SPARE]]
        if not quick.baseline_terms:  # under a trial baseline the sum of squares is no sure guide
            best = sorted(best, key=cost)[:_STRONG]
        return [values.tolist() for values in best]

    def _trials(self, first: int, end: int) -> Floats:
        """Values that fill the bounds of the other parameters ever more finely."""
        (start, low, high), axes = self._box, list(self.others)
        if not axes:
            return np.tile(start, (int(first == 0), 1))
        trials = np.tile(start, (max(end - first, 0), 1))
        for values, point in zip(trials, islice(quasirandom_points(len(axes)), first, None), strict=False):
            values[axes] = low[axes] + point * (high - low)[axes]
        return trials

    def _echoes(self, trials: Floats) -> Iterator[tuple[Floats, list[_Echo]]]:
        """Each trial whose film can exist, with its echo in each spectrum."""
        mapped = self.model.parameters[self.depth].paths
        for values in trials:
            with suppress(InputError):
                film = self.model.sample(values.tolist())
                assert isinstance(film, FilmSample)
                yield values, [ripple.echo(film, mapped) for ripple in self._ripples]

    def _with(self, values: Floats, thickness_nm: float) -> Floats:
        return np.where(np.arange(len(values)) == self.depth, thickness_nm, values)

    def _thin(self, values: Floats, echoes: Sequence[_Echo]) -> list[Floats]:
        """Films with too few fringes for a transform to tell from a lamp."""
        thickness_nm = _THIN_ORDERS / (echoes[0].per_nm[_MIDDLE] + 1e-30)
        return [self._with(values, one) for one in np.unique(thickness_nm.clip(*self._box[1:, self.depth]))]

    def _peaks(self, values: Floats, echoes: Sequence[_Echo], deepest: float) -> list[_Candidate]:
        """The best few thicknesses up to the order `deepest`, and the best in each octave."""
        low, high = self._box[1:, self.depth]
        fastest = max(echo.per_nm.max() for echo in echoes)
        if not echoes[0].per_nm[_MIDDLE] > 1e-9:  # light does not enter the layer
            return []
        # With under two points to a fringe even where they lie closest, a spectrum shows no thickness.
        closest = np.quantile(np.abs(np.diff(self._ripples[0].spline @ echoes[0].per_nm)), 0.1)
        high = min(high, low + deepest / echoes[0].per_nm[_MIDDLE], low + 0.7 / (closest + 1e-30))
        step_nm = 1 / (_PER_ORDER * fastest)
        count = min(int((high - low) / step_nm) + 1, _MOST_THICKNESSES)
        binned = np.zeros(fft.next_fast_len(4 * count), complex)
        for ripple, echo in zip(self._ripples, echoes, strict=True):
            # Each point goes to the nearest slot, with the phase that is right for the middle thickness.
            exact = ripple.spline @ echo.per_nm * step_nm * len(binned)
            slots = np.rint(exact).astype(np.int64)
            turns = ripple.spline @ (echo.order(low) + echo.faces) + (exact - slots) * count / 2 / len(binned)
            np.add.at(binned, slots, ripple.values * np.exp(2j * np.pi * turns) / np.sqrt(len(slots)))
        correlation = fft.ifft(binned, norm="forward")[:count].real
        tops = np.flatnonzero(np.diff(np.sign(np.diff(correlation, prepend=-np.inf, append=-np.inf))) < 0)
        tops = tops[np.argsort(-correlation[tops], kind="stable")]
        octaves = np.log2(1 + (low / step_nm + tops) / _PER_ORDER).astype(int)
        chosen = np.union1d(tops[:_STRONG], tops[np.unique(octaves, return_index=True)[1]])
        return [
            _Candidate(score, self._with(values, nm), np.array([echo.order(nm)[_MIDDLE] for echo in echoes]))
            for score, nm in zip(correlation[chosen], low + chosen * step_nm, strict=True)
        ]


def _distinct(candidates: Sequence[_Candidate]) -> tuple[list[list[Floats]], list[Floats]]:
    """For the best few sets of orders, the values that give them: the fringes' depth must choose among those.

    Also the best values at orders far from those, in case they are a lamp's bends.
    """
    ranked = sorted(candidates, key=lambda one: -one.correlation)
    chosen: list[_Candidate] = []
    for new in ranked:
        if len(chosen) < _STRONG:
            is_new = all(np.abs(new.orders - one.orders).max() > 0.5 for one in chosen)
        else:
            is_new = all(abs(math.log2((1 + new.orders[0]) / (1 + one.orders[0]))) > 0.5 for one in chosen)
        chosen += [new] * is_new
    orders = np.array([one.orders for one in ranked])
    alike = (np.flatnonzero(np.abs(orders - one.orders).max(axis=1) < 0.25) for one in chosen[:_STRONG])
    strong = [[ranked[i].values for i in places[: _SURVEY // rank]] for rank, places in enumerate(alike, 1)]
    return strong, [one.values for one in chosen[_STRONG:]]
