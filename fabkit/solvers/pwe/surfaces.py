"""What the survey of a zone, a diagram and a report need of one polarisation's bands, in 2D or in a slab."""

from typing import Protocol

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.fourier import Medium
from fabkit.geometry.symmetry import Symmetry


class BandSurfaces(Protocol):
    """a/λ as a function of the Cartesian k-point, (k-points, bands). It is NaN where a band is not guided."""

    @property
    def medium(self) -> Medium: ...

    @property
    def symmetry(self) -> Symmetry: ...

    @property
    def errors(self) -> Floats:
        """Each band's estimated relative error."""

    @property
    def plane_waves(self) -> int: ...

    def folded(self, k_points: Floats) -> tuple[Floats, Floats]:
        """Each k-point's equivalent in the irreducible zone, and the rotation to it."""

    def frequencies(self, k_points: Floats) -> Floats: ...

    def frequencies_in_wedge(self, k_points: Floats) -> Floats: ...

    def listed(self, k_points: Floats, directions: Floats | None = None) -> tuple[Floats, Ints]:
        """Frequencies, and parities under the mirror along `directions`."""

    def group_velocities(self, k_points: Floats, directions: Floats) -> Floats:
        """∇ω in units of c, (k-points, bands, 2)."""
