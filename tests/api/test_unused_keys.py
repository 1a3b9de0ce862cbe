import pytest

import fabkit
from fabkit.api.specs.run import check

FILTER = {"kind": "omni-filter", "n_high": 4.6, "n_low": 1.6, "wavelength_nm": 10_600, "periods": 4}
PROFILE = {"optical_thickness_um": 2, "index_min": 1.2, "index_max": 1.6, "method": "sinusoid-sum"}
REFLECTOR = {
    "kind": "reflector",
    "target": {"shape": "flat", "from_nm": 600, "to_nm": 700, "peak": 0.5},
    "profile": PROFILE,
}
GRATING = {
    "kind": "lattice",
    "lattice": "grating",
    "period_nm": 500,
    "shapes": [{"shape": "rectangle", "width_nm": 300, "material": 2.0}],
    "slab": {"thickness_nm": 150},
    "spectrum": {"wavelength_nm": [700, 800]},
}


def messages(result):
    return [notice.message for notice in result.warnings if notice.code == "key-unused"]


@pytest.mark.parametrize(
    ("spec", "change", "key"),
    [
        (REFLECTOR, {"profile": PROFILE | {"iterations": 5}}, "profile.iterations"),
        (REFLECTOR, {"sweep": [{"key": "profile.iterations", "values": [5, 9]}]}, "profile.iterations"),
        (FILTER | {"method": "published"}, {"max_periods": 12}, "max_periods"),
        (FILTER | {"f": 0.8}, {"method": "published", "budget": {"minutes": 1}}, "method or budget"),
        (GRATING, {"tune": "cavity"}, "tune"),
        (GRATING, {"mask": {"width_um": 20, "draw": "solid", "edge_error_nm": 5}}, "mask.edge_error_nm"),
    ],
)
def test_a_key_without_effect_gets_a_warning_and_its_default_none(spec, change, key):
    (message,) = messages(check(spec | change))
    assert f"does not use {key}," in message
    plain = check(spec)
    assert messages(plain) == []
    assert spec is GRATING or messages(check(plain["spec"])) == []


def test_a_run_repeats_the_warning():
    assert messages(fabkit.solve(REFLECTOR | {"profile": PROFILE | {"iterations": 5}}))
