"""Put labels on a method's estimates, and make a `Result` of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sobol_dask.arrays import Arrays
from sobol_dask.engine.outputs import WeightedOutput, grid_of
from sobol_dask.engine.preparation import Prepared
from sobol_dask.engine.writing import Writer
from sobol_dask.methods import limits
from sobol_dask.methods.measures import Estimates, Measures, Spread
from sobol_dask.result import Result, cautions
from sobol_dask.result.lookup import ALIGNED

_INPUT_DIMS = ("input", "other")


def describe(prepared: Prepared, method: str, interval_method: str) -> dict[str, Any]:
    """The attributes of a result."""
    runs, options = prepared.runs, prepared.options
    weights = {output.name: output.weights.description for output in prepared.outputs}
    by_output = "; ".join(f"{name}: {description}" for name, description in weights.items())
    joint = "each output scaled to a total variance of 1" if options.joint else None
    if isinstance(options.joint, Mapping):
        joint = ", ".join(f"{name} divided by {scale:g}" for name, scale in options.joint.items())
    coords = [c for output in prepared.outputs for c in output.array.coords.values()]
    aligned = "; ".join(dict.fromkeys(c.attrs[ALIGNED] for c in coords if ALIGNED in c.attrs))
    return {
        **({"aligned": aligned} if aligned else {}),
        "estimator": options.estimator,
        "method": method,
        "interval_method": interval_method,
        "confidence": float(options.confidence),
        "n": runs.n,
        "n_dropped": prepared.selection.dropped,
        "n_unfinished": prepared.selection.unfinished,
        "runs": runs.count,
        "sampler": runs.sampler.name,
        "seed": runs.seed,
        "weights": by_output if len(set(weights.values())) > 1 else next(iter(weights.values())),
        "joint": joint,
    }


def writer_for(prepared: Prepared, measures: Measures, attrs: Mapping[str, Any]) -> Writer:
    """Check that the analysis fits in memory, and make room for its `Measures.at_coordinates`."""
    limits.check(prepared, measures)
    rows, one = np.zeros((measures.rows, 1)), np.zeros(1)
    arrays = measures.at_coordinates(rows, rows, rows, Spread(one, one, one > 0))
    variables = {name: (_INPUT_DIMS[: x.ndim - 1], x[..., 0]) for name, x in arrays.items()}
    return Writer(prepared, xr.Dataset(variables, _input_labels(measures), _given(attrs)))


def assemble(
    prepared: Prepared,
    measures: Measures,
    estimates: Mapping[str, Estimates],
    attrs: Mapping[str, Any],
    *,
    notes: Sequence[str] = (),
    writer: Writer | None = None,
    strips: Sequence[Sequence[Arrays]] = (),
    main_effects: Mapping[str, xr.Dataset] | None = None,
    by_window: Mapping[str, Sequence[Estimates]] | None = None,
) -> Result:
    """Finish, given the estimates by output, and for each output what `writer` gave its strips."""
    generalized, covariance = _generalized(prepared, measures, estimates, attrs)
    notes = [*prepared.notes, *notes]
    per_coordinate = {}
    for output, parts in zip(prepared.outputs, strips, strict=False):
        if writer is None or (dataset := writer.gather(output, parts)) is None:
            continue
        if output.size == 1:
            # The two kinds of index are then one, and the generalized intervals are the better.
            for name in (name for name in dataset if str(name).endswith(("_low", "_high"))):
                ends = generalized[name].sel(output=output.name).values
                dataset[name].values[...] = ends.reshape(dataset[name].shape)
            dataset.attrs["interval_method"] = attrs["interval_method"]
        per_coordinate[output.name] = dataset
    for output in prepared.outputs if strips else ():
        if writer and not output.weights.chosen and prepared.options.per_coordinate is not False:
            field = per_coordinate.get(output.name) or writer.written(output)
            notes += cautions.concentrated(output.name, field["variance"])
    attrs = {**attrs, "notes": cautions.condensed(notes)}
    cumulative = {
        x.name: _cumulative(x, measures, by_window[x.name], generalized.attrs)
        for x in prepared.outputs
        if by_window and x.windows
    }
    result = Result(generalized, per_coordinate, attrs, covariance, main_effects or {}, cumulative)
    if writer is None or writer.target is None:
        return result
    for name, dataset in per_coordinate.items():
        writer.target.write(name, dataset.compute())
    writer.target.finish(result)
    return Result.load(writer.target.path)


@np.errstate(all="ignore")
def _generalized(
    prepared: Prepared, measures: Measures, named: Mapping[str, Estimates], attrs: Mapping[str, Any]
) -> tuple[xr.Dataset, xr.DataArray]:
    each, outputs = list(named.values()), {output.name: output for output in prepared.outputs}
    ends = np.stack([(one.values, one.low, one.high) for one in each], axis=-1)
    variables: dict[str, Any] = {
        name: (("output", *_INPUT_DIMS[: array.ndim - 1]), np.moveaxis(array, -1, 0))
        for name, array in measures.arrays(*ends).items()
    }
    units = np.array([outputs[name].unit if name in outputs else 1.0 for name in named])
    variables["variance"] = ("output", units * [one.variance for one in each] * units)
    for key in dict.fromkeys(key for one in each for key in one.extra):
        variables[key] = ("output", [one.extra.get(key, np.nan) for one in each])
    kept = {name: output.array.attrs.get("variance_kept") for name, output in outputs.items()}
    if any(share is not None for share in kept.values()):
        variables["variance_kept"] = ("output", np.array([kept.get(n) for n in named], dtype=float))
    if any(output.share_left_out for output in outputs.values()):
        shares = [outputs[name].share_left_out if name in outputs else np.nan for name in named]
        variables["share_left_out"] = ("output", shares)
    labels = {"output": _labels(list(named)), "input": _labels(measures.inputs)}
    names, sizes = _labels(measures.names), (len(measures.names), len(measures.inputs))
    covariance = xr.DataArray(
        np.reshape([one.covariance for one in each], (len(each), *sizes, *sizes)),
        {**labels, "order": names, "other_order": names, "other": labels["input"]},
        ("output", "order", "input", "other_order", "other"),
        name="covariance",
    )
    coords = {"output": labels["output"], **_input_labels(measures)}
    return xr.Dataset(variables, coords, _given(attrs)), covariance


def _cumulative(
    output: WeightedOutput, measures: Measures, each: Sequence[Estimates], attrs: Mapping[Any, Any]
) -> xr.Dataset:
    windows, grid = output.windows, grid_of(output.array)
    assert windows is not None
    ends = np.stack([(one.values, one.low, one.high) for one in each], axis=-1)
    variables: dict[str, Any] = {
        name: ((*_INPUT_DIMS[: array.ndim - 1], windows.dim), array)
        for name, array in measures.arrays(*map(windows.at_every_point, ends)).items()
    }
    variances = np.array([[one.variance for one in each]]) * output.unit * output.unit
    variables["variance"] = (windows.dim, windows.at_every_point(variances)[0])
    if len(windows.ends) < len(windows.points):
        between = ~np.isin(np.arange(len(windows.points)), windows.ends)
        variables["interpolated"] = (windows.dim, between)
    along = grid.drop_vars([k for k, c in grid.coords.items() if c.dims != (windows.dim,)]).coords
    return xr.Dataset(variables, along, attrs).assign_coords(_input_labels(measures))


def _input_labels(measures: Measures) -> dict[str, Any]:
    inputs = _labels(measures.inputs)
    coords = {"input": inputs, "subset": ("input", _labels(measures.subsets))}
    return {**coords, "other": inputs} if measures.pairs else coords


def _labels(names: Sequence[str]) -> Any:
    return np.array(names, dtype=object)


def _given(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if value is not None}
