import re
import warnings

import numpy as np
import pytest
from scipy import stats

import sobol_dask as sd
from sobol_dask.result import html
from tests.result.examples import awkward, field, spring, stated
from tests.support import outputs_of


def test_the_table_is_ranked_and_aligned():
    result = stated(
        {"a": 0.25, "質量": 0.75}, 0.01, first={"a": 0.2, "質量": 0.7}, runs=400, seed=0
    )
    assert str(result).splitlines() == [
        "Sobol indices of y",
        "  input  first order      95% interval   total      95% interval",
        "  質量         0.700  [ 0.690,  0.710]   0.750  [ 0.740,  0.760]",
        "  a            0.200  [ 0.190,  0.210]   0.250  [ 0.240,  0.260]",
        "",
        "n = 100 samples, 400 runs. Seed: 0.",
    ]


def test_narrow_intervals_get_more_decimals():
    assert "[ 0.49990,  0.50010]" in str(stated({"a": 0.5}, 1e-4))


def test_subsets_and_pairs_have_tables_of_their_own():
    text = str(spring())
    assert "y [m], over time (100)" in text
    firsts = re.findall(r"^  (\S+(?: with \S+)?)  ", text, flags=re.MULTILINE)
    assert firsts[:9] == ["input", "k", "m", "l", "c", "subset", "m+k", "pair", "m with k"]


def test_an_estimate_below_zero_is_shown_and_explained():
    inputs = {"x1": stats.uniform(-1, 2), "x2": stats.uniform(-1, 2)}
    results = (
        sd.analyze(outputs_of(lambda x1, x2: x1 * x2, inputs, 64, seed=seed)) for seed in range(20)
    )
    with warnings.catch_warnings(action="ignore", category=sd.SobolDaskWarning):
        result = next(r for r in results if r.generalized.first_order.min() < -0.001)
    assert f"{result.generalized.first_order.min().item():.3f}" in str(result)
    assert re.search("below 0.* is sampling noise", str(result))
    assert "noise" not in str(stated({"a": -1e-17, "b": 1.0}, 0.01))


def test_what_is_constant_is_flagged():
    assert "Constant, so without indices: 20 of 240 coordinates." in str(field())
    assert "Sobol indices of ..\n  The output is constant" in str(awkward())
    assert not re.search(r"\bnan\b", str(awkward()))


@pytest.mark.parametrize("show", [str, sd.Result._repr_html_])
def test_notes_and_dropped_samples_are_shown(show):
    shown = show(stated({"a": 1.0}, 0.1, notes=["Tails are heavy."], n_dropped=7))
    assert "Note: Tails are heavy." in shown
    assert "7 more dropped" in shown


def test_a_name_cannot_drive_the_terminal():
    assert "  a\\x1b[2J\\nb  " in str(stated({"a\x1b[2J\nb": 1.0}, 0.1))


def test_names_stay_text_in_a_notebook():
    page = awkward()._repr_html_()
    tags = {"div", "table", "caption", "thead", "tbody", "tr", "th", "td", "p"}
    assert set(re.findall(r"<(\w+)", page)) == tags
    assert "&lt;script&gt;alert(1)" in page


def test_a_table_escapes_its_cells_header_and_caption():
    table = html.table([("<a>", np.float64(1.5))], ["<b>", "&"], "<i>")
    assert re.findall(r">([^<>]+)<", table) == [
        "&lt;i&gt;",
        "&lt;b&gt;",
        "&amp;",
        "&lt;a&gt;",
        "1.5",
    ]
