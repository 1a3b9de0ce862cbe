"""The report of a stack's resonances, of measured ones beside them, and of its field against depth."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fabkit.core.errors import Notice
from fabkit.films.field import DepthField
from fabkit.films.measured_resonances import ResonancePair
from fabkit.films.resonances import StackResonance, StackResonances
from fabkit.report.blocks import WAVELENGTH, Block, Chart, Grid, Picture, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, to_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_TABLE_ROWS = 40
"""The most resonances in a table of the report."""
_MAX_FIELD_CURVES = 6
"""The most wavelengths whose fields are drawn as curves. More are drawn as a map."""
_INTENSITY = "|E|² / |E₀|²"


def present_resonances(resonances: StackResonances) -> Presentation:
    """Return the keys and the report of the resonances. The headline describes the main one."""
    data, main = {"resonances": list(map(_record, resonances.found))}, resonances.main
    if main is None:
        return Presentation(data, notices=resonances.notices)
    wavelength = _nm_readout(main.wavelength_nm, "Resonance", main.width_nm)
    headline = {
        "resonance_nm": wavelength,
        "resonance_width_nm": Readout(main.width_nm, "Resonance's width", "nm"),
        "resonance_Q": Readout(main.Q, "Resonance's Q"),
        "resonance_depth": Readout(main.depth, "Resonance's depth in R", "%"),
    }
    if main.shift_nm_per_riu is not None:
        name = "Shift with the pores' index"
        headline["resonance_shift_nm_per_riu"] = Readout(main.shift_nm_per_riu, name, "nm/RIU")
    light = main.angle_deg, main.polarization
    count = sum((one.angle_deg, one.polarization) == light for one in resonances.found)
    subject = "The film resonates" if count == 1 else f"The main one of the film's {count} resonances is"
    return Presentation(
        data,
        headline,
        resonances.notices,
        sections=lambda: [Section("Resonances", _table(resonances))],
        finding=f"{subject} at {wavelength}, with a Q of {headline['resonance_Q']}.",
    )


def _nm_readout(wavelength_nm: float | None, name: str, width_nm: float) -> Readout:
    """Return the readout of a wavelength or shift, with decimals that resolve a tenth of the linewidth."""
    return Readout(wavelength_nm, name, "nm", places=max(int(np.ceil(-np.log10(width_nm / 10))), 1))


def _record(one: StackResonance) -> dict[str, Any]:
    """Return one entry of `resonances` in result.json."""
    keys = ("wavelength_nm", "width_nm", "Q", "depth", "shift_nm_per_riu", "angle_deg", "polarization")
    return {key: getattr(one, key) for key in keys}


def _table(resonances: StackResonances) -> list[Block]:
    """Return the table of the resonances, and the remark below it."""
    header = [WAVELENGTH, "Width (nm)", "Q", "Depth in R", "Shift (nm/RIU)", "Angle (°)", "Polarisation"]
    rows = [
        [
            _nm_readout(one.wavelength_nm, "", one.width_nm).number,
            f"{one.width_nm:.3g}",
            to_error(one.Q, one.Q / 300),
            f"{one.depth:.3g}",
            "" if one.shift_nm_per_riu is None else f"{one.shift_nm_per_riu:.0f}",
            f"{one.angle_deg:g}",
            one.polarization,
        ]
        for one in resonances.found[:_MAX_TABLE_ROWS]
    ]
    remark = "The shift is for each unit of the index in the pores, with the ambient unchanged."
    if len(resonances.found) > len(rows):
        remark += f" These are the first {len(rows)} of {len(resonances.found):,}; result.json has them all."
    return [Grid(header, rows), remark]


def present_field(field: DepthField | None) -> Presentation:
    """Return field.csv, the greatest intensity and the figure; or nothing, if no field was computed."""
    if field is None:
        return Presentation()
    table = {
        "wavelength_nm": field.wavelength_nm.repeat(len(field.depth_nm)),
        "depth_nm": np.tile(field.depth_nm, len(field.wavelength_nm)),
        "intensity": field.intensity.ravel(),
    }
    enhancement = Readout(float(field.intensity.max()), "Greatest intensity, over the incident")
    return Presentation(
        headline={"field_enhancement": enhancement},
        tables={"field": table},
        sections=lambda: [Section("Field", [_field_figure(field)])],
    )


def _field_figure(field: DepthField) -> Chart | Picture:
    """Return the intensity against depth: a curve for each of a few wavelengths, or a map for many."""
    caption = f"The intensity over that of the incident {field.polarization} light, at {field.angle_deg:g}°."
    depth_um = field.depth_nm / 1000
    if len(field.wavelength_nm) <= _MAX_FIELD_CURVES:
        each = zip(field.wavelength_nm, field.intensity, strict=True)
        series = [Series(f"{wavelength:.6g} nm", depth_um, curve) for wavelength, curve in each]
        return Chart("field", caption, "Depth (µm)", _INTENSITY, series)

    def draw(figure: "Figure") -> None:
        wavelength_nm, order = np.unique(field.wavelength_nm, return_index=True)
        axes = figure.add_subplot(xlabel="Depth (µm)", ylabel=WAVELENGTH)
        mesh = axes.pcolormesh(depth_um, wavelength_nm, field.intensity[order], shading="nearest")
        figure.colorbar(mesh, ax=axes, label=_INTENSITY)

    return Picture("field", caption, draw)


def present_resonance_pairs(pairs: Sequence[ResonancePair]) -> Presentation:
    """Return the keys and the report of measured resonances beside simulated ones.

    The headline describes the first measurement's main resonance, and a notice says if that was not seen.
    """
    if not pairs:
        return Presentation()
    records: list[dict[str, Any]] = [
        {
            "measurement": pair.measurement,
            "measured_nm": pair.measured and pair.measured.wavelength_nm,
            "simulated_nm": pair.simulated_nm,
            "shift_nm": pair.shift_nm,
            "measured_Q": pair.measured and pair.measured.Q,
            "simulated_Q": (pair.simulated or pair.model).Q,
            "measured_depth": pair.measured and pair.measured.depth,
            "simulated_depth": pair.simulated and pair.simulated.depth,
        }
        for pair in pairs
    ]
    main, record = next((pair, one) for pair, one in zip(pairs, records, strict=True) if pair.is_main)
    keys = ("measured_nm", "simulated_nm", "shift_nm", "measured_Q", "simulated_Q")
    notices = []
    if main.measured is None:
        cause = "the measurement shows none like it" if main.simulated else "these points cannot resolve it"
        message = (
            f"The film should have a resonance at {main.model.wavelength_nm:.6g} nm, "
            f"{main.model.width_nm:.2g} nm wide and {main.model.depth:.2g} deep, but {cause}."
        )
        notices.append(Notice("resonance-not-seen", message))
    header = ["Spectrum", "Measured (nm)", "Simulated (nm)", "Shift (nm)", "Measured Q", "Simulated Q"]
    digits = dict(zip(("measurement", *keys), ("d", ".6g", ".6g", "+.4g", ",.0f", ",.0f"), strict=True))
    rows = [
        ["" if one[key] is None else format(one[key], form) for key, form in digits.items()]
        for one in records[:_MAX_TABLE_ROWS]
    ]
    width_nm = main.model.width_nm
    headline = {
        "resonance_measured_nm": _nm_readout(record["measured_nm"], "Resonance, measured", width_nm),
        "resonance_simulated_nm": _nm_readout(main.simulated_nm, "Resonance, simulated", width_nm),
        "resonance_shift_nm": _nm_readout(main.shift_nm, "Resonance's shift", width_nm),
        "resonance_measured_Q": Readout(record["measured_Q"], "Q, measured", digits=2),
        "resonance_simulated_Q": Readout(record["simulated_Q"], "Q, simulated", digits=2),
    }
    seen, expected = headline["resonance_measured_nm"], headline["resonance_simulated_nm"]
    outcome = f"Its resonance lies at {seen}, and the simulated one at {expected}."
    return Presentation(
        data={"resonances": records, "resonance_shift_nm": main.shift_nm},
        headline={key: readout for key, readout in headline.items() if readout.value is not None},
        outcome=outcome if main.measured else "",
        notices=notices,
        sections=lambda: [Section("Resonances", [Grid(header, rows)])],
    )
