"""The report of the index and the optical thickness of a fitted film's layers."""

from collections.abc import Sequence

import numpy as np

from fabkit.films.optical_thickness import LayerOptics
from fabkit.films.report import reference_headline
from fabkit.fitting.report import medium_name
from fabkit.report.blocks import Grid, Section
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, values_of, with_error

_MAX_HEADLINE_LAYERS = 4
"""The layers are printed in the headline only if there are at most this many."""


def present_layer_optics(layers: Sequence[LayerOptics], wavelength_nm: float) -> Presentation:
    """Return the keys and the table of the layers, whose values hold at `wavelength_nm`."""
    rows, printed = [], {}
    for one in layers:
        name = one.path + ("" if one.medium is None else f" in {medium_name(one.medium)}")
        n, optical_thickness = _format(one.n, one.n_stderr), _format(one.nL_nm, one.nL_stderr_nm)
        rows.append([name, _format(one.thickness_nm, one.thickness_stderr_nm), n, optical_thickness])
        printed[name] = Readout(f"n = {n}, nL = {optical_thickness} nm", f"Optics of {name}")
    grid = Grid(["Layer", "Thickness L (nm)", "Index n", "nL (nm)"], rows)
    note = (
        f"These hold at {wavelength_nm:.6g} nm. The fringes' spacing follows the group index, so in a "
        "dispersive layer a Fourier transform gives more than twice this nL."
    )
    reference = reference_headline(wavelength_nm)
    records = [vars(one) | {"medium": medium_name(one.medium)} for one in layers]
    return Presentation(
        data={**values_of(reference), "layers": records},
        headline=reference | (printed if len(printed) <= _MAX_HEADLINE_LAYERS else {}),
        sections=lambda: [Section("Layers", [grid, note])],
    )


def _format(value: float, error: float) -> str:
    """Return "value ± error", or the value with a remark if it is undetermined."""
    return with_error(value, error) + ("" if np.isfinite(error) else " (not fixed)")
