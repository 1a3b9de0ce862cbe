"""Measured spectra over simulated ones, their residuals, and their bands."""

from collections.abc import Sequence

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.films.report import WAVELENGTH
from fabkit.fitting.comparison import Comparison, MainBand
from fabkit.fitting.fit import Observation
from fabkit.report.blocks import Block, Chart, Grid, Section, Series

_QUANTITIES = {"R": "Reflectance", "T": "Transmittance"}


def comparison_section(
    observations: Sequence[Observation], simulated: Sequence[Floats], found: Sequence[Comparison], label: str
) -> Section:
    """`label` names the simulated curves."""
    measured = [observation.measurement for observation in observations]
    names = [one.name for one in measured]
    if len(set(names)) < len(names):
        names = [f"{place}: {name}" for place, name in enumerate(names)]
    points = [
        Series(name, one.wavelength_nm, one.values, "points")
        for name, one in zip(names, measured, strict=True)
    ]
    curves = [
        Series(f"{label}, {name}", one.wavelength_nm, curve)
        for name, one, curve in zip(names, measured, simulated, strict=True)
    ]
    if all(np.array_equal(curve.y, simulated[0]) for curve in curves):
        curves = [Series(label, curves[0].x, curves[0].y)]
    residuals = [
        Series(one.label, one.x, one.y - curve) for one, curve in zip(points, simulated, strict=True)
    ]
    quantity = " or ".join(dict.fromkeys(_QUANTITIES[one.quantity] for one in measured)).capitalize()
    blocks: list[Block] = [
        Chart(
            "overlay", f"Measured points, and the {label} spectrum.", WAVELENGTH, quantity, [*points, *curves]
        ),
        Chart("residuals", f"Measured less {label}.", WAVELENGTH, "Residual", residuals),
        Grid(
            ["Measurement", "Taken at", "RMS", "Largest error"],
            [
                [name, _taken(one), f"{its.rms:.4f}", f"{its.max_error:.4f} at {its.max_error_at_nm:.5g} nm"]
                for name, one, its in zip(names, observations, found, strict=True)
            ],
        ),
    ]
    bands = [
        [name, kind, *_band_cells(band)]
        for name, its in zip(names, found, strict=True)
        if its.measured_band or its.simulated_band
        for kind, band in (("measured", its.measured_band), (label, its.simulated_band))
    ]
    if bands:
        blocks.append(
            Grid(["Main band", "", "Centre (nm)", "Full width at half height (nm)", "Height"], bands)
        )
    return Section("Spectra", blocks)


def _taken(observation: Observation) -> str:
    setup = observation.setup
    parts = [f"{setup.angle_deg:g}°", setup.polarization]
    parts += [f"cone of ±{setup.cone_deg:g}°"] * bool(setup.cone_deg)
    parts += [f"resolution {setup.resolution_nm:g} nm"] * bool(setup.resolution_nm)
    if setup.medium is not None:
        parts.append(f"in {setup.medium if isinstance(setup.medium, str | float) else 'a tabulated medium'}")
    return ", ".join(parts)


def _band_cells(band: MainBand | None) -> list[str]:
    return (
        [f"{band.center_nm:.2f}", f"{band.width_nm:.2f}", f"{band.height:.4f}"] if band else ["none", "", ""]
    )
