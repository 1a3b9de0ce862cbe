"""A design target: the wanted R or T against wavelength, and the illumination that it applies to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import read_input
from fabkit.fitting.model import POWER_NAMES
from fabkit.spec.base import sample_values
from fabkit.spec.reflector import Target
from fabkit.spectra.curve import from_arrays

_SHAPE_POINTS = 2001
"""The number of points on a built-in shape. Straight lines between them are within about 1e-6 of the curve.
"""
_DEFAULT_PEAK = 0.9
"""The height of a shape or a line if the spec gives none. It is that of the published examples."""
_LINE_EXTENT = 2
"""A Gaussian line is sampled out to this many full widths from its centre, where it has fallen to 2⁻¹⁶."""
_ANTIREFLECTION_R = 0.02
"""A target whose R never exceeds this is an antireflection coating. It is half of what bare glass reflects.
"""


@dataclass(frozen=True)
class Illumination:
    """A plane wave's angle of incidence in the ambient, and its polarisation."""

    angle_deg: float = 0.0
    polarization: str = "unpolarized"

    @property
    def canonical(self) -> "Illumination":
        """One representative of all the illuminations to which an isotropic film responds equally."""
        return Illumination(abs(self.angle_deg), self.polarization) if self.angle_deg else Illumination()

    def __str__(self) -> str:
        return f"{self.angle_deg:g}° {self.polarization}" if self.angle_deg else "normal incidence"


@dataclass(frozen=True, eq=False)
class TargetCurve:
    """The wanted R or T at ascending wavelengths, interpolated linearly. Their range is its *band*."""

    wavelength_nm: Floats
    values: Floats
    quantity: str = "R"
    light: Illumination = Illumination()
    weight: float = 1.0
    key: str = "target"
    """The target's path in the spec, for messages."""
    lines: tuple[tuple[float, float], ...] = ()
    """The centre and the full width at half maximum of each line in nm, if the target consists of lines."""

    def __str__(self) -> str:
        return f"{self.quantity} at {self.light}"

    @property
    def band_nm(self) -> tuple[float, float]:
        return float(self.wavelength_nm[0]), float(self.wavelength_nm[-1])

    @property
    def detail_nm(self) -> float:
        """A wavelength step that resolves it: 1% of its band, or a quarter of its narrowest line."""
        short, long = self.band_nm
        return min([(long - short) / 100, *(width / 4 for _, width in self.lines)])

    @property
    def peak_reflectance(self) -> float:
        return float(self.reflectance(self.wavelength_nm).max())

    @property
    def is_antireflection(self) -> bool:
        return self.peak_reflectance <= _ANTIREFLECTION_R + 1e-12

    def covers(self, wavelength_nm: Floats) -> Bools:
        """Return which wavelengths lie within the band."""
        short, long = self.band_nm
        return (wavelength_nm >= short) & (wavelength_nm <= long)

    def at(self, wavelength_nm: Floats) -> Floats:
        """Return the wanted R or T. Outside the band, it is the value at the nearer end."""
        return np.asarray(np.interp(wavelength_nm, self.wavelength_nm, self.values))

    def reflectance(self, wavelength_nm: Floats) -> Floats:
        """Return the R that meets the target in a lossless film, which is 1 − T for a target of T."""
        return self.at(wavelength_nm) if self.quantity == "R" else 1 - self.at(wavelength_nm)


def target_curve(key: str, target: Target) -> tuple[TargetCurve, Sequence[Notice]]:
    """Return the curve for the spec's target at the path `key`, and any notices from reading its table."""
    peak = sample_values(_DEFAULT_PEAK if target.peak is None else target.peak)
    notices: Sequence[Notice] = ()
    if target.shape and target.from_nm and target.to_nm:
        peak_nm = target.peak_nm or (target.from_nm + target.to_nm) / 2
        curve = shaped_target(target.shape, target.from_nm, peak_nm, target.to_nm, peak[0])
    elif target.lines_nm is not None and target.width_nm is not None:
        lines = np.broadcast_arrays(sample_values(target.lines_nm), sample_values(target.width_nm), peak)
        curve = _line_target(target, *lines)
    else:
        curve, notices = _tabulated_target(key, target)
    light = Illumination(target.angle_deg, target.polarization)
    return replace(curve, quantity=target.quantity, light=light, weight=target.weight, key=key), notices


def shaped_target(shape: str, from_nm: float, peak_nm: float, to_nm: float, peak: float) -> TargetCurve:
    """Return a built-in shape with the height `peak` at `peak_nm`.

    Each side is scaled to its own width, so the peak need not be in the middle. The Gaussian ends at three
    standard deviations.
    """
    offset = np.linspace(-1, 1, _SHAPE_POINTS)
    offset = offset[((offset >= 0) | (peak_nm > from_nm)) & ((offset <= 0) | (peak_nm < to_nm))]
    heights = {
        "triangle": 1 - abs(offset),
        "parabola": 1 - offset**2,
        "gaussian": np.exp(-4.5 * offset**2),
        "flat": np.ones_like(offset),
    }
    return TargetCurve(np.interp(offset, [-1, 0, 1], [from_nm, peak_nm, to_nm]), peak * heights[shape])


def _line_target(target: Target, centre_nm: Floats, width_nm: Floats, peak: Floats) -> TargetCurve:
    """Return a target of Gaussian lines with these full widths. Where they overlap, the highest counts."""
    around = centre_nm + np.linspace(-_LINE_EXTENT, _LINE_EXTENT, 401)[:, None] * width_nm
    short, long = target.from_nm or around.min(), target.to_nm or around.max()
    wavelength = np.unique(np.append(around.clip(short, long), [short, long]))
    values = np.zeros_like(wavelength)
    for centre, width, height in zip(centre_nm, width_nm, peak, strict=True):
        values = np.maximum(values, height * np.exp2(-4 * ((wavelength - centre) / width) ** 2))
    lines = tuple(zip(centre_nm.tolist(), width_nm.tolist(), strict=True))
    return TargetCurve(wavelength, values, lines=lines)


def _tabulated_target(key: str, target: Target) -> tuple[TargetCurve, Sequence[Notice]]:
    """Return the target from a file or a list, cut to its band, and the notices from reading it."""
    from fabkit.spectra.prepare import read_target
    from fabkit.spectra.readers import parse_spectrum

    if target.file is not None:
        points = parse_spectrum(read_input(target.file))
    else:
        assert target.wavelength_nm is not None
        wavelength, values = sample_values(target.wavelength_nm), np.array(target.values)
        points = from_arrays(
            "the list", wavelength, values, "reflectance" if target.quantity == "R" else "transmittance"
        )
    read = read_target(points, target.quantity)
    whole = TargetCurve(read.wavelength_nm, read.values)
    first, last = whole.band_nm
    short, long = target.from_nm or first, target.to_nm or last
    if not first <= short < long <= last:
        raise InputError(
            f"{key}: {points.name} covers {first:g} to {last:g} nm, and the band is {short:g} to "
            f"{long:g} nm. Give a band with some width, inside that."
        )
    grid = np.unique(whole.wavelength_nm.clip(short, long))
    return TargetCurve(grid, whole.at(grid)), read.notices


from fabkit.fitting.model import POWER_NAMES as POWER_NAMES  # noqa  # ALIAS

shaped = shaped_target  # ALIAS
