"""The thin-film solver and the reflector design, beside tmm-faster."""

from functools import partial

import numpy as np
import tmm_faster

import fabkit
from benchmarks.measuring import best_time, peak_memory_mb, table
from fabkit.core.arrays import Floats
from fabkit.core.files import shipped

LAYERS = 12_500
WAVELENGTHS = np.linspace(580, 820, 2000)


def _film(layers: int) -> tuple[Floats, Floats]:
    index = np.random.default_rng(0).uniform(1.14, 1.22, layers)
    return index, 20 / index


def _race(index: np.ndarray, thickness: Floats) -> tuple[float, float, float]:
    """Our time, the peer's, and the largest difference in R. The peer's input is laid out beforehand."""
    media = np.ones((len(WAVELENGTHS), LAYERS + 2), complex)
    media[:, 1:-1] = index.T
    peer = partial(tmm_faster.calc_coherent, media, np.r_[np.inf, thickness, np.inf], [0.0], WAVELENGTHS)
    ours = partial(fabkit.reflectance, index, thickness, WAVELENGTHS)
    difference = np.abs(ours() - peer()["R_s"].ravel()).max()
    return best_time(ours, 9), best_time(peer, 2), difference


def _design_seconds(layer_optical_nm: float) -> float:
    target = {"shape": "triangle", "from_nm": 470, "to_nm": 710}
    limits = {"index_min": 1.14, "index_max": 1.22, "iterations": 50}
    profile = {"optical_thickness_um": 50, "layer_optical_nm": layer_optical_nm, **limits}
    return best_time(lambda: fabkit.solve({"kind": "reflector", "target": target, "profile": profile}), 2)


def section() -> str:
    index, thickness = _film(LAYERS)
    races = {
        "Real index for each layer": _race(index, thickness),
        "Complex index for each layer and wavelength": _race(
            index[:, None] + (5 + 0.02j) / WAVELENGTHS, thickness
        ),
    }
    rows = [
        [name, f"{ours * 1000:.0f} ms", f"{peer:.2f} s", f"{peer / ours:.0f}×", f"{difference:.0e}"]
        for name, (ours, peer, difference) in races.items()
    ]
    ours, peer, _ = races["Real index for each layer"]
    longer = best_time(partial(fabkit.reflectance, *_film(10 * LAYERS), WAVELENGTHS), 9)
    finer = _design_seconds(2) / _design_seconds(20)
    parabola = shipped("examples") / "parabola.toml"
    rms = fabkit.solve(parabola).rms
    design = best_time(partial(fabkit.solve, parabola), 1)
    memory = peak_memory_mb(f"import fabkit; fabkit.solve({str(parabola)!r})")
    return f"""
## Thin films

`fabkit.reflectance` on {LAYERS:,} layers and {len(WAVELENGTHS):,} wavelengths at normal incidence, input
checks included; the best of several calls. tmm-faster always returns both polarisations and T as well.

{table(["Indices", "fabkit", "tmm-faster", "Ratio", "Largest difference in R"], rows)}

The refined `parabola` example ({LAYERS:,} layers, RMS {rms:.4f}) takes {design:.1f} s, or
{design / peer:.1f} such tmm-faster calls, and peaks at {memory:.0f} MB.

Ten times the layers costs {longer / ours:.1f} times the time in `fabkit.reflectance`, and {finer:.1f}
times in 50 steps of the triangle's design at the same depth. Ten times the *depth* has ten times the
fringes as well, so each step of its design costs a hundred times as much.
"""
