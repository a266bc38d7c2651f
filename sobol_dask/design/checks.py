"""Check what a user gives to define a study: its inputs, lists of their names, and counts."""

import numbers
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from sobol_dask.design import joint
from sobol_dask.design.inputs import Input, warn_of_paired_lists
from sobol_dask.design.joint import Law
from sobol_dask.errors import DefinitionError, SobolDaskWarning
from sobol_dask.text import fold

MAX_INPUTS = 1000

Names = tuple[str, ...]


def define_inputs(inputs: object) -> tuple[tuple[Input, ...], list[Law]]:
    if not isinstance(inputs, Mapping):
        raise DefinitionError(
            "inputs must be a dict from each name to its distribution, such as "
            f"{{'x': stats.uniform(0, 1)}}, not a {type(inputs).__name__}."
        )
    if len(inputs) > MAX_INPUTS:
        raise DefinitionError(
            f"{len(inputs):,} inputs are beyond the limit of {MAX_INPUTS:,}. Give a series as one "
            "input, whose parameters are arrays: stats.norm(means, sds)."
        )
    defined: list[Input] = []
    laws = []
    for name, value in inputs.items():
        law = joint.define(name, value) if isinstance(name, str) and name else None
        defined += law.members if law else [Input.define(name, value)]
        laws += [law] if law else []
    taken = Counter(heading for item in defined for heading in {item.name, *item.headings})
    taken.update(law.name for law in laws if [x.name for x in law.members] != [law.name])
    if twice := [name for name, count in taken.items() if count > 1]:
        raise DefinitionError(
            f"The name {twice[0]!r} is used twice among the inputs and the values of their "
            "Joints. Rename one."
        )
    if reserved := [name for name in ("arm", "sample") if name in taken]:
        raise DefinitionError(
            f"Input {reserved[0]!r} has the name of a dimension of the study. Rename it."
        )
    if all(item.kind == "constant" for item in defined):
        raise DefinitionError("No input varies. Give at least one a distribution or categories.")
    warn_of_paired_lists(inputs)
    return tuple(defined), laws


def listed_names(names: object, owner: str) -> Names:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise DefinitionError(f"{owner} must be a list of input names, not {names!r}.")
    listed: Sequence[str] = sorted(names) if isinstance(names, set | frozenset) else list(names)
    if not listed or len(set(listed)) < len(listed):
        raise DefinitionError(f"{owner} must name at least one input, each once, not {listed}.")
    return tuple(listed)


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
