"""A study's whole definition: inputs, sampler, seed and arms."""

import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.design import copula, sampling
from sobol_dask.design.arms import subset_label
from sobol_dask.design.checks import (
    Names,
    define_inputs,
    listed_names,
    warn_of_lookalikes,
    whole_number,
)
from sobol_dask.design.inputs import Input, decoded
from sobol_dask.design.joint import Law
from sobol_dask.errors import DefinitionError
from sobol_dask.registry import SAMPLERS

MAX_RUNS = 10**9
MAX_BASE_VALUES = 2**27  # n × inputs; the driver holds the base points while it draws them.
_SLAB = 2**16  # SciPy's quantile functions make a dozen arrays the size of their argument.


def _no_file(name: str) -> bytes:
    raise DefinitionError("The table of a Joint is in the study's store. Use the study's methods.")


@dataclass(frozen=True)
class Design:
    """Everything but `n` that decides which runs a study makes. Arms are only ever appended.

    `inputs` are what the model gets. Those that are drawn together are members of one of the
    `joints`, whose arrays `fetch` gives by the name of their file.
    """

    inputs: tuple[Input, ...]
    sampler: str
    seed: int
    groups: Mapping[str, Names]
    subsets: tuple[Names, ...] = ()
    arms: Names = ()
    joints: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    correlated: copula.Pairs = ()
    fetch: Callable[[str], bytes] = field(default=_no_file, compare=False, repr=False)

    @classmethod
    def define(
        cls,
        inputs: Mapping[str, object],
        *,
        seed: int | None = None,
        sampler: str = "sobol",
        groups: Mapping[str, Iterable[str]] | None = None,
        subsets: Iterable[Iterable[str]] | None = None,
        second_order: bool = False,
        correlation: object = None,
    ) -> "Design":
        if sampler not in SAMPLERS:
            raise DefinitionError(f"sampler must be 'sobol' or 'random', not {sampler!r}.")
        seed = secrets.randbits(31) if seed is None else whole_number("seed", seed, least=0)
        if seed >= 2**63:
            raise DefinitionError(f"seed must be below 2**63, not {seed}.")
        defined, laws = define_inputs(inputs)
        files = {name: law.fetch(name) for law in laws if (name := law.spec["file"])}
        specs = {law.name: law.spec for law in laws}
        pairs = copula.checked_pairs(correlation, defined)
        design = cls(
            defined, sampler, seed, {}, joints=specs, correlated=pairs, fetch=files.__getitem__
        )
        design = replace(design, groups=design._checked_groups(groups or {}))
        design = replace(design, arms=("A", "B", *(f"AB:{name}" for name in design.factors)))
        return design.extended(subsets=subsets, second_order=second_order)

    def extended(
        self, *, subsets: Iterable[Iterable[str]] | None = None, second_order: bool | None = None
    ) -> "Design":
        """Append the arms that these subsets and second order still need."""
        design = self
        for subset in subsets or ():
            design = design._with_subset(listed_names(subset, "A subset"))
        if second_order and not design.second_order:
            if len(design.factors) < 2:
                raise DefinitionError("second_order needs at least two inputs or groups.")
            design = replace(design, arms=(*design.arms, *(f"BA:{f}" for f in design.factors)))
        return design

    @cached_property
    def varying(self) -> tuple[Input, ...]:
        return tuple(item for item in self.inputs if item.kind != "constant")

    @cached_property
    def laws(self) -> Mapping[str, Law]:
        return {
            name: Law(name, spec, tuple(x for x in self.inputs if _owner(x) == name), self.fetch)
            for name, spec in self.joints.items()
        }

    @property
    def correlation(self) -> NDArray[np.float64] | None:
        """The correlations of the normal scores of the varying inputs; None if all are zero."""
        names = [item.name for item in self.varying]
        return copula.matrix(self.correlated, names) if self.correlated else None

    @property
    def files(self) -> list[str]:
        """The names of the files that hold the laws' arrays."""
        return sorted({spec["file"] for spec in self.joints.values()} - {None})

    @cached_property
    def columns(self) -> Mapping[str, slice]:
        """Where each varying input's codes are. Only an array has more than one."""
        ends = accumulate(item.width for item in self.varying)
        return {
            x.name: slice(end - x.width, end) for x, end in zip(self.varying, ends, strict=True)
        }

    @property
    def width(self) -> int:
        """The number of columns of the unit points, and of the codes."""
        return sum(item.width for item in self.varying)

    @cached_property
    def factors(self) -> Mapping[str, Names]:
        """What gets an index, with its inputs: each group, and each Joint or input in none."""
        group_of = {name: group for group, names in self.groups.items() for name in names}
        found: dict[str, Names] = {}
        for item in self.varying:
            label = group_of.get(_owner(item), _owner(item))
            found[label] = (*found.get(label, ()), item.name)
        return found

    @property
    def second_order(self) -> bool:
        return any(arm.startswith("BA:") for arm in self.arms)

    @cached_property
    def from_b(self) -> NDArray[np.bool_]:
        """Which inputs each arm takes from B, shape (arms, varying inputs)."""
        members = {label: set(names) for label, names in self.factors.items()}
        members |= {subset_label(names): self._members(names) for names in self.subsets}
        picked = [members[arm[3:]] if ":" in arm else set() for arm in self.arms]
        chosen = np.array([[item.name in names for item in self.varying] for names in picked])
        return chosen ^ np.array([[arm.startswith("B")] for arm in self.arms])

    def check_size(self, n: object) -> int:
        size = whole_number("n", n, least=2)
        if size * len(self.arms) > MAX_RUNS or size * self.width > MAX_BASE_VALUES:
            most = min(MAX_RUNS // len(self.arms), MAX_BASE_VALUES // self.width)
            raise DefinitionError(
                f"n = {size:,} is beyond the limit of {most:,} for {self.width:,} inputs and "
                f"{len(self.arms)} arms. Lower n, which counts base samples and not runs."
            )
        return size

    def check_paired(self, paired: int | None) -> int | None:
        """Give the number of samples that get every arm, where None is all."""
        if self.correlated and paired:
            raise DefinitionError(
                "A study with correlation= has only plain runs, as the other arms would mix values "
                "that never come together. Leave paired out, and raise n for narrower intervals."
            )
        return 0 if self.correlated else paired

    def unit_points(self, n: int) -> NDArray[np.float64]:
        """Give the samples A and B in the unit cube, shape (2, n, width), with any correlation."""
        unit = self._independent_points(n)
        if involved := copula.names_in(self.correlated):
            names = [item.name for item in self.varying if item.name in involved]
            columns = [self.columns[name].start for name in names]
            correlation = copula.matrix(self.correlated, names)
            unit[..., columns] = copula.coupled(unit[..., columns], correlation)
        return unit

    def _independent_points(self, n: int) -> NDArray[np.float64]:
        if not self.joints:
            return sampling.unit_points(self.sampler, self.seed, self.width, n)
        even = np.ones(self.width, dtype=bool)
        for law in self.laws.values():
            even[self._columns_of(law)][law.sobol_columns :] = False
        unit = np.empty((2, n, self.width))
        # No study has a seed this large, so these streams are new.
        for part, sampler, seed in ((even, self.sampler, 0), (~even, "random", 2**63)):
            if part.any():
                unit[..., part] = sampling.unit_points(
                    sampler, self.seed + seed, int(part.sum()), n
                )
        return unit

    def codes(self, unit: NDArray[np.float64]) -> NDArray[np.float64]:
        """Push any unit points (..., width) through the inputs' distributions and laws."""
        points = unit.reshape(-1, self.width)
        codes = np.empty_like(points)
        draws = [(self._columns_of(law), law.draw) for law in self.laws.values()]
        single = [
            (self.columns[x.name].start, x.quantile) for x in self.varying if x.kind != "member"
        ]
        for columns, draw in (*single, *draws):
            step = max(_SLAB // points[:1, columns].size, 16) if len(points) else 1
            for start in range(0, len(points), step):
                codes[start : start + step, columns] = draw(points[start : start + step, columns])
        return codes.reshape(unit.shape)

    def mixed(self, base: NDArray[np.float64], arm: Any) -> NDArray[np.float64]:
        """Mix base codes or points (2, n, width) into those of one arm, or of an array of arms."""
        from_b = np.repeat(self.from_b, [item.width for item in self.varying], axis=1)[arm]
        return np.where(from_b, base[1], base[0])

    def values(self, codes: NDArray[np.float64], arm: Any) -> dict[str, NDArray[Any]]:
        """Give the model's arguments in those runs. An array's own axes come last."""
        return decoded(self.inputs, self.mixed(codes, arm))

    def table(self, codes: NDArray[np.float64], arm: Any) -> dict[str, NDArray[Any]]:
        """Give the same as the columns of a table, with one for each value of an array."""
        values = self.values(codes, arm)
        return {
            heading: column
            for item in self.inputs
            for heading, column in zip(
                item.headings, values[item.name].reshape(-1, item.width or 1).T, strict=True
            )
        }

    def differences(self, stored: "Design") -> list[str]:
        """Say how this definition departs from a stored one, which may since have gained arms."""
        mine, theirs = ({item.name: item for item in d.inputs} for d in (self, stored))
        found = [f"input {name!r} is new" for name in mine if name not in theirs]
        found += [f"input {name!r} is missing" for name in theirs if name not in mine]
        found += [
            f"input {name!r} is {item.describe()}, but was {theirs[name].describe()}"
            for name, item in mine.items()
            if name in theirs and not item.same_as(theirs[name])
        ]
        found += [
            f"input {name!r} ({law.spec['label']}) has other values or parameters than it had "
            f"({stored.joints[name]['label']})"
            for name, law in self.laws.items()
            if name in stored.laws and not law.same_as(stored.laws[name])
        ]
        if not found and [x.name for x in self.varying] != [x.name for x in stored.varying]:
            found.append(f"the inputs' order is {list(mine)}, but was {list(theirs)}")
        now, then = ({(a, b): value for a, b, value in d.correlated} for d in (self, stored))
        found += [
            f"the correlation of {pair[0]!r} and {pair[1]!r} is {now.get(pair, 0):.10g}, but was "
            f"{then.get(pair, 0):.10g}"
            for pair in {**now, **then}
            if abs(now.get(pair, 0) - then.get(pair, 0)) > 1e-10
        ][:5]
        found += [
            f"{key} is {getattr(self, key)!r}, but was {getattr(stored, key)!r}"
            for key in ("sampler", "seed", "groups")
            if getattr(self, key) != getattr(stored, key)
        ]
        return found

    def to_json(self) -> dict[str, Any]:
        return {
            "inputs": [{"name": item.name, **item.spec} for item in self.inputs],
            "sampler": self.sampler,
            "seed": self.seed,
            "groups": [[group, list(names)] for group, names in self.groups.items()],
            "subsets": [list(names) for names in self.subsets],
            "arms": list(self.arms),
            **({"joints": dict(self.joints)} if self.joints else {}),
            **({"correlation": list(map(list, self.correlated))} if self.correlated else {}),
        }

    @classmethod
    def from_json(
        cls, data: Mapping[str, Any], fetch: Callable[[str], bytes] = _no_file
    ) -> "Design":
        return cls(
            inputs=tuple(
                Input(item["name"], {key: value for key, value in item.items() if key != "name"})
                for item in data["inputs"]
            ),
            sampler=data["sampler"],
            seed=data["seed"],
            groups={group: tuple(names) for group, names in data["groups"]},
            subsets=tuple(tuple(names) for names in data["subsets"]),
            arms=tuple(data["arms"]),
            joints=data.get("joints", {}),
            correlated=tuple(map(tuple, data.get("correlation", ()))),
            fetch=fetch,
        )

    def _columns_of(self, law: Law) -> slice:
        return slice(start := self.columns[law.members[0].name].start, start + law.width)

    @property
    def _owners(self) -> list[str]:
        return list(dict.fromkeys(map(_owner, self.varying)))

    def _members(self, names: Names) -> set[str]:
        owners = {owner for name in names for owner in self.groups.get(name, (name,))}
        return {item.name for item in self.varying if _owner(item) in owners}

    def _check_known(self, names: Names, owner: str) -> None:
        known = [*self._owners, *self.groups]
        for name in (name for name in names if name not in known):
            item = next((item for item in self.inputs if item.name == name), None)
            why = "is not an input" if item is None else "is a constant, so it has no index"
            if item and item.kind == "member":
                why = f"is drawn with the rest of {_owner(item)!r}, so it has no index of its own"
            raise DefinitionError(f"{owner} names {name!r}, which {why}. Choose from {known}.")

    def _checked_groups(self, groups: Mapping[str, Iterable[str]]) -> dict[str, Names]:
        if not isinstance(groups, Mapping):
            raise DefinitionError("groups must map each group's name to a list of inputs.")
        order = self._owners
        checked = {}
        for group, members in groups.items():
            if not isinstance(group, str) or not group:
                raise DefinitionError(f"A group's name must be a non-empty string, not {group!r}.")
            names = listed_names(members, f"Group {group!r}")
            self._check_known(names, f"Group {group!r}")
            checked[group] = tuple(sorted(names, key=order.index))
        counts = Counter(name for names in checked.values() for name in names)
        if shared := [name for name, count in counts.items() if count > 1]:
            raise DefinitionError(
                f"Input {shared[0]!r} is in two groups. Use subsets= for sets that overlap."
            )
        if clashes := [g for g in checked if g in order and checked[g] != (g,) and g not in counts]:
            raise DefinitionError(f"Group {clashes[0]!r} has the name of an input. Rename it.")
        warn_of_lookalikes(checked)
        return checked

    def _with_subset(self, names: Names) -> "Design":
        self._check_known(names, f"Subset {names}")
        if any(set(names) == set(known) for known in (*self.subsets, *zip(self.factors))):
            return self
        arm = f"AB:{subset_label(names)}"
        if arm in self.arms:
            raise DefinitionError(
                f"Subset {names} would be labelled {arm[3:]!r}, which is taken. "
                "List its members in another order."
            )
        return replace(self, subsets=(*self.subsets, names), arms=(*self.arms, arm))


def _owner(item: Input) -> str:
    """Give the name under which the user gave an input: its own, or that of its Joint."""
    return str(item.spec.get("joint", item.name))
