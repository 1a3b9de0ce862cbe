import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabkit.core import columns
from fabkit.core.columns import csv_bytes, csv_chunks


def test_a_table_as_a_spreadsheet_gets_it():
    table = {"x": np.array([1 / 3, -2e-20]), "=y": np.array([np.nan, 1e12]), "name": ["a,b", "-1"]}
    assert csv_bytes(table) == b"x,'=y,name\n0.333333333333,,\"a,b\"\n-2e-20,1e+12,'-1\n"


@given(st.lists(st.floats(), max_size=30), st.integers(1, 20))
def test_pieces_hold_every_row_once(values, cells):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "_CELLS_AT_ONCE", cells)
        pieces = list(csv_chunks({"row": range(len(values)), "value": np.array(values)}))
    rows = [f"{row},{format(value, '.12g') * bool(np.isfinite(value))}" for row, value in enumerate(values)]
    assert b"".join(pieces).decode().splitlines() == ["row,value", *rows]
    assert max(piece.count(b"\n") for piece in pieces) <= 1 + cells // 2


def test_a_short_column_is_noticed():
    with pytest.raises(ValueError, match="shorter"):
        csv_bytes({"a": [1, 2], "b": [1]})
