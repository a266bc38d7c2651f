"""`concentration_bounds`: what can be said of the error at a finite n, without the normal limit."""

import math
import warnings
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from sobol_dask.arrays import Floats, add
from sobol_dask.bases.share import separate_residuals
from sobol_dask.design.arms import DONE
from sobol_dask.engine import tiles
from sobol_dask.engine.metric import Metric
from sobol_dask.engine.options import Options
from sobol_dask.engine.outputs import arrays_of, as_dataset
from sobol_dask.engine.preparation import NotFinite, Prepared, prepare
from sobol_dask.engine.runs import Runs
from sobol_dask.engine.scheduling import task, tree
from sobol_dask.errors import AnalysisError, DefinitionError, SobolDaskWarning
from sobol_dask.methods.bounds import concentration
from sobol_dask.methods.pick_freeze import reduction
from sobol_dask.methods.pick_freeze.arms import paired_samples
from sobol_dask.result import Result
from sobol_dask.result.lookup import ORDERS


def concentration_bounds(
    outputs: xr.Dataset | xr.DataArray,
    *,
    rho: float | None = None,
    variance: float | None = None,
    tolerance: ArrayLike = 0.1,
    confidence: float = 0.95,
    estimator: str = "janon",
    weights: Any = None,
    client: Any = None,
) -> xr.Dataset:
    """Bound the error of one output's generalized indices, by the paper's concentration inequality.

    The bounds hold at every n, but are very loose. They need independent samples
    (``sampler="random"``), every run done, and a bound ρ on the norm of the output.

    Parameters
    ----------
    outputs : xarray.Dataset or xarray.DataArray
        One output. A shift changes no index, so subtract a constant if that allows a smaller ρ.
    rho : float, optional
        A bound on ‖Y‖ that holds for all inputs. Without it the largest norm seen is used, with
        a warning, and the bounds are no longer guarantees.
    variance : float, optional
        Tr Σ, or a lower bound on it, for the paper's V = (Tr Σ / ρ²)². By default it is estimated.
    tolerance : float or sequence of float
        Errors t between 0 and 1: the dimension ``error`` of the tail bounds and sample sizes.
    confidence : float
        Of the intervals and the sample sizes.
    estimator : {"janon"}
        The bounds are proven for no other.
    weights, client
        As in `analyze`. The weights also define the norm.

    Returns
    -------
    xarray.Dataset
        ``first_order`` and ``total_order`` with finite-sample ``_low`` and ``_high``.
        ``tail_corollary`` bounds the chance of an error of t or more at any index, and
        ``tail_proposition`` does so if the index is the one estimated. ``n_bound`` is the smallest
        n at which the corollary meets the tolerance, and ``n_asymptotic`` the n that the normal
        limit suggests. The attribute ``estimated`` names those of ρ and V that were not given.

    Notes
    -----
    The intervals come from the paper's corollary, with half of the risk on each side, and are cut
    to [0, 1]. ``n_bound`` grows as ρ⁴, so halving ρ divides it by 16. The bounds are strict only
    if both `rho` and `variance` are given.

    The call refuses wherever the proof fails: another or an unknown sampler; a norm above ρ; a run
    that is failed, missing or not finite; correlated inputs; and principal components or
    ``"unit_variance"`` weights, which are estimated from the same runs.

    Examples
    --------
    >>> import numpy as np
    >>> import sobol_dask as sd
    >>> import xarray as xr
    >>> a, b = np.random.default_rng(0).uniform(-1, 1, (2, 4096, 2))
    >>> x = np.stack([a, b, np.where([1, 0], b, a), np.where([0, 1], b, a)])
    >>> sample = ("sample", np.arange(4096), {"sampler": "random"})
    >>> labels = {"arm": ["A", "B", "AB:x1", "AB:x2"], "sample": sample}
    >>> outputs = xr.DataArray(x, labels, dims=("arm", "sample", "place"))
    >>> bounds = sd.concentration_bounds(outputs, rho=2**0.5, variance=2 / 3, tolerance=0.1)
    >>> int(bounds.n_bound.item())
    473199
    """
    if estimator != "janon":
        raise AnalysisError(
            f"The concentration bounds are proven for estimator='janon' only, not {estimator!r}. "
            "sd.analyze gives the other estimators their asymptotic or bootstrap intervals."
        )
    options = Options(
        estimator="janon",
        confidence=confidence,
        weights=weights,
        per_coordinate=False,
        client=client,
    )
    tolerances = _tolerances(tolerance)
    _check_positive(rho=rho, variance=variance)
    dataset, cautions = separate_residuals(paired_samples(as_dataset(outputs)), client)
    _check_assumptions(dataset)
    prepared = prepare(dataset, options, cautions)
    result, largest = _read(prepared)
    notes = list(prepared.notes)
    estimated = [name for name, given in (("rho", rho), ("V", variance)) if given is None]
    if rho is None:
        rho = largest
        notes.append(
            f"ρ was estimated, as the largest norm among the runs ({rho:.6g}). Other inputs can "
            "give more, so these bounds are no guarantee. Pass rho, a bound that always holds."
        )
    total = float(result.generalized["variance"].item()) if variance is None else float(variance)
    _check_consistent(prepared, largest, rho, total)
    bounds = _bounds(result, (total / rho**2) ** 2, tolerances)
    bounds.attrs = result.generalized.attrs | {
        "interval_method": "concentration inequality",
        "rho": float(rho),
        "largest_norm": largest,
        "variance": total,
        "V": (total / rho**2) ** 2,
        "estimated": " and ".join(estimated) or "nothing",
        "notes": notes,
    }
    for note in notes:
        warnings.warn(note, SobolDaskWarning, stacklevel=2)
    return bounds


def _tolerances(tolerance: ArrayLike) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(tolerance, dtype=np.float64))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not ((values > 0) & (values < 1)).all():
        raise DefinitionError(
            f"tolerance={tolerance!r} is not an error of an index. Give a number between 0 and 1, "
            "or a list of them."
        )
    return values


def _check_positive(**options: object) -> None:
    for name, value in options.items():
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise DefinitionError(f"{name}={value!r} is not a positive, finite number.")


def _check_assumptions(dataset: xr.Dataset) -> None:
    names, runs = list(arrays_of(dataset)), Runs.of(dataset)
    if len(names) > 1:
        raise AnalysisError(
            f"ρ bounds one output, but there are {names}. Select one, as in outputs[{names[0]!r}]."
        )
    if dataset[names[0]].attrs.get("projection") == "pca":
        raise AnalysisError(
            "Principal components are fitted on the runs, which are then no longer independent. "
            "Project on a fixed basis, such as the components of another study."
        )
    if runs.sampler.name is None:
        raise AnalysisError(
            "The concentration bounds need independent samples, and these outputs do not say how "
            "they were drawn. If at random, set outputs['sample'].attrs['sampler'] = 'random'."
        )
    if not runs.sampler.independent:
        raise AnalysisError(
            f"The concentration bounds need independent samples, which "
            f"sampler={runs.sampler.name!r} does not give. Create the study with sampler='random'."
        )
    if (unusable := runs.status != DONE).any():
        raise AnalysisError(
            f"{unusable.sum()} runs have failed or are missing: {runs.named(unusable)}. The bounds "
            "do not hold for the samples that happen to be left, so finish the study first."
        )


def _read(prepared: Prepared) -> tuple[Result, float]:
    """The estimates, and the largest norm of a run."""
    (output,) = prepared.outputs
    if output.weights.unit_variance:
        raise AnalysisError(
            "The bounds need weights that are fixed beforehand, and 'unit_variance' estimates "
            "them. Pass an array of weights."
        )
    try:
        result = reduction.reduce(
            replace(prepared, rescaled=True)
        )  # ρ is in the output's own units.
    except NotFinite:
        raise AnalysisError(
            f"The output {output.name!r} has NaN or infinite values, so no ρ bounds it. "
            "sd.analyze names the runs."
        ) from None
    if not result.generalized["variance"].item() > 0:
        raise AnalysisError(f"The output {output.name!r} is constant, so it has no indices.")
    parts = [
        task("join-norms", np.hstack, strip.map("norms", _squared_norms, strip.metric))
        for strip in tiles.strips(output)
    ]
    squares = tree("add-norms", add, parts)
    return result, math.sqrt(prepared.scheduler.compute(task("largest-norm", np.max, squares)))


def _squared_norms(tile: NDArray[Any], metric: Metric) -> Floats:
    return np.square(metric.root(tile.astype(np.float64, copy=False))).sum(axis=-1)


def _check_consistent(prepared: Prepared, largest: float, rho: float, variance: float) -> None:
    dtype = prepared.outputs[0].array.dtype
    slack = 1 + max(1e-12, float(np.finfo(dtype).eps) if dtype.kind == "f" else 0.0)
    if largest > rho * slack:
        raise AnalysisError(
            f"A run has norm {largest:.6g}, which is above rho={rho:.6g}, so that is no bound. "
            "Give a larger one. If the output is unbounded, these bounds do not apply."
        )
    if variance > (rho * slack) ** 2:
        raise AnalysisError(
            f"variance={variance:.6g} is above ρ² = {rho**2:.6g}, which no output of norm ρ or "
            "less can have. Check that both are in the output's units."
        )


def _bounds(result: Result, v: float, tolerances: Floats) -> xr.Dataset:
    generalized, n = result.generalized.isel(output=0), result.attrs["n"]
    risk = 1 - result.attrs["confidence"]
    first, total = (generalized[order].values for order in ORDERS)
    # A total index is 1 less the closed index of the other inputs, so its two sides swap.
    above, below = concentration.deviations(n, v, risk)
    ends = {
        "first_order_low": first - above,
        "first_order_high": first + below,
        "total_order_low": total - below,
        "total_order_high": total + above,
    }
    closed = np.clip([first, 1 - total], 0, 1)[..., None]
    assert result.covariance is not None
    sigma2 = n * np.einsum("oioi->oi", result.covariance.values[0])[..., None]
    each = ("order", "input", "error")
    variables = {
        **{order: ("input", generalized[order].values) for order in ORDERS},
        **{name: ("input", np.clip(end, 0, 1)) for name, end in ends.items()},
        "tail_corollary": ("error", _either(*concentration.corollary_tails(tolerances, n, v))),
        "tail_proposition": (
            each,
            _either(*concentration.proposition_tails(tolerances, closed, n, v)),
        ),
        "n_bound": ("error", [concentration.smallest_n(t, v, risk) for t in tolerances]),
        "n_asymptotic": (each, concentration.asymptotic_n(tolerances, sigma2, risk)),
    }
    # The dimension is not called `tolerance`, which xarray's `sel` takes for an option of its own.
    labels = {"order": np.array(ORDERS, dtype=object), "error": tolerances}
    return xr.Dataset(variables, generalized.coords).assign_coords(labels)


def _either(above: Floats, below: Floats) -> Floats:
    return np.minimum(above + below, 1.0)
