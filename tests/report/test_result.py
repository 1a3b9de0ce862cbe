import copy
import json
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

import fabkit
from fabkit.core.files import bundled_folder
from fabkit.models import Bands, Layer, Spectrum, Sweep
from fabkit.results import StackResult
from tests.report.declarations import undeclared

BARE = fabkit.StackSpec(substrate=3, spectrum=Spectrum(wavelength_nm=[500, 600]), name="<b>$x$</b>")
EMPTY = fabkit.LatticeSpec(lattice="square", bands=Bands(count=2, k_points=[(0.25, 0), (0.5, 0)]))


def test_keys_are_json_and_attributes_are_arrays():
    result = fabkit.solve(EMPTY)
    assert json.loads(json.dumps(result)) == result
    assert type(result["bands"]["TM"]) is list
    assert result.bands.TM[:, 0] == pytest.approx([0.25, 0.5])
    assert pytest.approx([0.75, 0.5]) == result.tables["bands"].TM_2
    assert type(2 * result.bands.TM) is np.ndarray


def test_an_array_still_serves_as_the_list_that_its_key_holds():
    points = fabkit.solve(EMPTY).bands.k_points
    assert points and points == [[0.25, 0], [0.5, 0]] and points != [[0.25, 0]]
    assert (points.index([0.5, 0]), points[0].count(0)) == (1, 1)
    assert (points == 0).tolist() == [[False, True]] * 2


def test_a_sweep_gives_its_values_and_columns():
    result = fabkit.solve(BARE.replace(sweep=[Sweep(key="substrate", values=np.array([2, 3]))]), workers=1)
    assert result.points[1].values == [3]
    assert list(result.points[1].values())[0] == [3]  # noqa: RUF015
    assert 9 * result.sweep.R_max == pytest.approx([1, 9 / 4])


def test_a_result_shows_itself_briefly_and_keeps_names_as_text():
    result = fabkit.solve(BARE)
    assert repr(result) == "<StackResult ok, R_max=0.25, R_max_at_nm=500, R_mean=0.25, warnings=0>"
    assert "data:image/png" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    figure = result.figures["spectrum"]
    assert isinstance(figure, Figure)
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx([0.25, 0.25])


def test_what_a_result_lacks_is_named_and_it_is_frozen():
    result = fabkit.solve(BARE)
    assert "spectrum" in dir(result)
    with pytest.raises(AttributeError, match=r"no 'recipe' here.*spectrum"):
        result.recipe  # noqa: B018
    with pytest.raises(AttributeError, match="frozen"):
        result.depth_um = 1


@pytest.mark.slow
@pytest.mark.parametrize("example", ["microcavity", "deep-etch"])
def test_saving_writes_what_the_command_does_even_from_a_copy(cli, tmp_path, example):
    path = bundled_folder("examples") / f"{example}.toml"
    cli("run", path, "-o", tmp_path / "command")
    saved = pickle.loads(pickle.dumps(copy.deepcopy(fabkit.solve(path)))).save(tmp_path / "python")
    assert saved == json.loads((tmp_path / "command/result.json").read_bytes())
    for name in saved.files:
        assert (tmp_path / "python" / name).read_bytes() == (tmp_path / "command" / name).read_bytes()


def test_a_result_pickles_after_its_figures_are_drawn():
    result = fabkit.solve(BARE)
    result.figures["spectrum"].set_gid(lambda: None)  # as a figure's own callbacks, this cannot be pickled
    assert pickle.loads(pickle.dumps(result)) == result


def test_a_comparison_is_not_saved_over_a_recipe(tmp_path):
    etched = BARE.replace(layers=[Layer(material=1.7, thickness_nm=100)], etch=fabkit.models.Etch())
    fabkit.run(etched, tmp_path)
    with pytest.raises(fabkit.InputError, match=r"recipe\.csv"):
        fabkit.compare(BARE, fabkit.Measurement([500, 600], [0.2, 0.2])).save(tmp_path)


def test_the_check_of_declarations_notices_a_stray_key_and_a_wrong_type():
    result = StackResult(stray=1, layer_count="two")
    result._origin = fabkit.solve(BARE)._origin
    assert sorted(undeclared(result, StackResult)) == ["result.layer_count is str", "result.stray"]
