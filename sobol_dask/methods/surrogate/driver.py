"""The order of work in a surrogate analysis.

1. One read gives each coordinate's mean and variance. If every sample has the arms, that read is
   pick-freeze, whose estimates are blended in at the end.
2. A sketch of the first samples gives each fold's surrogate.
3. A few strips at a time, those samples give the loadings, and all samples the terms.

Each step is finished before the next reads its tiles. Tiles that waited would pile up in memory.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from operator import attrgetter
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from threadpoolctl import threadpool_limits

from sobol_dask.arrays import Arrays, Floats, add
from sobol_dask.engine import tiles
from sobol_dask.engine.metric import Metric
from sobol_dask.engine.outputs import WeightedOutput
from sobol_dask.engine.preparation import JOINT, NotFinite, Prepared
from sobol_dask.engine.scheduling import Scheduler, task, tree
from sobol_dask.engine.windows import Summed
from sobol_dask.engine.writing import Writer
from sobol_dask.methods import assembly, inference
from sobol_dask.methods.linearized import Linearized
from sobol_dask.methods.measures import Estimates, Spread
from sobol_dask.methods.pick_freeze import arms, formulas, reduction
from sobol_dask.methods.pick_freeze.formulas import Estimator
from sobol_dask.methods.surrogate import effects, folds, frames, generalized, inputs, passes
from sobol_dask.methods.surrogate.bracket import FEWEST_PAIRED, Setting
from sobol_dask.methods.surrogate.control import KNOWN, R, V
from sobol_dask.methods.surrogate.folds import Scheme
from sobol_dask.result import Result

WIDEST = 8192
BATCH_LOADINGS = 2**24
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
    reads = _first_reads(prepared, scheme)
    (shared,) = _ready(prepared.scheduler, [task("scheme", _same, value=scheme)])
    setting = Setting(
        space, runs.n, scheme.paired, np.zeros(measures.rows), lost, prepared.options.confidence
    )
    found = {
        x.output.name: _Work(prepared, scheme, shared, x).finish(setting, writer) for x in reads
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


def _by_window(prepared: Prepared, read: "_FirstRead", found: "_Found") -> list[Estimates]:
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


@dataclass(frozen=True, eq=False)
class _FirstRead:
    """One output's strips, with a frame for each. `rivals` give a strip's pick-freeze indices."""

    output: WeightedOutput
    strips: Sequence[tiles.Strip]
    frames: Sequence[Delayed]
    variance: float
    rival: Linearized | None = None
    rivals: Sequence[Delayed] = ()
    window_rivals: Callable[[], Iterable[Linearized]] = tuple


def _first_reads(prepared: Prepared, scheme: Scheme) -> list[_FirstRead]:
    space = scheme.space
    widest = min(WIDEST, max(256, 2**19 // space.measures.rows))
    if space.pairing and scheme.paired == scheme.n:
        estimator = formulas.estimator("auto", space.pairing, prepared.runs.sampler.independent)
        return _by_pick_freeze(prepared, estimator, widest)
    reads = []
    for output in prepared.outputs:
        strips = _strips(prepared, scheme, output, widest)
        spreads = [
            task(
                "spread",
                frames.spread,
                tree("pool", frames.pooled, x.map("moments", frames.moments)),
                dtype=output.array.dtype,
            )
            for x in strips
        ]
        spreads = _ready(prepared.scheduler, spreads)
        parts = [
            task("variance", _variance, x, strip.metric)
            for x, strip in zip(spreads, strips, strict=True)
        ]
        variance = sum(prepared.scheduler.compute(parts))
        reads.append(
            _FirstRead(
                output,
                strips,
                _ready(prepared.scheduler, _frames(output, strips, spreads)),
                variance,
            )
        )
    prepared.check_range(read.variance for read in reads)
    return reads


def _by_pick_freeze(prepared: Prepared, estimator: Estimator, widest: int) -> list[_FirstRead]:
    scheduler, plans = prepared.scheduler, reduction.plans(prepared, estimator, widest)
    summaries = [reduction.summary(estimator, plan) for plan in plans]
    each = [_frames(plan.output, plan.strips, plan.spreads) for plan in plans]
    kept = [plan.sums + plan.spreads for plan in plans if len(plan.strips) == 1]
    summaries, each, kept = scheduler.persist([summaries, each, kept])
    reduction.check(prepared, summaries := scheduler.compute(summaries))
    reads = []
    for plan, summary, own in zip(plans, summaries, each, strict=True):
        rival = reduction.linearize(prepared, estimator, plan, summary)
        gain = generalized.gain(prepared, rival)
        constants = {"estimator": estimator, "sampler": prepared.runs.sampler, "gain": gain}
        # The sums of many strips are too large to keep, and are made again in their turn.
        sums = [kept.pop(0)] if len(plan.strips) == 1 else zip(plan.sums, plan.spreads, strict=True)
        rivals = [task("pick-freeze", passes.rival, *both, **constants) for both in sums]
        variance = summary.signal if rival.variance > 0 else 0.0
        windows = partial(reduction.windows, prepared, estimator, summary)
        reads.append(_FirstRead(plan.output, plan.strips, own, variance, rival, rivals, windows))
    return reads


def _strips(
    prepared: Prepared, scheme: Scheme, output: WeightedOutput, widest: int
) -> list[tiles.Strip]:
    """Strips whose tiles have every arm for the paired samples, and then arm A alone."""
    pairing, paired, regular = (
        scheme.space.pairing,
        scheme.paired,
        prepared.options.target is not None,
    )
    first = pairing.a if pairing else 0
    arrays = [output.array[:, :paired], output.array[first : first + 1, paired:]]
    head, *rest = (
        tiles.strips(replace(output, array=x), widest=widest, regular=regular)
        for x in arrays
        if x.size
    )
    return (
        [one.followed_by(other) for one, other in zip(head, *rest, strict=True)] if rest else head
    )


def _frames(
    output: WeightedOutput, strips: Sequence[tiles.Strip], spreads: Sequence[Delayed]
) -> list[Delayed]:
    return [
        task(
            "frame",
            frames.Frame.of,
            spread,
            strip.metric,
            unit_variance=output.weights.unit_variance,
        )
        for strip, spread in zip(strips, spreads, strict=True)
    ]


@np.errstate(all="ignore")
def _variance(spread: Spread, metric: Metric) -> float:
    finite = np.isfinite(spread.mean + spread.variance)
    if not finite[metric.counted].all():
        return np.nan
    return float(metric.diagonal @ np.where(finite & ~spread.constant, spread.variance, 0.0))


@dataclass(frozen=True, eq=False)
class _Found:
    setting: Setting
    terms: Floats
    strips: list[Arrays]
    effects: xr.Dataset | None
    stretches: Summed | None


@dataclass(frozen=True, eq=False)
class _Work:
    """Steps 2 and 3 for one output. `shared` is the scheme, as a task that workers hold once."""

    prepared: Prepared
    scheme: Scheme
    shared: Delayed
    read: _FirstRead

    def finish(self, setting: Setting, writer: Writer) -> _Found:
        scheduler, read, output = self.prepared.scheduler, self.read, self.read.output
        surrogates = self._surrogates()
        wanted = self.prepared.options.per_coordinate is not False
        deliver = writer.open(output, read.strips) if wanted else None
        assert self.prepared.inputs is not None
        size = output.size if read.variance and (wanted or output.size == 1) else 2**62
        about = {"space": setting.space, "design": self.prepared.inputs.design, "size": size}
        guess, chosen = scheduler.compute(
            [
                task("guess", passes.guess, surrogates),
                task("levels", effects.leading, surrogates, **about),
            ]
        )
        setting = replace(setting, guess=guess)
        (components,) = _ready(
            scheduler, [task("main-effects", effects.components, surrogates, chosen=chosen)]
        )
        terms: Any = 0.0
        stretches: Summed | None = None
        delivered: list[Arrays] = []
        curves: list[Floats] = []
        for batch in self._batches():
            loadings = _ready(scheduler, [self._loadings(at, surrogates) for at in batch])
            brackets, summed = self._batch(batch, surrogates, loadings, setting)
            arrays = [
                deliver(
                    read.strips[at],
                    task(
                        "per-coordinate",
                        passes.per_coordinate,
                        x,
                        read.frames[at],
                        *read.rivals[at : at + 1],
                    ),
                )
                for at, x in zip(batch, brackets, strict=True)
                if deliver
            ]
            own = [
                task("main-effects", effects.of_strip, components, x, read.frames[at])
                for at, x in zip(batch, loadings, strict=True)
                if chosen
            ]
            (more, stretched), *rest = scheduler.compute(_culled([summed, *arrays, *own]))
            stretches = stretched and Summed.added(stretched, *filter(None, [stretches]))
            terms, delivered, curves = (
                terms + more,
                delivered + rest[: len(arrays)],
                curves + rest[len(arrays) :],
            )
        if not np.isfinite(terms).all():
            raise NotFinite
        regions = [strip.region for strip in read.strips]
        labelled = effects.labelled(output, chosen, regions, curves) if chosen else None
        # A matrix of weights can cancel all that varies, and leave only its own rounding.
        varies = terms[KNOWN, V].mean() > 1e-24 * read.variance > 0
        return _Found(setting, terms * varies, delivered, labelled, stretches)

    def _batch(
        self, batch: range, surrogates: Delayed, loadings: Sequence[Delayed], setting: Setting
    ) -> tuple[list[Delayed], Delayed]:
        """The bracket of each strip's coordinates, and their generalized terms added up."""
        unit_variance = self.read.output.weights.unit_variance
        detailed = unit_variance or self.prepared.options.per_coordinate is not False
        summed = [
            self._joined(
                at,
                passes.terms,
                surrogates,
                own,
                per_coordinate=detailed,
                windows=self.read.output.windows,
                region=self.read.strips[at].region,
            )
            for at, own in zip(batch, loadings, strict=True)
        ]
        brackets = [task("bracket", passes.bracket_of, one, setting=setting) for one in summed]
        if unit_variance:
            brackets = _ready(self.prepared.scheduler, brackets)
            summed = [
                self._joined(at, passes.unit_variance_terms, surrogates, own, found)
                for at, own, found in zip(batch, loadings, brackets, strict=True)
            ]
        parts = [task("per-sample", attrgetter("per_sample", "per_stretch"), one) for one in summed]
        return brackets, tree("add-strips", _add_strips, parts)

    def _surrogates(self) -> Delayed:
        output, scheduler, parts = self.read.output, self.prepared.scheduler, []
        variance = output.size if output.weights.unit_variance else self.read.variance or 1.0
        for at, strip in enumerate(self.read.strips):
            about = {"region": strip.region, "shape": output.shape, "variance": variance}
            own = list(self._each_tile(at, passes.sketch, fitted=True, **about))
            parts.append(task("join-sketch", np.concatenate, own))
        sketch = tree("add-sketches", add, parts)
        fits = [
            task("fit", passes.fit, self.shared, sketch, fold=k) for k in range(self.scheme.folds)
        ]
        (surrogates,) = _ready(scheduler, [task("surrogates", list, fits)])
        if not scheduler.compute(task("finite", all, surrogates)):
            raise NotFinite
        return surrogates

    def _batches(self) -> Iterator[range]:
        """As many strips at a time as leave their loadings and their sums small."""
        strips, rows = self.read.strips, self.scheme.space.measures.rows
        depth = self.scheme.folds * folds.MOST_COMPONENTS + 20 * rows
        size = max(2, BATCH_LOADINGS // (depth * int(np.prod(strips[0].shape))))
        return (range(at, min(at + size, len(strips))) for at in range(0, len(strips), size))

    def _loadings(self, at: int, surrogates: Delayed) -> Delayed:
        parts = list(self._each_tile(at, passes.loadings, surrogates, fitted=True))
        return tree("add-loadings", passes.add_loadings, parts)

    def _joined(self, at: int, function: Callable[..., Any], *tasks: Any, **more: Any) -> Delayed:
        return tree("join", passes.join, list(self._each_tile(at, function, *tasks, **more)))

    def _each_tile(
        self, at: int, function: Callable[..., Any], *tasks: Any, fitted: bool = False, **more: Any
    ) -> Iterator[Delayed]:
        """With `fitted`, only the tiles that have a run to fit on."""
        name, strip = f"surrogate-{function.__name__.replace('_', '-')}", self.read.strips[at]
        for tile, samples in zip(strip.loaders, strip.samples, strict=True):
            runs = self.scheme.runs_in(samples)
            if not fitted or runs.stop > runs.start:
                frame = self.read.frames[at]
                yield task(
                    name, function, tile, self.shared, frame, *tasks, start=samples.start, **more
                )


def _add_strips(*parts: tuple[Floats, Summed | None]) -> tuple[Floats, Summed | None]:
    terms, stretches = zip(*parts, strict=True)
    return add(*terms), stretches[0] and Summed.added(*stretches)


def _joint(
    prepared: Prepared,
    reads: Sequence[_FirstRead],
    found: Mapping[str, _Found],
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


def _ready(scheduler: Scheduler, tasks: list[Delayed]) -> list[Delayed]:
    """Compute tasks, leave their results with the workers, and wait."""
    return scheduler.persist(_culled(tasks))


def _culled(tasks: list[Delayed]) -> list[Delayed]:
    """Each task drags along the graph of the whole output, of which a batch needs little."""
    return list(dask.optimize(*tasks))


def _same(value: Any) -> Any:
    return value
