"""An L3 cavity: fabkit's whole result beside one k-point of legume's guided-mode expansion."""

import numpy as np

import fabkit
from benchmarks.measuring import peak_memory_mb, table, timed
from tests.crystals.defects.support import DEVICES

SPEC, WAVELENGTH_NM, Q = (DEVICES["L3"][key] for key in ("spec", "wavelength_nm", "Q"))
COLUMNS, ROWS, CUTOFF = 16, 12, 2.0001
REPEATS = 3


def own_mode() -> tuple[float, float]:
    """The fundamental mode's wavelength and Q."""
    mode = fabkit.solve(fabkit.LatticeSpec(**SPEC)).cavities[0]
    assert mode.wavelength_nm
    assert mode.Q
    return mode.wavelength_nm, mode.Q


def _legume_mode() -> tuple[float, float]:
    import legume

    height = np.sqrt(3) / 2
    crystal = legume.PhotCryst(legume.Lattice([COLUMNS, 0], [0, ROWS * height]))
    crystal.add_layer(d=SPEC["slab"]["thickness_nm"] / SPEC["period_nm"], eps_b=SPEC["background_epsilon"])
    for row in range(-ROWS // 2, ROWS // 2):
        for column in range(-COLUMNS // 2, COLUMNS // 2):
            if row or abs(column) > 1:
                x, radius = column + row % 2 / 2, SPEC["shapes"][0]["radius"]
                crystal.add_shape(legume.Circle(eps=1, x_cent=x, y_cent=row * height, r=radius))
    expansion = legume.GuidedModeExp(crystal, gmax=CUTOFF)
    first = COLUMNS * ROWS  # the lowest band has a state for each site
    expansion.run(np.zeros((2, 1)), gmode_inds=[0], numeig=first + 5, compute_im=False, verbose=False)
    frequency = expansion.freqs[0, first]
    return SPEC["period_nm"] / frequency, frequency / 2 / expansion.compute_rad(0, [first])[0][0]


def section() -> str:
    runs = {
        "fabkit, default settings": timed(own_mode, REPEATS),
        f"legume, one k-point, {COLUMNS} × {ROWS} sites, gmax 2": timed(_legume_mode, REPEATS),
    }
    own = next(iter(runs.values()))[0]
    rows = [
        [
            name,
            f"{seconds:.1f} s",
            f"{seconds / own:.1f}",
            f"{nm / WAVELENGTH_NM - 1:+.2%}",
            f"{quality / Q - 1:+.0%}",
        ]
        for name, (seconds, (nm, quality)) in runs.items()
    ]
    memory = peak_memory_mb("from benchmarks.cavities import own_mode; own_mode()")
    parts = [
        "## Cavities",
        "An L3 cavity in a membrane of ε = 11.56, 0.6a thick, with holes of radius 0.29a. fabkit's time is "
        f"the median of {REPEATS} calls of `fabkit.solve`: the crystal's bands and gaps, and every mode in "
        "the gap with its Q over four k-points, its volume, its sensitivities and its error estimates. "
        "legume runs as often, with one film mode, for the Q of one mode at Γ. Both may use all cores. "
        f"Errors are those of the fundamental mode, against {WAVELENGTH_NM} nm and Q = {Q:,}. Those lie "
        "between the values of Meep and of a separate trial of fabkit's method, 0.07% and 5% apart.",
        table(["Solver", "Time", "÷ fabkit's", "Error in wavelength", "Error in Q"], rows),
        f"fabkit's process peaks at {memory:.0f} MB.",
    ]
    return "\n\n".join(parts)
