import numpy as np
import pytest
from scipy.signal import lfilter

from fabkit.fitting.uncertainty import sandwich_covariance

X = np.linspace(-1, 1, 500)
SLOPES = np.column_stack([np.ones_like(X), X**3])
NOISES = {
    "white": lambda white: white,
    "noisy ends": lambda white: white * (0.1 + X**4),
    "smoothed": lambda white: lfilter([1], [1, -0.8], white),
}


@pytest.mark.parametrize("noise", NOISES)
def test_standard_errors_match_the_scatter_of_repeats(noise):
    generator, values, errors = np.random.default_rng(1), [], []
    for _ in range(300):
        data = NOISES[noise](generator.standard_normal(len(X)))
        values.append(np.linalg.lstsq(SLOPES, data)[0])
        errors.append(np.sqrt(np.diag(sandwich_covariance(SLOPES, [data - SLOPES @ values[-1]]).covariance)))
    assert np.mean(errors, axis=0) == pytest.approx(np.std(values, axis=0), rel=0.15)
    assert (np.mean(np.abs(values) < 2 * np.array(errors), axis=0) > 0.9).all()


def test_only_the_parameters_that_trade_or_do_nothing_are_undetermined():
    slopes = np.column_stack([X, X**2, 3 * X, 0 * X])
    residuals = np.random.default_rng(0).standard_normal(len(X))
    assert sandwich_covariance(slopes, [residuals]).undetermined.tolist() == [True, False, True, True]
