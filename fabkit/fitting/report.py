"""Presenting a comparison and a fit: spectra over each other, residuals, bands and parameters."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fabkit.fitting.comparison import Comparison, Difference, MainBand
from fabkit.fitting.diagnosis import UNCONVERGED, Estimate, diagnose
from fabkit.fitting.fit import SCALES, Fit
from fabkit.fitting.instrument import Observation
from fabkit.fitting.model import POWER_NAMES
from fabkit.report.blocks import WAVELENGTH, Block, Chart, Grid, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, by_key, rms_readout, to_error, with_error
from fabkit.spec.material import Doped, Material, Tabulated

_MOST_COLUMNS = 16
_MOST_TOLD = 3
_ONLY_SCALE = "The fit finds only a scale."
_TOTALS = {
    "rms": Readout(None, ""),
    "max_error": Readout(None, "Largest difference", places=3),
    "center_shift_nm": Readout(None, "Main band's shift", "nm", places=1),
    "width_change_nm": Readout(None, "Change of its width", "nm", places=1),
    "height_change": Readout(None, "Change of its height", places=3),
}


def present_comparison(comparison: Comparison, label: str = "simulated") -> Presentation:
    """`label` names the simulated curves. Of several spectra, each has its own main band."""
    measured = [observation.measurement for observation in comparison.observations]
    differences, residuals = comparison.differences, comparison.residuals
    totals: dict[str, float | None] = {
        "rms": float(np.sqrt(np.mean(residuals**2))),
        "max_error": float(np.abs(residuals).max()),
    }
    totals |= differences[0].band_changes if len(differences) == 1 else {}
    table = {
        "measurement": np.arange(len(measured)).repeat([len(one.values) for one in measured]),
        "wavelength_nm": np.concatenate([one.wavelength_nm for one in measured]),
        "measured": np.concatenate([one.values for one in measured]),
        "simulated": np.concatenate(comparison.simulated),
        "residual": residuals,
    }
    if baselines := [one for one in comparison.baselines if one]:
        table["gain"], table["offset"] = np.hstack(baselines)
    headline = {key: replace(_TOTALS[key], value=value) for key, value in totals.items() if value is not None}
    headline["rms"] = rms_readout(totals["rms"], "RMS difference")
    finding = f"The measurement differs from the simulation by {headline['rms']} RMS"
    if (shift := totals.get("center_shift_nm")) is not None and abs(shift) >= 0.05:
        finding += f", and its main band lies {abs(shift):.1f} nm to the {'red' if shift > 0 else 'blue'}"
    return Presentation(
        data={**totals, "measurements": list(map(_record, comparison.observations, differences))},
        headline=headline,
        finding=f"{finding}.",
        picture="overlay",
        notices=[] if comparison.converged else [UNCONVERGED],
        tables={"comparison": table},
        sections=lambda: [_spectra_section(comparison, label)],
    )


def present_fit(found: Fit, *derived: Presentation) -> Presentation:
    """`derived` is what follows from the parameters, and is shown after them."""
    spectra = present_comparison(
        Comparison(found.observations, found.simulated, baselines=found.baselines), "fitted"
    )
    rms, notices = rms_readout(found.rms, "RMS misfit"), list(diagnose(found))
    shown = sum(derived, Presentation(headline={"rms": rms}, notices=notices) + present_parameters(found))
    codes = {notice.code for notice in notices}
    finding = f"{shown.finding.removesuffix('.')}, with a misfit of {rms} RMS."
    if "poor-fit" in codes:
        finding = f"The model does not explain the measurement: {rms} RMS is left, so distrust its values."
    elif "ambiguous-fit" in codes:
        finding = f"The fit leaves {rms} RMS, but quite different values fit as well."
    return shown + replace(spectra, headline={}, finding=finding)


def present_parameters(found: Estimate) -> Presentation:
    each = list(zip(found.parameters, found.values.tolist(), found.stderr.tolist(), strict=True))
    records = [
        {"path": one.paths[0], "value": value, "stderr": error, "name": one.name, "paths": one.paths}
        | {"start": one.start, "min": one.low, "max": one.high}
        for one, value, error in each
    ]
    readouts = {one.paths[0]: by_key(one.label, value, error) for one, value, error in each}
    shown = {
        one.paths[0]: replace(
            readout,
            value=f"{value:.6g} ± {error:.2g}",
            text=str(readout) + ", not fixed" * (not np.isfinite(error)),
        )
        for (one, value, error), readout in zip(each, readouts.values(), strict=True)
    }
    own = [one for path, one in readouts.items() if not path.startswith(SCALES)]
    names = [one.name.partition(" of ")[0] for one in own]
    finding = f"The fit finds the {len(own)} values below."
    if len(set(names)) == len(names) <= _MOST_TOLD:
        told = [f"{_with_article(name)} of {one}" for name, one in zip(names, own, strict=True)]
        finding = (
            f"The fit finds {', '.join(told[:-1])}{' and ' * (len(told) > 1)}{told[-1]}."
            if told
            else _ONLY_SCALE
        )
    return Presentation(
        data={"parameters": records, "correlations": found.correlations},
        headline=shown,
        finding=finding,
        sections=lambda: [_parameters_section(found)],
    )


def _with_article(name: str) -> str:
    noun = name[0].lower() + name[1:]
    return f"{'an' if noun[0] in 'aeiouε' else 'a'} {noun}"


def medium_name(medium: Material | None) -> Material | None:
    """A medium as a result holds it."""
    return medium.name if isinstance(medium, Tabulated | Doped) else medium


def _record(observation: Observation, difference: Difference) -> dict[str, Any]:
    measured, setup = observation.measurement, observation.setup
    media = {"medium": setup.medium, "ambient": setup.ambient}
    return {
        "name": measured.name,
        "quantity": measured.quantity,
        "points": len(measured.values),
        "range_nm": measured.wavelength_nm[[0, -1]],
        "angle_deg": setup.angle_deg,
        "polarization": setup.polarization,
        **({"azimuth_deg": setup.azimuth_deg} if setup.azimuth_deg else {}),
        "resolution_nm": setup.resolution_nm,
        "cone_deg": setup.cone_deg,
        **{key: medium_name(value) for key, value in media.items()},
        **asdict(difference),
        **difference.band_changes,
    }


def _spectra_section(comparison: Comparison, label: str) -> Section:
    observations, simulated, found = comparison.observations, comparison.simulated, comparison.differences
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
    quantity = " or ".join(dict.fromkeys(POWER_NAMES[one.quantity] for one in measured)).capitalize()
    quantity = "Signal" if any(comparison.baselines) else quantity
    blocks: list[Block] = [
        Chart(
            "overlay", f"Measured points, and the {label} spectrum.", WAVELENGTH, quantity, [*points, *curves]
        ),
        Chart("residuals", f"Measured less {label}.", WAVELENGTH, "Residual", residuals),
        Grid(
            ["Measurement", "Taken at", "RMS difference", "Largest difference"],
            [
                [
                    name,
                    _taken(one),
                    str(rms_readout(its.rms, "")),
                    f"{rms_readout(its.max_error, '')} at {its.max_error_at_nm:,.1f} nm",
                ]
                for name, one, its in zip(names, observations, found, strict=True)
            ],
        ),
    ]
    if any(comparison.baselines):
        smooth = [
            Series(f"{part}, {one.label}", one.x, curve, "line" if part == "gain" else "dashed")
            for one, baseline in zip(points, comparison.baselines, strict=True)
            if baseline
            for part, curve in zip(("gain", "offset"), baseline, strict=True)
        ]
        caption = "The signal is the gain times the sample's response, plus the offset."
        blocks.append(Chart("baseline", caption, WAVELENGTH, "Signal", smooth))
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
    """A band is placed to about a hundredth of its width."""
    if band is None:
        return ["none", "", ""]
    doubt_nm = min(band.width_nm / 100, 0.5)
    return [to_error(band.center_nm, doubt_nm), to_error(band.width_nm, doubt_nm), f"{band.height:.3f}"]


def _parameters_section(found: Estimate) -> Section:
    numbers = [str(place + 1) for place in range(len(found.parameters))]
    rows = [
        [
            number,
            by_key(one.label, None).heading,
            with_error(value, error) + ", not fixed" * (not np.isfinite(error)),
            f"{one.start:.6g}",
            f"{one.low:.4g} to {one.high:.4g}",
            one.label,
        ]
        for number, one, value, error in zip(
            numbers, found.parameters, found.values, found.stderr, strict=True
        )
    ]
    blocks: list[Block] = [
        Grid(["", "Parameter", "Value ± standard error", "Start", "Bounds", "Key"], rows),
        "The standard errors cover the scatter of the points about this model. An error in the model itself, "
        "such as in a material, the shape or the way of measuring, comes on top.",
    ]
    if 1 < len(numbers) <= _MOST_COLUMNS:
        matrix = [
            [number, *(f"{value:.3f}" if np.isfinite(value) else "" for value in row)]
            for number, row in zip(numbers, found.correlations, strict=True)
        ]
        blocks.append(Grid(["Correlation", *numbers], matrix))
    return Section("Parameters", blocks)
