"""Put intervals and labels on estimates, and make a `Result` of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import NDArray

from sobol_dask.analysis.outputs import Output, grid_of
from sobol_dask.analysis.preparation import JOINT, Prepared
from sobol_dask.analysis.scheduling import task
from sobol_dask.analysis.tiles import Column, shape_of
from sobol_dask.estimators import bootstrap, intervals, joint
from sobol_dask.estimators.generalized import Estimates
from sobol_dask.estimators.layout import Layout
from sobol_dask.estimators.terms import Floats
from sobol_dask.result import Result
from sobol_dask.result.storage import ZarrTarget

Arrays = dict[str, NDArray[Any]]

_ORDERS = ["first_order", "total_order"]
_INPUT_DIMS = ("input", "other")


def index_arrays(layout: Layout, values: Floats, low: Floats, high: Floats) -> Arrays:
    """Split arrays (index, x) into the variables of a result: (input, x) and (input, other, x)."""
    p, ends = len(layout.inputs), {"": values, "_low": low, "_high": high}
    arrays = {f"first_order{end}": rows[:p] for end, rows in ends.items()}
    arrays |= {f"total_order{end}": rows[p : 2 * p] for end, rows in ends.items()}
    if pairs := layout.pairs:
        i, j = np.transpose(pairs)
        for end, rows in ends.items():
            square = arrays[f"second_order{end}"] = np.full((p, p, rows.shape[1]), np.nan)
            square[i, j] = square[j, i] = rows[2 * p :]
    return arrays


def coordinate_arrays(
    layout: Layout,
    values: Floats,
    half_widths: Floats,
    mean: Floats,
    variance: Floats,
    constant: NDArray[np.bool_],
) -> Arrays:
    """The per-coordinate variables of one column, from indices (index, coordinate)."""
    values = np.where(constant | np.isinf(values), np.nan, values)
    indices = index_arrays(layout, values, values - half_widths, values + half_widths)
    return {**indices, "mean": mean, "variance": variance, "constant": constant}


class Assembly:
    """Collects per-coordinate indices column by column, in memory or in zarr, and then the rest."""

    def __init__(self, prepared: Prepared, method: str) -> None:
        self.prepared, self.layout = prepared, prepared.runs.layout
        self.attrs = _attrs(prepared, method)
        path, names = prepared.options.target, [output.name for output in prepared.outputs]
        self.target = None if path is None else ZarrTarget.begin(path, names)
        self.regions: dict[str, list[tuple[slice, ...]]] = {}

    def deliverer(
        self, output: Output, columns: Sequence[Column]
    ) -> Callable[[Column, Delayed], Delayed]:
        """Make room for an output, and return what takes the `coordinate_arrays` of a column.

        That gives a task in turn, whose value is for `result`.
        """
        self.regions[output.name] = [column.region for column in columns]
        if self.target is None or output.size == 1:
            return lambda column, arrays: arrays
        laid_out = {
            name: da.empty(
                one.shape[:-1] + output.shape,
                dtype=one.dtype,
                chunks=one.shape[:-1] + columns[0].shape,
            )
            for name, one in self._template().items()
        }
        dataset = self._coordinate_dataset(output, laid_out)
        self.target.write(output.name, dataset.assign_coords(dataset.coords.to_dataset().compute()))
        where = {"target": self.target, "output": output.name, "dims": output.array.dims[2:]}
        return lambda column, arrays: task(
            "write-indices", _write, arrays, region=column.region, **where
        )

    def deliver(
        self, output: Output, columns: Sequence[Column], arrays: Sequence[Delayed]
    ) -> list[Delayed]:
        """Hand all columns to a `deliverer`."""
        return list(map(self.deliverer(output, columns), columns, arrays))

    def result(
        self,
        estimates: Sequence[Estimates],
        delivered: Sequence[Sequence[Arrays]],
        *,
        extra: Mapping[str, Sequence[float]] | None = None,
        notes: Sequence[str] = (),
    ) -> Result:
        """Finish, given one item for each output. `extra` are more variables (output,)."""
        outputs = self.prepared.outputs
        named = {output.name: one for output, one in zip(outputs, estimates, strict=True)}
        all_notes = [*self.prepared.notes, *notes, *_cautions(named)]
        attrs = {**self.attrs, "notes": list(dict.fromkeys(all_notes))}
        if self.prepared.options.joint:
            named[JOINT] = _joint(named, self.prepared.options.joint)
        extra = dict(extra or {})
        if any("variance_kept" in output.array.attrs for output in outputs):
            extra["variance_kept"] = [o.array.attrs.get("variance_kept", np.nan) for o in outputs]
        generalized, covariance = self._generalized(named, extra)
        per_coordinate = {
            output.name: self._gathered(output, parts, generalized)
            for output, parts in zip(outputs, delivered, strict=True)
            if parts and parts[0] is not None
        }
        if self.target is None:
            return Result(generalized, per_coordinate, attrs, covariance)
        for name, dataset in per_coordinate.items():
            self.target.write(name, dataset.compute())
        self.target.finish(generalized, attrs, covariance)
        return Result.load(self.target.path)

    def _generalized(
        self, named: Mapping[str, Estimates], extra: Mapping[str, Sequence[float]]
    ) -> tuple[xr.Dataset, xr.DataArray]:
        p = len(self.layout.inputs)
        ends, covariances = zip(*map(self._intervals, named.values()), strict=True)
        values = np.stack([one.values for one in named.values()], axis=-1)
        variables: dict[str, Any] = {
            name: (("output", *_INPUT_DIMS[: array.ndim - 1]), np.moveaxis(array, -1, 0))
            for name, array in index_arrays(self.layout, values, *np.stack(ends, axis=-1)).items()
        }
        variables["variance"] = ("output", [one.variance for one in named.values()])
        for name, each in extra.items():
            variables[name] = ("output", [*each, *[np.nan] * (len(named) - len(each))])
        labels = {"output": _labels(list(named)), "input": _labels(self.layout.inputs)}
        orders = _labels(_ORDERS)
        covariance = xr.DataArray(
            np.reshape(covariances, (len(named), 2, p, 2, p)),
            {**labels, "order": orders, "other_order": orders, "other": labels["input"]},
            ("output", "order", "input", "other_order", "other"),
            name="covariance",
        )
        coords = {"output": labels["output"], **self._input_coords()}
        return xr.Dataset(variables, coords, _flat(self.attrs)), covariance

    @np.errstate(invalid="ignore")
    def _intervals(self, estimates: Estimates) -> tuple[Floats, Floats]:
        """The ends (low or high, index), and the covariance of the first and total orders."""
        runs, confidence = self.prepared.runs, self.prepared.options.confidence
        both = 2 * len(self.layout.inputs)
        if np.isnan(estimates.values).all():
            return np.stack([estimates.values] * 2), np.full((both, both), np.nan)
        if estimates.replicates is not None:
            ends = bootstrap.percentiles(estimates.replicates, confidence)
            return ends, np.cov(estimates.replicates[:both])
        covariance = intervals.covariance(estimates.influences[:both], runs.sampler, runs.samples)
        variances = np.diag(covariance)
        if self.layout.pairs:
            second = intervals.variance(estimates.influences[both:], runs.sampler, runs.samples)
            variances = np.concatenate([variances, second])
        half = intervals.half_width(variances, confidence)
        return np.stack([estimates.values - half, estimates.values + half]), covariance

    def _gathered(
        self, output: Output, parts: Sequence[Arrays], generalized: xr.Dataset
    ) -> xr.Dataset:
        whole: dict[str, Any] = {}
        for name, one in self._template().items():
            whole[name] = np.empty(one.shape[:-1] + output.shape, one.dtype)
            for region, part in zip(self.regions[output.name], parts, strict=True):
                whole[name][..., *region] = _unflattened(part.pop(name), region)
        dataset = self._coordinate_dataset(output, whole)
        if output.size == 1:
            # The two kinds of index are then one, and the generalized intervals are the better.
            for name in (name for name in whole if name.endswith(("_low", "_high"))):
                ends = generalized[name].sel(output=output.name).values
                whole[name][...] = ends.reshape(whole[name].shape)
            dataset.attrs["interval_method"] = self.attrs["interval_method"]
        return dataset

    def _template(self) -> Arrays:
        indices, one = np.zeros((self.layout.indices, 1)), np.zeros(1)
        return coordinate_arrays(self.layout, indices, indices, one, one, one > 0)

    def _coordinate_dataset(self, output: Output, arrays: Mapping[str, Any]) -> xr.Dataset:
        grid = grid_of(output.array)
        about = {k: v for k, v in output.array.attrs.items() if k in ("units", "long_name")}
        method = intervals.coordinate_method_name(self.attrs["sampler"])
        attrs = {**_flat(self.attrs), **about, "interval_method": method}
        variables = {name: (_dims(array, grid.dims), array) for name, array in arrays.items()}
        dataset = xr.Dataset(variables, grid.coords, attrs).assign_coords(self._input_coords())
        dataset["mean"].attrs.update(about)
        return dataset

    def _input_coords(self) -> dict[str, Any]:
        inputs = _labels(self.layout.inputs)
        coords = {"input": inputs, "subset": ("input", _labels(self.prepared.runs.subsets))}
        return {**coords, "other": inputs} if self.layout.pairs else coords


def _write(
    arrays: Arrays,
    target: ZarrTarget,
    output: str,
    dims: tuple[str, ...],
    region: tuple[slice, ...],
) -> None:
    shaped = {name: _unflattened(array, region) for name, array in arrays.items()}
    dataset = xr.Dataset({name: (_dims(array, dims), array) for name, array in shaped.items()})
    target.write_region(output, dataset, dict(zip(dims, region, strict=True)))


def _unflattened(array: NDArray[Any], region: tuple[slice, ...]) -> NDArray[Any]:
    return array.reshape((*array.shape[:-1], *shape_of(region)))


def _dims(array: Any, own: tuple[Any, ...]) -> tuple[Any, ...]:
    return (*_INPUT_DIMS[: array.ndim - len(own)], *own)


def _labels(names: Sequence[str]) -> NDArray[np.object_]:
    return np.array(names, dtype=object)


def _joint(named: Mapping[str, Estimates], scales: bool | Mapping[str, float]) -> Estimates:
    chosen = list(scales) if isinstance(scales, Mapping) else list(named)
    varying = [name for name in chosen if named[name].variance > 0]
    if not varying:
        return named[chosen[0]]
    parts = [named[name] for name in varying]
    if isinstance(scales, Mapping):
        return joint.scaled(parts, [scales[name] for name in varying])
    return joint.standardized(parts)


def _cautions(named: Mapping[str, Estimates]) -> list[str]:
    notes = []
    for name, estimates in named.items():
        if estimates.variance > 0:
            notes += intervals.cautions(estimates.energy, name)
        else:
            notes.append(f"The output {name!r} is constant, up to rounding, so it has no indices.")
    return notes


def _attrs(prepared: Prepared, method: str) -> dict[str, Any]:
    runs, options = prepared.runs, prepared.options
    interval_method = intervals.method_name(runs.sampler, runs.samples)
    if options.interval == "bootstrap":
        interval_method = f"percentile bootstrap, {bootstrap.RESAMPLES} resamples"
    weights = {output.name: output.weights.description for output in prepared.outputs}
    by_output = "; ".join(f"{name}: {description}" for name, description in weights.items())
    return {
        "estimator": options.estimator,
        "method": method,
        "interval_method": interval_method,
        "confidence": float(options.confidence),
        "n": runs.n,
        "n_dropped": prepared.selection.dropped,
        "n_unfinished": prepared.selection.unfinished,
        "runs": runs.n * len(runs.arms),
        "sampler": runs.sampler,
        "seed": runs.seed,
        "weights": by_output if len(set(weights.values())) > 1 else next(iter(weights.values())),
        "joint": _scaling(options.joint),
    }


def _scaling(scales: bool | Mapping[str, float] | None) -> str | None:
    if isinstance(scales, Mapping):
        return ", ".join(f"{name} divided by {scale:g}" for name, scale in scales.items())
    return "each output scaled to a total variance of 1" if scales else None


def _flat(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if value is not None}
