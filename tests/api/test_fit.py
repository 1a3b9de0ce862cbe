import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import fabkit
from tools.simulate_wafers import WAVELENGTH_NM, airy, on_silicon, write_spectrum


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def free(truth, offset, most=np.inf, **keys):
    high = min(1.3 * truth, most)
    return {"value": min(truth * (1 + offset), high), "min": 0.7 * truth, "max": high, **keys}


def porous(porosity, thickness_nm):
    return {"material": {"porosity": porosity, "mixing": "looyenga"}, "thickness_nm": thickness_nm}


def write_stack(layers, substrate="Si", band=(450, 1000), angle_deg=0):
    light = {"wavelength_nm": list(band), "angle_deg": angle_deg}
    Path("stack.toml").write_text(
        tomli_w.dumps({"kind": "stack", "substrate": substrate, "layers": layers, "spectrum": light})
    )


def fit(cli, *words):
    done = cli("fit", *words, "-o", "out", "--json")
    assert done.exit_code == 0, done.stderr
    result = json.loads(done.stdout)
    return result, {one["path"]: one["value"] for one in result["parameters"]}


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


@pytest.mark.slow
def test_the_real_mirror(cli, samples):
    pair = [
        porous(free(0.549, 0.15), free(66.7, -0.15)),
        porous(free(0.776, -0.15, 0.99), free(116.6, -0.15)),
    ]
    write_stack([{"repeat": 9, "layers": pair}], band=(400, 1000), angle_deg=5)
    result, values = fit(cli, "stack.toml", samples / "porous-silicon/bragg-mirror.dat")
    expected = {
        "layers.0.layers.0.material.porosity": 0.549,
        "layers.0.layers.0.thickness_nm": 66.7,
        "layers.0.layers.1.material.porosity": 0.776,
        "layers.0.layers.1.thickness_nm": 116.6,
    }
    assert values == pytest.approx(expected, rel=0.02)
    assert result["rms"] <= 1.05 * 0.016
    assert "residuals-correlated" in codes(result)


def test_the_real_single_layer(cli, samples):
    write_stack([porous(free(0.864, -0.15, 0.99), free(3382, 0.15))], band=(450, 900), angle_deg=5)
    files = samples / "porous-silicon"
    reference = "--reference", files / "single-layer-reference.txt", "--reference-material", "Si"
    result, values = fit(cli, "stack.toml", files / "single-layer.txt", *reference)
    assert list(values.values()) == pytest.approx([0.864, 3382], rel=0.02)
    assert result["rms"] <= 1.05 * 0.030


def test_air_and_liquid_are_fitted_together_each_with_its_scale(cli):
    for seed, (name, medium, scale) in enumerate([("dry", 1, 0.9), ("wet", 1.36, 1.1)]):
        reflected = scale * on_silicon([(0.7, 1800)], WAVELENGTH_NM, "looyenga", medium)
        write_spectrum(Path(f"{name}.csv"), WAVELENGTH_NM, reflected, 0.003, seed)
    write_stack([porous(free(0.7, 0.15), free(1800, -0.15))])
    _, values = fit(cli, "stack.toml", "dry.csv", "wet.csv", "--medium", 1, "--medium", 1.36, "--free-scale")
    assert list(values.values()) == pytest.approx([0.7, 1800, 0.9, 1.1], rel=0.005)


def test_one_name_is_one_parameter_and_the_fitted_stack_runs_elsewhere(cli):
    Path("glass.csv").write_text("wavelength_nm,n,k\n400,1.5,0\n1100,1.5,0\n")
    clean = airy([1, 2.3, 1.4, 2.3, 1.5], [210, 100, 210], WAVELENGTH_NM)
    write_spectrum(Path("m.csv"), WAVELENGTH_NM, clean)
    outer = {"material": 2.3, "thickness_nm": free(210, 0.15, name="outer")}
    write_stack([outer, {"material": 1.4, "thickness_nm": 100}, outer], {"file": "glass.csv"})
    _, values = fit(cli, "stack.toml", "m.csv")
    assert values == pytest.approx({"layers.0.thickness_nm": 210})
    Path("glass.csv").unlink()
    shutil.move("out", "moved")
    spectrum = fabkit.solve("moved/fitted.toml").spectrum
    assert spectrum["R"] == pytest.approx(clean[[0, -1]], abs=1e-6)


def test_a_bound_and_numbers_that_trade_are_reported(cli):
    write_spectrum(Path("m.csv"), WAVELENGTH_NM, airy([1, 2.0, 1.5], [300], WAVELENGTH_NM), 0.002)
    index = {"value": 1.9, "min": 1.8, "max": 1.99, "name": "n"}
    write_stack([{"material": index, "thickness_nm": free(part, 0.1)} for part in (100, 200)], 1.5)
    result, values = fit(cli, "stack.toml", "m.csv")
    assert values["layers.0.material"] == pytest.approx(1.99)
    assert [one["stderr"] is None for one in result["parameters"]] == [False, True, True]
    assert (codes(result).count("bound-hit"), codes(result).count("parameter-not-fixed")) == (1, 2)


def test_a_wrong_model_is_called_a_poor_fit(cli):
    write_spectrum(Path("m.csv"), WAVELENGTH_NM, airy([1, 2.0, 1.5], [3000], WAVELENGTH_NM), 0.002)
    write_stack([{"material": 2.0, "thickness_nm": free(300, 0)}], 1.5)
    assert "poor-fit" in codes(fit(cli, "stack.toml", "m.csv")[0])


@pytest.mark.parametrize(
    ("thicknesses", "cause"),
    [
        ([100], "nothing to fit"),
        ([free(100, 0, name="d"), free(900, 0, name="d")], "share the name"),
        ([free(9, 0)] * 61, "limit of 60"),
    ],
)
def test_a_spec_that_cannot_be_fitted_is_refused(cli, thicknesses, cause):
    write_spectrum(Path("m.csv"), WAVELENGTH_NM, 0 * WAVELENGTH_NM + 0.3)
    write_stack([{"material": 2.0, "thickness_nm": thickness} for thickness in thicknesses])
    done = cli("fit", "stack.toml", "m.csv", "-o", "out")
    assert (done.exit_code, Path("out").exists()) == (2, False)
    assert cause in done.stderr


@pytest.mark.slow
def test_a_designed_profile_gives_the_errors_of_its_etch(cli):
    design = {
        "kind": "reflector",
        "target": {"shape": "triangle", "from_nm": 550, "to_nm": 700},
        "profile": {
            "optical_thickness_um": 8,
            "layer_optical_nm": 40,
            "index_min": 1.3,
            "index_max": 1.7,
            "method": "sinusoid-sum",
        },
    }
    profile = fabkit.run(design, "run").profile
    deepening = (np.cumsum(profile.thickness_nm) - profile.thickness_nm / 2) / profile.thickness_nm.sum()
    index = profile.n + 0.02 - 0.03 * deepening
    write_spectrum(
        Path("m.csv"), WAVELENGTH_NM, airy([1, *index, 1], 1.06 * profile.thickness_nm, WAVELENGTH_NM), 0.002
    )
    result, values = fit(cli, "run", "m.csv")
    expected = {"rate_scale": 1.06, "index_offset": 0.02, "rate_drift": 0, "index_drift": -0.03 / 1.06}
    assert {key: values[key] for key in expected} == pytest.approx(expected, abs=0.004)
    assert "process.toml" not in result["files"]
    again = json.loads(cli("compare", "out", "m.csv", "-o", "again", "--json").stdout)
    assert again["rms"] == pytest.approx(result["rms"], rel=1e-3)
