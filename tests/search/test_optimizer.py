"""The design optimiser, on functions whose optima are known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

from fabkit.core.checkpoint import Journal
from fabkit.core.errors import InputError
from fabkit.core.parallel import Pool
from fabkit.crystals.design.models import TunedModel
from fabkit.search.design import Problem, optimize
from fabkit.search.finite_differences import FiniteDifferenceModel
from fabkit.search.goal import goal_of
from fabkit.search.gradient_model import Evaluation, LostModeError
from fabkit.search.parameters import Parameter
from fabkit.search.quadratic_step import Inequalities, quadratic_step
from fabkit.spec.optimize import Optimize


def parameters(*starts):
    return [Parameter((f"x.{index}",), start, -2, 2) for index, start in enumerate(starts)]


class Analytic:
    """A model whose gradients come from complex steps. Its state is the design that it solved."""

    def __init__(self, figures, max_step=np.inf, interrupt_at=None):
        self.figures, self.max_step, self.interrupt_at, self.solved = figures, max_step, interrupt_at, []

    def evaluate(self, values, nearby):
        if len(self.solved) == self.interrupt_at:
            raise KeyboardInterrupt
        self.solved.append(values)
        if nearby is not None and np.abs(values - nearby.state).max() > self.max_step:
            raise LostModeError("Too far.")
        stepped = [self.figures(values + 1e-20j * step) for step in np.eye(len(values))]
        gradients = {key: np.array([one[key].imag for one in stepped]) * 1e20 for key in stepped[0]}
        return Evaluation(self.figures(values), gradients, values)


def run(model, starts, converged=None, checkpoint=None, clearances=None, **keys):
    settings, truth = Optimize(**keys), converged or model.figures
    problem = Problem(parameters(*starts), goal_of(settings), model, converged, 1e-6, 300, clearances)
    with Journal(settings, checkpoint, Pool(1)) as journal:
        return optimize(problem, settings.budget, journal, lambda values, _: (None, truth(values)))


def rosenbrock(x):
    return {"f": 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 1}


def plane_and_circle(x):
    return {"f": x[0] + x[1], "r": x[0] ** 2 + x[1] ** 2}


@settings(max_examples=20, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_the_quadratic_step_is_that_of_slsqp(seed):
    random = np.random.default_rng(seed)
    root, gradient, rows = random.normal(size=(4, 4)), 3 * random.normal(size=4), random.normal(size=(4, 4))
    hessian, margins = root @ root.T + np.eye(4), random.uniform(0, 0.5, 4)
    soft, hard = Inequalities(margins[:2], rows[:2]), Inequalities(margins[2:], rows[2:])
    step, multipliers = quadratic_step(gradient, hessian, soft, hard, np.full(4, -0.7), np.full(4, 0.7))
    expected = minimize(
        lambda d: gradient @ d + d @ hessian @ d / 2,
        np.zeros(4),
        method="SLSQP",
        bounds=[(-0.7, 0.7)] * 4,
        constraints=LinearConstraint(rows, -margins),
        tol=1e-12,
    )
    assert step == pytest.approx(expected.x, abs=5e-3)
    assert multipliers == pytest.approx(expected.multipliers[:2], rel=0.02, abs=0.02)


def test_it_follows_a_curved_valley():
    optimum = run(Analytic(rosenbrock), (-1.2, 1), minimize="f")
    assert optimum.best.values == pytest.approx([1, 1], abs=2e-3)
    assert (optimum.stop, len(optimum.history) < 70) == ("converged", True)


@pytest.mark.parametrize("keys", [{"match": {"r": 2}}, {"limits": {"r": {"max": 2}}}])
@pytest.mark.parametrize("start", [(0.3, -0.1), (-1.5, 1.9)])
def test_it_finds_a_constrained_maximum(keys, start):
    optimum = run(Analytic(plane_and_circle), start, maximize="f", **keys)
    assert optimum.best.values == pytest.approx([1, 1], abs=5e-3)
    assert optimum.goal.missed(optimum.after) == []


def test_targets_out_of_reach_end_in_their_least_squares_compromise():
    optimum = run(Analytic(lambda x: {"a": x[0] + 10, "b": 10 - x[0]}), (0.0,), match={"a": 11, "b": 11.0001})
    assert optimum.best.values == pytest.approx([0], abs=1e-3)
    assert {one.key for one in optimum.goal.missed(optimum.after)} == {"a", "b"}


def test_a_quality_factor_rises_by_orders_of_magnitude():
    mixing = np.random.default_rng(0).normal(size=(6, 40)) / 100

    def cavity(x):
        return {"Q": 1 / (1e-7 + np.sum((mixing @ np.sin(x) + 1e-3) ** 2)), "wavelength_nm": 1550 + x.sum()}

    optimum = run(Analytic(cavity), np.zeros(40), maximize="Q", match={"wavelength_nm": 1551})
    assert optimum.after == pytest.approx({"Q": 1e7, "wavelength_nm": 1551}, rel=0.01)
    assert len(optimum.history) < 60


def test_a_match_is_corrected_until_the_converged_solve_meets_it():
    def converged(x):
        return {"f": x[0] + x[1], "r": 1.1 * (x[0] ** 2 + x[1] ** 2) + 0.1}

    optimum = run(Analytic(plane_and_circle), (0.3, 0.2), converged, maximize="f", match={"r": 2.3})
    assert optimum.after["r"] == pytest.approx(2.3, rel=2e-3)
    assert optimum.best.values == pytest.approx([1, 1], abs=5e-3)


def test_it_shortens_steps_that_lose_the_mode():
    optimum = run(Analytic(rosenbrock, max_step=0.1), (0, 0), minimize="f")
    assert any(trial.is_mode_lost for trial in optimum.history)
    assert optimum.best.values == pytest.approx([1, 1], abs=2e-3)


def test_it_stops_where_the_mode_ends():
    def bounded(x):
        if x[0].real > 0.5:
            raise LostModeError("It left the gap.")
        return {"f": x[0]}

    optimum = run(Analytic(bounded), (0.0,), maximize="f")
    assert (optimum.stop, optimum.after["f"]) == ("blocked", pytest.approx(0.5, abs=1e-3))


def test_an_earlier_design_stands_in_for_one_that_cannot_be_verified():
    def converged(x):
        if x[0] > 1.5:
            raise LostModeError("It left the gap.")
        return {"f": x[0]}

    optimum = run(Analytic(lambda x: {"f": x[0]}), (0.0,), converged, maximize="f")
    assert (0 < optimum.after["f"] <= 1.5, optimum.unverified) == (True, "It left the gap.")


class Disc:
    has_chosen_period = False

    def __call__(self, values):
        return np.array([1 - np.hypot(*values)])

    def describe(self, values):
        return "it is outside the disc"


@pytest.mark.parametrize("start", [(0.5, -0.5), (1.5, -1.5)])
def test_no_design_outside_the_clearances_is_solved(start):
    model = Analytic(plane_and_circle)
    optimum = run(model, start, clearances=Disc(), maximize="f")
    assert optimum.best.values == pytest.approx([0.5**0.5] * 2, abs=0.03)
    assert optimum.after["f"] == pytest.approx(2**0.5, rel=1e-3)
    assert max(np.hypot(*values) for values in model.solved) < 1 + 1e-4


def test_the_budget_is_kept_and_the_match_is_still_met():
    keys = {"minimize": "f", "match": {"r": 1}, "budget": {"evaluations": 15}}
    optimum = run(Analytic(lambda x: plane_and_circle(x) | rosenbrock(x)), (-1.2, 1), **keys)
    assert len(optimum.history) <= 15
    assert optimum.goal.missed(optimum.after) == []


def test_an_interrupted_search_resumes_along_the_same_mode(tmp_path):
    whole, path = run(Analytic(rosenbrock, 0.3), (-1.2, 1), minimize="f"), tmp_path / "checkpoint.json"
    with pytest.raises(KeyboardInterrupt):
        run(Analytic(rosenbrock, 0.3, len(whole.history) - 3), (-1.2, 1), checkpoint=path, minimize="f")
    model = Analytic(rosenbrock, 0.3)
    resumed = run(model, (-1.2, 1), checkpoint=path, minimize="f")
    assert [one.values.tolist() for one in resumed.history] == [one.values.tolist() for one in whole.history]
    assert len(model.solved) < len(whole.history)


def test_finite_differences_are_one_sided_at_a_bound_and_beside_an_invalid_design():
    def figures(x):
        if x[1] > 1:
            raise InputError("The holes overlap.")
        return {"f": x @ [1, 2, 3] + x[2] ** 2, "steps": np.floor(20 * x[2] + 0.9) / 20}

    gradients = (
        FiniteDifferenceModel(figures, parameters(2, 1, 0), 1e-4)
        .evaluate(np.array([2.0, 1, 0]), None)
        .gradients
    )
    assert gradients["f"] == pytest.approx([1, 2, 3])
    assert gradients["steps"] == pytest.approx([0, 0, 1], abs=0.15)


def test_a_tuned_model_eliminates_the_period():
    # With λ = a (3 + x) held at 1500, a = 1500 / (3 + x), and so Q = a x = 1500 x / (3 + x).
    inner = Analytic(lambda x: {"wavelength_nm": x[1] * (3 + x[0]), "Q": x[1] * x[0]})
    model = TunedModel(inner, ["wavelength_nm"], 1500, Parameter(("period_nm",), 400, 200, 800))
    found = model.evaluate(np.array([1.0]), model.evaluate(np.array([0.8]), None))
    assert found.values == pytest.approx({"wavelength_nm": 1500, "Q": 375, "period_nm": 375})
    assert found.gradients["Q"] == pytest.approx([4500 / 16], rel=2e-3)
