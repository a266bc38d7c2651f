"""Divide a run's cores among MPI ranks, and keep those ranks to the worker's own cores."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import PurePath

from sobol_dask.errors import DefinitionError
from sobol_dask.models.attempt import THREAD_VARIABLES

_LAUNCHERS = ("mpirun", "mpiexec", "srun", "orterun", "prterun")
_COUNT_FLAGS = ("-np", "-n", "--np", "--n", "--ntasks")
_QUEUES = "^slurm,tm,pbs,lsf,gridengine"


@dataclass(frozen=True)
class Processes:
    cores: int
    ranks: int | None  # None for a program that is not known to use MPI.
    threads: int  # Of each rank.

    @classmethod
    def define(
        cls, words: Sequence[str], *, cores: int | None, ranks: int | None, threads: int | None
    ) -> "Processes":
        for name, count in {"cores": cores, "ranks": ranks, "threads": threads}.items():
            if count is not None and (type(count) is not int or count < 1):
                raise DefinitionError(
                    f"{name} must be a whole number of at least 1, not {count!r}."
                )
        if _starts_a_rank_on_each_core(words):
            if (threads or 1) > 1 or ranks not in (None, cores or ranks):
                raise DefinitionError(
                    "The command starts {{cores}} ranks, which ranks and threads contradict. Write "
                    "{{ranks}} there."
                )
            ranks = ranks or cores
        elif ranks is None and threads and cores and cores > threads:
            ranks = cores // threads
        threads = threads or max((cores or 1) // (ranks or 1), 1)
        needed = (ranks or 1) * threads
        if cores and cores < needed:
            raise DefinitionError(
                f"{ranks or 1} rank(s) of {threads} thread(s) need {needed} cores, and cores is "
                f"{cores}. Leave cores out."
            )
        return cls(cores or needed, ranks, threads)

    def placeholders(self) -> dict[str, int]:
        return {"cores": self.cores, "ranks": self.ranks or 1, "threads": self.threads}

    def environment(self) -> dict[str, str]:
        """These replace the worker's own settings, which are for all of a run's cores."""
        return dict.fromkeys(THREAD_VARIABLES if self.cores > 1 else (), str(self.threads))

    def defaults(self) -> dict[str, str]:
        """These give way to the user's own."""
        if self.ranks is None:
            return {}
        return {
            # Left to itself, each run would pin its ranks to the node's first cores.
            "OMPI_MCA_hwloc_base_binding_policy": "none",
            "PRTE_MCA_hwloc_default_binding_policy": "none",
            "I_MPI_PIN": "0",
            # The job's tasks are the workers, so its count and its other nodes are not for a run.
            **{f"{mca}_MCA_{part}": _QUEUES for mca in ("OMPI", "PRTE") for part in ("ras", "plm")},
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
            # Without these, an srun takes the whole job, and the next waits for it.
            "SLURM_EXACT": "1",
            "SLURM_OVERLAP": "1",
            "SLURM_CPU_BIND": "none",
            "SRUN_CPUS_PER_TASK": str(self.threads),
        }


def _starts_a_rank_on_each_core(words: Sequence[str]) -> bool:
    parts = [part for word in words for part in word.replace(" ", "").split("=", 1)]
    launched = any(PurePath(part).name.startswith(_LAUNCHERS) for part in parts)
    return launched and any(a in _COUNT_FLAGS and b == "{{cores}}" for a, b in pairwise(parts))
