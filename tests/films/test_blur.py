"""The blur against a sum of error functions on a fine grid, solved by a plain recursion."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from fabkit.core.errors import InputError
from fabkit.films.graded import GradedFilm, MaterialFamily
from fabkit.solvers.tmm.response import response
from fabkit.solvers.tmm.structure import Stack
from fabkit.spec.material import Porous

WAVELENGTHS = np.linspace(450, 850, 161)
POROUS = Porous(porosity=1, mixing="looyenga", host=3.8)


def looyenga(porosity):
    return ((1 - porosity) * 3.8 ** (2 / 3) + porosity) ** 1.5


def convolved(level, thickness, sigma, step):
    """Levels at the middles of even cells, and their one thickness. The end values continue outward."""
    count = round(thickness.sum() / step)
    depth = (np.arange(count) + 0.5) * thickness.sum() / count
    faces = np.cumsum(thickness)[:-1]
    smooth = level[np.searchsorted(faces, depth, "right")]
    for face, jump in zip(faces, np.diff(level), strict=True):
        near = slice(*np.searchsorted(depth, [face - 7 * sigma, face + 7 * sigma]))
        smooth[near] += jump * (ndtr((depth[near] - face) / sigma) - (depth[near] >= face))
    return smooth, thickness.sum() / count


def airy(index, thickness, wavelengths=WAVELENGTHS, substrate=3.8):
    """R at normal incidence from air. `index` has a row for each layer."""
    below, r = substrate, 0j
    for n, d in zip([*index[::-1], 1.0], [*np.broadcast_to(thickness, len(index))[::-1], 0], strict=True):
        face = (n - below) / (n + below)
        below, r = n, (face + r) / (1 + face * r) * np.exp(4j * np.pi * n * d / wavelengths)
    return abs(r) ** 2


def reflectance(film):
    return response(Stack((film.layers(WAVELENGTHS),), 1.0, 3.8), WAVELENGTHS, 0.0, "s").R[0]


def bragg(pairs=8):
    porosity = np.tile([0.5, 0.78], pairs)
    return porosity, 150 / looyenga(porosity)


def rugate(layers=1500, optical_nm=4):
    porosity = 0.65 + 0.04 * np.sin(2 * np.pi * np.arange(layers) * optical_nm / 300)
    return porosity, optical_nm / looyenga(porosity)


def mirror_in_slices():
    porosity, thickness = bragg(5)
    return porosity.repeat(20), thickness.repeat(20) / 20


@pytest.mark.parametrize("porous", [True, False])
@pytest.mark.parametrize(
    ("profile", "sigma"),
    [
        (bragg(), 1),
        (bragg(), 10),
        (bragg(), 40),
        (bragg(24), 20),
        (rugate(), 1),
        (rugate(), 10),
        (rugate(120, 40), 10),
        (mirror_in_slices(), 5),
        ((np.array([0.4, 0.8, 0.5]), np.array([6.0, 1500, 9])), 15),
    ],
)
def test_reflectance_is_that_of_a_fine_convolution(profile, sigma, porous):
    porosity, thickness = profile
    index = looyenga(porosity)
    film = GradedFilm(MaterialFamily(600, POROUS if porous else None, blur_nm=sigma), index, thickness)
    level, step = convolved(porosity if porous else index, thickness, sigma, 0.4)
    assert reflectance(film) == pytest.approx(airy(looyenga(level) if porous else level, step), abs=1e-3)


def test_thin_layers_are_not_cut_and_a_thick_one_only_near_its_faces():
    porosity, thickness = rugate()
    assert (
        len(GradedFilm(MaterialFamily(600, blur_nm=10), looyenga(porosity), thickness).blurred.index) == 1500
    )
    thick = GradedFilm(MaterialFamily(600, blur_nm=10), np.array([1.5, 1.6]), np.array([1e5, 1e5]))
    assert len(thick.blurred.index) < 100


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 12), st.floats(-2, 2.5), st.booleans())
def test_the_pull_back_is_the_derivative(seed, count, decades, porous):
    random = np.random.default_rng(seed)
    index, thickness = random.uniform(1.3, 2.6, count), 10 ** random.uniform(-1, 2.5, count)
    blur = GradedFilm(
        MaterialFamily(600, POROUS if porous else None, blur_nm=10**decades), index, thickness
    ).blur
    blurred, cells, pull_back = blur(index, thickness)
    assert cells.sum() == pytest.approx(thickness.sum())
    weights = random.normal(size=(2, len(blurred)))
    by_index, by_thickness = pull_back(*weights)
    for along in (random.normal(size=count), 0 * index), (0 * index, thickness * random.normal(size=count)):
        up, down = (blur(index + h * along[0], thickness + h * along[1])[:2] for h in (1e-3, -1e-3))
        slope = (weights * np.subtract(up, down)).sum() / 2e-3
        assert by_index @ along[0] + by_thickness @ along[1] == pytest.approx(slope, rel=1e-3, abs=1e-3)


def test_too_many_sublayers_are_refused():
    porosity, thickness = bragg(100_000)
    with pytest.raises(InputError, match="blur_nm"):
        GradedFilm(MaterialFamily(600, blur_nm=20), looyenga(porosity), thickness).layers(WAVELENGTHS)
