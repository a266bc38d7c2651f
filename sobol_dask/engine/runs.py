"""Which samples may be analysed: a failed, missing or non-finite run never becomes a number."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.arrays import Flags
from sobol_dask.design.arms import DONE, FAILED, NOT_DONE, PENDING, UNPLANNED, run_id
from sobol_dask.design.sampling import Sampler
from sobol_dask.errors import AnalysisError, worded

FEWEST_SAMPLES = 2
_NAMED_RUNS = 5


@dataclass(frozen=True, eq=False)
class Runs:
    """The labels and the status (arm, sample) of the runs behind some outputs."""

    arms: tuple[str, ...]
    subsets: tuple[str, ...]
    samples: NDArray[np.int64]
    status: NDArray[np.int8]
    sampler: Sampler
    seed: int | None

    @classmethod
    def of(cls, outputs: xr.Dataset) -> Self:
        arms = tuple(map(str, outputs["arm"].values))
        sample = outputs["sample"]
        subsets = outputs["subset"].values if "subset" in outputs.coords else [""] * len(arms)
        seed = sample.attrs.get("seed")
        return cls(
            arms,
            tuple(map(str, subsets)),
            sample.values.astype(np.int64),
            _status(outputs),
            Sampler.named(sample.attrs.get("sampler")),
            None if seed is None else int(seed),
        )

    @property
    def n(self) -> int:
        return len(self.samples)

    @property
    def count(self) -> int:
        return int((self.status != UNPLANNED).sum())

    @property
    def paired(self) -> Flags:
        """The samples that have every arm."""
        return (self.status != UNPLANNED).all(axis=0)

    def take(self, kept: Flags) -> Self:
        return replace(self, samples=self.samples[kept], status=self.status[:, kept])

    def named(self, which: Flags) -> str:
        """List the first few of these runs (arm, sample)."""
        found = np.argwhere(which.T)
        names = [
            f"{run_id(arm, self.samples[at])} (sample {self.samples[at]} of arm {self.arms[arm]})"
            for at, arm in found[:_NAMED_RUNS]
        ]
        more = f" and {len(found) - len(names)} more" if len(found) > len(names) else ""
        return ", ".join(names) + more


@dataclass(frozen=True, eq=False)
class Selection:
    """The samples that are kept, and how many are not."""

    kept: Flags
    dropped: int
    unfinished: int
    warnings: tuple[str, ...]
    failed: Flags  # (arm, finished sample)
    failed_samples: NDArray[np.int64]  # The numbers of those that are dropped.


def complete_arms(outputs: xr.Dataset) -> xr.Dataset:
    """Keep the arms that every sample has."""
    complete = (_status(outputs) != UNPLANNED).all(axis=1)
    return outputs if complete.all() else outputs.isel(arm=np.flatnonzero(complete))


def as_far_as_paired(runs: Runs) -> Runs:
    """Take samples for plain runs while they wait for arms that were added later."""
    added = (runs.status == UNPLANNED).any(axis=1)
    waiting = np.logical_or.accumulate((runs.status[added] == PENDING).any(axis=0))
    return replace(
        runs, status=np.where(np.outer(added, waiting), UNPLANNED, runs.status).astype(np.int8)
    )


def select(runs: Runs, *, on_failed: str, partial: bool, not_finite: Flags | None) -> Selection:
    """Choose the samples in which every run is done. `not_finite` fails some that say so."""
    finished = _finished_prefix(runs, partial)
    failed = (runs.status == FAILED) & finished
    if not_finite is not None:
        failed |= not_finite & (runs.status != UNPLANNED)
    dropped = failed.any(axis=0)
    if dropped.any() and on_failed == "raise":
        raise AnalysisError(_refusal(runs, failed, not_finite is not None))
    kept = finished & ~dropped
    if kept.sum() < FEWEST_SAMPLES:
        raise AnalysisError(
            f"Only {kept.sum()} of {runs.n} samples can be used, as {dropped.sum()} have a failed "
            f"run and {(~finished).sum()} are in or after an unfinished one. Indices need at least "
            f"{FEWEST_SAMPLES}, and in practice hundreds. Make more runs."
        )
    warnings = _thinned(runs)
    if dropped.any():
        warnings += (
            f"Dropped {dropped.sum()} of {finished.sum()} samples, in every arm, because of "
            f"failed or non-finite runs: {runs.named(failed)}.",
        )
    return Selection(
        kept,
        int(dropped.sum()),
        int((~finished).sum()),
        warnings,
        failed[:, finished],
        runs.samples[dropped],
    )


def _status(outputs: xr.Dataset) -> NDArray[np.int8]:
    if "status" not in outputs.coords:
        if count := outputs["sample"].attrs.get(NOT_DONE):
            raise AnalysisError(
                f"{count} runs of this study are failed or pending, and the expression has lost "
                "the coordinate that says which. Put it back with "
                "assign_coords(status=study.outputs.status)."
            )
        return np.full((outputs.sizes["arm"], outputs.sizes["sample"]), DONE, dtype=np.int8)
    status = outputs["status"]
    if set(status.dims) != {"arm", "sample"} or not np.isin(status, range(UNPLANNED + 1)).all():
        raise AnalysisError(
            "The coordinate 'status' must hold 0 (pending), 1 (done) or 2 (failed) for each arm "
            "and sample. Rename it if it means something else."
        )
    return status.transpose("arm", "sample").values.astype(np.int8)


def _finished_prefix(runs: Runs, partial: bool) -> Flags:
    """The samples before the first unfinished one. Those after it would be the fast ones."""
    pending = runs.status == PENDING
    if pending.any() and not partial:
        raise AnalysisError(
            f"{pending.sum()} of {runs.count} runs have not been made: {runs.named(pending)}. "
            f"Run the study to its end, or pass {worded('partial=True', '--partial')} to analyse "
            "the finished part."
        )
    return ~np.logical_or.accumulate(pending.any(axis=0))


def _thinned(runs: Runs) -> tuple[str, ...]:
    """Every second point of a Sobol' sequence, say, lies in one half of some input's range."""
    span = runs.samples[-1] - runs.samples[0] + 1
    if not runs.sampler.balanced or runs.n > 0.9 * span:
        return ()
    return (
        f"These outputs hold {runs.n} of {span} consecutive points of a Sobol' sequence, so they "
        "may not cover the inputs evenly, and the indices may be biased. To use fewer samples, "
        "take the first ones: isel(sample=slice(n)).",
    )


def _refusal(runs: Runs, failed: Flags, not_finite: bool) -> str:
    what, drop = "failed", worded('on_failed="drop"', "--on-failed drop")
    mend = worded(
        "See why with study.failures(), and run again with retry_failed=True",
        "See why with `sobol-dask status`, and run again with --retry-failed",
    )
    if runs.seed is None:  # They come from no study.
        mend = "Make those runs again"
    if not_finite:
        what = "gave NaN or infinity"
        without, fill = (
            worded('missing="drop"', "--missing drop"),
            worded("missing=0", "--missing 0"),
        )
        mend = (
            f"If cells may be missing in some runs, leave those cells out with {without}, or fill "
            f"them with a number, as in {fill}. Else fix the expression or the data"
        )
    return (
        f"{failed.sum()} of {runs.count} runs {what}: {runs.named(failed)}. {mend}, or pass "
        f"{drop} to leave out those samples in every arm."
    )
