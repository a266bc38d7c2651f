"""The reads of one output that fit its surrogates, and then hold its runs against them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from sobol_dask.arrays import Arrays, Floats, add
from sobol_dask.engine.preparation import NotFinite, Prepared
from sobol_dask.engine.scheduling import culled, task, tree
from sobol_dask.engine.windows import Summed
from sobol_dask.engine.writing import Writer
from sobol_dask.methods.surrogate import effects, folds, passes
from sobol_dask.methods.surrogate.bracket import Setting
from sobol_dask.methods.surrogate.control import KNOWN, V
from sobol_dask.methods.surrogate.first_read import FirstRead
from sobol_dask.methods.surrogate.folds import Scheme

BATCH_LOADINGS = 2**24


@dataclass(frozen=True, eq=False)
class Found:
    setting: Setting
    terms: Floats
    strips: list[Arrays]
    effects: xr.Dataset | None
    stretches: Summed | None


@dataclass(frozen=True, eq=False)
class LaterReads:
    """`shared` is the scheme, as a task that workers hold once."""

    prepared: Prepared
    scheme: Scheme
    shared: Delayed
    read: FirstRead

    def finish(self, setting: Setting, writer: Writer) -> Found:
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
        (components,) = scheduler.keep(
            [task("main-effects", effects.components, surrogates, chosen=chosen)]
        )
        terms: Any = 0.0
        stretches: Summed | None = None
        delivered: list[Arrays] = []
        curves: list[Floats] = []
        for batch in self._batches():
            loadings = scheduler.keep([self._loadings(at, surrogates) for at in batch])
            brackets, summed = self._batch(batch, surrogates, loadings, setting)
            arrays = [
                deliver(
                    read.strips[at],
                    task(
                        "per-coordinate",
                        passes.per_coordinate,
                        x,
                        read.scalings[at],
                        *read.rivals[at : at + 1],
                    ),
                )
                for at, x in zip(batch, brackets, strict=True)
                if deliver
            ]
            own = [
                task("main-effects", effects.of_strip, components, x, read.scalings[at])
                for at, x in zip(batch, loadings, strict=True)
                if chosen
            ]
            (more, stretched), *rest = scheduler.compute(culled([summed, *arrays, *own]))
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
        return Found(setting, terms * varies, delivered, labelled, stretches)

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
            brackets = self.prepared.scheduler.keep(brackets)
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
        (surrogates,) = scheduler.keep([task("surrogates", list, fits)])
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
                scaling = self.read.scalings[at]
                yield task(
                    name, function, tile, self.shared, scaling, *tasks, start=samples.start, **more
                )


def _add_strips(*parts: tuple[Floats, Summed | None]) -> tuple[Floats, Summed | None]:
    terms, stretches = zip(*parts, strict=True)
    return add(*terms), stretches[0] and Summed.added(*stretches)
