"""Meep as a peer: the transmission of a finite nanobeam with round holes, by FDTD.

Meep is installed from conda-forge (`pymeep`), so it has a Python of its own. FABKIT_MEEP_PYTHON names that,
and otherwise it is the first Python on the path that has Meep. To store a run for the benchmark:

    python -m benchmarks.meep_peer FILE.json
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

import fabkit
from fabkit.geometry.cell import EllipticRegion
from fabkit.geometry.finite_beam import finite_beam_of
from fabkit.geometry.from_spec import structure_of
from fabkit.spec.base import sample_values

CAVITY: dict[str, Any] = {
    "kind": "lattice",
    "lattice": "beam",
    "period_nm": 420,
    "periods": 8,
    "background_epsilon": 1.0,
    "shapes": [
        {"shape": "rectangle", "width": 1, "height_nm": 500, "epsilon": 12.1},
        {"shape": "circle", "radius": 0.28, "epsilon": 1.0},
    ],
    "slab": {"thickness_nm": 220, "cladding": 1.0},
    "defects": [{"kind": "taper", "taper_holes": 3, "center_pitch": 0.84, "center_scale": 0.84}],
    "spectrum": {"wavelength_nm": {"start": 1400, "stop": 1700, "points": 301}},
}
PIXELS_PER_UM = 40
WAVELENGTHS = 61  # fewer than the spec's, since each costs Meep two mode solves


def cavity_job(resolution: int = PIXELS_PER_UM) -> dict[str, Any]:
    """Return the argument of `meep_job.py` for `CAVITY`, with the holes where fabkit draws them."""
    spec = fabkit.LatticeSpec(**CAVITY)
    beam = finite_beam_of(spec, structure_of(spec, spec.period_nm))
    assert beam
    period_um, strip = CAVITY["period_nm"] / 1000, CAVITY["shapes"][0]
    holes = [shape for shape in beam.drawing(1.0).shapes if isinstance(shape, EllipticRegion)]
    ends_um = sample_values(spec.spectrum.wavelength_nm)[[0, -1]] / 1000
    return {
        "resolution": resolution,
        "wavelengths": np.linspace(*ends_um, WAVELENGTHS).round(9).tolist(),
        "width": strip["height_nm"] / 1000,
        "thickness": CAVITY["slab"]["thickness_nm"] / 1000,
        "epsilon": strip["epsilon"],
        "cladding": CAVITY["background_epsilon"],
        "length": round(period_um * beam.length, 9),
        "holes": sorted((period_um * np.array([(h.center[0], h.radii[0]) for h in holes])).round(9).tolist()),
    }


def run_meep(job: dict[str, Any]) -> dict[str, Any]:
    """Return the job with Meep's T, resonance, times in seconds and peak memory. It runs on one core."""
    command = [_meep_python(), str(Path(__file__).with_name("meep_job.py")), json.dumps(job)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    answer = json.loads(done.stdout.rpartition("result:")[2].splitlines()[0])
    return {"job": job, **answer, "resonance": resonance_of(job["wavelengths"], answer["T"])}


def resonance_of(wavelength_um: list[float], T: list[float]) -> dict[str, float]:
    """Return the wavelength, the loaded Q and the height of the highest peak of T.

    For a Lorentzian, 1/T is a parabola. A spline of 1/T therefore needs only about two points in a linewidth.
    """
    near = slice(np.argmax(T) - 3, np.argmax(T) + 4)
    inverse = CubicSpline(1000 * np.array(wavelength_um[near]), 1 / np.array(T[near]))
    centre_nm = min(inverse.derivative().roots(extrapolate=False), key=inverse)
    short_nm, long_nm = inverse.solve(2 * inverse(centre_nm), extrapolate=False)
    return {
        "wavelength_nm": float(centre_nm),
        "Q": float(centre_nm / (long_nm - short_nm)),
        "peak_T": float(1 / inverse(centre_nm)),
    }


def _meep_python() -> str:
    if named := os.environ.get("FABKIT_MEEP_PYTHON"):
        return named
    for folder in os.get_exec_path():
        python = shutil.which("python", path=folder)
        if python and not subprocess.run([python, "-c", "import meep"], capture_output=True).returncode:
            return python
    sys.exit("No Python on the path has Meep. Install conda-forge's pymeep, and set FABKIT_MEEP_PYTHON.")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Usage: python -m benchmarks.meep_peer FILE.json")
    Path(sys.argv[1]).write_text(json.dumps(run_meep(cavity_job())), "utf-8")
