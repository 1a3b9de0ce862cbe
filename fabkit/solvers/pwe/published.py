"""A pixel cell as the published genetic search scores it: 27 × 27 plane waves, along the usual path.

The rules are those of `dense`. The cell has an inversion centre, so the matrices are real, and
only the lowest modes are iterated.
"""

from collections.abc import Sequence

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.geometry.cell import Polarization
from fabkit.geometry.fourier import table_indices
from fabkit.geometry.zone import usual_path
from fabkit.solvers.pwe.batched import SOFTENING, Amplitudes, inverse_of, plane_waves, relax, times
from fabkit.solvers.pwe.screening import Raster

REACH = 13
WAVES = (2 * REACH + 1) ** 2
_TOLERANCE = 3e-3


def path_points(vectors: Floats) -> Floats:
    """The path's three corners, and the points halfway between them, in the reciprocal basis."""
    corners = usual_path(vectors)[1]
    return np.vstack([corners[:-1], (corners[:-1] + corners[1:]) / 2])


def path_frequencies(
    raster: Raster, epsilon: Floats, rule: str, polarizations: Sequence[Polarization], count: int
) -> dict[Polarization, Floats]:
    """The lowest `count` frequencies (k-points, count) at `path_points`, for the pixels `epsilon`."""
    matrix = _toeplitz(raster.table(epsilon, 2 * REACH))
    eta = _toeplitz(raster.table(1 / epsilon, 2 * REACH)) if rule == "direct" else inverse_of(matrix)
    q = (
        table_indices((REACH, REACH)).reshape(-1, 2) + path_points(raster.vectors)[:, None]
    ) @ raster.reciprocal
    lengths = np.linalg.norm(q, axis=-1)
    start = plane_waves(lengths, count)

    def solve(components: Floats) -> Floats:
        """A = Σ q η q over the components of q (components, k-points, waves); [ε] stands in for η⁻¹."""
        forward = components[:, :, None].astype(np.float32)
        back = (components / (lengths**2 + SOFTENING))[:, :, None].astype(np.float32)

        def stiffness(fields: Amplitudes) -> Amplitudes:
            return (forward * times(forward * fields, eta)).sum(axis=0)

        def precondition(fields: Amplitudes) -> Amplitudes:
            return (back * times(back * fields, matrix)).sum(axis=0)

        return np.sqrt(np.abs(relax(stiffness, precondition, start, _TOLERANCE)[0][:, :count]))

    return {name: solve(np.moveaxis(q, -1, 0) if name == "TE" else lengths[None]) for name in polarizations}


def _toeplitz(table: Amplitudes) -> Amplitudes:
    side = 2 * REACH + 1
    return np.lib.stride_tricks.sliding_window_view(table, (side, side))[..., ::-1, ::-1].reshape(
        WAVES, WAVES
    )
