"""Over containers, nestings, types and indexes: what is stored is what was returned, or is said.

A case is drawn as plain values with their labels, which are the truth, and only then wrapped.
"""

import collections
import datetime
import warnings
from dataclasses import dataclass, replace
from decimal import Decimal

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sobol_dask as sd
from tests.support import need, uniforms

SIZE = 4
TYPES = ["f8", "f4", "f2", ">f8", "i8", "u1", "?", "O"]
DAYS = [datetime.date(2024, 2, day) for day in (1, 2, 28, 29)]
STAMPS = [pd.Timestamp(day) for day in DAYS]
FAR = [datetime.datetime(year, 1, 1) for year in (1500, 2000, 2300, 9000)]
ZONED = list(pd.date_range("2024-10-26 12:00", periods=SIZE, tz="Europe/Oslo"))
STEPS = [datetime.timedelta(days=days) for days in (0, 0.5, 2, 200_000)]
# Each index as the model gives it, and its labels as the study must show them.
INDEXES = [
    ([0.0, 0.1, 0.5, 2.0],) * 2,
    ([7, 5, 3, 1],) * 2,
    (["a", "é", "a/b", " "],) * 2,
    (pd.CategoricalIndex(list("dcba")), list("dcba")),
    ([Decimal(x) for x in ("0.5", "1", "2", "3")], [0.5, 1, 2, 3]),
    (DAYS, STAMPS),
    (pd.DatetimeIndex(DAYS).as_unit("s"), STAMPS),
    (pd.PeriodIndex(DAYS, freq="D"), STAMPS),
    (pd.Index(FAR, dtype=object), FAR),
    (pd.DatetimeIndex(ZONED), ZONED),
    (pd.Index(ZONED, dtype=object), ZONED),
    (pd.Index(STEPS, dtype=object), STEPS),
]


@dataclass(frozen=True)
class Truth:
    values: np.ndarray
    labels: list | None = None  # Along the last axis.
    units: str | None = None


class Foreign:
    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


def pick(rng, options):
    return options[rng.integers(len(options))]


def leaf(rng, scale, peers):
    """Give a container of one row of values, and its truth; None where something must be said."""
    x = (scale * rng.integers(0, 9, SIZE)).astype(pick(rng, TYPES))
    truth, (index, labels) = Truth(x.astype(float)), pick(rng, INDEXES)
    hidden = np.arange(SIZE) == rng.integers(SIZE)
    gappy = Truth(np.where(hidden, np.nan, truth.values))
    index, labelled = pd.Index(index, name="at"), replace(truth, labels=labels)
    floats, holes = (
        truth.values,
        [None if h else v for h, v in zip(hidden, x.tolist(), strict=True)],
    )
    makers = [
        lambda: (x, truth),
        lambda: (x.tolist(), truth),
        lambda: (tuple(x), truth),
        lambda: (holes, gappy),
        lambda: (np.ma.array(x, mask=hidden), gappy),
        lambda: (list(np.ma.array(x, mask=hidden)), gappy),
        lambda: (da.from_array(floats, 2), truth),
        lambda: (pd.Series(gappy.values).astype("Float64"), gappy),
        lambda: (pd.Series(x.tolist(), index), labelled),
        lambda: (pd.Series(x.tolist(), index, dtype=object), labelled),
        lambda: (xr.DataArray(x, [index], attrs={"units": "K"}), replace(labelled, units="K")),
        lambda: (xr.Variable("at", np.where(hidden, -1, floats), {"_FillValue": -1}), gappy),
        lambda: (Foreign(x), None),
        lambda: (set(floats), None),
        lambda: (x.astype(complex), None),
    ]
    if peers:
        polars, arrow, pint, units = map(need, ("polars", "pyarrow", "pint", "astropy.units"))
        metres, nulls = (
            replace(truth, units="m"),
            [None if np.isnan(v) else v for v in gappy.values],
        )
        makers += [
            lambda: (polars.Series(nulls), gappy),
            lambda: (arrow.array(nulls), gappy),
            lambda: (arrow.chunked_array([floats[:1], floats[1:]]), truth),
            lambda: (pint.get_application_registry().Quantity(floats, "m"), metres),
            lambda: (floats * units.m, metres),
            lambda: (list(floats * units.m), metres),
        ]
    return pick(rng, makers)()


def stack(rng, scale, peers, depth):
    """Give a leaf, or sequences of them that are all made alike."""
    if not depth or rng.random() < 0.5:
        return leaf(rng, scale, peers)
    seed, kind = rng.integers(2**32), pick(rng, [list, tuple, collections.deque])
    pairs = [stack(np.random.default_rng(seed), scale * k, peers, depth - 1) for k in (1, 2)]
    parts, truths = zip(*pairs, strict=True)
    if truths[0] is None:
        return kind(parts), None
    return kind(parts), replace(truths[0], values=np.stack([truth.values for truth in truths]))


def table(rng, scale, peers):
    columns = {name: scale * rng.random(SIZE) for name in ("u", "v")}
    index, labels = pick(rng, INDEXES)
    index = pd.Index(index, name="at")
    makers = [
        lambda: (pd.DataFrame(columns, index), labels),
        lambda: (xr.Dataset({k: ("at", v) for k, v in columns.items()}, {"at": index}), labels),
        lambda: (pd.DataFrame({"at": ZONED, **columns}), ZONED),
        lambda: (np.rec.fromarrays(list(columns.values()), names="u,v"), None),
        lambda: (pd.DataFrame(columns).to_dict("records"), None),
    ]
    if peers:
        makers += [
            lambda: (need("polars").DataFrame({"at": DAYS, **columns}), STAMPS),
            lambda: (need("polars").LazyFrame(columns), None),
            lambda: (need("pyarrow").table({**columns, "at": ZONED}), ZONED),
            lambda: (need("astropy.table").Table(columns), None),
        ]
    made, labels = pick(rng, makers)()
    return made, {name: Truth(values, labels) for name, values in columns.items()}


def case(seed, scale, peers):
    rng = np.random.default_rng(seed)
    if rng.random() < 0.3:
        output, truths = table(rng, scale, peers)
    else:
        output, truth = stack(rng, scale, peers, depth=2)
        output, truths = {"w": output}, {"w": truth}
    for _ in range(rng.integers(3)):
        output = pick(rng, [dict, collections.OrderedDict])(k=output)
        truths = {f"k.{name}": truth for name, truth in truths.items()}
    return output, truths


def check(seed, store, peers):
    study = sd.Study.create(store, uniforms("x"), 2, seed=0)
    runs = {f"s0a{arm}": case(seed, arm + 1, peers) for arm in range(2)}
    truths = runs["s0a1"][1]
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            status = study.ingest({run: output for run, (output, _) in runs.items()})
    except sd.FileFormatError:
        assert None in truths.values(), "refused for no reason"
        return
    said = [str(w.message) for w in caught if w.category is sd.SobolDaskWarning]
    if None in truths.values():
        assert said
        return
    assert all("(time, values)" in text for text in said)
    assert status.done == 2
    outputs = study.outputs.isel(arm=1, sample=0)
    assert list(outputs) == list(truths)
    for name, truth in truths.items():
        np.testing.assert_array_equal(outputs[name], truth.values, strict=False)
        assert outputs[name].attrs.get("units") == truth.units
        if truth.labels is not None:
            shown = outputs.indexes[outputs[name].dims[-1]]
            assert list(shown) == truth.labels
            assert str(getattr(shown, "tz", None)) == str(getattr(truth.labels[0], "tzinfo", None))


@pytest.mark.parametrize("seed", range(10))
def test_what_is_stored_is_what_was_returned_or_the_user_is_told(seed, store):
    check(seed, store, peers=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10, 200))
def test_the_same_holds_for_other_libraries_containers(seed, store):
    check(seed, store, peers=True)
