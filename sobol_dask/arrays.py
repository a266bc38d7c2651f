"""Names for the kinds of array that the analysis passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Arrays = dict[str, NDArray[Any]]


def add(*parts: Any) -> Any:
    with np.errstate(all="ignore"):
        return sum(parts[1:], parts[0])
