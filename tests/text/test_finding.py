import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sobol_dask as sd
from sobol_dask.text import parse_number
from sobol_dask.text.finding import keyed_table, numeric_table

ROWS = [[0.0, 1.5], [0.5, -2.25], [1.0, 1000.0]]
BODY = "0 1.5\n0.5 -2.25\n1 1000\n"


def values(table):
    return np.column_stack([table.numbers(c) for c in range(len(table.columns))]).tolist()


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1.0D+03", 1000),
        ("-.5d-1", -0.05),
        ("0.1234-100", 0.1234e-100),
        ("1,5E+03", 1500),
        ("0,125", 0.125),
        ("1.234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("1\u202f234,5", 1234.5),
        ("1'234'567", 1234567),
        ("\N{MINUS SIGN}2.", -2),
        ("-Infinity", -math.inf),
        ("1,234", None),
        ("12%", None),
        ("1_000", None),
        ("1.5e-", None),
        ("2024-100", None),
        ("12,34,5", None),
    ],
)
def test_spellings_of_a_number(cell, value):
    assert parse_number(cell) == value


@pytest.mark.parametrize("cell", ["NaN", "-nan(ind)", "1.#QNAN", "******", "#DIV/0!", "#N/A", "NA"])
def test_marks_for_no_value_are_nan(cell):
    assert math.isnan(parse_number(cell))


@pytest.mark.parametrize(
    "text",
    [
        "t,y\n0,1.5\n0.5,-2.25\n1,1000\n",
        '"t","y"\n"0","1.5"\n"0.5","-2.25"\n"1","1,000.0"\n',
        "t, y,\n0, 1.5,\n\n0.5, -2.25,\n,,\n1, 1000,",
        "sep=;\nRun 7, second try;;\n;;\nt;y;\n0;1,5;\n0,5;-2,25;\n1;1.000,0;\n",
        "step,0.5\nt,y\n0,1.5\n0.5,-2.25\n1,1000\nTotal,999.25\n",
        "t\ty\n0\t1,5\n0,5\t-2,25\n1\t1000\n",
        "t\t\ty\n0\t\t1.5\n0.5\t-2.25\n1\t\t1000\n",
        "t  y\n0 1,5\n0,5 -2,25\n1 1000\n",
        "| t | y |\n|---|---|\n| 0 | 1.5 |\n| 0.5 | -2.25 |\n| 1 | 1000 |\n",
        "# made by solver 3\n# t y\n" + BODY,
        "3 species model\n   t    y\n  ---  ---\n" + BODY + "Finished in 3 s\n",
        "t y\n0 1.5\n\ft y\n0.5 -2.25\n1 1000\n",
        "  t  y\n 0.0D+00 1.5D+00\n 5.0D-01-2.25D+00\n 1.0D+00 1.0D+03\n",
        "iteration 1 residual 0.5\n" * 300 + "t y\n" + BODY,
    ],
    ids=lambda text: repr(text[:30]),
)
def test_layouts_of_one_table(text):
    table = numeric_table(text, "out")
    assert (list(table.header), values(table)) == (["t", "y"], ROWS)


@pytest.mark.parametrize(
    "top",
    ["time [s]   drag force [N]\n", "time [s] \tdrag force [N]\n"],
)
def test_aligned_headings_may_hold_spaces(top):
    header = numeric_table(top + BODY, "out").header
    assert [" ".join(name.split()) for name in header] == ["time [s]", "drag force [N]"]


def test_a_row_of_units_joins_the_header():
    assert numeric_table("t y\n[s] [m]\n" + BODY, "out").header == ["t [s]", "y [m]"]


@pytest.mark.parametrize("title", ["", "The results of my run\n", "# seed 3 of 4\n"])
def test_a_table_needs_no_header(title):
    table = numeric_table(title + BODY, "out")
    assert (table.header, values(table)) == (None, ROWS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is empty"),
        ("Error: no licence\n", "no row of numbers.*no licence"),
        ("0,5\n1,25\n", "line 1: '0,5' may be one number or two"),
        ("t;y\n1;1.234\n2;987\n", "line 2, column 'y': '1.234' may be 1.234 or 1234"),
        ("t;y\n0,5;1.234\n1,5;987\n", "'1.234' may be"),
        ('t,y\n1,"1,234"\n', "'1,234' may be"),
        ("t,y\n0,5,1,5\n1,5,2,5\n", "decimal commas"),
        ("0 1.5\n0.5 2.5\n1\n", "line 3.*cut short"),
        ("0 1.5\n0.5 2.5\n1.0 1.5e-", "'1.5e-' is not a number"),
        ("0 1.5x\n0.5 2.5\n1 3.5\n", "line 1.*'1.5x' is not a number"),
        ("0 1.5\nrestarting the solver\n0 2.5\n", "line 2.*more than one table"),
        ("t,y\nabout 0,1.5\n1,2.5\n2,3.5\n", "line 2.*'about 0' is not a number"),
        ("800\n0 1.5\n1 2.5\n", "line 2"),
        ("0 1.50e-03\n1 2.50e-03\n2 3.50", "may be cut short"),
        ("step 1, 0.3\nstep 2, 0.1\n42.5\n", "line 3"),
    ],
)
def test_what_is_in_doubt_is_refused(text, message):
    with pytest.raises(sd.FileFormatError, match=message):
        values(numeric_table(text, "out"))


def test_the_decimal_mark_settles_what_the_file_does_not():
    assert values(numeric_table("0,5\n1,25\n", "out", decimal=",")) == [[0.5], [1.25]]
    assert values(numeric_table("0,5\n1,25\n", "out", decimal=".")) == [[0, 5], [1, 25]]
    assert values(numeric_table("1;1.234\n", "out", decimal=",")) == [[1, 1234]]
    assert values(numeric_table("1;1.234\n", "out", decimal=".")) == [[1, 1.234]]


def test_other_cells_settle_a_doubtful_one():
    assert values(numeric_table("y\n1,234\n0,5\n", "out")) == [[1.234], [0.5]]
    assert values(numeric_table("1.234;2.345,5\n", "out")) == [[1234, 2345.5]]


@given(
    st.lists(st.lists(st.floats(-1e12, 1e12), min_size=3, max_size=3), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), ("  ", ",")]),
    st.sampled_from(["", ".3f", ".6E", "g"]),
    st.booleans(),
)
def test_a_table_is_read_right_or_refused(rows, marks, spec, headed):
    delimiter, decimal = marks
    cells = [[format(value, spec) for value in row] for row in rows]
    lines = [["a", "b", "c"]] * headed + cells
    text = "".join(delimiter.join(line).replace(".", decimal) + "\n" for line in lines)
    try:
        found = values(numeric_table(text, "out"))
    except sd.FileFormatError as error:
        assert "may be" in str(error) and (decimal == "," or delimiter == ";")
    else:
        assert found == [[float(cell) for cell in row] for row in cells]


def results(cells):
    return "run,y\n" + "\n".join(f"s{row}a0,{cell}" for row, cell in enumerate(cells))


@pytest.mark.parametrize("spec", ["", ".6e", ".4f", "g"])
def test_a_file_cut_within_its_last_number_is_refused_or_warned_of(spec):
    rng = np.random.default_rng(0)
    cells = [
        format(y, spec) for y in (rng.normal(size=40) * 10.0 ** rng.integers(-7, 5, 40)).tolist()
    ]
    text, compared = results(cells) + "\n", 0
    for end in range(len(results(cells[:15])), len(text) + 1):
        with contextlib.suppress(sd.FileFormatError, sd.SobolDaskWarning):
            found = keyed_table(text[:end], "results", ["run"]).numbers(1)
            expected = np.array(cells[: len(found)], dtype=float)
            np.testing.assert_allclose(found, expected, rtol=1e-13)
            compared += 1
    assert compared >= 25


@pytest.mark.parametrize(
    "cells",
    [["1"], ["1.5", "2"], ["0.5", "1.5", "2"], ["1000", "5"], ["0.12345", "0.1234"], ["1e-05"] * 9],
)
def test_a_table_of_results_needs_no_last_line_break(cells):
    assert keyed_table(results(cells), "results", ["run"]).numbers(1).tolist() == [
        float(cell) for cell in cells
    ]


def test_the_header_is_told_from_a_title_with_the_same_word():
    table = keyed_table("Run of Tuesday\nrun,7\nRun,y\ns0a0,1.5\n", "results", ["run"])
    assert (table.header, table.columns) == (["Run", "y"], [("s0a0",), ("1.5",)])
