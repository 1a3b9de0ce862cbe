import numpy as np
import pytest
import tmm

from fabkit.core.columns import csv_bytes
from fabkit.core.errors import InputError
from fabkit.core.tables.axes import axis_unit
from fabkit.materials.indices import index_of
from fabkit.spectra.choices import Choices, WavelengthRange
from fabkit.spectra.correction import find_clipped_points
from fabkit.spectra.prepare import prepare, read_target
from fabkit.spectra.readers import parse_spectrum
from tests.spectra import files
from tests.spectra.files import DARK, PERCENT, REFERENCE, SAMPLE, X, rows

R = PERCENT / 100


def saved(*args):
    return parse_spectrum(files.saved(*args))


def codes(measurement):
    return {notice.code for notice in measurement.notices}


def assert_curve(measurement, values=R, x=X, quantity="R"):
    assert measurement.quantity == quantity
    np.testing.assert_allclose(measurement.wavelength_nm, x, rtol=1e-4)
    np.testing.assert_allclose(measurement.values, values, rtol=2e-4)


def test_bare_numbers_need_no_flags_and_every_inference_is_stated():
    measurement = prepare(saved(rows(X, R)))
    assert_curve(measurement)
    assert codes(measurement) == {"x-unit-inferred", "y-unit-inferred", "quantity-inferred"}


@pytest.mark.parametrize("form", files.FORMATS)
def test_every_format_gives_the_same_measurement(form):
    assert_curve(prepare(saved(files.FORMATS[form]), Choices(quantity="reflectance", column="1")))


@pytest.mark.parametrize(("unit", "x"), [("µm", X / 1000), ("cm-1", 1e7 / X), ("eV", 1239.842 / X)])
def test_other_axes_by_heading_or_flag(unit, x):
    assert_curve(prepare(saved(f"x ({unit})\tR\n{rows(x, R)}")))
    assert_curve(prepare(saved(rows(x[::-1], R[::-1])), Choices(x_unit=axis_unit(unit))))
    with pytest.raises(InputError, match="x_unit"):
        prepare(saved(rows(x, R)), within=WavelengthRange((400, 650)))


def test_the_specs_range_settles_an_infrared_axis():
    assert_curve(prepare(saved(rows(20 * X, R)), within=WavelengthRange((7000, 14000))), x=20 * X)


@pytest.mark.parametrize(
    ("content", "flag", "choices", "values"),
    [
        (rows(X, 4 * R), "y_unit", {"y_unit": "percent"}, R / 25),
        (rows(X, R / 2, R), "column", {"column": "2"}, R),
        (f"nm\twafer R\tblank\n{rows(X, R, R / 2)}", "column", {"column": "WAFER r"}, R),
        (files.spectrasuite(), "quantity", {"quantity": "reflectance"}, R),
        (rows(X, 4 * PERCENT), "need a reference", {"y_unit": "percent"}, 4 * R),
    ],
    ids=range(5),
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(content, flag, choices, values):
    with pytest.raises(InputError, match=flag):
        prepare(saved(content))
    assert_curve(prepare(saved(content), Choices(**choices)), values)


def test_a_raman_shift_is_refused_whatever_the_flags():
    with pytest.raises(InputError, match="Raman"):
        prepare(saved(files.oceanview(axis="Raman Shifts")), Choices(quantity="reflectance", x_unit="nm"))


def test_absorbance_becomes_transmittance():
    assert_curve(prepare(saved(f"nm\tAbs\n{rows(X, -np.log10(R))}")), quantity="T")
    assert_curve(prepare(saved(rows(X, -np.log10(R))), Choices(quantity="absorbance")), quantity="T")


def test_fabkits_own_spectrum():
    table = {"wavelength_nm": X, "angle_deg": [5.0] * 6, "polarization": ["s"] * 6, "R": R, "T": 1 - R}
    assert_curve(prepare(saved(csv_bytes(table))))
    assert_curve(prepare(saved(csv_bytes(table)), Choices(quantity="transmittance")), 1 - R, quantity="T")
    second = table | {"polarization": ["p"] * 6, "R": R / 2}
    both = saved(csv_bytes({key: [*table[key], *second[key]] for key in table}))
    with pytest.raises(InputError, match="column"):
        prepare(both)
    assert_curve(prepare(both, Choices(column="R p")), R / 2)


def test_repeated_undefined_and_unwanted_points_are_counted():
    file = saved("nm,R\n700,0.9\n600,0.5\n500,0.2\n500,0.4\n450,NaN\n400,0.1\n")
    measurement = prepare(file, Choices(range_nm=(400, 600)))
    assert_curve(measurement, [0.1, 0.3, 0.5], [400, 500, 600])
    assert {"repeated-wavelengths", "undefined-points", "outside-range"} <= codes(measurement)
    with pytest.raises(InputError, match="from 400 to 700 nm"):
        prepare(file, within=WavelengthRange((1500, 1600)))


@pytest.mark.parametrize("polarization", ["s", "p"])
def test_dark_reference_and_a_silicon_mirror(polarization):
    choices = Choices(dark=saved(rows(X, DARK)), reference=saved(rows(X, REFERENCE)), reference_material="Si")
    measurement = prepare(
        saved(rows(X, SAMPLE)), choices, angle_deg=40, polarization=polarization, ambient=1.3
    )
    silicon = [
        tmm.coh_tmm(polarization, [1.3, n], [np.inf, np.inf], np.radians(40), x)["R"]
        for x, n in zip(X, index_of("Si", X), strict=True)
    ]
    assert_curve(measurement, R * silicon)


def test_a_certificate_and_a_reference_on_other_grids():
    certificate = saved("Wavelength (nm);R (%)\n400;90\n600;80\n", "mirror.csv")
    reference = saved(rows([700, 300], [14000, 6000]))
    measurement = prepare(
        saved(rows(X, 20 * X * R)), Choices(reference=reference, reference_material=certificate)
    )
    assert_curve(measurement, R[:5] * [0.9, 0.875, 0.85, 0.825, 0.8], X[:5])
    assert "undefined-points" in codes(measurement)


def test_scans_stored_with_the_sample_are_used():
    file = saved(f"nm\tDark\tReference\tSample\n{rows(X, DARK, REFERENCE, SAMPLE)}")
    assert_curve(prepare(file))
    assert_curve(
        prepare(saved(files.avasoft([X, SAMPLE, DARK, REFERENCE]), "a.raw8"), Choices("reflectance"))
    )


def test_a_reference_with_another_exposure_is_scaled():
    sample, reference = files.oceanview(R * REFERENCE), files.oceanview(2 * REFERENCE, seconds="2,0E-1")
    measurement = prepare(saved(sample), Choices("reflectance", reference=saved(reference)))
    assert_curve(measurement)
    assert "exposure-differs" in codes(measurement)


def test_saturated_and_unlit_points_are_left_out():
    x = np.arange(400.0, 500.0)
    lamp = 70_000 * np.exp(-(((x - 450) / 30) ** 2)) - 5000
    choices = Choices(reference=saved(rows(x, lamp.clip(None, 60_000))))
    measurement = prepare(saved(rows(x, 0.3 * lamp)), choices)
    usable = (lamp > 0) & (lamp < 60_000)
    assert_curve(measurement, np.full(usable.sum(), 0.3), x[usable])


def test_a_smooth_peak_in_whole_counts_is_not_saturated():
    lamp = np.round(3000 * np.exp(-(np.linspace(-1, 1, 2000) ** 2)))
    assert np.sum(lamp == 3000) > 3
    assert not find_clipped_points(lamp).any()
    assert find_clipped_points(lamp.clip(None, 2000)).sum() == np.sum(lamp >= 2000)


@pytest.mark.parametrize("order", [1, -1])
def test_a_target_keeps_its_steps(order):
    target = read_target(
        saved(rows(*np.array([[400, 500, 500, 600, 600, 700], [0, 0, 90, 90, 0, 0]])[:, ::order]))
    )
    assert np.interp([499, 501, 599, 601], target.wavelength_nm, target.values) == pytest.approx(
        [0, 0.9, 0.9, 0]
    )


@pytest.mark.parametrize(
    ("content", "fix"),
    [
        (rows(X / 1000, R), "wavelength_nm"),
        (rows(X, 1.6 * R), "between 0 and 1"),
        (f"nm\tT\n{rows(X, R)}", "holds transmittance"),
    ],
    ids=range(3),
)
def test_a_bad_target_names_a_fix_that_needs_no_flag(content, fix):
    with pytest.raises(InputError, match=fix) as error:
        read_target(saved(content))
    assert "--" not in str(error.value)


@pytest.mark.parametrize(("heading", "quantity"), [("log(1/R)", "R"), ("Log10(1/R)", "R"), ("log(1/T)", "T")])
def test_an_absorbance_is_of_the_light_that_its_heading_names(heading, quantity):
    measured = prepare(saved(f"wavelength_nm,{heading}\n500,1\n600,2\n"))
    assert (measured.quantity, measured.values) == (quantity, pytest.approx([0.1, 0.01]))
