"""Rough faces, and a thickness that varies over the spot."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fabkit
from fabkit import InputError
from tests.solvers.tmm.plain import airy_response, looyenga_silicon

WAVELENGTHS = np.linspace(450, 900, 31)


def spectrum(layers, wavelengths=WAVELENGTHS, angle_deg=0, polarization="s", **keys):
    light = {"wavelength_nm": list(wavelengths), "angle_deg": angle_deg, "polarization": polarization}
    return fabkit.solve({"kind": "stack", "layers": layers, "spectrum": light, **keys}).spectrum


def layer(material, thickness_nm, roughness_nm=0, **keys):
    return {"material": material, "thickness_nm": thickness_nm, "roughness_nm": roughness_nm, **keys}


@pytest.mark.parametrize("substrate, error", [(1.5, 1e-12), ("Si", 1e-4), ("Ag", 0.02)])
@pytest.mark.parametrize("angle_deg, polarization", [(0, "s"), (50, "p")])
def test_a_rough_surface_follows_bennett_and_porteus(substrate, error, angle_deg, polarization):
    rough, smooth = (
        spectrum([layer(1, 0, rms)], WAVELENGTHS, angle_deg, polarization, substrate=substrate).R
        for rms in (20, 0)
    )
    kept = np.exp(-((4 * np.pi * 20 * np.cos(np.radians(angle_deg)) / WAVELENGTHS) ** 2))
    assert rough / smooth == pytest.approx(kept, rel=error)


def test_a_rough_lower_face_damps_the_fringes_as_its_mean_echo():
    n, depth, rms, below = 1.3, 3000, 19, 3.8
    heights, weights = np.polynomial.hermite_e.hermegauss(30)
    trip = np.exp(4j * np.pi * n * (depth + rms * heights[:, None]) / WAVELENGTHS)
    echo, top = weights @ trip / weights.sum() * (n - below) / (n + below), (1 - n) / (1 + n)
    found = spectrum([layer(n, depth, rms)], substrate=below).R
    assert found == pytest.approx(abs((top + echo) / (1 + top * echo)) ** 2, abs=1e-12)


def test_a_rough_face_between_like_media_transmits_all():
    assert pytest.approx(1) == spectrum([layer(1.5, 100, 50)], ambient=1.5, substrate=1.5).T


def test_rough_repeats_equal_their_layers_written_out():
    pair = [layer(2.2, 70, 6), {"repeat": 2, "layers": [layer(1.4, 50), layer("Si", 20, 9)]}]
    flat = [pair[0], *pair[1]["layers"] * 2] * 3
    wafer = layer("SiO2", 1e6, 30, coherent=False)
    grouped, written = (
        spectrum([*film, wafer, layer(2, 80, 5)], angle_deg=30, polarization="p")
        for film in ([{"repeat": 3, "layers": pair}], flat)
    )
    assert pytest.approx(written.R, abs=1e-12) == grouped.R
    assert pytest.approx(written.T, abs=1e-12) == grouped.T


def test_a_rough_film_transmits_alike_from_both_sides():
    down = spectrum([layer(1, 0, 12), layer(2, 300, 25), layer(1.5, 1e6, coherent=False)])
    up = spectrum([layer(1.5, 1e6, 25, coherent=False), layer(2, 300, 12)])
    assert pytest.approx(up.T, abs=1e-12) == down.T


MEDIA = st.sampled_from([1.0, 1.4, 3.5, "Si", "Ag", "Al", {"n": 2, "k": 0.5}])


@given(
    st.lists(
        st.tuples(MEDIA, st.sampled_from([0, 1, 10, 300]), st.sampled_from([0, 3, 40, 900])), max_size=4
    ),
    MEDIA,
    st.sampled_from([1.0, 1.4, 2.0]),
    st.sampled_from([0, 30, 45, 80]),
)
def test_roughness_never_gives_gain(layers, substrate, ambient, angle_deg):
    found = spectrum(
        [layer(*one) for one in layers],
        WAVELENGTHS,
        angle_deg,
        ["s", "p"],
        ambient=ambient,
        substrate=substrate,
    )
    assert (found.R + found.T <= 1 + 1e-7).all()


def gaussian_mean(solve, spread, points=4001):
    deviations = np.linspace(-6, 6, points)
    weights = np.exp(-(deviations**2) / 2)
    return weights @ solve(1 + spread * deviations[:, None]) / weights.sum()


@pytest.mark.parametrize("spread, depth", [(0.002, 3000), (0.02, 3000), (0.05, 20_000)])
def test_a_spread_is_the_mean_over_thicknesses(spread, depth):
    n = looyenga_silicon(0.7, WAVELENGTHS)
    film = [layer({"porosity": 0.7, "mixing": "looyenga"}, depth)]
    found = spectrum(film, angle_deg=20, polarization="p", substrate=3.7, thickness_spread=spread)
    for name in "RT":
        mean = gaussian_mean(
            lambda s, name=name: airy_response([n], [depth * s], WAVELENGTHS, 1, 3.7, 20, "p")[name], spread
        )
        assert getattr(found, name) == pytest.approx(mean, abs=1e-5)


def test_a_spread_broadens_a_narrow_resonance():
    n, wavelengths = [2.4, 1.4] * 6 + [2.4, 2.4] + [1.4, 2.4] * 6, np.linspace(790, 810, 21)
    cavity = {"form": "microcavity", "wavelength_nm": 800, "pairs": 6, "high": 2.4, "low": 1.4}
    mean = gaussian_mean(lambda s: airy_response(n, [200 / one * s for one in n], wavelengths)["T"], 0.005)
    assert pytest.approx(mean, abs=1e-5) == spectrum([cavity], wavelengths, thickness_spread=0.005).T


def test_a_spread_leaves_wafers_and_roughness_as_they_are():
    def film(depth):
        return [layer(1.6, depth, 30), layer({"n": 1.5, "k": 1e-4}, 1e6, coherent=False)]

    heights, weights = np.polynomial.hermite_e.hermegauss(12)
    mean = weights @ [spectrum(film(100 * (1 + 0.1 * height))).T for height in heights] / weights.sum()
    assert pytest.approx(mean, abs=1e-6) == spectrum(film(100), thickness_spread=0.1).T


def test_a_spread_in_percent_or_over_a_coherent_wafer_is_refused():
    with pytest.raises(InputError, match=r"2% is 0\.02"):
        spectrum([layer(2, 100)], thickness_spread=2)
    with pytest.raises(InputError, match="coherent = false"):
        spectrum([layer(1.5, 1e7)], thickness_spread=0.01)


def test_a_fit_finds_roughness_and_spread():
    wavelengths = np.linspace(450, 900, 150)
    heights, weights = np.polynomial.hermite_e.hermegauss(20)
    phase = 4 * np.pi * 1.4 / wavelengths
    echo = -2.3 / 5.1 * np.exp(1j * phase * 2000 * (1 + 0.01 * heights[:, None]) - (phase * 15) ** 2 / 2)
    measured = weights @ abs((echo - 1 / 6) / (1 - echo / 6)) ** 2 / weights.sum()
    spec = {
        "kind": "stack",
        "substrate": 3.7,
        "layers": [layer(1.4, 2000, {"value": 0, "min": 0, "max": 50})],
        "thickness_spread": {"value": 0, "min": 0, "max": 0.03},
        "spectrum": {"wavelength_nm": [450, 900]},
    }
    fitted = fabkit.fit(spec, fabkit.Measurement(wavelengths, measured))
    assert [one.value for one in fitted.parameters] == pytest.approx([15, 0.01], rel=0.01)


def test_a_recipe_says_that_its_faces_are_smooth():
    spec = {
        "kind": "stack",
        "layers": [layer(1.5, 500, 10)],
        "spectrum": {"wavelength_nm": [600]},
        "etch": {"process": "as-etched"},
    }
    assert "roughness-ignored" in [notice.code for notice in fabkit.solve(spec).warnings]
