"""Run a script on release 0.1, or on this checkout, and give what it prints as JSON."""

import compileall
import json
import subprocess
import sys
import tarfile
from functools import cache
from io import BytesIO
from pathlib import Path

from tests.support import ROOT

RELEASE = "8aa75ba"
CACHE = ROOT / ".benchmark_cache"


def in_the_release(script, *arguments):
    return _run(_checkout(), script, arguments)


def here(script, *arguments):
    return _run(ROOT, script, arguments)


def _run(folder, script, arguments):
    compileall.compile_dir(folder / "sobol_dask", quiet=1)  # As installing it would.
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, cwd=folder))


@cache
def _checkout():
    """The release's files, with today's models."""
    folder = CACHE / RELEASE
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    models = Path(__file__).with_name("many_inputs.py")
    (folder / "benchmarks" / models.name).write_text(models.read_text())
    return folder
