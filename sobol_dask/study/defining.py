"""Create a study, recognise it when it is created again, and extend it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from sobol_dask.design import Design, Input
from sobol_dask.design.checks import whole_number
from sobol_dask.errors import DefinitionError, StoreError, worded
from sobol_dask.interop import as_inputs
from sobol_dask.store import Claim, Location, Snapshot, structure


def define(inputs: Any, **options: Any) -> Design:
    inputs, groups = as_inputs(inputs)
    if groups and options["groups"]:
        raise DefinitionError("The problem has groups of its own, so groups= cannot be given too.")
    options["groups"] = groups or options["groups"]
    return Design.define(inputs, **options)


def create(
    location: Location, inputs: Any, n: int, paired: int | None, **options: Any
) -> tuple[Input, ...]:
    """Create or resume, and return the inputs with their live distributions."""
    design = define(inputs, **options)
    n = design.check_size(n)
    paired = design.check_paired(_checked_paired(paired, n))
    if (stored := Snapshot.find(location)) is None:
        structure.check_vacant(location)
        unit = design.unit_points(n)
        codes = design.codes(unit)  # A distribution that fails does so before there is a store.
        with Claim(location):
            if (stored := Snapshot.find(location)) is None:
                structure.create(location, design, unit, codes, paired)
                return design.inputs
    if options["seed"] is None:
        design = replace(design, seed=stored.design.seed)
    _require_same(design, n, paired, stored)
    return design.inputs


def extend(
    location: Location,
    live: Mapping[str, Input],
    n: int | None,
    subsets: Iterable[Iterable[str]] | None,
    second_order: bool | None,
    paired: int | None = None,
) -> None:
    subsets = list(subsets or ())

    def wanted(stored: Snapshot) -> tuple[Design, int, int | None] | None:
        design = stored.design.extended(subsets=subsets, second_order=second_order)
        size = design.check_size(stored.n if n is None or n in stored.sizes else n)
        if size < stored.n:
            raise DefinitionError(
                f"The study already has n = {stored.n:,}, and never drops runs. To analyse fewer, "
                f"use study.outputs.isel(sample=slice({size}))."
            )
        pairs = stored.paired
        if paired is not None:  # A lower number is an earlier state, so a script can run again.
            pairs = max(design.check_paired(_checked_paired(paired, size)) or 0, stored.n_paired)
        unchanged = size == stored.n and pairs in (stored.paired, stored.n_paired)
        if unchanged and design.arms == stored.design.arms:
            return None
        inputs = tuple(replace(x, live=live.get(x.name, x).live) for x in design.inputs)
        return replace(design, inputs=inputs), size, pairs

    if wanted(Snapshot.open(location)):
        with Claim(location):
            stored = Snapshot.open(location)
            structure.tidy(stored)
            if change := wanted(stored):
                structure.grow(stored, *change)


def _checked_paired(paired: object, n: int) -> int | None:
    if paired is None:
        return None
    if (count := whole_number("paired", paired, least=0)) > n:
        raise DefinitionError(
            f"paired = {count:,} is more than the n = {n:,} samples. Lower it, or raise n."
        )
    return count


def _require_same(design: Design, n: int, paired: int | None, stored: Snapshot) -> None:
    """Accept the stored definition or an earlier state of it, so that a script can run again."""
    url = stored.location.url
    opening = worded("call Study.open", "name the store in place of the study file")
    if differences := design.differences(stored.design):
        raise StoreError(
            f"{url} holds a different study: {'; '.join(differences)}. It is never overwritten. "
            f"Use another store; or, to go on with the stored definition, {opening}."
        )
    grown = stored.design.extended(subsets=design.subsets, second_order=design.second_order)
    pairs = n if paired is None else paired
    more = {
        "n": n if n > stored.n else None,
        "paired": pairs if pairs > stored.n_paired and stored.paired is not None else None,
        "subsets": list(grown.subsets[len(stored.design.subsets) :]),
        "second_order": grown.second_order and not stored.design.second_order,
    }
    if call := ", ".join(f"{key}={value}" for key, value in more.items() if value):
        raise StoreError(
            f"{url} holds this study with n = {stored.n}, and not yet with {call}. To keep its "
            f"runs and add the rest, call Study.open(store).extend({call})."
        )
    if n not in stored.sizes:
        raise StoreError(
            f"{url} holds this study with n = {stored.n}, not n = {n}. Give that n, or use "
            "another store."
        )
