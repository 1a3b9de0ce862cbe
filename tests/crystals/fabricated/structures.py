"""Small lattice specs with a period of 400 nm and a film of 220 nm."""

from fabkit.api.specs.load import as_spec
from fabkit.geometry.from_spec import structure_of

PERIOD_NM, THICKNESS_NM = 400, 220
QUICK_BANDS = {"count": 2, "accuracy": 0.03, "points_per_segment": 2}


def circle(radius, epsilon=1, **keys):
    return {"shape": "circle", "radius": radius, "epsilon": epsilon, **keys}


def rectangle(width, epsilon=12, **keys):
    return {"shape": "rectangle", "width": width, "epsilon": epsilon, **keys}


def film(**keys):
    return {"thickness_nm": THICKNESS_NM, **keys}


def lattice(name, *shapes, **keys):
    return {"kind": "lattice", "lattice": name, "period_nm": PERIOD_NM, "shapes": shapes, **keys}


def holes(radius, **keys):
    return lattice("triangular", circle(radius), **{"background_epsilon": 12, "slab": film(), **keys})


def beam(*shapes, **keys):
    return lattice("beam", rectangle(1, height_nm=400), *shapes, **{"slab": film(), **keys})


def grating(width, **keys):
    return lattice("grating", rectangle(width), **{"slab": film(), **keys})


def structure(spec):
    return structure_of(as_spec(spec))
