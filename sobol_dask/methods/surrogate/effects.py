"""Main effects: the surrogates' mean output, given the value of one input."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sobol_dask.arrays import Floats
from sobol_dask.design import Design, Input
from sobol_dask.design.distributions import PROBES
from sobol_dask.engine.outputs import WeightedOutput, grid_of
from sobol_dask.errors import DefinitionError
from sobol_dask.methods.surrogate import conditional, projections
from sobol_dask.methods.surrogate.inputs import Space
from sobol_dask.methods.surrogate.projections import Decomposed
from sobol_dask.methods.surrogate.scaling import Scaling

LEVELS = 25
_MOST_INPUTS = 12
_MOST_VALUES = 2**23


@dataclass(frozen=True, eq=False)
class Levels:
    """Some unit points of the surrogate's input `at`, with their values."""

    name: str
    at: int
    unit: Floats
    values: list[Any]


def leading(
    surrogates: Sequence[Decomposed], space: Space, design: Design, size: int
) -> list[Levels]:
    """The single inputs that move the output most, as many as fit in memory."""
    if LEVELS * size > _MOST_VALUES:
        return []
    items = {item.name: item for item in design.varying if item.kind not in ("member", "seed")}
    each = [_levels(items[name], at) for at, name in enumerate(space.names) if name in items]

    def strength(levels: Levels) -> float:
        effects = [
            projections.alone(x.surrogate, levels.at, space.families[levels.at].cells(levels.unit))
            for x in surrogates
        ]
        return sum(
            y.var(axis=0) @ x.surrogate.shares for x, y in zip(surrogates, effects, strict=True)
        )

    return sorted(each, key=strength, reverse=True)[
        : min(_MOST_INPUTS, _MOST_VALUES // (LEVELS * size))
    ]


def components(surrogates: Sequence[Decomposed], chosen: Sequence[Levels]) -> list[Floats]:
    """For each fold, the constant and the components (input, level, 1 + component)."""
    found = []
    for one in surrogates:
        space, own = one.surrogate.space, np.full((len(chosen), LEVELS, len(one.mean) + 1), np.nan)
        for rows, levels in zip(own, chosen, strict=True):
            if space.correlation is None:
                effect = projections.alone(
                    one.surrogate, levels.at, space.families[levels.at].cells(levels.unit)
                )
            else:
                effect = conditional.alone(one, levels.at, levels.unit)
            rows[: len(effect)] = np.insert(effect + one.mean, 0, 1.0, axis=1)
        found.append(own)
    return found


def of_strip(components: Sequence[Floats], loadings: Sequence[Floats], scaling: Scaling) -> Floats:
    """The effects (input, level, coordinate), in the output's units."""
    mean = sum(x @ y for x, y in zip(components, loadings, strict=True)) / len(loadings)
    return scaling.spread.mean + mean * np.sqrt(scaling.spread.variance)


def labelled(
    output: WeightedOutput,
    chosen: Sequence[Levels],
    regions: Sequence[tuple[slice, ...]],
    parts: Sequence[Floats],
) -> xr.Dataset:
    grid, effect = grid_of(output.array), np.empty((len(chosen), LEVELS, *output.shape))
    for region, part in zip(regions, parts, strict=True):
        effect[:, :, *region] = output.unit * part.reshape(effect[:, :, *region].shape)
    if output.left_out is not None:
        effect[:, :, output.left_out] = np.nan
    numbers, labels = np.full(effect.shape[:2], np.nan), np.full(effect.shape[:2], "", dtype=object)
    for row, levels in enumerate(chosen):
        numeric = all(type(value) in (int, float) for value in levels.values)
        target = numbers if numeric else labels
        target[row, : len(levels.values)] = (
            levels.values if numeric else list(map(str, levels.values))
        )
    about = {k: v for k, v in output.array.attrs.items() if k in ("units", "long_name")}
    dims = ("input", "input_level")
    names = np.array([levels.name for levels in chosen], dtype=object)
    coords = {"input": names, "input_value": (dims, numbers), "input_label": (dims, labels)}
    return xr.Dataset({"mean": ((*dims, *grid.dims), effect, about)}, grid.coords).assign_coords(
        coords
    )


def _levels(item: Input, at: int) -> Levels:
    unit = (np.arange(LEVELS) + 0.5) / LEVELS
    if item.kind == "choice":
        weights, order = np.array(item.spec["weights"]), np.arange(len(item.spec["weights"]))
        if np.isfinite(item.bounds).all():
            order = np.argsort(item.spec["values"])
        if len(order) > LEVELS:
            order = order[np.unique(np.searchsorted(np.cumsum(weights[order]), unit))]
        unit = (np.cumsum(weights) - weights / 2)[order]
        return Levels(item.name, at, unit, [item.spec["values"][code] for code in order])
    try:
        values = item.quantile(unit)
    except DefinitionError:  # The store has only a few quantiles of a user's own distribution.
        unit, values = PROBES[2:-2], np.array(item.spec["quantiles"][2:-2])
    values, first = np.unique(values, return_index=True)
    return Levels(item.name, at, unit[first], values.tolist())
