"""Dark and reference scans: R = (sample − dark) ÷ (reference − dark) × R of the reference."""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Bools, Floats, last_digit
from fabkit.materials.indices import index_of, tables_in
from fabkit.spectra.curve import Curve

_FULL_SCALES = (4095.0, 16383.0, 32767.0, 65535.0, 262143.0)


@dataclass(frozen=True)
class Geometry:
    """How the reference was lit."""

    angle_deg: float
    polarization: str
    ambient: float


def clipped(values: Floats, full_scale: float | None = None) -> Bools:
    """The points at which a detector ran into its ceiling.

    Where that is not known, it shows as three or more equal maxima in a row, with an edge that is steeper
    than rounding could make it.
    """
    defined = np.where(np.isnan(values), -np.inf, values)
    top = defined.max()
    if full_scale and top >= 0.999 * full_scale:
        return np.asarray(defined >= 0.999 * full_scale)
    at_top = np.asarray(defined == top)
    if top in _FULL_SCALES and not at_top.all():
        return at_top
    if not np.any(at_top[:-2] & at_top[1:-1] & at_top[2:]):
        return np.zeros(values.size, bool)
    beside = np.flatnonzero(at_top[:-1] != at_top[1:])
    drops = np.abs(values[beside] - values[beside + 1])
    return at_top & bool(np.any(drops > max(1.5 * last_digit(values), 1e-4 * abs(top))))


def saturated(spectrum: Curve) -> Bools:
    """The points that rest on a saturated reading, or that are clamped at its top absorbance."""
    counts = spectrum.counts
    if counts is not None:
        scans = [scan for scan in (counts.sample, counts.reference) if scan is not None]
        return np.asarray(np.any([clipped(scan, counts.full_scale) for scan in scans], axis=0))
    if spectrum.quantity in ("counts", "absorbance"):
        return clipped(spectrum.y)
    return np.zeros(spectrum.y.size, bool)


def resample(wavelength_nm: Floats, own_nm: Floats, values: Floats) -> Floats:
    """Another scan's values at these wavelengths: NaN beyond its ends, and next to its undefined points."""
    # The same detector, perhaps written with fewer digits.
    if own_nm.shape == wavelength_nm.shape and np.allclose(own_nm, wavelength_nm, rtol=2e-5, atol=0):
        return values
    known = np.isfinite(own_nm)
    if not known.any():
        return np.full(wavelength_nm.size, np.nan)
    grid, means = merge_repeats(own_nm[known], values[known])
    return np.asarray(np.interp(wavelength_nm, grid, means, left=np.nan, right=np.nan))


def merge_repeats(wavelength_nm: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Ascending wavelengths, each once, with the mean of its values."""
    if np.all(wavelength_nm[1:] > wavelength_nm[:-1]):
        return wavelength_nm, values
    grid, places, repeats = np.unique(wavelength_nm, return_inverse=True, return_counts=True)
    return grid, np.asarray(np.bincount(places, values) / repeats, float)


def mirror_reflectance(material: str, wavelength_nm: Floats, geometry: Geometry) -> Floats:
    """Fresnel's R of a thick, bare piece of a built-in material; NaN where its table ends."""
    low, high = next(tables_in(material)).range_nm
    inside = (wavelength_nm >= low) & (wavelength_nm <= high)
    reflectance = np.full(wavelength_nm.size, np.nan)
    if inside.any():
        epsilon = (index_of(material, wavelength_nm[inside]) / geometry.ambient) ** 2
        cosine = np.cos(np.radians(geometry.angle_deg))
        normal = np.sqrt(epsilon - 1 + cosine**2)
        s = np.abs((cosine - normal) / (cosine + normal)) ** 2
        p = np.abs((epsilon * cosine - normal) / (epsilon * cosine + normal)) ** 2
        reflectance[inside] = {"s": s, "p": p, "unpolarized": (s + p) / 2}[geometry.polarization]
    return reflectance
