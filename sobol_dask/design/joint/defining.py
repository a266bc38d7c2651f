"""`Joint`, and how each thing that it takes becomes a law."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from sobol_dask.arrays import Arrays, Floats
from sobol_dask.design import distributions
from sobol_dask.design.inputs import Choice, Input, Seed
from sobol_dask.design.joint import constraints, draws, tables
from sobol_dask.design.joint.draws import Draw
from sobol_dask.design.joint.law import Law, packed
from sobol_dask.design.libraries import library_of, quantile_of
from sobol_dask.errors import DefinitionError, SobolDaskError, SobolDaskWarning

_RAREST = 1e-3  # The share of draws that must meet a constraint.
_WEIGHT_HEADINGS = ("weight", "weights")


@dataclass(frozen=True, eq=False)
class Joint:
    """Several values that are drawn together, and share one index.

    The model gets each value as a keyword argument under its own name. Values that have no names
    come as one array, under the name of the input.

    Parameters
    ----------
    source : table, multivariate distribution, or dict of distributions
        A table's rows are drawn whole, as for a posterior or a set of scenarios. It may be a data
        frame, a dict of columns, a list of dicts, an array, an xarray Dataset, or the path of a
        CSV file or a workbook. A column may hold numbers, text, or an array in each row. A
        posterior's dimensions ``chain`` and ``draw`` become the rows.

        A multivariate distribution is one of SciPy's, OpenTURNS' or chaospy's, or a
        ``gaussian_kde``.

        The distributions in a dict are independent but for `constraint`. A dict of nothing but
        lists is a table.
    names : list of str, optional
        The columns to keep; or names for those of an array, or a distribution's variables.
    weights : array or str, optional
        The rows' relative probabilities, or the name of the column that has them.
    constraint : str or callable, optional
        A condition that every draw meets, such as ``"a < b"``. A function takes the values that
        it needs as keyword arguments. The store can keep only text, so with a function the study
        is extended through `Study.create` and the original inputs. At least 1 draw in 1,000 must
        meet it.

        Text may use ``+ - * / ** %``, comparisons, ``and``, ``or``, ``not``, ``abs``, ``sqrt``,
        ``exp``, ``log``, ``log10``, ``sin``, ``cos``, ``tan``, ``min`` and ``max``. Put a name
        with spaces between backticks.

    Examples
    --------
    >>> import sobol_dask as sd
    >>> from scipy import stats
    >>> posterior = {"slope": [1.0, 1.2, 1.4], "offset": [0.3, 0.1, -0.1]}
    >>> bounds = {"low": stats.uniform(0, 1), "high": stats.uniform(0, 1)}
    >>> inputs = {"fit": sd.Joint(posterior), "band": sd.Joint(bounds, constraint="low < high")}
    """

    source: Any
    _: KW_ONLY
    names: Sequence[str] | None = None
    weights: Any = None
    constraint: str | Callable[..., Any] | None = None


@dataclass(frozen=True)
class _Draft:
    """A law before its constraint. `stored` says that its record and arrays are enough."""

    kind: str
    label: str
    members: Sequence[Input]
    draw: Draw
    stored: bool = True
    family: str | None = None
    arrays: Arrays = field(default_factory=dict)
    parts: Sequence[Input] = ()


def is_array(value: object) -> bool:
    """Whether this is a SciPy distribution whose draws are arrays."""
    if quantile_of(value):
        return bool(distributions.shape_of(value))
    return library_of(value) == "scipy" and (hasattr(value, "rvs") or hasattr(value, "resample"))


def define(name: str, value: object) -> Law | None:
    """Give the law of a Joint or an array, or None for any other input."""
    try:
        if isinstance(value, Joint) or is_array(value):
            return _law(name, value if isinstance(value, Joint) else Joint(value))
    except SobolDaskError:
        raise
    except (ValueError, TypeError) as error:
        raise DefinitionError(f"Input {name!r}: {str(error).rstrip('.')}.") from None
    return None


def _law(name: str, joint: Joint) -> Law:
    names, constraint = joint.names, joint.constraint
    if names is not None:
        listed = [] if isinstance(names, str) else list(names)
        if not listed or len(set(listed)) < len(listed) or not all(map(_is_name, listed)):
            raise ValueError(f"names must be a list of different names, not {names!r}")
        names = listed
    if not (constraint is None or isinstance(constraint, str) or callable(constraint)):
        raise TypeError(
            f"constraint must be text such as 'a < b' or a function, not {constraint!r}"
        )
    text = constraints.normalized(constraint) if isinstance(constraint, str) else None
    if _is_distribution(joint.source) or _has_distributions(joint.source):
        if joint.weights is not None:
            raise ValueError("weights are for the rows of a table")
        draft = _from_distributions(name, joint.source, names)
        draft = draft if constraint is None else _constrained(draft, constraint)
    else:
        draft = _from_table(name, joint, names)
    file, content = packed(draft.arrays) if draft.arrays and draft.stored else (None, b"")
    label = draft.label + (f", where {text or 'a function holds'}" if constraint else "")
    spec = {
        "kind": draft.kind,
        "family": draft.family,
        "label": label,
        "constraint": text,
        "stored": draft.stored,
        "file": file,
        "parts": [[part.name, dict(part.spec)] for part in draft.parts],
        "probes": None,
    }
    members = tuple(_member(name, member, draft, label) for member in draft.members)
    law = Law(name, spec, members, {file: content}.__getitem__)
    probes = _probes(law)  # A distribution that fails does so now.
    return law if draft.stored else replace(law, spec=spec | {"probes": probes})


def _is_name(name: object) -> bool:
    return isinstance(name, str) and bool(name)


def _is_distribution(value: object) -> bool:
    return bool(quantile_of(value)) or hasattr(value, "rvs") or is_array(value)


def _has_distributions(source: object) -> bool:
    return isinstance(source, dict) and any(
        isinstance(value, Choice | Seed) or _is_distribution(value) for value in source.values()
    )


def _member(joint: str, member: Input, draft: _Draft, label: str) -> Input:
    if not _is_name(member.name):
        raise ValueError("a column has no name. Name it, or leave it out with names=")
    shape = " × ".join(f"{size:,}" for size in member.shape)
    said = f"{shape} values" if shape else ""
    if member.name != joint:
        said = f"{said or member.spec.get('label') or 'a value'} of {joint!r}"
    spec = {"kind": "member", "joint": joint, "shape": [], "integer": False}
    spec |= {**member.spec, "label": f"{said}: {label}".removeprefix(": ")}
    return Input(member.name, spec, draft.draw)


def _probes(law: Law) -> list[list[float]]:
    """Sum each member's values in fixed draws, and their sizes, to recognise the law by."""
    seeds = np.arange(max(4, min(2**14 // law.width, 256)), dtype=np.uint64)
    codes = law.draw(constraints.uniforms(seeds, 0, law.width))
    terms = codes * constraints.uniforms(seeds, 1, law.width)
    starts = np.cumsum([0, *(member.width for member in law.members[:-1])])
    return [np.add.reduceat(part.sum(axis=0), starts).tolist() for part in (terms, np.abs(terms))]


def _from_table(name: str, joint: Joint, names: Sequence[str] | None) -> _Draft:
    columns, weights = tables.columns_of(joint.source, name, names), joint.weights
    for wanted in (*(names or ()), *([weights] if isinstance(weights, str) else ())):
        if wanted not in columns:
            raise ValueError(f"the table has no column {wanted!r}: it has {list(columns)[:30]}")
    if isinstance(weights, str):
        weights = columns.pop(weights)
    columns = {key: columns[key] for key in names or columns if key in columns}
    unused = [key for key in columns if key.casefold() in _WEIGHT_HEADINGS]
    if unused and weights is None and names is None:
        warnings.warn(
            f"Input {name!r}: the column {unused[0]!r} goes to the model, and all rows are equally "
            f"likely. If it has their probabilities, write weights={unused[0]!r}; if not, list "
            "the columns in names=.",
            SobolDaskWarning,
            stacklevel=2,
        )
    members, codes = tables.encoded(columns)
    odds = tables.checked_weights(weights, len(codes))
    kept = odds > 0
    if joint.constraint is not None:
        kept &= constraints.holds(joint.constraint, members, codes)
    if not kept.any():
        raise ValueError("no row meets the constraint")
    arrays = tables.weighted(codes[kept], odds[kept])
    label = f"one of {kept.sum():,} {'rows' if weights is None else 'weighted rows'}"
    return _Draft("rows", label, members, draws.rows({}, arrays), arrays=arrays)


def _from_distributions(name: str, source: Any, names: Sequence[str] | None) -> _Draft:
    if isinstance(source, Mapping):
        if names is not None:
            raise ValueError("a dict has its own names, so leave names out")
        return _independent(source)
    if library_of(source) in ("openturns", "chaospy"):
        draft = _by_conditionals(name, source)
    elif quantile_of(source):
        draft = _elementwise(name, source)
    else:
        draft = _multivariate(name, source)
    if names is None:
        return draft
    (array,) = draft.members
    if array.shape[:1] != (len(names),):
        raise ValueError(f"its draws have shape {array.shape}, which {len(names)} names do not fit")
    spec = {**array.spec, "shape": list(array.shape[1:])}
    return replace(draft, members=[Input(key, spec) for key in names])


def _independent(source: Mapping[str, Any]) -> _Draft:
    if nested := [
        key for key, value in source.items() if isinstance(value, Joint) or is_array(value)
    ]:
        raise ValueError(f"{nested[0]!r} has several values. To join the two, use groups=")
    parts = [Input.define(key, value) for key, value in source.items()]
    if fixed := [part.name for part in parts if part.kind == "constant"]:
        raise ValueError(f"{fixed[0]!r} is a constant. Put it beside the Joint, not in it")
    members = [
        Input(
            part.name,
            {key: part.spec[key] for key in ("values", "integer", "support") if key in part.spec}
            | {"label": part.describe()}
            | ({"integer": True} if part.kind == "seed" else {}),
        )
        for part in parts
    ]
    stored = all(distributions.rebuild(part.spec) for part in parts if "scipy" in part.spec)
    return _Draft(
        "independent", "drawn together", members, draws.from_parts(parts), stored, parts=parts
    )


def _elementwise(name: str, source: Any) -> _Draft:
    if not (shape := distributions.shape_of(source)):
        raise ValueError("this distribution has one variable, so it needs no sd.Joint")
    recipe = distributions.recipe_of(source)
    draw = draws.from_quantile(quantile_of(source), shape)
    with np.errstate(all="ignore"):
        values = draw(np.full((1, math.prod(shape)), 0.4142))
    if not np.isfinite(values).all():
        raise ValueError(f"its parameters are invalid at position {np.isfinite(values).argmin()}")
    low, high = source.support()
    ends = [float(end) if np.isfinite(end) else None for end in (np.min(low), np.max(high))]
    family = getattr(source, "dist", source)
    discrete = any("iscrete" in base.__name__ for base in type(family).__mro__)
    integer = discrete and bool((values == np.round(values)).all())
    members = [Input(name, {"shape": list(shape), "integer": integer, "support": ends})]
    label = f"independent, {recipe['name'] if recipe else type(family).__name__}"
    if not recipe:
        return _Draft("elementwise", label, members, draw, stored=False)
    return _Draft("elementwise", label, members, draw, True, recipe["name"], recipe["parameters"])


def _multivariate(name: str, source: Any) -> _Draft:
    from scipy import stats

    family = type(source).__name__.removesuffix("_frozen")
    if family.endswith("_gen"):
        raise ValueError(f"call stats.{family.removesuffix('_gen')}(...) with its parameters")
    ours = type(source).__module__.startswith("scipy.")
    if ours and family == "multivariate_normal":
        arrays = {"mean": np.asarray(source.mean, float), "cov": np.asarray(source.cov, float)}
        members = [Input(name, {"shape": [source.dim]})]
        return _Draft("normal", family, members, draws.normal({}, arrays), arrays=arrays)
    example = draws.one_draw(source, np.random.default_rng(0))
    if example.dtype.kind not in "iuf":
        raise TypeError(f"its draws are {example.dtype}, not real numbers")
    members = [Input(name, {"shape": list(example.shape), "integer": example.dtype.kind != "f"})]
    draw, keys = draws.from_sampler(source), draws.SAMPLED.get(family, ())
    known = ours and hasattr(stats, family) and keys and all(hasattr(source, key) for key in keys)
    arrays = {key: np.asarray(getattr(source, key)) for key in keys if known}
    return _Draft("sampled", family, members, draw, bool(known), family, arrays)


def _by_conditionals(name: str, source: Any) -> _Draft:
    """Draw each variable given those before it, as OpenTURNS and chaospy can."""
    if library_of(source) == "chaospy":
        whole = np.array([part.interpret_as_integer for part in source], dtype=bool)

        def draw(unit: Floats) -> Floats:
            values = source.inv(unit.T).T
            return np.where(whole, np.round(values), values)

    else:
        whole = np.full(source.getDimension(), source.isIntegral())

        def draw(unit: Floats) -> Floats:
            return np.array([source.computeSequentialConditionalQuantile(u) for u in unit.tolist()])

    members = [Input(name, {"shape": [len(whole)], "integer": bool(whole.all())})]
    return _Draft("conditional", distributions.label_of(source, None), members, draw, stored=False)


def _constrained(draft: _Draft, constraint: constraints.Constraint) -> _Draft:
    width, met, tried = sum(member.width for member in draft.members), 0, 0
    while met < 10:  # Enough to know that drawing again will end.
        if tried >= 10 / _RAREST:
            raise ValueError(
                f"the constraint holds in {met} of {tried:,} draws. Narrow the distributions. An "
                "equality never holds: compute one value from the others in the model instead"
            )
        seeds = np.arange(tried, tried := tried + 250, dtype=np.uint64)
        codes = draft.draw(constraints.uniforms(seeds, 0, width))
        met += int(constraints.holds(constraint, draft.members, codes).sum())
    draw = constraints.applied(draft.draw, constraint, draft.members)
    return replace(draft, draw=draw, stored=draft.stored and isinstance(constraint, str))
