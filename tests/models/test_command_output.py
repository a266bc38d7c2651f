"""Tables as real programs write them. The excerpts follow OpenFOAM, GROMACS and Dakota."""

import datetime

import numpy as np
import pandas as pd
import pytest

import sobol_dask as sd
from sobol_dask.models.command_output import Reader
from tests.text.workbooks import workbook

FORCES = (
    "# Forces\n# CofR : (0 0 0)\n# Time  forces(pressure viscous)\n"
    "100{0}((1.5 2 3) (4 5 6))\n200{0}((7 8 9) (10 11 -1.2e-01))\n"
)
ENERGY = """\
# gmx energy
@    title "GROMACS Energies"
@    xaxis  label "Time (ps)"
@    yaxis  label "(kJ/mol), (K)"
@TYPE xy
@ view 0.15, 0.15, 0.75, 0.85
@ legend 0.78, 0.8
@ s0 legend "Potential"
@ s1 legend "Temperature"
    0.000000  -8514.394531    1.161219
    0.010000  -9363.169922  160.501404
"""


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, coordinate=None):
        (tmp_path / "out").write_bytes(content.encode() if isinstance(content, str) else content)
        return Reader.define(columns, coordinate, None).read(tmp_path / "out", "out")

    return read


def plain(outputs):
    """The values of the outputs, and of the coordinates that they lie along."""
    coords = {k: v for item in outputs.values() for k, v in getattr(item, "coords", {}).items()}
    return tuple({k: np.asarray(v).tolist() for k, v in part.items()} for part in (outputs, coords))


@pytest.mark.parametrize("gap", ["\t", " ", "   \t"])
def test_the_parts_of_vectors_are_outputs(read, gap):
    outputs, coords = plain(read(FORCES.format(gap)))
    assert list(outputs) == [f"forces_{k}_{a}" for k in ("pressure", "viscous") for a in "xyz"]
    assert list(outputs.values()) == [[1.5, 7], [2, 8], [3, 9], [4, 10], [5, 11], [6, -0.12]]
    assert coords == {"Time": [100, 200]}


@pytest.mark.parametrize(
    ("header", "row", "names"),
    [
        ("(total_x total_y total_z)", "(1 2 3)", ["total_x", "total_y", "total_z"]),
        ("Ux Uy Uz", "(1 2 3)", ["Ux", "Uy", "Uz"]),
        ("mean(p)\tmean(U)", "1\t(2 3)", ["mean(p)", "mean(U)_x", "mean(U)_y"]),
        ("field\tmax\tat", "mag(U)\t1\t(2 3)", ["max", "at_x", "at_y"]),
    ],
)
def test_vectors_are_named_after_their_heading(read, header, row, names):
    outputs, _ = plain(read(f"# Time\t{header}\n0.5\t{row}\n1\t{row}\n"))
    assert outputs == {name: [value] * 2 for value, name in enumerate(names, start=1)}


def test_a_vector_counts_as_one_column_when_columns_are_chosen(read):
    text = "# Time\tU\tp\n0\t(1 2 3)\t4\n1\t(5 6 7)\t8\n"
    assert plain(read(text, [2]))[0] == {"p": [4, 8]}
    assert plain(read(text, ["U_y"]))[0] == {"U_y": [2, 6]}
    assert list(read(text, ["U"])) == ["U_x", "U_y", "U_z"]
    assert list(read(text, {"v": 1})) == ["v_x", "v_y", "v_z"]


@pytest.mark.parametrize("row", ["1 2 3", "(1 2 3)"])
def test_the_first_column_of_probes_is_time(read, row):
    text = f"# Probe 0 (0 0 0)\n#  Probe  0\n#   Time\n0.5 {row}\n1 {row}\n"
    assert plain(read(text)) == ({"y": [[1, 2, 3]] * 2}, {"Time": [0.5, 1]})


def test_lists_in_cells_are_not_dropped(read):
    outputs, _ = plain(read('t,a,b\n0,1,"[2, 3]"\n1,4,"[5, 6]"\n'))
    assert outputs == {"a": [1, 4], "b": [[2, 3], [5, 6]]}


def test_legends_name_the_columns_and_the_first_is_time(read):
    outputs = read(ENERGY)
    assert plain(outputs) == (
        {"Potential": [-8514.394531, -9363.169922], "Temperature": [1.161219, 160.501404]},
        {"Time": [0, 0.01]},
    )
    assert [item.units for item in outputs.values()] == ["kJ/mol", "K"]
    assert outputs["Potential"].Time.units == "ps"


@pytest.mark.parametrize(
    ("top", "name", "dim"),
    [
        ('@ s0 legend "Rg\\sX\\N"\n', "RgX", "time"),
        ('@ xaxis label "Time (ps)"\n@ yaxis label "RMSD (nm)"\n', "RMSD", "Time"),
        ('@ xaxis label "r (nm)"\n@ yaxis label "g(r)"\n@ legend string 0 "OW"\n', "OW", "r"),
    ],
)
def test_other_ways_to_label_a_plot(read, top, name, dim):
    assert plain(read(top + "0 1.5\n1 2.5\n&\n")) == ({name: [1.5, 2.5]}, {dim: [0, 1]})


def test_columns_chosen_by_position_are_taken_as_they_stand(read):
    assert plain(read(ENERGY, [2])) == ({"y": [1.161219, 160.501404]}, {})
    assert plain(read("date,flow\n2024-01-01,1\n2024-01-02,2\n", ["flow"])) == (
        {"flow": [1, 2]},
        {},
    )


@pytest.mark.parametrize(
    "text",
    [
        "date,flow\n2024-01-31 06:00,1.5\n2024-02-01 00:00,2\n",
        "date;flow;made\n2024-01-31T06:00:00;1,5;2025-01-01\n2024-02-01;2;2025-01-01\n",
        "date,time,flow\n2024/1/31,6:00,1.5\n2024/2/1,0:00,2\n",
        "date time flow\n2024-01-31 06:00 1.5\n2024-02-01 00:00 2\n",
        "date flow\n2024-01-31 06:00:00 1.5\n2024-02-01 00:00:00 2\nFinished in 3 s\n",
        ",flow\n2024-01-31 06:00:00,1.5\n2024-02-01 00:00:00,2\n",
    ],
)
def test_iso_dates_are_a_coordinate(read, text):
    ((name, flow),) = read(text).items()
    assert (name, flow.values.tolist()) == ("flow", [1.5, 2])
    assert list(flow.to_series().index) == [pd.Timestamp(2024, 1, 31, 6), pd.Timestamp(2024, 2, 1)]


def test_dates_keep_their_year_and_their_zone(read):
    far = read("2300-01-01 1\n2300-01-02 2\n")["y"]
    assert far.date.dt.year.values.tolist() == [2300, 2300]
    zoned = read("time,y\n2024-01-01T12:00-05:00,1\n2024-01-02T12:00-05:00,2\n")["y"]
    assert zoned.indexes["time"][0].isoformat() == "2024-01-01T12:00:00-05:00"
    summer = read("time,y\n2024-01-01T12:00+01:00,1\n2024-07-01T12:00+02:00,2\n")["y"]
    assert summer.indexes["time"][1].isoformat() == "2024-07-01T10:00:00+00:00"


def test_dates_in_another_order_are_kept_as_text_on_request(read):
    outputs = read("day,y\n01/02/2024,1\n02/02/2024,2\n", coordinate="day")
    assert plain(outputs) == ({"y": [1, 2]}, {"day": ["01/02/2024", "02/02/2024"]})


@pytest.mark.parametrize(
    "text",
    [
        "%eval_id interface  x1  f \n1        NO_ID  -2  3609 \n2        NO_ID  -1.5  1812.5 \n",
        "Run 7 of 9\neval_id phase x1 f\n1 gas -2 3609\n2 liquid -1.5 1812.5\nDone in 3 s\n",
        "case   eval_id  x1    f\nrun a  1        -2    3609\nrun b  2        -1.5  1812.5\n",
        "eval_id x1 f event\n1 -2 3609 start\n2 -1.5 1812.5 none\n",
    ],
)
def test_aligned_columns_may_have_text_among_them(read, text):
    assert plain(read(text)) == ({"eval_id": [1, 2], "x1": [-2, -1.5], "f": [3609, 1812.5]}, {})


@pytest.mark.parametrize(
    "text",
    [
        "\x1b[1;32mtime\x1b[0m  \x1b[1mflow\x1b(B\x1b[m\n0 \x1b[31m1.5\x1b[0m\n1 2\n",
        "time,flow\n# Diagonal of the mass matrix:\n# 0.5, 0.6\n0,1.5\n1,2\n",
        "time,flow\ns,m3/s\n0,1.5\n1,2\n",
        "time   flow\nhours  cfs\n0 1.5\n1 2\n",
        "Расчёт\ntime flow\n0 1.5\n1 2\n".encode("cp1251"),
    ],
)
def test_colours_units_comments_and_titles_leave_the_names_alone(read, text):
    assert plain(read(text)) == ({"flow": [1.5, 2]}, {"time": [0, 1]})


def test_a_header_of_single_letters_is_not_taken_for_units(read):
    assert list(read("my model\nm s\n0 1.5\n1 2\n")) == ["m", "s"]
    assert list(read("my model\nkg\n1.5\n2\n")) == ["kg"]


@pytest.mark.parametrize(
    "content", ["время расход\n0 1.5\n1 2\n".encode("cp1251"), "t 流量\n0 1.5\n1 2\n".encode("gbk")]
)
def test_headings_in_an_unknown_code_page_are_refused_unless_replaced(read, content):
    with pytest.raises(sd.FileFormatError, match=r"code page.*columns="):
        read(content)
    assert plain(read(content, {"q": 1}, {"time": 0})) == ({"q": [1.5, 2]}, {"time": [0, 1]})


def test_a_program_may_write_a_workbook(read, tmp_path):
    rows = [["date", "flow"], [datetime.date(2024, 1, 1), 1.125], [datetime.date(2024, 1, 3), 2]]
    flow = read(workbook(tmp_path / "a.xlsx", about=[["a river"]], flow=rows).read_bytes())["flow"]
    assert (flow.values.tolist(), flow.date.dt.day.values.tolist()) == ([1.125, 2], [1, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FORCES.format("\t")[:-12], "line 5.*cut short"),
        (FORCES.format("\t").replace("11", "1l"), "'1l' is not a number"),
        (ENERGY.replace("@ s1", "@ s2"), "2 legends for 2 columns"),
        ("date,y\n01/02/2024,1\n02/02/2024,2\n", "starts with its year.*set coordinate=0"),
        ("date,y\n2024-02-28,1\n2024-02-30,2\n", "line 3.*'2024-02-30' is not a date"),
        ("date,y\n2024-02-28 00:00Z,1\n2024-02-29 00:00,2\n", "some have none"),
        ("t,y,z\n0,1,<0.1\n1,2,<0.1\n", "'<0.1' is not a number"),
        ("7.5;(1 2 3);5.8\n8.1;(1 2 3);9.9\n", "'.1 2 3.' is not a number"),
        ("Error in solver\nexit code 3\n", "no row of numbers"),
        ("Fatal error\ncode 3\n", "no row of numbers"),
        ("Mesh statistics\ncells: 10\nfaces: 20\n", "no row of numbers"),
        ("%id face x f\n1 A 2 3\n2 A 4\n", "line 3.*cut short"),
        ("id face x\n1 A 2\n2 A 4\nslow step\n3 A 5\n", "another at line 5"),
        ("id face x\n1 A 2\n2 A 4\nid face y\n1 A 2\n2 A 4\n", "another at line 5"),
    ],
)
def test_what_is_in_doubt_is_refused(read, text, message):
    with pytest.raises(sd.FileFormatError, match=message):
        read(text)
