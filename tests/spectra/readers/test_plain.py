import numpy as np
import pytest

from fabkit.spectra.readers import parse_spectrum
from tests.spectra.files import PERCENT, X, rows, saved, workbook


def spectra(content):
    return parse_spectrum(saved(content)).spectra


@pytest.mark.parametrize(
    ("heading", "quantity", "unit"),
    [
        ("R", "reflectance", "fraction"),
        ("R (%)", "reflectance", "percent"),
        ("%T", "transmittance", "percent"),
        ("T%", "transmittance", "percent"),
        ("Réflectivité", "reflectance", "fraction"),
        ("Abs. reflectance", "reflectance", "fraction"),
        ("R, HF 25%", "reflectance", "fraction"),
        ("Abs.", "absorbance", "other"),
        ("Intensity", "counts", "other"),
        ("T (K)", "unknown", "fraction"),
        ("T1", "unknown", "fraction"),
        ("R_err", "unknown", "fraction"),
        ("600 nm", "unknown", "fraction"),
    ],
)
def test_what_a_heading_says(heading, quantity, unit):
    (spectrum,) = spectra(f"wavelength_nm\t{heading}\n{rows(X, PERCENT / 100)}")
    assert (spectrum.name, spectrum.quantity, spectrum.y_unit) == (heading, quantity, unit)


@pytest.mark.parametrize(
    ("heading", "x", "unit"),
    [
        ("", X, "nm (not stated)"),
        ("", X / 1000, "unknown"),
        ("", np.linspace(400, 4000, 6), "unknown"),
        ("Wavelength\tR\n", X / 1000, "um (not stated)"),
        ("Energy\tR\n", X / 200, "eV (not stated)"),
        ("time_s\tR\n", X, "unknown"),
        ("# wavelengths are in microns\n", X / 1000, "um"),
        ("##TITLE=scan\n##XUNITS=1/CM\n##YUNITS=%T\n", X, "1/cm"),
    ],
)
def test_the_unit_of_the_axis(heading, x, unit):
    assert spectra(heading + rows(x, PERCENT))[0].x_unit == unit


def test_a_narrow_peak_on_a_low_baseline_is_percent():
    x = np.arange(400.0, 800.0)
    assert spectra(rows(x, 1 + 80 * np.exp(-(((x - 600) / 6) ** 2))))[0].y_unit == "percent"


LONG = "".join(
    f"{x},{name},{y}\n"
    for name, ys in (("a", PERCENT), ("b", PERCENT / 2))
    for x, y in zip(X, ys, strict=True)
)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (f"nm\ta\tb\n{rows(X, PERCENT, PERCENT / 2)}", ["a", "b"]),
        (f"a\tb\tnm\n{rows(PERCENT, PERCENT / 2, X)}", ["a", "b"]),
        (f"Wavelength\t10\t20\n{rows(X, PERCENT, PERCENT / 2)}", ["10", "20"]),
        (f"a\t\tb\t\nnm\tR\tnm\tR\n{rows(X, PERCENT, X, PERCENT / 2)}", ["a", "b"]),
        (
            f"Pixel\tWavelength\tWavenumber\ta\tb\n{rows(range(6), X, 1e7 / X, PERCENT, PERCENT / 2)}",
            ["a", "b"],
        ),
        (f"i\tx\ta\tb\n{rows(range(6), X, PERCENT, PERCENT / 2)}", ["a", "b"]),
        (rows(X, PERCENT, X, PERCENT / 2), ["column 2", "column 4"]),
        (f"a\nnm\tR\n{rows(X, PERCENT)}\nb\nnm\tR\n{rows(X, PERCENT / 2)}", ["a R", "b R"]),
        (f"wavelength_nm,sample,R\n{LONG}", ["R a", "R b"]),
        (
            workbook({name: np.column_stack([X, PERCENT / n]).tolist() for n, name in enumerate("ab", 1)}),
            ["a scan", "b scan"],
        ),
    ],
    ids=range(10),
)
def test_several_samples(content, names):
    found = spectra(content)
    assert [spectrum.name for spectrum in found] == names
    np.testing.assert_allclose([[one.x, one.y] for one in found], [[X, PERCENT], [X, PERCENT / 2]])


def test_uneven_columns_above_a_footer_of_settings():
    text = "a\t\tb\t\nnm\tR\tnm\tR\n1\t1\t400\t5\n2\t1\t410\t5\n\t\t420\t6\n\t\t430\t7\n\na\nScans\t10\n"
    assert [spectrum.y.tolist() for spectrum in spectra(text)] == [[1, 1], [5, 5, 6, 7]]


def test_spectra_in_rows():
    x = np.arange(400.0, 430.0)
    (spectrum,) = spectra(f"Wavelength (nm)\t{rows(*x[:, None])}R\t{rows(*x[:, None] / 1000)}")
    assert (spectrum.x_unit, spectrum.quantity) == ("nm", "reflectance")
    np.testing.assert_allclose([spectrum.x, spectrum.y], [x, x / 1000])
