"""The colour of a reflectance spectrum: its CIE 1976 L*a*b* coordinates and its sRGB value.

The tristimulus values are X = ∫ R S x̄ dλ / ∫ S ȳ dλ, and likewise Y and Z, from 360 to 830 nm. S is the
spectrum of standard illuminant D65 (daylight), and x̄, ȳ and z̄ are the colour-matching functions of the CIE
1931 2° standard observer. The white point is that of R = 1. A colour difference is ΔE*ab, the Euclidean
distance in L*a*b*; one of about 2 is just noticeable.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

from fabkit.core.arrays import Bools, Floats

ILLUMINANT, OBSERVER = "D65", "CIE 1931 2°"
MIN_COVERAGE = 0.75
"""A spectrum with less `visible_coverage` gets no colour. This admits a range of 450 to 700 nm, but none that
lacks most of the blue, the green or the red.
"""
MAX_STEP_NM = 25
"""A longer step between two wavelengths counts as a gap. Abridged spectrophotometers take steps of 20 nm."""

_BAND_EDGES_NM = (490, 570)
"""The boundaries of the blue, green and red bands, in each of which an unknown R is varied separately."""
_XYZ_TO_SRGB = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])
"""The matrix from tristimulus values to the linear primaries of sRGB."""


@dataclass(frozen=True, eq=False)
class Color:
    """The colour of one spectrum."""

    lab: Floats
    srgb: str
    """The nearest colour that a screen shows, as "#rrggbb". Each primary is clipped to its range."""
    coverage: float
    """The spectrum's `visible_coverage`."""
    uncertainty: float
    """An estimate of the largest ΔE*ab that the missing wavelengths and the spacing of the points allow."""

    def difference(self, other: "Color") -> float:
        """Return the colour difference ΔE*ab."""
        return float(np.linalg.norm(self.lab - other.lab))


@cache
def _weighting_functions() -> tuple[Floats, Floats]:
    """Return wavelengths at steps of 1 nm, and S x̄, S ȳ and S z̄ as rows, normalised to Y = 1 for white."""
    wavelength_nm, *matching, power = np.loadtxt(Path(__file__).with_name("cie.csv"), delimiter=",").T
    weights = np.array(matching) * power
    return wavelength_nm, weights / np.trapezoid(weights[1], wavelength_nm)


def _quadrature(wavelength_nm: Floats) -> tuple[Floats, Floats, Bools]:
    """Return nodes in nm, their weights for X, Y and Z, and which of them the ascending wavelengths cover.

    The nodes are the midpoints between the spectrum's wavelengths and the table's, so that both are resolved.
    """
    table_nm, functions = _weighting_functions()
    edges = np.union1d(table_nm, wavelength_nm.clip(table_nm[0], table_nm[-1]))
    nodes = (edges[1:] + edges[:-1]) / 2
    weights = np.array([np.interp(nodes, table_nm, row) for row in functions]) * np.diff(edges)
    steps = np.diff(wavelength_nm, prepend=-np.inf, append=np.inf)
    return nodes, weights, steps[np.searchsorted(wavelength_nm, nodes)] <= MAX_STEP_NM


def visible_coverage(wavelength_nm: Floats) -> float:
    """Return the fraction of white's X + Y + Z that lies among these ascending wavelengths, without gaps."""
    return _coverage(*_quadrature(wavelength_nm)[1:])


def _coverage(weights: Floats, is_covered: Bools) -> float:
    return float(weights[:, is_covered].sum() / weights.sum())


def color_of(wavelength_nm: Floats, reflectance: Floats) -> Color | None:
    """Return the colour of R at ascending wavelengths, or None if they cover too little of the visible range.

    R is interpolated linearly, and keeps its end values beyond the ends. The uncertainty adds two changes of
    the colour: the largest from setting the missing R to 0 or 1 in the blue, the green and the red, and that
    from leaving out every second point, which reveals unresolved fringes.
    """
    nodes, weights, is_covered = _quadrature(wavelength_nm)
    if (coverage := _coverage(weights, is_covered)) < MIN_COVERAGE or not np.isfinite(reflectance).all():
        return None
    values, white = np.interp(nodes, wavelength_nm, reflectance), weights.sum(axis=1)
    xyz = weights @ values
    lab = _lab(xyz / white)

    def change(other: Floats) -> float:
        return float(np.linalg.norm(_lab(weights @ other / white) - lab))

    band = np.searchsorted(_BAND_EDGES_NM, nodes)
    missing = max(change(np.where(is_covered, values, np.take(R, band))) for R in product((0, 1), repeat=3))
    kept = np.union1d(np.arange(0, len(wavelength_nm), 2), len(wavelength_nm) - 1)
    sampling = change(np.interp(nodes, wavelength_nm[kept], reflectance[kept]))
    return Color(lab, _srgb(xyz), coverage, missing + sampling)


def _lab(relative_xyz: Floats) -> Floats:
    """Return L*, a* and b* from the tristimulus values divided by those of white."""
    knee = 6 / 29
    x, y, z = np.where(relative_xyz > knee**3, np.cbrt(relative_xyz), relative_xyz / (3 * knee**2) + 4 / 29)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def _srgb(xyz: Floats) -> str:
    """Return the hexadecimal sRGB value of tristimulus values, with sRGB's transfer function applied."""
    linear = (_XYZ_TO_SRGB @ xyz).clip(0, 1)
    encoded = np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)
    return "#" + "".join(f"{round(255 * primary):02x}" for primary in encoded.tolist())
