"""`sums.chunk` as one compiled loop, for outputs that are large enough to repay loading numba.

It follows the same `Program`, on patches of a tile that stay in the processor's cache. So one
compilation serves every estimator and any number of inputs.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.methods.pick_freeze.terms import Program

HEIGHT, WIDTH = uint64(4), uint64(128)  # A patch's samples and coordinates.
SIZE = HEIGHT * WIDTH + uint64(8)  # The padding keeps patches out of each other's cache sets.
ADD, SUBTRACT, MULTIPLY, SCALE, INCREASE = range(5)


def sum_tile(
    tile: NDArray[Any],
    centre: Floats,
    means: Floats,
    weights: Floats,
    program: Program,
    products: list[tuple[int, int]],
    over_coordinates: Floats,
    over_samples: Floats,
) -> None:
    """Add a tile's terms to the sums (term, sample) and (row, coordinate)."""
    steps, factors = zip(*(_encoded(*step) for step in program.steps), strict=True)
    depth = 2 * len(tile) + len(over_coordinates) + program.scratch
    work = np.zeros((depth + 1) * int(SIZE))
    _compiled()(
        np.ascontiguousarray(tile, np.float32 if tile.dtype == np.float32 else np.float64),
        *(np.array(x) for x in (centre, means, weights)),
        np.array(steps, dtype=uint64),
        np.array(factors),
        np.array(products, dtype=uint64).reshape(-1, 2),
        work[-work.ctypes.data % 64 // 8 :],  # Whole cache lines.
        over_coordinates,
        over_samples,
    )


def _encoded(
    operation: np.ufunc, operands: tuple[Any, ...], result: int
) -> tuple[tuple[int, ...], float]:
    x, y = operands[0], operands[-1]
    if isinstance(y, float):
        return (SCALE, x, x, result), y
    code = {"add": ADD, "subtract": SUBTRACT}.get(operation.__name__, MULTIPLY)
    return (INCREASE if x == result else code, x, y, result), 0.0


@cache
def _compiled() -> Callable[..., None]:
    import numba

    # Sums may be reordered, but NaN must stay NaN.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(_loop, cache=True, **options)
    except RuntimeError:  # There is no folder that the compiled code may be written to.
        return numba.njit(_loop, **options)


def _loop(
    tile: NDArray[Any],
    centre: Floats,
    means: Floats,
    weights: Floats,
    steps: NDArray[uint64],
    factors: Floats,
    products: NDArray[uint64],
    work: Floats,
    over_coordinates: Floats,
    over_samples: Floats,
) -> None:
    """`work` has a patch for each array of the program. Unsigned positions need no sign check."""
    arms, n, width = uint64(tile.shape[0]), uint64(tile.shape[1]), uint64(tile.shape[2])
    summed, first_term = uint64(len(over_samples) - len(products)), arms + arms
    sums = np.empty((len(over_samples), WIDTH))
    for left in range(uint64(0), width, WIDTH):
        k0, breadth = uint64(left), min(WIDTH, width - uint64(left))
        sums[:] = 0.0
        for arm in range(arms):
            for i in range(HEIGHT):
                for k in range(breadth):
                    work[(arms + arm) * SIZE + i * WIDTH + k] = means[arm, k0 + k]
        for top in range(uint64(0), n, HEIGHT):
            i0, height = uint64(top), min(HEIGHT, n - uint64(top))
            for arm in range(arms):
                for i in range(height):
                    at = arm * SIZE + i * WIDTH
                    for k in range(breadth):
                        work[at + k] = tile[arm, i0 + i, k0 + k] - centre[k0 + k]
            for step in range(len(steps)):
                code, factor = steps[step, 0], factors[step]
                x, y, z = steps[step, 1] * SIZE, steps[step, 2] * SIZE, steps[step, 3] * SIZE
                if code == ADD:
                    for k in range(HEIGHT * WIDTH):
                        work[z + k] = work[x + k] + work[y + k]
                elif code == SUBTRACT:
                    for k in range(HEIGHT * WIDTH):
                        work[z + k] = work[x + k] - work[y + k]
                elif code == MULTIPLY:
                    for k in range(HEIGHT * WIDTH):
                        work[z + k] = work[x + k] * work[y + k]
                elif code == SCALE:
                    for k in range(HEIGHT * WIDTH):
                        work[z + k] = work[x + k] * factor
                else:
                    for k in range(HEIGHT * WIDTH):
                        work[z + k] += work[y + k]
            for term in range(uint64(len(over_coordinates))):
                x = (first_term + term) * SIZE
                for i in range(height):
                    total = 0.0
                    for k in range(breadth):
                        weight, value = weights[k0 + k], work[x + i * WIDTH + k]
                        total += weight * (value if weight != 0 else 0.0)
                    over_coordinates[term, i0 + i] += total
            if height < HEIGHT:  # The last patch has rows without a sample.
                for array in range(first_term + uint64(len(over_coordinates))):
                    work[array * SIZE + height * WIDTH : array * SIZE + SIZE] = 0.0
            for row in range(summed):
                x = (row if row < arms else row + arms) * SIZE
                for k in range(WIDTH):
                    total = 0.0
                    for i in range(HEIGHT):
                        total += work[x + i * WIDTH + k]
                    sums[row, k] += total
            for row in range(uint64(len(products))):
                x, y = (
                    (first_term + products[row, 0]) * SIZE,
                    (first_term + products[row, 1]) * SIZE,
                )
                for k in range(WIDTH):
                    total = 0.0
                    for i in range(HEIGHT):
                        total += work[x + i * WIDTH + k] * work[y + i * WIDTH + k]
                    sums[summed + row, k] += total
        for row in range(uint64(len(sums))):
            for k in range(breadth):
                over_samples[row, k0 + k] += sums[row, k]
