"""The reflectance, transmittance and amplitude coefficients of a stack.

The grid of angles and wavelengths is divided into rectangular tiles, which are solved on all cores. A
coherent group is a run of layers between incoherent ones, such as a thick substrate. The admittance of a
medium is n cos θ for s polarisation, and n cos θ / n² for p. Wavelengths are in nm, and angles of incidence
are in degrees in the ambient.
"""

from collections.abc import Sequence

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.progress import tracked, tracked_map
from fabkit.core.threads import thread_map
from fabkit.solvers.tmm.fields import Light, reverse_parts
from fabkit.solvers.tmm.interpolated import is_long, propagate_interpolated, tile_width
from fabkit.solvers.tmm.structure import Coherent, Incoherent, Response, Stack, coherent_groups, stack_cost

POLARIZATIONS = ("s", "p", "unpolarized")

_TILE_WORK = 1_000_000
"""The layers × points in one tile: enough to hide Python's overhead, and few enough to share among cores."""
_TILE_POINTS = 16_384
"""The most angles × wavelengths in one tile, so that its arrays stay in the cache."""
_WIDTH_STEP = 256
"""A tile's number of wavelengths is a multiple of this, which the compiled kernels propagate together."""


def response(
    stack: Stack, wavelength_nm: Floats, angle_deg: float | Floats = 0.0, polarization: str = "s"
) -> Response:
    """Return the response of `stack` at every angle of incidence and wavelength.

    `polarization` is one of `POLARIZATIONS`. The inputs are not validated here.
    """
    wavelengths = np.array(wavelength_nm, float)
    cosines = np.cos(np.radians(np.atleast_1d(np.asarray(angle_deg, float))))
    if polarization == "unpolarized":
        names = tracked("Polarisations", "s" if (cosines == 1).all() else "sp", in_parts=True)
        each = [response(stack, wavelengths, angle_deg, name) for name in names]
        return Response((each[0].R + each[-1].R) / 2, (each[0].T + each[-1].T) / 2)

    shape = (len(cosines), len(wavelengths))
    coherent = not any(isinstance(part, Incoherent) for part in stack.parts)
    amplitudes = (np.empty(shape, complex), np.empty(shape, complex)) if coherent else (None, None)
    whole = Response(np.empty(shape), np.empty(shape), *amplitudes)

    def fill_tile(tile: tuple[slice, slice]) -> None:
        light = Light(wavelengths, tile[1], cosines[tile[0]], stack.ambient, polarization == "p")
        solved = _solve_tile(stack, light)
        whole.R[tile], whole.T[tile] = solved.R, solved.T
        if whole.r is not None and whole.t is not None:
            whole.r[tile], whole.t[tile] = solved.r, solved.t

    tracked_map("Rays", fill_tile, _tiles(shape, stack), thread_map)
    return whole


def _tiles(shape: tuple[int, int], stack: Stack) -> list[tuple[slice, slice]]:
    """Return the slices of angles and of wavelengths that divide a grid of this `shape` into tiles.

    The tiles are made wider if the stack has a run of layers that is long enough to be interpolated in
    wavelength.
    """
    points = min(_TILE_POINTS, max(_WIDTH_STEP, _TILE_WORK // (stack_cost(stack.parts) + 1)))
    width = min(shape[1], points // _WIDTH_STEP * _WIDTH_STEP) or 1
    if any(is_long(part, shape[1]) for part in stack.parts):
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
    """Return r and t of the tangential field (E for s, H for p), between media with these admittances."""
    e, h, log_scale = propagate_interpolated(parts, light, light.fields(1, below))
    e *= above
    incoming = e + h
    incoming[incoming == 0] = 1  # No wave arrives, since both media are at their critical angle.
    inverse = 1 / incoming
    return (e - h) * inverse, (2 * above) * np.exp(-log_scale) * inverse


def _power(amplitude: Complexes) -> Floats:
    """Return the squared magnitude of an amplitude."""
    return amplitude.real**2 + amplitude.imag**2


def _solve_tile(stack: Stack, light: Light) -> Response:
    """Return the response on one tile. If the stack has incoherent layers, r and t must be ignored.

    The coherent groups are solved from the substrate up. Within each incoherent layer, the multiple
    reflections are summed as a geometric series of intensities.
    """
    above, groups, _ = zip(*coherent_groups(stack), strict=True)
    thick = [part for part in stack.parts if isinstance(part, Incoherent)]
    admittances = [light.admittance(medium) for medium in (*above, stack.substrate)]

    r, t = _amplitudes(groups[-1], light, admittances[-2], admittances[-1])
    reflected, transmitted = _power(r), _power(t)
    for i, layer in reversed(list(enumerate(thick))):
        depth = 4 * np.pi * light.index(layer.thickness_nm).real / light.wavelength_nm
        one_pass = np.exp(-depth * light.normal_index(layer.index).imag)
        r_down, t_down = map(_power, _amplitudes(groups[i], light, admittances[i], admittances[i + 1]))
        flipped = reverse_parts(groups[i])
        r_up, t_up = map(_power, _amplitudes(flipped, light, admittances[i + 1], admittances[i]))
        echo = reflected * one_pass**2
        escape = 1 - r_up * echo
        # Between two perfect mirrors nothing escapes, but nothing enters either.
        entering = t_down / np.where(np.abs(escape) < 1e-15, 1e-15, escape)
        reflected, transmitted = r_down + entering * echo * t_up, entering * one_pass * transmitted

    transmitted *= admittances[-1].real / admittances[0].real
    if light.is_p:  # Convert t from a ratio of magnetic fields to one of electric fields.
        t *= light.index(stack.ambient) / light.index(stack.substrate)
    return Response(reflected, transmitted, r, t)
