"""Landing a period, with resonances that are laid down by hand in place of solved ones."""

import pytest

from fabkit import LatticeSpec
from fabkit.crystals.measured import above, fit
from fabkit.crystals.measured.chip import Chip, ChipDevice
from fabkit.crystals.measured.correction import correct
from fabkit.crystals.spectrum.solve import FilmResonance
from fabkit.fitting.features import SimulatedFeature

GRATING = {
    "lattice": "grating",
    "period_nm": 500,
    "shapes": [{"shape": "rectangle", "width": 0.6, "material": 2.0}],
    "slab": {"thickness_nm": {"value": 150, "min": 100, "max": 200}},
    "spectrum": {"wavelength_nm": [700, 1000]},
    "mask": {"draw": "solid"},
}


def corrected(spec, shifts):
    """For a chip with an edge error of 5 nm, whose film is 160 nm thick."""
    return correct(Chip([ChipDevice(LatticeSpec(**spec), 500)]), 0, [5, 160], shifts, 500)


@pytest.mark.parametrize(
    ("main_shift", "period_nm", "code"),
    [(1.04, 500 / 1.04, "features-part"), (1.08, 500, "period-not-corrected")],
)
def test_the_main_resonance_is_landed_or_none_is(monkeypatch, main_shift, period_nm, code):
    designs = []

    def resonances_at(spec, period_nm, truncation):
        is_design = spec.slab.thickness_nm == 150
        designs.append(is_design)
        main, other = (1, 1) if is_design else (main_shift, 1.02)
        lines = (1.8 * main, 900), (1.5 * other, 100)
        return [FilmResonance(period_nm * ratio, Q, 0, "s", 1) for ratio, Q in lines]

    monkeypatch.setattr(above, "resonances_at", resonances_at)
    correction = corrected(GRATING, above.spectrum_shifts)
    assert (correction.period_nm, correction.bias_nm) == pytest.approx((period_nm, -5), abs=0.15)
    assert [notice.code for notice in correction.notices] == [code]
    assert sum(designs) == 1


def test_an_edge_does_not_stand_in_for_a_cavitys_lost_mode(monkeypatch):
    def simulate_features(spec, near_nm):
        edge = SimulatedFeature("edge", "edge", 3 * spec.period_nm * spec.slab.thickness_nm / 150, 1)
        return [edge] + [SimulatedFeature((0, 0), "resonance", 1450, 1)] * (spec.slab.thickness_nm == 150)

    monkeypatch.setattr(fit, "simulate_features", simulate_features)
    holes = {"lattice": "triangular", "background": 3.4, "defects": [{"kind": "L3"}], "spectrum": None}
    spec = GRATING | holes | {"shapes": [{"shape": "circle", "radius": 0.3, "material": 1}]}
    correction = corrected(spec, lambda design: fit._feature_shifts(1500, {"edge", (0, 0)}, design))
    assert (correction.period_nm, [one.code for one in correction.notices]) == (500, ["period-not-corrected"])
