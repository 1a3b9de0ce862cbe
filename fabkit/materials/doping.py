"""Free carriers in doped silicon at 300 K: from a wafer's resistivity to their share of the permittivity.

The mobilities are those of Masetti, Severi and Solmi, IEEE Trans. Electron Devices 30, 764 (1983), for boron
and phosphorus. The Drude term and its masses are those of Basu, Lee and Zhang, "Infrared radiative
properties of heavily doped silicon at room temperature" (2010).
"""

import math
from functools import lru_cache

import numpy as np

from fabkit.core.arrays import Complexes, Floats

_CHARGE_C = 1.602176634e-19
_ELECTRON_KG = 9.1093837e-31
_VACUUM_F_M = 8.8541878e-12
_LIGHT_NM_S = 2.99792458e17
_CONDUCTIVITY_MASS = {"n": 0.27, "p": 0.37}


def mobility(doping: str, density: float) -> float:
    """Of the majority carriers, in cm²/V·s, at a density in cm⁻³."""
    if doping == "p":
        plateau = 44.9 * math.exp(-9.23e16 / density) - 29.0 / (1 + (6.10e20 / density) ** 2)
        return float(plateau + 470.5 / (1 + (density / 2.23e17) ** 0.719))
    plateau = 68.5 - 56.1 / (1 + (3.41e20 / density) ** 1.98)
    return float(plateau + (1414 - 68.5) / (1 + (density / 9.20e16) ** 0.711))


@lru_cache(maxsize=64)
def carrier_density(doping: str, resistivity_ohm_cm: float) -> float:
    """The N in cm⁻³ at which 1/ρ = e N μ(N)."""
    from scipy.optimize import brentq

    def mismatch(decades: float) -> float:
        return math.log(resistivity_ohm_cm * _CHARGE_C * 10**decades * mobility(doping, 10**decades))

    return float(10 ** brentq(mismatch, 8, 22))


def drude_permittivity(doping: str, resistivity_ohm_cm: float, wavelength_nm: Floats) -> Complexes:
    """What the carriers add to ε: −ωₚ²/(ω² + iγω), with ωₚ² = N e²/(ε₀ m) and γ = e/(m μ)."""
    density, mass = carrier_density(doping, resistivity_ohm_cm), _CONDUCTIVITY_MASS[doping] * _ELECTRON_KG
    plasma_squared = 1e6 * density * _CHARGE_C**2 / (_VACUUM_F_M * mass)
    damping = _CHARGE_C / (mass * 1e-4 * mobility(doping, density))
    frequency = 2 * np.pi * _LIGHT_NM_S / wavelength_nm
    return np.asarray(-plasma_squared / (frequency * (frequency + 1j * damping)))
