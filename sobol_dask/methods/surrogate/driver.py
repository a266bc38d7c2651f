"""The order of work in a surrogate analysis.

1. One read gives each coordinate's mean and variance. If every sample has the arms, that read is
   pick-freeze, whose estimates are blended in at the end.
2. A sketch of the first samples gives each fold's surrogate.
3. A few strips at a time, those samples give the loadings, and all samples the terms.

Each step is finished before the next reads its tiles. Tiles that waited would pile up in memory.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from sobol_dask.engine.preparation import JOINT, Prepared
from sobol_dask.engine.scheduling import Scheduler, task
from sobol_dask.methods import assembly, inference
from sobol_dask.methods.measures import Estimates
from sobol_dask.methods.pick_freeze import arms
from sobol_dask.methods.surrogate import generalized, inputs
from sobol_dask.methods.surrogate.bracket import FEWEST_PAIRED, Setting
from sobol_dask.methods.surrogate.control import KNOWN, R, V
from sobol_dask.methods.surrogate.first_read import FirstRead, first_reads
from sobol_dask.methods.surrogate.folds import Scheme
from sobol_dask.methods.surrogate.later_reads import Found, LaterReads
from sobol_dask.result import Result

LOADED_VALUES = 2**23  # Outputs up to this size are read once, and kept in memory meanwhile.
_KINDS = 3  # Of terms, in most analyses.
_ASYMPTOTIC = "asymptotic, from held-out residuals"


def analyze(prepared: Prepared) -> Result:
    """Estimate every index of every output."""
    # The matrices are small and the folds run side by side, so threads in BLAS only contend.
    with threadpool_limits(1, "blas"):
        return _analyze(prepared)


def _analyze(prepared: Prepared) -> Result:
    prepared, runs = _loaded(prepared), prepared.runs
    scheme, lost, notes = _scheme(prepared)
    space, measures = scheme.space, scheme.space.measures
    prepared, attrs = prepared.with_windows(_KINDS * (measures.rows + 2)), _attrs(prepared, scheme)
    writer = assembly.writer_for(prepared, measures, attrs | {"interval_method": _ASYMPTOTIC})
    reads = first_reads(prepared, scheme)
    (shared,) = prepared.scheduler.keep([task("scheme", _same, value=scheme)])
    setting = Setting(
        space, runs.n, scheme.paired, np.zeros(measures.rows), lost, prepared.options.confidence
    )
    found = {
        x.output.name: LaterReads(prepared, scheme, shared, x).finish(setting, writer)
        for x in reads
    }
    estimates = {}
    for (name, one), read in zip(found.items(), reads, strict=True):
        estimates[name] = generalized.estimates(prepared, one.setting, one.terms, read.rival)
        if not read.output.weights.unit_variance and read.rival is None:
            estimates[name] = replace(estimates[name], variance=read.variance)
        energy = one.terms[KNOWN, R] + 0.5 * one.terms[KNOWN, V].mean()
        notes += inference.cautions(name, energy if read.rival is None else read.rival.energy)
    if prepared.options.joint:
        estimates[JOINT] = _joint(prepared, reads, found, estimates)
    return assembly.assemble(
        prepared,
        measures,
        estimates,
        attrs,
        notes=notes,
        writer=writer,
        strips=[one.strips for one in found.values()],
        main_effects={name: one.effects for name, one in found.items() if one.effects is not None},
        by_window={x.output.name: _by_window(prepared, x, found[x.output.name]) for x in reads},
    )


def _by_window(prepared: Prepared, read: FirstRead, found: Found) -> list[Estimates]:
    windows = () if found.stretches is None else found.stretches.by_window()
    rivals = read.window_rivals() if read.rival else repeat(None)
    return [
        generalized.estimates(prepared, found.setting, terms, rival)
        for terms, rival in zip(windows, rivals, strict=False)
    ]


def _attrs(prepared: Prepared, scheme: Scheme) -> dict[str, Any]:
    how = inference.interval_method(prepared, _ASYMPTOTIC)
    rest = "bounds on what it misses"
    if scheme.paired == scheme.n:
        rest = "pick-freeze on what it misses"
    elif scheme.paired >= FEWEST_PAIRED:
        rest = f"pick-freeze on what it misses, from {scheme.paired:,} paired samples"
    if scheme.space.draws:
        how += f"; with the error of a law that rests on {scheme.space.draws:,} draws"
    attrs = assembly.describe(prepared, f"cross-fitted surrogate, and {rest}", how)
    attrs["paired"] = scheme.paired
    return attrs | ({} if scheme.space.correlation is None else {"dependence": "Gaussian copula"})


def _loaded(prepared: Prepared) -> Prepared:
    outputs = prepared.outputs
    if not any(x.lazy for x in outputs) or sum(x.array.size for x in outputs) > LOADED_VALUES:
        return prepared
    arrays = prepared.scheduler.load([output.array.data for output in outputs])
    loaded = tuple(
        replace(x, array=x.array.copy(data=y)) for x, y in zip(outputs, arrays, strict=True)
    )
    return replace(prepared, outputs=loaded, scheduler=Scheduler.for_arrays(arrays, None))


def _scheme(prepared: Prepared) -> tuple[Scheme, float, list[str]]:
    """Also give the share of samples that were lost for their inputs, and notes on that."""
    runs = prepared.runs
    space, points, uneven = inputs.describe(prepared)
    paired = int(np.logical_and.accumulate(runs.paired).sum()) if space.pairing else 0
    notes, lost, names = [], 0.0, ", ".join(map(repr, uneven))
    if space.pairing and paired == runs.n:
        notes += arms.failure_notes(prepared, space.pairing)
    if uneven and paired == runs.n:
        space, points = inputs.without_functions(space, points)
        notes.append(
            f"The samples that are left do not cover {names} evenly. A surrogate would stand in "
            "for the model where it has no runs, so none was fitted."
        )
    elif uneven:
        lost = max(uneven.values())
        notes.append(
            f"The missing runs, about {lost:.0%} of all, cluster in {names}. The surrogate "
            "stands in for the model there, and no run can check it. The intervals are widened for "
            "that, on the assumption that the output there is of its usual size."
        )
    return Scheme.of(space, points, paired, shuffle=runs.sampler.name is None), lost, notes


def _joint(
    prepared: Prepared,
    reads: Sequence[FirstRead],
    found: Mapping[str, Found],
    estimates: Mapping[str, Estimates],
) -> Estimates:
    names, scales = inference.joined(prepared, {name: x.variance for name, x in estimates.items()})
    if not estimates[names[0]].variance > 0:
        return estimates[names[0]]
    parts = [found[name] for name in names]
    setting, terms = generalized.joint([x.setting for x in parts], [x.terms for x in parts], scales)
    rivals = {read.output.name: read.rival for read in reads if read.rival}
    rival = inference.joint_of(prepared, rivals) if rivals else None
    return generalized.estimates(prepared, setting, terms, rival)


def _same(value: Any) -> Any:
    return value
