import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabkit.core.threads import single_blas_thread
from fabkit.fitting.baseline import best_baseline
from fabkit.spectra.prepare import MeasuredSpectrum
from tools.simulate_counts import LAMPS
from tools.simulate_wafers import WAVELENGTH_NM, on_silicon


def split(values, response):
    measured = MeasuredSpectrum("m", "R", WAVELENGTH_NM, values, ())
    with single_blas_thread():
        return best_baseline(measured, response).space(measured).fit(response)


@settings(max_examples=6)
@given(
    st.sampled_from(list(LAMPS)),
    st.floats(0.6, 0.8),
    st.floats(3000, 9000),
    st.floats(0, 0.2),
    st.integers(0, 99),
)
def test_a_known_lamp_and_dark_level_are_recovered(name, porosity, thickness_nm, dark, seed):
    rng, response = np.random.default_rng(seed), on_silicon([(porosity, thickness_nm)], WAVELENGTH_NM)
    lamp = LAMPS[name](WAVELENGTH_NM, rng)
    lamp *= 3 / lamp.max()
    gain, offset = split(lamp * response + dark + 0.002 * rng.standard_normal(len(lamp)), response)
    assert np.sqrt(np.mean((gain - lamp) ** 2)) < 0.01
    assert offset == pytest.approx(dark, abs=0.005)


def test_no_gain_turns_the_fringes_over():
    response = on_silicon([(0.7, 5000)], WAVELENGTH_NM)
    gain, offset = split(1 - response, response)
    assert gain.min() >= 0
    assert np.std(1 - response - gain * response - offset) > 0.7 * np.std(response)
