"""Find outputs, inputs and subsets in a result by the names that a user gives."""

import json
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from sobol_dask.errors import AnalysisError
from sobol_dask.result.parts import Parts

ALIGNED = "aligned"  # An attribute of a coordinate, which says how ragged runs were put on it.
ORDERS = ("first_order", "total_order")
TITLES = {
    "first_order": "first order",
    "total_order": "total",
    "second_order": "second order",
    "shapley": "Shapley",
}
_IF_DEPENDENT = {"first_order": "full first order", "total_order": "independent total"}


def measures(indices: xr.Dataset) -> list[str]:
    """What a result has for each input, with an interval: whatever its method gave."""
    return [
        str(name)
        for name, array in indices.items()
        if f"{name}_low" in indices and "other" not in array.dims
    ]


def leading(indices: xr.Dataset) -> str:
    """The measure that ranks the inputs. A total overlooks what dependent inputs have in common."""
    if is_dependent(indices):
        return "shapley" if "shapley" in indices else "first_order"
    return "total_order" if "total_order" in indices else measures(indices)[-1]


def title(measure: str, indices: xr.Dataset) -> str:
    titles = TITLES | _IF_DEPENDENT if is_dependent(indices) else TITLES
    return titles.get(measure, measure.replace("_", " "))


def is_dependent(indices: xr.Dataset) -> bool:
    """Whether inputs with an index each depend on one another."""
    return bool(indices.attrs.get("dependence"))


def with_interval(name: str) -> tuple[str, str, str]:
    return name, f"{name}_low", f"{name}_high"


def listing(names: Iterable[object]) -> str:
    return ", ".join(repr(str(name)) for name in names) or "none"


def labels(data: xr.Dataset | xr.DataArray, dim: str) -> list[str]:
    return [str(label) for label in data[dim].values]


def members(indices: xr.Dataset) -> dict[str, frozenset[str]]:
    """What each label along ``input`` stands for: itself, or the names that a subset joins."""
    names = labels(indices, "input")
    joined = labels(indices, "subset") if "subset" in indices.coords else [""] * len(names)
    return {
        name: frozenset(json.loads(text) if text else [name])
        for name, text in zip(names, joined, strict=True)
    }


def singles(indices: xr.Dataset) -> list[str]:
    """The inputs and groups, whose shares do not overlap: every label but the subsets."""
    return [name for name, joined in members(indices).items() if joined == {name}]


def subsets(indices: xr.Dataset) -> list[str]:
    return [name for name, joined in members(indices).items() if joined != {name}]


def ranked(indices: xr.Dataset, names: Sequence[str]) -> list[str]:
    """Sort names by one output's generalized index, largest first."""
    values = indices[leading(indices)].sel(input=list(names)).values
    return [names[position] for position in np.argsort(-values, kind="stable")]


def is_constant(indices: xr.Dataset) -> bool:
    """Whether one output has no generalized index, as nothing in it varies."""
    return bool(indices[leading(indices)].isnull().all())


def label_joining(indices: xr.Dataset, names: frozenset[str]) -> str | None:
    return next((label for label, joined in members(indices).items() if joined == names), None)


def input_label(indices: xr.Dataset, wanted: str | Sequence[str]) -> str:
    """The label of an input, or of a subset whose members are given in any order."""
    known = members(indices)
    if isinstance(wanted, str) and wanted in known:
        return wanted
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    names = tuple(map(str, wanted)) if several else (str(wanted),)
    label = label_joining(indices, frozenset(names))
    if label is not None:
        return label
    unknown = [name for name in names if name not in known]
    if unknown or not names:
        shown = listing(unknown) if names else "an empty subset"
        raise AnalysisError(f"There is no index for {shown}. The result has {listing(known)}.")
    raise AnalysisError(
        f"The study has no subset {names}. Add it with study.extend(subsets=[{names}]), and run "
        "and analyze again."
    )


def generalized_of(result: Parts, output: str) -> xr.Dataset:
    known = labels(result.generalized, "output")
    if output not in known:
        raise AnalysisError(f"There is no output {output!r}. The result has {listing(known)}.")
    return result.generalized.isel(output=known.index(output))


def per_coordinate_of(result: Parts, output: str) -> xr.Dataset:
    if output in result.per_coordinate:
        return result.per_coordinate[output]
    generalized_of(result, output)
    mend = (
        f"It has them for {listing(result.per_coordinate)}."
        if result.per_coordinate
        else "Analyze again with per_coordinate=True."
    )
    raise AnalysisError(f"The result has no per-coordinate indices for {output!r}. {mend}")


def own_dims(indices: xr.Dataset) -> tuple[str, ...]:
    """The output's own dimensions, in one of a result's datasets for an output."""
    array = indices["variance"] if "variance" in indices else indices["mean"]
    return tuple(str(dim) for dim in array.dims if dim not in ("input", "input_level"))
