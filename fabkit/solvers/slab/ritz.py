"""The guided modes within a space of fields: a small eigenproblem A(ω) c = ω² M(ω) c that is nonlinear in ω.

Under the light line each eigenvalue λn(ω) of the pair (A, M) falls as ω rises, so that band n is the one
root of λn(ω) = ω². It is guided exactly if λn is below ω² on the light line, however close under it the root
lies. So one linear problem counts the guided modes. In t = √(light² − ω²), λn is nearly a straight line.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from fabkit.core.arrays import Bools, Floats
from fabkit.solvers.pwe.operators import Fields, like
from fabkit.solvers.slab.operator import SlabOperator

_NEAR = 4.0
"""Beyond this many times |k|, a wave's terms are as good as linear in ω², to 1e-6 in a frequency."""
_MOST_STEPS = 30


@dataclass(frozen=True, eq=False)
class RitzModes:
    """The lowest modes. The guided ones come first; the rest have their claddings held at the ceiling.

    Attributes:
        frequencies: a/λ, which is above `ceiling` for a mode that is not guided.
        cutoffs: √λn / ceiling − 1 at the ceiling, which passes smoothly through 0 where a band is cut off.
        vectors: (modes, ...), each with unit mass.
    """

    frequencies: Floats
    cutoffs: Floats
    vectors: Fields
    ceiling: float

    @property
    def guided(self) -> Bools:
        return self.cutoffs < 0

    @property
    def clipped(self) -> Floats:
        return np.minimum(self.frequencies, self.ceiling)


class Projection:
    """T between some fields, whose C† η C is given as a matrix. The claddings enter through face values."""

    def __init__(self, operator: SlabOperator, fields: Fields, stiffness: Fields, ceiling: float) -> None:
        depth, (s, h) = operator.depth, operator.split(fields)
        diagonal = 1 / (depth.s.stiffness[:, None] + operator.q**2)
        free = s * like(s, diagonal)
        self._traces = like(s, depth.s.faces) @ free, like(h, depth.h.faces) @ h
        self._green = (depth.s.faces[:, None] * depth.s.faces) @ diagonal
        self._squares, self._claddings = operator.q**2, depth.claddings[:, None]
        self._light, self._ceiling = float(operator.q[0]) / depth.film.cladding_index, ceiling

        split = int(np.searchsorted(operator.plane.lengths, _NEAR * operator.q[0] + 1e-9))
        double = np.result_type(fields, np.float64)
        self._near = slice(split)
        self._near_traces = [trace[..., :split].astype(double) for trace in self._traces]
        far, far_traces = slice(split, None), [trace[..., split:] for trace in self._traces]
        bulk = np.array([stiffness, _gram(s, free) + _gram(h, h)], dtype=double)
        self._top = bulk + self._face_terms(far_traces, far, ceiling**2)
        self._slope = (self._top - bulk - self._face_terms(far_traces, far, ceiling**2 / 4)) / 0.75
        (self._solver,) = get_lapack_funcs(("hegvx" if double.kind == "c" else "sygvx",), dtype=double)

    def modes(self, count: int, spares: int, tolerance: float) -> RitzModes:
        """Up to `count` guided modes, each to a relative `tolerance`, and then `spares` more."""
        start = math.sqrt(max(self._light**2 - self._ceiling**2, 0))
        values, vectors = self._eigenpairs(start, min(count + spares, self._top.shape[1]))
        guided = int((values < self._ceiling**2).sum())
        size = min(min(guided, count) + spares, len(values))
        squares, vectors = values[:size].copy(), vectors[:size]
        known = [(start, values)]
        band, solved = 0, min(guided, size)
        while band < solved:
            for _ in range(_MOST_STEPS):
                t, root = self._next_trial(known, band)
                found, found_vectors = self._eigenpairs(t, solved)
                known.append((t, found))
                square = self._light**2 - self._next_trial(known, band)[0] ** 2
                if abs(square / root - 1) < 2 * tolerance:
                    break
            # Degenerate modes must come from one eigenproblem, or they might be the same mode twice.
            twins = band + int((found[band:] < found[band] * (1 + 1e-4)).sum())
            squares[band:twins] = np.minimum(square * found[band:twins] / found[band], self._ceiling**2)
            vectors[band:twins], band = found_vectors[band:twins], twins
        return RitzModes(np.sqrt(squares), np.sqrt(values[:size]) / self._ceiling - 1, vectors, self._ceiling)

    def _next_trial(self, known: list[tuple[float, Floats]], band: int) -> tuple[float, float]:
        """The t and ω² at which the line through the two best values of λn(t) meets light² − t²."""
        top = self._light**2
        points = sorted((abs(values[band] + t * t - top), t, values[band]) for t, values in known)
        _, t, value = points[0]
        others = [point for point in points[1:] if abs(point[1] - t) > 1e-7 * t]
        slope = max((others[0][2] - value) / (others[0][1] - t), 0) if others else 0
        room = max(top - value + slope * t, 1e-16 * top)
        t = min(2 * room / (slope + math.sqrt(slope**2 + 4 * room)), 0.9999 * self._light)
        return t, top - t * t

    def _eigenpairs(self, t: float, count: int) -> tuple[Floats, Fields]:
        """The lowest λ, from the highest of the pair (M, A), which keeps their digits near Γ."""
        square = self._light**2 - t * t
        matrices = self._face_terms(self._near_traces, self._near, square)
        matrices += self._top + (square / self._ceiling**2 - 1) * self._slope
        size = matrices.shape[1]
        inverses, vectors, _, _, failed = self._solver(
            matrices[1], matrices[0], range="I", il=size - count + 1, iu=size
        )
        if failed:
            raise np.linalg.LinAlgError("The fields of the slab's basis are not independent.")
        values = 1 / np.maximum(inverses[count - 1 :: -1], 1e-30)
        return values, vectors.T[::-1] * np.sqrt(values)[:, None]

    def _face_terms(self, traces: list[Fields], waves: slice, square: float) -> Fields:
        """What the claddings add to A and to M; the latter by Woodbury's identity for S⁻¹."""
        (s, h), green = traces, self._green[..., waves]
        decay = np.sqrt(np.maximum(self._squares[waves] - self._claddings * square, 0))
        weights = decay / (1 + decay * green[0, 0])
        if len(decay) == 2:
            coupling = weights[0] * green[0, 1]
            weights[1] = decay[1] / (1 + decay[1] * (green[1, 1] - coupling * green[0, 1]))
            s = np.stack([s[:, 0], s[:, 1] - like(s, coupling) * s[:, 0]], axis=1)
        return np.array([_gram(h, h * like(h, decay / self._claddings)), _gram(s, s * like(s, -weights))])


def _gram(first: Fields, second: Fields) -> Fields:
    return first.reshape(len(first), -1).conj() @ second.reshape(len(second), -1).T


def combined(vectors: Fields, fields: Fields) -> Fields:
    """The fields that the rows of `vectors` mix."""
    return (like(fields, vectors) @ fields.reshape(len(fields), -1)).reshape(-1, *fields.shape[1:])
