import numpy as np
import pytest

import fabkit
from fabkit.films.graded import MaterialFamily
from fabkit.spec.material import Porous
from tests.solvers.tmm.plain import airy, looyenga_silicon


def reflectance(layers, wavelengths, **keys):
    spec = {"kind": "stack", "layers": layers, "spectrum": {"wavelength_nm": list(wavelengths)}, **keys}
    return fabkit.solve(spec).spectrum.R


def porous(porosity):
    return {"porosity": float(porosity), "mixing": "looyenga"}


@pytest.mark.parametrize("top, ratio", [("high", 2 / 1.5), ("low", 1.5 / 2)])
def test_bragg_mirror_at_its_design_wavelength(top, ratio):
    mirror = {"form": "bragg", "wavelength_nm": 600, "pairs": 5, "high": 2, "low": 1.5, "top": top}
    admittance = 3 * ratio**10
    assert reflectance([mirror], [600], substrate=3)[0] == pytest.approx(
        ((1 - admittance) / (1 + admittance)) ** 2
    )


def test_a_microcavity_vanishes_at_resonance():
    cavity = {"form": "microcavity", "wavelength_nm": 800, "pairs": 8, "high": 2.4, "low": 1.4}
    resonant, beside = reflectance([cavity], [800, 830], substrate=1.5)
    assert resonant == pytest.approx(0.04)
    assert beside > 0.99


@pytest.mark.parametrize(
    "apodization, mean", [("none", 1), ("hann", 0.5), ("quintic", 0.75), ("gaussian", 0.4166)]
)
def test_rugates_follow_coupled_mode_theory(apodization, mean):
    rugate = {"form": "rugate", "wavelength_nm": 500, "periods": 100, "high": 1.51, "low": 1.49}
    found = reflectance([rugate | {"apodization": apodization}], [500], ambient=1.5, substrate=1.5)
    assert found[0] == pytest.approx(
        np.tanh(np.pi / 2 * 100 * 0.01 / 1.5 * mean * np.sinc(1 / 16)) ** 2, abs=1e-3
    )


@pytest.mark.parametrize("low", [porous(0.75), "SiO2"])
def test_a_dispersive_rugate_peaks_at_its_design_wavelength(low):
    high = porous(0.7) if low != "SiO2" else "Al2O3"
    rugate = {"form": "rugate", "wavelength_nm": 900, "periods": 30, "high": high, "low": low}
    wavelengths = np.arange(850.0, 950)
    found = reflectance([rugate], wavelengths, ambient=1.55, substrate=1.55)
    assert wavelengths[found.argmax()] == pytest.approx(900, abs=2)


def test_many_porosities_among_other_materials():
    wavelengths, porosity = np.linspace(400, 900, 30), np.random.default_rng(0).uniform(0.3, 0.9, 200)
    layers = [{"material": porous(p), "thickness_nm": 15} for p in porosity]
    index = [looyenga_silicon(p, wavelengths) for p in porosity]
    layers[50]["material"], index[50] = {"n": 2, "k": 0.3}, 2 + 0.3j
    layers[90]["material"], index[90] = "Si", looyenga_silicon(0, wavelengths)
    found = reflectance([{"repeat": 3, "layers": layers}], wavelengths)
    np.testing.assert_allclose(found, airy(index * 3, [15] * 600, wavelengths), atol=1e-7)


def test_a_pile_of_plates_follows_stokes():
    plates = [{"material": n, "thickness_nm": 1e6, "coherent": False} for n in (1.5, 1.0)]
    assert reflectance([{"repeat": 4, "layers": plates}], [600])[0] == pytest.approx(
        8 * 0.04 / (1 + 7 * 0.04)
    )


def test_a_thin_metal_cannot_be_incoherent():
    with pytest.raises(fabkit.InputError, match="Make it coherent"):
        reflectance([{"material": "Ag", "thickness_nm": 5, "coherent": False}], [600])


@pytest.mark.parametrize("count, depth, words", [(1, 10, "nested deeper"), (10**6, 3, "The limits are")])
def test_runaway_groups_are_refused(count, depth, words):
    layers = [{"material": 1.5, "thickness_nm": 10}]
    for _ in range(depth):
        layers = [{"repeat": count, "layers": layers}]
    with pytest.raises(fabkit.InputError, match=words):
        reflectance(layers, [600])


def test_a_film_turns_an_index_back_into_its_porosity():
    porosity = np.linspace(0.05, 0.99, 30)
    index = looyenga_silicon(porosity, np.array([600.0])).real
    assert MaterialFamily(600, Porous(**porous(1))).level(index) == pytest.approx(porosity, abs=1e-11)
