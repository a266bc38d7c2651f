import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sobol_dask as sd
from sobol_dask.interop import read_results, write_pending
from sobol_dask.models.outputs import as_fields
from tests.support import uniforms
from tests.text.workbooks import workbook


@pytest.fixture
def read(tmp_path):
    def read(results, encoding="utf-8", **options):
        if isinstance(results, str):
            (tmp_path / "results.csv").write_bytes(results.encode(encoding))
            results = tmp_path / "results.csv"
        return read_results(results, **{"input_names": ["m", "k"]} | options)

    return read


def plain(runs):
    def outputs(run):
        return {name: field.values.tolist() for name, field in as_fields(run.output).items()}

    return {run.run: None if run.output is None else outputs(run) for run in runs}


def test_pending_runs_come_back_to_the_last_bit_and_stay_text(tmp_path):
    inputs = {"=m": [0.1 + 0.2, -1e-300], "soil, é": ["=1+1", "none"], "seed": [2**31 - 1, 3]}
    write_pending(pd.DataFrame(inputs, index=["s0a0", "s0a1"]), tmp_path / "runs.csv")
    with (tmp_path / "runs.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.reader(file))
    assert rows[0] == ["run", "'=m", "soil, é", "seed"]
    assert rows[1:] == [
        ["s0a0", "0.30000000000000004", "'=1+1", "2147483647"],
        ["s0a1", "-1e-300", "none", "3"],
    ]
    with (tmp_path / "done.csv").open("w", encoding="utf-8") as file:
        csv.writer(file).writerows([*row, y] for row, y in zip(rows, ["y", 1, 2], strict=True))
    runs = read_results(tmp_path / "done.csv", input_names=list(inputs))
    assert {name: [run.inputs[name] for run in runs] for name in inputs} == inputs


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "run,m,y\ns10a1,1,0.5\ns2a0,2,1000\n",
        "Results of Tuesday;;\r\n\r\nRUN;M;Y\r\nS10A1;1;0,5\r\n;;\r\nS2A0;2;1,0E+03\r\n",
        "  y        Run_ID   m\n  5.0D-01  s10a1    1\n  1.0D+03  s2a0     2\n",
        ",run,m,y,host\n0,s10a1,1,0.5,node a\n1,s2a0,2,1000,node b\n2,s3a0,3,,\n",
        "run,m,y\ns10a1,1,0.5\nrun,m,y\ns2a0,2,1000\n",
        "run,7\ndate,today\nrun,m,y,note\ns10a1,1,0.5,first run\ns2a0,2,1000,run\n",
        "Second run\nrun  m  y\ns10a1 1 0.5\ns2a0 2 1000\n",
        "# run m y\ns10a1 1 0.5\ns2a0 2 1000\n",
    ],
)
def test_a_wide_table_as_people_save_it(read, text, encoding):
    runs = read(text, encoding, output_names=["y"])
    assert plain(runs) == {"s10a1": {"y": 0.5}, "s2a0": {"y": 1000}}
    assert [run.inputs for run in runs] == [{"m": 1}, {"m": 2}]


def test_failed_runs_have_no_output_and_blank_ones_are_left_out(read):
    text = "run,y,z,status\ns0a0,1,2,ok\ns1a0,#N/A,NaN,\ns2a0,0,0,Failed\ns3a0,failed,,\ns4a0,,,\n"
    assert plain(read(text)) == {"s0a0": {"y": 1, "z": 2}, "s1a0": None, "s2a0": None, "s3a0": None}


def test_an_output_may_differ_from_an_input_by_case_alone(read):
    (run,) = read("run,k,K [N/m]\ns0a0,1,2\n")
    assert (run.inputs, run.output["K"].attrs) == ({"k": 1}, {"units": "N/m"})


@pytest.mark.parametrize(
    ("header", "sizes", "dims", "labels"),
    [
        ("y[0],y[2],y[1]", {}, None, None),
        ("y[time=0],y[time=1],y[time=0.5]", {}, ("time",), [0, 0.5, 1]),
        ("0,1.0,0.5", {"time": 3}, ("time",), [0, 0.5, 1]),
        ("y_1,y_10,y_2", {"time": 3}, ("time",), None),
    ],
)
def test_columns_join_into_a_series(read, header, sizes, dims, labels):
    (run,) = read(f"run,{header},peak\ns0a0,1,3,2,9\n", sizes=sizes)
    assert plain([run]) == {"s0a0": {"y": [1, 2, 3], "peak": 9}}
    assert run.output["y"].dims == dims
    assert [v.tolist() for v in run.output["y"].coords.values()] == ([labels] if labels else [])


def test_numbered_columns_stay_apart_when_no_dimension_fits(read):
    assert plain(read("run,T1,T2\ns0a0,1,2\n")) == {"s0a0": {"T1": 1, "T2": 2}}


@pytest.mark.parametrize("axis", ["time", "depth"])
def test_a_long_table_in_any_row_order(read, axis):
    rows = ["s0a0,7,1,20", "s1a0,8,0,30", "s0a0,7,0,10", "s0a0,7,2,25", "s1a0,8,2,45"]
    rows += ["s1a0,8,1,40", "s1a0,8,1,40", "s2a0,9,,failed"]
    runs = read(f"run,m,{axis} [s],y\n" + "\n".join(rows) + "\n")
    assert plain(runs) == {"s0a0": {"y": [10, 20, 25]}, "s1a0": {"y": [30, 40, 45]}, "s2a0": None}
    field = runs[0].output["y"]
    assert (field.coords[axis].tolist(), field.coord_attrs) == ([0, 1, 2], {axis: {"units": "s"}})


def test_a_long_table_with_two_coordinates(read):
    values = np.arange(12.0).reshape(2, 3, 2)
    labels = {"run": ["s0a0", "s1a0"], "x": [0.0, 1, 2], "species": ["O2", "H2"]}
    array = xr.DataArray(values, labels, name="c")
    expected = {"s0a0": {"c": values[0].tolist()}, "s1a0": {"c": values[1].tolist()}}
    for results in (array.to_dataframe().to_csv(), array.to_dataframe(), array, array.to_dataset()):
        assert plain(read(results)) == expected


@pytest.mark.parametrize(
    "results",
    [
        {"s0a0": [1.0, 2.0], "s1a0": None},
        {"run": ["s0a0", "s1a0"], "y": [[1.0, 2.0], None]},
        pd.DataFrame([[1, 2], [np.nan, np.nan]], index=["s0a0", "s1a0"]),
        pd.Series({"s0a0": np.array([1, 2]), "s1a0": None}),
    ],
)
def test_results_held_in_memory(read, results):
    assert plain(read(results)) == {"s0a0": {"y": [1, 2]}, "s1a0": None}


def test_a_run_given_twice_in_a_wide_table_is_passed_on_twice(read):
    runs = read("run,y,z\ns0a0,1,2\ns1a0,3,4\ns0a0,5,6\n")
    assert [run.run for run in runs] == ["s0a0", "s1a0", "s0a0"]


@pytest.mark.parametrize(
    ("results", "message"),
    [
        ("m,y\n1,2\n", "no column 'run'"),
        (pd.DataFrame({"y": [1.0]}), "no column 'run'"),
        (np.ones(4), "without ids"),
        ("run,m,k\ns0a0,1,2\n", "has no results"),
        ("run,y\n", "has no results"),
        ("run,y\n,1\n", "line 2.*id is missing"),
        ("run,y,y\ns0a0,1,2\n", "two columns 'y'"),
        ("run,y\ns0a0,1,5\n", "decimal commas"),
        ("run,y\ns0a0,1.5 K\n", "line 2, column 'y': '1.5 K' is not a number"),
        ("run,y,status\ns0a0,1,3\n", "status '3"),
        ("run,y\ns0a0,0.12345\ns1a0,0.12", "cut short"),
        ("run,t,time,y\ns0a0,0,0,1\ns0a0,0,1,2\ns0a0,1,0,3\n", "3 of the 4 points.*cut short"),
        ("run,time,y\ns0a0,0,1\ns0a0,1,2\ns0a0,1,3\n", "different results for the same 'time'"),
    ],
)
def test_doubtful_results_are_refused(read, results, message):
    with pytest.raises(sd.FileFormatError, match=message):
        read(results)


def test_a_long_table_goes_through_a_study_in_batches(store, tmp_path):
    study = sd.Study.create(store, uniforms("m", "k"), n=64, seed=0)
    study.export_pending(tmp_path / "runs.csv")
    runs = pd.read_csv(tmp_path / "runs.csv").sort_values("run")  # s0, s10, s11, ...
    table = runs.merge(pd.DataFrame({"Time [s]": [0.5, 1.0]}), how="cross")
    table["Y"] = (table.m + 2 * table.k) * table["Time [s]"]

    def ingest(rows):
        rows.to_csv(tmp_path / "done.csv", sep=";", decimal=",", encoding="utf-16", index=False)
        return study.ingest(tmp_path / "done.csv")

    assert ingest(table[:100].rename(columns=str.lower)).done == 50
    with pytest.raises(sd.FileFormatError, match="refused"):
        ingest(table[100:-1])
    assert ingest(table[100:]).pending == 0
    expected = (study.samples.m + 2 * study.samples.k) * study.outputs.time
    np.testing.assert_allclose(study.outputs.y, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "run,m,y\n,kg,K\ns0a0,1,0.5\n",
        "run,m,y\n[-],[kg],[K]\ns0a0,1,0.5\n",
        "run;m;y\nUnit;kg;K\ns0a0;1;0,5\n",
        "run  m   y\n     kg  K\ns0a0 1   0.5\n",
        "y,m,run\nK,1,-\n0.5,1,s0a0\n",
        "run,m [kg],y [K]\ns0a0,1,0.5\n",
        "\x1b[1mrun\x1b[0m,m,\x1b[32my [K]\x1b[0m\ns0a0,1,0.5\n",
    ],
)
def test_units_go_to_outputs_and_do_not_hide_an_input(read, text):
    (run,) = read(text)
    assert (plain([run]), run.inputs) == ({"s0a0": {"y": 0.5}}, {"m": 1})
    assert run.output["y"].attrs == {"units": "K"}


def test_a_series_has_units_too(read):
    (run,) = read("run,y[time=0],y[time=1]\n,K,K\ns0a0,1,2\n")
    assert (plain([run]), run.output["y"].attrs) == ({"s0a0": {"y": [1, 2]}}, {"units": "K"})


@pytest.mark.parametrize(
    ("heading", "notes"),
    [
        ("info", ["2nd try", "", ""]),
        ("info", ["fine", "3 retries", ""]),
        ("info", ["1st", "2nd", "3rd"]),
        ("info", ["10 of 12 steps converged"] * 3),
        ("Note", ["1.5 K too warm", "42", "3 retries"]),
        ("ended", ["2024-01-31 12:00:05", "31/01/2024", "12:00:05"]),
    ],
)
def test_notes_that_start_with_a_digit_are_no_output(read, heading, notes):
    rows = "".join(f"s{row}a0,{row},{note}\n" for row, note in enumerate(notes))
    assert plain(read(f"run,y,{heading}\n{rows}")) == {f"s{n}a0": {"y": n} for n in range(3)}


@pytest.mark.parametrize(
    "cells", [("3 K", "4 K"), ("12%", ""), ("1.5K", "diverged"), ("1", "oops"), ("(2.5)", "(3)")]
)
def test_damaged_results_do_not_pass_for_notes(read, cells):
    with pytest.raises(sd.FileFormatError, match=r"column 'z'.*is not a number"):
        read("run,y,z\ns0a0,1,{}\ns1a0,2,{}\n".format(*cells))


def test_lists_that_pandas_saved_are_an_output_unless_the_study_does_without(read):
    text = pd.DataFrame({"run": ["s0a0"], "y": [1.0], "z": [[0.5, 2.0]]}).to_csv(index=False)
    assert plain(read(text)) == {"s0a0": {"y": 1, "z": [0.5, 2]}}
    assert plain(read(text, output_names=["y"])) == {"s0a0": {"y": 1}}


@pytest.mark.parametrize("saved", [True, False])
@pytest.mark.parametrize("zone", [None, "UTC"])
@pytest.mark.parametrize("heading", ["date", "time", "Datum"])
def test_a_long_table_with_dates(read, saved, zone, heading):
    days = pd.DatetimeIndex(["2024-01-10", "2024-01-02", "2024-04-01"], tz=zone)
    frame = pd.DataFrame({"run": np.repeat(["s0a0", "s1a0"], 3), heading: days.append(days)})
    frame["flow"] = [2.0, 1, 3, 5, 4, 6]
    runs = read(frame.to_csv(index=False) if saved else frame)
    assert plain(runs) == {"s0a0": {"flow": [1, 2, 3]}, "s1a0": {"flow": [4, 5, 6]}}
    assert list(runs[0].output["flow"].coords[heading]) == sorted(days)


def test_a_day_and_a_time_of_day_are_one_coordinate(read):
    (run,) = read("run,date,time,y\ns0a0,2024-01-01,23:00,1\ns0a0,2024-01-02,00:30,2\n")
    assert run.output["y"].coords["date"].astype(str).tolist() == [
        "2024-01-01 23:00:00",
        "2024-01-02 00:30:00",
    ]


def test_dates_in_a_doubtful_order_are_refused(read):
    with pytest.raises(sd.FileFormatError, match="'01/02/2024' is not a date that starts with its"):
        read("run,date,y\ns0a0,01/02/2024,1\ns0a0,02/02/2024,2\n")


def test_a_workbook_is_read_to_the_last_digit(read, tmp_path):
    rows = [["Results, second batch"], [], [None, "Run", "m", "y", "note"], [None, None, "kg", "K"]]
    rows += [[None, "s0a0", 1, 1.234, "a, b\nc"], [None, "s1a0", 2, 1e-7 / 4, "3 tries"]]
    rows += [[None, "s2a0", 3]]
    runs = read(workbook(tmp_path / "r.xlsx", about=[["Made in", 2024]], results=rows))
    assert plain(runs) == {"s0a0": {"y": 1.234}, "s1a0": {"y": 1e-7 / 4}}
    assert [run.inputs for run in runs] == [{"m": 1}, {"m": 2}]


def test_a_workbook_with_two_tables_or_damage_is_refused(read, tmp_path):
    rows = [["run", "y"], ["s0a0", 1]]
    with pytest.raises(sd.FileFormatError, match=r"each of the sheets \['old', 'new'\]"):
        read(path := workbook(tmp_path / "r.xlsx", old=rows, new=rows))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(sd.FileFormatError, match="damaged"):
        read(path)


def test_a_run_that_lacks_some_values_is_left_to_the_study(read):
    (wide,) = read("run,y[0],y[1]\ns0a0,NaN,2\n")
    long, lost = read("run,time,y\ns0a0,0,NaN\ns0a0,1,2\ns1a0,0,1\ns1a0,,2\n")
    np.testing.assert_array_equal(
        [run.output["y"].values for run in (wide, long)], [[np.nan, 2]] * 2
    )
    assert lost.output is None
