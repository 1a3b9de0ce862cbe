"""A sample that is no thin film: a wire-grid polariser with one resonance, which has a closed form."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabkit.fitting.comparison import compare
from fabkit.fitting.diagnosis import diagnose
from fabkit.fitting.fit import fit
from fabkit.fitting.instrument import Observation, Setup, cone_rays, isotropic_cone_rule
from fabkit.fitting.model import Model
from fabkit.search.parameters import Parameter
from fabkit.spectra.prepare import MeasuredSpectrum

WAVELENGTH_NM = np.linspace(1500, 1600, 401)


def lorentzian(wavelength_nm, centre_nm, width_nm):
    return 1 / (1 + (2 * (wavelength_nm - centre_nm) / width_nm) ** 2)


@dataclass(frozen=True)
class Wires:
    """It reflects the part of the field that lies along its wires, near its resonance."""

    centre_nm: float
    width_nm: float
    wires_deg: float

    isotropic = False
    range_nm = (0, np.inf)
    cost = 1

    def respond(self, wavelength_nm, rays, quantity):
        turn, tilt = np.radians(rays.azimuth_deg - self.wires_deg), np.radians(rays.angle_deg)
        along = rays.p * np.cos(tilt) * np.cos(turn) - rays.s * np.sin(turn)
        reflected = np.outer(along**2, lorentzian(wavelength_nm, self.centre_nm, self.width_nm))
        return reflected if quantity == "R" else 1 - reflected

    def immersed(self, medium, ambient):
        return self


def observed(values, quantity="R", **setup):
    return Observation(MeasuredSpectrum("m", quantity, WAVELENGTH_NM, values, ()), Setup(**setup))


def test_a_fit_tells_s_from_p_at_normal_incidence():
    line, noise = (
        lorentzian(WAVELENGTH_NM, 1563, 4),
        0.005 * np.random.default_rng(0).standard_normal((2, 401)),
    )
    observations = [  # Malus's law, for wires at 30°
        observed(0.75 * line + noise[0], polarization="p"),
        observed(1 - 0.25 * line + noise[1], "T", polarization="s"),
    ]
    bounds = [("centre_nm", 1520, 1500, 1600), ("width_nm", 10, 1, 30), ("wires_deg", 60, 0, 90)]
    model = Model([Parameter((name,), *rest) for name, *rest in bounds], lambda values: Wires(*values))
    found = fit(model, observations)
    assert (np.abs(found.values - [1563, 4, 30]) < 3 * found.stderr).all()
    assert found.stderr.max() < 0.2
    assert list(diagnose(found)) == []


@pytest.mark.parametrize(
    ("setup", "share"),
    [
        ({}, 0.5),
        ({"polarization": "p", "azimuth_deg": 30}, 1.0),
        ({"polarization": "s", "azimuth_deg": 30}, 0.0),
        # Over a cone, half of 1 − ⟨sin²θ cos²φ⟩, where ⟨cos²θ⟩ = (1 + c + c²)/3 and c = cos 60°.
        ({"cone_deg": 60}, (1 - (1 - 1.75 / 3) / 2) / 2),
    ],
)
def test_the_light_has_an_azimuth(setup, share):
    expected = share * lorentzian(WAVELENGTH_NM, 1550, 20)
    assert compare(Wires(1550, 20, 30), [observed(expected, **setup)]).residuals == pytest.approx(0, abs=2e-4)


@given(st.floats(35, 60), st.floats(1, 25), st.sampled_from("sp"), st.floats(-180, 180))
def test_both_cones_agree_on_an_isotropic_sample(axis_deg, half_deg, polarization, azimuth_deg):
    rays, weights = cone_rays(axis_deg, azimuth_deg, half_deg, polarization, 16)
    assert rays.s**2 + rays.p**2 == pytest.approx(1)
    angle_deg, shares = isotropic_cone_rule(axis_deg, half_deg, polarization, 8)
    assert weights @ (rays.s**2 * np.cos(np.radians(rays.angle_deg))) == pytest.approx(
        shares["s"] @ np.cos(np.radians(angle_deg)), abs=1e-5
    )
