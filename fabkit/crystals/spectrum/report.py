"""The presentation of a patterned film's reflectance R, transmittance T, diffraction orders and resonances.

The diffraction order (m1, m2) has the reciprocal lattice vector G = m1 b1 + m2 b2, and its power is a
fraction of the incident power. The main resonance is the one that `prominence` ranks highest: the strong
resonance of highest Q at the angle nearest to normal incidence.
"""

from dataclasses import replace

import numpy as np

from fabkit.core.columns import Columns
from fabkit.crystals.spectrum.solve import LatticeSpectrum, prominence
from fabkit.report.blocks import WAVELENGTH, Block, Chart, Grid, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, round_to_error
from fabkit.report.spectrum import present_reflectance, spectrum_blocks, spectrum_columns
from fabkit.solvers.scattering.poles import MIN_Q
from fabkit.solvers.tmm.structure import Response
from fabkit.spec.base import sample_values

_RESONANCE_KEYS = ("wavelength_nm", "Q", "width_nm", "angle_deg", "polarization")
"""The attributes of a resonance that result.json holds."""
_MAX_RESONANCES_LISTED = 40
"""The most resonances in the report's table. result.json holds them all."""
_MAX_ORDERS_DRAWN = 8
"""The most curves in the chart of diffraction orders. The strongest are kept."""


def present_spectrum(solved: LatticeSpectrum) -> Presentation:
    """Return the presentation of R and T, the diffraction orders and the resonances."""
    light = solved.light
    wavelength_nm, angle_deg = sample_values(light.wavelength_nm), sample_values(light.angle_deg)
    responses = dict(zip(solved.polarizations, map(Response, solved.R, solved.T), strict=True))
    columns = {name: {"R": response.R, "T": response.T} for name, response in responses.items()}
    tables = {"spectrum": spectrum_columns(wavelength_nm, angle_deg, columns)}
    if len(solved.orders):
        tables["orders"] = _orders_table(solved)
    main = max(solved.resonances, key=prominence, default=None)
    position = Readout(None, "Main resonance", "nm", 5)
    quality, finding = Readout(main.Q if main else None, "Q of the main resonance", digits=2), ""
    if main:
        error = main.wavelength_nm * solved.wavelength_error
        position = replace(position, value=main.wavelength_nm, error=error)
        finding = f"The film's main resonance is at {position}, with a Q of about {quality}."

    def sections() -> list[Section]:
        charts = [*spectrum_blocks(wavelength_nm, angle_deg, responses), *_orders_chart(solved)]
        blocks = [*charts, _accuracy_text(solved)]
        return [Section("Spectrum", blocks), Section("Resonances", _resonance_blocks(solved))]

    return present_reflectance(wavelength_nm, solved.R, solved.power_error) + Presentation(
        finding=finding,
        picture="spectrum",
        data={
            "resonances": [
                {key: getattr(mode, key) for key in _RESONANCE_KEYS} for mode in solved.resonances
            ],
            "spectrum_convergence": {
                "plane_waves": solved.plane_waves,
                "error": solved.power_error,
                "wavelength_error": solved.wavelength_error,
            },
        },
        headline={"resonance_nm": position, "resonance_Q": quality},
        notices=solved.notices,
        tables=tables,
        sections=sections,
    )


def _orders_table(solved: LatticeSpectrum) -> Columns:
    """Return the columns of orders.csv, with rows for the zeroth order and each other that carries power."""
    rows = np.nonzero((solved.order_R + solved.order_T > 0) | ~solved.orders.any(axis=1))
    polarization, angle, wavelength, order = rows
    return {
        "wavelength_nm": sample_values(solved.light.wavelength_nm)[wavelength],
        "angle_deg": sample_values(solved.light.angle_deg)[angle],
        "polarization": np.array(solved.polarizations, object)[polarization],
        "m1": solved.orders[order, 0],
        "m2": solved.orders[order, 1],
        "R": solved.order_R[rows],
        "T": solved.order_T[rows],
    }


def _orders_chart(solved: LatticeSpectrum) -> list[Block]:
    """Return a chart of the strongest orders at the first angle and polarisation, if several propagate."""
    wavelength_nm, by_wavelength = np.unique(sample_values(solved.light.wavelength_nm), return_index=True)
    if len(solved.orders) < 2 or len(wavelength_nm) < 2:
        return []
    series = [
        Series(f"{name} ({m1}, {m2})", wavelength_nm, power)
        for name, powers in (("R", solved.order_R), ("T", solved.order_T))
        for (m1, m2), power in zip(solved.orders, powers[0, 0, by_wavelength].T, strict=True)
        if power.any()
    ]
    strongest = sorted(series, key=lambda curve: -round(curve.y.max(), 9))[:_MAX_ORDERS_DRAWN]
    incidence = f"{solved.polarizations[0]}, {sample_values(solved.light.angle_deg)[0]:g}°"
    caption = f"The strongest diffraction orders, {incidence}."
    return [Chart("orders", caption, WAVELENGTH, "Share of the power", strongest)]


def _accuracy_text(solved: LatticeSpectrum) -> str:
    """Return a sentence on the size of the basis and the estimated errors."""
    if solved.plane_waves == 1:
        return "The film has no pattern, so this is the spectrum of a plain stack."
    return (
        f"R and T count all diffraction orders. With {solved.plane_waves} plane waves, their estimated error "
        f"is {solved.power_error:.1g}, besides a shift of the resonances by up to "
        f"{100 * solved.wavelength_error:.1g}% in wavelength."
    )


def _resonance_blocks(solved: LatticeSpectrum) -> list[Block]:
    """Return the table of resonances, preceded by a chart against angle if there are three or more angles.

    Wavelengths are rounded to a tenth of the linewidth (FWHM) or to 0.5 nm, whichever is smaller, and Q to
    1%.
    """
    resonances = solved.resonances
    if not resonances:
        return [f"This light excites no resonance with a Q of {MIN_Q:g} or more in this range."]
    blocks: list[Block] = []
    if len({mode.angle_deg for mode in resonances}) > 2:
        series = []
        for name in solved.polarizations:
            points = [
                (mode.angle_deg, mode.wavelength_nm) for mode in resonances if mode.polarization == name
            ]
            if points:
                angle_deg, wavelength_nm = np.transpose(points)
                series.append(Series(name, angle_deg, wavelength_nm, "points"))
        blocks.append(Chart("resonances", "Resonances by angle.", "Angle (°)", WAVELENGTH, series))
    rows = [
        [
            round_to_error(mode.wavelength_nm, min(mode.width_nm / 10, 0.5)),
            round_to_error(mode.Q, mode.Q / 100),
            f"{mode.width_nm:.3g}",
            f"{mode.angle_deg:g}",
            mode.polarization,
        ]
        for mode in resonances[:_MAX_RESONANCES_LISTED]
    ]
    blocks.append(Grid(["Wavelength (nm)", "Q", "Width (nm)", "Angle (°)", "Polarisation"], rows))
    if len(resonances) > len(rows):
        blocks.append(f"These are the first {len(rows)} of {len(resonances):,}; result.json has them all.")
    return blocks
