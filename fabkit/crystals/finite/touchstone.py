"""The S-parameters of a finite beam as a Touchstone file, which circuit simulators and scikit-rf read."""

import io

import numpy as np
from scipy.constants import speed_of_light

from fabkit.core.arrays import Complexes, Floats

_HEADER = """\
! S-parameters of a finite beam, written by fabkit
! Ports 1 and 2 are the fundamental TE-like modes of the left and the right lead, at the ends of the cells.
! Fields vary as exp(+jwt), so a delay has a negative phase. The reference impedance has no meaning.
# Hz S RI R 50
! frequency ReS11 ImS11 ReS21 ImS21 ReS12 ImS12 ReS22 ImS22"""


def touchstone_file(wavelength_nm: Floats, matrices: Complexes) -> bytes:
    """Return a version 1 `.s2p` file of S-matrices (n, 2, 2) whose fields vary as exp(−iωt).

    The format needs distinct frequencies in ascending order, and the engineering sign of the phase.
    """
    frequency_hz, rows = np.unique(1e9 * speed_of_light / wavelength_nm, return_index=True)
    elements = np.ascontiguousarray(matrices[rows].conj().swapaxes(1, 2)).reshape(-1, 4).view(float)
    file = io.BytesIO()
    columns = np.column_stack([frequency_hz, elements])
    np.savetxt(file, columns, fmt="%.17g", header=_HEADER, comments="")
    return file.getvalue()
