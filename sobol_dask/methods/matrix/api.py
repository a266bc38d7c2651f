"""`matrix_indices`: the paper's T and the matrices behind it, in two reads over the samples."""

import math
import warnings
from collections.abc import Sequence
from itertools import product
from typing import Any

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.arrays import Floats, add
from sobol_dask.bases.projected import SKETCH_DIM
from sobol_dask.bases.share import separate_residuals
from sobol_dask.design.pairing import Pairing
from sobol_dask.engine import tiles
from sobol_dask.engine.options import Options
from sobol_dask.engine.outputs import RUN_DIMS, WeightedOutput, arrays_of, as_dataset, grid_of
from sobol_dask.engine.preparation import NotFinite, Prepared, on_usable_samples
from sobol_dask.engine.runs import Runs
from sobol_dask.engine.scheduling import task, tree
from sobol_dask.engine.weights import Weights
from sobol_dask.errors import AnalysisError, DefinitionError, SobolDaskWarning
from sobol_dask.methods import intervals
from sobol_dask.methods.matrix import kernels
from sobol_dask.methods.pick_freeze.arms import failure_notes, measures_of, paired_samples

#: The most that inputs × k² may be. A task's sums then take up to 200 MB.
MAX_ENTRIES = 4_000_000
_MEND = 'Reduce them first, as in sd.project(outputs, "pca", m=0.99), or select fewer coordinates.'

Measure = list[tuple[Floats, float]]
ArmPairs = list[tuple[int, int]]


def matrix_indices(
    outputs: xr.Dataset | xr.DataArray,
    *,
    measure: Any = None,
    confidence: float = 0.95,
    on_failed: str = "raise",
    partial: bool = False,
    client: Any = None,
) -> xr.Dataset:
    """Estimate the matrix index T = Tr(Σ⁻¹ C_u) / k, and the matrices that define it.

    No invertible linear map of the output changes T, so the k coordinates of all the outputs are
    taken as one vector, whatever their units. With p inputs, k can be at most 2000 / √p.

    Parameters
    ----------
    outputs : xarray.Dataset or xarray.DataArray
        ``study.outputs`` or an expression of it, whose covariance matrix is not singular.
    measure : array or sequence of (array, weight), optional
        The measure μ of T^{u,μ}: one signed permutation matrix (k, k), or several with weights in
        proportion to their probabilities. By default it is uniform, which gives T times I.
    confidence, on_failed, partial, client
        As in `analyze`.

    Returns
    -------
    xarray.Dataset
        ``first_order`` is T, and ``total_order`` is 1 less the T of the other inputs; each has
        ``_low`` and ``_high``. ``covariance`` is Σ, ``closed_covariance`` is C_u, and
        ``matrix_index`` is T^{u,μ}, on the ``axes`` of Σ in the order of rising ``eigenvalue``.

    Notes
    -----
    Each T takes its Σ from the same two arms as its C_u, as the paper does, so it is close to the
    trace that ``covariance`` would give, but not equal. Inverting Σ biases T by about k / n, and
    the interval is widened for that. A warning is given if n is under 10 k, or the output is
    heavy-tailed. The outputs are read twice.

    An eigenvector has no natural sign, so rotating the output can flip signs off the diagonal of
    ``matrix_index``. A warning says when two eigenvalues are too close to tell their axes apart.

    Examples
    --------
    >>> import numpy as np
    >>> import sobol_dask as sd
    >>> import xarray as xr
    >>> a, b = np.random.default_rng(0).random((2, 4096, 2))
    >>> x = np.stack([a, b, np.where([1, 0], b, a), np.where([0, 1], b, a)])
    >>> arms = {"arm": ["A", "B", "AB:x1", "AB:x2"]}
    >>> outputs = xr.DataArray(x * [1, 1000], arms, dims=("arm", "sample", "place"))
    >>> sd.matrix_indices(outputs).first_order.values.round(1)
    array([0.5, 0.5])
    """
    options = Options(
        confidence=confidence,
        weights="uniform",
        on_failed=on_failed,
        partial=partial,
        client=client,
    )
    dataset = paired_samples(as_dataset(outputs))
    arrays = arrays_of(dataset.drop_dims(SKETCH_DIM, errors="ignore"))
    k = sum(math.prod(y.shape[2:]) for y in arrays.values())
    _check_size(k, Runs.of(dataset))
    checked = _measure(measure, k)
    proper, notes = separate_residuals(dataset, client)
    result = on_usable_samples(lambda ready: _estimate(ready, checked), proper, options, notes)
    for note in result.attrs["notes"]:
        warnings.warn(note, SobolDaskWarning, stacklevel=2)
    return result


def _check_size(k: int, runs: Runs) -> None:
    p = len(Pairing.of(runs.arms).inputs)
    if k > (most := math.isqrt(MAX_ENTRIES // p)):
        raise AnalysisError(
            f"Matrix indices hold k × k matrices, so with {p} inputs the outputs can have {most} "
            f"coordinates, and these have {k:,}. {_MEND}"
        )
    if k >= 2 * runs.n:
        raise AnalysisError(
            f"{runs.n} samples leave the covariance matrix of {k} coordinates singular. {_MEND}"
        )


def _measure(measure: Any, k: int) -> Measure | None:
    if measure is None:
        return None
    try:
        weighted = all(len(item) == 2 and np.ndim(item[0]) == 2 for item in measure)
        atoms = [
            (np.asarray(p, float), float(w)) for p, w in (measure if weighted else [(measure, 1)])
        ]
    except (TypeError, ValueError):
        atoms = []
    if not atoms or not all(kernels.is_signed_permutation(p, k) for p, _ in atoms):
        raise DefinitionError(
            f"measure must be a signed permutation matrix of shape ({k}, {k}), which has one 1 or "
            "−1 in each row and column, or a list of (matrix, weight) pairs."
        )
    total = sum(weight for _, weight in atoms)
    if min(weight for _, weight in atoms) < 0 or not 0 < total < math.inf:
        raise DefinitionError("The weights in measure must be finite, 0 or more, and not all 0.")
    return [(p, weight / total) for p, weight in atoms]


def _estimate(prepared: Prepared, measure: Measure | None) -> xr.Dataset:
    runs, scheduler, pairing = prepared.runs, prepared.scheduler, Pairing.of(prepared.runs.arms)
    (strip,) = tiles.strips(_as_one_vector(prepared.outputs))
    arms = [(pairing.b, ab) for ab in pairing.ab] + [(pairing.a, ab) for ab in pairing.ab]
    arms.append((pairing.a, pairing.b))
    centre = scheduler.compute(task("centre", _mean, strip.tiles[0]))
    parts = strip.map("sum-matrices", _sums, centre=centre, arms=arms)
    sums = scheduler.compute(tree("add-matrices", add, parts))
    if not np.isfinite(sums).all():
        raise NotFinite
    *pairs, whole = (kernels.Pair.from_sums(one, runs.n) for one in sums)
    _check_rank([whole, *pairs], centre, prepared.outputs)
    whitened = [pair.whiten() for pair in pairs]
    shared = task("whitening", lambda: whitened)
    parts = strip.map("matrix-influences", _terms, shared, centre=centre, arms=arms[:-1])
    influences, biases, energies = np.concatenate(scheduler.compute(parts), axis=-1)
    indices = np.array([one.index for one in whitened])
    variables = _with_intervals(prepared, indices, influences, biases.mean(axis=-1) / runs.n)
    p = len(pairing.inputs)
    variables |= _matrices(whole, pairs[:p], indices[:p], measure)
    name = ", ".join(output.name for output in prepared.outputs)
    notes = _few_samples(len(centre), runs.n) or intervals.cautions(energies[0], name)
    if measure is not None:
        notes += _tied_axes(variables["eigenvalue"][1], runs.n)
    return _labelled(prepared, variables, failure_notes(prepared, pairing) + notes)


def _as_one_vector(outputs: Sequence[WeightedOutput]) -> WeightedOutput:
    parts = []
    for output in outputs:
        values = output.array.data
        if output.lazy and max(values.numblocks[2:], default=1) > 1:
            chunks = {1: "auto"} | dict.fromkeys(range(2, values.ndim), -1)
            values = values.rechunk(chunks, block_size_limit=8 * tiles.TILE_VALUES)
        parts.append(values.reshape(*values.shape[:2], output.size))
    joined: Any = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
    if dask.is_dask_collection(joined):
        joined = joined.rechunk({2: -1})
    return WeightedOutput(
        "outputs", xr.DataArray(joined, dims=(*RUN_DIMS, "coordinate")), Weights()
    )


@np.errstate(all="ignore")
def _mean(tile: NDArray[Any]) -> Floats:
    return np.asarray(tile).mean(axis=(0, 1), dtype=np.float64)


@np.errstate(all="ignore")
def _sums(tile: NDArray[Any], centre: Floats, arms: ArmPairs) -> Floats:
    return kernels.pair_sums(tile - centre, arms)


def _terms(
    tile: NDArray[Any], whitened: Sequence[kernels.Whitened], centre: Floats, arms: ArmPairs
) -> Floats:
    y = tile - centre
    terms = [one.terms(y[a], y[b]) for one, (a, b) in zip(whitened, arms, strict=True)]
    return np.stack(terms, axis=1)


def _check_rank(
    pairs: Sequence[kernels.Pair], centre: Floats, outputs: Sequence[WeightedOutput]
) -> None:
    floats = [output.array.dtype for output in outputs if output.array.dtype.kind == "f"]
    coarsest = min(floats, key=lambda dtype: dtype.itemsize, default=np.dtype(np.float64))
    for pair in pairs:
        if (rank := pair.rank(centre, coarsest)) < len(centre):
            raise AnalysisError(
                f"The outputs' covariance matrix is singular: their {len(centre)} coordinates vary "
                f"in only {rank} directions, so T is not defined. {_MEND}"
            )


def _with_intervals(
    prepared: Prepared, closed: Floats, influences: Floats, bias: Floats
) -> dict[str, Any]:
    runs = prepared.runs
    variance = intervals.variance(influences, runs.sampler, runs.samples)
    half = intervals.half_width(variance, prepared.options.confidence)
    # The estimate stays the plain one, and the interval reaches further on the side of the truth.
    ends = [closed, closed - np.maximum(bias, 0) - half, closed - np.minimum(bias, 0) + half]
    first, rest = np.split(np.array(ends), 2, axis=1)
    orders = {"first_order": first, "total_order": 1 - rest[[0, 2, 1]]}
    return {
        order + end: ("input", row)
        for order, rows in orders.items()
        for end, row in zip(("", "_low", "_high"), rows, strict=True)
    }


def _matrices(
    whole: kernels.Pair, pairs: Sequence[kernels.Pair], indices: Floats, measure: Measure | None
) -> dict[str, Any]:
    values, axes = kernels.principal_axes(whole.covariance)
    if measure is None:
        averaged = indices[:, None, None] * np.eye(len(values))
    else:
        averaged = np.array([kernels.matrix_index(pair, axes, measure) for pair in pairs])
    return {
        "covariance": (("row", "column"), whole.covariance),
        "closed_covariance": (("input", "row", "column"), [pair.closed for pair in pairs]),
        "eigenvalue": ("axis", values),
        "axes": (("row", "axis"), axes),
        "matrix_index": (("input", "axis", "other_axis"), averaged),
    }


def _labelled(prepared: Prepared, variables: dict[str, Any], notes: list[str]) -> xr.Dataset:
    runs, measures = prepared.runs, measures_of(prepared, Pairing.of(prepared.runs.arms))
    names = np.array([name for output in prepared.outputs for name in _names(output)], dtype=object)
    coords = {
        "input": np.array(measures.inputs, dtype=object),
        "subset": ("input", np.array(measures.subsets, dtype=object)),
        **dict.fromkeys(("row", "column"), names),
        **dict.fromkeys(("axis", "other_axis"), np.arange(len(names))),
    }
    attrs = {
        "estimator": "janon",
        "interval_method": intervals.method_name(runs.sampler, runs.samples),
        "confidence": float(prepared.options.confidence),
        "n": runs.n,
        "n_dropped": prepared.selection.dropped,
        "sampler": runs.sampler.name,
        "seed": runs.seed,
        "notes": [*prepared.notes, *notes],
    }
    return xr.Dataset(variables, coords, {k: v for k, v in attrs.items() if v is not None})


def _names(output: WeightedOutput) -> list[str]:
    """Label each coordinate, as in ``y[time=0.05]``."""
    grid = grid_of(output.array)
    axes = [[f"{dim}={point}" for point in grid[dim].values] for dim in grid.dims]
    return [f"{output.name}[{', '.join(at)}]" if at else output.name for at in product(*axes)]


def _few_samples(k: int, n: int) -> list[str]:
    if n >= 10 * k:
        return []
    return [
        f"{n} samples are few to invert a covariance matrix of {k} coordinates, so T may be off "
        f"by more than its interval. Extend the study to {10 * k}, or project the outputs."
    ]


def _tied_axes(eigenvalues: Floats, n: int) -> list[str]:
    # From 2n Gaussian runs, the gap between equal eigenvalues is about λ·√(2/n).
    tied = np.diff(eigenvalues) < 3 * eigenvalues[1:] * math.sqrt(2 / n)
    if not tied.any():
        return []
    return [
        f"The eigenvalues {tied.argmax()} and {tied.argmax() + 1} of the covariance matrix are too "
        "close to be told apart, so its axes, and matrix_index with them, are partly chance. T is "
        "not affected."
    ]
