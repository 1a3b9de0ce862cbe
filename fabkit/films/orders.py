"""Fitting a film of a few layers from its fringes, with no need of a good guess.

The echo from the film's lowest face beats with that from its top as cos(φ + ψ), where φ = 4π Σ n d cos θ / λ
and ψ is the phase between the two faces' Fresnel coefficients. φ is linear in any one thickness, so a single
Fourier transform correlates a spectrum with that cosine at every thickness, with the dispersion taken out.
Its real part picks the order of the fringes as well as their spacing. Doing so at many values of the other
parameters, and adding the spectra, maps all the orders within the bounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError
from fabkit.films.layers import all_layers, count_layers
from fabkit.films.optics import dense_indices
from fabkit.films.sample import FilmSample
from fabkit.fitting.baseline import without_lamp
from fabkit.fitting.fit import Fit, fit
from fabkit.fitting.instrument import Observation
from fabkit.fitting.minima import GLOBAL, NEARBY, Effort, spread
from fabkit.fitting.model import Model
from fabkit.fitting.objective import thinned
from fabkit.materials.indices import index_of

_MOST_LAYERS = 4  # with more, the echo from the lowest face is one of many
_MOST_SPECTRA, _MOST_POINTS = 4, 2500
_NODES = 40  # wavelengths at which the indices are found
_SURVEY, _MOST_TRIALS = 8, 400
_PER_ORDER = 10  # thicknesses, and values of another parameter
_MOST_THICKNESSES = 2**18
_STARTS, _STRONG = 6, 3


def fit_film(
    model: Model,
    observations: Sequence[Observation],
    *,
    free_scale: bool = False,
    guesses: Sequence[Sequence[float]] = (),
    effort: Effort = GLOBAL,
) -> Fit:
    """`fitting.fit.fit` for a model of a `FilmSample`, started also from the likeliest fringe orders."""
    starts, is_whole = fringe_starts(model, observations)
    enough = NEARBY if is_whole and effort is GLOBAL else effort
    return fit(model, observations, free_scale=free_scale, guesses=[*guesses, *starts], effort=enough)


def fringe_starts(model: Model, observations: Sequence[Observation]) -> tuple[list[list[float]], bool]:
    """The parameters at the likeliest orders, for a film of a few layers with a free thickness.

    Also whether the map is fine enough to miss none: if at most one other parameter moves the fringes.
    """
    start, low, high = np.array([(one.start, one.low, one.high) for one in model.parameters]).T
    film = model.sample(start.tolist())
    depths = [i for i, one in enumerate(model.parameters) if one.paths[0].endswith("thickness_nm")]
    if not (depths and isinstance(film, FilmSample) and count_layers(film.layers) <= _MOST_LAYERS):
        return [], False
    spectra = [_Fringes.of(one) for one in observations[:: -(-len(observations) // _MOST_SPECTRA)]]

    def turns(axis: int) -> float:
        """The most orders that a parameter runs through, in the thickest film."""
        values = np.where(np.isin(np.arange(len(start)), depths), high, start)
        paths = []
        for value in np.linspace(low[axis], high[axis], _SURVEY):
            values[axis] = value
            try:
                paths.append([one.echo(model.sample(values.tolist()))[0][_NODES // 2] for one in spectra])
            except InputError:
                continue
        return float(np.ptp(paths, axis=0).max()) if paths else 0.0

    reach = np.array([turns(axis) for axis in range(len(start))])
    depth = max(depths, key=lambda axis: reach[axis])
    if reach[depth] < 1:
        return [], False
    others = [axis for axis in np.flatnonzero(reach > 0.5) if axis != depth]
    # The thickness takes up most of another parameter's effect on the phase.
    count = int(min(np.prod(_SURVEY + _PER_ORDER * reach[others] / 4), _MOST_TRIALS))
    trials = np.tile(start, (count, 1))
    if others:
        trials[:, others] = (
            low[others] + np.array(list(islice(spread(len(others)), count))) * (high - low)[others]
        )
    peaks = [peak for values in trials for peak in _peaks(model, spectra, values, depth)]
    return [peak.values.tolist() for peak in _distinct(peaks)], len(others) <= 1 and bool(peaks)


@dataclass(frozen=True, eq=False)
class _Fringes:
    observation: Observation
    ripple: Floats
    """The spectrum less its smooth part, with a norm of 1."""
    nodes_nm: Floats
    spline: Floats
    """From values at the nodes to those at the measured points."""

    @classmethod
    def of(cls, observation: Observation) -> "_Fringes":
        measured = thinned(observation, _MOST_POINTS).measurement
        ripple = without_lamp(measured) * (1 if measured.quantity == "R" else -1)
        nodes_nm = np.geomspace(*measured.wavelength_nm[[0, -1]], _NODES)
        spline = CubicSpline(nodes_nm, np.eye(_NODES))(measured.wavelength_nm)
        return cls(observation, ripple / (np.linalg.norm(ripple) or 1), nodes_nm, spline)

    def echo(self, sample: object) -> tuple[Floats, Complexes]:
        """φ/2π and exp iψ at the nodes, for the film's coherent layers."""
        assert isinstance(sample, FilmSample)
        lit = sample.immersed(self.observation.setup.medium, self.observation.setup.ambient)
        layers = list(all_layers(lit.layers))
        ambient, substrate = (
            index_of(one, self.nodes_nm) for one in (lit.media.ambient, lit.media.substrate)
        )
        index = np.vstack([ambient, dense_indices(layers, self.nodes_nm), substrate])
        normal = np.sqrt(
            index**2 - (ambient.real * np.sin(np.radians(self.observation.setup.angle_deg))) ** 2
        )
        thin = 1 + np.flatnonzero([layer.coherent for layer in layers])
        if not len(thin):
            raise InputError("No layer is coherent.")
        path_nm = 2 * np.array([layers[i - 1].thickness_nm for i in thin]) @ normal[thin].real
        admittance = index**2 / normal if self.observation.setup.polarization == "p" else normal
        faces = (admittance[:-1] - admittance[1:]) / (admittance[:-1] + admittance[1:])
        return path_nm / self.nodes_nm, np.exp(1j * np.angle(faces[thin[0] - 1].conj() * faces[thin[-1]]))


@dataclass(frozen=True, eq=False)
class _Peak:
    score: float
    values: Floats
    orders: Floats
    """Of each spectrum, at its middle."""


def _peaks(model: Model, spectra: Sequence[_Fringes], values: Floats, depth: int) -> list[_Peak]:
    """The best thicknesses with the other parameters at `values`: overall, and in each octave."""
    low, high = model.parameters[depth].low, model.parameters[depth].high
    try:
        ends = [model.sample([*values[:depth], end, *values[depth + 1 :]]) for end in (low, high)]
        echoes = [[one.echo(end) for end in ends] for one in spectra]
    except InputError:
        return []
    # In turns, at each measured point: the phase at the lower bound, and what each nanometre adds to it.
    rates = [
        one.spline @ (thick[0] - thin[0]) / (high - low)
        for one, (thin, thick) in zip(spectra, echoes, strict=True)
    ]
    step_nm = 1 / (_PER_ORDER * max(rate.max() for rate in rates))
    count = min(int((high - low) / step_nm) + 1, _MOST_THICKNESSES)
    size = fft.next_fast_len(8 * count)
    binned = np.zeros(size, complex)
    for one, rate, ((turns, faces), _) in zip(spectra, rates, echoes, strict=True):
        slots = rate * step_nm * size
        nearest = np.rint(slots)
        phase = (
            one.spline @ (turns + np.unwrap(np.angle(faces)) / (2 * np.pi))
            + (slots - nearest) * count / 2 / size
        )
        np.add.at(
            binned,
            nearest.astype(np.int64) % size,
            one.ripple * np.exp(2j * np.pi * phase) / np.sqrt(len(rate)),
        )
    score = fft.ifft(binned, norm="forward")[:count].real
    tops = np.flatnonzero(np.diff(np.sign(np.diff(score, prepend=-np.inf, append=-np.inf))) < 0)
    tops = tops[np.argsort(-score[tops], kind="stable")]
    octaves = np.log2(1 + (low / step_nm + tops) / _PER_ORDER).astype(int)
    chosen = np.union1d(tops[:_STRONG], tops[np.unique(octaves, return_index=True)[1]])
    middles = np.array([[end[0][_NODES // 2] for end in pair] for pair in echoes])
    return [
        _Peak(
            score[top],
            np.array([*values[:depth], low + top * step_nm, *values[depth + 1 :]]),
            middles[:, 0] + (middles[:, 1] - middles[:, 0]) * top * step_nm / (high - low),
        )
        for top in chosen
    ]


def _distinct(peaks: Sequence[_Peak]) -> list[_Peak]:
    """The highest of each set of orders, and then of each octave of orders: a lamp's bends look like few."""
    chosen: list[_Peak] = []
    for peak in sorted(peaks, key=lambda one: -one.score):
        apart = [np.abs(np.log2((1 + peak.orders[0]) / (1 + one.orders[0]))) for one in chosen]
        is_new = all(np.abs(peak.orders - one.orders).max() > 0.5 for one in chosen)
        if is_new and (len(chosen) < _STARTS or min(apart) > 0.7):
            chosen.append(peak)
    return chosen
