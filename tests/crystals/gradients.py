"""Comparing a model's analytic gradients with finite differences."""

import numpy as np
import pytest


def free(value, low, high):
    return {"value": value, "min": low, "max": high}


def check_gradients(evaluation, figures_at, parameters, keys, step):
    """Compare with central differences of `figures_at`, over the fraction `step` of each range.

    Each derivative must agree within 3%. One that is nearly zero may err by 0.3% of the gradient's norm, with
    each parameter scaled by its range.
    """
    values, spans = np.transpose([(one.start, one.high - one.low) for one in parameters])
    pairs = [(figures_at(values + change), figures_at(values - change)) for change in np.diag(step * spans)]
    for key in keys:
        expected = np.array([(above[key] - below[key]) / (2 * step) for above, below in pairs])
        floor = 0.003 * np.linalg.norm(expected)
        assert evaluation.gradients[key] * spans == pytest.approx(expected, rel=0.03, abs=floor), (
            key,
            evaluation.gradients[key] * spans,
            expected,
        )
