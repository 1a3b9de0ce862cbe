"""The interface between a structure and the code that compares or fits its spectra."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from fabkit.core.arrays import Floats
from fabkit.search.parameters import Parameter
from fabkit.spec.material import Material

Power = Literal["R", "T"]
POWER_NAMES = {"R": "Reflectance", "T": "Transmittance"}
"""The names of R and T in charts and sentences."""
SCALE_BOUNDS = 0.2, 5.0
"""The default range of a spectrum's free scale factor. It admits a poor reference, but not a factor so small
that the sample would drop out of the fit.
"""


@dataclass(frozen=True, eq=False)
class Rays:
    """Linearly polarised plane waves in the ambient, as arrays of shape (rays,).

    With z into the sample, a ray runs along k = (sin θ cos φ, sin θ sin φ, cos θ), where θ is `angle_deg` and
    φ is `azimuth_deg`. Its electric field is s ŝ + p ŝ × k, where ŝ = (−sin φ, cos φ, 0) and s² + p² = 1.
    """

    angle_deg: Floats
    azimuth_deg: Floats
    s: Floats
    p: Floats


class Sample(Protocol):
    """A structure whose R and T can be simulated, such as a film or a patterned slab."""

    @property
    def isotropic(self) -> bool:
        """Whether the response is independent of azimuth, so that s and p do not mix and agree at 0°."""

    @property
    def range_nm(self) -> tuple[float, float]:
        """The shortest and the longest wavelength at which all its materials have data."""

    @property
    def cost(self) -> float:
        """The work for one wavelength and one ray, in layer crossings.

        A layer crossing is the transfer-matrix step through one thin layer, and takes about 5 ns.
        """

    def respond(self, wavelength_nm: Floats, rays: Rays, quantity: Power) -> Floats:
        """Return R or T, of shape (rays, wavelengths)."""

    def immersed(self, medium: Material | None, ambient: Material | None) -> "Sample":
        """Return the sample immersed in `medium` and illuminated from `ambient`. None changes nothing."""


Samples = Sample | Sequence[Sample]
"""One sample for all the spectra, or one for each of several devices."""


@dataclass(frozen=True)
class Model:
    """The free parameters of a fit, and the function that builds the sample or samples from their values."""

    parameters: Sequence[Parameter]
    sample: Callable[[Sequence[float]], Samples]
    scale_bounds: tuple[float, float] = SCALE_BOUNDS
    priors: Sequence[int] = ()
    """The positions of the parameters that have a standard normal prior. Only `refit` accepts them."""
    noise_std: float = 0.0
    """The noise of one independent measured point, which weights the priors against the residuals."""
