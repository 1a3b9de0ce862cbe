"""Doped silicon, and the newer built-in materials, against published figures."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fabkit
from fabkit.materials.doping import carrier_density
from fabkit.models import Doped

P_PLUS = {"doping": "p", "resistivity_ohm_cm": 0.005}


def thurber_density(doping, resistivity):
    """Dopants per cm³ by ASTM F723, equations 1 to 3, which fit Thurber's measurements."""
    if doping == "p":
        return (1.330e16 + 1.082e17 / (1 + (54.56 * resistivity) ** 1.105)) / resistivity
    x = np.log10(resistivity)
    z = np.polyval([-0.13923, -1.2196, -3.2626, -3.1083], x) / np.polyval([0.041833, 0.38755, 1.0265, 1], x)
    return 6.242e18 / resistivity * 10**z


@pytest.mark.parametrize("doping", "pn")
@pytest.mark.parametrize("resistivity", [0.001, 0.002, 0.005, 0.01, 0.02, 0.1, 1, 10, 1000])
def test_densities_agree_with_the_standard_conversion(doping, resistivity):
    # The standard counts dopants. Near 1e18 cm⁻³, up to a quarter of the boron gives no carrier.
    tolerance = 0.25 if doping == "p" and 0.02 <= resistivity <= 0.1 else 0.12
    expected = thurber_density(doping, resistivity)
    assert carrier_density(doping, resistivity) == pytest.approx(expected, rel=tolerance)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.sampled_from("pn"), st.floats(-3.5, 5))
def test_the_permittivity_is_that_of_a_drude_conductivity(doping, decades):
    """ε = ε_Si + iσ(ω)/ε₀ω, with σ(ω) = σ₀/(1 − iωτ) and τ = mσ₀/Ne²."""
    from scipy.constants import c, e, epsilon_0, m_e

    resistivity, wavelengths = 10**decades, np.geomspace(400, 30000, 9)
    sigma, omega = 100 / resistivity, 2e9 * np.pi * c / wavelengths
    tau = {"p": 0.37, "n": 0.27}[doping] * m_e * sigma / (1e6 * carrier_density(doping, resistivity) * e**2)
    carriers = 1j * sigma / (1 - 1j * omega * tau) / (epsilon_0 * omega)
    index = fabkit.refractive_index(Doped(doping=doping, resistivity_ohm_cm=resistivity), wavelengths)
    assert index**2 == pytest.approx(fabkit.refractive_index("Si", wavelengths) ** 2 + carriers, rel=1e-7)
    assert (index.imag >= 0).all()


@pytest.mark.parametrize(
    "name, wavelength, expected, tolerance",
    [
        ("methanol", 589.3, 1.3265, 0.001),  # handbook n_D at 25 °C
        ("MeOH", 589.3, 1.3265, 0.001),
        ("toluene", 589.3, 1.4950, 0.001),  # handbook n_D, at 22 °C
        ("Toluene", 1550, 1.4778, 0.002),  # Kedenburg et al. 2012
        ("BK7", 587.56, 1.51680, 2e-5),  # Schott's n_d, n_F and n_C
        ("N-BK7", 486.13, 1.52238, 2e-5),
        ("nbk7", 656.27, 1.51432, 2e-5),
        ("gold", 659.5, 0.14 + 3.697j, 0.15),  # Johnson and Christy 1972
        ("Au", 1610, 0.56 + 11.21j, 0.35),
    ],
)
def test_published_indices(name, wavelength, expected, tolerance):
    assert fabkit.refractive_index(name, wavelength) == pytest.approx(expected, abs=tolerance)


def test_methanol_has_its_carbon_oxygen_band():
    wavenumbers = np.arange(800.0, 1300)
    k = fabkit.refractive_index("methanol", 1e7 / wavenumbers).imag
    assert wavenumbers[k.argmax()] == pytest.approx(1030, abs=6)


@pytest.mark.parametrize("label", ["p++", "p-type", "p+ type"])
def test_a_wafers_label_gives_its_type(label):
    assert Doped(doping=label, resistivity_ohm_cm=1).doping == "p"


@pytest.mark.parametrize(
    "material, words",
    [
        ({"doping": "p"}, "resistivity_ohm_cm"),
        ({"doping": "P", "resistivity_ohm_cm": 1}, "doping"),
        ({"doping": "p", "resistivity": 1}, "resistivity_ohm_cm"),
        ({"doping": "n", "resistivity_ohm_cm": 0}, "must be between"),
    ],
)
def test_bad_doping_is_refused(material, words):
    with pytest.raises(fabkit.InputError, match=words):
        fabkit.refractive_index(material, 5000)


@pytest.mark.parametrize(
    "host, substrate, longest_nm, warns",
    [
        ("Si", "Si", 1700, False),
        ("Si", "Si", 2500, False),
        ("Si", "Si", 8000, True),
        ("Si", P_PLUS, 8000, True),
        (P_PLUS, "Si", 8000, True),
        (P_PLUS, P_PLUS, 8000, False),
        ("SiO2", 1.0, 8000, False),
    ],
)
def test_unstated_doping_is_named_once_in_the_infrared(host, substrate, longest_nm, warns):
    layer = {"material": {"porosity": 0.6, "mixing": "looyenga", "host": host}, "thickness_nm": 900}
    light = {"wavelength_nm": np.linspace(1200, longest_nm, 12)}
    found = fabkit.solve({"kind": "stack", "substrate": substrate, "layers": [layer], "spectrum": light})
    compared = fabkit.compare(found, fabkit.Measurement(light["wavelength_nm"], found.spectrum.R))
    for result in (found, compared):
        assert [warning["code"] for warning in result["warnings"]].count("free-carriers") == warns


def test_a_fit_finds_a_wafers_resistivity():
    wavelengths = np.linspace(3000, 20000, 60)
    index = fabkit.refractive_index(P_PLUS, wavelengths)
    wafer = {"doping": "p", "resistivity_ohm_cm": {"value": 0.01, "min": 0.001, "max": 0.03}}
    spec = {"kind": "stack", "substrate": wafer, "layers": [], "spectrum": {"wavelength_nm": [3000, 20000]}}
    found = fabkit.fit(spec, fabkit.Measurement(wavelengths, abs((index - 1) / (index + 1)) ** 2))
    assert found.fitted.substrate.resistivity_ohm_cm == pytest.approx(0.005, rel=1e-4)
