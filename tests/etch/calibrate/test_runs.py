import pytest

from fabkit.core.errors import InputError
from fabkit.core.tables import read_table
from fabkit.etch.calibrate.runs import read_runs
from tests.spectra.files import saved

HEAD = "J (mA/cm2),Time (s),Thickness (nm),Porosity"
ROWS = "40,78,2950,0.56\n100,34,2800,0.66\n"


def read(text):
    return read_runs(read_table(saved(text)))


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        (f"{HEAD}\n#70,47,3000,0.6\n{ROWS}", "#70"),
        ("J (mA/cm2);Time (s);Thickness (nm);Porosity (%)\n40;78;2.950;56\n100;34;2.800;66\n", "thousands"),
        ("J (mA/cm2);Time (s);Thickness (µm);Porosity (%)\n40;78;2.950;56\n100;34;2.800;66\n", ""),
        (f"{HEAD},Time (min),Porosity (%)\n40,78,2950,0.56,1.3,56\n100,34,2800,,0.57,66\n", ""),
        (
            f"{HEAD},HF (%),index\n40,78,2950,0.56,25,1\n100,34,2800,0.66,25,2\n",
            "'HF (%)', 'index' are not used",
        ),
    ],
)
def test_the_same_runs(text, remark):
    runs, notices = read(text)
    found = [
        value for run in runs for value in (run.current_density, run.time_s, run.thickness_nm, run.porosity)
    ]
    assert found == pytest.approx([40, 78, 2950, 0.56, 100, 34, 2800, 0.66])
    assert remark in " ".join(notice.message for notice in notices) and bool(remark) == bool(notices)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            f"{HEAD},Time (min)\n40,50,4180,0.56,1\n100,30,7400,0.66,1\n",
            r"line 2: 'Time \(s\)' is 50, but.*add them",
        ),
        (f"{HEAD},Thickness (µm)\n40,78,2950,0.56,3.5\n100,34,2800,0.66,2.8\n", "is 2950, but"),
        (f"{HEAD} (%)\n{ROWS}", "under 1%. If it means 56%, write 56"),
        (f"{HEAD.replace('nm', 'µm')}\n{ROWS}", "Check the units"),
        (f"{HEAD}\n{ROWS.replace('2950', '2.95')}", "Check the units"),
        ("J (mA/cm2);Time (s);spectrum\n4;1.200;a.csv\n10;1.340;b.csv\n", "may mean 1.200 or 1200"),
        (f"{HEAD}\nforty,78,2950,0.56\n{ROWS}", "line 2"),
        (f"{HEAD.replace('(s)', '(days)')}\n{ROWS}", "the unit that they are in"),
    ],
)
def test_a_table_in_doubt_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_minutes_headed_as_seconds_are_remarked_on():
    _, notices = read(f"{HEAD}\n40,1.3,2950,0.56\n100,0.6,2800,0.66\n")
    assert "Check the units" in notices[0].message


@pytest.mark.parametrize(("medium", "is_noted"), [("water", True), ("air", False)])
def test_a_medium_beside_a_stated_index_is_not_dropped_in_silence(medium, is_noted):
    text = f"current_density_ma_cm2,time_s,thickness_nm,index,medium\n10,100,800,2.1,{medium}\n"
    _, notices = read_runs(read_table(saved(text)))
    assert any("that of the dry layer" in notice.message for notice in notices) == is_noted
