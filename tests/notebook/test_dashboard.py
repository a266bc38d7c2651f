import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client

import sobol_dask as sd
from tests.report.browser import chromium
from tests.support import uniforms, wait_until

# Bokeh draws on a canvas, so the names are read from the data behind the page's progress bars.
PROGRESS_BARS = """
(window.Bokeh?.documents ?? [])
    .flatMap(document => [...document.all_models])
    .filter(model => model.type == "ColumnDataSource" && model.get_column("show-name"))
    .flatMap(source => [...source.get_column("name")].map(
        (name, row) => `${name}: ${source.get_column("done")[row]}`
    ))
"""


@pytest.mark.slow
def test_the_dashboard_shows_the_studys_own_progress(tmp_path):
    (hold := tmp_path / "hold").touch()
    (log := tmp_path / "runs").touch()

    def flutter(a, b):
        # Past the pilot, keep the study running until the page has been read.
        while log.stat().st_size >= 100 and hold.exists():
            time.sleep(0.05)
        time.sleep(0.1)
        with log.open("a") as file:
            file.write(".")
        return [a, a + b]

    study = sd.Study.create(tmp_path / "study.zarr", uniforms("a", "b"), n=64, seed=0)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        Client(n_workers=2, threads_per_worker=1, set_as_default=False, **loopback) as client,
        chromium(tmp_path / "profile") as page,
        ThreadPoolExecutor() as background,
    ):
        page.resize(1300, 800)
        page.open(client.dashboard_link)
        page.wait_for("window.Bokeh?.documents.length")
        running = background.submit(study.run, flutter, client=client, progress=False)
        try:
            wait_until(lambda: log.stat().st_size >= 100)

            def shows_the_stored_runs():
                done = study.status().done
                return done > 50 and f"run flutter: {done} / 256" in page.evaluate(PROGRESS_BARS)

            wait_until(shows_the_stored_runs)
            page.screenshot(tmp_path / "during.png")
            assert not running.done()
        finally:
            hold.unlink()
        assert running.result().done == 256
