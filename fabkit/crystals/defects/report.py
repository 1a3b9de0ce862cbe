"""The tables and plots of a lattice's cavity resonances and waveguide bands.

Lengths without a unit are in periods a, and frequencies are a/λ. A waveguide's wavenumber k is in units of 2π
over its own period, and its cutoff is the wavelength at the zone edge, k = 0.5.

The main mode is the fundamental resonance of the first cavity or, if a waveguide is tuned or there is no
cavity, the first band of the first waveguide. The edge error is the distance by which fabrication moves every
sidewall, and is positive if it adds solid.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from fabkit.core.columns import Columns
from fabkit.crystals.bands.report import (
    INTERFACES_CAPTION,
    PANEL_COLUMNS,
    draw_interfaces,
    panel_grid,
    region_path,
    stack_tables,
)
from fabkit.crystals.bands.solve import SolvedCell
from fabkit.crystals.defects.solve import CavityResonance, DefectMode, DefectModes, GuidedBand
from fabkit.crystals.defects.structure import main_defect_index
from fabkit.geometry.motif import polygon_of
from fabkit.report.blocks import COLOURS, WAVELENGTH, Block, Chart, Grid, Picture, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, format_with_error, round_to_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AnyMode = TypeVar("AnyMode", CavityResonance, GuidedBand)

_PARITIES = {1: "even", -1: "odd", 0: None}
_SENSITIVITY_NAMES = {
    "nm_per_edge_nm": "Shift for each nm of edge error",
    "nm_per_thickness_nm": "Shift for each nm of thickness",
}
_SENSITIVITY_HEADER = ["Shift per nm of edge (nm)", "Shift per nm of thickness (nm)"]
_MAX_FIELDS_SHOWN = 12
"""The most mode fields in one figure."""
_MAX_GROUP_INDEX_SHOWN = 100
"""The chart omits higher group indices, which diverge at a band edge and would flatten the rest."""

_FIGURE_WIDTH = 9.5
"""The width of a figure of fields, in inches."""


def present_defects(modes: DefectModes, solved: SolvedCell, mask_wavelength_nm: float | None) -> Presentation:
    """Return the presentation of the cavities and waveguides, with the main mode's sensitivities.

    `mask_wavelength_nm` is the main mode's wavelength at the period that the mask draws, which is rounded to
    its grid. It is None without a mask, or if the devices on the mask have different wavelengths.
    """
    spec, presentation = solved.spec, Presentation()
    if not all(defect.is_waveguide for defect in spec.defects):
        presentation += _present_cavities(modes, solved)
    if any(defect.is_waveguide for defect in spec.defects):
        presentation += _present_waveguides(modes, solved)
    headline = {}
    if main := modes.main_mode(main_defect_index(spec)):
        for key, value in _sensitivities(main).items():
            if not math.isnan(value):
                headline[key] = Readout(value, _SENSITIVITY_NAMES[key], "nm", 2)
    if mask_wavelength_nm is not None:
        # A cavity lists `mask_cavity_nm` instead, which also counts the rounding of the rows and the shapes.
        wavelength_nm, is_listed = _none_if_nan(mask_wavelength_nm), not isinstance(main, CavityResonance)
        name = "Wavelength at the mask's period"
        headline["mask_wavelength_nm"] = Readout(wavelength_nm, name, "nm", decimals=1, listed=is_listed)
    return presentation + Presentation(headline=headline)


def _present_cavities(modes: DefectModes, solved: SolvedCell) -> Presentation:
    """Return the presentation of all resonances, with the first cavity's fundamental mode as the headline."""
    rows = [_cavity_record(mode, mode is modes.main_mode(mode.index)) for mode in modes.cavities]
    first = next(index for index, defect in enumerate(solved.spec.defects) if not defect.is_waveguide)
    main = next((row for row in rows if row["defect"] == first and row["fundamental"]), {})

    def readout(key: str, name: str, unit: str = "", error: str = "", digits: int = 3) -> dict[str, Readout]:
        return {key: Readout(main.get(key), name, unit, digits, error=main.get(error))}

    headline = readout("wavelength_nm", "Cavity's wavelength", "nm", "wavelength_error_nm")
    headline = headline if solved.period_nm else readout("frequency", "Cavity's frequency", "a/λ", digits=4)
    kind, (position,) = solved.spec.defects[first].kind, headline.values()
    finding = f"The {kind} cavity resonates at {position}"
    if solved.spec.is_3d:
        headline |= readout("Q", "Q, from radiation alone", error="Q_error")
        headline |= readout("mode_volume", "Mode volume", "(λ/n)³", "mode_volume_error")
        finding += f", with a Q of {headline['Q']}"
    else:
        headline |= readout("mode_area", "Mode area", "(λ/n)²")
    return Presentation(
        data={"cavities": rows},
        headline=headline,
        finding=f"{finding}." if main else f"The {kind} cavity has no mode in the gap.",
        picture="cavity-fields" if rows else "",
        tables={"cavities": {key: [row[key] for row in rows] for key in rows[0]}} if rows else {},
        sections=lambda: [_cavity_section(modes.cavities, rows, solved)] if rows else [],
    )


def _cavity_record(resonance: CavityResonance, is_fundamental: bool) -> dict[str, Any]:
    """Return a resonance as result.json holds it, with None for each value that does not apply."""
    mode, is_3d = resonance.mode, resonance.model.structure.film is not None
    volume = resonance.volume if is_3d else math.nan
    numbers = {
        "wavelength_nm": resonance.wavelength_nm,
        "Q": resonance.Q,
        "mode_volume": volume,
        "wavelength_error_nm": resonance.wavelength_error_nm,
        "Q_error": resonance.Q * mode.loss_error,
        "mode_volume_error": volume * mode.volume_error,
        **({} if is_3d else {"mode_area": resonance.volume}),
        "frequency": resonance.frequency,
        **_sensitivities(resonance),
    }
    return {key: _none_if_nan(value) for key, value in numbers.items()} | {
        "defect": resonance.index,
        "fundamental": is_fundamental,
        "polarization": resonance.model.polarization,
        "parity_x": _PARITIES[mode.parities[0]],
        "parity_y": _PARITIES[mode.parities[1]],
    }


def _cavity_section(
    resonances: Sequence[CavityResonance], rows: Sequence[dict[str, Any]], solved: SolvedCell
) -> Section:
    """Return the section with the table of resonances and their fields, fundamental modes' fields first.

    `rows` holds the `_cavity_record` of each resonance.
    """
    is_3d = solved.spec.is_3d
    position = "Wavelength (nm)" if solved.period_nm else "Frequency a/λ"
    figures_of_merit = ["Q", "Mode volume, (λ/n)³"] if is_3d else ["Mode area, (λ/n)²"]
    header = ["Defect", position, *figures_of_merit, "Parity in x, y", *_SENSITIVITY_HEADER]
    grid = [
        [
            resonance.label + ", fundamental" * row["fundamental"],
            _format_value(row["wavelength_nm"], row["wavelength_error_nm"])
            or _format_value(resonance.frequency, resonance.frequency * resonance.mode.frequency_error),
            *([_format_value(row["Q"], row["Q_error"])] if is_3d else []),
            _format_value(resonance.volume, resonance.volume * resonance.mode.volume_error),
            ", ".join(row[key] or "none" for key in ("parity_x", "parity_y")),
            *_format_sensitivities(resonance),
        ]
        for resonance, row in zip(resonances, rows, strict=True)
    ]
    blocks: list[Block] = [Grid(header, grid)]
    if is_3d:
        blocks.append(
            "Q counts the light that leaves a perfect cavity in an endless lattice. Roughness, disorder and "
            "absorption lower it. A positive edge error is more solid, at every edge."
        )
    distinct = _distinct_modes(resonances)
    distinct.sort(key=lambda mode: not rows[resonances.index(mode)]["fundamental"])
    return Section("Cavities", [*blocks, *_field_pictures("cavity", distinct, is_3d)])


def _distinct_modes(modes: Sequence[AnyMode]) -> list[AnyMode]:
    """Return the modes without the repeats that arise when identical defects share one solution."""
    return list({id(mode.mode): mode for mode in reversed(modes)}.values())[::-1]


def _present_waveguides(modes: DefectModes, solved: SolvedCell) -> Presentation:
    """Return the presentation of all guided bands, with the cutoff of the first as the headline."""
    rows = [
        {
            "k": band.mode.k,
            "wavelength_nm": band.wavelengths_nm,
            "group_index": band.group_indices,
            "frequency": band.frequencies,
            "cutoff_nm": band.cutoff_nm,
            "wavelength_error_nm": band.wavelength_error_nm,
            **_sensitivities(band),
            "defect": band.index,
            "polarization": band.model.polarization,
            "parity_y": _PARITIES[band.mode.parity],
        }
        for band in modes.waveguides
    ]
    cutoff, finding = Readout(None, "Waveguide's cutoff", "nm"), "The waveguide has no band in the gap."
    if modes.waveguides:
        main = modes.waveguides[0]
        error = main.mode.frequency_error
        cutoff = replace(cutoff, value=_none_if_nan(main.cutoff_nm), error=main.cutoff_nm * error)
        values = main.wavelengths_nm if solved.period_nm else main.frequencies
        low, high = (round_to_error(end, end * error) for end in (values.min(), values.max()))
        span = f"{low} to {high} nm" if solved.period_nm else f"a/λ = {low} to {high}"
        finding = f"The waveguide's main band runs from {span}."
    is_main = solved.spec.defects[main_defect_index(solved.spec)].is_waveguide
    return Presentation(
        data={"waveguides": rows},
        headline={"cutoff_nm": cutoff} if solved.period_nm else {},
        finding=finding if is_main else "",
        picture="waveguide-bands" if is_main and rows else "",
        tables={"waveguide_bands": _waveguide_table(rows)} if rows else {},
        sections=lambda: [_waveguide_section(modes, solved)] if rows else [],
    )


def _waveguide_table(rows: Sequence[dict[str, Any]]) -> Columns:
    """Return the columns of waveguide_bands.csv. Bands are numbered from 1, in the order of `rows`."""
    tables = []
    for number, row in enumerate(rows, start=1):
        labels = {"defect": row["defect"], "band": number, "parity_y": row["parity_y"] or ""}
        tables.append(labels | {key: row[key] for key in ("k", "frequency", "wavelength_nm", "group_index")})
    return stack_tables(tables)


def _waveguide_section(modes: DefectModes, solved: SolvedCell) -> Section:
    """Return the dispersion diagram, the table of bands, the group indices and the fields."""
    distinct = _distinct_modes(modes.waveguides)
    bands = {}
    for band in distinct:
        parity = _PARITIES[band.mode.parity] or "no parity"
        bands[f"{1 + modes.waveguides.index(band)}: {band.label}, {parity}"] = band
    caption = "The waveguides' bands over the crystal's, which are projected on k along the guide."
    caption += " In the grey light cone, light leaks out of the film." * solved.spec.is_3d
    draw = partial(_draw_guided_bands, bands, modes, solved)
    grid = [
        [
            label,
            f"{band.mode.k[0]:.3g}–{band.mode.k[-1]:.3g}",
            f"{band.frequencies.min():.4f}–{band.frequencies.max():.4f}",
            _format_value(band.cutoff_nm, band.cutoff_nm * band.mode.frequency_error),
            *_format_sensitivities(band),
        ]
        for label, band in bands.items()
    ]
    header = ["Band", "Wave number k", "Frequency a/λ", "Cutoff at k = 0.5 (nm)", *_SENSITIVITY_HEADER]
    blocks: list[Block] = [Picture("waveguide-bands", caption, draw, (8.0, 5.2)), Grid(header, grid)]
    caption = f"The group index, up to {_MAX_GROUP_INDEX_SHOWN}. It grows without bound where a band is flat."
    x_label = WAVELENGTH if solved.period_nm else "Frequency a/λ"
    series = [_group_index_series(label, band) for label, band in bands.items()]
    blocks.append(Chart("group-index", caption, x_label, "Group index", series))
    return Section("Waveguides", [*blocks, *_field_pictures("waveguide", distinct, solved.spec.is_3d)])


def _group_index_series(label: str, band: GuidedBand) -> Series:
    x = band.wavelengths_nm if band.model.period_nm else band.frequencies
    y = np.where(band.group_indices < _MAX_GROUP_INDEX_SHOWN, band.group_indices, np.nan)
    return Series(label, x, y, "points")


def _field_pictures(name: str, modes: Sequence[DefectMode], is_3d: bool) -> list[Picture]:
    """Return the figure of the modes' fields in the plane and, in 3D, that of their cross-sections."""
    plotted = modes[:_MAX_FIELDS_SHOWN]
    caption = "The field along the holes: H for TE, and D for TM. Red is positive. Lengths are in periods."
    caption += " The outlines are those of the drawing."
    caption += " Each band is shown at its last k." * (name == "waveguide")
    caption += f" These are {len(plotted)} of {len(modes)}." * (len(plotted) < len(modes))
    pictures = [_field_picture(f"{name}-fields", caption, plotted, in_depth=False)]
    if is_3d:
        caption = f"The same in depth, along x through each field's peak. {INTERFACES_CAPTION}"
        pictures.append(_field_picture(f"{name}-fields-in-depth", caption, plotted, in_depth=True))
    return pictures


def _sensitivities(mode: DefectMode) -> dict[str, float]:
    """Return the wavelength shift per nm of edge error and per nm of thickness, or NaN where none applies."""
    return {"nm_per_edge_nm": mode.sensitivity("edge"), "nm_per_thickness_nm": mode.sensitivity("thickness")}


def _format_sensitivities(mode: DefectMode) -> list[str]:
    return ["" if math.isnan(value) else f"{value:+.2g}" for value in _sensitivities(mode).values()]


def _none_if_nan(value: float) -> float | None:
    return None if math.isnan(value) else value


def _format_value(value: float | None, error: float | None) -> str:
    """Return the value with its error, or an empty string if either is missing."""
    return "" if value is None or error is None else format_with_error(value, error)


def _field_picture(name: str, caption: str, modes: Sequence[DefectMode], in_depth: bool) -> Picture:
    """Return a figure with a panel for each mode's field, in the xz plane if `in_depth` and otherwise in xy.

    If the first field is over three times as long as it is wide, each panel takes a whole row. A row is at
    most 4 inches high, plus 0.7 inches for its labels.
    """
    field = modes[0].mode.profile
    columns = min(len(modes), 1 if field.x[-1] > 3 * field.y[-1] else PANEL_COLUMNS)
    aspect_ratio = (field.z if in_depth else field.y)[-1] / field.x[-1]
    row_height = 0.7 + min(aspect_ratio * _FIGURE_WIDTH / columns, 4)
    size = _FIGURE_WIDTH, max(2.5, math.ceil(len(modes) / columns) * row_height)
    return Picture(name, caption, partial(_draw_fields, modes, columns, in_depth), size)


def _draw_fields(modes: Sequence[DefectMode], columns: int, in_depth: bool, figure: "Figure") -> None:
    """Draw each mode's field in the xy plane with the shapes outlined or, if `in_depth`, in the xz plane."""
    from matplotlib.patches import PathPatch

    for axes, mode in zip(panel_grid(figure, len(modes), columns), modes, strict=True):
        field, supercell = mode.mode.profile, mode.mode.discretization
        position = f"{mode.wavelength_nm:.1f} nm" if mode.model.period_nm else f"a/λ = {mode.frequency:.4f}"
        axes.set_title(f"{mode.label}, {position}", fontsize=9)
        axes.set(xlabel="x", ylabel="z" if in_depth else "y")
        vertical, values = (field.z, field.in_depth) if in_depth else (field.y, field.in_plane)
        extent = field.x[0], field.x[-1], vertical[0], vertical[-1]
        axes.imshow(
            values, "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=extent, interpolation="bilinear"
        )
        if in_depth:
            assert supercell.structure.film is not None
            draw_interfaces(axes, supercell.structure.film)
        else:
            cell = supercell.structure.geometry.supercell(max(supercell.columns, 8), supercell.rows)
            path = region_path([polygon_of(shape) for shape in cell.shapes])
            axes.add_artist(PathPatch(path, fill=False, edgecolor="black", linewidth=0.4))


def _draw_guided_bands(
    bands: Mapping[str, GuidedBand], modes: DefectModes, solved: SolvedCell, figure: "Figure"
) -> None:
    """Draw the labelled `bands` over the crystal's projected bands and the light cone, odd ones dashed."""
    axes = figure.add_subplot()
    frequencies = np.concatenate([band.frequencies for band in bands.values()])
    limits = 0.85 * frequencies.min(), 1.12 * frequencies.max()
    for polarization, crystal in modes.projected.items():
        for index, (lowest, highest) in enumerate(zip(crystal.lowest.T, crystal.highest.T, strict=True)):
            label = None if index else f"the crystal's {polarization} bands"
            axes.fill_between(crystal.k, lowest, highest, color="#c9dcc5", linewidth=0, label=label)
    min_k = 0.0
    if solved.film and solved.spec.is_3d:
        # The light line is a/λ = k / (n |a1|), and is shaded up to 10, which is far above the axis.
        light_slope = 1 / solved.film.light_line_index / float(np.hypot(*solved.cell.vectors[0]))
        axes.fill_between([0, 0.5], [0, 0.5 * light_slope], 10, color="0.85", linewidth=0, label="light cone")
        min_k = max(0.0, limits[0] / light_slope - 0.05)
    for index, (label, band) in enumerate(bands.items()):
        style = "--" if band.mode.parity < 0 else "-"
        axes.plot(band.mode.k, band.frequencies, style, color=COLOURS[index % len(COLOURS)], label=label)
    axes.set(xlim=(min_k, 0.5), ylim=limits)
    axes.set(xlabel="k along the guide, in 2π over its pitch", ylabel="Frequency a/λ")
    if period_nm := solved.period_nm:

        def convert(values: np.ndarray) -> np.ndarray:
            """Convert a/λ to λ in nm, or back again."""
            return np.asarray(period_nm / np.maximum(values, 1e-9))

        axes.secondary_yaxis("right", functions=(convert, convert)).set_ylabel("Wavelength (nm)")  # type: ignore[arg-type]
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
