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
