import json
import os
import subprocess
import sys

import pytest

from sobol_dask.models.fingerprint import changed_parts, fingerprint

SOURCE = """
import dataclasses, functools
import numpy as np
from scipy import stats

GRID = np.linspace(0, 1, 5)
KINDS = {"a", "b", "c"}
NOISE = stats.norm(0, scale=1)

@dataclasses.dataclass
class Solver:
    steps: int = 10

    def solve(self, x):
        return x / self.steps

@functools.cache
def helper(x):
    return x + 1

@np.vectorize
def wrapped(x):
    return x - 7

def make(gain):
    solver = Solver(steps=20)

    def simulate(x, offset=0.5, power=1):
        # A comment.
        known = "a" in KINDS and x not in {"p", "q"}
        parts = [helper(x) * gain for _ in GRID]
        return solver.solve(np.sum(parts)) ** power + offset + known + wrapped(x) + NOISE.mean()

    return simulate

model = functools.partial(make(gain=3), power=2)
"""


def fingerprint_of(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return fingerprint(namespace["model"])


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("+ offset", "- offset", "the code of simulate"),
        ("x + 1", "x + 2", "the code of helper"),
        ("x - 7", "x - 8", "the code of wrapped"),
        ("x / self", "x * self", "the code of solve"),
        ("(0, 1, 5)", "(0, 2, 5)", "the value of GRID"),
        ("norm(0,", "norm(1,", "the value of NOISE"),
        ("scale=1", "scale=2", "the value of NOISE"),
        ("gain=3", "gain=4", "the value of gain"),
        ("steps=20", "steps=21", "the value of solver"),
        ("offset=0.5", "offset=0.6", "the defaults of simulate"),
        ("power=2", "power=3", "the model"),
    ],
)
def test_a_change_is_named(old, new, part):
    assert changed_parts(fingerprint_of(SOURCE), fingerprint_of(SOURCE.replace(old, new))) == [part]


def test_comments_docstrings_and_unused_code_are_no_change():
    edited = "\n\nUNUSED = 1" + SOURCE.replace("# A comment.", '"""A docstring."""\n')
    assert changed_parts(fingerprint_of(SOURCE), fingerprint_of(edited)) == []


def test_another_process_agrees(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        f"{SOURCE}\nimport json\nfrom sobol_dask.models.fingerprint import fingerprint\n"
        "print(json.dumps(fingerprint(model)))"
    )
    environment = os.environ | {"PYTHONHASHSEED": "123"}
    theirs = json.loads(subprocess.check_output([sys.executable, script], env=environment))
    assert changed_parts(theirs, fingerprint_of(SOURCE)) == []
