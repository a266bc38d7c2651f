"""Names and shares as the report's sentences spell them. Shares are rounded outwards."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

MOST_LISTED = 10


def at_most(share: float) -> str:
    """Never 0%, which no finite study can show."""
    share = float(np.fmin(share, 1))
    step = 0.1 if share < 0.1 else 1
    return f"{max(math.ceil(100 * max(share, 0) / step), 1) * step:.3g}%"


def at_least(share: float) -> str:
    share = float(np.fmax(share, 0))
    step = 0.1 if share < 0.1 else 1
    return f"{math.floor(100 * min(share, 0.99) / step) * step:.3g}%"


def span(data: xr.Dataset, name: str) -> str:
    return f"{at_least(float(data[f'{name}_low']))} to {at_most(float(data[f'{name}_high']))}"


def quoted(name: str) -> str:
    return f"“{name}”"


def joined(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def listed(names: Sequence[str]) -> str:
    return joined([quoted(name) for name in names])


def few_names(names: Sequence[str]) -> str:
    if len(names) <= 2 * MOST_LISTED:
        return listed(names)
    return f"{', '.join(map(quoted, names[:MOST_LISTED]))} and {len(names) - MOST_LISTED:,} more"


def with_spans(indices: xr.Dataset, names: Sequence[str], measure: str = "total_order") -> str:
    return joined([f"{quoted(u)} ({span(indices.sel(input=u), measure)})" for u in names])
