import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sobol_dask as sd
from sobol_dask.interop.ensemble.files import read_ensemble, select
from tests.text.workbooks import workbook

X = pd.DataFrame({"a": [0.5, 1.5, 2.5], "soil": ["sand", "clay", "sand"], "k": [3, 1, 2]})
Y = xr.Dataset(
    {"flow": (("run", "time"), [[1.0, 2], [np.nan, np.nan], [5, 6]])}, {"time": [0.5, 1.0]}
)
WIDE = X.assign(**{"flow[time=0.5]": Y.flow[:, 0], "flow[time=1]": Y.flow[:, 1]})
LONG = X.assign(member=[7, 8, 9]).join(Y.to_dataframe().reset_index("time"))
WHOLE = Y.assign({name: ("run", column.to_numpy()) for name, column in X.items()}).rename(run="m")


def check(found, inputs=X):
    pd.testing.assert_frame_equal(found[0].reset_index(drop=True), inputs, check_dtype=False)
    xr.testing.assert_equal(found[1], Y)


@pytest.mark.parametrize(
    "table",
    [
        WIDE,
        WIDE.assign(Member=[7, 8, 9], host="node"),
        WIDE.fillna(0).assign(status=["done", "failed", "done"]),
        WIDE[[*WIDE.columns[3:], *X]],
        LONG,
        LONG.drop(columns="member"),
        LONG.sort_values("time", kind="stable"),
    ],
)
def test_a_table_is_wide_or_long(table, tmp_path):
    table.to_csv(tmp_path / "runs.csv", index=False)
    check(read_ensemble(tmp_path / "runs.csv", ["a:k"]))
    table.assign(other=np.arange(len(table)) / 7).to_csv(tmp_path / "more.csv", index=False)
    check(read_ensemble(tmp_path / "more.csv", ["a:k"], ["flow"]))


def test_a_workbook(tmp_path):
    rows = [list(WIDE), *WIDE.replace(np.nan, None).to_numpy().tolist(), ["Made by", "solver"]]
    check(read_ensemble(workbook(tmp_path / "runs.xlsx", runs=rows), list(X)))


def test_runs_that_failed_at_either_end_of_a_table_are_kept(tmp_path):
    y = [np.nan] * 3 + [1.5] * 9 + [np.nan] * 2
    pd.DataFrame({"y": y, "a": np.arange(14) / 8}).to_csv(tmp_path / "runs.csv", index=False)
    inputs, outputs = read_ensemble(tmp_path / "runs.csv", ["a"])
    np.testing.assert_array_equal([inputs.a, outputs.y], [np.arange(14) / 8, y])


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf", "zarr"])
def test_netcdf_and_zarr_stay_lazy(engine, tmp_path):
    dataset = WHOLE.transpose("time", "m").assign(area=("time", [1, 2]))
    if engine == "zarr":
        dataset.to_zarr(tmp_path / "runs", consolidated=False)
    else:
        dataset.to_netcdf(tmp_path / "runs", engine=engine)
    inputs, outputs = read_ensemble(tmp_path / "runs", list(X))
    assert outputs.flow.chunks
    check((inputs[list(X)], outputs))


def test_inputs_in_one_matrix_with_their_names(tmp_path):
    matrix = xr.DataArray(X[["a", "k"]].to_numpy().T, {"name": ["a", "k"]}, ("name", "run"))
    Y.assign(parameters=matrix).to_netcdf(tmp_path / "runs.nc", engine="h5netcdf")
    check(read_ensemble(tmp_path / "runs.nc", ["parameters"]), X[["a", "k"]])


@pytest.mark.parametrize("name", ["y.csv", "y.nc"])
def test_inputs_in_a_table_of_their_own_are_matched_by_id(name, tmp_path):
    design = pd.concat([X.assign(run=[7, 8, 9]), X[:1].assign(run=10)])
    design[::-1].to_csv(tmp_path / "x.csv", index=False)
    LONG[["member", "time", "flow"]].to_csv(tmp_path / "y.csv", index=False)
    Y.assign_coords(run=[7, 8, 9]).to_netcdf(tmp_path / "y.nc", engine="h5netcdf")
    check(read_ensemble(tmp_path / name, [], inputs_from=tmp_path / "x.csv"))
    design[1:].to_csv(tmp_path / "x.csv", index=False)
    with pytest.raises(sd.FileFormatError, match=r"run 7 .* not in the table of inputs"):
        read_ensemble(tmp_path / name, [], inputs_from=tmp_path / "x.csv")
    X[1:].to_csv(tmp_path / "x.csv", index=False)
    with pytest.raises(sd.FileFormatError, match="3 runs, and the table of inputs 2"):
        read_ensemble(tmp_path / name, [], inputs_from=tmp_path / "x.csv")


def test_names_patterns_and_ranges():
    known = ["a", "T [K]", "x_sum", "y_sum", "q[0]", "q[1]", "a:b"]
    assert select(["*_sum", "t"], known, "f") == ["T [K]", "x_sum", "y_sum"]
    assert select(["a:x_sum"], known, "f") == known[:3]
    assert select(["q", "a:b"], known, "f") == known[4:]


@pytest.mark.parametrize(
    ("table", "inputs", "message"),
    [
        (WIDE, ["soyl"], "nothing named 'soyl'. Did you mean 'soil'"),
        (X, ["a", "k"], "no column of numbers beside"),
        (LONG.assign(a=range(6)), ["a"], "'a' changes within a run"),
        (LONG.assign(time=[0, 1, 0, 1, 0, 2]), list(X), "runs 7 and 9 have different time"),
        (LONG.drop(columns="time"), list(X), "several rows for run 7"),
        (WIDE.assign(z=np.nan), list(X), "the output 'z' has no value"),
    ],
)
def test_a_doubtful_table_is_refused(table, inputs, message, tmp_path):
    table.to_csv(tmp_path / "runs.csv", index=False)
    with pytest.raises(sd.FileFormatError, match=message):
        read_ensemble(tmp_path / "runs.csv", inputs)


def test_a_series_is_no_input(tmp_path):
    WHOLE.to_netcdf(tmp_path / "runs.nc", engine="h5netcdf")
    with pytest.raises(sd.FileFormatError, match="'flow' has the dimensions"):
        read_ensemble(tmp_path / "runs.nc", ["a", "flow"])
