"""Where a column's values lie in its input's distribution, declared or taken from the sample."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from sobol_dask.arrays import Floats
from sobol_dask.design import Choice, Input, Joint
from sobol_dask.design.joint import Law
from sobol_dask.design.joint.tables import encoded
from sobol_dask.errors import DefinitionError
from sobol_dask.interop.ensemble.dependence import ranks_of

FALSE_ALARMS = 1e-4  # For a whole table.

_MOST_VALUES = 1024
_EDGE = 2.0**-53
_ROUNDING = 1e-3  # Of the values' spread: files keep only so many digits.

Generator = np.random.Generator


def from_sample(name: str, column: NDArray[Any], generator: Generator) -> tuple[Choice, Floats]:
    """Take the sample as the distribution, and give each row's unit point in it."""
    (member,), codes = encoded({name: column})
    levels, counts = np.unique(codes, return_counts=True)
    if "values" in member.spec and len(levels) > max(len(column) / 2, 2):
        raise DefinitionError(
            f"The column {name!r} has {len(levels):,} different texts in {len(column):,} rows, so "
            "it labels the runs and is no input. Leave it out."
        )
    values = member.decode(levels)
    if len(levels) > _MOST_VALUES:
        bins = (np.cumsum(counts) - counts) * _MOST_VALUES // len(column)
        starts = np.unique(bins, return_index=True)[1]
        sums, counts = (np.add.reduceat(part, starts) for part in (levels * counts, counts))
        values = sums / counts
    return Choice(values.tolist(), counts.tolist()), ranks_of(codes[:, 0], generator)


def rows_of(law: Law, table: Joint, generator: Generator) -> Floats:
    """Give each row's unit point in the law that draws these same rows."""
    keys = np.unique(encoded(table.source)[1], axis=0, return_inverse=True)[1].ravel()
    unit = np.full((len(keys), law.width), 0.5)
    unit[:, 0] = ranks_of(keys.astype(float), generator)  # The law keeps its rows in this order.
    return unit


def in_declared(
    item: Input, given: Any, column: NDArray[Any], generator: Generator, level: float
) -> Floats:
    """Give each row's unit point, or refuse a column that this distribution did not give."""
    if item.kind == "seed":  # Only that seeds differ matters.
        return generator.random(len(column))
    if item.kind == "choice":
        below, up_to = _among_choices(item, column)
    elif column.dtype.kind not in "iufb":
        raise _mismatch(item, "holds text")
    else:
        below, up_to = _probabilities(item, given, column.astype(float))
    unit = np.clip(below + generator.random(len(column)) * (up_to - below), _EDGE, 1 - _EDGE)
    gap = max(unit.min(), 1 - unit.max())  # Kolmogorov's test is slow to see a shorter range.
    if min(stats.kstest(unit, "uniform").pvalue, 2 * (1 - gap) ** len(unit)) < level / 2:
        seen = "has other shares of these values"
        if item.kind != "choice":
            low, median, high = np.quantile(column.astype(float), [0, 0.5, 1])
            seen = f"goes from {low:.6g} to {high:.6g} with a median of {median:.6g}"
        raise _mismatch(item, f"{seen}, which that would hardly give in {len(unit):,} runs")
    return unit


def _among_choices(item: Input, column: NDArray[Any]) -> tuple[Floats, Floats]:
    values, cells = item.spec["values"], column.tolist()
    exact = {str(value): place for place, value in enumerate(values)}

    def place_of(cell: Any) -> int:
        if str(cell) in exact:
            return exact[str(cell)]
        numbers = [v if type(v) in (int, float, bool) else np.inf for v in values]
        if isinstance(cell, int | float):
            place = int(np.abs(np.subtract(numbers, cell * 1.0)).argmin())
            if np.isclose(numbers[place], cell, rtol=1e-5, atol=0):
                return place
        raise _mismatch(item, f"has the value {cell!r}")

    places = {cell: place_of(cell) for cell in set(cells)}
    edges, at = np.cumsum([0, *item.spec["weights"]]), np.array([places[cell] for cell in cells])
    return edges[at], edges[at + 1]


def _probabilities(item: Input, given: Any, values: Floats) -> tuple[Floats, Floats]:
    """Give P(X < value) and P(X ≤ value)."""
    (low, high), slack = item.bounds, _ROUNDING * np.ptp(values)
    if (outside := (values < low - slack) | (values > high + slack)).any():
        raise _mismatch(item, f"has the value {values[outside][0]:.6g}")
    if item.kind == "continuous" and item.spec["scipy"] and hasattr(given, "ppf"):
        return (probability := given.cdf(values)), probability
    distinct, where = np.unique(values, return_inverse=True)
    near = 1e-9 * np.abs(distinct) * (item.kind == "discrete")
    below, up_to = _inverse(item, distinct - near, np.less), _inverse(item, distinct + near)
    if item.kind == "discrete" and (impossible := up_to - below < _EDGE).any():
        raise _mismatch(item, f"has the value {distinct[impossible][0]:.6g}")
    return below[where], up_to[where]


def _inverse(item: Input, values: Floats, holds: Any = np.less_equal) -> Floats:
    """Find by bisection the last unit point whose quantile is under each value."""
    unit = np.zeros(len(values))
    for step in 2.0 ** -np.arange(1, 41):
        unit += step * holds(item.quantile(unit + step), values)
    return unit


def _mismatch(item: Input, seen: str) -> DefinitionError:
    return DefinitionError(
        f"Input {item.name!r} is declared as {item.describe()}, but its column {seen}. Correct it, "
        "or leave it out to take its distribution from the runs."
    )
