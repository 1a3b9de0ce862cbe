import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tmm

from tools.simulate_wafers import WAVELENGTH_NM, on_silicon, write_spectrum

MIRROR = """kind = "stack"
substrate = "Si"
[[layers]]
repeat = 9
layers = [
  {material = {porosity = 0.549, mixing = "looyenga"}, thickness_nm = 66.7},
  {material = {porosity = 0.776, mixing = "looyenga"}, thickness_nm = 116.6},
]
[spectrum]
wavelength_nm = {start = 400, stop = 1000, points = 601}
"""
REFLECTOR = """kind = "reflector"
target = {file = "target.csv"}
profile = {optical_thickness_um = 8, index_min = 1.2, index_max = 1.6, method = "sinusoid-sum"}
"""
FILM = [(0.549, 66.7), (0.776, 116.6)] * 9


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mirror.toml").write_text(MIRROR)
    write_spectrum(Path("dry.csv"), WAVELENGTH_NM, on_silicon(FILM, WAVELENGTH_NM, "looyenga"))


def compare(cli, *words):
    done = cli("compare", *words, "-o", "out", "--json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def test_the_real_mirror_matches_its_stack(cli, samples):
    Path("mirror.toml").write_text(MIRROR + "angle_deg = [5]")
    assert compare(cli, "mirror.toml", samples / "porous-silicon/bragg-mirror.dat")["rms"] <= 0.02


def test_each_spectrum_has_its_own_medium_and_errors(cli):
    wet = on_silicon(FILM, WAVELENGTH_NM, "looyenga", medium=1.36)
    write_spectrum(Path("wet.csv"), WAVELENGTH_NM, wet - 0.02)
    result = compare(cli, "mirror.toml", "dry.csv", "wet.csv", "--medium", "air", "--medium", 1.36)
    assert [one["rms"] for one in result["measurements"]] == pytest.approx([0, 0.02], abs=1e-9)
    assert (result["rms"], result["max_error"]) == pytest.approx((0.02 / np.sqrt(2), 0.02))
    assert {"overlay.png", "residuals.png", "comparison.csv", "inputs/wet.csv"} <= set(result["files"])


def test_the_resolution_blurs_the_simulation(cli):
    offsets = np.linspace(-15, 15, 61)
    shifted = [on_silicon(FILM, WAVELENGTH_NM + offset, "looyenga") for offset in offsets]
    write_spectrum(Path("m.csv"), WAVELENGTH_NM, np.average(shifted, 0, 0.5 ** ((offsets / 3) ** 2)))
    assert compare(cli, "mirror.toml", "m.csv", "--resolution", 6)["max_error"] < 3e-4


def test_transmittance_at_an_angle_is_kept_to_the_specs_range(cli):
    Path("slab.toml").write_text(
        'kind = "stack"\nlayers = [{material = 2, thickness_nm = 900}]\nspectrum.wavelength_nm = [500, 600]'
    )
    rows = [
        f"{nm},{100 * tmm.coh_tmm('p', [1, 2, 1], [np.inf, 900, np.inf], np.radians(40), nm)['T']}"
        for nm in range(480, 621, 10)
    ]
    Path("t.csv").write_text("\n".join(["wavelength_nm,T (%)", *rows]))
    result = compare(cli, "slab.toml", "t.csv", "--angle", 40, "--polarization", "p")
    assert result["rms"] < 1e-10
    assert result["measurements"][0]["points"] == 11


def test_a_moved_run_is_read_from_its_stored_profile(cli):
    Path("target.csv").write_text("wavelength_nm,R\n550,0\n600,0.8\n650,0\n")
    Path("design.toml").write_text(REFLECTOR)
    assert cli("run", "design.toml", "-o", "run").exit_code == 0
    shutil.move("run", "moved")
    Path("target.csv").unlink()
    wavelength_nm, reflected = np.loadtxt("moved/spectrum.csv", delimiter=",", skiprows=1, usecols=(0, 3)).T
    # Without dispersion, a film 1% thicker has the same spectrum at wavelengths 1% longer.
    write_spectrum(Path("thick.csv"), 1.01 * wavelength_nm, reflected)
    result = compare(cli, "moved", "thick.csv")
    center_nm = result["measurements"][0]["simulated_band"]["center_nm"]
    assert result["center_shift_nm"] == pytest.approx(0.01 * center_nm, abs=0.1)

    profile = np.loadtxt("moved/profile.csv", delimiter=",", skiprows=1) * [1.01, 1]
    np.savetxt("moved/profile.csv", profile, delimiter=",", header="thickness_nm,n", comments="")
    assert compare(cli, "moved", "thick.csv")["rms"] < 1e-7
    assert cli("compare", "moved", "thick.csv", "-o", "moved").exit_code == 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--angle 90", "reaches 90°"),
        ("--angle nan", "--angle"),
        ("--angle 0 --angle 5", "given 2 times"),
        ("--cone -1", "--cone"),
        ("--resolution 1e308", "--resolution"),
        ("--resolution 1e-300", "--resolution"),
        ("--polarization x", "--polarization"),
        ("--medium etanol", "ethanol"),
        ("--ambient Ag", "absorbs"),
        ("--range 1200:1500", "fewer than two"),
    ],
)
def test_bad_flags_are_named_and_nothing_is_written(cli, words, cause):
    done = cli("compare", "mirror.toml", "dry.csv", "-o", "out", *words.split())
    assert (done.exit_code, Path("out").exists()) == (2, False)
    assert cause in done.stderr


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        (MIRROR + "angle_deg = [0, 45]", "--angle"),
        ('kind = "lattice"\nlattice = "square"', "period_nm"),
    ],
)
def test_an_unsuitable_spec_is_refused(cli, spec, cause):
    Path("other.toml").write_text(spec)
    done = cli("compare", "other.toml", "dry.csv", "-o", "out")
    assert done.exit_code == 2
    assert cause in done.stderr
