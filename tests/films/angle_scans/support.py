"""Prism-coupled sensors, and their reflectance from the `tmm` package."""

from pathlib import Path

import numpy as np
import tmm

import fabkit

BLOCH_SPEC = Path(__file__).with_name("bsw3.toml")
GOLD = 0.18 + 3.43j


def scan(indices, thicknesses, angle_deg, wavelength_nm, polarization):
    """R at each angle. `indices` runs from the prism to the analyte."""
    d = [np.inf, *thicknesses, np.inf]
    angles = np.radians(np.atleast_1d(angle_deg))
    return np.array([tmm.coh_tmm(polarization, indices, d, angle, wavelength_nm)["R"] for angle in angles])


def bloch_layers(k=1e-3, pairs=2, top_nm=25):
    high, low = 2.3 + 1j * k, 1.45 + 0.05j * k
    return [*[high, low] * pairs, high], [*[105, 340] * pairs, top_nm]


def sensor(indices, thicknesses, wavelength_nm, polarization, span=(40, 80), points=41, **keys):
    """The spec of a stack, whose `indices` run from the prism to the analyte."""
    layers = [{"material": n, "thickness_nm": d} for n, d in zip(indices[1:-1], thicknesses, strict=True)]
    angles = {"start": span[0], "stop": span[1], "points": points}
    light = {"wavelength_nm": wavelength_nm, "angle_deg": angles, "polarization": polarization}
    return fabkit.StackSpec(ambient=indices[0], substrate=indices[-1], layers=layers, spectrum=light, **keys)
