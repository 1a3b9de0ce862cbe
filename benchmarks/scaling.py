"""How a whole run's time and memory grow with the size of the job."""

import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import peak_memory_mb, table

Spec = dict[str, Any]


def _range(start: float, stop: float, points: int) -> Spec:
    return {"start": start, "stop": stop, "points": points}


def _rugate(layers: int, wavelengths: int) -> Spec:
    low, high = ({"porosity": porosity, "mixing": "bruggeman"} for porosity in (0.7, 0.6))
    rugate = {"form": "rugate", "wavelength_nm": 900, "periods": layers / 10, "layers_per_period": 10}
    spectrum = {"wavelength_nm": _range(700, 1100, wavelengths)}
    return {"kind": "stack", "layers": [rugate | {"low": low, "high": high}], "spectrum": spectrum}


def _lattice(**keys: Any) -> Spec:
    holes = [{"shape": "circle", "radius": 0.45, "epsilon": 1}]
    return {"kind": "lattice", "lattice": "triangular", "background_epsilon": 12, "shapes": holes, **keys}


def _pixel_hole(pixels: int) -> Spec:
    middles = (np.arange(round(pixels**0.5)) + 0.5) / round(pixels**0.5) - 0.5
    rows = ["".join("#."[int(np.hypot(x, y) < 0.4)] for x in middles) for y in middles]
    return {"kind": "lattice", "lattice": "square", "pixels": {"epsilon": 12, "rows": rows}}


_JOBS: dict[str, tuple[int, Callable[[int], Spec]]] = {
    "Porous layers, with a recipe": (12_500, lambda size: _rugate(size, 2000) | {"etch": {}}),
    "Wavelengths, on 2,500 layers": (20_000, lambda size: _rugate(2500, size)),
    "Steps between a path's corners": (50, lambda size: _lattice(bands={"points_per_segment": size})),
    "Pixels in a cell": (400, _pixel_hole),
    "Points of a lattice sweep": (
        20,
        lambda size: _lattice(sweep=[{"key": "shapes.0.radius", "values": _range(0.2, 0.45, size)}]),
    ),
}


def _run(spec: Spec) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "spec.json")
        path.write_text(json.dumps(spec))
        start = time.perf_counter()
        memory = peak_memory_mb(f"import fabkit; fabkit.run({str(path)!r}, {folder!r}, workers=1)")
        return time.perf_counter() - start, memory


def section() -> str:
    _run(_rugate(100, 10) | {"etch": {}})
    rows = []
    for name, (size, spec_of) in _JOBS.items():
        (short, small), (long, large) = _run(spec_of(size)), _run(spec_of(10 * size))
        rows.append([name, f"{size:,}", f"{short:.1f} → {long:.1f} s", f"{small:.0f} → {large:.0f} MB"])
    return f"""
## Growth with the job

A whole `fabkit.run` in a fresh process, with its start-up, report and files, at a large size and at ten
times that.

{table(["What grows", "From", "Time", "Peak memory"], rows)}
"""
