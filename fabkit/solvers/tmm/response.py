"""R, T and the amplitudes of a stack, on all cores."""

from collections.abc import Sequence

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.progress import tracked, tracked_map
from fabkit.core.threads import thread_map
from fabkit.solvers.tmm.fields import Light, upside_down
from fabkit.solvers.tmm.interpolated import is_long, propagate_quickly, tile_width
from fabkit.solvers.tmm.structure import (
    Coherent,
    Incoherent,
    Layers,
    Part,
    Repeat,
    Response,
    Stack,
    coherent_groups,
)

POLARIZATIONS = ("s", "p", "unpolarized")
ROUGH_FACE_CROSSINGS = 100
"""A rough face costs as much as this many layers."""

_TILE_WORK = 1_000_000  # layer crossings in one task: enough to hide Python, few enough to share out
_TILE_POINTS = 16_384  # so that a tile's arrays stay in cache
_WIDTH = 256


def response(
    stack: Stack, wavelength_nm: Floats, angle_deg: float | Floats = 0.0, polarization: str = "s"
) -> Response:
    """Solve `stack` at every angle and wavelength. The inputs are taken to be valid."""
    wavelengths = np.array(wavelength_nm, float)
    cosines = np.cos(np.radians(np.atleast_1d(np.asarray(angle_deg, float))))
    if polarization == "unpolarized":
        names = tracked("Polarisations", "s" if (cosines == 1).all() else "sp", in_parts=True)
        each = [response(stack, wavelengths, angle_deg, name) for name in names]
        return Response((each[0].R + each[-1].R) / 2, (each[0].T + each[-1].T) / 2)

    shape = (len(cosines), len(wavelengths))
    coherent = not any(isinstance(part, Incoherent) for part in stack.parts)
    whole = Response(
        np.empty(shape), np.empty(shape), *(np.empty(shape, complex) for _ in range(2 * coherent))
    )

    def solve_tile(tile: tuple[slice, slice]) -> None:
        light = Light(wavelengths, tile[1], cosines[tile[0]], stack.ambient, polarization == "p")
        solved = _solve(stack, light)
        whole.R[tile], whole.T[tile] = solved.R, solved.T
        if whole.r is not None and whole.t is not None:
            whole.r[tile], whole.t[tile] = solved.r, solved.t

    tracked_map("Rays", solve_tile, _tiles(shape, stack.parts), thread_map)
    return whole


def _crossings(parts: Sequence[Part]) -> int:
    def of(part: Coherent) -> int:
        if isinstance(part, Repeat):
            return 2 * _crossings(part.parts)
        return len(part.thickness_nm) if isinstance(part, Layers) else ROUGH_FACE_CROSSINGS

    return sum(of(part) for part in parts if not isinstance(part, Incoherent))


def _tiles(shape: tuple[int, int], parts: Sequence[Part]) -> list[tuple[slice, slice]]:
    points = min(_TILE_POINTS, max(_WIDTH, _TILE_WORK // (_crossings(parts) + 1)))
    width = min(shape[1], points // _WIDTH * _WIDTH) or 1
    if any(is_long(part, shape[1]) for part in parts):
        width = tile_width(shape[1])
    height = max(1, points // width)
    return [
        (slice(row, row + height), slice(column, column + width))
        for row in range(0, shape[0], height)
        for column in range(0, shape[1], width)
    ]


def _amplitudes(
    parts: Sequence[Coherent], light: Light, above: Complexes, below: Complexes
) -> tuple[Complexes, Complexes]:
    """r and t of the tangential field, between media with these admittances."""
    e, h, growth = propagate_quickly(parts, light, light.fields(1, below))
    e *= above
    incoming = e + h
    incoming[incoming == 0] = 1  # no wave arrives: both media are at their critical angle
    inverse = 1 / incoming
    return (e - h) * inverse, (2 * above) * np.exp(-growth) * inverse


def _power(amplitude: Complexes) -> Floats:
    return amplitude.real**2 + amplitude.imag**2


def _solve(stack: Stack, light: Light) -> Response:
    """Coherent groups from the substrate up; across an incoherent layer, the echoes add as intensities."""
    above, groups, _ = zip(*coherent_groups(stack), strict=True)
    thick = [part for part in stack.parts if isinstance(part, Incoherent)]
    admittances = [light.admittance(medium) for medium in (*above, stack.substrate)]

    r, t = _amplitudes(groups[-1], light, admittances[-2], admittances[-1])
    reflected, transmitted = _power(r), _power(t)
    for i, layer in reversed(list(enumerate(thick))):
        depth = 4 * np.pi * light.index(layer.thickness_nm).real / light.wavelength_nm
        one_pass = np.exp(-depth * light.normal_index(layer.index).imag)
        r_down, t_down = map(_power, _amplitudes(groups[i], light, admittances[i], admittances[i + 1]))
        r_up, t_up = map(
            _power, _amplitudes(upside_down(groups[i]), light, admittances[i + 1], admittances[i])
        )
        echo = reflected * one_pass**2
        escape = 1 - r_up * echo
        # Between two perfect mirrors nothing escapes, but nothing enters either.
        entering = t_down / np.where(np.abs(escape) < 1e-15, 1e-15, escape)
        reflected, transmitted = r_down + entering * echo * t_up, entering * one_pass * transmitted

    transmitted *= admittances[-1].real / admittances[0].real
    if light.p:  # from a ratio of magnetic fields to one of electric fields
        t *= light.index(stack.ambient) / light.index(stack.substrate)
    return Response(reflected, transmitted, r, t)
