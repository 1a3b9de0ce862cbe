"""The main mode, `max_modes`, warm starts and absorption."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fabkit
from fabkit import InputError, LatticeSpec
from fabkit.solvers.slab.defects.main_mode import priority_order
from tests.crystals.defects.support import DEVICES, holes, rods

BANDS = {"count": 2, "accuracy": 0.01, "points_per_segment": 1}


def l3_in_2d(**defect):
    return LatticeSpec(**holes(period_nm=420, bands=BANDS, defects=[{"kind": "L3", **defect}]))


@pytest.mark.slow
def test_shallow_modes_at_longer_wavelengths_are_not_the_main_one():
    """A separate trial of the method gave 1,548.3 nm and 5.7 million, and shallow modes near 1,585 nm."""
    defect = {"kind": "L3", "shifts": [0.3625, 0.3378, 0.2595, -0.0014, 0.1032], "max_modes": 1}
    spec = LatticeSpec(**holes(3.46**2, 0.25, period_nm=400, slab={"thickness_nm": 220}, defects=[defect]))
    result = fabkit.solve(spec)
    assert [mode.fundamental for mode in result.cavities] == [True]
    assert result.summary.wavelength_nm == pytest.approx(1548.3, abs=1)
    assert result.summary["Q"] == pytest.approx(5.7e6, rel=0.1)
    assert len(result.tables["bands"]["TE_1"]) and "TE_3" not in result.tables["bands"]


@pytest.mark.slow
def test_the_summary_and_the_tuning_pass_over_shallow_modes_when_all_are_solved():
    """Two smaller rods, five periods from an H1, bind modes of longer wavelength than the cavity's own."""
    defect = {"kind": "H1", "sites": [{"column": 5, "scale": 0.6, "mirrored": True}]}
    spec = LatticeSpec(**rods(wavelength_nm=1550, tune="cavity", bands=BANDS, defects=[defect]))
    result = fabkit.solve(spec)
    (main,) = (mode for mode in result.cavities if mode.fundamental)
    assert result.cavities[0].wavelength_nm > 1555
    assert main.wavelength_nm == result.summary.wavelength_nm == pytest.approx(1550, abs=0.1)
    assert (main.parity_x, main.parity_y) == ("even", "even")


@pytest.mark.slow
def test_max_modes_keeps_the_leading_modes_unchanged():
    every = [mode.wavelength_nm for mode in fabkit.solve(l3_in_2d()).cavities]
    for count in (1, 3, 24):
        found = [mode.wavelength_nm for mode in fabkit.solve(l3_in_2d(max_modes=count)).cavities]
        assert found == pytest.approx(every[:count], rel=1e-5)


@given(st.lists(st.tuples(st.floats(0.2, 0.3), st.floats(0.01, 1)), min_size=1, max_size=8))
def test_no_mode_below_the_main_one_is_well_localised(modes):
    frequencies, fractions = np.transpose(modes)
    order = priority_order(False, frequencies, fractions)
    assert sorted(order) == list(range(len(modes)))
    assert (fractions[frequencies < frequencies[order[0]]] < fractions[order[0]]).all()


@pytest.mark.parametrize("max_modes", [1, pytest.param(None, marks=pytest.mark.slow)])
def test_a_warm_start_gives_the_result_of_a_fresh_solve(max_modes):
    start = fabkit.solve(l3_in_2d(shifts=[0.1], max_modes=max_modes))
    spec = l3_in_2d(shifts=[0.15], max_modes=max_modes)
    warm, fresh = fabkit.solve(spec, start=start), fabkit.solve(spec)
    assert warm.summary.wavelength_nm == pytest.approx(fresh.summary.wavelength_nm, abs=0.02)
    assert abs(warm.summary.wavelength_nm - start.summary.wavelength_nm) > 1
    assert len(warm.cavities) == len(fresh.cavities)


@pytest.mark.slow
def test_a_warm_start_follows_its_mode_across_a_crossing():
    """Shifting the holes on the x axis splits an H1's two dipoles, in either order."""

    def h1(shift):
        site = {"column": 1, "shift_x": shift, "mirrored": True}
        return LatticeSpec(**holes(period_nm=420, bands=BANDS, defects=[{"kind": "H1", "sites": [site]}]))

    def parity(result):
        return next(mode.parity_x for mode in result.cavities if mode.fundamental)

    start = fabkit.solve(h1(0.05))
    followed = fabkit.solve(h1(-0.05), start=start)
    assert parity(followed) == parity(start) != parity(fabkit.solve(h1(-0.05)))
    assert "mode-followed" in [notice.code for notice in followed.warnings]


def test_a_start_that_cannot_be_used_is_refused():
    start = fabkit.solve(l3_in_2d(max_modes=1))
    with pytest.raises(InputError, match="start must be"):
        fabkit.solve(l3_in_2d(), start=start.summary)
    with pytest.raises(InputError, match="Leave it out"):
        fabkit.solve(LatticeSpec(**rods()), start=start)


@pytest.mark.parametrize(
    "keys", [{"defects": [{"kind": "W1", "max_modes": 1}]}, {"defects": [{"kind": "H1", "max_modes": 0}]}]
)
def test_max_modes_needs_a_cavity_and_a_count(keys):
    with pytest.raises(InputError, match="max_modes"):
        LatticeSpec(**rods(**keys))


def test_a_uniform_loss_tangent_is_the_absorptive_loss():
    """If every ε is multiplied by 1 + iδ, every frequency is divided by its root, so 1/Q = δ."""
    shapes = [{"shape": "circle", "radius": 0.29, "material": {"n": 1.2, "k": 1.2e-4}}]
    spec = l3_in_2d(max_modes=1).replace(
        background_epsilon=1, background={"n": 3.4, "k": 3.4e-4}, shapes=shapes
    )
    assert fabkit.solve(spec).summary["Q_absorption"] == pytest.approx(5000, rel=0.01)


@pytest.mark.slow
def test_absorption_counts_toward_q():
    spec = LatticeSpec(**DEVICES["L3"]["spec"]).replace(
        background_epsilon=1, background={"n": 3.4, "k": 1e-3}, **{"defects.0.max_modes": 1}
    )
    result = fabkit.solve(spec)
    (mode,) = result.cavities
    assert 1700 < mode.Q_absorption < 1700 / 0.9  # n / 2k, and over 90% of the energy lies in the solid
    assert mode.Q_radiation == pytest.approx(DEVICES["L3"]["Q"], rel=0.1)
    assert 1 / result.summary["Q"] == pytest.approx(1 / mode.Q_radiation + 1 / mode.Q_absorption)
