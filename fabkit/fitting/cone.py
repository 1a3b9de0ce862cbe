"""The rays that stand for a beam, and for an evenly filled cone of light around it."""

import numpy as np
from numpy.polynomial import chebyshev, legendre

from fabkit.core.arrays import Floats
from fabkit.fitting.model import Rays


def polarised(angle_deg: Floats, polarization: str, azimuth_deg: float = 0.0) -> Rays:
    """Rays in one plane of incidence, all "s" or all "p"."""
    ones = np.ones(len(angle_deg))
    return Rays(angle_deg, azimuth_deg * ones, ones * (polarization == "s"), ones * (polarization == "p"))


def cone_rays(
    axis_deg: float, azimuth_deg: float, half_deg: float, polarization: str, count: int
) -> tuple[Rays, Floats]:
    """Rays and weights that average any sample over a cone: Gauss's rule outward, and equal steps around.

    The light is "s" or "p" on the cone's axis a. A lens turns its field e with the ray k, to
    e − (e·k)(a + k)/(1 + a·k) (Richards and Wolf, 1959).
    """
    axis, half = np.radians([axis_deg, half_deg])
    nodes, shares = legendre.leggauss((count + 1) // 2)
    steps = 2 * count
    along = ((1 + np.cos(half) + nodes * (1 - np.cos(half))) / 2).repeat(steps)
    turn = np.tile(2 * np.pi * (np.arange(steps) + 0.5) / steps, len(nodes))
    frame = np.array([[np.cos(axis), 0, -np.sin(axis)], [0, 1, 0], [np.sin(axis), 0, np.cos(axis)]])
    across = np.sqrt(1 - along**2)
    k = np.column_stack([across * np.cos(turn), across * np.sin(turn), along]) @ frame
    on_axis = frame[int(polarization == "s")]
    field = on_axis - (k @ on_axis / (1 + along))[:, None] * (frame[2] + k)
    azimuth = np.arctan2(k[:, 1], k[:, 0])
    s = np.column_stack([-np.sin(azimuth), np.cos(azimuth), 0 * azimuth])
    rays = Rays(
        np.degrees(np.arctan2(np.hypot(k[:, 0], k[:, 1]), k[:, 2])),
        np.degrees(azimuth) + azimuth_deg,
        np.vecdot(field, s),
        np.vecdot(field, np.cross(s, k)),
    )
    return rays, shares.repeat(steps) / (2 * steps)


def cone_rule(
    axis_deg: float, half_deg: float, polarization: str, count: int
) -> tuple[Floats, dict[str, Floats]]:
    """`count` angles of incidence, and weights for s and p light at each, that average an isotropic sample.

    A ray's R depends only on its cos θ and on its shares of s and p. So the cone's many rays reduce to
    weights on the polynomial that interpolates R at a few Chebyshev nodes in cos θ.
    """
    axis, half = np.radians([axis_deg, half_deg])
    nodes, shares = legendre.leggauss(count + 8)
    along = (1 + np.cos(half) + nodes * (1 - np.cos(half)))[:, None] / 2
    turn = np.pi * (np.arange(2 * count + 32) + 0.5) / (2 * count + 32)
    across = np.sqrt(1 - along**2)
    x = along * np.sin(axis) + across * np.cos(turn) * np.cos(axis)
    y = across * np.sin(turn)
    cosine = along * np.cos(axis) - across * np.cos(turn) * np.sin(axis)
    # A lens turns the polariser's field with the ray; s is the part of it along (−y, x, 0).
    tilt = y / (1 + along)
    s_share = ((x + tilt * y * np.sin(axis)) ** 2 + 1e-100) / (x**2 + y**2 + 2e-100)
    s_share = {"s": s_share, "p": 1 - s_share}.get(polarization, np.full_like(x, 0.5))

    low, high = np.cos(axis + half), np.cos(max(axis - half, 0))
    span = max(high - low, 1e-12)
    basis = chebyshev.chebvander((2 * (cosine - low) / span - 1).clip(-1, 1), count - 1)
    points = chebyshev.chebpts1(count)
    ray_weight = shares[:, None] / (2 * len(turn))
    weights = {
        light: np.linalg.solve(
            chebyshev.chebvander(points, count - 1).T, np.tensordot(share * ray_weight, basis)
        )
        for light, share in (("s", s_share), ("p", 1 - s_share))
    }
    return np.degrees(np.arccos(np.minimum(low + span * (points + 1) / 2, 1))), weights
