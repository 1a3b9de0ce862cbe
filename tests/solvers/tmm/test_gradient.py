import numpy as np
import pytest

from fabkit.materials.blend import tabulate_grade
from fabkit.solvers.tmm.gradient import power_gradient
from fabkit.solvers.tmm.structure import Layers
from tests.solvers.tmm.plain import airy_response, looyenga_silicon

WAVELENGTHS = np.linspace(450, 800, 150)


def assert_matches_differences(indices_at, values, layers, quantity="R", **light):
    """The cost is Σ R² or Σ T², and the differences are taken with the plain solver."""
    slopes = light.pop("slopes", None)
    power, by_value, by_thickness = power_gradient(
        layers, WAVELENGTHS, lambda R, at: 2 * R, quantity=quantity, slopes=slopes, **light
    )
    direction = np.random.default_rng(0).normal(size=len(values))

    def cost(shift, stretch):
        moved = indices_at(values + shift * direction), layers.thickness_nm + stretch * direction
        return (airy_response(*moved, WAVELENGTHS, **light)[quantity] ** 2).sum()

    assert (power**2).sum() == pytest.approx(cost(0, 0), rel=1e-6)
    assert by_value @ direction == pytest.approx((cost(1e-7, 0) - cost(-1e-7, 0)) / 2e-7, rel=1e-5)
    assert by_thickness @ direction == pytest.approx((cost(0, 1e-5) - cost(0, -1e-5)) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("loss", [0, 0.05j])
@pytest.mark.parametrize("angle, light", [(0, "s"), (0, "p"), (55, "s"), (55, "p"), (30, "unpolarized")])
@pytest.mark.parametrize("quantity", "RT")
def test_layers_without_dispersion(quantity, loss, angle, light):
    generator = np.random.default_rng(2)
    index = generator.uniform(1, 2.5, 21) + loss
    layers = Layers(index, generator.uniform(0, 150, 21))
    media = {"ambient": 1.4, "substrate": 3 + 0.2j}
    assert_matches_differences(
        lambda n: n, index, layers, quantity, angle_deg=angle, polarization=light, **media
    )


def test_porosity_of_a_film_too_thick_to_see_through():
    def indices_at(porosity):
        return looyenga_silicon(porosity[:, None], WAVELENGTHS)

    porosity = np.random.default_rng(3).uniform(0.5, 0.8, 40)
    grade = tabulate_grade(indices_at, 0.4, 0.9)
    layers = Layers(grade.blend(porosity), np.append(np.full(39, 60.0), 1e8))
    assert_matches_differences(indices_at, porosity, layers, slopes=grade.weight_derivatives(porosity))


@pytest.mark.parametrize("light", "sp")
def test_transmittance_of_a_long_absorbing_film(light):
    def indices_at(porosity):
        return looyenga_silicon(porosity[:, None], WAVELENGTHS)

    porosity = np.random.default_rng(4).uniform(0.5, 0.8, 600)
    grade = tabulate_grade(indices_at, 0.4, 0.9)
    layers = Layers(grade.blend(porosity), np.full(600, 25.0))
    setting = {
        "slopes": grade.weight_derivatives(porosity),
        "angle_deg": 45,
        "polarization": light,
        "substrate": 1.5,
    }
    assert_matches_differences(indices_at, porosity, layers, "T", **setting)
