"""Designs for the film as it is made and used: filled pores, a blurred front, and the errors of its etch."""

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import fabkit
from fabkit.etch.calibration import Calibration
from fabkit.etch.tolerances import error_sensitivity
from fabkit.films.graded import GradedFilm
from fabkit.models import Process
from tests.etch.support import codes, rms
from tests.films.design.support import BARCODE, CELL, ROWS, across, bruggeman, etched, messages, optics

IN_WATER = {"target": BARCODE, "ambient": "water", "substrate": "Si"}
BLURRED = CELL | {"blur_nm": 10}


def test_a_barcode_for_water_has_its_lines_there_and_the_dry_calibrations_currents(tmp_path):
    result = fabkit.solve(etched(30, iterations=20, pores="water") | IN_WATER)
    wavelength = np.arange(550, 850.0)
    found = optics(result.profile, wavelength, "water", "Si", pores="water")["R"]
    assert (wavelength[::100] + found.reshape(3, -1).argmax(axis=1)) == pytest.approx([600, 700, 800], abs=1)
    assert "dry-pores" not in codes(result)
    current, porosity, rate = (np.array(column) for column in zip(*ROWS, strict=True))
    given = result.recipe.current_density_ma_cm2
    np.testing.assert_allclose(
        PchipInterpolator(current, porosity)(given), result.profile.porosity, atol=1e-9
    )
    depth = PchipInterpolator(current, rate)(given) * result.recipe.duration_s
    np.testing.assert_allclose(depth, result.profile.thickness_nm, rtol=1e-6)
    assert fabkit.compare(result, fabkit.Measurement(wavelength, found, quantity="reflectance")).rms < 1e-5


@pytest.mark.parametrize(
    "keys, pores, warned",
    [
        ({}, {}, True),
        ({"ambient": 1.36}, {}, True),
        ({"ambient": "SiO2"}, {}, False),
        ({}, {"pores": "air"}, False),
    ],
)
def test_a_liquid_over_a_reflectors_dry_pores_is_warned_of(keys, pores, warned):
    result = fabkit.solve(etched(1, method="sinusoid-sum", **pores) | IN_WATER | keys)
    assert ("profile.pores" in messages(result).get("dry-pores", "")) == warned


POROUS = {"porosity": 0.6, "mixing": "bruggeman"}


@pytest.mark.parametrize(
    "material, keys, warned",
    [
        (POROUS, {}, True),
        (POROUS, {"ambient": "air"}, False),
        (POROUS | {"pores": "ethanol"}, {}, False),
        (POROUS | {"pores": "air"}, {}, False),
        (1.8, {}, False),
        (1.8, {"etch": {"process": CELL}}, True),
    ],
)
@pytest.mark.parametrize("form", ["bragg", "rugate"])
def test_a_liquid_over_a_stacks_dry_pores_is_warned_of(form, material, keys, warned):
    low = material | {"porosity": 0.7} if isinstance(material, dict) else 1.6
    count = {"pairs" if form == "bragg" else "periods": 2}
    layers = [{"form": form, "wavelength_nm": 700, "high": material, "low": low, **count}]
    spec = {"kind": "stack", "ambient": "ethanol", "layers": layers, "spectrum": {"wavelength_nm": 700}}
    assert ("dry-pores" in codes(fabkit.solve(spec | keys))) == warned


@pytest.mark.parametrize(
    "process, pores, words",
    [("low-index", "water", "calibrated by porosity"), (CELL, 5, "below that of the film's skeleton")],
)
def test_pores_that_cannot_be_filled_are_refused(process, pores, words):
    with pytest.raises(fabkit.InputError, match=words):
        fabkit.solve(etched(1, process, pores=pores) | IN_WATER)


@pytest.mark.parametrize("errors", [[0, 0, 1e-4, 0], [0, 0, 0, 1e-4]])
def test_an_error_in_the_dry_index_moves_a_filled_film_as_its_porosity_would(errors):
    porosity, at_nm = np.linspace(0.4, 0.8, 4001), np.array([700.0])
    dry, wet = (bruggeman(porosity, at_nm, pores)[:, 0].real for pores in (1.0, 1.33))
    film = GradedFilm(Calibration(Process(**CELL), 700, 1.33).family, wet[[2000]], np.array([100.0]))
    change = error_sensitivity(film).distortion(np.array(errors))
    in_dry = errors[2] + errors[3] / 2 * (dry[2000] - 1)
    expected = np.interp(dry[2000] + in_dry, dry[::-1], wet[::-1]) - wet[2000]
    assert (change.gain - 1) * film.index + change.offset == pytest.approx([expected], rel=1e-3)


def test_a_design_for_a_blur_keeps_its_rms_under_an_independent_one():
    wavelength, target = (
        across(520, 700, 100),
        {"shape": "triangle", "from_nm": 520, "to_nm": 700, "peak": 0.7},
    )
    wanted = np.interp(wavelength, [520, 610, 700], [0, 0.7, 0])
    aware, unaware = (
        fabkit.solve(etched(6, process, iterations=40) | {"target": target, "substrate": "Si"})
        for process in (BLURRED, CELL)
    )
    kept, lost = (
        rms(optics(result.profile, wavelength, substrate="Si", blur=(10, 1))["R"], wanted)
        for result in (aware, unaware)
    )
    assert kept == pytest.approx(aware.rms, abs=5e-4)
    assert kept < unaware.rms + 0.003 < lost - 0.02


def test_tolerances_judge_each_target_in_its_own_light_filled_and_blurred():
    targets = [
        {"shape": "flat", "from_nm": 700, "to_nm": 800, "peak": 0.5, "angle_deg": 40, "polarization": "p"},
        {"shape": "flat", "from_nm": 1000, "to_nm": 1100, "peak": 0.9, "quantity": "T", "weight": 3},
    ]
    spec = etched(2, BLURRED, layer_optical_nm=50, iterations=5, pores=1.33)
    result = fabkit.solve(spec | {"targets": targets, "tolerances": {"rate": 1e-9, "draws": 2}})
    band, squares = result.tolerance_band, []
    for target in targets:
        light = {
            "angle_deg": target.get("angle_deg", 0),
            "polarization": target.get("polarization", "unpolarized"),
        }
        rows = (band.angle_deg == light["angle_deg"]) & (band.polarization == light["polarization"])
        rows &= (band.wavelength_nm >= target["from_nm"]) & (band.wavelength_nm <= target["to_nm"])
        quantity = target.get("quantity", "R")
        found = optics(result.profile, band.wavelength_nm[rows], pores=1.33, blur=(10, 1), **light)[quantity]
        np.testing.assert_allclose(getattr(band, f"{quantity}_p50")[rows], found, atol=2e-3)
        squares.append(np.mean((found - target["peak"]) ** 2))
    assert result.tolerances.mean_rms == pytest.approx(np.sqrt(np.average(squares, weights=[1, 3])), abs=1e-3)
