"""The resonances of a reduced model: the complex ω at which it rings with no light, at a fixed angle.

They are eigenvalues, so none hides between wavelengths. The materials are known only for real ω, so the
equations are continued from there by a parabola.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Bools, Complexes, Floats
from fabkit.solvers.scattering.claddings import surroundings
from fabkit.solvers.scattering.reduced import ReducedModel
from fabkit.solvers.scattering.structure import Incidence, PatternedFilm

MIN_Q, MAX_Q = 10.0, 1e9
MIN_STRENGTH = 0.01
MAX_STEPS = 200

_STEP = 0.03
_GRADED = 1 + np.array([-0.012, -0.004, -1e-3, -2e-4, -2e-5, 1e-3, 0.008])
_ITERATIONS = 10


@dataclass(frozen=True)
class Pole:
    """Q = Re ω / (2 |Im ω|). `strength` is the amplitude that it scatters at its peak, for s and for p
    light: from 0 to 2."""

    wavelength_nm: float
    Q: float
    strength: tuple[float, float]


def search_steps(film: PatternedFilm, span_nm: tuple[float, float]) -> int:
    """How many straight pieces follow the equations, and the fringes of the layers below, over a range."""
    index = np.sqrt(film.permittivities(np.array(span_nm)).below[:, :-1])
    reached = np.minimum(film.below_nm, span_nm[1] / (index.imag + 1e-30))
    phase = 2 * np.pi * (index.real * reached).sum(axis=1).max() * (1 / span_nm[0] - 1 / span_nm[1])
    return int(max(np.log(span_nm[1] / span_nm[0]) / _STEP, phase / 0.6)) + 1


def find_poles(model: ReducedModel, angle: float, azimuth: float, span_nm: tuple[float, float]) -> list[Pole]:
    """Those within the range that the ray excites. The model gains their fields."""
    search = _Search(model, angle, azimuth, 1 / span_nm[1], 1 / span_nm[0])
    poles = search.refined(search.guesses(min(search_steps(model.film, span_nm), MAX_STEPS)))[0]
    for _ in range(_ITERATIONS):
        if not len(poles) or not model.enrich(search.light(poles.real)):
            break
        poles = search.refined(poles)[0]
    poles, strengths = search.refined(poles)
    return [
        Pole(1 / pole.real, -pole.real / (2 * pole.imag), (s, p))
        for pole, (s, p) in zip(poles.tolist(), strengths.tolist(), strict=True)
        if -2 * MAX_Q * pole.imag > pole.real and max(s, p) > MIN_STRENGTH
    ]


@dataclass(frozen=True)
class _Search:
    """Frequencies are 1/λ, from `low` to `high`."""

    model: ReducedModel
    angle: float
    azimuth: float
    low: float
    high: float

    def light(self, frequency: Floats) -> Incidence:
        wavelength = 1 / frequency.clip(self.low * (1 + 1e-14), self.high * (1 - 1e-14))
        return Incidence(
            wavelength, np.full(len(frequency), self.angle), np.full(len(frequency), self.azimuth)
        )

    def equations(self, frequency: Floats) -> Complexes:
        """The model's matrices. Waves that the layers below may guide get unknowns of their own, since their
        admittance has poles close to the film's."""
        outside = self.model.outside(self.light(frequency))
        ports, admittance = self._ports, outside.admittance
        if not ports.any():
            return self.model.matrices(outside, admittance)
        admittance[:, 1][..., ports] = 0
        x, y = np.moveaxis(outside.along[..., ports, None], 1, 0)
        first, second = np.moveaxis(self.model.faces[:, 1][..., ports], 0, -1)
        traces = np.concatenate([x * second - y * first, x * first + y * second], axis=1)
        field, current = (
            one[:, 1][..., ports].reshape(len(x), -1, 1) for one in (outside.field, outside.current)
        )
        return np.block(
            [
                [self.model.matrices(outside, admittance), (traces.conj() * current).swapaxes(1, 2)],
                [traces, -field * np.eye(field.shape[1])],
            ]
        )

    @cached_property
    def _ports(self) -> Bools:
        film = self.model.film
        media = film.permittivities(self.light(np.array([self.high])).wavelength_nm)
        densest = np.sqrt(media.below[0, :-1]).real.max(initial=-np.inf)
        reach = 1.2 * densest + np.sqrt(media.above[0]) * abs(np.sin(self.angle))
        return np.asarray(
            np.hypot(*self.model.sector.waves.T) <= 2 * np.pi * film.period_nm * self.high * reach
        )

    def _anomalies(self) -> Floats:
        """Where an order opens above or below. The equations bend sharply there."""
        frequency, model = np.linspace(self.low, self.high, 200), self.model
        outside = surroundings(
            model.film, model.sector.waves[model.near], model.sector.key.axis, self.light(frequency)
        )
        squared = ((outside.k[:, None] + model.sector.waves[model.near]) ** 2).sum(axis=-1)
        media = outside.media.above, outside.media.below[:, -1].real
        gaps = np.hstack([squared - (epsilon * outside.omega**2)[:, None] for epsilon in media])
        step, wave = np.nonzero(gaps[:-1] * gaps[1:] < 0)
        share = gaps[step, wave] / (gaps[step, wave] - gaps[step + 1, wave])
        return np.asarray(frequency[step] + share * (frequency[1] - frequency[0]))

    def guesses(self, steps: int) -> Complexes:
        """The eigenvalues of each straight piece that lie near it."""
        edges = np.append(np.geomspace(self.low, self.high, steps + 1), np.outer(self._anomalies(), _GRADED))
        edges = np.unique(edges.clip(self.low, self.high))
        edges = edges[np.diff(edges, prepend=0) > 1e-9 * self.high]
        matrices = self.equations(edges)
        ratios = np.linalg.eigvals(np.linalg.solve(matrices[:-1], matrices[:-1] - matrices[1:]))
        places = 1 / (ratios + 1e-30)
        poles = edges[:-1, None] + places * np.diff(edges)[:, None]
        sharp = np.abs(poles.imag) < 0.7 * edges[:-1, None] / MIN_Q
        return np.asarray(poles[sharp & (np.abs(places.real - 0.5) < 0.8)])

    def refined(self, poles: Complexes) -> tuple[Complexes, Floats]:
        """The distinct poles to which these converge, and their strengths (poles, s and p)."""
        found: list[tuple[complex, Floats]] = []
        for turn in range(2 * _ITERATIONS):
            if not len(poles):
                break
            moved, strengths = self._step(poles)
            settled = np.abs(moved - poles) < np.maximum(1e-3 * np.abs(moved.imag), 1e-12 * self.high)
            for pole, strength in zip(moved[settled], strengths[settled], strict=True):
                within = self.low <= pole.real <= self.high and -2 * MIN_Q * pole.imag < pole.real
                near = max(0.02 * abs(pole.imag), 1e-10 * self.high)
                twins = [other for place, other in found if abs(pole - place) < near]
                for other in twins:
                    np.maximum(other, strength, out=other)
                found += [(pole, strength)] if within and not twins else []
            moved = moved if turn < 3 else (moved + poles) / 2  # beside an anomaly, full steps swing
            inside = (0.98 * self.low < moved.real) & (moved.real < 1.02 * self.high)
            poles = moved[~settled & inside & (np.abs(moved.imag) < moved.real / MIN_Q)]
        return np.array([pole for pole, _ in found], complex), np.reshape([one for _, one in found], (-1, 2))

    def _step(self, poles: Complexes) -> tuple[Complexes, Floats]:
        """Inverse iteration for the left and right vectors, and Newton's step on their product."""
        half = np.clip(np.abs(poles.imag) / 2, 1e-5 * self.high, None).clip(None, (self.high - self.low) / 2)
        middle = poles.real.clip(self.low + half, self.high - half)
        stencil = self.equations(np.concatenate([middle - half, middle, middle + half]))
        before, at, after = stencil.reshape(3, len(poles), *stencil.shape[1:])
        t = ((poles - middle) / half + 1e-8j)[:, None, None]
        first, second = (after - before) / 2, (after + before) / 2 - at
        inverse, slope = np.linalg.inv(at + t * (first + t * second)), first + 2 * t * second
        right = np.exp(1j * np.arange(at.shape[1]) ** 2.0)[:, None]
        left = right.T
        for _ in range(3):
            right, left = inverse @ (slope @ right), left @ slope @ inverse
            right, left = (one / np.linalg.norm(one, axis=(1, 2), keepdims=True) for one in (right, left))
        rate = (left @ slope @ right)[:, 0, 0]
        shift = (left @ (at + t * (first + t * second)) @ right)[:, 0, 0] / rate
        moved = middle + half * (t[:, 0, 0] - shift)

        model, count = self.model, len(self.model)
        outside = model.outside(self.light(moved.real))
        leaving = outside.amplitudes(np.tensordot(right[:, :count, 0], model.faces, 1))
        drive = outside.drive[:, :, list(model.sector.key.sources)]
        taken = np.abs(drive @ (left[:, :, :count] @ model.sources).swapaxes(1, 2))[..., 0]
        given = np.linalg.norm(leaving.reshape(len(poles), -1), axis=1)
        return moved, taken * (given * half / (np.abs(rate * moved.imag) + 1e-300))[:, None]
