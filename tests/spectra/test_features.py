import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabkit import Measurement
from fabkit.core.errors import InputError
from fabkit.spectra.features import find_features
from tests.spectra.sweeps import KINDS, faults, grating, logistic, lorentzian, sweep

pytestmark = pytest.mark.filterwarnings("error")

X = np.arange(1480, 1620, 0.02)
ENVELOPE = -20 - 0.015 * (X - 1548) ** 2


def measured(passed, envelope=ENVELOPE, floor=-60):
    noise = np.random.default_rng(0).normal(size=(2, X.size))
    power = passed * 10 ** ((envelope + 0.1 * noise[0]) / 10) + 10 ** ((floor + 1.5 * noise[1]) / 10)
    return find_features(X, 10 * np.log10(power))


def kinds(found):
    return " ".join(one.passes or one.shape for one in found.features) or found.verdict


def real(samples, name, channel):
    measurement = Measurement.read(samples / "chips" / f"{name}.mat", column=f"channel_{channel}")
    return find_features(measurement.wavelength_nm, measurement.level_db)


@pytest.mark.parametrize(
    ("name", "channel", "sides", "edges_nm"),
    [
        ("hole-beam-305", 3, "long", [1512]),
        ("hole-beam-317", 3, "long", [1545.4]),
        ("hole-beam-330", 3, "long", [1578.7]),
        ("sidewall-grating-317", 2, "short long", [1547.6, 1554.5]),
    ],
)
def test_real_sweeps_give_their_edges_and_nothing_else(samples, name, channel, sides, edges_nm):
    found = real(samples, name, channel)
    assert kinds(found) == sides
    assert [one.wavelength_nm for one in found.features] == pytest.approx(edges_nm, abs=1)
    assert {one.near_noise for one in found.features} == {name == "hole-beam-305"}
    assert -62 < found.noise_floor_db < -53


def test_real_channels_with_no_fibre_hold_only_noise(samples):
    dark = [(f"hole-beam-{period}", channel) for period in (305, 317, 330) for channel in (1, 4)]
    for name, channel in [*dark, ("sidewall-grating-317", 3), ("sidewall-grating-317", 4)]:
        assert kinds(real(samples, name, channel)) == "noise"


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_seeded_sweeps_give_their_true_features(kind):
    for seed in range(8):
        made = sweep(kind, seed, 30_000)
        found = find_features(made.wavelength_nm, made.level_db)
        assert faults(made, found) == [], made.about
        assert found.verdict == {"envelope": "featureless", "noise": "noise"}.get(kind, "features")


def test_the_uncertainty_of_a_resonance_is_neither_too_small_nor_idle():
    deviations = []
    for made in (sweep(kind, seed, 5000) for kind in ("dip", "fano", "peak") for seed in range(12)):
        found = find_features(made.wavelength_nm, made.level_db).features
        true = made.truth[0].wavelength_nm
        deviations += [abs(one.wavelength_nm - true) / one.uncertainty_nm for one in found]
    assert len(deviations) >= 34
    assert np.quantile(deviations, 0.9) < 2.5 and max(deviations) > 0.5


def test_a_sweep_in_steps_of_one_picometre():
    x = np.arange(1500, 1600, 0.001)
    passed = grating(x, 1550, 6, 30) + 0.3 * lorentzian(x, 1550.4, 0.005)
    noise = 1e-4 * np.random.default_rng(1).normal(size=x.size)
    found = find_features(x, 10 * np.log10(np.abs(passed * 10 ** (-0.001 * (x - 1550) ** 2) + noise)))
    assert kinds(found) == "short peak long"
    assert [one.wavelength_nm for one in found.features] == pytest.approx([1547, 1550.4, 1553], abs=0.2)
    assert pytest.approx(1550.4 / 0.005, rel=0.03) == found.features[1].Q


CASES = {
    "flat-topped envelope": (1, -20 - 10 * ((X - 1550) / 30) ** 4, "featureless"),
    "narrow envelope": (1, -20 - 10 * ((X - 1550) / 12) ** 2, "featureless"),
    "deep fringes": (1, ENVELOPE + 3 * np.sin(2 * np.pi * X), "featureless"),
    "slow ripple": (1, ENVELOPE + np.sin(2 * np.pi * X / 8), "featureless"),
    "bad points": (1, ENVELOPE + 10 * (X[3000] == X) - 20 * (X[4000] == X), "featureless"),
    "shallow band": (1, ENVELOPE - 4 * (abs(X - 1550) < 5), "short long"),
    "soft edge": (logistic((1560 - X) / 2), ENVELOPE, "short"),
    "two bands": ((abs(X - 1535) > 4) * (abs(X - 1562) > 3), ENVELOPE, "short long short long"),
    "window": (abs(X - 1550) < 8, ENVELOPE, "long short"),
    "dip in fringes": (1 - 0.97 * lorentzian(X, 1551, 0.08), ENVELOPE + 1.5 * np.sin(2 * np.pi * X), "dip"),
    "dip past an edge": ((X > 1540) * (1 - 0.9 * lorentzian(X, 1546, 0.1)), ENVELOPE, "long dip"),
    "doublet": (1 - 0.8 * (lorentzian(X, 1550, 0.1) + lorentzian(X, 1550.4, 0.1)), ENVELOPE, "dip dip"),
    "three modes": (
        (abs(X - 1550) > 20) + sum(0.3 * lorentzian(X, at, 0.1) for at in (1540, 1551, 1561)),
        ENVELOPE,
        "short peak peak peak long",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_what_is_and_is_not_a_feature(name):
    passed, envelope, expected = CASES[name]
    assert kinds(measured(passed, envelope)) == expected


@pytest.mark.xfail(strict=True, reason="Fringes of 6 dB, twelve widths apart, hide a dip of four points")
def test_a_dip_in_deep_fringes():
    passed = 1 - 0.97 * lorentzian(X, 1551, 0.08)
    assert kinds(measured(passed, ENVELOPE + 3 * np.sin(2 * np.pi * X))) == "dip"


@pytest.mark.parametrize("q", [-4, 0.5, 2, 10])
def test_a_fano_line_is_placed_at_its_pole(q):
    detuning = 2 * (X - 1550) / 0.2
    (line,) = measured(0.01 + (q + detuning) ** 2 / (1 + detuning**2) / (1 + q**2)).features
    assert line.shape == ("peak" if abs(q) > 1 else "dip")
    assert line.wavelength_nm == pytest.approx(1550, abs=0.004)
    assert pytest.approx(1550 / 0.2, rel=0.04) == line.Q


@pytest.mark.parametrize(("pairs", "high"), [(10, 2.6), (40, 2.2), (300, 2.02)])
def test_the_fringes_of_an_ideal_mirror_are_no_resonances(pairs, high):
    half = 2 / np.pi * np.arcsin((high - 2) / (high + 2))
    x = 1550 / np.linspace(1 - 4 * half, 1 + 4 * half, 3001)
    electric, magnetic, phase = np.ones(x.size, complex), np.full(x.size, 2 + 0j), np.pi / 2 * 1550 / x
    for n in (high, 2) * pairs:
        electric, magnetic = (
            np.cos(phase) * electric + 1j * np.sin(phase) * magnetic / n,
            np.cos(phase) * magnetic + 1j * np.sin(phase) * electric * n,
        )
    found = find_features(x, -20 * np.log10(abs(electric + magnetic / 2) / 2))
    assert kinds(found) == "short long" and found.noise_floor_db is None
    assert [(1550 / one.wavelength_nm - 1) / half for one in found.features] == pytest.approx(
        [1, -1], abs=0.15
    )


def test_weak_features_are_flagged_and_the_curves_follow_the_sweep():
    found = measured((abs(X - 1550) > 10) + 0.0006 * lorentzian(X, 1552, 0.3))
    assert [(one.kind, one.near_noise) for one in found.features] == [
        ("edge", False),
        ("resonance", True),
        ("edge", False),
    ]
    assert found.features[0].contrast_db == pytest.approx(39, abs=2)
    assert found.noise_floor_db == pytest.approx(-60, abs=0.5)
    assert np.abs(found.smoothed_db - ENVELOPE)[(X > 1515) & (X < 1538)].max() < 0.3


def test_a_line_narrower_than_the_step_is_marked():
    line = measured((abs(X - 1550) > 20) + 0.5 * lorentzian(X, 1551.006, 0.014)).features[1]
    assert not line.is_resolved and abs(line.wavelength_nm - 1551.006) < 2 * line.uncertainty_nm


def test_order_offset_and_undefined_points_do_not_matter():
    made = sweep("cavity", 0, 5000)
    level = made.level_db + 73
    level[::97] = np.nan
    assert faults(made, find_features(made.wavelength_nm[::-1], level[::-1])) == []


def test_too_few_points_are_refused():
    with pytest.raises(InputError, match="12 usable points"):
        find_features(X[:12], ENVELOPE[:12])


@pytest.mark.slow
@given(
    st.lists(st.sampled_from([0.0, -1.0, -3.0, -30.0, -210.0, 1e6, -1e300]), min_size=30, max_size=60),
    st.integers(1, 30),
    st.floats(0, 1),
)
def test_any_levels_give_finite_features_inside_the_sweep(levels, repeats, noise):
    random = np.random.default_rng(repeats)
    y = np.repeat(levels, repeats) + noise * random.normal(size=len(levels) * repeats)
    x = 1500 + np.cumsum(random.exponential(0.1, y.size))
    found = find_features(x, y)
    assert (found.verdict == "features") == bool(found.features)
    assert all(
        x[0] <= one.wavelength_nm <= x[-1] and 0 < one.uncertainty_nm < np.inf for one in found.features
    )
