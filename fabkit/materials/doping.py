"""The Drude permittivity of the free carriers in doped silicon at 300 K, from the wafer's resistivity.

`doping` is "p" for boron or "n" for phosphorus. The mobilities are those of Masetti, Severi and Solmi, IEEE
Trans. Electron Devices 30, 764 (1983). The Drude term and its effective masses are those of Basu, Lee and
Zhang, "Infrared radiative properties of heavily doped silicon at room temperature" (2010).
"""

import math
from functools import lru_cache

import numpy as np

from fabkit.core.arrays import Complexes, Floats

_CHARGE_C = 1.602176634e-19
_ELECTRON_KG = 9.1093837e-31
_VACUUM_PERMITTIVITY_F_M = 8.8541878e-12
_SPEED_OF_LIGHT_NM_S = 2.99792458e17
_CONDUCTIVITY_MASS = {"n": 0.27, "p": 0.37}
"""The conductivity effective masses of electrons and holes, in units of the free electron's mass."""


def mobility(doping: str, density: float) -> float:
    """Return the mobility of the majority carriers in cm²/(V·s) at a density in cm⁻³, by Masetti's fit."""
    if doping == "p":
        plateau = 44.9 * math.exp(-9.23e16 / density) - 29.0 / (1 + (6.10e20 / density) ** 2)
        return float(plateau + 470.5 / (1 + (density / 2.23e17) ** 0.719))
    plateau = 68.5 - 56.1 / (1 + (3.41e20 / density) ** 1.98)
    return float(plateau + (1414 - 68.5) / (1 + (density / 9.20e16) ** 0.711))


@lru_cache(maxsize=64)
def carrier_density(doping: str, resistivity_ohm_cm: float) -> float:
    """Return the carrier density N in cm⁻³ that solves 1/ρ = e N μ(N), searching from 10⁸ to 10²² cm⁻³."""
    from scipy.optimize import brentq

    def mismatch(log_density: float) -> float:
        """Return ln(ρ e N μ) at N = 10^log_density, which is zero at the solution."""
        return math.log(resistivity_ohm_cm * _CHARGE_C * 10**log_density * mobility(doping, 10**log_density))

    return float(10 ** brentq(mismatch, 8, 22))


def drude_permittivity(doping: str, resistivity_ohm_cm: float, wavelength_nm: Floats) -> Complexes:
    """Return the carriers' contribution to ε: −ωₚ²/(ω² + iγω), with ωₚ² = N e²/(ε₀ m) and γ = e/(m μ).

    N is the carrier density, μ the mobility and m the conductivity effective mass. The time dependence is
    exp(−iωt), so loss is a positive imaginary part. The factors 1e6 and 1e-4 convert N and μ to SI units.
    """
    density = carrier_density(doping, resistivity_ohm_cm)
    mass = _CONDUCTIVITY_MASS[doping] * _ELECTRON_KG
    plasma_squared = 1e6 * density * _CHARGE_C**2 / (_VACUUM_PERMITTIVITY_F_M * mass)
    damping = _CHARGE_C / (mass * 1e-4 * mobility(doping, density))
    omega = 2 * np.pi * _SPEED_OF_LIGHT_NM_S / wavelength_nm
    return np.asarray(-plasma_squared / (omega * (omega + 1j * damping)))
