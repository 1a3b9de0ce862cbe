"""A stack's targets, against the `tmm` package and closed forms."""

import numpy as np
import pytest
import tmm

import fabkit

BAND = {"shape": "flat", "from_nm": 450, "to_nm": 700, "peak": 0}
QUARTER_WAVE = [{"material": 1.38, "thickness_nm": 100}]


def coating(**keys):
    return fabkit.StackSpec(**{"substrate": 1.52, "layers": QUARTER_WAVE} | keys)


def reference(indices, thicknesses, quantity="R", angle_deg=0, polarization="s"):
    """R or T from 450 to 700 nm on glass, at the nodes of a Gauss–Legendre rule, and the rule's weights."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    n, d = [1, *indices, 1.52], [np.inf, *thicknesses, np.inf]
    solved = [tmm.coh_tmm(polarization, n, d, np.radians(angle_deg), 575 + 125 * node) for node in nodes]
    return np.array([one[quantity] for one in solved]), weights / 2


def test_the_rms_is_the_weighted_error_of_each_target_in_its_own_light():
    oblique = {"quantity": "T", "peak": 1, "angle_deg": 50, "polarization": "p", "weight": 3}
    result = fabkit.solve(coating(targets=[BAND, BAND | oblique], spectrum={"wavelength_nm": 900}))
    (reflected, weights), (passed, _) = reference([1.38], [100]), reference([1.38], [100], "T", 50, "p")
    squares = np.array([weights @ reflected**2, weights @ (1 - passed) ** 2])
    assert [target.rms for target in result.targets] == pytest.approx(np.sqrt(squares), rel=1e-4)
    assert result.summary.rms == result.rms == pytest.approx(np.sqrt(squares @ [0.25, 0.75]), rel=1e-4)


def test_the_fringes_of_a_thick_layer_are_resolved():
    """Over many fringes, the R of a slab with a low finesse is close to 2r²(1 − cos δ)."""
    result = fabkit.solve(coating(substrate=1, layers=[{"material": 1.02, "thickness_nm": 3e5}], target=BAND))
    assert result.rms == pytest.approx(2 * (0.02 / 2.02) ** 2 * np.sqrt(1.5), rel=2e-3)


@pytest.mark.parametrize(
    ("target", "band"),
    [
        (BAND, (450, 700)),
        ({"lines_nm": [500, 600], "width_nm": [10, 20]}, (480, 640)),
        ({"wavelength_nm": [400, 800], "values": [0, 1], "to_nm": 600}, (400, 600)),
    ],
)
def test_the_spectrum_defaults_to_the_band_and_shows_the_target(target, band):
    result = fabkit.solve(coating(target=target))
    assert tuple(result.spectrum.wavelength_nm[[0, -1]]) == band
    assert (result.targets[0].from_nm, result.targets[0].to_nm) == band
    chart = result._origin.presentation.sections()[0].blocks[0]
    assert chart.series[-1].label == "target"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, r"^spectrum: this is required. Add \[spectrum\]"),
        ({"target": BAND, "targets": [BAND]}, "give either"),
        ({"targets": [BAND | {"to_nm": 400}]}, "^targets.0: from_nm"),
        (
            {"substrate": "BK7", "targets": [BAND | {"to_nm": 9000}], "spectrum": {"wavelength_nm": 500}},
            "^targets.0: substrate",
        ),
    ],
)
def test_bad_targets_are_refused(keys, message):
    with pytest.raises(fabkit.InputError, match=message):
        fabkit.solve(coating(**keys))


def free(value, low, high):
    return {"value": value, "min": low, "max": high}


def test_a_single_layer_becomes_the_quarter_wave_of_the_mean_index_from_a_higher_order():
    layers = [{"material": free(1.7, 1.1, 2), "thickness_nm": free(400, 10, 600)}]
    spec = coating(layers=layers, target=BAND | {"from_nm": 545, "to_nm": 555})
    assert [notice.code for notice in fabkit.solve(spec).warnings] == ["targets-not-optimized"]
    result = fabkit.solve(spec.replace(optimize={"minimize": "rms", "budget": {"evaluations": 400}}))
    found = [one.after for one in result.optimization.parameters]
    assert found == pytest.approx([np.sqrt(1.52), 550 / 4 / np.sqrt(1.52)], rel=1e-3)
    assert result.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize(("start_nm", "objective"), [(20, "rms"), (80, "rms"), (200, "rms"), (150, "R_mean")])
def test_four_layers_reflect_under_a_tenth_of_a_percent_from_any_start(start_nm, objective):
    indices = [1.38, 2.1] * 2
    layers = [{"material": n, "thickness_nm": free(start_nm, 5, 250)} for n in indices]
    result = fabkit.solve(coating(layers=layers, target=BAND, optimize={"minimize": objective}))
    reflected, weights = reference(indices, [one.after for one in result.optimization.parameters])
    assert weights @ reflected < 0.001


@pytest.mark.slow
def test_a_limit_holds_although_the_global_search_ignores_it():
    layers = [{"material": n, "thickness_nm": free(80, 5, 250)} for n in [1.38, 2.1] * 2]
    goal = {"minimize": "rms", "limits": {"depth_um": {"max": 0.2}}}
    result = fabkit.solve(coating(layers=layers, target=BAND, optimize=goal))
    assert result.depth_um <= 0.2 and result.rms < 0.01
