"""The analytic gradients of band edges, against finite differences of the summary of full solves."""

import numpy as np
import pytest

import fabkit
from fabkit.crystals.bands.band_edge_model import BandEdgeModel
from fabkit.crystals.design.models import analytic_models
from fabkit.search.parameters import free_parameters, with_values
from tests.crystals.gradients import check_gradients, free

TE = ["te_lower", "te_upper", "te_gap", "te_from_nm", "te_to_nm"]
STOP_BAND = ["stop_band_center_nm", "stop_band_width_nm", "kappa_per_mm"]


def holes(radius, count=2, **keys):
    shapes = [{"shape": "circle", "radius": radius, "epsilon": 1}]
    return {"lattice": "triangular", "background": "Si", "shapes": shapes, "bands": {"count": count}, **keys}


def bragg(width_nm=500, corrugation_nm=40, **keys):
    shape = {"shape": "sidewall-grating", "mean_width_nm": width_nm, "corrugation_nm": corrugation_nm}
    return {
        "lattice": "beam",
        "background": "SiO2",
        "shapes": [shape | {"material": "Si"}],
        "slab": {"thickness_nm": 220, "cladding": "SiO2"},
        "bands": {"count": 2},
        "period_nm": 317,
        "lithography_blur_nm": 27,
        **keys,
    }


def slow(*case, id):
    return pytest.param(*case, id=id, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("keys", "step", "crystal"),
    [
        pytest.param(
            [*TE, "te_width"], 0.02, holes(free(0.4, 0.3, 0.49), period_nm=free(500, 450, 550)), id="2D"
        ),
        pytest.param(
            ["complete_gap", "complete_from_nm", "tm_lower"],
            0.01,
            holes(free(0.46, 0.3, 0.49), 4, period_nm=700),
            id="complete gap",
        ),
        slow(
            TE,
            0.05,
            holes(
                free(0.34, 0.25, 0.4),
                period_nm=420,
                slab={"thickness_nm": free(220, 180, 260)},
                background=3.46,
            ),
            id="light line",
        ),
        slow(
            TE,
            0.05,
            holes(
                0.3,
                period_nm=420,
                slab={"thickness_nm": 220, "cladding": [1.33, 1.44], "sidewall_angle_deg": free(3, 0, 10)},
            ),
            id="sloped walls",
        ),
        slow(
            STOP_BAND,
            0.06,
            bragg(
                corrugation_nm=free(40, 10, 100),
                lithography_blur_nm=free(27, 10, 40),
                edge_error_nm=free(2, -10, 10),
            ),
            id="blurred grating",
        ),
        slow(["stop_band_center_nm", "group_index"], 0.1, bragg(free(500, 450, 550)), id="group index"),
    ],
)
def test_gradients_agree_with_finite_differences(keys, step, crystal):
    spec = fabkit.LatticeSpec(**crystal | {"bands": crystal["bands"] | {"k_points": [(0.5, 0)]}})
    parameters = free_parameters(spec)
    values = np.array([one.start for one in parameters])
    evaluation = BandEdgeModel(spec, parameters, keys).evaluate(values, None)
    assert set(keys) <= set(BandEdgeModel.KEYS)

    def summary_at(values):
        return fabkit.solve(with_values(spec, parameters, values.tolist()))["summary"]

    check_gradients(evaluation, summary_at, parameters, keys, step)
    summary = summary_at(values)
    assert {key: evaluation.values[key] for key in keys} == pytest.approx({key: summary[key] for key in keys})


def test_a_fixed_basis_and_effective_indices_are_left_to_finite_differences():
    crystal = holes(free(0.3, 0.2, 0.4), period_nm=420)
    changes = (
        {},
        {"bands": {"plane_waves": 100}},
        {"slab": {"thickness_nm": 220, "method": "effective-index"}},
    )
    specs = [fabkit.LatticeSpec(**crystal | change) for change in changes]
    assert [BandEdgeModel in analytic_models(spec) for spec in specs] == [
        True,
        False,
        False,
    ]
