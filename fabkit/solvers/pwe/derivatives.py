"""How a 2D mode's frequency moves with each material's ε, to first order (Hellmann and Feynman)."""

from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len

from fabkit.core.arrays import Floats
from fabkit.core.progress import tracked
from fabkit.geometry.fourier import Medium, medium_of
from fabkit.solvers.pwe.operators import Fields, te_problem, tm_problem
from fabkit.solvers.pwe.reduced import ReducedBands, pencil_matrices
from fabkit.solvers.pwe.smoothing import smoothed_tensor

_STEP = 1e-4
_POINTS_AT_ONCE = 64


def material_derivatives(bands: ReducedBands, k_points: Floats) -> dict[float, Floats]:
    """∂ln ω/∂ln ε for each distinct ε of the cell, (k-points, bands): −½ of its share of the electric energy.

    For TE, ω² goes as u† A u, and for TM as 1 / (u† B u).
    """
    medium, folded = bands.medium, bands.folded(k_points)[0]
    forms = [_form(bands, medium)]
    for epsilon in tracked("Materials", medium.cell.epsilons):
        raised = medium_of(medium.cell.with_epsilons({epsilon: epsilon * (1 + _STEP)}))
        forms.append(_form(bands, replace(raised, origin=medium.origin, real=medium.real)))
    energies = []
    for batch in tracked("Derivatives", np.array_split(folded, 1 + len(folded) // _POINTS_AT_ONCE)):
        modes = np.linalg.eigh(pencil_matrices(bands.pencil, batch))[1][..., : len(bands.errors)]
        energies.append(
            [(modes.conj() * (pencil_matrices(form, batch) @ modes)).real.sum(axis=1) for form in forms]
        )
    plain, *changed = np.concatenate(energies, axis=1)
    # The uniform TE field at Γ has no energy, and no frequency to move.
    shares = np.abs(np.array(changed) - plain) / np.maximum(_STEP * plain, 1e-14)
    return dict(zip(medium.cell.epsilons, -shares.clip(0, 1) / 2, strict=True))


def _form(bands: ReducedBands, medium: Medium) -> Fields:
    """A for TE and B for TM, in another medium, as a pencil between the same reduced basis."""
    indices, fields = bands.problem.indices, bands.fields
    if bands.problem.eta is None:
        pencil = np.zeros_like(bands.pencil)
        pencil[0] = fields.conj() @ tm_problem(medium, indices).mass(fields).T
        return pencil
    first, second = (2 * next_fast_len(int(reach) // 2 + 1) for reach in np.ptp(indices, axis=0))
    return te_problem(medium, indices, smoothed_tensor(medium, (first, second))).pencil(
        fields, np.empty((6, 0, 0))
    )
