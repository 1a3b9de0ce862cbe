"""Traces of Yokogawa's optical spectrum analysers (the AQ6370 family), saved as CSV."""

import re

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.units import to_nm
from fabkit.spectra.curve import SpectrumFile
from fabkit.spectra.quantities import infer_curve
from fabkit.spectra.readers.common import (
    check_count,
    damaged_file_error,
    header_value,
    leading_number,
    read_data_block,
    stem,
)

_DATA = re.compile(r"(?im)^[ \t,;\"']*\[TRACE[ \t\"]+DATA\].*\n")
SIGNATURE = re.compile(rf"{_DATA.pattern}|^[\"',;]{{0,4}}CTRWL[\"' ]{{0,4}}[,;\t]")


def read(name: str, text: str) -> SpectrumFile:
    """Return the traces of a file that holds settings, [TRACE DATA], and a pair of columns for each trace.

    Levels are saved as the screen shows them: dBm on a log scale, which LSCL gives in dB per division, and mW
    on a linear one, which has a base level BASL instead. With WLFREQ 1 the axis may be in THz.
    """
    data = _DATA.search(text)
    if data is None:
        raise damaged_file_error(name, "it has no [TRACE DATA] line")
    header = re.sub(r"(?m)^[ \t,;]+| {1,40}(?=[,;])|(?<=[,;])[,;]+", "", text[: data.start()][:50_000])
    table = read_data_block(name, text, data.end())
    pairs = range(0, len(table.columns), 2)
    if len(table.columns) % 2:
        raise InputError(f"{name} has {len(table.columns)} columns, but each trace is a pair. Save it again.")
    if len(pairs) == 1:
        # A sampling of 0 is automatic.
        check_count(name, len(table), leading_number(header_value(header, "SMPL")) or None)
    spectra = []
    for index in pairs:
        x, y = (table.numbers(column, blanks=len(pairs) > 1 or column > 0) for column in (index, index + 1))
        x, y = x[~np.isnan(x)], y[~np.isnan(x)]
        if x.size:
            title = stem(name) if len(pairs) == 1 else f"trace {index // 2 + 1}"
            spectra.append(infer_curve(title, x, y, _x_label(header, x), _y_label(header, y)))
    return SpectrumFile("Yokogawa OSA", spectra, table.passed_over)


def _x_label(header: str, x: Floats) -> str:
    """Return the label of the axis.

    In frequency mode, values from 350 to 860 may be nm or THz. They get no unit unless the header's start and
    stop wavelengths settle it.
    """
    mode = leading_number(header_value(header, "WLFREQ"))
    if not mode:
        return "wavelength" if x.max() < 100 else "nm"
    ends = [leading_number(header_value(header, key)) for key in ("START WL", "STOP WL")]
    if mode == 1 and x.max() < 350:
        return "THz"
    if all(ends) and np.allclose(np.sort(np.array(ends)), to_nm(np.array([x.max(), x.min()]), "THz"), 0.01):
        return "THz"
    return "nm" if mode == 1 and x.min() > 860 else "frequency"


def _y_label(header: str, y: Floats) -> str:
    """Return the label of the levels. It has no unit if the header and the values disagree on the scale."""
    is_log = bool(leading_number(header_value(header, "LSCL")))
    negative = np.mean(y < -1e-3) > 0.5
    if is_log and (negative or np.nanmax(np.abs(y), initial=0) > 1):
        return "power (dBm)"
    is_linear = not is_log and (header_value(header, "BASL") or header_value(header, "LSCL"))
    return "power (mW)" if is_linear and not negative else "power"
