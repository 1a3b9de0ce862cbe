import json
import tomllib

import pytest

import fabkit
from fabkit.spec.documents import plain_data, toml_bytes

SPEC = """kind = "stack"
name = "Größe"
substrate = "Si"
[[layers]]
repeat = 9
layers = [
  {material = {porosity = 0.55, mixing = "looyenga"}, thickness_nm = 67},
  {material = {n = 1.4, k = 0.01}, thickness_nm = {value = 117, min = 90, max = 130}},
]
[spectrum]
wavelength_nm = {start = 400, stop = 1000, points = 61}
"""


@pytest.fixture
def load(tmp_path):
    def saved(content):
        (tmp_path / "spec.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return fabkit.load(tmp_path / "spec.toml")

    return saved


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_editors_change_nothing(load, encoding):
    assert plain_data(load(SPEC.replace("\n", "\r\n").encode(encoding))) == plain_data(load(SPEC))


def test_json_and_a_written_spec_are_the_same_spec(load):
    expected = plain_data(load(SPEC))
    assert plain_data(load(json.dumps(tomllib.loads(SPEC) | {"$schema": "schema.json"}))) == expected
    assert plain_data(load(SPEC.replace("repeat = 9", "repeat = 9.0"))) == expected
    assert plain_data(load(toml_bytes(load(SPEC)))) == expected


def test_paths_are_relative_to_the_spec_with_either_slash(load, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "nk.csv").write_text("wavelength_nm,n\n300,3\n1100,3\n")
    for slash in "/\\":
        spec = load(f"kind = 'stack'\nsubstrate.file = 'data{slash}nk.csv'\nspectrum.wavelength_nm = 500")
        assert fabkit.solve(spec).spectrum.R[0] == pytest.approx(0.25)


@pytest.mark.parametrize(
    "old, new, words",
    [
        (
            "thickness_nm = 67",
            "thicknes_nm = 67",
            "layers.0.layers.0.thicknes_nm: unknown key. Did you mean 'thickness_nm'",
        ),
        ("thickness_nm = 67", "thickness_nm = -67", "layers.0.layers.0.thickness_nm: must be between 0"),
        ("thickness_nm = 67", 'thickness_nm = "67 nm"', "thickness_nm: must be a number"),
        ("thickness_nm = 67", "thickness_nm = true", "thickness_nm: must be a number"),
        ("thickness_nm = 67", "thickness_nm = nan", "thickness_nm: must be a finite"),
        ("porosity = 0.55", "porosty = 0.55", "material.porosty: unknown key. Did you mean 'porosity'"),
        ("porosity = 0.55", "porosity = 55", "60% is 0.6"),
        (', mixing = "looyenga"', "", "material.mixing: this is required"),
        ("k = 0.01", "k = -0.01", "material.k: must be between 0"),
        ("min = 90", "min = 120", "min ≤ value ≤ max"),
        ("repeat = 9", "repeat = 0", "layers.0.repeat: must be 1 or more"),
        ("repeat = 9", 'form = "brag"', "Did you mean 'bragg'"),
        ('"Si"', '"SiO"', "substrate: 'SiO' is not built in. Did you mean 'SiO2'"),
        ('"Si"', '{file = "gone.csv"}', "substrate.file: .*gone.csv does not exist"),
        ('"stack"', '"stak"', "Did you mean 'stack'"),
        ('"stack"', "“stack”", "curly quotes"),
        ('kind = "stack"', "", "kind: this is required"),
        ("kind =", "knd =", "knd: unknown key. Did you mean 'kind'"),
        ("name =", "format_version = 2\nnovelty =", "Upgrade fabkit"),
        ("points = 61", "points = 1000000000", "points: must be 200,000 or less"),
        ("start = 400", "start = -400", "spectrum.wavelength_nm: must be between"),
        ("repeat = 9", "repeat = 9,5", "decimals with a point"),
        ("repeat = 9", "x = " + "[" * 5000, "nested too deeply"),
    ],
)
def test_one_message_names_the_key_and_the_fix(load, old, new, words):
    with pytest.raises(fabkit.InputError, match=words):
        load(SPEC.replace(old, new))


def test_a_repeated_json_key_is_refused(load):
    with pytest.raises(fabkit.InputError, match="given twice"):
        load('{"kind": "stack", "kind": "lattice"}')
