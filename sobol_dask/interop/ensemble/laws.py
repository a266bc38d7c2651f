"""The joint law of an ensemble's inputs, and each row's place in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special, stats

from sobol_dask.arrays import Arrays, Floats
from sobol_dask.design import Design, Input, Joint, Seed, copula, joint
from sobol_dask.design.arms import subset_label
from sobol_dask.design.sampled import Sampled
from sobol_dask.errors import AnalysisError, DefinitionError, worded
from sobol_dask.interop.ensemble import marginals
from sobol_dask.interop.ensemble.dependence import dependent_sets
from sobol_dask.interop.ensemble.rows import keys_of

DEPENDENT = ("group", "copula", "raise", "ignore")

_LONGEST_LABEL = 40
_IN_A_GROUP = (
    0.05  # Those who group inputs may suspect them, and a false alarm there costs nothing.
)

Sets = dict[str, list[str]]


@dataclass
class Inference:
    """What is known so far of the inputs. Its methods are the steps, in order."""

    columns: Arrays
    declared: Mapping[str, Any]
    groups: Sets
    findings: list[str] = field(default_factory=list)
    joints: Sets = field(default_factory=dict)  # Columns whose rows are drawn whole.
    laws: dict[str, Any] = field(default_factory=dict)  # Of each other column, by itself.
    unit: dict[str, Floats] = field(default_factory=dict)
    correlated: list[tuple[str, str, float]] = field(default_factory=list)
    estimated: bool = False
    generator: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def place_columns(self) -> None:
        """Give each column a distribution of its own, unless it is part of a Joint or an array."""
        items = self._declared_items()
        level = marginals.FALSE_ALARMS / len(self.columns)
        joined = {name for names in self.joints.values() for name in names}
        for name, column in self.columns.items():
            item = items.get(name)
            varies = (column != column[:1]).any()
            if name in joined:
                continue
            if item and item.kind != "constant":
                self.laws[name] = given = self.declared[name]
                self.unit[name] = marginals.in_declared(item, given, column, self.generator, level)
            elif item and varies:
                raise DefinitionError(f"Input {name!r} is declared as a constant, but it varies.")
            elif not varies:
                self.laws[name] = column.ravel()[0] if column.ndim == 1 else None
            elif column.ndim > 1:
                self.joints[name] = [name]
            else:
                self.laws[name], self.unit[name] = marginals.from_sample(
                    name, column, self.generator
                )

    def take_correlation(self, given: object) -> None:
        """Accept a declared copula, if the rows agree with it."""
        free = [Input(name, {"kind": "continuous"}) for name in self._continuous()]
        others = [Input(name, {"kind": "discrete"}) for name in self.columns]
        known = {item.name: item for item in (*others, *free)}
        self.correlated = list(copula.checked_pairs(given, list(known.values())))
        names = [name for name in self.columns if name in copula.names_in(tuple(self.correlated))]
        if names and not self._described(names, copula.matrix(tuple(self.correlated), names)):
            found = np.corrcoef(special.ndtri([self.unit[name] for name in names]))
            seen = {(a, b): round(float(found[i, j]), 2) for (i, a), (j, b) in _pairs(names)}
            raise DefinitionError(
                f"The runs do not follow the declared correlation: they have {seen}. Correct it, "
                f"or leave it out and use {_option('copula')}."
            )

    def settle_dependence(self, dependent: str) -> None:
        """Deal with each set of columns that the law so far would wrongly draw apart."""
        for names in self._dependent_sets():
            owners = list(dict.fromkeys(map(self._owner, names)))
            accepted = set(names) <= copula.names_in(tuple(self.correlated))
            if len(owners) == 1 and owners[0] in self.groups:
                self._join(owners[0], owners)
            elif len(owners) == 1 or accepted or dependent == "ignore":
                continue
            elif dependent == "raise" or (dependent == "group" and self._is_declared(names)):
                raise _refusal(names, self._is_declared(names))
            elif not (dependent == "copula" and self._fit_copula(names)):
                self._join(label := _label(owners), owners)
                self.findings.append(_grouped(names, label, dependent))

    def sampled(self, **arms: Any) -> Sampled:
        inputs: dict[str, Any] = {}
        for name in self.columns:
            label = next((key for key, names in self.joints.items() if name in names), None)
            if label is None:
                inputs[name] = self.laws[name]
            elif label not in inputs:
                names = [key for key in self.columns if key in self.joints[label]]
                inputs[label] = Joint({key: self.columns[key] for key in names}, names=names)
        design = Design.define(inputs, seed=0, sampler="random", groups=self.groups, **arms)
        design = replace(design, correlated=tuple(self.correlated))
        n = len(next(iter(self.columns.values())))
        unit = np.empty((n, design.width))
        for name, points in self.unit.items():
            unit[:, design.columns[name].start] = points
        for name, law in design.laws.items():
            start = design.columns[law.members[0].name].start
            unit[:, start : start + law.width] = marginals.rows_of(
                law, inputs[name], self.generator
            )
        exact = not (self.estimated or self.joints) and self.unit.keys() <= self.declared.keys()
        return Sampled(design, n, unit[None], None if exact else n)

    def _declared_items(self) -> dict[str, Input]:
        items = {}
        for name, value in self.declared.items():
            law = joint.define(name, value)
            members = law.members if law else (Input.define(name, value),)
            absent = [x.name for x in members if x.name not in self.columns and x.width]
            if absent:
                raise DefinitionError(
                    f"The input {absent[0]!r} is declared, but the runs have no such column: they "
                    f"have {list(self.columns)[:50]}."
                )
            if law:  # The rows at hand stand in for it.
                self.joints[name] = [member.name for member in members]
            else:
                items[name] = members[0]
        return items

    def _continuous(self) -> list[str]:
        """The columns by themselves that have numbers, and enough of them for a copula."""
        numeric = (name for name in self.unit if self.columns[name].dtype.kind in "iuf")
        return [name for name in numeric if len(np.unique(self.columns[name])) >= 10]

    def _is_declared(self, names: Sequence[str]) -> bool:
        return sum(name in self.declared for name in names) > 1

    def _owner(self, name: str) -> str:
        """Give the label of the index that a column has so far."""
        for sets in (self.joints, self.groups):
            name = next((label for label, names in sets.items() if name in names), name)
        return name

    def _dependent_sets(self) -> list[list[str]]:
        seeds = {k for k, law in self.laws.items() if isinstance(law, Seed)}
        names = [k for k, v in self.columns.items() if k not in seeds and (v != v[:1]).any()]
        if len(names) < 2:
            return []
        keys = keys_of({name: self.columns[name] for name in names})
        found = [[names[j] for j in members] for members in dependent_sets(keys)]
        for group in self.groups:
            own = [j for j, name in enumerate(names) if self._owner(name) == group]
            if dependent_sets(keys[:, own], _IN_A_GROUP):
                found.insert(0, [names[j] for j in own])
        return found

    def _join(self, label: str, owners: Sequence[str]) -> None:
        """Draw the rows of all these inputs, groups and Joints whole, under one label."""
        names = [name for name in self.columns if self._owner(name) in owners]
        self.groups = {key: members for key, members in self.groups.items() if key not in owners}
        self.joints = {k: v for k, v in self.joints.items() if v[0] not in names} | {label: names}
        self.unit = {name: points for name, points in self.unit.items() if name not in names}
        self.correlated = [pair for pair in self.correlated if not set(pair[:2]) & set(names)]

    def _fit_copula(self, names: Sequence[str]) -> bool:
        if not set(names) <= set(self._continuous()) - copula.names_in(tuple(self.correlated)):
            return False
        matrix = np.corrcoef(special.ndtri([self.unit[name] for name in names]))
        if np.linalg.eigvalsh(matrix)[0] < 1e-6:
            return False
        self.correlated += [(a, b, float(matrix[i, j])) for (i, a), (j, b) in _pairs(names)]
        self.estimated = True
        if not self._described(names, matrix):
            self.findings.append(
                f"A Gaussian copula does not describe how {_listed(names)} depend on each other, "
                "so their separate indices may be wrong. Their joint index, with "
                f"{_option('group')}, needs no such assumption."
            )
        return True

    def _described(self, names: Sequence[str], matrix: Floats) -> bool:
        """Whether undoing the copula leaves columns that are independent and standard normal."""
        scores = special.ndtri([self.unit[name] for name in names])
        # Which column comes first decides what stays visible, so try from both ends.
        for order in (slice(None), slice(None, None, -1)):
            free = np.linalg.solve(np.linalg.cholesky(matrix[order, order]), scores[order])
            fits = min(stats.kstest(column, "norm").pvalue for column in free) > 1e-3 / len(free)
            if not fits or dependent_sets(free.T):
                return False
        return True


def _pairs(names: Sequence[str]) -> Any:
    return combinations(enumerate(names), 2)


def _label(owners: Sequence[str]) -> str:
    label = subset_label(owners)
    return (
        label
        if len(label) <= _LONGEST_LABEL or len(owners) < 3
        else f"{owners[0]}+{len(owners) - 1} more"
    )


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(map(repr, names[:-1]))} and {names[-1]!r}"


def _option(value: str) -> str:
    return worded(f'dependent="{value}"', f"--dependent {value}")


def _grouped(names: Sequence[str], label: str, dependent: str) -> str:
    other = f"For an index each, use {_option('copula')}."
    if dependent == "copula":
        other = "No Gaussian copula fits them: one has few values, or follows from the others."
    return (
        f"The inputs {_listed(names)} depend on each other in these runs, so they share one index, "
        f"{label!r}. {other}"
    )


def _refusal(names: Sequence[str], declared: bool) -> AnalysisError:
    group = worded(f"groups={{'name': {list(names)}}}", f"--group name={','.join(names)}")
    return AnalysisError(
        f"The inputs {_listed(names)} depend on each other in these runs"
        f"{', though they are declared as independent' * declared}. Give them one index with "
        f"{group}, or an index each with {_option('copula')}. If they were drawn independently, "
        f"and only look alike in so few runs, use {_option('ignore')}."
    )
