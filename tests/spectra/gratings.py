"""Bragg gratings by coupled-mode theory (Yariv and Yeh), and their sweeps through grating couplers.

`width_nm` is the distance between the band edges, and `strength` is κL.
"""

import numpy as np

CENTER_NM = 1550.0


def grating(wavelength_nm, width_nm, strength, center_nm=CENTER_NM):
    """T of a uniform grating."""
    detuning = 2 * (wavelength_nm - center_nm) / width_nm
    return 1 / (1 + np.abs(strength * np.sinc(strength * np.sqrt(detuning**2 - 1 + 0j) / np.pi)) ** 2)


def phase_shifted(wavelength_nm, width_nm, strength, loss=0.0, center_nm=CENTER_NM):
    """T with a quarter-wave shift in the middle. A plain waveguide would transmit exp(−2 `loss`)."""
    detuning = 2 * (center_nm - wavelength_nm) / width_nm + 1j * loss / strength
    root = np.sqrt(1 - detuning**2)
    sinh_over_root = strength / 2 * np.sinc(1j * root * strength / 2 / np.pi)
    diagonal = np.cosh(root * strength / 2) - 1j * detuning * sinh_over_root
    return np.abs(diagonal**2 - sinh_over_root**2) ** -2


def detected_db(wavelength_nm, power, floor_db=-80, peak_nm=1552, noise=0.3):
    """The level in dBm behind two couplers with ripple, above a floor whose logarithm has this `noise`."""
    envelope_db = (
        -22 - 0.016 * (wavelength_nm - peak_nm) ** 2 + 0.15 * np.sin(2 * np.pi * wavelength_nm / 0.7)
    )
    floor = 10 ** (floor_db / 10) * np.random.default_rng(0).lognormal(0, noise, len(wavelength_nm))
    return 10 * np.log10(10 ** (envelope_db / 10) * power + floor)
