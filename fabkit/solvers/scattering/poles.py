"""The resonances of a reduced model: the complex frequencies at which it has a field with no incident light.

The reduced model is the projection of a patterned film's Maxwell equations on a small basis of fields, and
enriching it adds fields to that basis. The resonances, or poles, are sought at a fixed angle of incidence.
Since they are eigenvalues, none can hide between the sampled wavelengths. The materials are known only at
real frequencies, so the equations are continued into the complex plane: linearly to find guesses, and by a
parabola to refine them. Frequencies ω in this module are 1/λ, in 1/nm, and angles are in radians. A decaying
mode has Im ω < 0, its half width at half maximum is |Im ω|, and its quality factor is Q = Re ω / (2 |Im ω|).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Bools, Complexes, Floats
from fabkit.solvers.scattering.claddings import claddings_at
from fabkit.solvers.scattering.reduced import ReducedModel
from fabkit.solvers.scattering.structure import Incidence, PatternedFilm, incidence_grid

MIN_Q = 10.0
"""The lowest Q that is listed. A broader pole lies too far from the real axis for the continuation."""
_MAX_Q = 1e9
"""The highest Q that is listed. Above it, the width is too close to the error of the pole's position."""
MIN_STRENGTH = 0.01
"""The least scattered amplitude for which a resonance is listed. A weaker one barely shows in a spectrum."""
MAX_SEARCH_STEPS = 200
"""The most intervals in one search. It bounds the time under very thick layers, where poles may be missed."""

_MAX_LOG_STEP = 0.03
"""The widest interval, in ln ω, over which the equations are taken as linear.

It is a heuristic. Wider intervals give guesses that may not converge, and each one costs a dense
eigenproblem.
"""
_ANOMALY_GRADING = 1 + np.array([-0.012, -0.004, -1e-3, -2e-4, -2e-5, 1e-3, 0.008])
"""Extra ends of search intervals around a Rayleigh anomaly, as multiples of its frequency.

The claddings' admittance has a square-root branch point there, so the intervals shrink towards it. They are
finest just below it, where sharp resonances lie.
"""
_ITERATIONS = 10
"""The most rounds of enriching the basis at the poles. Newton's method gets twice as many steps in each."""


@dataclass(frozen=True)
class Pole:
    """One resonance, with Q = Re ω / (2 |Im ω|).

    `strength` is the resonant part of the outgoing amplitude at the peak, summed in quadrature over all
    diffraction orders, for s- and p-polarised illumination of unit power. It runs from 0 to 2. `shift_nm` is
    the change of the wavelength with the film's `perturbed` materials, or NaN if it has none.
    """

    wavelength_nm: float
    Q: float
    strength: tuple[float, float]
    shift_nm: float = math.nan


def search_steps(film: PatternedFilm, span_nm: tuple[float, float]) -> int:
    """Return the number of intervals that `span_nm` needs for the equations to be nearly linear in each.

    An interval spans at most `_MAX_LOG_STEP`, and 0.6 radians of phase across the layers beside the film. An
    absorbing layer counts only to the depth λ/k, where k is its extinction coefficient, since no light
    returns from deeper.
    """
    media = film.permittivities(np.array(span_nm))
    index = np.sqrt(np.hstack([media.above[:, :-1], media.below[:, :-1]]))
    lit_nm = np.minimum(np.append(film.above_nm, film.below_nm), span_nm[1] / (index.imag + 1e-30))
    phase = 2 * np.pi * (index.real * lit_nm).sum(axis=1).max() * (1 / span_nm[0] - 1 / span_nm[1])
    return int(max(np.log(span_nm[1] / span_nm[0]) / _MAX_LOG_STEP, phase / 0.6)) + 1


def find_poles(model: ReducedModel, angle: float, azimuth: float, span_nm: tuple[float, float]) -> list[Pole]:
    """Return the resonances within `span_nm` that light from this direction excites.

    Only those with a Q between `MIN_Q` and `_MAX_Q` and a strength above `MIN_STRENGTH` are listed. The model
    is enriched at the resonances' frequencies as they are found, so this call changes it.
    """
    search = _PoleSearch(model, angle, azimuth, 1 / span_nm[1], 1 / span_nm[0])
    poles = search.refine(search.guesses(min(search_steps(model.film, span_nm), MAX_SEARCH_STEPS)))[0]
    for _ in range(_ITERATIONS):
        if not len(poles) or not model.enrich(search.incidence(poles.real)):
            break
        poles = search.refine(poles)[0]
    poles, strengths = search.refine(poles)
    return [
        Pole(1 / pole.real, -pole.real / (2 * pole.imag), (s, p))
        for pole, (s, p) in zip(poles.tolist(), strengths.tolist(), strict=True)
        if -2 * _MAX_Q * pole.imag > pole.real and max(s, p) > MIN_STRENGTH
    ]


def with_shifts(
    poles: list[Pole],
    models: tuple[ReducedModel, ReducedModel],
    angle: float,
    azimuth: float,
    span_nm: tuple[float, float],
) -> list[Pole]:
    """Return the resonances of the first of two `models`, each with its shift in the second.

    The models differ only slightly, so the shift is the difference between one Newton step in each.
    """
    if not poles:
        return poles
    frequencies = np.array([(1 - 0.5j / pole.Q) / pole.wavelength_nm for pole in poles])
    searches = (_PoleSearch(model, angle, azimuth, 1 / span_nm[1], 1 / span_nm[0]) for model in models)
    before, after = (1 / search.newton_step(frequencies)[0].real for search in searches)
    return [
        replace(pole, shift_nm=shift) for pole, shift in zip(poles, (after - before).tolist(), strict=True)
    ]


@dataclass(frozen=True)
class _PoleSearch:
    """The search for poles along one direction of incidence, between the frequencies `low` and `high`."""

    model: ReducedModel
    angle: float
    azimuth: float
    low: float
    high: float

    def incidence(self, frequency: Floats) -> Incidence:
        """Return the points of incidence at these real frequencies, clipped to lie just inside the range."""
        wavelength = 1 / frequency.clip(self.low * (1 + 1e-14), self.high * (1 - 1e-14))
        return incidence_grid(wavelength, np.array([self.angle]), np.array([self.azimuth]))

    def equations(self, frequency: Floats) -> Complexes:
        """Return the model's matrix at each real frequency, with shape (frequencies, unknowns, unknowns).

        Plane waves that the layers may guide get unknowns of their own after the model's, because their
        admittance has poles close to those of the film.
        """
        claddings = self.model.claddings(self.incidence(frequency))
        guided, admittance = self._guided_waves, claddings.admittance
        if not guided.any():
            return self.model.matrices(claddings, admittance)
        side, wave = np.nonzero(guided)
        admittance.swapaxes(1, 2)[..., side, wave] = 0
        x, y = np.moveaxis(claddings.q_unit[..., wave, None], 1, 0)
        first, second = self.model.traces.transpose(2, 1, 3, 0)[:, side, wave]
        traces = np.concatenate([x * second - y * first, x * first + y * second], axis=1)
        field, current = (
            part.swapaxes(1, 2)[..., side, wave].reshape(len(x), -1, 1)
            for part in (claddings.field, claddings.current)
        )
        film_rows = [self.model.matrices(claddings, admittance), (traces.conj() * current).swapaxes(1, 2)]
        return np.block([film_rows, [traces, -field * np.eye(field.shape[1])]])

    @cached_property
    def _guided_waves(self) -> Bools:
        """Which plane waves the layers on each side may guide, with shape (interfaces, plane waves).

        There is a margin of 20% on the layers' index.
        """
        film = self.model.film
        media = film.permittivities(self.incidence(np.array([self.high])).wavelength_nm)
        indices = [np.sqrt(side[0, :-1]).real.max(initial=-np.inf) for side in (media.above, media.below)]
        max_index = 1.2 * np.array(indices) + np.sqrt(media.ambient[0]) * abs(np.sin(self.angle))
        cutoff = 2 * np.pi * film.period_nm * self.high * max_index
        return np.asarray(np.hypot(*self.model.sector.wavevectors.T) <= cutoff[:, None])

    def _anomalies(self) -> Floats:
        """Return the frequencies of the Rayleigh anomalies, where a diffraction order begins to propagate.

        They are the zeros of q² − ε (2π/λ)² in the ambient and the substrate, for each order's in-plane wave
        vector q. They are interpolated linearly on a grid of 200 frequencies.
        """
        frequency, model = np.linspace(self.low, self.high, 200), self.model
        wavevectors = model.sector.wavevectors[model.near]
        claddings = claddings_at(model.film, wavevectors, model.sector.key.axis, self.incidence(frequency))
        squared = ((claddings.k[:, None] + wavevectors) ** 2).sum(axis=-1)
        media = claddings.media.ambient, claddings.media.below[:, -1].real
        excess = np.hstack([squared - (epsilon * claddings.omega**2)[:, None] for epsilon in media])
        step, wave = np.nonzero(excess[:-1] * excess[1:] < 0)
        fraction = excess[step, wave] / (excess[step, wave] - excess[step + 1, wave])
        return np.asarray(frequency[step] + fraction * (frequency[1] - frequency[0]))

    def guesses(self, steps: int) -> Complexes:
        """Return the eigenvalues of the equations, linearised over each of about `steps` intervals.

        An eigenvalue is kept if it lies within 0.3 of an interval's length from that interval, and its Q is
        over about 0.7 `MIN_Q`. These margins let neighbouring intervals overlap, so that no pole is lost
        between them.
        """
        graded = np.outer(self._anomalies(), _ANOMALY_GRADING)
        edges = np.append(np.geomspace(self.low, self.high, steps + 1), graded)
        edges = np.unique(edges.clip(self.low, self.high))
        edges = edges[np.diff(edges, prepend=0) > 1e-9 * self.high]
        matrices = self.equations(edges)
        ratios = np.linalg.eigvals(np.linalg.solve(matrices[:-1], matrices[:-1] - matrices[1:]))
        positions = 1 / (ratios + 1e-30)
        poles = edges[:-1, None] + positions * np.diff(edges)[:, None]
        sharp = np.abs(poles.imag) < 0.7 * edges[:-1, None] / MIN_Q
        return np.asarray(poles[sharp & (np.abs(positions.real - 0.5) < 0.8)])

    def refine(self, poles: Complexes) -> tuple[Complexes, Floats]:
        """Return the distinct poles to which the guesses converge, and their strengths as (poles, s and p).

        A pole has converged when a step moves it by under 0.1% of its half width. Two that lie within 2% of a
        half width are the same, and keep the greater strengths. A guess is dropped if it strays 2% outside
        the range, or its Q falls to half of `MIN_Q`. A converged pole is kept only if it lies inside the
        range and its Q exceeds `MIN_Q`.
        """
        kept: list[tuple[complex, Floats]] = []
        for iteration in range(2 * _ITERATIONS):
            if not len(poles):
                break
            moved, strengths = self.newton_step(poles)
            converged = np.abs(moved - poles) < np.maximum(1e-3 * np.abs(moved.imag), 1e-12 * self.high)
            for pole, strength in zip(moved[converged], strengths[converged], strict=True):
                within = self.low <= pole.real <= self.high and -2 * MIN_Q * pole.imag < pole.real
                radius = max(0.02 * abs(pole.imag), 1e-10 * self.high)
                repeats = [other for known, other in kept if abs(pole - known) < radius]
                for other in repeats:
                    np.maximum(other, strength, out=other)
                kept += [(pole, strength)] if within and not repeats else []
            # Beside a Rayleigh anomaly full steps oscillate, so later ones are halved.
            moved = moved if iteration < 3 else (moved + poles) / 2
            inside = (0.98 * self.low < moved.real) & (moved.real < 1.02 * self.high)
            poles = moved[~converged & inside & (np.abs(moved.imag) < moved.real / MIN_Q)]
        return np.array([pole for pole, _ in kept], complex), np.reshape([pair for _, pair in kept], (-1, 2))

    def newton_step(self, poles: Complexes) -> tuple[Complexes, Floats]:
        """Return the poles after one step of Newton's method, and their strengths as (poles, s and p).

        The model's matrix A(ω) is continued by a parabola through three real frequencies, which span the
        pole's half width if the range allows. Three steps of inverse iteration give its left and right null
        vectors u and v, and the Newton step is −u A v / (u A′ v), with A′ = dA/dω. The strength is the
        residue of the outgoing amplitude, divided by |Im ω|.
        """
        half = np.clip(np.abs(poles.imag) / 2, 1e-5 * self.high, None).clip(None, (self.high - self.low) / 2)
        middle = poles.real.clip(self.low + half, self.high - half)
        stencil = self.equations(np.concatenate([middle - half, middle, middle + half]))
        before, at, after = stencil.reshape(3, len(poles), *stencil.shape[1:])
        t = ((poles - middle) / half + 1e-8j)[:, None, None]
        first, second = (after - before) / 2, (after + before) / 2 - at
        inverse, slope = np.linalg.inv(at + t * (first + t * second)), first + 2 * t * second
        # These fixed, irregular phases give a start that is unlikely to be orthogonal to the mode.
        right = np.exp(1j * np.arange(at.shape[1]) ** 2.0)[:, None]
        left = right.T
        for _ in range(3):
            right, left = inverse @ (slope @ right), left @ slope @ inverse
            right, left = (side / np.linalg.norm(side, axis=(1, 2), keepdims=True) for side in (right, left))
        rate = (left @ slope @ right)[:, 0, 0]
        shift = (left @ (at + t * (first + t * second)) @ right)[:, 0, 0] / rate
        moved = middle + half * (t[:, 0, 0] - shift)

        model, count = self.model, len(self.model)
        claddings = model.claddings(self.incidence(moved.real))
        outgoing = claddings.amplitudes(np.tensordot(right[:, :count, 0], model.traces, 1))
        source_term = claddings.source_term[:, :, list(model.sector.key.sources)]
        coupling_in = np.abs(source_term @ (left[:, :, :count] @ model.sources).swapaxes(1, 2))[..., 0]
        coupling_out = np.linalg.norm(outgoing.reshape(len(poles), -1), axis=1)
        return moved, coupling_in * (coupling_out * half / (np.abs(rate * moved.imag) + 1e-300))[:, None]
