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
_MOST_STEPS = 200
_ROUGH = 0.01
"""The tolerance for a guided mode beyond those that are wanted."""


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
        traces = like(s, depth.s.faces) @ free, like(h, depth.h.faces) @ h
        self._green = (depth.s.faces[:, None] * depth.s.faces) @ diagonal
        self._squares, self._claddings = operator.q**2, depth.claddings[:, None]
        self._light, self._ceiling = float(operator.q[0]) / depth.film.cladding_index, ceiling

        split = int(np.searchsorted(operator.plane.lengths, _NEAR * operator.q[0] + 1e-9))
        double = np.result_type(fields, np.float64)
        self._near, self._traces = slice(split), [trace[..., :split].astype(double) for trace in traces]
        far = [trace[..., split:] for trace in traces]
        top, low = self._face_terms(far, slice(split, None), ceiling**2 * np.array([1, 0.25]))
        self._top = np.array([stiffness, _gram(s, free) + _gram(h, h)], dtype=double) + top
        self._slope = (top - low).astype(double) / (0.75 * ceiling**2)
        (self._solver,) = get_lapack_funcs(("hegvx" if double.kind == "c" else "sygvx",), dtype=double)

    def modes(self, count: int, spares: int, tolerance: float) -> RitzModes:
        """Up to `count` guided modes, each to a relative `tolerance`, and then `spares` more.

        Each step of Newton's method moves all bands, and settles those whose roots lie near its t.
        """
        top = self._light**2
        start = t = math.sqrt(max(top - self._ceiling**2, 0))
        values, slopes, vectors = self._eigenpairs(t, min(count + spares, self._top.shape[1]))
        guided = int((values < self._ceiling**2).sum())
        size = min(min(guided, count) + spares, len(values))
        squares, found = values[:size].copy(), vectors[:size].copy()
        cutoffs, solved = np.sqrt(squares) / self._ceiling - 1, min(guided, size)
        pending, wanted = np.ones(solved, dtype=bool), np.arange(solved) < count
        for step in range(_MOST_STEPS if solved else 0):
            room = np.maximum(top - values[:solved] + slopes[:solved] * t, 1e-30)
            roots = 2 * room / (slopes[:solved] + np.sqrt(slopes[:solved] ** 2 + 4 * room))
            order = np.argsort(-roots, kind="stable")
            roots = np.minimum(np.maximum(roots[order], start), 0.9999 * self._light)
            misses = (roots - t) ** 2 / (top - roots**2)
            settled = (misses < np.where(wanted, tolerance, _ROUGH)) | (step == _MOST_STEPS - 1)
            # Degenerate modes must come from one eigenproblem, or they might be the same mode twice.
            settled = (np.abs(roots[:, None] - roots[settled]) <= 1e-4 * roots[:, None]).any(axis=1) & pending
            squares[:solved][settled], found[:solved][settled] = (
                top - roots[settled] ** 2,
                vectors[order[settled]],
            )
            pending &= ~settled
            if not pending.any():
                break
            t = float(roots[pending][-1] if pending[wanted].sum() == 0 else roots[pending & wanted][-1])
            values, slopes, vectors = self._eigenpairs(t, solved)
        order = np.argsort(squares, kind="stable")
        return RitzModes(np.sqrt(squares[order]), cutoffs, found[order], self._ceiling)

    def _eigenpairs(self, t: float, count: int) -> tuple[Floats, Floats, Fields]:
        """The lowest λ, dλ/dt and the vectors. Solving the pair (M, A) for 1/λ keeps digits near Γ."""
        step = 1e-5 * self._light
        squares = self._light**2 - np.array([t * t, (t + step) ** 2])
        matrices, change = self._face_terms(self._traces, self._near, squares)
        change += (squares[1] - squares[0]) * self._slope - matrices
        matrices += self._top + (squares[0] - self._ceiling**2) * self._slope
        size = matrices.shape[1]
        inverses, vectors, _, _, failed = self._solver(
            matrices[1], matrices[0], range="I", il=size - count + 1, iu=size
        )
        if failed:
            raise np.linalg.LinAlgError("The fields of the slab's basis are not independent.")
        values = 1 / np.maximum(inverses[count - 1 :: -1], 1e-30)
        vectors = vectors.T[::-1] * np.sqrt(values)[:, None]
        stiffer, heavier = np.vecdot(vectors, vectors @ change.transpose(0, 2, 1)).real
        return values, np.maximum(stiffer - values * heavier, 0) / step, vectors

    def _face_terms(self, traces: list[Fields], waves: slice, squares: Floats) -> Fields:
        """What the claddings add to A and to M at each ω²; the latter by Woodbury's identity for S⁻¹."""
        (s, h), green = traces, self._green[..., waves]
        decays = np.sqrt(np.maximum(self._squares[waves] - self._claddings * squares[:, None, None], 0))
        weights = decays / (-1 - decays * green[0, 0])
        terms = np.empty((len(squares), 2, len(s), len(s)), dtype=s.dtype)
        for term, decay, weight in zip(terms, decays, weights, strict=True):
            own = s
            if len(decay) == 2:
                coupling = weight[0] * green[0, 1]
                weight[1] = decay[1] / (-1 - decay[1] * (green[1, 1] + coupling * green[0, 1]))
                own = np.stack([s[:, 0], s[:, 1] + like(s, coupling) * s[:, 0]], axis=1)
            term[0], term[1] = (
                _gram(h, h * like(h, decay / self._claddings)),
                _gram(own, own * like(s, weight)),
            )
        return terms


def _gram(first: Fields, second: Fields) -> Fields:
    return first.reshape(len(first), -1).conj() @ second.reshape(len(second), -1).T


def combined(vectors: Fields, fields: Fields) -> Fields:
    """The fields that the rows of `vectors` mix."""
    return (like(fields, vectors) @ fields.reshape(len(fields), -1)).reshape(-1, *fields.shape[1:])
