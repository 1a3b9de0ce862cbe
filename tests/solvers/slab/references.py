"""Guided bands from MPB in 3D, and the cells that they belong to."""

import numpy as np

from fabkit.geometry.cell import SQUARE, TRIANGULAR, Cell, EllipticRegion, PolygonRegion
from fabkit.solvers.slab.film import CladFilm

M_AND_K = [[0.5, 0], [2 / 3, 1 / 3]]
OXIDE = 1.444**2


def circle(radius, epsilon, center=(0.0, 0.0)):
    return EllipticRegion(center, (radius, radius), epsilon)


def rectangle(width, height, epsilon, center=(0.0, 0.0)):
    corners = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
    return PolygonRegion(corners * (width, height) + center, epsilon)


def holes(radius, epsilon=1.0, background=12.1):
    return Cell(TRIANGULAR, background, (circle(radius, epsilon),))


_ROWS = [
    "###....#########",
    "##.......#######",
    "#..........#####",
    "#............###",
    "#............###",
    "#.............##",
    "##............##",
    "##.............#",
    "###............#",
    "###.............",
    "####............",
    "####............",
    "######..........",
    "########.......#",
    "##########....##",
    "################",
]
_PIXELS = np.array([[12.08 if mark == "#" else 1.0 for mark in row] for row in reversed(_ROWS)]).T

# Resolution 48, good to about 0.05%. The pixels are from an independent code on a grid of 96, good to 0.1%.
MPB_SLABS = {
    "membrane": (
        holes(0.3),
        CladFilm(220 / 480),
        M_AND_K,
        {"TE": [[0.24841, 0.34958], [0.27007, 0.3607]], "TM": [[0.36498, 0.37401], [0.38244, 0.38245]]},
    ),
    "large-holes": (
        holes(0.4),
        CladFilm(220 / 640),
        M_AND_K,
        {"TE": [[0.31849, 0.5022], [0.33885, 0.51689]]},
    ),
    "buried": (
        holes(0.3, 2.085),
        CladFilm(220 / 420, OXIDE, OXIDE),
        M_AND_K,
        {"TE": [[0.233, 0.30327], [0.25614, 0.3201]], "TM": [[0.30248], [0.32266]]},
    ),
    "on-oxide": (
        holes(0.3),
        CladFilm(220 / 460, 1.0, OXIDE),
        M_AND_K,
        {"all": [[0.24282, 0.33487, 0.33601], [0.2649, 0.34625, 0.34626]]},
    ),
    "pixels": (
        Cell(TRIANGULAR, pixels=_PIXELS),
        CladFilm(220 / 660),
        [[0.5, 0], [0, 0.5], [0.5, 0.5], [2 / 3, 1 / 3]],
        {"TE": [[0.32906, 0.52049], [0.32906, 0.52049], [0.34144, 0.5225], [0.35409, 0.53741]]},
    ),
}

# Resolution 32 (96 for the grating), good to about 0.15%.
MPB_OTHERS = {
    "rods": (
        Cell(SQUARE, 1.0, (circle(0.2, 12.0),)),
        CladFilm(2.0),
        "crystal",
        [[0.5, 0], [0.5, 0.5]],
        {"TM": [[0.30139, 0.429712], [0.337546, 0.494493]]},
    ),
    "thick": (
        holes(0.3, background=12.0),
        CladFilm(1.5),
        "crystal",
        M_AND_K,
        {"TE": [[0.199345, 0.288659, 0.290899], [0.221242, 0.290919, 0.290948]]},
    ),
    "grating": (
        Cell(SQUARE, 2.085, (rectangle(0.5, 1, 12.1),)),
        CladFilm(0.75, 2.085, 2.085),
        "grating",
        [[0.5, 0], [0.4, 0.2]],
        {
            "TE": [[0.19112, 0.282588], [0.213456, 0.296672]],
            "TM": [[0.26646, 0.289447], [0.246242, 0.298255]],
        },
    ),
    "beam": (
        Cell(np.diag([1.0, 4.0]), 1.0, (rectangle(1, 1.25, 12.1), circle(0.3, 1.0))),
        CladFilm(0.5),
        "beam",
        [[0.5, 0]],
        {"TE": [[0.253002, 0.336876, 0.358788]]},
    ),
}
