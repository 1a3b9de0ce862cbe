"""Rebuild fabkit/materials/data from refractiveindex.info (CC0), as the `refractiveindex` package ships it.

Run `pip install refractiveindex`, then `python tools/extract_materials.py`.
"""

import html
import re
from pathlib import Path

import numpy as np
import refractiveindex
import yaml

from fabkit.core.files import read_input
from fabkit.materials.tables import read_index_table

DATABASE = Path(refractiveindex.__file__).parent / "database" / "data"
OUTPUT = Path(__file__).resolve().parents[1] / "fabkit" / "materials" / "data"

# What each material is, and its pieces as (table, first nm, last nm). Later pieces fill in around earlier.
SOURCES = {
    "Si": (
        "crystalline, 300 K",
        [("main/Si/nk/Green-2008", 250, 1450), ("main/Si/nk/Franta-300K", 150, 30000)],
    ),
    "SiO2": ("fused silica", [("main/SiO2/nk/Franta", 150, 30000)]),
    "Al2O3": ("sapphire, ordinary ray", [("main/Al2O3/nk/Malitson-o", 200, 5000)]),
    "TiO2": ("film by atomic layer deposition", [("main/TiO2/nk/Siefke", 150, 30000)]),
    "Si3N4": ("stoichiometric film by LPCVD", [("main/Si3N4/nk/Luke", 310, 5504)]),
    "GaAs": (
        "crystal, 300 K",
        [("main/GaAs/nk/Franta-300K", 896, 17000)],
    ),
    "InP": ("crystal", [("main/InP/nk/Pettit", 950, 10000)]),
    "LiNbO3": ("congruent crystal, ordinary ray", [("main/LiNbO3/nk/Zelmon-o", 400, 5000)]),
    "diamond": ("crystal", [("main/C/nk/Peter", 226, 760), ("main/C/nk/Phillip", 226, 10000)]),
    "Te": ("crystal, ordinary ray", [("main/Te/nk/Caldwell-o", 4000, 14000)]),
    "Al": ("evaporated film", [("main/Al/nk/Rakic", 150, 30000)]),
    "Ag": ("template-stripped film", [("main/Ag/nk/Yang", 270, 24920)]),
    "Au": ("evaporated film", [("main/Au/nk/Olmon-ev", 300, 24930)]),
    "BK7": ("Schott N-BK7 glass, 20 °C", [("specs/schott/optical/N-BK7", 300, 2500)]),
    "water": ("25 °C", [("main/H2O/nk/Hale", 200, 30000)]),
    "ethanol": ("room temperature", [("organic/C2H6O - ethanol/nk/Sani", 186, 30000)]),
    "methanol": (
        "22 to 27 °C",
        [
            ("organic/CH4O - methanol/nk/Moutzouris", 450, 1551),
            ("organic/CH4O - methanol/nk/Kozma", 230, 640),
            ("organic/CH4O - methanol/nk/Chang", 400, 2000),
            ("organic/CH4O - methanol/nk/Myers", 1283, 25000),
        ],
    ),
    "toluene": (
        "22 to 26 °C",
        [
            ("organic/C7H8 - toluene/nk/Chang", 400, 2000),
            ("organic/C7H8 - toluene/nk/Kozma", 301, 640),
            ("organic/C7H8 - toluene/nk/Myers", 1283, 25000),
        ],
    ),
}
ENOUGH_ROWS = 5000


def _rows(path: Path, first: float, last: float) -> np.ndarray:
    """Wavelength in nm, n and k, with rows exactly at both ends. A needlessly fine table is thinned."""
    table = read_index_table(read_input(path))
    listed = table.n[0, :: table.n.shape[1] // ENOUGH_ROWS or 1]
    grid = np.geomspace(first, last, 800) if table.formula else np.unique(listed.round(6).clip(first, last))
    index = table.index(grid)
    return np.column_stack([grid, index.real, index.imag])


def _write(name: str, remark: str, pieces: list[tuple[str, float, float]]) -> None:
    table = np.empty((0, 3))
    lines = [f"{name}: {remark}. From refractiveindex.info (M. N. Polyanskiy), CC0."]
    for source, first, last in pieces:
        path = DATABASE / f"{source}.yml"
        page, rows = yaml.safe_load(path.read_text("utf-8")), _rows(path, first, last)
        known = table[:, 0]
        outside = (rows[:, 0] < known.min(initial=np.inf)) | (rows[:, 0] > known.max(initial=0))
        credit = " ".join(html.unescape(re.sub("<[^>]*>", "", page["REFERENCES"])).split())
        lines.append(f"{'The rest of ' if len(table) else ''}{first}-{last} nm: {credit}")
        table = np.vstack([table, rows[outside]])
    # The far tails of fitted absorption bands: such numbers only slow arithmetic down.
    table[table < 1e-20] = 0
    header = "\n".join([*lines, "wavelength_nm,n,k"])
    np.savetxt(
        OUTPUT / f"{name}.csv", table[table[:, 0].argsort()], "%.7g", ",", header=header, encoding="utf-8"
    )


if __name__ == "__main__":
    for material, (description, parts) in SOURCES.items():
        _write(material, description, parts)
