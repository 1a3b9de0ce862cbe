"""The wavelength of each field on a mask, whose period lies on the grid and may be one of a matrix's."""

import math

import numpy as np

from fabkit.core.progress import tracked_map
from fabkit.core.threads import thread_map
from fabkit.crystals.defects.modes import DefectMode, ModeScale
from fabkit.masks.layout import Layout

_FIRST_ORDER = 0.003
"""A mode that moves by less than this share is not solved again."""


def drawn_wavelengths_nm(main: DefectMode, layout: Layout) -> list[float]:
    """For each of the layout's exposures; NaN where the mode is lost.

    The mask's own bias is taken to be right for the process, so that any other is an edge error.
    """
    sizes = [(one.device.period_nm, layout.solid_bias_nm(one.device)) for one in layout.exposures]
    distinct = list(dict.fromkeys(sizes))
    found = tracked_map(
        "Wavelengths of the fields", lambda size: _wavelength_nm(main, *size), distinct, thread_map
    )
    return [found[distinct.index(size)] for size in sizes]


def _wavelength_nm(main: DefectMode, period_nm: float, more_solid_nm: float) -> float:
    scale, source, anchor = main.scale, main.scale.source, main.mode.anchor
    assert source.period_nm is not None
    longer = math.log(period_nm / scale.period_nm)
    if abs(longer) < _FIRST_ORDER and not more_solid_nm:
        return main.wavelength_nm + main.shift("period") * longer
    derivatives = {key: np.ravel(values)[-1] for key, values in main.mode.derivatives.items()}
    stretch = period_nm / source.period_nm
    guess = stretch ** derivatives["period"] * math.exp(derivatives["edge"] * more_solid_nm)
    ratio = anchor.ratio(source.varied(period_nm, more_solid_nm=more_solid_nm), guess)
    # In units of the solved period, in which the materials are tabulated.
    solved = main.solved_frequency * ratio / stretch
    frequency = ModeScale(source, scale.dispersion).frequencies(solved, derivatives)
    return float(source.period_nm / frequency)
