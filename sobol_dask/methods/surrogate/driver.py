"""The order of work in a surrogate analysis.

1. `auto` reads the outputs, which also gives each coordinate's mean and variance.
2. A sketch of the first samples chooses each fold's products.
3. A few strips at a time, those samples give the coefficients, and all samples the terms.

Each step is finished before the next reads its tiles. Tiles that waited would pile up in memory.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from operator import attrgetter
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from sobol_dask.arrays import Arrays, Floats, add
from sobol_dask.design.sampling import Sampler
from sobol_dask.engine.preparation import Prepared
from sobol_dask.engine.scheduling import Scheduler, task, tree
from sobol_dask.engine.writing import Writer
from sobol_dask.methods import assembly, bootstrap, inference, intervals
from sobol_dask.methods.linearized import Linearized
from sobol_dask.methods.pick_freeze import arms, formulas, reduction
from sobol_dask.methods.pick_freeze.formulas import Estimator
from sobol_dask.methods.surrogate import blending, control, folds, inputs, passes
from sobol_dask.methods.surrogate.families import Cells
from sobol_dask.methods.surrogate.folds import Scheme
from sobol_dask.result import Result

METHOD = "cross-fitted polynomial surrogate as a control variate, blended with auto"
INTERVAL_METHOD = "asymptotic, from held-out residuals"
WIDEST = 2048
BATCH_COEFFICIENTS = 2**24


def analyze(prepared: Prepared) -> Result:
    """Estimate every index of every output."""
    runs, scheduler = prepared.runs, prepared.scheduler
    scheme, cells, notes = inputs.describe(runs, *prepared.inputs)
    estimator = formulas.estimator("auto", scheme.pairing, runs.sampler.independent)
    measures = arms.measures_of(prepared, scheme.pairing)
    attrs = assembly.describe(
        prepared, METHOD, inference.interval_method(prepared, INTERVAL_METHOD)
    )
    how = intervals.coordinate_method_name(runs.sampler)
    writer = assembly.writer_for(prepared, measures, attrs | {"interval_method": how})
    plans = reduction.plans(prepared, estimator, WIDEST)
    summaries, frames = scheduler.persist(
        [
            [reduction.summary(estimator, plan) for plan in plans],
            [_frames(estimator, plan) for plan in plans],
        ]
    )
    reduction.check(prepared, summaries := scheduler.compute(summaries))
    finished = []
    for plan, summary, own_frames in zip(plans, summaries, frames, strict=True):
        auto = reduction.linearize(prepared, estimator, plan, summary)
        work = _Work.of(prepared, estimator, plan, own_frames, scheme, cells)
        finished.append(work.finish(auto, writer))
    found, strips, explained = zip(*finished, strict=True)
    # Blended influences already allow for the sampler, so they must be read as independent.
    estimates, cautions = inference.infer(prepared, measures, found, Sampler(None))
    for name, share in zip(estimates, explained, strict=False):
        estimates[name] = replace(estimates[name], extra={"surrogate_r2": share})
    notes = [*arms.failure_notes(prepared, scheme.pairing), *notes, *cautions]
    return assembly.assemble(
        prepared, measures, estimates, attrs, notes=notes, writer=writer, strips=strips
    )


def _frames(estimator: Estimator, plan: reduction.Summation) -> list[Delayed]:
    constants = {
        "estimator": estimator,
        "dtype": plan.output.array.dtype,
        "unit_variance": plan.output.weights.unit_variance,
    }
    return [
        task("frame", passes.frame, summed, guess, strip.metric, **constants)
        for strip, guess, summed in zip(plan.strips, plan.guesses, plan.sums, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _Work:
    """Steps 2 and 3 for one output. Strips go by their position in the plan.

    `shared` is the scheme and `rows` has each tile's samples, as tasks that workers hold once.
    """

    prepared: Prepared
    estimator: Estimator
    plan: reduction.Summation
    frames: Sequence[Delayed]
    scheme: Scheme
    cells: Cells
    shared: Delayed
    rows: Sequence[Delayed]

    @classmethod
    def of(
        cls,
        prepared: Prepared,
        estimator: Estimator,
        plan: reduction.Summation,
        frames: Sequence[Delayed],
        scheme: Scheme,
        cells: Cells,
    ) -> "_Work":
        rows = [
            task("rows", passes.Rows, start=part.start, cells=cells[:, :, part])
            for part in plan.strips[0].samples
        ]
        shared, *rows = _ready(prepared.scheduler, [task("scheme", _same, value=scheme), *rows])
        return cls(prepared, estimator, plan, frames, scheme, cells, shared, rows)

    def finish(self, auto: Linearized, writer: Writer) -> tuple[Linearized, list[Arrays], float]:
        """Return the generalized indices, what `writer` gave, and the variance explained."""
        runs, options = self.prepared.runs, self.prepared.options
        terms, delivered = self._terms(auto, writer)
        if not auto.variance > 0:
            return auto, delivered, np.nan
        own, influences = control.generalized_indices(terms)
        blended = blending.generalized(own, influences, auto, runs.sampler, runs.samples)
        if options.interval == "bootstrap":
            errors = blended.influences - blended.influences.mean(axis=1, keepdims=True)
            replicates = blended.values[:, None] + bootstrap.resampled_means(errors)
            blended = replace(blended, replicates=replicates)
        return blended, delivered, control.explained(terms)

    def _terms(self, auto: Linearized, writer: Writer) -> tuple[Floats, list[Arrays]]:
        scheduler, plan, surrogates = self.prepared.scheduler, self.plan, self._surrogates()
        wanted = self.prepared.options.per_coordinate is not False
        deliver = writer.open(plan.output, plan.strips) if wanted else None
        terms: Floats | float = 0.0
        delivered: list[Arrays] = []
        for batch in self._batches(scheduler.compute(task("size", _products, surrogates))):
            strips, summed = self._batch(batch, surrogates)
            arrays = [
                deliver(plan.strips[at], self._per_coordinate(at, strip, auto))
                for at, strip in zip(batch, strips, strict=True)
                if deliver
            ]
            own_terms, *own_arrays = scheduler.compute(_culled([summed, *arrays]))
            terms += own_terms
            delivered += own_arrays
        return np.asarray(terms), delivered

    def _batch(self, batch: range, surrogates: Delayed) -> tuple[list[Delayed], Delayed]:
        """The terms of each strip, and their generalized terms added up."""
        scheduler, unit_variance = self.prepared.scheduler, self.plan.output.weights.unit_variance
        fits = _ready(scheduler, [self._coefficients(at, surrogates) for at in batch])
        detailed = unit_variance or self.prepared.options.per_coordinate is not False
        summed = strips = [
            self._joined(at, passes.terms, surrogates, fit, per_coordinate=detailed)
            for at, fit in zip(batch, fits, strict=True)
        ]
        if unit_variance:
            strips = _ready(scheduler, strips)
            summed = [
                self._joined(at, passes.unit_variance_terms, surrogates, fit, strip)
                for at, fit, strip in zip(batch, fits, strips, strict=True)
            ]
        parts = [task("per-sample", attrgetter("per_sample"), one) for one in summed]
        return strips, tree("add-strips", add, parts)

    def _surrogates(self) -> Delayed:
        shape = self.plan.output.shape
        parts = []
        for at, strip in enumerate(self.plan.strips):
            tiles = self._each_fitted_tile(at, passes.sketch, region=strip.region, shape=shape)
            parts.append(task("join-sketch", np.concatenate, tiles))
        sketch = tree("add-sketches", add, parts)
        cells = task("cells", _same, value=self.cells[:, :, : self.scheme.fitted])
        chosen = [
            task("choose-products", folds.choose, self.shared, cells, sketch, fold=fold)
            for fold in range(folds.FOLDS)
        ]
        return _ready(self.prepared.scheduler, [task("surrogates", list, chosen)])[0]

    def _batches(self, products: int) -> Iterator[range]:
        """As many strips at a time as leave their coefficients small."""
        strips = self.plan.strips
        size = max(1, BATCH_COEFFICIENTS // (products * int(np.prod(strips[0].shape))))
        return (range(at, min(at + size, len(strips))) for at in range(0, len(strips), size))

    def _coefficients(self, at: int, surrogates: Delayed) -> Delayed:
        parts = self._each_fitted_tile(at, passes.moments, surrogates)
        moments = tree("add-moments", passes.add_moments, parts)
        return task("coefficients", folds.coefficients, surrogates, moments)

    def _per_coordinate(self, at: int, strip: Delayed, auto: Linearized) -> Delayed:
        runs, plan = self.prepared.runs, self.plan
        constants = {
            "estimator": self.estimator,
            "dtype": plan.output.array.dtype,
            "sampler": runs.sampler,
            "measures": arms.measures_of(self.prepared, self.scheme.pairing),
            "gain": blending.gain_of(auto, runs.sampler, runs.samples),
            "confidence": self.prepared.options.confidence,
        }
        tasks = strip, plan.sums[at], plan.guesses[at]
        return task("per-coordinate", passes.per_coordinate, *tasks, **constants)

    def _joined(self, at: int, function: Callable[..., Any], *tasks: Any, **more: Any) -> Delayed:
        return tree("join", passes.join, list(self._each_tile(at, function, *tasks, **more)))

    def _each_fitted_tile(
        self, at: int, function: Callable[..., Any], *tasks: Any, **more: Any
    ) -> list[Delayed]:
        count = sum(part.start < self.scheme.fitted for part in self.plan.strips[at].samples)
        return list(islice(self._each_tile(at, function, *tasks, **more), count))

    def _each_tile(
        self, at: int, function: Callable[..., Any], *tasks: Any, **more: Any
    ) -> Iterator[Delayed]:
        name = f"surrogate-{function.__name__.replace('_', '-')}"
        for tile, rows in zip(self.plan.strips[at].tiles, self.rows, strict=True):
            yield task(name, function, tile, rows, self.shared, self.frames[at], *tasks, **more)


def _ready(scheduler: Scheduler, tasks: list[Delayed]) -> list[Delayed]:
    """Compute tasks, leave their results with the workers, and wait."""
    persisted = scheduler.persist(_culled(tasks))
    scheduler.compute([task("ready", type, one) for one in persisted])
    return persisted


def _culled(tasks: list[Delayed]) -> list[Delayed]:
    """Each task drags along the graph of the whole output, of which a batch needs little."""
    return list(dask.optimize(*tasks))


def _same(value: Any) -> Any:
    return value


def _products(surrogates: Sequence[folds.Surrogate]) -> int:
    return sum(len(surrogate.degrees) for surrogate in surrogates)
