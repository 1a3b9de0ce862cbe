"""What comparing and fitting need of a structure: its response to light, its parameters and its cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from fabkit.core.arrays import Floats
from fabkit.search.parameters import Parameter
from fabkit.spec.material import Material

Power = Literal["R", "T"]
POWER_NAMES = {"R": "Reflectance", "T": "Transmittance"}


@dataclass(frozen=True, eq=False)
class Rays:
    """Linearly polarised plane waves in the ambient, as arrays of shape (rays,).

    With z into the sample, a ray runs along k = (sin θ cos φ, sin θ sin φ, cos θ). Its electric field is
    s ŝ + p ŝ × k, where ŝ = (−sin φ, cos φ, 0) and s² + p² = 1.
    """

    angle_deg: Floats
    azimuth_deg: Floats
    s: Floats
    p: Floats


class Sample(Protocol):
    """A structure as it lies in the spectrometer."""

    @property
    def isotropic(self) -> bool:
        """Whether it looks the same from every azimuth, so that s and p do not mix, and agree at 0°."""

    @property
    def range_nm(self) -> tuple[float, float]:
        """The wavelengths at which it is known."""

    @property
    def cost(self) -> float:
        """The work for one wavelength and ray, in crossings of one thin layer (about 5 ns each)."""

    def respond(self, wavelength_nm: Floats, rays: Rays, quantity: Power) -> Floats:
        """R or T, of shape (rays, wavelengths)."""

    def immersed(self, medium: Material | None, ambient: Material | None) -> "Sample":
        """The sample soaked in `medium` and lit from `ambient`. None leaves either as it is."""


Samples = Sample | Sequence[Sample]


@dataclass(frozen=True)
class Model:
    """A sample as a function of its parameters' values; or one for each of several devices."""

    parameters: Sequence[Parameter]
    sample: Callable[[Sequence[float]], Samples]
