"""`project`: from outputs on a grid to their coefficients, with the labels kept."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sobol_dask.arrays import Flags, Floats
from sobol_dask.bases import orthonormal, pca, truncation
from sobol_dask.bases.curves import Curves
from sobol_dask.bases.projected import BASIS_DIM
from sobol_dask.bases.share import caution
from sobol_dask.engine.alignment import require_aligned
from sobol_dask.engine.gaps import constant_at
from sobol_dask.engine.options import Options
from sobol_dask.engine.outputs import RUN_DIMS, arrays_of, as_dataset, grid_of
from sobol_dask.engine.preparation import Prepared, on_usable_samples
from sobol_dask.engine.runs import complete_arms
from sobol_dask.engine.scheduling import Scheduler
from sobol_dask.engine.weights import axes_of, for_output
from sobol_dask.errors import AnalysisError, DefinitionError, SobolDaskWarning
from sobol_dask.models.grids import same_grid
from sobol_dask.models.labels import read as read_labels

DEFAULT_SHARE = 0.99


def project(
    outputs: xr.Dataset | xr.DataArray,
    basis: Any,
    *,
    dim: str | Sequence[str] | None = None,
    m: int | float | str | None = None,
    weights: Any = "trapezoid",
    return_basis: bool = False,
    client: Any = None,
) -> Any:
    """Replace a dimension of the outputs by coefficients on an orthonormal basis.

    Analysing the coefficients gives the paper's truncated estimator, and an index for each term.
    They stay lazy, but the outputs are read here, to measure the share of variance that is kept.
    That share is the attribute ``variance_kept``, and a warning says when it is under 95%.

    Parameters
    ----------
    outputs : xarray.Dataset or xarray.DataArray
        ``study.outputs`` or an expression of it. Outputs without `dim` are left as they are.
    basis : {"fourier", "cosine", "legendre", "pca"} or array
        Functions of your own are rows ``(m, *grid)``, or a ``DataArray`` over `dim` and one more
        dimension. They are orthonormalized in their order.
    dim : str or sequence of str, optional
        Needed if the outputs have several. ``"pca"`` and your own basis can span more than one.
    m : int, float or "decay", optional
        A number of terms; a share of the variance to keep, between 0 and 1; or the paper's rule,
        from the observed decay of the terms. By default 0.99, or all the functions given.
    weights : {"trapezoid", "uniform"} or array
        The quadrature weights of the grid. A dimension without numeric labels has uniform ones.
    return_basis : bool
        Also return the functions, with dimensions ``(basis, *dim)``.
    client : distributed.Client, optional
        By default the active client, or else dask's threads.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        Like `outputs`, with a last dimension ``basis`` in place of `dim`. With `return_basis`, a
        pair of such objects: the coefficients and the functions.

    Notes
    -----
    **Weights.** With ``"trapezoid"`` the basis spans the first point to the last, which is also
    Fourier's period. Otherwise it reaches half a step further at each end, which suits a periodic
    grid without its end point. A point of weight 0 may hold NaN. Cells that are NaN in every run
    are a mask, and are left out.

    **The number of terms.** Outputs share the dimension ``basis``, so each gets as many as the one
    that needs most. ``"decay"`` assumes that the l-th term falls as l^−(δ+1), fits δ to the first
    4√n terms, refuses δ ≤ 1, and takes the geometric middle of n^(1/2δ) ≪ m ≪ √n. It can keep
    little of an output whose large terms come late, so check the share.

    **Failed runs.** The fit and the share use the complete samples before the first unfinished
    one. The coefficients keep each run's status, so `analyze` refuses or drops the same runs.

    **Cost.** A fixed basis reads the outputs twice. ``"pca"`` is exact on up to 2,000 points, in
    three reads; beyond that it iterates until a step gains under 0.01%. For a share, 64 terms are
    tried (16 on over 32,768 points), then four times as many, with more reads each time. The basis
    is held in memory, a few times over. Each analysis of the coefficients reads the outputs
    again, unless you ``load()`` them.

    Examples
    --------
    >>> import numpy as np
    >>> import sobol_dask as sd
    >>> import xarray as xr
    >>> a, b = np.random.default_rng(0).random((2, 4096, 2))
    >>> x = np.stack([a, b, np.where([1, 0], b, a), np.where([0, 1], b, a)])
    >>> t = np.linspace(-1, 1, 200)
    >>> labels = {"arm": ["A", "B", "AB:level", "AB:slope"], "time": t}
    >>> lines = xr.DataArray(x[..., :1] + x[..., 1:] * t, labels, ("arm", "sample", "time"))
    >>> coefficients = sd.project(lines, "legendre", dim="time", m=0.99)
    >>> coefficients.sizes["basis"], round(coefficients.variance_kept, 6)
    (2, 1.0)
    >>> sd.analyze(coefficients).per_coordinate["y"].total_order.values.round(1)
    array([[1., 0.],
           [0., 1.]])
    """
    dataset = as_dataset(outputs)
    for key, array in dataset.items():
        require_aligned(str(key), array)
    dims = _dims(dataset, dim)
    arrays = _to_project(dataset, dims)
    grid = _grid(next(iter(arrays.values())), dims)
    request = _Request(grid, _quadrature(weights, next(iter(arrays)), grid), *_basis(basis, grid))
    if m is None:
        m = DEFAULT_SHARE if isinstance(request.basis, str) else len(request.basis)
    truncation.check_rule(m)
    # Runs that are unusable are left out of the fit. Their status stays, for the analysis to judge.
    options = Options(on_failed="drop", partial=True, per_coordinate=False, client=client)
    options = replace(options, weights=grid.copy(data=request.weights))
    choice, masks = on_usable_samples(
        partial(_measure, request, m), complete_arms(dataset.assign(arrays)[[*arrays]]), options
    )
    coefficients = {
        name: _coefficients(request, choice, name, y, masks[name]) for name, y in arrays.items()
    }
    for name, y in coefficients.items():
        if note := caution(name, y.attrs["variance_kept"], choice.m):
            warnings.warn(note, SobolDaskWarning, stacklevel=2)
    labels = {
        BASIS_DIM: np.arange(choice.m) if request.labels is None else request.labels[: choice.m]
    }
    projected = dataset.assign(coefficients).drop_dims(dims, errors="ignore").assign_coords(labels)
    functions = _functions(request, choice).assign_coords(labels)
    both: list[Any] = [projected, functions]
    if isinstance(outputs, xr.DataArray):
        both = [next(iter(each.values())).rename(outputs.name) for each in both]
    return tuple(both) if return_basis else both[0]


@dataclass(frozen=True, eq=False)
class _Request:
    """The grid, its weights, and a family's name or the user's functions with their labels."""

    grid: xr.DataArray
    weights: Floats
    basis: str | Floats
    labels: Any


def _measure(
    request: _Request, rule: float | str, prepared: Prepared
) -> tuple[truncation.Truncation, dict[str, Flags | None]]:
    """Choose the terms, and give each output's mask."""
    flat = request.weights.ravel()
    points = orthonormal.as_points(read_labels(request.grid[request.grid.dims[0]])[0])
    size = orthonormal.most_terms(flat)
    size = size if isinstance(request.basis, str) else min(size, len(request.basis))
    families = {}
    for output in prepared.outputs:
        curves = Curves(output.array, request.weights, prepared.scheduler, output.unit)
        prepared.check_range([float(np.sum(curves.moments[1] * (request.weights > 0)))])
        if isinstance(request.basis, str) and request.basis == "pca":
            first = pca.components(curves)
        else:
            first = partial(orthonormal.build, request.basis, points, flat)
        families[output.name] = truncation.Candidates(curves, first, size)
    return truncation.choose(families, rule), {x.name: x.left_out for x in prepared.outputs}


def _coefficients(
    request: _Request, choice: truncation.Truncation, name: str, y: xr.DataArray, mask: Flags | None
) -> xr.Variable:
    spectrum, m = choice.spectra[name], choice.m
    if mask is not None:
        y = y.copy(data=constant_at(y.data, mask))
    values = Curves(y, request.weights, Scheduler()).coefficients(spectrum.functions[:m])
    if (constant := spectrum.constant[..., :m]).any():
        # Left as they are, these would get indices made from rounding noise.
        values = np.where(constant & np.isfinite(values), spectrum.mean[..., :m], values)
    if mask is not None:
        unseen = (mask | (request.weights == 0)).all(axis=tuple(range(-request.grid.ndim, 0)))
        values = np.where(np.asarray(unseen)[..., None], np.nan, values)
    labels = range(m) if request.labels is None else request.labels[:m]
    attrs = {key: value for key, value in y.attrs.items() if key != "units"} | {
        "projection": request.basis if isinstance(request.basis, str) else "own",
        "variance_kept": min(float(spectrum.shares[:m].sum()), 1.0),
        # With these, an analysis of some of the terms can tell what those keep.
        "term_labels": [str(label) for label in labels],
        "term_shares": spectrum.shares[:m].tolist(),
    }
    if name in choice.decays:
        attrs["decay"] = choice.decays[name]
    return xr.Variable((*y.dims[: -request.grid.ndim], BASIS_DIM), values, attrs)


def _functions(request: _Request, choice: truncation.Truncation) -> xr.Dataset:
    dims, shape = (BASIS_DIM, *request.grid.dims), (choice.m, *request.grid.shape)
    rows = {name: one.functions[: choice.m] for name, one in choice.spectra.items()}
    return xr.Dataset(
        {name: (dims, y.reshape(shape)) for name, y in rows.items()}, request.grid.coords
    )


def _dims(dataset: xr.Dataset, dim: str | Sequence[str] | None) -> list[Any]:
    own = [d for d in dataset.dims if d not in RUN_DIMS]
    if BASIS_DIM in own or BASIS_DIM in dataset.variables:
        raise AnalysisError(
            f"The outputs already have a {BASIS_DIM!r}. Project one dimension, or rename it first."
        )
    if dim is None and len(own) == 1:
        return own
    dims = [] if dim is None else [dim] if isinstance(dim, str) else list(dict.fromkeys(dim))
    if not dims or not set(dims) <= set(own):
        raise AnalysisError(
            f"dim={dim!r} does not say what to project. The outputs' own dimensions are {own}."
        )
    return dims


def _to_project(dataset: xr.Dataset, dims: list[Any]) -> dict[str, xr.DataArray]:
    arrays = {name: y for name, y in arrays_of(dataset).items() if set(dims) & set(y.dims)}
    if not arrays:
        raise AnalysisError(f"No output lies along {dims}. Choose another dim.")
    for name, y in arrays.items():
        if not set(dims) <= set(y.dims):
            raise AnalysisError(
                f"The output {name!r} has only some of the dimensions {dims}. Project it apart."
            )
    return {name: y.transpose(..., *dims) for name, y in arrays.items()}


def _grid(y: xr.DataArray, dims: list[Any]) -> xr.DataArray:
    whole = grid_of(y)
    grid = whole.isel({d: 0 for d in whole.dims if d not in dims}, drop=True)
    return grid.drop_vars([k for k, c in whole.coords.items() if k in grid.coords and not c.dims])


def _quadrature(weights: Any, name: str, grid: xr.DataArray) -> Floats:
    if weights is None or (
        isinstance(weights, str) and weights == "trapezoid" and not axes_of(grid)
    ):
        weights = "uniform"
    found = for_output(weights, name, grid)
    if found.factor is not None or found.unit_variance:
        raise DefinitionError(
            "A projection takes one weight for each point of the grid: 'trapezoid', 'uniform' or "
            f"an array over {grid.dims}."
        )
    return np.broadcast_to(1.0 if found.diagonal is None else found.diagonal, grid.shape).copy()


def _basis(basis: Any, grid: xr.DataArray) -> tuple[str | Floats, Any]:
    if isinstance(basis, str):
        if basis not in (names := (*orthonormal.NAMED, "pca")):
            raise DefinitionError(
                f"basis={basis!r} is not known. Choose from {', '.join(map(repr, names))}, or give "
                "an array of functions."
            )
        if basis != "pca" and grid.ndim > 1:
            raise DefinitionError(
                f"The {basis} basis lies along one dimension. Over {grid.dims}, use 'pca' or "
                "functions of your own."
            )
        return basis, None
    if isinstance(basis, xr.Dataset) and len(basis) == 1:
        (basis,) = basis.values()
    labels = None
    if isinstance(basis, xr.DataArray):
        basis = _on_grid(basis, grid)
        if basis.ndim > grid.ndim and basis.dims[0] in basis.indexes:
            labels = basis[basis.dims[0]].values
            if len(set(map(str, labels))) < len(labels):
                raise DefinitionError("Two functions of the basis have one label. Rename one.")
    return orthonormal.as_rows(basis, grid.shape, "basis").reshape(-1, grid.size), labels


def _on_grid(functions: xr.DataArray, grid: xr.DataArray) -> xr.DataArray:
    for dim in grid.dims:
        if dim not in functions.dims:
            raise DefinitionError(f"The basis has dimensions {functions.dims}, and needs {dim!r}.")
        labelled = dim in functions.indexes and dim in grid.indexes
        if labelled and not same_grid(functions[dim].values, grid[dim].values):
            raise DefinitionError(
                f"The basis has other points along {dim!r} than the outputs. Build it on their "
                "coordinate, or move it there with interp."
            )
    return functions.transpose(..., *grid.dims)
