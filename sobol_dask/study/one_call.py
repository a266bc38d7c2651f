"""Create, run and analyse in one call."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sobol_dask.design import Design
from sobol_dask.errors import DefinitionError, SobolDaskError
from sobol_dask.store import Location, Snapshot
from sobol_dask.study.defining import define
from sobol_dask.study.facade import Study
from sobol_dask.study.precision import first_samples, split_options

if TYPE_CHECKING:
    from sobol_dask.models.protocol import Model
    from sobol_dask.result import Result

_DEFINING = (
    "seed",
    "sampler",
    "groups",
    "subsets",
    "second_order",
    "paired",
    "correlation",
    "storage_options",
)


def sobol_indices(
    model: Model,
    inputs: Any,
    n: int | None = None,
    *,
    budget: int | None = None,
    store: str | os.PathLike[str] | None = None,
    half_width: float | None = None,
    max_runs: int | None = None,
    **options: Any,
) -> Result:
    """Create a study, run it and analyse it.

    Parameters
    ----------
    model, inputs
        As in `Study.run` and `Study.create`.
    n : int, optional
        Base samples, each run in every arm; 1024 by default. With `budget`, the plain runs to
        start from.
    budget : int, optional
        Make at most this many runs, spent where they narrow the intervals most. A larger budget
        with the same `store` goes on from the runs so far.
    store : path or URL, optional
        Where to keep the runs; the same call then resumes. By default they go to a temporary
        folder, which is removed after a success, and otherwise kept and named in the error.
    half_width : float, optional
        Stop once every generalized interval is at most this far to either side.
    max_runs : int, optional
        In place of `budget`: start at `n`, and double it while that stays within so many runs.
    **options
        Any keywords of `Study.create`, `Study.run` and `analyze`.

    Examples
    --------
    >>> import sobol_dask as sd
    >>> from scipy import stats
    >>> inputs = {"x1": stats.uniform(0, 1), "x2": stats.uniform(0, 1)}
    >>> result = sd.sobol_indices(lambda x1, x2: [x1, 2 * x2], inputs, budget=100, seed=0)
    >>> result.generalized.first_order.values.round(1)
    array([[0.2, 0.8]])
    """
    defining = {key: options.pop(key) for key in _DEFINING if key in options}
    running, analysing = split_options(options)
    if budget is not None and max_runs is not None:
        raise DefinitionError("budget and max_runs both limit the runs. Keep one.")
    if budget is None and (half_width is None) != (max_runs is None):
        raise DefinitionError(
            "half_width and max_runs go together: a precision needs a limit on the runs. Or give "
            "budget, with or without half_width."
        )

    def compute(where: str | os.PathLike[str]) -> Result:
        size = 1024 if n is None else n
        if budget is not None:
            defining["paired"] = defining.get("paired") or 0
            start = first_samples(
                budget,
                _design(inputs, defining),
                half_width=half_width,
                repeats=running.get("repeats"),
            )
            stored = Snapshot.find(Location.of(where, defining.get("storage_options")))
            size = n or (stored.n if stored else max(start, defining["paired"]))
        study = Study.create(where, inputs, size, **defining)
        if most := budget or max_runs:
            return study.run_until(model, half_width=half_width, max_runs=most, **options)
        study.run(model, **running)
        return study.analyze(**analysing)

    if store is not None:
        return compute(store)
    folder = Path(tempfile.mkdtemp(prefix="sobol-dask-"))
    try:
        result = compute(folder / "study.zarr")
    except BaseException as error:
        _keep_if_useful(folder, error)
        raise
    shutil.rmtree(folder, ignore_errors=True)
    return result


def _design(inputs: Any, defining: dict[str, Any]) -> Design:
    arms = {key: defining.get(key) for key in ("groups", "subsets", "second_order", "correlation")}
    with warnings.catch_warnings(action="ignore"):  # Creating the study gives them.
        return define(inputs, **arms)


def _keep_if_useful(folder: Path, error: BaseException) -> None:
    store = folder / "study.zarr"
    with contextlib.suppress(SobolDaskError):
        if (
            not Study.exists(store)
            or (status := Study.open(store).status()).pending == status.total
        ):
            shutil.rmtree(folder, ignore_errors=True)
            return
    error.add_note(f"The runs so far are kept. To go on from them, pass store={str(store)!r}.")
