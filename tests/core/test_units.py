import numpy as np
import pytest

from fabkit.core.errors import InputError
from fabkit.core.tables.axes import axis_unit
from fabkit.core.units import RAMAN_SHIFT, to_nm

HEADINGS = {
    "nm": ["wavelength_nm", "Wavelength nm.", "NANOMETERS", "λ/nm", "wavelengthNm"],
    "um": ["Wavelength (µm)", "λ [μm]", "wl_um", "microns", "MICROMETERS"],
    "1/cm": ["1/CM", "cm-1", "ν (cm⁻¹)", "cm^-1", "Wavenumber", "wavenumber_cm1"],
    "eV": ["Energy (eV)", "energy_ev"],
    "meV": ["E / meV"],
    "m": ["wavelength (m)"],
    RAMAN_SHIFT: ["Raman shift (cm-1)", "RamanShift", "Raman Shifts"],
    None: ["wl", "column", "spectrum", "level", "J (mA/cm2)", "J (mA/cm²)", ""],
}


@pytest.mark.parametrize(
    ("unit", "heading"), [(unit, one) for unit, some in HEADINGS.items() for one in some]
)
def test_the_unit_in_a_heading(unit, heading):
    assert axis_unit(heading) == unit


@pytest.mark.parametrize(("value", "unit"), [(0.5, "um"), (20_000, "1/cm"), (2.479683969, "eV"), (5e-7, "m")])
def test_green_light_in_every_unit(value, unit):
    assert to_nm(np.array([value]), unit) == pytest.approx([500], rel=1e-9)


def test_round_wavelengths_stay_round():
    assert np.array_equal(to_nm(np.arange(400, 2000) / 1000, "um"), np.arange(400, 2000))


def test_a_raman_shift_is_no_wavelength():
    with pytest.raises(InputError, match="not a wavelength"):
        to_nm(np.array([520.0]), RAMAN_SHIFT)
