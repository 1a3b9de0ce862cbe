"""The thickness and the porosity or index of one layer, from its spectrum and no guess."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from fabkit.core.arrays import Floats
from fabkit.films.layers import PlainLayer
from fabkit.films.sample import FilmSample
from fabkit.fitting.fit import Fit, fit
from fabkit.fitting.instrument import Observation
from fabkit.fitting.minima import NEARBY, Effort
from fabkit.fitting.model import Model
from fabkit.materials.indices import index_of
from fabkit.search.parameters import Parameter
from fabkit.spec.light import FilmSpec
from fabkit.spec.material import Dense, Material, Porous

NO_MIXING = "none"
THICKNESS_NM = (10.0, 200_000.0)
POROSITY = (0.05, 0.99)
INDEX = (1.01, 3.4)

_LEVELS = 24
_PEAKS = 3
_GUESSES, _THIN_GUESSES = 4, 2
_THIN_NM = np.geomspace(20, 700, 14)
_PADDING = 12  # thicknesses in each order


def layer_material(mixing: str, level: float, host: Dense) -> Material:
    """The host at this porosity; or, with no mixing rule, this index."""
    if mixing == NO_MIXING:
        return level
    return Porous.model_validate({"porosity": level, "mixing": mixing, "host": host})


def fit_layer(
    observation: Observation,
    media: FilmSpec,
    mixing: str,
    free_scale: bool = False,
    effort: Effort = NEARBY,
    host: Dense = "Si",
) -> Fit:
    """The parameters are the level and the thickness."""

    def sample(values: Sequence[float]) -> FilmSample:
        return FilmSample(media, (PlainLayer(layer_material(mixing, values[0], host), values[1], "layer"),))

    measured = observation.measurement
    bounds = INDEX if mixing == NO_MIXING else POROSITY
    levels = np.linspace(*bounds, _LEVELS).tolist()
    fringed = [
        (level, depth)
        for level in levels
        for depth in _from_fringes(observation, layer_material(mixing, level, host))
    ]
    thin = [(level, depth) for level in levels[2::3] for depth in _THIN_NM.tolist()]

    angle = np.array([observation.setup.angle_deg])
    stride = len(measured.values) // 2000 + 1
    wavelength_nm, values = measured.wavelength_nm[::stride], measured.values[::stride]

    def cost(guess: tuple[float, float]) -> float:
        solved = sample(guess).response(wavelength_nm, angle, observation.setup.polarization)
        curve = getattr(solved, measured.quantity)[0]
        scale = curve @ values / (curve @ curve + 1e-30) if free_scale else 1
        return float(np.sum((scale * curve - values) ** 2))

    first, *others = sorted(fringed, key=cost)[:_GUESSES] + sorted(thin, key=cost)[:_THIN_GUESSES]
    thicknesses = [thickness for _, thickness in (first, *others)]
    low, high = (
        max(min(thicknesses) / 2 - 300, THICKNESS_NM[0]),
        min(max(thicknesses) * 2 + 300, THICKNESS_NM[1]),
    )
    parameters = [
        Parameter(("index" if mixing == NO_MIXING else "porosity",), first[0], *bounds),
        Parameter(("thickness_nm",), first[1], low, high),
    ]
    return fit(Model(parameters, sample), [observation], free_scale=free_scale, guesses=others, effort=effort)


def _from_fringes(observation: Observation, material: Material) -> list[float]:
    """The likeliest thicknesses of a layer of this material.

    The fringes go as cos 2πud with u = 2 n cos θ / λ. Transforming over u, rather than 1/λ, takes the
    dispersion out, and the real part of the transform then picks the order as well as the spacing.
    """
    measured = observation.measurement
    wavelength_nm = measured.wavelength_nm
    index = index_of(material, wavelength_nm)
    u = 2 * np.sqrt(index**2 - np.sin(np.radians(observation.setup.angle_deg)) ** 2).real / wavelength_nm
    trend = np.polynomial.Polynomial.fit(1 / wavelength_nm, measured.values, min(2, len(u) - 1))
    ripple = measured.values - trend(1 / wavelength_nm)

    # Past one point to a fringe, the spectrum cannot show a thickness.
    deepest = min(THICKNESS_NM[1], 0.7 / (np.quantile(np.abs(np.diff(u)), 0.1) + 1e-30))
    step = 1 / (6 * deepest)
    size = fft.next_fast_len(min(int(_PADDING * u.max() / step), 2**20) + 64, real=True)
    slots = np.rint(u / step).astype(np.int64) % size
    transform: Floats = fft.rfft(np.bincount(slots, ripple, size)).real
    thickness = np.arange(len(transform)) / (size * step)
    strength = np.abs(transform) * ((thickness > THICKNESS_NM[0]) & (thickness < deepest))
    peaks = np.flatnonzero((strength[1:-1] > strength[:-2]) & (strength[1:-1] >= strength[2:])) + 1
    # The sign of the cosine depends on the substrate and on R or T, so both are tried.
    return [
        float(thickness[peak])
        for sign in (1, -1)
        for peak in peaks[np.argsort(-sign * transform[peaks], kind="stable")[: _PEAKS - (sign < 0)]]
    ]
