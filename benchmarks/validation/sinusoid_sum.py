"""Reflectance spectra from sums of sinusoids."""

from typing import Any

import numpy as np

import fabkit
from benchmarks.measuring import table
from fabkit.core.files import bundled_folder
from fabkit.spec.documents import plain_data

EXAMPLES = bundled_folder("examples")

_VARIANTS: dict[str, dict[str, Any]] = {
    "As published, tones across the target": {"method": "sinusoid-sum-published"},
    "As published, tones across 400–800 nm": {
        "method": "sinusoid-sum-published",
        "tone_range_nm": [400, 800],
    },
    "`sinusoid-sum`": {"method": "sinusoid-sum"},
    "`refined` (the default)": {},
}


def _rms(example: str, substrate: float | str = 1.0, **profile: Any) -> str:
    spec = plain_data(fabkit.load(EXAMPLES / f"{example}.toml"))
    result = fabkit.solve(spec | {"substrate": substrate, "profile": spec["profile"] | profile})
    return f"{result.rms:.4f}"


def section() -> str:
    shapes = ("triangle", "parabola")
    rows = [[name, *(_rms(shape, **keys) for shape in shapes)] for name, keys in _VARIANTS.items()]
    rows.append(["`refined`, on a silicon wafer", *(_rms(shape, "Si") for shape in shapes)])
    depths = (10, 20, 30, 40, 50)
    by_depth = [
        [name, *(_rms("triangle", optical_thickness_um=depth, **keys) for depth in depths)]
        for name, keys in _VARIANTS.items()
    ]
    sine = fabkit.solve(EXAMPLES / "one-sine.toml").spectrum
    stop_band = sine.wavelength_nm[sine.R > 0.99]
    published = plain_data(fabkit.load(EXAMPLES / "triangle-published.toml"))
    wide = fabkit.solve(published | {"ambient": 1.18, "substrate": 1.18}).spectrum
    orders = {"near": abs(wide.wavelength_nm - 300) < 15, "off": abs(wide.wavelength_nm - 390) < 15}
    mean = {name: np.mean(wide.R[where]) for name, where in orders.items()}
    mirror = fabkit.solve(EXAMPLES / "triangle-mirror.toml")
    return f"""
## Sums of sinusoids in porous silicon

The authors report measured spectra that follow their targets, with ripple of up to 10%. The table gives
the RMS error in R across the target's band, for a top of 0.9 and lossless indices of 1.14 to 1.22. The
triangle has 50 µm of optical path and the parabola 250 µm; both are free-standing but for the last row.

{table(["Method", "Triangle", "Parabola"], rows)}

The method as printed does not give the published agreement. Its linear phases put the region that
reflects most wavelengths outside the film, and stretching the sum onto the index limits sets the height
of R by accident. The range of its 256 tones is not stated, so two readings are shown. Its printed offset
has the wrong sign, and fabkit uses the intended range. `sinusoid-sum` corrects phases and amplitudes; the
error left is mostly the fringes between the film's two faces, which refinement cancels.

The publication also varies the triangle's optical depth:

{table(["Method", *(f"{depth} µm" for depth in depths)], by_depth)}

| Published | fabkit |
| --- | --- |
| One sine of 40 µm reflects at 500 nm | R > 0.99 from {stop_band.min():.1f} to {stop_band.max():.1f} nm |
| A weak second order near 300 nm | mean R {mean["near"]:.0e} there, and {mean["off"]:.0e} at 390 nm |

The second order is shown between index-matched media; in air, the faces' fringes hide it.

These indices need 86–90% porosity, and the publication gives no calibration. In as-etched, absorbing silicon
on its wafer (`triangle-mirror`), the triangle's recipe comes to RMS {mirror.rms:.4f}.
"""
