"""A model that returns its output's coefficients, so that the output itself is never stored."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.bases import orthonormal
from sobol_dask.engine.quadrature import trapezoid
from sobol_dask.errors import DefinitionError
from sobol_dask.models import editions, grids, released
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.outputs import Field, as_batch, as_fields
from sobol_dask.models.protocol import Wrapper
from sobol_dask.models.schema import Coordinate, Schema, given_coordinates

BASIS_DIM = "basis"
SKETCH_DIM = "residual_sketch"
SKETCH_SUFFIX = "_residual"
#: The variance left out is then estimated with a relative error of √(2/128) = 12.5% at worst.
SKETCH_SIZE = 128


class Projected(Wrapper):
    """Wrap a model so that a study stores coefficients only, projected on the workers.

    Each output along `dim` becomes m coefficients along ``basis``, as `project` would give. Beside
    it, ``<output>_residual`` holds a sketch of 128 numbers of what the basis misses. From that an
    analysis reports the share of variance kept, and warns when it is low.

    Parameters
    ----------
    model : callable
        Any model, vectorized or not, or a `Command`.
    basis : {"fourier", "cosine", "legendre"} or array
        Or functions of your own, as rows (m, points). For principal components, take them from
        a small study with ``project(outputs, "pca", return_basis=True)``.
    coords : mapping
        As in `Study.run`, which then needs none: the grid to project on, and any others.
    dim : str, optional
        The dimension to project, if `coords` has several.
    m : int, optional
        The number of terms; by default, all the functions given.
    weights : {"trapezoid", "uniform"} or array
        The quadrature weights of the grid.
    interpolate : bool
        Map each run's own grid onto `coords` first.

    Examples
    --------
    >>> import numpy as np
    >>> import sobol_dask as sd
    >>> t = np.linspace(0, 1, 100_001)
    >>> line = sd.Projected(lambda a, b: a + b * t, "legendre", m=3, coords={"time": t})
    >>> line(a=1.0, b=2.0)["y"].values.round(3)
    array([2.   , 0.577, 0.   ])
    """

    def __init__(
        self,
        model: Callable[..., Any],
        basis: Any,
        *,
        coords: Mapping[str, Any],
        dim: str | None = None,
        m: int | None = None,
        weights: Any = "trapezoid",
        interpolate: bool = False,
    ) -> None:
        if not callable(model):
            raise DefinitionError(f"The model must be callable, but is a {type(model).__name__}.")
        super().__init__(model)
        given = given_coordinates(coords)
        dim = _only_dim(given, dim)
        grid = given[dim].values
        if not (weights is None or isinstance(weights, str)):
            weights = _along(weights, dim, grid, "weights")
        if not isinstance(basis, str):
            basis = _along(basis, dim, grid, "basis")
            m = len(np.atleast_2d(basis)) if m is None else m
        if not isinstance(m, Integral) or isinstance(m, bool):
            raise DefinitionError(
                f"m={m!r} is not a number of terms, which must be known before the first run. "
                "Let sd.project choose it on a small study that stores its outputs whole."
            )
        latest = _Projection(given, dim, basis, int(m), weights, interpolate)
        latest.functions  # noqa: B018  A mistake shows here, and not as a study of failed runs.
        # Edition 1 takes some dates for text, and so for points that are evenly spaced.
        first = replace(latest, coords=given_coordinates(coords, read=released.labels))
        self._projections: dict[int, _Projection] = {1: first, editions.LATEST: latest}

    def fingerprint(self) -> dict[str, object]:
        return {"the projection": self._projections[editions.current].settings()}

    def __call__(self, /, **inputs: Any) -> dict[str, Field]:
        output, project = self.model(**inputs), self._projections[editions.current].of_run
        if not all(isinstance(value, np.ndarray) and value.ndim for value in inputs.values()):
            return project(as_fields(output))
        size = len(next(iter(inputs.values())))
        batch = as_batch(output, size)
        runs = [project({k: v.row(row) for k, v in batch.items()}) for row in range(size)]
        return {name: _stacked([run[name] for run in runs]) for name in runs[0]}


@dataclass(frozen=True)
class _Projection:
    coords: Mapping[str, Coordinate]
    dim: str
    basis: str | Floats
    m: int
    quadrature: str | Floats | None
    interpolate: bool

    def __getstate__(self) -> dict[str, Any]:
        # The functions are m times the size of the grid, and a worker can build them itself.
        return {key: value for key, value in vars(self).items() if key != "functions"}

    @property
    def grid(self) -> NDArray[Any]:
        return self.coords[self.dim].values

    @cached_property
    def weights(self) -> Floats:
        return _quadrature(self.quadrature, self.dim, self.grid)

    @cached_property
    def functions(self) -> Floats:
        points = orthonormal.as_points(self.grid)
        return orthonormal.build(self.basis, points, self.weights, self.m)

    def settings(self) -> list[object]:
        return [self.basis, self.m, self.dim, self.grid, self.weights, self.interpolate]

    def of_run(self, fields: Mapping[str, Field]) -> dict[str, Field]:
        # A run that blew up passes through as NaN, so that it fails without its batch.
        sound = {name: _is_sound(item.values) for name, item in fields.items()}
        fields = {
            name: item if sound[name] else replace(item, values=np.zeros_like(item.values))
            for name, item in fields.items()
        }
        schema = Schema.agreed([fields], self.coords, self.interpolate, keep_missing=True)
        stored: dict[str, Field] = {}
        for name, values in schema.conform(fields, self.interpolate).items():
            item = _labelled(
                schema, name, values if sound.get(name, all(sound.values())) else values * np.nan
            )
            parts = self._split(name, item) if self.dim in schema.outputs[name].dims else {}
            if taken := (parts.keys() - {name}) & fields.keys():
                raise RunFailure(f"the name {taken.pop()!r} is reserved", "Rename that output.")
            stored |= parts or {name: item}
        return stored

    def _split(self, name: str, item: Field) -> dict[str, Field]:
        dims = list(item.dims or ())
        axis = dims.index(self.dim)
        dims[axis] = BASIS_DIM
        y, root = np.moveaxis(item.values, axis, -1), np.sqrt(self.weights)
        # A curve with a gap where it has weight has no coefficients, and is no part of the sketch.
        y = np.where(self.weights > 0, y, y.dtype.type(0))
        gaps = np.isnan(y).any(axis=-1, keepdims=True)
        y = np.where(gaps, y.dtype.type(0), y)
        coefficients = (y * self.weights) @ self.functions.T
        residual = (y - coefficients @ self.functions) * root
        # Left as they are, coefficients that vanish would get indices made from rounding noise.
        coefficients[np.abs(coefficients) <= orthonormal.rounding(y * root, y.dtype)] = 0
        coords = {k: v for k, v in item.coords.items() if self.dim not in item.dims_of(k)}
        kind = self.basis if isinstance(self.basis, str) else "own"
        attrs = {key: value for key, value in item.attrs.items() if key != "units"}
        projected = replace(
            item,
            values=np.moveaxis(np.where(gaps, np.nan, coefficients), -1, axis),
            dims=tuple(dims),
            coords={**coords, BASIS_DIM: np.arange(self.m)},
            attrs={**attrs, "projection": kind, "terms": self.m},
        )
        return {name: projected, name + SKETCH_SUFFIX: Field(_sketch(residual), (SKETCH_DIM,))}


def _is_sound(values: NDArray[Any]) -> bool:
    return bool(np.isfinite(values).any() and not np.isinf(values).any())


def _sketch(residual: Floats) -> Floats:
    """A count sketch: a fixed linear map that keeps squared norms on average, and so variances."""
    buckets, signs = _hashes(residual.size)
    return np.bincount(buckets, signs * residual.ravel(), SKETCH_SIZE).astype(np.float64)


@lru_cache(maxsize=8)
def _hashes(size: int) -> tuple[NDArray[np.intp], NDArray[np.int8]]:
    # NumPy keeps a bit generator's raw stream the same for ever, unlike a Generator's methods.
    raw = np.random.PCG64(0).random_raw(size)
    buckets = np.arange(size) if size <= SKETCH_SIZE else raw % SKETCH_SIZE
    return buckets.astype(np.intp), 1 - 2 * (raw >> 63).astype(np.int8)


def _labelled(schema: Schema, name: str, values: NDArray[Any]) -> Field:
    output = schema.outputs[name]
    own = {k: c for k, c in schema.coords.items() if set(c.dims) <= set(output.dims)}
    return Field(
        values,
        output.dims,
        {key: coordinate.values for key, coordinate in own.items()},
        output.attrs,
        {key: coordinate.attrs for key, coordinate in own.items()},
        {key: coordinate.dims for key, coordinate in own.items()},
    )


def _stacked(runs: list[Field]) -> Field:
    values = np.stack([run.values for run in runs])
    return replace(runs[0], values=values, dims=("sample", *(runs[0].dims or ())))


def _only_dim(coords: Mapping[str, Coordinate], dim: str | None) -> str:
    if dim is None and len(coords) == 1:
        return next(iter(coords))
    if dim not in coords:
        raise DefinitionError(
            f"dim={dim!r} does not pick one of the grids in coords, which are {list(coords)}. "
            "Give the grid to project on, as in coords={'time': t}, dim='time'."
        )
    return str(dim)


def _quadrature(weights: str | Floats | None, dim: str, grid: NDArray[Any]) -> Floats:
    if weights is None or isinstance(weights, str):
        if weights not in (None, "uniform", "trapezoid"):
            raise DefinitionError(f"weights={weights!r} is not 'trapezoid', 'uniform' or an array.")
        points = orthonormal.as_points(grid)
        if weights != "trapezoid" or grid.size == 1 or grid.dtype.kind not in "iufmM":
            return np.ones(grid.size)
        steps = np.diff(points)
        if not ((steps >= 0).all() or (steps <= 0).all()):
            raise DefinitionError(f"The points of {dim!r} are not in order. Sort them.")
        return trapezoid(points)
    if weights.ndim != 1 or not np.isfinite(weights).all() or (weights < 0).any():
        raise DefinitionError(
            f"The weights must be one finite number, 0 or more, for each {dim!r}."
        )
    return weights


def _along(values: Any, dim: str, grid: NDArray[Any], what: str) -> Floats:
    """Numbers whose last axis is the grid. Labelled ones must carry this very grid."""
    if dim in getattr(values, "dims", ()) and hasattr(values, "transpose"):
        values = values.transpose(..., dim)
        if dim in values.coords and not grids.same_grid(values[dim].values, grid):
            raise DefinitionError(
                f"The {what} has {grids.describe(values[dim].values)} along {dim!r}, but coords "
                f"has {grids.describe(grid)}. Build both on one grid."
            )
    return orthonormal.as_rows(values, grid.shape, what)
