"""Type aliases for NumPy arrays, and small array operations that several packages need."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Texts = NDArray[np.str_]


def true_runs(flags: Bools) -> Ints:
    """Return the start and the exclusive end of each run of true values, with shape (runs, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def round_for_output(value: float) -> float:
    """Return `value` rounded to seven significant digits, for files that people read."""
    return float(f"{value:.7g}")


def decimal_resolution(values: Floats) -> float:
    """Return the largest of 1, 0.1, …, 1e-8 of which all the values are multiples, or 0 if there is none.

    This is the step to which the numbers were rounded when they were written. NaN is ignored, and so are
    magnitudes from 1e15, at which a double has hardly any decimals.
    """
    moderate = values[np.abs(values) < 1e15]
    for decimals in range(9):
        if np.allclose(moderate.round(decimals), moderate, rtol=1e-15, atol=0):
            return 10.0**-decimals
    return 0.0
