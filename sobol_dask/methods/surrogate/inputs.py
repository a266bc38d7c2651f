"""What a surrogate may know of the inputs behind some outputs, and which indices it owes."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sobol_dask.arrays import Flags, Floats
from sobol_dask.design import Design, Input
from sobol_dask.design.arms import subset_label
from sobol_dask.design.joint import Law
from sobol_dask.design.pairing import Pairing
from sobol_dask.design.sampled import Sampled
from sobol_dask.engine.preparation import Prepared
from sobol_dask.engine.runs import Runs
from sobol_dask.errors import AnalysisError, DefinitionError
from sobol_dask.methods.measures import Measures
from sobol_dask.methods.surrogate import families
from sobol_dask.methods.surrogate.families import Cells, Family
from sobol_dask.result.lookup import ORDERS

_CELLS_IN_ALL = 2**15
_MOST_ROWS = 2**15  # Of a table that is summed exactly, and not by draws.
_DRAWS, _DRAWN_VALUES = 2**14, 2**23
_FALSE_ALARMS = 1e-4
_FALSE_CLUSTERS = 0.01  # Such an alarm only widens the intervals, by the share that failed.


@dataclass(frozen=True, eq=False)
class Space:
    """The inputs as the surrogate has them: a Joint or an array is one. Flags end in an input.

    Attributes
    ----------
    members : array (index, input)
        What each of the `measures`' inputs stands for: an input, a group or a subset.
    from_b : array (arm, input)
    correlation : array (input, input), optional
        Of the normal scores, if the inputs depend on each other.
    draws : int, optional
        If the inputs' law is known only from draws, their number.
    """

    names: tuple[str, ...]
    families: Sequence[Family]
    measures: Measures
    members: Flags
    from_b: Flags
    pairing: Pairing | None
    correlation: Floats | None
    draws: int | None

    @property
    def players(self) -> Flags:
        """Which indices share out the variance as Shapley effects: all but the subsets."""
        return np.array([not members for members in self.measures.subsets])

    @property
    def shapley(self) -> bool:
        return "shapley" in self.measures.names

    @property
    def sampled_rows(self) -> NDArray[np.intp]:
        """The rows that arms can estimate, in the order of pick-freeze."""
        both, measures = 2 * len(self.members), self.measures
        return np.r_[:both, measures.single_rows : measures.rows]


@dataclass(frozen=True, eq=False)
class Points:
    """Where the kept samples lie: their cells and unit points (input, A or B, sample)."""

    cells: Cells
    unit: Floats


def describe(prepared: Prepared) -> tuple[Space, Points, dict[str, float]]:
    """Also name the inputs whose range the kept samples do not cover evenly, and by what share."""
    runs, sampled = prepared.runs, prepared.inputs
    assert sampled is not None, "the registry says that this method needs them"
    if problem := mismatch(runs, sampled):
        raise AnalysisError(
            f"These outputs have {problem}. A surrogate needs the inputs of each run, so pass an "
            "expression of this study's own outputs, with their labels."
        )
    design = sampled.design
    owners = {item.name: item.spec.get("joint", item.name) for item in design.varying}
    names = tuple(dict.fromkeys(owners.values()))
    first = [list(owners.values()).index(name) for name in names]
    leaders = [design.varying[at] for at in first]
    unit = np.moveaxis(sampled.unit[..., [design.columns[x.name].start for x in leaders]], 2, 0)
    built = [
        _of_law(sampled, design.laws[name], runs.count)
        if name in design.laws
        else (_of_input(item, len(names), runs.count), None, None)
        for name, item in zip(names, leaders, strict=True)
    ]
    cells = [
        own.cells(u) if at is None else at for (own, at, _), u in zip(built, unit, strict=True)
    ]
    draws = [count for count in (sampled.draws, *(count for *_, count in built)) if count]
    pairing = None if runs.arms == design.arms[:1] else Pairing.of(runs.arms)
    measures = _measures(design, pairing or Pairing.of(design.arms), prepared.options.shapley)
    from_b = dict(zip(design.arms, design.from_b[:, first], strict=True))
    space = Space(
        names,
        [family for family, *_ in built],
        measures,
        np.array([from_b[f"AB:{name}"] for name in measures.inputs]),
        np.array([from_b[arm] for arm in runs.arms]),
        pairing,
        None if design.correlation is None else design.correlation[np.ix_(first, first)],
        min(draws, default=None),
    )
    points = Points(np.array(cells)[..., runs.samples], unit[..., runs.samples])
    halves = slice(1 if pairing is None else 2)
    gaps = _unevenness(points.unit[:, halves]) * (runs.n < sampled.n)
    failed = prepared.selection.failed_samples
    if len(failed) and not (pairing and runs.paired.all()):
        clustered = _clustered(unit[:, 0, failed])
        gaps = np.maximum(gaps, clustered * len(failed) / (len(failed) + runs.n))
    return space, points, {name: gap for name, gap in zip(names, gaps.tolist(), strict=True) if gap}


def without_functions(space: Space, points: Points) -> tuple[Space, Points]:
    blind = replace(space, families=[families.CONSTANT] * len(space.names), draws=None)
    return blind, replace(points, cells=np.zeros_like(points.cells))


def mismatch(runs: Runs, sampled: Sampled) -> str | None:
    """Say what shows that these runs are not those of the inputs."""
    design = sampled.design
    if foreign := [arm for arm in runs.arms if arm not in design.arms]:
        return f"the arm {foreign[0]!r}, which this study has not"
    if runs.samples.min() < 0 or runs.samples.max() >= sampled.n:
        return f"sample numbers outside this study's 0 to {sampled.n - 1}"
    if runs.seed not in (None, design.seed) or runs.sampler.name not in (None, design.sampler):
        return f"the seed {runs.seed} and the sampler {runs.sampler.name!r}, unlike this study"
    return None


def _measures(design: Design, pairing: Pairing, shapley: bool) -> Measures:
    members = {subset_label(names): json.dumps(list(names)) for names in design.subsets}
    if shapley and not design.factors.keys() <= set(pairing.inputs):
        raise AnalysisError("Shapley effects share the variance among all inputs. Keep every arm.")
    if design.correlated and pairing.pairs:
        raise AnalysisError(
            "Dependent inputs have no second-order indices, as the variance does not split into "
            "such parts. Use subsets= for a pair's joint effect, or shapley=True."
        )
    subsets = tuple(members.get(name, "") for name in pairing.inputs)
    return Measures(pairing.inputs, subsets, ORDERS + ("shapley",) * shapley, tuple(pairing.pairs))


def _of_input(item: Input, inputs: int, runs: int) -> Family:
    if item.kind == "seed":
        return families.CONSTANT
    if item.kind == "choice":
        mass = np.array(item.spec["weights"])
        if math.isfinite(sum(item.bounds)):
            return families.of_numbers(np.array(item.spec["values"], dtype=float), mass, runs)
        return families.of_categories(mass, runs)
    cells = min(max(_CELLS_IN_ALL >> (inputs - 1).bit_length(), 256), 4096)
    try:
        return _of_spec(json.dumps(item.spec), cells, runs)
    except DefinitionError:
        # A store cannot rebuild a user's own distribution. Functions of its rank are as valid.
        return families.of_quantile(lambda rank: rank, cells, runs)


@lru_cache(maxsize=64)
def _of_spec(spec: str, cells: int, runs: int) -> Family:
    """Many inputs often have one distribution."""
    item = Input("x", json.loads(spec))
    return families.of_quantile(item.quantile, cells, runs, discrete=item.kind == "discrete")


def _of_law(sampled: Sampled, law: Law, runs: int) -> tuple[Family, Cells | None, int | None]:
    """Its family; and if that rests on draws, each sample's cell among those, and their number."""
    start = sampled.design.columns[law.members[0].name].start
    columns, widths = slice(start, start + law.width), [member.width for member in law.members]
    is_category = np.repeat(["values" in member.spec for member in law.members], widths)
    try:
        if law.spec["kind"] == "rows" and len((table := law.arrays)["rows"]) <= _MOST_ROWS:
            return families.of_rows(table["rows"], is_category, table["weights"], runs), None, None
        more = max(0, min(_DRAWS, _DRAWN_VALUES // law.width) - 2 * sampled.n)
        fresh = np.random.default_rng(start).random((more, law.width))
        rows = law.draw(np.vstack([*sampled.unit[..., columns], fresh]))
    except DefinitionError:
        if sampled.codes is None:
            return families.CONSTANT, None, None
        rows = np.vstack([*sampled.codes[..., columns]])
    family = families.of_rows(rows, is_category, np.full(len(rows), 1 / len(rows)), runs)
    return family, np.arange(2 * sampled.n, dtype=np.int32).reshape(2, -1), len(rows)


def _unevenness(unit: Floats) -> Floats:
    """Kolmogorov's distance of points (input, half, sample) from uniform; 0 if it is chance."""
    p, _, n = unit.shape
    distance = np.abs(np.sort(unit) - (np.arange(n) + 0.5) / n).max(axis=(1, 2))
    return distance * (distance > math.sqrt(math.log(4 * p / _FALSE_ALARMS) / (2 * n)))


def _clustered(unit: Floats) -> Flags:
    """Whether any of the sorted points (input, sample) lies further out than chance allows.

    This is Berk and Jones' test. Unlike Kolmogorov's, it sees a few failures at one end of a range.
    """
    p, n = unit.shape
    rank = np.arange(1, n + 1)
    below = special.betainc(rank, n + 1 - rank, np.sort(unit))
    return np.asarray(np.minimum(below, 1 - below).min(axis=1) < _FALSE_CLUSTERS / (2 * p * n))
