"""The bulk sensitivity of a resonance from above, against full solves in two covers."""

import pytest

import fabkit


def grating(cover, grooves, substrate="SiO2", core="Si3N4", **light):
    return fabkit.LatticeSpec(
        lattice="grating",
        period_nm=500,
        background=grooves,
        shapes=[{"shape": "rectangle", "width": 0.5, "material": core}],
        slab={
            "thickness_nm": 40,
            "cladding": [cover, substrate],
            "below": [{"material": core, "thickness_nm": 110}],
        },
        spectrum={"wavelength_nm": {"start": 780, "stop": 900, "points": 5}, "polarization": "s", **light},
    )


def porous(pores):
    return {"host": 2.7, "porosity": 0.5, "mixing": "bruggeman", "pores": pores}


SENSORS = {
    "filled grooves": lambda n: grating(n, n),
    "trapped air": lambda n: grating(n, 1.0),
    "membrane": lambda n: grating(n, n, n),
    "oblique": lambda n: grating(n, n, angle_deg=5),
    "filled pores": lambda n: grating(n, n, core=porous(n)),
    "buried": lambda n: grating(n + 0.11, n + 0.11, 1.44),
}


@pytest.mark.parametrize("name", SENSORS)
def test_the_sensitivity_is_the_shift_between_two_solves(name):
    below, middle, above = (fabkit.solve(SENSORS[name](1.33 + step)) for step in (-0.002, 0, 0.002))
    expected = (above.summary.resonance_nm - below.summary.resonance_nm) / 0.004
    assert middle.summary.resonance_shift_nm_per_riu == pytest.approx(expected, rel=0.01)
    assert middle.summary.resonance_shift_nm_per_riu in [one.shift_nm_per_riu for one in middle.resonances]


def test_a_named_liquid_has_the_sensitivity_that_a_sweep_of_its_index_gives():
    """A sweep of the cover and the grooves together from 1.33 to 1.34 gives 71.6 nm/RIU."""
    between, water = (
        fabkit.solve(grating(n, n)).summary.resonance_shift_nm_per_riu for n in (1.335, "water")
    )
    assert between == pytest.approx(71.6, abs=0.2)
    assert water == pytest.approx(between, rel=0.03)
