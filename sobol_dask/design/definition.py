"""A study's whole definition: inputs, sampler, seed and arms."""

import numbers
import re
import secrets
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.design import sampling
from sobol_dask.design.arms import subset_label
from sobol_dask.design.inputs import Input
from sobol_dask.errors import DefinitionError, SobolDaskWarning
from sobol_dask.registry import SAMPLERS
from sobol_dask.text import fold

MAX_INPUTS = 1000
MAX_RUNS = 10**9
MAX_BASE_VALUES = 2**27  # n × inputs; the driver holds the base points while it draws them.
_SLAB = 2**16  # SciPy's quantile functions make a dozen arrays the size of their argument.

Names = tuple[str, ...]


@dataclass(frozen=True)
class Design:
    """Everything but `n` that decides which runs a study makes. Arms are only ever appended."""

    inputs: tuple[Input, ...]
    sampler: str
    seed: int
    groups: Mapping[str, Names]
    subsets: tuple[Names, ...] = ()
    arms: Names = ()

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
    ) -> "Design":
        if sampler not in SAMPLERS:
            raise DefinitionError(f"sampler must be 'sobol' or 'random', not {sampler!r}.")
        seed = secrets.randbits(31) if seed is None else whole_number("seed", seed, least=0)
        if seed >= 2**63:
            raise DefinitionError(f"seed must be below 2**63, not {seed}.")
        design = cls(_define_inputs(inputs), sampler, seed, {})
        design = replace(design, groups=design._checked_groups(groups or {}))
        design = replace(design, arms=("A", "B", *(f"AB:{name}" for name in design.factors)))
        return design.extended(subsets=subsets, second_order=second_order)

    def extended(
        self, *, subsets: Iterable[Iterable[str]] | None = None, second_order: bool | None = None
    ) -> "Design":
        """Append the arms that these subsets and second order still need."""
        design = self
        for subset in subsets or ():
            design = design._with_subset(_names(subset, "A subset"))
        if second_order and not design.second_order:
            if len(design.factors) < 2:
                raise DefinitionError("second_order needs at least two inputs or groups.")
            design = replace(design, arms=(*design.arms, *(f"BA:{f}" for f in design.factors)))
        return design

    @cached_property
    def varying(self) -> tuple[Input, ...]:
        return tuple(item for item in self.inputs if item.kind != "constant")

    @cached_property
    def factors(self) -> Mapping[str, Names]:
        """What gets an index, with its inputs: each group, and each input outside the groups."""
        group_of = {name: group for group, names in self.groups.items() for name in names}
        labels = (group_of.get(item.name, item.name) for item in self.varying)
        return {label: self.groups.get(label, (label,)) for label in labels}

    @property
    def second_order(self) -> bool:
        return any(arm.startswith("BA:") for arm in self.arms)

    @cached_property
    def from_b(self) -> NDArray[np.bool_]:
        """Which columns each arm takes from B, shape (arms, varying inputs)."""
        members = {label: set(names) for label, names in self.factors.items()}
        members |= {subset_label(names): self._members(names) for names in self.subsets}
        picked = [members[arm[3:]] if ":" in arm else set() for arm in self.arms]
        chosen = np.array([[item.name in names for item in self.varying] for names in picked])
        return chosen ^ np.array([[arm.startswith("B")] for arm in self.arms])

    def check_size(self, n: object) -> int:
        size = whole_number("n", n, least=2)
        if size * len(self.arms) > MAX_RUNS or size * len(self.varying) > MAX_BASE_VALUES:
            most = min(MAX_RUNS // len(self.arms), MAX_BASE_VALUES // len(self.varying))
            raise DefinitionError(
                f"n = {size:,} is beyond the limit of {most:,} for {len(self.varying)} inputs and "
                f"{len(self.arms)} arms. Lower n, which counts base samples and not runs."
            )
        return size

    def unit_points(self, n: int) -> NDArray[np.float64]:
        return sampling.unit_points(self.sampler, self.seed, len(self.varying), n)

    def codes(self, unit: NDArray[np.float64]) -> NDArray[np.float64]:
        """Push unit points (2, n, p) through each input's distribution."""
        codes = np.empty_like(unit)
        for start in range(0, unit.shape[1], _SLAB):
            rows = slice(start, start + _SLAB)
            for column, item in enumerate(self.varying):
                codes[:, rows, column] = item.quantile(unit[:, rows, column])
        return codes

    def values(self, codes: NDArray[np.float64], arm: Any) -> dict[str, NDArray[Any]]:
        """Mix base codes (2, n, p) into the model's arguments, for one arm or an array of them."""
        from_b = self.from_b[arm]
        columns = {
            item.name: np.where(from_b[..., j], codes[1, :, j], codes[0, :, j])
            for j, item in enumerate(self.varying)
        }
        shaped = next(iter(columns.values()))
        return {item.name: item.decode(columns.get(item.name, shaped)) for item in self.inputs}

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
        if not found and [x.name for x in self.varying] != [x.name for x in stored.varying]:
            found.append(f"the inputs' order is {list(mine)}, but was {list(theirs)}")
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
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Design":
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
        )

    def _members(self, names: Names) -> set[str]:
        return {member for name in names for member in self.groups.get(name, (name,))}

    def _check_known(self, names: Names, owner: str) -> None:
        known = [*(item.name for item in self.varying), *self.groups]
        for name in names:
            if name not in known:
                constant = any(item.name == name for item in self.inputs)
                why = "is a constant, so it has no index" if constant else "is not an input"
                raise DefinitionError(f"{owner} names {name!r}, which {why}. Choose from {known}.")

    def _checked_groups(self, groups: Mapping[str, Iterable[str]]) -> dict[str, Names]:
        if not isinstance(groups, Mapping):
            raise DefinitionError("groups must map each group's name to a list of inputs.")
        order = [item.name for item in self.varying]
        checked = {}
        for group, members in groups.items():
            if not isinstance(group, str) or not group:
                raise DefinitionError(f"A group's name must be a non-empty string, not {group!r}.")
            names = _names(members, f"Group {group!r}")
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


def warn_of_lookalikes(groups: Iterable[str]) -> None:
    """Point out groups that only letter case, accents or spacing tell apart."""
    first: dict[str, str] = {}
    for group in groups:
        letters = unicodedata.normalize("NFKD", fold(group))
        key = re.sub(r"[\s_\u0300-\u036f]", "", letters).rstrip(".")
        if (other := first.setdefault(key, group)) != group:
            warnings.warn(
                f"{other!a} and {group!a} are two groups, each with an index of its own. If they "
                "are meant as one, spell them alike.",
                SobolDaskWarning,
                stacklevel=3,
            )
            return


def whole_number(name: str, value: object, *, least: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DefinitionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _define_inputs(inputs: object) -> tuple[Input, ...]:
    if not isinstance(inputs, Mapping):
        raise DefinitionError(
            "inputs must be a dict from each name to its distribution, such as "
            f"{{'x': stats.uniform(0, 1)}}, not a {type(inputs).__name__}."
        )
    if len(inputs) > MAX_INPUTS:
        raise DefinitionError(f"{len(inputs):,} inputs are beyond the limit of {MAX_INPUTS:,}.")
    if reserved := [name for name in ("arm", "sample") if name in inputs]:
        raise DefinitionError(
            f"Input {reserved[0]!r} has the name of a dimension of the study. Rename it."
        )
    defined = tuple(Input.define(name, value) for name, value in inputs.items())
    if all(item.kind == "constant" for item in defined):
        raise DefinitionError("No input varies. Give at least one a distribution or categories.")
    return defined


def _names(names: object, owner: str) -> Names:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise DefinitionError(f"{owner} must be a list of input names, not {names!r}.")
    listed: Sequence[str] = sorted(names) if isinstance(names, set | frozenset) else list(names)
    if not listed or len(set(listed)) < len(listed):
        raise DefinitionError(f"{owner} must name at least one input, each once, not {listed}.")
    return tuple(listed)
