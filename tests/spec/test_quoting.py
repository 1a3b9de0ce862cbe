"""The advice for a TOML value that lacks its quotes."""

import pytest

import fabkit


@pytest.mark.parametrize("ending", ["", "\n", "\r\n", "  # a remark, with = in it\n"])
@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("process = cell.toml", 'in quotes: "cell.toml"'),
        ("process = as-etched", 'in quotes: "as-etched"'),
        ("process = 2024-cell.toml", 'in quotes: "2024-cell.toml"'),
        ("process = 2024-05-01-cell.toml", 'in quotes: "2024-05-01-cell.toml"'),
        (r"process = ..\cells\my cell.toml", 'in quotes: "../cells/my cell.toml"'),
        ("name = infrared", 'in quotes: "infrared"'),
        ("high = {porosity = 0.5, mixing = bruggeman}", 'in quotes: "bruggeman"'),
        ('polarization = ["s", p]', 'in quotes: "p"'),
        ("liftoff = True", "true in lower case"),
        ("wavelength_nm = 700 nm", "700 nm as a number alone"),
        ("high = {porosity = 60%}", "percentage as a fraction"),
        ("porosity = 0,6", "decimals with a point"),
        ("porosity = .6", "Correct th"),
        ("a = 1 b = 2", "Correct th"),
    ],
)
def test_the_advice_names_the_value(line, advice, ending, tmp_path):
    (path := tmp_path / "spec.toml").write_bytes(f'kind = "stack"\n{line}{ending}'.encode())
    with pytest.raises(fabkit.InputError) as error:
        fabkit.load(path)
    assert advice in str(error.value)
