"""Quadrature rules that average a sample's response over a uniformly filled cone of light.

A cone is given by the angle of incidence of its axis and by its half-angle.
"""

import numpy as np
from numpy.polynomial import chebyshev, legendre

from fabkit.core.arrays import Floats
from fabkit.fitting.model import Rays


def polarized_rays(angle_deg: Floats, polarization: str, azimuth_deg: float = 0.0) -> Rays:
    """Return rays at the given angles in one plane of incidence, all "s" or all "p"."""
    ones = np.ones(len(angle_deg))
    return Rays(angle_deg, azimuth_deg * ones, ones * (polarization == "s"), ones * (polarization == "p"))


def cone_rays(
    axis_deg: float, azimuth_deg: float, half_deg: float, polarization: str, count: int
) -> tuple[Rays, Floats]:
    """Return rays, and weights that sum to 1, which average any sample over a cone.

    The rule is Gauss–Legendre in the cosine of the angle from the axis, with (count + 1) // 2 nodes, and has
    2 × count equal steps around the axis. The light is "s" or "p" on the cone's axis a. A lens rotates its
    field e with the ray k, to e − (e·k)(a + k)/(1 + a·k) (Richards and Wolf, 1959).
    """
    axis, half = np.radians([axis_deg, half_deg])
    nodes, gauss_weights = legendre.leggauss((count + 1) // 2)
    steps = 2 * count
    cos_polar = ((1 + np.cos(half) + nodes * (1 - np.cos(half))) / 2).repeat(steps)
    around = np.tile(2 * np.pi * (np.arange(steps) + 0.5) / steps, len(nodes))
    frame = np.array([[np.cos(axis), 0, -np.sin(axis)], [0, 1, 0], [np.sin(axis), 0, np.cos(axis)]])
    sin_polar = np.sqrt(1 - cos_polar**2)
    k = np.column_stack([sin_polar * np.cos(around), sin_polar * np.sin(around), cos_polar]) @ frame
    on_axis = frame[int(polarization == "s")]
    field = on_axis - (k @ on_axis / (1 + cos_polar))[:, None] * (frame[2] + k)
    azimuth = np.arctan2(k[:, 1], k[:, 0])
    s = np.column_stack([-np.sin(azimuth), np.cos(azimuth), 0 * azimuth])
    rays = Rays(
        np.degrees(np.arctan2(np.hypot(k[:, 0], k[:, 1]), k[:, 2])),
        np.degrees(azimuth) + azimuth_deg,
        np.vecdot(field, s),
        np.vecdot(field, np.cross(s, k)),
    )
    return rays, gauss_weights.repeat(steps) / (2 * steps)


def isotropic_cone_rule(
    axis_deg: float, half_deg: float, polarization: str, count: int
) -> tuple[Floats, dict[str, Floats]]:
    """Return `count` angles of incidence in degrees, and the weights of "s" and "p" light at each.

    For an isotropic sample, a ray's R depends only on cos θ and on the fractions of its power in s and p. R
    is therefore interpolated by a polynomial through `count` Chebyshev nodes in cos θ, and that polynomial is
    integrated over the cone on a much finer grid of rays, which costs no solves. All the weights sum to 1.
    """
    axis, half = np.radians([axis_deg, half_deg])
    nodes, gauss_weights = legendre.leggauss(count + 8)
    cos_polar = (1 + np.cos(half) + nodes * (1 - np.cos(half)))[:, None] / 2
    around = np.pi * (np.arange(2 * count + 32) + 0.5) / (2 * count + 32)
    sin_polar = np.sqrt(1 - cos_polar**2)
    x = cos_polar * np.sin(axis) + sin_polar * np.cos(around) * np.cos(axis)
    y = sin_polar * np.sin(around)
    cosine = cos_polar * np.cos(axis) - sin_polar * np.cos(around) * np.sin(axis)
    # A lens rotates the polariser's field with the ray. Its s component lies along (−y, x, 0).
    tilt = y / (1 + cos_polar)
    s_fraction = ((x + tilt * y * np.sin(axis)) ** 2 + 1e-100) / (x**2 + y**2 + 2e-100)
    s_fraction = {"s": s_fraction, "p": 1 - s_fraction}.get(polarization, np.full_like(x, 0.5))

    low, high = np.cos(axis + half), np.cos(max(axis - half, 0))
    span = max(high - low, 1e-12)
    basis = chebyshev.chebvander((2 * (cosine - low) / span - 1).clip(-1, 1), count - 1)
    points = chebyshev.chebpts1(count)
    ray_weight = gauss_weights[:, None] / (2 * len(around))
    at_points = chebyshev.chebvander(points, count - 1).T
    weights = {
        name: np.linalg.solve(at_points, np.tensordot(fraction * ray_weight, basis))
        for name, fraction in (("s", s_fraction), ("p", 1 - s_fraction))
    }
    return np.degrees(np.arccos(np.minimum(low + span * (points + 1) / 2, 1))), weights


polarised = polarized_rays  # ALIAS
