"""Presenting a lattice's cavities and waveguides."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fabkit.core.columns import Columns
from fabkit.crystals.defects.modes import CavityResonance, DefectMode, DefectModes, GuidedBand
from fabkit.crystals.defects.pictures import draw_bands, draw_in_depth, draw_in_plane, panels_size
from fabkit.crystals.defects.structure import tuned_index
from fabkit.crystals.solved import SolvedCell
from fabkit.report.blocks import WAVELENGTH, Block, Chart, Grid, Picture, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, to_error, with_error

_PARITIES = {1: "even", -1: "odd", 0: None}
_SHIFT_NAMES = {
    "nm_per_edge_nm": "Shift for each nm of edge error",
    "nm_per_thickness_nm": "Shift for each nm of thickness",
}
_MOST_PICTURES = 12
_SLOWEST_SHOWN = 100


def present_defects(modes: DefectModes, solved: SolvedCell, mask_wavelength_nm: float | None) -> Presentation:
    spec, shown = solved.spec, Presentation()
    if not all(one.is_waveguide for one in spec.defects):
        shown += _present_cavities(modes, solved)
    if any(one.is_waveguide for one in spec.defects):
        shown += _present_waveguides(modes, solved)
    main = modes.main_mode(tuned_index(spec))
    shifts = _shifts(main) if main else {}
    headline = {
        key: Readout(value, _SHIFT_NAMES[key], "nm", 2)
        for key, value in shifts.items()
        if not math.isnan(value)
    }
    if mask_wavelength_nm is not None:
        name = "Wavelength on the mask's grid"
        headline["mask_wavelength_nm"] = Readout(_known(mask_wavelength_nm), name, "nm", places=1)
    return shown + Presentation(headline=headline)


def _present_cavities(modes: DefectModes, solved: SolvedCell) -> Presentation:
    rows = [_cavity_data(one, one is modes.main_mode(one.index)) for one in modes.cavities]
    first = next(place for place, one in enumerate(solved.spec.defects) if not one.is_waveguide)
    main = next((row for row in rows if row["defect"] == first and row["fundamental"]), {})

    def readout(key: str, name: str, unit: str = "", error: str = "", digits: int = 3) -> dict[str, Readout]:
        return {key: Readout(main.get(key), name, unit, digits, error=main.get(error))}

    headline = readout("wavelength_nm", "Cavity's wavelength", "nm", "wavelength_error_nm")
    headline = headline if solved.period_nm else readout("frequency", "Cavity's frequency", "a/λ", digits=4)
    kind, (place,) = solved.spec.defects[first].kind, headline.values()
    finding = f"The {kind} cavity resonates at {place}"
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


def _cavity_data(one: CavityResonance, is_fundamental: bool) -> dict[str, Any]:
    mode, is_3d = one.mode, one.scale.source.structure.film is not None
    volume = one.volume if is_3d else math.nan
    data = {
        "wavelength_nm": one.wavelength_nm,
        "Q": one.Q,
        "mode_volume": volume,
        "wavelength_error_nm": one.wavelength_nm * mode.frequency_error,
        "Q_error": one.Q * mode.loss_error,
        "mode_volume_error": volume * mode.volume_error,
        **({} if is_3d else {"mode_area": one.volume}),
        "frequency": one.frequency,
        **_shifts(one),
    }
    return {key: _known(value) for key, value in data.items()} | {
        "defect": one.index,
        "fundamental": is_fundamental,
        "polarization": one.scale.source.polarization,
        "parity_x": _PARITIES[mode.parities[0]],
        "parity_y": _PARITIES[mode.parities[1]],
    }


def _cavity_section(
    modes: Sequence[CavityResonance], rows: Sequence[dict[str, Any]], solved: SolvedCell
) -> Section:
    is_3d = solved.spec.is_3d
    header = [
        "Defect",
        "Wavelength (nm)" if solved.period_nm else "Frequency a/λ",
        *(["Q", "Mode volume, (λ/n)³"] if is_3d else ["Mode area, (λ/n)²"]),
        "Parity in x, y",
    ]
    grid = [
        [
            _name(one) + ", fundamental" * row["fundamental"],
            _with_error(row["wavelength_nm"], row["wavelength_error_nm"])
            or _with_error(one.frequency, one.frequency * one.mode.frequency_error),
            *([_with_error(row["Q"], row["Q_error"])] if is_3d else []),
            _with_error(one.volume, one.volume * one.mode.volume_error),
            ", ".join(row[key] or "none" for key in ("parity_x", "parity_y")),
            *_shift_texts(one),
        ]
        for one, row in zip(modes, rows, strict=True)
    ]
    blocks: list[Block] = [Grid([*header, *_SHIFT_HEADER], grid)]
    if is_3d:
        blocks.append(
            "Q counts the light that leaves a perfect cavity in an endless lattice. Roughness, disorder and "
            "absorption lower it. A positive edge error is more solid, at every edge."
        )
    distinct = list({id(one.mode): one for one in reversed(modes)}.values())[::-1]
    distinct.sort(key=lambda one: not rows[modes.index(one)]["fundamental"])
    return Section("Cavities", [*blocks, *_field_pictures("cavity", distinct, is_3d)])


def _present_waveguides(modes: DefectModes, solved: SolvedCell) -> Presentation:
    bands = modes.waveguides
    rows = [
        {
            "k": one.mode.k,
            "wavelength_nm": one.wavelengths_nm,
            "group_index": one.group_indices,
            "frequency": one.frequencies,
            "cutoff_nm": one.cutoff_nm,
            "wavelength_error_nm": one.wavelength_nm * one.mode.frequency_error,
            **_shifts(one),
            "defect": one.index,
            "polarization": one.scale.source.polarization,
            "parity_y": _PARITIES[one.mode.parity],
        }
        for one in bands
    ]
    cutoff, finding = Readout(None, "Waveguide's cutoff", "nm"), "The waveguide has no band in the gap."
    if bands:
        main = bands[0]
        error = main.mode.frequency_error
        cutoff = replace(cutoff, value=_known(main.cutoff_nm), error=main.cutoff_nm * error)
        along = main.wavelengths_nm if solved.period_nm else main.frequencies
        low, high = (to_error(end, end * error) for end in (along.min(), along.max()))
        span = f"{low} to {high} nm" if solved.period_nm else f"a/λ = {low} to {high}"
        finding = f"The waveguide's main band runs from {span}."
    is_main = solved.spec.defects[tuned_index(solved.spec)].is_waveguide
    return Presentation(
        data={"waveguides": rows},
        headline={"cutoff_nm": cutoff} if solved.period_nm else {},
        finding=finding * is_main,
        picture="waveguide-bands" * (is_main and bool(rows)),
        tables={"waveguide_bands": _band_table(rows)} if rows else {},
        sections=lambda: [_waveguide_section(modes, solved)] if rows else [],
    )


def _band_table(rows: Sequence[dict[str, Any]]) -> Columns:
    """Bands count from 1, in the order of the result's list."""
    parts: list[dict[str, Any]] = [
        row | {"band": band, "parity_y": row["parity_y"] or ""} for band, row in enumerate(rows, start=1)
    ]
    return {
        key: np.concatenate([np.broadcast_to(part[key], len(part["k"])) for part in parts])
        for key in ("defect", "band", "parity_y", "k", "frequency", "wavelength_nm", "group_index")
    }


def _waveguide_section(modes: DefectModes, solved: SolvedCell) -> Section:
    bands = list({id(one.mode): one for one in reversed(modes.waveguides)}.values())[::-1]
    labels = [
        f"{place}: {_name(one)}, {_PARITIES[one.mode.parity] or 'no parity'}"
        for one in bands
        for place in [1 + modes.waveguides.index(one)]
    ]
    caption = "The waveguides' bands over the crystal's, which are projected on k along the guide."
    caption += " In the grey light cone, light leaks out of the film." * solved.spec.is_3d
    grid = [
        [
            label,
            f"{one.mode.k[0]:.3g}–{one.mode.k[-1]:.3g}",
            f"{one.frequencies.min():.4f}–{one.frequencies.max():.4f}",
            _with_error(one.cutoff_nm, one.cutoff_nm * one.mode.frequency_error),
            *_shift_texts(one),
        ]
        for label, one in zip(labels, bands, strict=True)
    ]
    blocks: list[Block] = [
        Picture(
            "waveguide-bands",
            caption,
            partial(draw_bands, bands, labels, modes.projected, solved),
            (8.0, 5.2),
        ),
        Grid(["Band", "Wave number k", "Frequency a/λ", "Cutoff at k = 0.5 (nm)", *_SHIFT_HEADER], grid),
        Chart(
            "group-index",
            f"The group index, up to {_SLOWEST_SHOWN}. It grows without bound where a band is flat.",
            WAVELENGTH if solved.period_nm else "Frequency a/λ",
            "Group index",
            [_group_index_series(label, one) for label, one in zip(labels, bands, strict=True)],
        ),
    ]
    return Section("Waveguides", [*blocks, *_field_pictures("waveguide", bands, solved.spec.is_3d)])


def _group_index_series(label: str, band: GuidedBand) -> Series:
    x = band.wavelengths_nm if band.scale.source.period_nm else band.frequencies
    return Series(
        label, x, np.where(band.group_indices < _SLOWEST_SHOWN, band.group_indices, np.nan), "points"
    )


def _field_pictures(name: str, modes: Sequence[DefectMode], is_3d: bool) -> list[Picture]:
    shown = modes[:_MOST_PICTURES]
    titles = [
        f"{_name(one)}, "
        + (f"{one.wavelength_nm:.1f} nm" if one.scale.source.period_nm else f"a/λ = {one.frequency:.4f}")
        for one in shown
    ]
    caption = "The field along the holes: H for TE, and D for TM. Red is positive. Lengths are in periods."
    caption += " Each band is shown at its last k." * (name == "waveguide")
    caption += f" These are {len(shown)} of {len(modes)}." * (len(shown) < len(modes))
    pictures = [
        Picture(f"{name}-fields", caption, partial(draw_in_plane, shown, titles), panels_size(shown, False))
    ]
    if is_3d:
        caption = "The same in depth, along x through each field's peak. Black lines are the film's faces."
        pictures.append(
            Picture(
                f"{name}-fields-in-depth",
                caption,
                partial(draw_in_depth, shown, titles),
                panels_size(shown, True),
            )
        )
    return pictures


_SHIFT_HEADER = ["Shift per nm of edge (nm)", "Shift per nm of thickness (nm)"]


def _shifts(one: DefectMode) -> dict[str, float]:
    return {"nm_per_edge_nm": one.shift("edge"), "nm_per_thickness_nm": one.shift("thickness")}


def _shift_texts(one: DefectMode) -> list[str]:
    return ["" if math.isnan(value) else f"{value:+.2g}" for value in _shifts(one).values()]


def _name(one: DefectMode) -> str:
    return f"{one.scale.source.defect.kind} (defects.{one.index})"


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


def _with_error(value: float | None, error: float | None) -> str:
    return "" if value is None or error is None else with_error(value, error)
