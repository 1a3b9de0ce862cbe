import numpy as np
import pytest
import tmm
from hypothesis import given
from hypothesis import strategies as st

from fabkit.films.omni.bands import (
    all_bands,
    band_fitness,
    band_width,
    central_band,
    published_fitness,
    reflecting_bins,
)
from fabkit.films.omni.structure import ANGLES_DEG, Filter


def design(f, periods=10):
    return Filter(4.6, 1.6, f, periods)


@given(
    st.floats(1, 5),
    st.floats(1, 5),
    st.floats(0.5, 1.5),
    st.integers(1, 6),
    st.floats(0.01, 4),
    st.floats(0, 89),
)
def test_the_closed_form_agrees_with_tmm(n_high, n_low, f, periods, frequency, angle):
    tested = Filter(n_high, n_low, f, periods)
    index, thickness = [1, *tested.index, 1], [np.inf, *tested.thickness_nm(1000), np.inf]
    expected = [tmm.coh_tmm(p, index, thickness, np.radians(angle), 1000 / frequency)["T"] for p in "sp"]
    spectrum = tested.transmittance(np.linspace(0, frequency, 131), np.array([0, angle]))
    assert spectrum[:, 1, -1] == pytest.approx(expected, rel=1e-5, abs=0)


def test_the_published_designs_bands():
    bands = {name: all_bands(design(0.7936), half) for name, half in design(0.7936).parts.items()}
    assert bands == {"whole": [(0.692, 1.676)], "thin": [(1.052, 1.676)], "thick": [(0.692, 1.102)]}


@pytest.mark.parametrize(("f", "expected"), [(0.7936, 0.984), (0.76, 1.076), (0.75, 1.104), (1.25, 1.104)])
def test_the_band_around_the_window(f, expected):
    assert band_width(central_band(design(f).transmittance)) == expected


def test_the_published_fitness_prefers_a_split_band():
    assert published_fitness(design(0.7936)) == 492 / 1001
    assert published_fitness(design(0.73)) == 573 / 1001
    assert band_fitness(design(0.73)) < 0.5


def test_a_search_cannot_end_on_the_limit_of_the_rule():
    """At this f, one leak fills a tenth of a bin."""
    assert band_width(central_band(design(0.7393).transmittance)) > 1.1
    assert band_fitness(design(0.7393)) < 0.5


@pytest.mark.parametrize(("f", "periods"), [(0.742, 10), (0.75, 6), (0.9, 4), (1.0, 5)])
def test_the_adaptive_rule_equals_plain_dense_sampling(f, periods):
    tested, edges, angles = design(f, periods), np.arange(300, 951) / 500, ANGLES_DEG[[0, 30, 60, 80, 89]]
    dense = (edges[:-1, None] + (np.arange(200) + 0.5) / 100_000).ravel()
    leaking = (tested.transmittance(dense, angles) > 0.005).reshape(10, -1, 200).sum(axis=2).max(axis=0)
    assert (reflecting_bins(tested.transmittance, edges, angles, 0.995) == (leaking <= 20)).all()


@given(st.floats(0.2, 0.8), st.floats(0.0051, 1), st.floats(0, 0.004), st.booleans())
def test_a_leak_counts_by_its_width_wherever_it_lies_between_samples(centre, peak, absorbed, wide):
    """A Lorentzian at one middle angle, above the limit over 6% or 4% of a bin that allows 5%."""
    half_width = (0.06 if wide else 0.04) / 2 / np.sqrt((peak - absorbed) / (0.005 - absorbed) - 1)

    def leakage(frequency, angles):
        line = (peak - absorbed) / (1 + ((frequency - centre) / half_width) ** 2)
        return absorbed + np.array([0, 1])[:, None, None] * (angles == 40)[:, None] * line

    assert reflecting_bins(leakage, np.array([0.0, 1.0]), ANGLES_DEG, 0.995, leaky_fraction=0.05)[0] != wide
