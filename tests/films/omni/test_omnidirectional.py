import numpy as np
import pytest

import fabkit

HIGH, LOW = 4.6, 1.6
PAIR = [{"material": n, "thickness_nm": 250 / n} for n in (HIGH, LOW)]


def mirror(start=500, stop=2000, **rule):
    return {
        "kind": "stack",
        "layers": [{"repeat": 60, "layers": PAIR}],
        "spectrum": {"wavelength_nm": [start, stop]},
        "omnidirectional": rule,
    }


def bloch_gap_nm(angle_deg):
    """Where the endless crystal has no Bloch wave for p light, whose gap is the narrower."""
    wavelength, n = np.linspace(600, 1600, 20_001), np.array([[HIGH], [LOW]])
    cosine = np.sqrt(1 - (np.sin(np.radians(angle_deg)) / n) ** 2)
    (a, b), ratio = np.pi / 2 * cosine * 1000 / wavelength, (n / cosine)[0] / (n / cosine)[1]
    inside = wavelength[np.cos(a) * np.cos(b) - (ratio + 1 / ratio) / 2 * np.sin(a) * np.sin(b) < -1]
    return inside.min(), inside.max()


@pytest.mark.parametrize("angle", [0, 45.5, 89])
def test_a_deep_mirror_has_the_band_of_its_bloch_waves(angle):
    band = fabkit.solve(mirror(max_angle_deg=angle)).omnidirectional.bands[0]
    expected = bloch_gap_nm(0)[0], bloch_gap_nm(angle)[1]
    assert (band.from_nm, band.to_nm) == pytest.approx(expected, rel=0.003)


def test_the_edges_do_not_move_with_the_range_and_a_cut_is_reported(tmp_path):
    whole, cut = fabkit.solve(mirror()), fabkit.run(mirror(start=900.3, stop=1777), tmp_path)
    assert cut.omnidirectional.bands[0].to_nm == whole.omnidirectional.bands[0].to_nm
    assert cut.omnidirectional.bands[0].from_nm == 900.3
    assert ([w.code for w in whole.warnings], [w.code for w in cut.warnings]) == ([], ["band-cut-off"])
    assert "omnidirectional.png" in cut.files


def test_absorption_is_not_reflection():
    """Bare metal of index 0.2 + 10i has R = 0.992 at the normal, and 0.95 for p light at 84°."""
    metal = {**mirror(990, 1000), "layers": [], "substrate": {"n": 0.2, "k": 10}}
    assert fabkit.solve({**metal, "omnidirectional": {"reflectance": 0.98}}).omnidirectional.bands == []
    assert len(fabkit.solve({**metal, "omnidirectional": {"reflectance": 0.9}}).omnidirectional.bands) == 1


def test_one_wavelength_is_no_range():
    with pytest.raises(fabkit.InputError, match="needs a range"):
        fabkit.solve(mirror(1000, 1000))
