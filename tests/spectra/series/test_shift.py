import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabkit.spectra.series.shift import FringeFollower
from tools.simulate_series import LAYER, counts, filled, fourier_peak_nm, lamp, round_trip_nm

GRID_NM = np.linspace(500, 950, 900)
DOUBLE = [(0.8, 2800.0), (0.62, 3600.0)]


def follow(spectra, grid_nm=GRID_NM):
    follower = FringeFollower(is_range_given=True)
    return follower, [follower.read(grid_nm, one) for one in spectra]


def column(readings, heading="shift_nm"):
    return np.array([one.values.get(heading, np.nan) for one in readings])


def cosine(path_nm, phase=0.0):
    return lamp(GRID_NM) * (1 + 0.3 * np.cos(2 * np.pi * path_nm / GRID_NM + phase))


@settings(max_examples=15)
@given(st.floats(5000, 60_000), st.floats(-0.2, 0.3), st.floats(0, 6.28))
def test_without_dispersion_any_jump_is_exact(path_nm, growth, phase):
    jump_nm = growth * min(path_nm, 15_000)
    _, readings = follow([cosine(path_nm, phase), cosine(path_nm + jump_nm, phase)])
    assert column(readings, "fringe_2nl_nm") == pytest.approx([path_nm, path_nm + jump_nm], rel=2e-3)
    assert column(readings) == pytest.approx([0, jump_nm], abs=1.5)


def test_the_shift_scatters_under_a_quarter_as_much_as_the_fourier_peak():
    pores = np.linspace(1.333, 1.343, 60)
    spectra = list(counts(GRID_NM, pores, noise=300))
    follower, readings = follow(spectra)
    true = np.array([round_trip_nm(LAYER, follower.result_keys["shift_at_nm"], index) for index in pores])
    fourier = np.array([fourier_peak_nm(GRID_NM, one) for one in spectra])
    scatter = np.std(column(readings) - true)
    assert scatter < np.std(fourier - np.polyval(np.polyfit(true, fourier, 1), true)) / 4
    assert np.median(column(readings, "shift_stderr_nm")) == pytest.approx(scatter, rel=0.4)
    assert column(readings, "fringe_2nl_nm") == pytest.approx(fourier, rel=0.01)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ((LAYER, 1.0), (LAYER, 1.36)),
        (([(0.8, 9000.0)], 1.33), ([(0.8, 9000.0)], 1.0)),
        (([(0.8, 1400.0)], 1.0), ([(0.8, 1400.0)], 1.33)),
        # The spacing of these fringes overstates the jump by most of a fringe.
        (([(0.5, 3000.0)], 1.0), ([(0.5, 3900.0)], 1.0)),
    ],
)
def test_a_jump_of_several_fringes_is_counted_under_dispersion(before, after):
    follower, readings = follow(
        lamp(GRID_NM) * filled(film, GRID_NM, pores) for film, pores in (before, after)
    )
    first, second = (
        round_trip_nm(film, follower.result_keys["shift_at_nm"], pores) for film, pores in (before, after)
    )
    assert column(readings)[1] == pytest.approx(second - first, rel=0.01)
    assert [one.status for one in readings] == ["ok", "ok"]


def test_half_a_fringe_that_the_spacing_does_not_explain_is_marked():
    _, readings = follow([cosine(12_000), cosine(14_000, np.pi), cosine(14_010, np.pi)])
    assert [one.status for one in readings] == ["ok", "order-uncertain", "ok"]
    assert np.diff(column(readings))[1] == pytest.approx(10, abs=0.1)


def test_a_film_that_grows_in_noise_slips_no_fringe():
    paths_nm, noise = np.linspace(6000, 12_000, 80), np.random.default_rng(0)
    _, readings = follow(cosine(path) + 8000 * noise.standard_normal(GRID_NM.size) for path in paths_nm)
    assert column(readings) == pytest.approx(paths_nm - 6000, abs=40)


def test_a_film_may_outgrow_the_first_spectrum_s_grid():
    paths_nm = np.array([6000, 55_000, 56_500, 200_000])
    assert column(follow(map(cosine, paths_nm))[1], "fringe_2nl_nm") == pytest.approx(paths_nm, rel=1e-3)


def test_a_double_layer_gives_each_layer_and_the_whole():
    follower, readings = follow(counts(GRID_NM, [1.0, 1.33, 1.335], DOUBLE))
    assert [notice.code for notice in follower.notices()] == ["double-layer"]
    for label, film in (("", DOUBLE), ("_1", DOUBLE[:1]), ("_2", DOUBLE[1:])):
        group_nm = fourier_peak_nm(
            GRID_NM, np.cos([2 * np.pi * round_trip_nm(film, at) / at for at in GRID_NM])
        )
        true = np.array([round_trip_nm(film, 670, index) for index in (1.0, 1.33, 1.335)])
        assert column(readings, f"fringe_2nl{label}_nm")[0] == pytest.approx(group_nm, rel=0.02)
        assert np.diff(column(readings, f"shift{label}_nm")) == pytest.approx(np.diff(true), rel=0.04)


@pytest.mark.parametrize(
    "light",
    [
        np.ones(GRID_NM.size),
        lamp(GRID_NM),
        lamp(GRID_NM) + 500 * np.random.default_rng(1).standard_normal(GRID_NM.size),
        100 + np.random.default_rng(2).standard_normal(GRID_NM.size),
        lamp(GRID_NM) * (0.1 + np.exp(-(((GRID_NM - 650) / 15) ** 2))),
        lamp(GRID_NM) * (1 - 0.7 / (1 + ((GRID_NM - 700) / 4) ** 2)),
    ],
    ids=["flat", "lamp", "noisy lamp", "dark", "peak", "dip"],
)
def test_a_spectrum_without_fringes_gets_no_number_and_breaks_nothing(light):
    _, readings = follow([light, cosine(9000), light, cosine(9020)])
    assert [one.status for one in readings] == ["no-fringes", "ok"] * 2
    assert column(readings) == pytest.approx([np.nan, 0, np.nan, 20], abs=0.1, nan_ok=True)


def test_a_hot_pixel_moves_nothing():
    hit = cosine(9000)
    hit[400] *= 50
    assert column(follow([cosine(9000), hit])[1])[1] == pytest.approx(0, abs=0.05)
