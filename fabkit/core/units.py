"""The size of each unit that a column may have, by its symbol, and the conversion of an axis to nm."""

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError

RAMAN_SHIFT = "Raman shift (1/cm)"
"""The unit of a Raman spectrum's axis, which cannot be converted to a wavelength."""
AXIS_UNITS = ("nm", "um", "1/cm", "eV")
"""The units of a spectral axis that messages offer to the user."""

DEGREES_PER_UNIT = {"deg": 1.0, "mdeg": 1e-3, "rad": 180 / np.pi, "mrad": 0.18 / np.pi}
"""The size in degrees of each unit in which an angle scan's axis may be."""
SECONDS = {
    spelling: seconds
    for seconds, spellings in (
        (1e-3, "ms msec msecs millisecond milliseconds"),
        (1.0, "s sec secs second seconds"),
        (60.0, "min mins minute minutes"),
        (3600.0, "h hr hrs hour hours"),
    )
    for spelling in spellings.split()
}
"""The length in seconds of each time unit, by its spelling."""
NANOMETERS = {"nm": 1.0, "um": 1e3, "angstrom": 0.1, "pm": 1e-3, "mm": 1e6, "cm": 1e7, "m": 1e9, "in": 2.54e7}
MILLIWATTS = {"W": 1e3, "mW": 1.0, "uW": 1e-3, "nW": 1e-6, "pW": 1e-9}
MILLIAMPERES = {"mA": 1.0, "A": 1e3, "uA": 1e-3}
MA_PER_CM2 = {
    f"{current}/{length}2": size * (1e7 / NANOMETERS[length]) ** 2
    for current, size in MILLIAMPERES.items()
    for length in ("cm", "mm", "m")
}

_HC_EV_NM = 1239.8419843320026
"""The product hc in eV·nm, which is exact in the SI."""
_RECIPROCAL_UNITS = {"1/cm": 1e7, "eV": _HC_EV_NM, "meV": 1e3 * _HC_EV_NM, "THz": 299_792.458}
"""For each unit of wavenumber, energy or frequency, the constant C in λ (nm) = C / x."""
CONVERTIBLE_UNITS = ("nm", "um", "angstrom", "m", *_RECIPROCAL_UNITS)


def to_nm(x: Floats, unit: str) -> Floats:
    """Return the vacuum wavelengths in nm of an axis in `unit`. A zero wavenumber or energy gives infinity.

    A converted value is rounded to six decimals if that changes it by less than a relative 1e-14, which
    removes the floating-point error of the conversion. Raises `InputError` if `unit` is not one of
    `CONVERTIBLE_UNITS`.
    """
    if unit not in CONVERTIBLE_UNITS:
        raise InputError(f"An axis in {unit} is not a wavelength. Use one in {', '.join(AXIS_UNITS)}.")
    with np.errstate(all="ignore"):
        nm = x * NANOMETERS[unit] if unit in NANOMETERS else _RECIPROCAL_UNITS[unit] / x
        # 1.001 µm is 1001 nm, not 1000.9999999999999, which would fall outside a range that starts there.
        return nm if unit == "nm" else np.where(np.abs(nm - nm.round(6)) < 1e-14 * nm, nm.round(6), nm)
