import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabkit.core.numerics import parabola_vertex


@given(st.floats(-3, 3), st.floats(-10, 10), st.floats(0.1, 10), st.sampled_from([-1, 1]))
def test_the_vertex_of_a_sampled_parabola_is_recovered(position, value, curvature, sign):
    samples = (value + sign * curvature * (x - position) ** 2 for x in (-1, 0, 1))
    assert parabola_vertex(*samples) == pytest.approx((position, value), abs=1e-9)
