"""Create, run and analyse in one call."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sobol_dask.errors import DefinitionError, SobolDaskError
from sobol_dask.study.facade import Study
from sobol_dask.study.precision import split_options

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
    n: int = 1024,
    *,
    store: str | os.PathLike[str] | None = None,
    half_width: float | None = None,
    max_runs: int | None = None,
    **options: Any,
) -> Result:
    """Create a study, run it and analyse it.

    Parameters
    ----------
    model, inputs, n
        As in `Study.run` and `Study.create`.
    store : path or URL, optional
        Where to keep the runs; the same call then resumes. By default they go to a temporary
        folder, which is removed after a success, and otherwise kept and named in the error.
    half_width, max_runs : optional
        Start at `n` and go on to this precision, as `Study.run_until` does.
    **options
        Any keywords of `Study.create`, `Study.run` and `analyze`.

    Examples
    --------
    >>> import sobol_dask as sd
    >>> from scipy import stats
    >>> inputs = {"x1": stats.uniform(0, 1), "x2": stats.uniform(0, 1)}
    >>> result = sd.sobol_indices(lambda x1, x2: [x1, 2 * x2], inputs, n=512, seed=0)
    >>> result.generalized.first_order.values.round(1)
    array([[0.2, 0.8]])
    """
    defining = {key: options.pop(key) for key in _DEFINING if key in options}
    running, analysing = split_options(options)
    if (half_width is None) != (max_runs is None):
        raise DefinitionError("half_width and max_runs go together: a precision needs a budget.")

    def compute(where: str | os.PathLike[str]) -> Result:
        study = Study.create(where, inputs, n, **defining)
        if half_width is not None and max_runs is not None:
            return study.run_until(model, half_width=half_width, max_runs=max_runs, **options)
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
