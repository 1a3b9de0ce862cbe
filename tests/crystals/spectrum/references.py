"""Specs, and spectra from fmmax 1.7 for them."""

from fabkit.spec.lattice import LatticeSpec


def lit(spec, **light):
    """A spec with other light."""
    return LatticeSpec.model_validate(spec | {"spectrum": spec.get("spectrum", {}) | light})


def film(lattice, period_nm, thickness_nm, cladding=1.0, below=(), **pattern):
    slab = {"thickness_nm": thickness_nm, "cladding": cladding}
    slab["below"] = layers(*below)
    light = {"polarization": ["s", "p"]}
    return {
        "kind": "lattice",
        "lattice": lattice,
        "period_nm": period_nm,
        "slab": slab,
        "spectrum": light,
    } | pattern


def with_slab(spec, **keys):
    """A spec with other keys in its slab."""
    return spec | {"slab": spec["slab"] | keys}


def layers(*pairs):
    return [{"material": material, "thickness_nm": depth} for material, depth in pairs]


def hole(radius, epsilon=1, **keys):
    return {"shape": "circle", "radius": radius, "epsilon": epsilon} | keys


def line(width, **keys):
    return {"shape": "rectangle", "width": width} | keys


HOLES_ON_OXIDE = film("square", 1000, 500, [1, 1.444], background_epsilon=12, shapes=[hole(0.2)])
SOI = film("triangular", 800, 220, [1, 3.4785], [(1.444, 2000)], background_epsilon=12.1, shapes=[hole(0.3)])
WET_GRATING = film(
    "grating", 500, 150, [1.33, 1.46], background=1.33, shapes=[line(0.6, material={"n": 2.0, "k": 0.01})]
)
TRIANGLES = film(
    "square",
    600,
    200,
    [1, 1.45],
    background_epsilon=4,
    shapes=[{"shape": "triangle", "side": 0.6, "epsilon": 1, "rotation_deg": 17}],
)
ON_METAL = film(
    "square", 600, 100, [1.33, {"n": 0.15, "k": 5}], background_epsilon=2.5, shapes=[hole(0.3, 1.77)]
)
TWO_LINES = film(
    "grating",
    900,
    500,
    [1, 3.5],
    [(1.45, 1000)],
    shapes=[line(0.4, epsilon=12), line(0.15, center=[0.35, 0], epsilon=4)],
)

# Each has R for s and p, and T where it is not 1 − R. fmmax had 500 terms for the first two, 121 and 161 for
# the gratings, 300 for the triangles and 200 on the metal.
FMMAX = {
    "holes-on-oxide": (
        lit(HOLES_ON_OXIDE, wavelength_nm=[2130, 2500, 2560, 2700, 2850, 3300]),
        [[0.6005, 0.714, 0.6299, 0.276, 0.21, 0.0382]] * 2,
        None,
    ),
    "soi-oblique": (
        lit(SOI, wavelength_nm=[1300, 1400, 1500, 1600, 1700, 1900], angle_deg=12),
        [[0.2507, 0.4208, 0.0434, 0.6316, 0.7482, 0.3596], [0.4739, 0.4223, 0.0596, 0.5083, 0.7155, 0.3361]],
        None,
    ),
    "wet-grating": (
        lit(WET_GRATING, wavelength_nm=[700, 760, 800, 820, 840, 900], angle_deg=3),
        [[0.0608, 0.108, 0.32, 0.1447, 0.1143, 0.0886], [0.1055, 0.0228, 0.0269, 0.0277, 0.0286, 0.0306]],
        [[0.8993, 0.8456, 0.4723, 0.8183, 0.8593, 0.8921], [0.7699, 0.9634, 0.9593, 0.9595, 0.9593, 0.9587]],
    ),
    "triangles": (
        lit(TRIANGLES, wavelength_nm=[900, 1050, 1170], angle_deg=25, azimuth_deg=33),
        [[0.1085, 0.1472, 0.1992], [0.0552, 0.1693, 0.1395]],
        None,
    ),
    "on-metal": (
        lit(ON_METAL, wavelength_nm=[700, 900], angle_deg=5),
        [[0.962, 0.9516], [0.9622, 0.9626]],
        None,
    ),
    "two-lines": (
        lit(TWO_LINES, wavelength_nm=[1000, 1300, 1600], angle_deg=40, azimuth_deg=60),
        [[0.4085, 0.0477, 0.3619], [0.348, 0.0216, 0.4418]],
        None,
    ),
}
