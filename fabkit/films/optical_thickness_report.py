"""Presenting the index and the optical thickness of a fitted film's layers."""

from collections.abc import Sequence

import numpy as np

from fabkit.films.optical_thickness import LayerOptics
from fabkit.films.report import reference_headline
from fabkit.fitting.report import medium_name
from fabkit.report.blocks import Grid, Section
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, values_of, with_error

_MOST_PRINTED = 4


def present_layer_optics(layers: Sequence[LayerOptics], wavelength_nm: float) -> Presentation:
    names = [one.path + ("" if one.medium is None else f" in {medium_name(one.medium)}") for one in layers]
    cells = [
        (
            _within(one.thickness_nm, one.thickness_stderr_nm),
            _within(one.n, one.n_stderr),
            _within(one.nL_nm, one.nL_stderr_nm),
        )
        for one in layers
    ]
    reference = reference_headline(wavelength_nm)
    printed = {
        name: Readout(f"n = {n}, nL = {path} nm", f"Optics of {name}")
        for name, (_, n, path) in zip(names, cells, strict=True)
    }
    grid = Grid(
        ["Layer", "Thickness L (nm)", "Index n", "nL (nm)"],
        [[name, *row] for name, row in zip(names, cells, strict=True)],
    )
    note = (
        f"These hold at {wavelength_nm:.6g} nm. The fringes' spacing follows the group index, so in a "
        "dispersive layer a Fourier transform gives more than twice this nL."
    )
    return Presentation(
        data={
            **values_of(reference),
            "layers": [vars(one) | {"medium": medium_name(one.medium)} for one in layers],
        },
        headline=reference | (printed if len(printed) <= _MOST_PRINTED else {}),
        sections=lambda: [Section("Layers", [grid, note])],
    )


def _within(value: float, error: float) -> str:
    return with_error(value, error) + ("" if np.isfinite(error) else " (not fixed)")
