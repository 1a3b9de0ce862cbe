"""Reference devices, and specs of defects.

The L3's values lie between Meep's (a/λ = 0.26829, Q = 4,850) and those of a separate trial of the slab's
method (0.26848, 5,100), which alone gives the shifted L3's Q. The W1's cutoff agrees with MPB to 0.01%.
"""

from typing import Any

import numpy as np

from fabkit.crystals.bands.period import material_wavelength_nm
from fabkit.crystals.bands.solve import requested_gap_kind
from fabkit.crystals.defects.solve import solve_defects, solve_host_crystal
from fabkit.spec.base import unchecked_copy


def defect_modes(spec, period_nm, wavelength_nm=None):
    """A spec's defects at this period, with no tuning or diagram. Materials are at `wavelength_nm`."""
    plain = unchecked_copy(
        spec, period_nm=period_nm, wavelength_nm=None, tune=None, mask=None, gap=requested_gap_kind(spec)
    )
    return solve_defects(
        solve_host_crystal(
            plain, period_nm, wavelength_nm or material_wavelength_nm(plain), spec.bands.accuracy
        )
    )


def holes(epsilon=11.56, radius=0.29, **keys) -> dict[str, Any]:
    shapes = [{"shape": "circle", "radius": radius, "epsilon": 1}]
    return {"lattice": "triangular", "background_epsilon": epsilon, "shapes": shapes, **keys}


def rods(**keys) -> dict[str, Any]:
    return {"lattice": "square", "shapes": [{"shape": "circle", "radius": 0.2, "epsilon": 11.56}], **keys}


def nanobeam(width) -> dict[str, Any]:
    strip = {"shape": "rectangle", "width": 1, "height": width, "epsilon": 12}
    shapes = [strip, {"shape": "circle", "radius": 0.28, "epsilon": 1}]
    return {"lattice": "beam", "period_nm": 420, "shapes": shapes, "slab": {"thickness_nm": 220}}


_L3 = holes(period_nm=420, slab={"thickness_nm": 252})
DEVICES: dict[str, dict[str, Any]] = {
    "L3": {"spec": _L3 | {"defects": [{"kind": "L3"}]}, "wavelength_nm": 1565.4, "Q": 4900},
    "L3-shifted": {
        "spec": _L3 | {"defects": [{"kind": "L3", "shifts": [0.15]}]},
        "wavelength_nm": 1577.2,
        "Q": 47_000,
    },
    "W1": {
        "spec": holes(12.1, 0.3, period_nm=420, slab={"thickness_nm": 220}, defects=[{"kind": "W1"}]),
        "cutoff_nm": 1567.6,
        "k": 0.35,
        "wavelength_nm": 1546.0,
        "group_index": 9.1,
    },
}

DISORDERED_L3 = holes(
    11.9716,
    0.25,
    period_nm=400,
    slab={"thickness_nm": 220},
    defects=[{"kind": "L3", "shifts": [0.327, 0.257, 0.116], "max_modes": 1}],
    disorder={"position_nm": 2, "radius_nm": 2, "samples": 200},
)


def hole_errors(geometry, count):
    """Some fixed sets of errors in x, y and radius for the holes of 24 × 14 sites, in standard deviations."""
    sites = [site for site in geometry.sites(24, 14) if geometry.change(*site).scale]
    draws = np.random.default_rng(1).normal(size=(count + 1, len(sites), 3))[1:]
    return [dict(zip(sites, draw, strict=True)) for draw in draws]


def predicted(response, errors):
    """The Δln ω and 1/Q of each of those sets."""
    return response.sample(
        np.array([[one.get(site, (0, 0, 0)) for site in response.sites] for one in errors])
    )
