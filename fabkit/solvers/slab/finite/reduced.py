"""The driven solves T(ω) x = b of one symmetry sector, and the reduced model that their solutions span.

The model is the Galerkin projection of T on the solutions at a few frequencies, without complex conjugation.
It is tabulated at Chebyshev nodes across the window, between which it is interpolated to rounding error. A
solution is added wherever the model's own leaves too large a residual, first at those nodes and then at the
model's narrow resonances. Frequencies are a/λ.

Light from a lead hardly reaches a cavity between strong mirrors, except within its narrow linewidth. The
sources of a device with cavities therefore include a *probe*, which is confined to them and reveals their
resonances whatever the mirrors.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import AAA
from scipy.sparse.linalg import LinearOperator, gcrotmk

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.threads import stop_if_abandoned
from fabkit.solvers.numerics.linalg import Fields, flatten_fields
from fabkit.solvers.slab.defects.coarse import coarse_model
from fabkit.solvers.slab.finite.lead import LeadMode
from fabkit.solvers.slab.finite.operator import BeamOperator

_TOLERANCE = 2e-3
"""The residual, relative to b, above which a solution is added. An amplitude errs by about its square."""
_SOLVE_FRACTION = 0.25
"""Each solve reduces its residual to this fraction of the tolerance, so that its neighbours pass too."""
_PROBE_TOLERANCE = 0.03
"""The relative residual that is allowed for the probe, which need only reveal a resonance."""
_PROBE_WIDTH = 1.5
"""The 1/e half-width of the probe around each cavity, in periods. It overlaps the modes of all orders."""
_COARSE_CUTOFF_FACTOR = 0.7
"""The factor on the coarse model's cutoff. At 0.55 the iterations increase fivefold, and 1 is slower."""
_MAX_ITERATIONS = 150
"""The limit on the number of Krylov vectors in one solve."""
_MAX_ROUNDS = 8
"""The most times that the resonances are tested. Each round squares the error of their frequencies."""
_MIN_COUPLING = 1e-5
"""A pole whose residue is under this fraction of its half-width cannot be seen, and is not a resonance."""


@dataclass(frozen=True, eq=False)
class ChebyshevSeries:
    """An array-valued function of frequency, as a Chebyshev series across a `window`."""

    window: tuple[float, float]
    coefficients: Fields

    @staticmethod
    def nodes(window: tuple[float, float], count: int) -> Floats:
        """Return the `count` frequencies at which `through` needs the function, in ascending order."""
        return np.asarray(np.mean(window) + np.ptp(window) / 2 * chebyshev.chebpts1(count))

    @classmethod
    def through(cls, window: tuple[float, float], values: Fields) -> "ChebyshevSeries":
        """Return the series that takes these `values`, one for each of the `nodes`."""
        inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(len(values)), len(values) - 1))
        return cls(window, np.tensordot(inverse, values, 1))

    def __call__(self, frequencies: Fields) -> Fields:
        """Return the values at `frequencies` (n,), which may be complex, along the first axis."""
        scaled = (frequencies - np.mean(self.window)) / (np.ptp(self.window) / 2)
        return np.tensordot(chebyshev.chebvander(scaled, len(self.coefficients) - 1), self.coefficients, 1)


@dataclass(frozen=True, eq=False)
class SectorModel:
    """The scattering of the standing waves of one parity along x, or of both.

    Attributes:
        born, sources, matrix: D₀ᵀ Δη D₀, Vᵀ b and Vᵀ T V, where the columns of V are the basis.
        waves: the number of standing waves. A further source is the probe.
        residual: the largest residual that any solve left, in units of its tolerance.
    """

    born: ChebyshevSeries
    sources: ChebyshevSeries
    matrix: ChebyshevSeries
    waves: int
    residual: float

    def amplitudes(self, frequencies: Fields) -> Complexes:
        """Return the amplitudes c, with the shape (frequencies, sources, sources)."""
        results = []
        for batch in np.array_split(frequencies, 1 + len(frequencies) // 1000):
            sources = self.sources(batch)
            results.append(self.born(batch) - sources.mT @ np.linalg.solve(self.matrix(batch), sources))
        return np.asarray(-2j * np.pi * np.concatenate(results))

    def poles(self) -> Complexes:
        """Return the complex frequencies of the resonances that are narrow compared with the nodes' spacing.

        They are those of a rational approximation to the trace of c, which the AAA algorithm finds however
        narrow they are, since the model is analytic to rounding error.
        """
        (low, high), count = self.born.window, len(self.born.coefficients)
        frequencies = ChebyshevSeries.nodes((low, high), 16 * count)
        trace = np.trace(self.amplitudes(frequencies), axis1=1, axis2=2)
        rational = AAA(frequencies, trace, rtol=1e-11, max_terms=8 * count, clean_up=False)
        poles, residues = rational.poles(), rational.residues()
        is_narrow = (low < poles.real) & (poles.real < high) & (np.abs(poles.imag) < (high - low) / count)
        return np.asarray(poles[is_narrow & (np.abs(residues) > _MIN_COUPLING * np.abs(poles.imag) + 1e-12)])


class _ReducedBasis:
    """The orthonormal solutions found so far, with the projections of T and b at the Chebyshev nodes."""

    def __init__(
        self,
        operator: BeamOperator,
        window: tuple[float, float],
        count: int,
        mode: Callable[[float], LeadMode],
    ) -> None:
        self._operator, self._window, self._mode = operator, window, mode
        self.nodes = ChebyshevSeries.nodes(window, count)
        self._waves = 1 if operator.axes[0].parity else 2
        self._coarse = coarse_model(operator, float(np.mean(window)), _COARSE_CUTOFF_FACTOR)
        sources, born = zip(*map(self._source, self.nodes), strict=True)
        self._sources, self._born = np.array(sources), ChebyshevSeries.through(window, np.array(born))
        self._fields = self._stiffness = np.zeros((0, operator.exists.size), dtype=complex)
        self._matrices = np.zeros((count, 0, 0), dtype=complex)
        self._projections = np.zeros((count, 0, len(sources[0])), dtype=complex)
        self._residual = 0.0

    def model(self) -> SectorModel:
        """Return the model in the current basis."""
        sources, matrix = (
            ChebyshevSeries.through(self._window, a) for a in (self._projections, self._matrices)
        )
        return SectorModel(self._born, sources, matrix, self._waves, self._residual)

    def enrich(self, frequency: float) -> bool:
        """Add the solutions at a frequency if the model is inaccurate there, and return whether it was."""
        size, precondition = len(self._fields), None
        for wave, source in enumerate(self._source(frequency)[0]):
            model, at = self.model(), np.array([frequency])
            weights = np.linalg.solve(model.matrix(at)[0], model.sources(at)[0, :, wave])
            residual = source - weights @ self._stiffness - self._local(weights @ self._fields, frequency)
            # The constant allows for the rounding errors of Δη in a device that is the same as its lead.
            scale = np.linalg.norm(source) + 1e-6
            if wave == self._waves:
                # At a resonance the probe's field x grows as Q, and its squared error must stay below 1/Q.
                allowed = _PROBE_TOLERANCE * max(scale, math.sqrt(scale * np.linalg.norm(weights)) / 30)
            else:
                allowed = _TOLERANCE * scale
            if np.linalg.norm(residual) > allowed:
                precondition = precondition or self._coarse.driven_preconditioner(
                    self._operator.linearize(frequency)[0]
                )
                self._add(self._solve(residual / allowed, frequency, precondition))
        return len(self._fields) > size

    def _source(self, frequency: float) -> tuple[Fields, Fields]:
        """Return the flattened b of each standing wave and of the probe, and the matrix D₀ᵀ Δη D₀."""
        mode = self._mode(frequency)
        x, cavities = self._operator.axes[0], self._operator.structure.cavities
        waves = x.standing_waves(np.array([mode.wavenumber]))
        if cavities:
            envelope = np.exp(-((np.subtract.outer(x.positions, cavities) / _PROBE_WIDTH) ** 2)).sum(axis=1)
            waves = np.dstack([waves, waves.sum(axis=2) * envelope])
        # Dx varies as F along x, and Dy and Dz as F′.
        pairs = zip(waves[[0, 1, 1]], mode.profiles, strict=True)
        sources, born = self._operator.source([np.einsum("xw,sy->wsxy", *pair) for pair in pairs])
        return flatten_fields(sources), born

    def _block(self, vector: Fields) -> Fields:
        return vector.reshape(1, *self._operator.exists.shape)

    def _local(self, vector: Fields, frequency: float) -> Fields:
        return self._operator.local(self._block(vector), frequency).ravel()

    def _solve(self, source: Fields, frequency: float, precondition: Callable[[Fields], Fields]) -> Fields:
        """Return T⁻¹ applied to a flattened `source` that is in units of the tolerance, by flexible GMRES."""

        def apply(vector: Fields) -> Fields:
            stop_if_abandoned()
            return self._operator.stiffness(self._block(vector)).ravel() + self._local(vector, frequency)

        def approximate_inverse(vector: Fields) -> Fields:
            return precondition(self._block(vector).astype(np.complex64)).ravel().astype(complex)

        matrix, inverse = (
            LinearOperator((len(source),) * 2, each, dtype=complex) for each in (apply, approximate_inverse)
        )
        options = {"rtol": 0, "atol": _SOLVE_FRACTION, "maxiter": 1, "m": _MAX_ITERATIONS - 1, "k": 1}
        solution, _ = gcrotmk(matrix, source, M=inverse, **options)
        self._residual = max(self._residual, float(np.linalg.norm(apply(solution) - source)))
        return np.asarray(solution)

    def _add(self, vector: Fields) -> None:
        """Extend the basis and its projections by one flattened field."""
        for _ in range(2):
            vector = vector - (self._fields @ vector.conj()).conj() @ self._fields
        vector = vector / np.linalg.norm(vector)
        stiffness = self._operator.stiffness(self._block(vector)).ravel()
        self._fields, self._stiffness = (
            np.vstack([self._fields, vector]),
            np.vstack([self._stiffness, stiffness]),
        )
        rows = np.array([self._fields @ (stiffness + self._local(vector, node)) for node in self.nodes])
        self._matrices = np.pad(self._matrices, ((0, 0), (0, 1), (0, 1)))
        self._matrices[:, -1] = self._matrices[:, :, -1] = rows
        self._projections = np.concatenate([self._projections, (self._sources @ vector)[:, None]], axis=1)


def solve_sector(
    operator: BeamOperator, window: tuple[float, float], count: int, mode: Callable[[float], LeadMode]
) -> SectorModel:
    """Return the reduced model across `window`, tabulated at `count` nodes. `mode` gives the lead's mode."""
    basis = _ReducedBasis(operator, window, count, mode)
    for index in _spread_order(count):
        basis.enrich(basis.nodes[index])
    for _ in range(_MAX_ROUNDS):
        if not sum(basis.enrich(pole.real) for pole in basis.model().poles()):
            break
    return basis.model()


def _spread_order(count: int) -> Sequence[int]:
    """Return the indices below `count`, in an order in which each lies far from those before it."""
    golden_ratio = (math.sqrt(5) - 1) / 2
    return list(np.argsort(np.argsort((0.5 + golden_ratio * np.arange(count)) % 1)))
