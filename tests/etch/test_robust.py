import numpy as np
import pytest

from fabkit.etch.calibration import Calibration, load_process
from fabkit.etch.reflector import equal_time_thickness, mean_error_cost
from fabkit.films.design.problem import ReflectorProblem, shaped_target
from fabkit.films.graded import GradedFilm
from fabkit.spec.process import Drift


@pytest.mark.parametrize("drift", [None, Drift(depth_um=1, rate_factor=0.8, porosity_shift=0.03)])
def test_the_gradient_on_equal_steps_with_errors_matches_differences(drift):
    calibration = Calibration(load_process("as-etched").model_copy(update={"drift": drift}), 590)
    problem = ReflectorProblem(
        (shaped_target("triangle", 470, 590, 710, 0.9),), calibration.family, 60, 20, 1.55, 1.95, 1.0, "Si"
    )
    generator = np.random.default_rng(3)
    index, direction = generator.uniform(1.56, 1.94, 60), generator.normal(size=60)
    thickness_of_index, sigma = (
        equal_time_thickness(calibration, 0.15, 1.55, 1.95),
        np.array([0.02, 0.005, 0.004, 0.03, 0]),
    )
    near = GradedFilm(problem.family, index, thickness_of_index(index)[0])
    cost = mean_error_cost(
        problem, thickness_of_index, near, sigma, generator.normal(size=(3, 4)) * sigma[:4]
    )
    difference = (cost(index + 1e-6 * direction)[0] - cost(index - 1e-6 * direction)[0]) / 2e-6
    assert cost(index)[1] @ direction == pytest.approx(difference, rel=1e-5)
