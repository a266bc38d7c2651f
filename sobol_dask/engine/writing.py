"""Collect what a method finds at each coordinate, strip by strip, in memory or in zarr."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import NDArray

from sobol_dask.arrays import Arrays, Flags
from sobol_dask.engine.outputs import WeightedOutput, grid_of
from sobol_dask.engine.preparation import Prepared
from sobol_dask.engine.scheduling import task
from sobol_dask.engine.tiles import Strip, shape_of
from sobol_dask.result.storage import ZarrTarget

_POWER_OF_THE_UNIT = {"mean": 1, "variance": 2}


class Writer:
    """`template` has the variables of one coordinate, with their labels and attributes."""

    def __init__(self, prepared: Prepared, template: xr.Dataset) -> None:
        path, names = prepared.options.target, [output.name for output in prepared.outputs]
        self.target = None if path is None else ZarrTarget.begin(path, names)
        self._template = template
        self._regions: dict[str, list[tuple[slice, ...]]] = {}

    def open(
        self, output: WeightedOutput, strips: Sequence[Strip]
    ) -> Callable[[Strip, Delayed], Delayed]:
        """Make room for an output, and return what takes the arrays (..., coordinate) of a strip.

        That gives a task in turn, whose value is for `gather`.
        """
        self._regions[output.name] = [strip.region for strip in strips]
        if self.target is None or output.size == 1:
            return partial(_with_gaps, output)
        laid_out = {
            name: da.empty(
                one.shape + output.shape, dtype=one.dtype, chunks=one.shape + strips[0].shape
            )
            for name, one in self._template.items()
        }
        dataset = self._labelled(output, laid_out)
        self.target.write(output.name, dataset.assign_coords(dataset.coords.to_dataset().compute()))
        where = {"target": self.target, "output": output.name, "unit": output.unit}
        return lambda strip, arrays: task(
            "write-indices", _write, _with_gaps(output, strip, arrays), region=strip.region, **where
        )

    def gather(self, output: WeightedOutput, parts: Sequence[Arrays]) -> xr.Dataset | None:
        """Join the strips of an output, unless the workers have written them."""
        if not parts or parts[0] is None:
            return None
        whole: dict[Any, Any] = {}
        for name, one in self._template.items():
            whole[name] = np.empty(one.shape + output.shape, one.dtype)
            for region, part in zip(self._regions[output.name], parts, strict=True):
                whole[name][..., *region] = _shaped(str(name), part, region, output.unit)
                del part[str(name)]
        return self._labelled(output, whole)

    def written(self, output: WeightedOutput) -> xr.Dataset:
        """Open what the workers have written of an output."""
        assert self.target is not None
        return self.target.read(output.name)

    def _labelled(self, output: WeightedOutput, arrays: Mapping[Any, Any]) -> xr.Dataset:
        grid, template = grid_of(output.array), self._template
        about = {k: v for k, v in output.array.attrs.items() if k in ("units", "long_name")}
        variables = {name: (template[name].dims + grid.dims, y) for name, y in arrays.items()}
        dataset = xr.Dataset(variables, grid.coords, template.attrs | about)
        dataset["mean"].attrs.update(about)
        return dataset.assign_coords(template.coords)


def _with_gaps(output: WeightedOutput, strip: Strip, arrays: Delayed) -> Delayed:
    if output.left_out is None:
        return arrays
    return task("blank-gaps", _blanked, arrays, cells=output.left_out[strip.region].ravel())


def _blanked(arrays: Arrays, cells: Flags) -> Arrays:
    """A cell that was left out is not constant: it has no value at all."""
    return {
        name: array & ~cells if array.dtype == bool else np.where(cells, np.nan, array)
        for name, array in arrays.items()
    }


def _write(
    arrays: Arrays, target: ZarrTarget, output: str, unit: float, region: tuple[slice, ...]
) -> None:
    shaped = {name: _shaped(name, arrays, region, unit) for name in arrays}
    target.write_region(output, shaped, region)


@np.errstate(all="ignore")
def _shaped(name: str, arrays: Arrays, region: tuple[slice, ...], unit: float) -> NDArray[Any]:
    array = arrays[name]
    if unit != 1 and name in _POWER_OF_THE_UNIT:
        array = array * np.float64(unit) ** _POWER_OF_THE_UNIT[name]
    return array.reshape((*array.shape[:-1], *shape_of(region)))
