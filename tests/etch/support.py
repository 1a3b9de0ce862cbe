"""Processes and specs for tests, and an etch and a solver that share no code with fabkit."""

import csv

import numpy as np
import tomli_w

ROWS = (
    {"current_density_ma_cm2": 20, "index": 1.30, "rate_nm_s": 25},
    {"current_density_ma_cm2": 200, "index": 1.08, "rate_nm_s": 150},
)
POROUS_ROWS = (
    {"current_density_ma_cm2": 20, "porosity": 0.5, "rate_nm_s": 25},
    {"current_density_ma_cm2": 200, "porosity": 0.85, "rate_nm_s": 150},
)
TRIANGLE = {"shape": "triangle", "from_nm": 470, "peak_nm": 590, "to_nm": 710, "peak": 0.9}


def write(path, document):
    path.write_text(tomli_w.dumps(document), encoding="utf-8")
    return path


def process_file(folder, **keys):
    return str(write(folder / "cell.toml", {"name": "cell", "calibration": ROWS, **keys}))


def mirror(process, high=1.26, low=1.12, pairs=6, **etch):
    layers = [{"material": high, "thickness_nm": 120}, {"material": low, "thickness_nm": 135}]
    return {
        "kind": "stack",
        "substrate": "Si",
        "layers": [{"repeat": pairs, "layers": layers}],
        "spectrum": {"wavelength_nm": {"start": 450, "stop": 800, "points": 120}},
        "etch": {"process": process, "area_cm2": 1.5, **etch},
    }


def reflector(process, optical_thickness_um=10, profile=None, **etch):
    return {
        "kind": "reflector",
        "target": {**TRIANGLE, "peak": 0.5},
        "profile": {"optical_thickness_um": optical_thickness_um, "iterations": 40, **(profile or {})},
        "etch": {"process": process, "area_cm2": 1.5, **etch},
    }


def read_csv(path):
    with path.open() as stream:
        rows = list(csv.DictReader(stream))
    words = ("role", "polarization")
    return {key: np.array([row[key] if key in words else float(row[key]) for row in rows]) for key in rows[0]}


def codes(result):
    return {warning["code"] for warning in result["warnings"]}


def line(current, key, rows=ROWS):
    return np.interp(current, [row["current_density_ma_cm2"] for row in rows], [row[key] for row in rows])


def etch_in_time(recipe, rate_per_nm=0.0, index_per_nm=0.0, tick_s=0.1):
    """March a recipe through `ROWS` by the midpoint rule: the index and thickness of each tick's layer."""
    depth, layers = 0.0, []
    etching = recipe["role"] == "layer"
    for duration, current in zip(
        *(recipe[key][etching] for key in ("duration_s", "current_density_ma_cm2")), strict=True
    ):
        ticks = int(duration / tick_s) + 1
        plain, index = line(current, "rate_nm_s") * duration / ticks, line(current, "index")
        for _ in range(ticks):
            thickness = plain * (1 + rate_per_nm * (depth + plain * (1 + rate_per_nm * depth) / 2))
            layers.append((index + index_per_nm * (depth + thickness / 2), thickness))
            depth += thickness
    return np.array(layers).T


def airy(index, thickness_nm, wavelength_nm, substrate=1.0):
    """R at normal incidence, from air."""
    media = [1.0, *index, substrate]
    r = (media[-2] - substrate) / (media[-2] + substrate)
    for above, n, thickness in list(zip(media, index, thickness_nm, strict=False))[::-1]:
        face, echo = (above - n) / (above + n), r * np.exp(4j * np.pi * n * thickness / wavelength_nm)
        r = (face + echo) / (1 + face * echo)
    return np.abs(r) ** 2


def rms(first, second):
    return np.sqrt(np.mean((first - second) ** 2))
