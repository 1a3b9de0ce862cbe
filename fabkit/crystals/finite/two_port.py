"""The S-matrix of a finite beam as a function of frequency, in the form that every method returns.

Port 1 is the fundamental TE-like mode of the left lead and port 2 that of the right one, with reference
planes at the two ends of the cells. Amplitudes are those of Ey, normalised to unit power. Fields vary as
exp(−iωt), so a length L of waveguide transmits exp(+iβL), and a resonance is a pole with Im ω < 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from fabkit.core.arrays import Complexes
from fabkit.core.errors import Notice

Method = Literal["coupled-mode", "full-wave", "bloch-mode"]

Scattering = Callable[[Complexes], Complexes]
"""A function from frequencies a/λ of shape (n,) to S-matrices (n, 2, 2), which includes material dispersion.

A small positive imaginary part of the frequency is equivalent to a uniform propagation loss.
"""


@dataclass(frozen=True, eq=False)
class TwoPort:
    """A solved finite beam.

    Attributes:
        scattering: its S-matrix, which is quick to evaluate anywhere in the range that was solved.
        perturbed: the S-matrix with an error of the expected size, apart from a shift of all wavelengths.
            The difference between the two is the error estimate of R, T and Q.
        wavelength_error: the estimated relative error of that shift.
        group_index: that of the waveguide, which converts a propagation loss to an imaginary frequency.
        resonance_guesses: the a/λ of resonances that may be too narrow to show on a grid of frequencies.
    """

    method: Method
    scattering: Scattering
    perturbed: Scattering
    wavelength_error: float
    group_index: float
    resonance_guesses: Sequence[float] = ()
    notices: Sequence[Notice] = ()
