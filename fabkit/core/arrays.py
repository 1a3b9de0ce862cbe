"""Names for the array types, and small operations that several layers need."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Texts = NDArray[np.str_]


def runs(flags: Bools) -> Ints:
    """The start and the end of each run of true values; shape (runs, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def rounded(value: float) -> float:
    """To seven digits, for files that people read."""
    return float(f"{value:.7g}")


def last_digit(values: Floats) -> float:
    """The value of the last decimal place that these numbers need, from 1 down to 1e-8; otherwise 0."""
    given = values[np.abs(values) < 1e15]
    places = (count for count in range(9) if np.allclose(given.round(count), given, rtol=1e-15, atol=0))
    return next((10.0**-count for count in places), 0.0)
