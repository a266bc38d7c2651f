"""`Study`: a handle on a store, whose methods hand the work to the parts below."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from sobol_dask.design import Input
from sobol_dask.evaluation.driver import evaluate
from sobol_dask.evaluation.options import RunOptions
from sobol_dask.interop import write_pending
from sobol_dask.models.isolated import isolated
from sobol_dask.store import Claim, Location, Snapshot, datasets, verification
from sobol_dask.store.patience import patiently
from sobol_dask.study import analysing, defining, external, planning, precision, replaying, tables

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from distributed import Client

    from sobol_dask.models.command_files import Sources
    from sobol_dask.models.protocol import Model
    from sobol_dask.result import Result

StorePath = str | os.PathLike[str]


class Study:
    """A design and its runs, kept in a zarr store. Get one from `create` or `open`.

    The store is the only state, so every method sees what other processes have done.

    Examples
    --------
    >>> import sobol_dask as sd
    >>> from scipy import stats
    >>> inputs = {"a": stats.uniform(0, 1), "b": stats.norm(0, 1)}
    >>> study = sd.Study.create("example.zarr", inputs, n=256, seed=0)
    >>> study.run(lambda a, b: [a, a + b], coords={"time": [0.0, 1.0]})
    1,024 done, 0 failed, 0 pending
    >>> study.analyze().per_coordinate["y"].first_order.dims
    ('input', 'time')
    """

    def __init__(self, location: Location, inputs: Iterable[Input] = ()) -> None:
        self._location = location
        # A distribution that SciPy cannot rebuild by name is needed alive to draw more samples.
        self._live = {item.name: item for item in inputs}

    @classmethod
    def create(
        cls,
        store: StorePath,
        inputs: Any,
        n: int,
        *,
        seed: int | None = None,
        sampler: str = "sobol",
        groups: Mapping[str, Iterable[str]] | None = None,
        subsets: Iterable[Iterable[str]] | None = None,
        second_order: bool = False,
        paired: int | None = None,
        correlation: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Study:
        """Create a study, or resume the stored one if it has this definition. Nothing is run.

        Parameters
        ----------
        store : path or URL
            A new or empty folder, or an ``s3://`` URL. It is never overwritten.
        inputs : dict
            For each name a distribution, a list of categories, a `Choice`, a `Joint`, a `Seed` or
            a constant. A SciPy distribution whose draws are arrays is one input. Or a SALib
            problem, or the path of a parameter file.
        n : int
            Base samples, best a power of two. The study makes ``n × arms`` runs.
        seed : int, optional
            By default one is drawn and stored, and a resumed study keeps its own.
        sampler : {"sobol", "random"}
            A scrambled Sobol' sequence, or independent samples.
        groups : dict, optional
            Inputs that share one index, and one arm, in place of their own.
        subsets : list of tuples, optional
            Further sets that get a closed and a total index, at one arm each.
        second_order : bool
            Add the arms for the interaction of every pair, which nearly doubles the runs.
        paired : int, optional
            Only this many first samples get the arms other than A; by default all do. With 0 the
            study is `n` plain runs.
        correlation : dict, labelled matrix or path, optional
            Correlations between the normal scores of continuous inputs, as in
            ``{("a", "b"): 0.6}``; or a labelled DataFrame, or its CSV file. Pairs that are left
            out are 0. The study then has only plain runs.
        storage_options : dict, optional
            Passed to fsspec for a URL. They go to the workers, and never into the store.
        """
        location = Location.of(store, storage_options)
        arms = {"groups": groups, "subsets": subsets, "second_order": second_order}
        drawing = {"seed": seed, "sampler": sampler, "correlation": correlation}
        live = defining.create(location, inputs, n, paired, **drawing, **arms)
        return cls(location, live)

    @classmethod
    def open(cls, store: StorePath, *, storage_options: Mapping[str, Any] | None = None) -> Study:
        """Open a stored study. This runs no code from the store and changes nothing.

        Parameters
        ----------
        store, storage_options
            As in `create`.
        """
        return cls(Snapshot.open(Location.of(store, storage_options)).location)

    @staticmethod
    def exists(store: StorePath, *, storage_options: Mapping[str, Any] | None = None) -> bool:
        """Tell whether there is a study at this path or URL.

        Parameters
        ----------
        store, storage_options
            As in `create`.
        """
        return Snapshot.find(Location.of(store, storage_options)) is not None

    def run(
        self,
        model: Model,
        *,
        vectorized: bool = False,
        coords: Mapping[str, Any] | None = None,
        client: Client | None = None,
        timeout: float | None = None,
        retries: int = 0,
        retry_failed: bool = False,
        progress: bool = True,
        cores: int | None = None,
        memory: int | str | None = None,
        interpolate: bool = False,
        allow_model_change: bool = False,
        stop_early: bool = True,
        workdir: StorePath | None = None,
        isolate: bool = False,
        files: Sources = (),
        repeats: int = 2,
        ragged: bool | str = False,
        keep_missing: bool = False,
    ) -> tables.Status:
        """Make the runs that are missing. A run that fails is recorded, and does not raise.

        Parameters
        ----------
        model : callable
            Takes the inputs as keyword arguments. Returns a number, an array, a pandas or xarray
            object, or a dict of those. It runs in a child process of each worker.
        vectorized : bool
            The model takes 1-D arrays, and returns the runs along the first axis.
        coords : dict, optional
            Labels for each dimension: ``{"time": t}`` or ``{"time": (t, {"units": "s"})}``.
        client : distributed.Client, optional
            By default the active client, or else local worker processes.
        timeout : float, optional
            Seconds after which a run is killed and fails. By default a run may hang for ever.
        retries : int
            Further attempts at a run that fails.
        retry_failed : bool
            Also make the runs that failed in earlier calls.
        progress : bool
            Show runs done, runs failed and time left.
        cores : int, optional
            Cores for each run; by default a `Command`'s own, or 1.
        memory : int or str, optional
            A run that uses more, such as ``"4 GB"``, is killed and fails.
        interpolate : bool
            Map a run's own coordinates linearly onto `coords`, or else onto the pilot's.
        allow_model_change : bool
            Go on although the model differs from the one that made the stored runs.
        stop_early : bool
            Raise when 95% of the first runs fail, or when workers keep dying before any run ends.
        workdir : path, optional
            Where runs get their folders; by default ``<store>.runs``.
        isolate : bool
            Make each run in a fresh folder, as a `Command` does, which is kept if the run fails.
            A function that writes files under fixed names needs this.
        files : list of paths, or dict from a name in the run's folder to a path
            Files and folders to copy into each such folder.
        repeats : int
            Runs to make twice, over the study's whole life, to see that equal inputs give equal
            outputs. A difference is warned of, and stays in the `status`.
        ragged : bool or str
            Keep each run's curves on their own points and to their own end, which becomes an
            output such as ``time_end``. Their points must rise; a bare array's count from 0, and
            the end of dates is in days. A name says along which dimension: by default the one that
            differs among the first runs, or else the one named like a time. See `align`.
        keep_missing : bool
            Keep a run that is NaN in cells where others are not. By default it fails. With
            `ragged`, a curve that is padded with NaN ends at its last value.
        """
        options = {k: v for k, v in locals().items() if k not in ("self", "model")}
        codes = evaluate(self._location, model, RunOptions(**options))
        return patiently(lambda: tables.status(self._snapshot(), codes))

    def run_until(
        self, model: Model, *, half_width: float | None = None, max_runs: int, **options: Any
    ) -> Result:
        """Run and grow the study, until its intervals are narrow enough or its budget is spent.

        A fully paired study doubles `n`. One that was given `paired` chooses at each step between
        more plain runs and more arms. The same call resumes, and a larger budget goes on.

        Parameters
        ----------
        model : callable
            As in `run`.
        half_width : float, optional
            Stop once every generalized interval is at most this far to either side.
        max_runs : int
            The study never grows beyond this many runs in all.
        **options
            Any keywords of `run` and `analyze`.

        Returns
        -------
        Result
            Its ``attrs["stopped"]`` is ``"precision"`` or ``"budget"``.
        """
        return precision.run_until(self._location, self._live, model, half_width, max_runs, options)

    def plan(
        self, model: Model | None = None, *, budget: int | None = None, **options: Any
    ) -> planning.Plan:
        """Show the inputs' ranges and count the runs; with a model, also estimate the cost.

        Parameters
        ----------
        model : callable, optional
            As in `run`. The estimate comes from a few of its runs, which are kept.
        budget : int, optional
            Also give the cost of this many runs.
        **options
            Any keywords of `run`.

        Returns
        -------
        object
            It prints as a table, and has ``runs``, ``pending``, ``seconds_per_run``,
            ``core_hours``, ``store_bytes`` and ``store_files``.
        """
        settings = RunOptions(**options)
        if model is not None:
            evaluate(self._location, model, settings, pilot_only=True)
        return planning.plan(self._snapshot(), settings.cores_for(model), budget)

    def extend(
        self,
        n: int | None = None,
        *,
        subsets: Iterable[Iterable[str]] | None = None,
        second_order: bool | None = None,
        paired: int | None = None,
    ) -> None:
        """Add samples or arms. Every run is kept, and `run` makes the new ones.

        Parameters
        ----------
        n : int, optional
            The new number of base samples.
        subsets, second_order : optional
            To add, as in `create`.
        paired : int, optional
            The new number of samples that have every arm. Without it, a study that was never given
            that number stays fully paired, and any other keeps its number.
        """
        defining.extend(self._location, self._live, n, subsets, second_order, paired)

    def analyze(self, outputs: analysing.Outputs = None, **options: Any) -> Result:
        """Estimate the indices from the stored runs.

        Parameters
        ----------
        outputs : str, list of str or xarray object, optional
            The names of some outputs, or an expression of `outputs`. By default all.
        **options
            Any keywords of `sobol_dask.analyze`.

        Returns
        -------
        Result
        """
        return analysing.analyze(self._snapshot(), outputs, options)

    def convergence(self, outputs: analysing.Outputs = None, **options: Any) -> xr.Dataset:
        """Tabulate the generalized indices and their intervals against `n`, with no new runs.

        Parameters
        ----------
        outputs : str, list of str or xarray object, optional
            The names of some outputs, or an expression of `outputs`. By default all.
        **options
            Any keywords of `sobol_dask.analyze`.

        Returns
        -------
        xarray.Dataset
            What the first 16, 32, 64, ... samples give, and what all do, for `plot_convergence`.
        """
        return analysing.convergence(self._snapshot(), outputs, options)

    def report(self, path: StorePath, **options: Any) -> None:
        """Write one self-contained HTML page.

        Parameters
        ----------
        path : path
            An earlier report there is replaced, and any other file is refused.
        **options
            Any keywords of `sobol_dask.analyze`.
        """
        analysing.report(self._snapshot(), path, options)

    def status(self) -> tables.Status:
        """Count the runs, also while another process makes them.

        Returns
        -------
        object
            It prints as a summary. ``done``, ``failed``, ``pending`` and ``total`` are counts,
            ``reasons`` counts the failures by reason, ``findings`` are doubts about the runs, and
            ``driver`` is who is running. ``usage`` has the runs ``lost`` with their workers, the
            hosts ``set_aside``, and ``paid_seconds``, ``stored_seconds`` and ``useful_share``.
        """
        return tables.status(self._snapshot())

    def failures(self) -> pd.DataFrame:
        """List the failed runs by id, with the reason, detail, duration and inputs of each."""
        return tables.failures(self._snapshot())

    def plot_failures(self, *, ax: Any = None) -> Any:
        """Draw where in each input's range the runs fail, and return the array of axes.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            Where to draw, as in `Result.plot`.
        """
        return analysing.plot_failures(self._snapshot(), ax)

    def replay(
        self,
        model: Model,
        run: str,
        *,
        vectorized: bool = False,
        interpolate: bool = False,
        isolate: bool = False,
        files: Sources = (),
    ) -> Any:
        """Call the model here with one run's inputs, and return its output. Nothing is stored.

        Parameters
        ----------
        model : callable
            It runs in this process, so a debugger can follow it.
        run : str
            An id such as ``"s12a3"``, as `failures` lists them.
        vectorized, interpolate, isolate, files
            As in `Study.run`.
        """
        model = isolated(model, isolate, files)
        return replaying.replay(self._snapshot(), model, run, vectorized, interpolate)

    def verify(self, *, requeue: bool = False) -> list[verification.Damage]:
        """Read the whole store, and list its damaged chunks.

        Parameters
        ----------
        requeue : bool
            Make their runs pending, so that `run` makes them again.

        Returns
        -------
        list
            Each item has ``chunk``, ``problem`` and ``runs``.
        """
        if not requeue:
            return verification.verify(self._snapshot(), requeue=False)
        with Claim(self._location):
            return verification.verify(self._snapshot(), requeue=True)

    def pending(self) -> pd.DataFrame:
        """List the inputs of the runs that are still to make, by run id."""
        return tables.pending(self._snapshot())

    def export_pending(self, path: StorePath) -> None:
        """Write `pending` as CSV, for runs to be made elsewhere.

        Parameters
        ----------
        path : path
            The file to write. Its column ``run`` has the ids that `ingest` needs.
        """
        write_pending(self.pending(), path)

    def ingest(
        self,
        results: Any,
        *,
        coords: Mapping[str, Any] | None = None,
        interpolate: bool = False,
        ragged: bool | str = False,
        keep_missing: bool = False,
    ) -> tables.Status:
        """Store runs that were made elsewhere, in any order and any number of batches.

        A batch with an unknown id, a conflicting duplicate or inputs other than the study's is
        refused, and changes nothing.

        Parameters
        ----------
        results : path, data frame, xarray object or dict
            A table with a column ``run``; an xarray object with that dimension; or a dict from
            each id to what a model would return, with None for a failed run.
        coords, interpolate, ragged, keep_missing
            As in `run`.

        Returns
        -------
        object
            The `status`.
        """
        external.ingest(
            self._location, results, coords, interpolate, ragged=ragged, keep_missing=keep_missing
        )
        return self.status()

    @property
    def samples(self) -> xr.Dataset:
        """The inputs of every run: dimensions (arm, sample), and a variable for each input."""
        return datasets.samples(self._snapshot())

    @property
    def outputs(self) -> xr.Dataset:
        """The outputs, lazily: dimensions (arm, sample, ...), with each run's `status`.

        The status is 0 for pending, 1 for done, 2 for failed, and 3 for an arm of a sample that
        is not `paired`. A run that is not done is NaN.
        """
        return datasets.outputs(self._snapshot())

    @property
    def inputs(self) -> pd.DataFrame:
        """Each input's distribution, with the ends of its real range."""
        return tables.inputs(self._snapshot().design)

    @property
    def provenance(self) -> dict[str, Any]:
        """When, how and with which models the study was made."""
        return tables.provenance(self._snapshot())

    @property
    def n(self) -> int:
        """The number of base samples."""
        return self._snapshot().n

    @property
    def arms(self) -> tuple[str, ...]:
        """The labels of the arms that have runs."""
        return self._snapshot().arms

    @property
    def paired(self) -> int:
        """How many first samples have every arm. The others have arm A only."""
        return self._snapshot().n_paired

    @property
    def seed(self) -> int:
        """The seed of the base samples."""
        return self._snapshot().design.seed

    @property
    def store(self) -> str:
        """The store's absolute path or URL."""
        return self._location.url

    def __repr__(self) -> str:
        snapshot = self._snapshot()
        inputs = [(name, text) for name, text, _ in tables.input_rows(snapshot.design)]
        return f"Study\n{tables.aligned(tables.summary(snapshot))}\n\n{tables.aligned(inputs)}"

    def _repr_html_(self) -> str:
        snapshot = self._snapshot()
        return tables.as_html(snapshot.design, tables.summary(snapshot), "Study")

    def _snapshot(self) -> Snapshot:
        return Snapshot.open(self._location)
