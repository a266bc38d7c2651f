"""One output as an analysis sees it, and the checks that outputs must pass."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from sobol_dask.arrays import Flags
from sobol_dask.engine.alignment import require_aligned
from sobol_dask.engine.weights import Weights
from sobol_dask.engine.windows import Windows
from sobol_dask.errors import AnalysisError
from sobol_dask.result.lookup import TITLES, with_interval

RUN_DIMS = ("arm", "sample")
_RESERVED = {"input", "other", "mean", "variance", "constant"}
_RESERVED |= {name for measure in TITLES for name in with_interval(measure)}
_LARGEST_EAGER_READ = 2**28


@dataclass(frozen=True, eq=False)
class WeightedOutput:
    """An output (arm, sample, *own dimensions), in memory or lazy, with its weights."""

    name: str
    array: xr.DataArray
    weights: Weights
    unit: float = 1.0  # What `array` was divided by, to bring its squares within range.
    left_out: Flags | None = None  # Cells that are masked or missing, where `array` holds 0.
    share_left_out: float = 0.0  # Of the cells that are not masked.
    windows: Windows | None = None  # If cumulative indices are wanted of it.

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one run."""
        return self.array.shape[2:]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def lazy(self) -> bool:
        return self.array.chunks is not None


def as_dataset(outputs: object) -> xr.Dataset:
    """Check that these are labelled outputs, and put their samples in order."""
    if isinstance(outputs, xr.DataArray):
        outputs = outputs.to_dataset(name="y" if outputs.name is None else outputs.name)
    if not isinstance(outputs, xr.Dataset):
        raise AnalysisError(
            f"A {type(outputs).__name__} cannot be analysed. Pass study.outputs or an xarray "
            "expression of it; sd.from_salib and sd.from_scipy label plain arrays."
        )
    if any(dim not in outputs.dims for dim in RUN_DIMS) or "arm" not in outputs.coords:
        raise AnalysisError(
            "Outputs need the dimensions 'arm', with its labels, and 'sample', but these have "
            f"{tuple(outputs.dims)}. Reduce or select only along the output's own dimensions."
        )
    outputs = outputs.set_coords([name for name in ("status", "subset") if name in outputs])
    samples = outputs["sample"].values
    if samples.dtype.kind not in "iu":
        return outputs.assign_coords(sample=outputs["sample"].copy(data=np.arange(len(samples))))
    if (samples[1:] > samples[:-1]).all():
        return outputs
    if len(np.unique(samples)) < len(samples):
        raise AnalysisError(
            "Some samples appear more than once, which would make the intervals too narrow. Keep "
            "one of each, or number them anew if they come from independent studies."
        )
    return outputs.sortby("sample")


def arrays_of(outputs: xr.Dataset) -> dict[str, xr.DataArray]:
    """The variables that hold runs, each as (arm, sample, ...)."""
    arrays = {
        str(name): _checked(str(name), array)
        for name, array in outputs.items()
        if set(RUN_DIMS) & set(array.dims)
    }
    if not arrays:
        raise AnalysisError("There is no output to analyse. Run the study first.")
    return arrays


def grid_of(array: xr.DataArray) -> xr.DataArray:
    """The dimensions and coordinates of one run, with no values behind them."""
    coords = {
        name: coordinate.variable
        for name, coordinate in array.coords.items()
        if not set(RUN_DIMS) & set(coordinate.dims)
    }
    indexes = {name: index for name, index in array.xindexes.items() if name in coords}
    nothing = np.broadcast_to(np.nan, array.shape[2:])
    return xr.DataArray(nothing, xr.Coordinates(coords, indexes), array.dims[2:])


def _checked(name: str, array: xr.DataArray) -> xr.DataArray:
    if not set(RUN_DIMS) <= set(array.dims):
        raise AnalysisError(
            f"The output {name!r} has dimensions {array.dims}, not both 'arm' and 'sample'. "
            "Leave it out with drop_vars."
        )
    require_aligned(name, array)
    if array.dtype.kind not in "biuf":
        raise AnalysisError(
            f"The output {name!r} holds {array.dtype}, not real numbers. Convert it, or take its "
            "real and imaginary parts as two outputs."
        )
    if empty := [dim for dim, size in array.sizes.items() if size == 0]:
        raise AnalysisError(
            f"The output {name!r} is empty along {empty[0]!r}. Check the selection."
        )
    if taken := sorted(_RESERVED & {*array.dims, *array.coords}):
        raise AnalysisError(
            f"The output {name!r} has a dimension or coordinate {taken[0]!r}, a name that results "
            "use themselves. Change it with rename."
        )
    from_file = "source" in array.encoding or "preferred_chunks" in array.encoding
    if from_file and array.chunks is None and array.nbytes > _LARGEST_EAGER_READ:
        # Opened without dask, it would be loaded whole.
        array = array.chunk({"arm": -1} | {dim: "auto" for dim in array.dims if dim != "arm"})
    return array.transpose(*RUN_DIMS, ...)
