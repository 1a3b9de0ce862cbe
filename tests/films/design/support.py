"""A designed film's optics from its profile alone. Only the tables of n and k are fabkit's."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fabkit.materials.tables import built_in_table
from tests.solvers.tmm.plain import airy_response

ROWS = ((10, 0.40, 10), (20, 0.51, 20), (50, 0.58, 47), (100, 0.66, 88), (150, 0.735, 123), (200, 0.815, 160))
CELL = {
    "name": "cell",
    "mixing": "bruggeman",
    "calibration": [{"current_density_ma_cm2": j, "porosity": p, "rate_nm_s": rate} for j, p, rate in ROWS],
}
BARCODE = {"lines_nm": [600, 700, 800], "width_nm": 14, "peak": 0.7, "from_nm": 550, "to_nm": 850}


def table(material, wavelength_nm):
    return built_in_table(material).index(wavelength_nm) if isinstance(material, str) else material


def bruggeman(porosity, wavelength_nm, pores=1.0):
    """n + ik of shape (porosities, wavelengths): the root of Σ f (ε_f − ε)/(ε_f + 2ε) = 0."""
    solid, filling = table("Si", wavelength_nm) ** 2, table(pores, wavelength_nm) ** 2
    b = np.outer(2 - 3 * porosity, solid) + (3 * porosity[:, None] - 1) * filling
    return np.sqrt((b + np.sqrt(b**2 + 8 * solid * filling)) / 4)


def convolved(level, thickness_nm, sigma_nm, step_nm):
    """A profile on an even grid, under a Gaussian: the levels, and their thicknesses. Its ends continue."""
    depth, area = (np.append(0, np.cumsum(each)) for each in (thickness_nm, level * thickness_nm))
    grid = np.linspace(0, depth[-1], round(depth[-1] / step_nm) + 1)
    cells = np.diff(np.interp(grid, depth, area)) / grid[1]
    return gaussian_filter1d(cells, sigma_nm / grid[1], mode="nearest", truncate=6), np.diff(grid)


def optics(profile, wavelength_nm, ambient=1.0, substrate=1.0, pores=1.0, blur=None, **light):
    """R and T of a result's `profile`. `blur` is the Gaussian's σ and the grid's step, in nm."""
    porous = "porosity" in profile
    level, thickness_nm = np.asarray(profile["porosity" if porous else "n"]), np.asarray(profile.thickness_nm)
    if blur:
        level, thickness_nm = convolved(level, thickness_nm, *blur)
    index = bruggeman(level, wavelength_nm, pores) if porous else level
    media = np.real(table(ambient, wavelength_nm)), table(substrate, wavelength_nm)
    return airy_response(index, thickness_nm, wavelength_nm, *media, **light)


def across(short_nm, long_nm, count=300):
    """The middles of equal steps."""
    return short_nm + (np.arange(count) + 0.5) * (long_nm - short_nm) / count


def etched(optical_thickness_um, process=CELL, **profile):
    """A reflector's spec, but for its targets."""
    return {
        "kind": "reflector",
        "profile": {"optical_thickness_um": optical_thickness_um, **profile},
        "etch": {"process": process, "area_cm2": 1},
    }


def messages(result):
    return {warning.code: warning.message for warning in result.warnings}
