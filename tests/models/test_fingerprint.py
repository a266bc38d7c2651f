import cProfile
import json
import os
import pstats
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from sobol_dask.models.fingerprint import changed_parts, fingerprint
from tests.support import need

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


def fingerprint_elsewhere(source, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        f"{source}\nimport json\nfrom sobol_dask.models.fingerprint import fingerprint\n"
        "print(json.dumps(fingerprint(model)))"
    )
    environment = os.environ | {"PYTHONHASHSEED": "123"}
    return json.loads(subprocess.check_output([sys.executable, script], env=environment))


def test_another_process_agrees(tmp_path):
    assert changed_parts(fingerprint_elsewhere(SOURCE, tmp_path), fingerprint_of(SOURCE)) == []


IMPORTS = """
import array, collections, datetime, decimal, enum, pathlib, re, types, typing
import numpy as np, pandas as pd, xarray as xr
from scipy import interpolate, sparse, spatial, stats

class Box:
    __slots__ = ("item",)
    def __init__(self, item):
        self.item = item

class Forgetful:
    def __init__(self, item):
        self.item = item
    def __reduce__(self):
        return Forgetful, (0,)

class Table:
    def __getitem__(self, key):
        return N

def chain(last):
    for _ in range(300):
        last = [{"next": last}]
    return last
"""
VALUES = [
    "stats.Uniform(a=0, b=N)",
    "stats.Normal(mu=5, sigma=N)",
    "stats.truncate(2 * stats.Normal(mu=N, sigma=1), 0, 9)",
    "stats.Mixture([stats.Normal(), stats.Normal(mu=N, sigma=1)])",
    "stats.make_distribution([stats.gamma, stats.invgamma][N - 1])(a=3)",
    "[stats.norm, stats.laplace][N - 1](0, 1)",
    "stats.multivariate_normal([0, 0], [[N, 0], [0, 1]])",
    "stats.gaussian_kde([0, N, 5])",
    "interpolate.CubicSpline([0, 1, 2], [0, N, 0])",
    "interpolate.RegularGridInterpolator([[0, 1]], [0, N])",
    "sparse.csr_array([[0, N]])",
    "spatial.KDTree([[0, N]])",
    "spatial.transform.Rotation.from_euler('x', N)",
    "np.polynomial.Chebyshev([1, N])",
    "np.ma.masked_equal([1, 2], N)",
    "np.array([{'k': N}])",
    "np.zeros(2, [(f'field{N}', float)])",
    "np.arange(6).reshape(2, 3)[:, ::N]",
    "np.array(['2020-01-0N'], 'M8[D]')",
    "np.random.default_rng(N)",
    "np.array([N]).dot",
    "[np.sin, np.cos][N - 1]",
    "pd.DataFrame({'x': [1, 1]}, index=[0, N])",
    "pd.DataFrame([[N, 5]], columns=['x', 'x'])",
    "pd.Series([N, 7], index=['same', 'same'])",
    "pd.Series(['a', None, 'bN'], dtype='category')",
    "pd.Series([N, None], dtype='Int64')",
    "pd.date_range('2020', periods=2, tz=['UTC', 'Asia/Tokyo'][N - 1])",
    "pd.MultiIndex.from_tuples([('a', N)])",
    "xr.Dataset({'v': ('x', [1.0], {'units': 'mN'})})",
    "xr.DataArray([1.0], {'x': [N]})",
    "xr.DataArray([1.0 * N]).chunk()",
    "array.array('d', [N])",
    "bytearray([N])",
    "collections.deque([N])",
    "collections.defaultdict(lambda: N)",
    "collections.namedtuple('Point', 'x')(N)",
    "datetime.time(N)",
    "decimal.Decimal('0.N')",
    "enum.Enum('Kind', {'A': N}).A",
    "pathlib.Path('dataN')",
    "re.compile('a{N}')",
    "types.SimpleNamespace(inner=Box({frozenset({Box(N)})}))",
    "Forgetful(N)",
    "Table()",
    "chain(N)",
]


def referring_to(value, number):
    source = f"{IMPORTS}\nVALUE = {value}\ndef model(x):\n    return VALUE"
    return re.sub(r"N\b", str(number), source)


@pytest.mark.parametrize("value", VALUES)
def test_a_change_in_any_kind_of_value_is_seen(value):
    one, again, other = (fingerprint_of(referring_to(value, number)) for number in (1, 1, 2))
    assert (changed_parts(one, again), one["unreadable"]) == ([], [])
    assert changed_parts(one, other)


@pytest.mark.slow
def test_another_process_agrees_on_every_kind_of_value(tmp_path):
    unseeded = "np.random.default_rng(), np.random.RandomState(), __import__('os').environ"
    source = referring_to(f"[{', '.join(VALUES)}, {unseeded}]", 1)
    assert changed_parts(fingerprint_elsewhere(source, tmp_path), fingerprint_of(source)) == []


@pytest.mark.parametrize(
    ("value", "use"),
    [
        ("stats.Normal(mu=1, sigma=2)", "VALUE.variance(), VALUE.support(), VALUE.sample()"),
        ("stats.gamma(2)", "VALUE.rvs(), VALUE.mean()"),
        ("pd.DataFrame({'x': [1.0], 'y': ['a']}, ['r'])", "VALUE.loc['r'], VALUE.values"),
        ("np.random.default_rng(1)", "VALUE.normal()"),
    ],
)
def test_using_a_value_does_not_change_it(value, use):
    source = referring_to(value, 1)
    assert changed_parts(fingerprint_of(source), fingerprint_of(f"{source}\n{use}")) == []


def test_a_frame_is_read_by_its_bytes_and_not_cell_by_cell():
    def calls(rows):
        frame = pd.DataFrame(np.ones((rows, 70)), pd.date_range("2020", periods=rows, freq="h"))
        frame["site"] = "north"
        with cProfile.Profile() as profile:
            fingerprint(lambda x: frame)
        return pstats.Stats(profile).total_calls

    few = calls(10)
    assert calls(8760) < 1.1 * few


@pytest.mark.parametrize(
    "model",
    [
        "import settings\ndef model(x):\n    return getattr(settings, 'GAIN')",
        "import settings, functools\nmodel = functools.partial(lambda x, s: s.GAIN, s=settings)",
        "def model(x):\n    from settings import GAIN\n    return GAIN",
        "import settings\ndef model(x):\n    return model.gain\nmodel.gain = settings.GAIN",
    ],
)
def test_a_value_that_is_reached_indirectly_is_seen(model, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    found = []
    for text in ("GAIN = 1", "GAIN = 1  # A comment.", "GAIN = 20"):
        (tmp_path / "settings.py").write_text(text)
        found.append(fingerprint_of(model))
        sys.modules.pop("settings", None)
    assert [bool(changed_parts(found[0], other)) for other in found[1:]] == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "value", "readable"),
    [
        ("cantera", "cantera.Solution('h2o2.yaml'); VALUE.TP = 300 * N, 1e5", True),
        ("numba", "numba.njit(lambda x: x + N)", True),
        ("openturns", "openturns.Normal(0, N)", False),
        ("polars", "polars.DataFrame({'x': [N]})", True),
        ("pint", "pint.UnitRegistry().Quantity(N, 'm')", True),
        ("ctypes", "ctypes.CDLL(['libm.so.6', 'libc.so.6'][N - 1])", True),
    ],
)
def test_other_libraries_objects_are_known_in_another_process(library, value, readable, tmp_path):
    need(library)
    one, other = (f"import {library}\n{referring_to(value, number)}" for number in (1, 2))
    ours = fingerprint_of(one)
    assert changed_parts(ours, fingerprint_elsewhere(one, tmp_path)) == []
    assert changed_parts(ours, fingerprint_of(other))
    assert readable == (not ours["unreadable"])
