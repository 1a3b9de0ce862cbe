"""Presenting a patterned film's spectrum, its diffraction orders and its resonances."""

from dataclasses import replace

import numpy as np

from fabkit.core.columns import Columns
from fabkit.crystals.spectrum.solve import FilmResonance, LatticeSpectrum, prominence
from fabkit.report.blocks import WAVELENGTH, Block, Chart, Grid, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, to_error
from fabkit.report.spectrum import light_table, present_reflectance, spectrum_blocks
from fabkit.solvers.scattering.poles import MIN_Q
from fabkit.solvers.tmm.structure import Response
from fabkit.spec.base import sample_values

_LISTED_RESONANCES = 40
_DRAWN_ORDERS = 8


def present_spectrum(solved: LatticeSpectrum) -> Presentation:
    """spectrum.csv as for a stack, orders.csv, and the resonances."""
    light = solved.light
    wavelength_nm, angle_deg = sample_values(light.wavelength_nm), sample_values(light.angle_deg)
    shown: dict[str, Response] = dict(
        zip(solved.polarizations, map(Response, solved.R, solved.T), strict=True)
    )
    columns = {name: {"R": one.R, "T": one.T} for name, one in shown.items()}
    tables = {"spectrum": light_table(wavelength_nm, angle_deg, columns)}
    if len(solved.orders):
        tables["orders"] = _orders_table(solved)
    strongest = max(solved.resonances, key=prominence, default=None)
    place = Readout(None, "Main resonance", "nm", 5)
    quality, finding = Readout(strongest.Q if strongest else None, "Q of the main resonance", digits=2), ""
    if strongest:
        error = strongest.wavelength_nm * solved.wavelength_error
        place = replace(place, value=strongest.wavelength_nm, error=error)
        finding = f"The film's main resonance is at {place}, with a Q of about {quality}."
    return present_reflectance(wavelength_nm, solved.R, solved.power_error) + Presentation(
        finding=finding,
        picture="spectrum",
        data={
            "resonances": [_record(one) for one in solved.resonances],
            "spectrum_convergence": {
                "plane_waves": solved.plane_waves,
                "error": solved.power_error,
                "wavelength_error": solved.wavelength_error,
            },
        },
        headline={"resonance_nm": place, "resonance_Q": quality},
        notices=solved.notices,
        tables=tables,
        sections=lambda: [
            Section(
                "Spectrum",
                [
                    *spectrum_blocks(wavelength_nm, angle_deg, shown),
                    *_orders_chart(solved),
                    _accuracy(solved),
                ],
            ),
            Section("Resonances", _resonance_blocks(solved)),
        ],
    )


def _record(resonance: FilmResonance) -> dict[str, float | str]:
    return {
        "wavelength_nm": resonance.wavelength_nm,
        "Q": resonance.Q,
        "width_nm": resonance.width_nm,
        "angle_deg": resonance.angle_deg,
        "polarization": resonance.polarization,
    }


def _orders_table(solved: LatticeSpectrum) -> Columns:
    """In the order of spectrum.csv, a row for the zeroth order and for each other that carries power."""
    rows = np.nonzero((solved.order_R + solved.order_T > 0) | ~solved.orders.any(axis=1))
    light, angle, wavelength, order = rows
    return {
        "wavelength_nm": sample_values(solved.light.wavelength_nm)[wavelength],
        "angle_deg": sample_values(solved.light.angle_deg)[angle],
        "polarization": np.array(solved.polarizations, object)[light],
        "m1": solved.orders[order, 0],
        "m2": solved.orders[order, 1],
        "R": solved.order_R[rows],
        "T": solved.order_T[rows],
    }


def _orders_chart(solved: LatticeSpectrum) -> list[Block]:
    wavelength_nm, order = np.unique(sample_values(solved.light.wavelength_nm), return_index=True)
    if len(solved.orders) < 2 or len(wavelength_nm) < 2:
        return []
    series = [
        Series(f"{name} ({m1}, {m2})", wavelength_nm, share)
        for name, shares in (("R", solved.order_R), ("T", solved.order_T))
        for (m1, m2), share in zip(solved.orders, shares[0, 0, order].T, strict=True)
        if share.any()
    ]
    strongest = sorted(series, key=lambda one: -round(one.y.max(), 9))[:_DRAWN_ORDERS]
    where = f"{solved.polarizations[0]}, {sample_values(solved.light.angle_deg)[0]:g}°"
    return [
        Chart(
            "orders",
            f"The strongest diffraction orders, {where}.",
            WAVELENGTH,
            "Share of the power",
            strongest,
        )
    ]


def _accuracy(solved: LatticeSpectrum) -> str:
    if solved.plane_waves == 1:
        return "The film has no pattern, so this is the spectrum of a plain stack."
    return (
        f"R and T count all diffraction orders. With {solved.plane_waves} plane waves, their estimated error "
        f"is {solved.power_error:.1g}, besides a shift of the resonances by up to "
        f"{100 * solved.wavelength_error:.1g}% in wavelength."
    )


def _resonance_blocks(solved: LatticeSpectrum) -> list[Block]:
    found = solved.resonances
    if not found:
        return [f"This light excites no resonance with a Q of {MIN_Q:g} or more in this range."]
    blocks: list[Block] = []
    if len({one.angle_deg for one in found}) > 2:
        points = {
            name: np.array([(one.angle_deg, one.wavelength_nm) for one in found if one.polarization == name])
            for name in solved.polarizations
        }
        series = [Series(name, own[:, 0], own[:, 1], "points") for name, own in points.items() if len(own)]
        blocks.append(Chart("resonances", "Resonances by angle.", "Angle (°)", WAVELENGTH, series))
    rows = [
        [
            to_error(one.wavelength_nm, min(one.width_nm / 10, 0.5)),
            to_error(one.Q, one.Q / 100),
            f"{one.width_nm:.3g}",
            f"{one.angle_deg:g}",
            one.polarization,
        ]
        for one in found[:_LISTED_RESONANCES]
    ]
    blocks.append(Grid(["Wavelength (nm)", "Q", "Width (nm)", "Angle (°)", "Polarisation"], rows))
    if len(found) > len(rows):
        blocks.append(f"These are the first {len(rows)} of {len(found):,}; result.json has them all.")
    return blocks
