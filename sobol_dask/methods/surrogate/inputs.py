"""What a surrogate may know of the inputs behind some outputs."""

import math

import numpy as np

from sobol_dask.arrays import Floats
from sobol_dask.design import Design
from sobol_dask.design.inputs import Input
from sobol_dask.design.pairing import Pairing
from sobol_dask.engine.runs import Runs
from sobol_dask.errors import AnalysisError, DefinitionError
from sobol_dask.methods.surrogate import families
from sobol_dask.methods.surrogate.families import Cells, Family
from sobol_dask.methods.surrogate.folds import Scheme

FEWEST_TO_FIT = 32
_CELLS_IN_ALL = 2**15
_FALSE_ALARMS = 1e-4


def describe(runs: Runs, design: Design, unit: Floats) -> tuple[Scheme, Cells, list[str]]:
    """Return the scheme, the cells (input, A or B, sample) of the kept samples, and any notes."""
    _check(runs, design, unit.shape[1])
    points, notes = unit[:, runs.samples], []
    if skewed := _skewed_inputs(design, points) if runs.n < runs.samples.max() + 1 else []:
        notes.append(
            f"The samples that are left do not cover {', '.join(map(repr, skewed))} evenly. A "
            "surrogate would stand in for the model where it has no runs, so none was fitted."
        )
    if notes or runs.n < FEWEST_TO_FIT:
        each = [families.CONSTANT] * len(design.varying)
    else:
        cells = min(max(_CELLS_IN_ALL >> (len(design.varying) - 1).bit_length(), 256), 4096)
        each = [_family(item, cells, runs.n) for item in design.varying]
    from_b = design.from_b[[design.arms.index(arm) for arm in runs.arms]]
    return (
        Scheme(Pairing.of(runs.arms), from_b, each, runs.n),
        families.cells_of(each, points),
        notes,
    )


def _check(runs: Runs, design: Design, n: int) -> None:
    if design.joints or design.correlated:
        raise AnalysisError(
            "The surrogate needs inputs that are single, independent values. With a Joint, an "
            "array or a correlation, use another estimator."
        )
    if foreign := [arm for arm in runs.arms if arm not in design.arms]:
        problem = f"the arm {foreign[0]!r}, which this study has not"
    elif runs.samples.min() < 0 or runs.samples.max() >= n:
        problem = f"sample numbers outside this study's 0 to {n - 1}"
    elif runs.seed not in (None, design.seed) or runs.sampler.name not in (None, design.sampler):
        problem = f"the seed {runs.seed} and the sampler {runs.sampler.name!r}, unlike this study"
    else:
        return
    raise AnalysisError(
        f"These outputs have {problem}. A surrogate needs the inputs of each run, so pass an "
        "expression of this study's own outputs, with their labels."
    )


def _skewed_inputs(design: Design, points: Floats) -> list[str]:
    """The inputs whose points fail Kolmogorov's test of uniformity, in A or in B."""
    _, n, p = points.shape
    distance = np.abs(np.sort(points, axis=1) - (np.arange(n)[:, None] + 0.5) / n).max(axis=(0, 1))
    limit = math.sqrt(math.log(4 * p / _FALSE_ALARMS) / (2 * n))
    return [item.name for item, far in zip(design.varying, distance > limit, strict=True) if far]


def _family(item: Input, cells: int, n: int) -> Family:
    try:
        return families.family(item.kind, item.quantile, cells, n)
    except DefinitionError:
        # A store cannot rebuild a user's own distribution. Functions of its rank are as valid.
        return families.family("continuous", lambda rank: rank, cells, n)
