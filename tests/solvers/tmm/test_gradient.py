import numpy as np
import pytest

from fabkit.materials.blend import tabulate
from fabkit.solvers.tmm.gradient import reflectance_gradient
from fabkit.solvers.tmm.structure import Layers
from tests.solvers.tmm.plain import airy, looyenga_silicon

WAVELENGTHS = np.linspace(450, 800, 150)


def assert_matches_differences(indices_at, values, layers, **light):
    """The cost is Σ R², and the differences are taken with the plain solver."""
    slopes = light.pop("slopes", None)
    _, by_value, by_thickness = reflectance_gradient(
        layers, WAVELENGTHS, lambda R, at: 2 * R, slopes=slopes, **light
    )
    direction = np.random.default_rng(0).normal(size=len(values))

    def cost(shift, stretch):
        moved = indices_at(values + shift * direction), layers.thickness_nm + stretch * direction
        return (airy(*moved, WAVELENGTHS, **light) ** 2).sum()

    assert by_value @ direction == pytest.approx((cost(1e-7, 0) - cost(-1e-7, 0)) / 2e-7, rel=1e-5)
    assert by_thickness @ direction == pytest.approx((cost(0, 1e-5) - cost(0, -1e-5)) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("loss", [0, 0.05j])
@pytest.mark.parametrize("angle, light", [(0, "s"), (0, "p"), (55, "s"), (55, "p")])
def test_layers_without_dispersion(loss, angle, light):
    generator = np.random.default_rng(2)
    index = generator.uniform(1, 2.5, 21) + loss
    layers = Layers(index, generator.uniform(0, 150, 21))
    media = {"ambient": 1.4, "substrate": 3 + 0.2j}
    assert_matches_differences(lambda n: n, index, layers, angle_deg=angle, polarization=light, **media)


def test_porosity_of_a_film_too_thick_to_see_through():
    def indices_at(porosity):
        return looyenga_silicon(porosity[:, None], WAVELENGTHS)

    porosity = np.random.default_rng(3).uniform(0.5, 0.8, 40)
    grade = tabulate(indices_at, 0.4, 0.9)
    layers = Layers(grade.blend(porosity), np.append(np.full(39, 60.0), 1e8))
    assert_matches_differences(indices_at, porosity, layers, slopes=grade.slopes(porosity))
