import csv
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sobol_dask as sd
from tests.result.examples import awkward, field, spring


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_the_generalized_frame_has_a_row_for_each_output_and_input():
    frame, indices = spring().to_dataframe(), spring().generalized.sel(output="y")
    assert frame.index.tolist() == [("y", name) for name in indices.input.values]
    assert frame.total_order_high.tolist() == indices.total_order_high.values.tolist()
    assert frame.loc[("y", "m"), "second_order[k]"] == indices.second_order.loc["m", "k"]


def test_the_frame_of_one_output_has_a_row_for_each_coordinate():
    frame, indices = field().to_dataframe("heat"), field().per_coordinate["heat"]
    assert frame.index.names == ["input", "y", "x"]
    assert len(frame) == 3 * 12 * 20
    assert frame.loc[("b", 1.0, 2.0), "first_order"] == indices.first_order.loc["b", 1.0, 2.0]
    with pytest.raises(sd.AnalysisError, match=r"no output 'cold'. The result has 'heat'"):
        field().to_dataframe("cold")


def test_csv_keeps_every_digit(tmp_path):
    spring().save(tmp_path / "out.csv")
    read = pd.read_csv(tmp_path / "out.csv", index_col=[0, 1], dtype=str)
    np.testing.assert_array_equal(read.map(float).values, spring().to_dataframe().values)
    assert (tmp_path / "out.csv").read_bytes().startswith(b"output,input,first_order,")


@pytest.mark.parametrize("output", [None, "a/b", "=1+1", "t"])
def test_no_cell_is_a_formula_and_negative_numbers_stay_numbers(tmp_path, output):
    awkward().save(tmp_path / "out.csv", output=output)
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert {"'=1+1", "<b>", "_größe [µm]"} <= cells
    assert not [cell for cell in cells if cell.startswith(("=", "+", "@", "'-"))]
    assert max(float(cell) for cell in cells if cell.startswith("-")) < 0


def test_json_is_strict_and_reached_by_name():
    document = strict(awkward().to_json())
    expected = awkward().generalized.sel(output="=1+1", input="<b>")
    entry = document["generalized"]["=1+1"]["inputs"]["<b>"]
    assert entry["total_order_low"] == expected.total_order_low
    assert entry["second_order"]["a/b"] == expected.second_order.sel(other="a/b")
    assert document["generalized"]["=1+1"]["inputs"]["a/b+<b>"]["subset"] == ["a/b", "<b>"]
    assert document["generalized"][".."]["constant"] is True
    assert document["generalized"][".."]["inputs"]["<b>"]["first_order"] is None
    assert document["attrs"]["n"] == 256
    assert "per_coordinate" not in document


def test_a_json_file_holds_the_per_coordinate_indices_too(tmp_path):
    awkward().save(tmp_path / "out.json")
    saved = strict((tmp_path / "out.json").read_text())["per_coordinate"]
    read = xr.Dataset.from_dict(saved["T"]).first_order.astype(float)
    xr.testing.assert_equal(read, awkward().per_coordinate["T"].first_order)
    assert saved["<script>alert(1)</script>"]["coords"]["day"]["data"][0].startswith("2020-01-01")
