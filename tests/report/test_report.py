import os
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sobol_dask as sd
from sobol_dask.report.page import write_report
from tests.report.browser import chromium
from tests.result.examples import AWKWARD, stated
from tests.support import outputs_of, uniforms

MARKUP = "<script>document.title = 'run'</script><img src=x>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def write(result, path, status=None, **given):
    parts = {
        "title": "study",
        "provenance": {},
        "inputs": pd.DataFrame({"distribution": ["uniform"]}, index=["a"]),
        "failures": pd.DataFrame(),
        "samples": xr.Dataset({"a": (("arm", "sample"), [[0.1, 0.2], [0.3, 0.4]])}),
        "status": xr.DataArray(status or [[1, 1], [1, 1]], {"arm": ["A", "B"]}, ("arm", "sample")),
    }
    write_report(result, path, **parts | given)
    return Page(path)


def test_whatever_a_user_wrote_stays_text(tmp_path):
    page = write(
        stated({MARKUP: 1.0}, 0.1, notes=[MARKUP], weights=MARKUP),
        tmp_path / "report.html",
        status=[[1, 2], [1, 0]],
        title=MARKUP,
        provenance={MARKUP: {"models": [{"name": MARKUP}]}},
        inputs=pd.DataFrame({"distribution": [MARKUP]}, index=[MARKUP]),
        failures=pd.DataFrame({"reason": [MARKUP], MARKUP: [0.2]}, index=["s1a0"]),
    )
    assert "script" not in dict(page.tags)
    sources = [attrs["src"] for tag, attrs in page.tags if tag == "img"]
    assert [source[:22] for source in sources] == ["data:image/png;base64,"] * 2
    assert f"{MARKUP} › models › 1 › name{MARKUP}" in page.text
    assert "1 of 4 runs failed" in page.text
    assert "unfinished: 1 of 4 runs" in page.text


@pytest.mark.slow
def test_a_field_of_three_dimensions_gets_maps_of_a_slice(tmp_path):
    shape = np.ones((4, 2, 3)) * [[1], [2]]
    outputs = outputs_of(lambda a: a[:, None, None, None] * shape, uniforms("a"), 128)
    page = write(sd.analyze(outputs), tmp_path / "report.html")
    assert "The total index in each cell" in page.text
    assert "No run failed." in page.text


def test_only_an_earlier_report_is_replaced(tmp_path):
    constant = stated({"a": np.nan}, np.nan)
    write(constant, tmp_path / "report.html", title="first")
    assert "second" in write(constant, tmp_path / "report.html", title="second").text
    (tmp_path / "mine.html").write_text("<p>My thesis")
    with pytest.raises(sd.StoreError, match="left as it is"):
        write(constant, tmp_path / "mine.html")
    os.mkfifo(tmp_path / "pipe")
    for special in (tmp_path, tmp_path / "pipe"):
        with pytest.raises(sd.StoreError, match="left as it is"):
            write(constant, special)
    assert (tmp_path / "mine.html").read_text() == "<p>My thesis"


@pytest.mark.slow
def test_the_report_of_a_real_study_in_a_browser(tmp_path):
    time = np.linspace(0, 1, 50)

    def model(**inputs):
        a, b, c, d, e = inputs.values()
        if e > 0.9:
            raise ArithmeticError(f"diverged {MARKUP}")
        return {"<i>level</i>": 3 * a * time + (b + c) * (1 - time) + 0.1 * d, "fixed": 1.0}

    study = sd.Study.create(tmp_path / "tank.zarr", uniforms(*AWKWARD), n=256, seed=0)
    study.run(model, coords={"time": (time, {"units": "h"})}, progress=False)
    with pytest.warns(sd.SobolDaskWarning):
        study.report(path := tmp_path / "report.html", on_failed="drop")

    with chromium(tmp_path / "profile") as page:
        page.resize(1100)
        page.open(path.as_uri())
        text = page.evaluate("document.body.innerText")
        assert page.evaluate("document.title") == "tank: which inputs matter"
        assert re.search(r"Which inputs matter\s+“a/b” \(", text)
        assert "“cost $a_b^{ in $” and “_größe [µm]” can be fixed" in text
        assert re.search("cannot separate “(<b>|=1\\+1)” from “(<b>|=1\\+1)”", text)
        assert "may still decide whether a run fails" in text
        assert f"diverged {MARKUP}" in text
        assert not page.evaluate("document.querySelectorAll('b, i, script').length")
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) == 8
        assert min(widths) > 500
        fetched = [event["request"]["url"] for event in page.seen("Network.requestWillBeSent")]
        assert [url for url in fetched if not url.startswith("data:")] == [path.as_uri()]
        assert not page.seen("Log.entryAdded")
        for width in (400, 1100):
            page.resize(width)
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.resize(1100, page.evaluate("document.documentElement.scrollHeight"))
        page.screenshot(tmp_path / "report.png")
