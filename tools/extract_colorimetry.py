"""Rebuild fabkit/report/cie.csv from the CIE's standard tables, as the `colour-science` package has them."""

from pathlib import Path

import colour
import numpy as np

OUTPUT = Path(__file__).resolve().parents[1] / "fabkit" / "report" / "cie.csv"
HEADER = f"""\
The colour-matching functions of the CIE 1931 2 degree standard observer, and CIE standard illuminant D65.
The data are the International Commission on Illumination's, from colour-science {colour.__version__}
(Colour Developers, BSD-3-Clause). D65 is interpolated linearly from 5 nm steps, and is constant past 780 nm.
wavelength_nm,x_bar,y_bar,z_bar,D65"""

if __name__ == "__main__":
    observer, d65 = colour.MSDS_CMFS["CIE 1931 2 Degree Standard Observer"], colour.SDS_ILLUMINANTS["D65"]
    power = np.interp(observer.wavelengths, d65.wavelengths, d65.values)
    table = np.column_stack([observer.wavelengths, observer.values, power])
    np.savetxt(OUTPUT, table, "%.5g", ",", header=HEADER)
