"""The effective index of a film, which stands in for its material in a 2D calculation."""

import math

from scipy.optimize import brentq

from fabkit.geometry.cell import Polarization


def effective_index(
    index: float, claddings: tuple[float, float], thickness: float, polarization: Polarization
) -> float:
    """That of the fundamental mode, for a `thickness` in vacuum wavelengths. At cut-off, the cladding's.

    With κ² = n² − n_eff² and γ² = n_eff² − n_c², the mode obeys 2π d κ = Σ atan(w γ / κ) over both
    claddings. w is 1 for TE, whose E lies in the film's plane, and n² / n_c² for TM.
    """

    def mismatch(effective: float) -> float:
        inside = math.sqrt(index**2 - effective**2)
        weights = [1 if polarization == "TE" else (index / cladding) ** 2 for cladding in claddings]
        decays = [math.sqrt(effective**2 - cladding**2) for cladding in claddings]
        turns = sum(math.atan2(weight * decay, inside) for weight, decay in zip(weights, decays, strict=True))
        return 2 * math.pi * thickness * inside - turns

    lowest = max(claddings)
    return lowest if mismatch(lowest) <= 0 else float(brentq(mismatch, lowest, index, xtol=1e-13))
