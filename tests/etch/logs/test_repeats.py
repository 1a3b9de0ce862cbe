"""The column `repeat` of a table of currents."""

import pytest

from fabkit import InputError
from tests.etch.logs.test_columns import read

HEADINGS = "duration_s,current_density_ma_cm2,"


@pytest.mark.parametrize(
    ("text", "currents"),
    [
        ("repeat\n2,40,3\n1,120,3\n", [40, 120] * 3),
        ("Cycles\n2,40,2\n1,120,2\n4,50,1\n1,120,2\n2,40,2\n", [40, 120, 40, 120, 50, 120, 40, 120, 40]),
        ("repeats,block\n2,40,2,a\n1,120,2,a\n3,50,2,b\n2,90,2,b\n", [40, 120] * 2 + [50, 90] * 2),
        ("repeat\n2,40,2\n1,120,2\n5,0,2\n0,0,\n", [40, 120, 0] * 2),
    ],
)
def test_consecutive_rows_with_one_count_repeat_as_a_block(text, currents):
    steps, (notice,) = read(HEADINGS + text)
    assert steps.current_density.tolist() == currents
    assert notice.code == "table-read" and "lines 2 to" in notice.message


def test_a_column_that_numbers_the_cycles_is_no_count():
    steps, (notice,) = read(HEADINGS + "repeat\n" + "".join(f"2,40,{n}\n1,120,{n}\n" for n in (1, 2, 3)))
    assert len(steps) == 6 and notice.code == "column-unused"


def test_an_empty_column_repeats_nothing():
    assert len(read(HEADINGS + "repeat\n2,40,\n1,120,\n")[0]) == 2


@pytest.mark.parametrize("count", ["", "0", "-2", "2.5", "1e9", "many"])
def test_a_faulty_count_is_refused(count):
    with pytest.raises(InputError, match="'repeat'"):
        read(f"{HEADINGS}repeat\n2,40,3\n1,120,{count}\n")
