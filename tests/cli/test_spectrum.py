import json

from fabkit.core.files import MAX_FILE_BYTES


def test_json_keeps_the_files_order_and_values(cli, tmp_path):
    (tmp_path / "scan.csv").write_text("Wavelength (nm),%R\n600,50\n500,NaN\n400,12.5\n")
    result = json.loads(cli("spectrum", tmp_path / "scan.csv", "--json").stdout)
    assert result["format"] == "plain CSV"
    labels = {"name": "%R", "quantity": "reflectance", "x_unit": "nm", "y_unit": "percent"}
    assert result["spectra"] == [labels | {"x": [600, 500, 400], "y": [50, None, 12.5]}]


def test_the_summary_states_inferences(cli, tmp_path):
    (tmp_path / "scan.dat").write_text("400 0.1\n500 0.2\n")
    printed = cli("spectrum", tmp_path / "scan.dat").stdout
    assert "2 points from 400 to 500 nm" in printed
    assert "taken as fractions" in printed
    warnings = json.loads(cli("spectrum", tmp_path / "scan.dat", "--json").stdout)["warnings"]
    assert {(one["code"], one["level"]) for one in warnings} == {("inferred", "note")}


def test_bad_files_give_exit_2_and_one_message(cli, tmp_path):
    (tmp_path / "empty").touch()
    with (tmp_path / "huge").open("wb") as stream:
        stream.truncate(MAX_FILE_BYTES + 1)
    for name, cause in {"empty": "is empty", "huge": "limit", "absent": "does not exist"}.items():
        result = cli("spectrum", tmp_path / name, "--json")
        assert (result.exit_code, result.stdout) == (2, "")
        assert cause in result.stderr
