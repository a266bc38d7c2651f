"""From the [cluster] table and its flags to a client."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from dask.system import CPU_COUNT
from distributed import Client
from distributed.system import MEMORY_LIMIT

from sobol_dask.cli.messages import tell
from sobol_dask.cli.studyfile import StudyFile
from sobol_dask.cli.studyfile.mistakes import Mistake, in_file, under
from sobol_dask.cli.studyfile.schema import BATCH_KINDS, ClusterTable
from sobol_dask.clusters import local_client
from sobol_dask.clusters.batch import batch_client
from sobol_dask.clusters.existing import Tls, existing_client
from sobol_dask.clusters.queues import JobRequest
from sobol_dask.errors import DefinitionError
from sobol_dask.evaluation.losses import too_long
from sobol_dask.models.protocol import cores_of, ranks_of

_ALTERNATIVES = (("scheduler", "scheduler_file"), ("interface", "host"))
_KINDS_OF_FLAG = {
    "workers": ("local",),
    **dict.fromkeys(("jobs", "interface", "host"), BATCH_KINDS),
    **dict.fromkeys(
        ("scheduler", "scheduler_file", "connect_timeout", "tls_ca_file", "tls_cert", "tls_key"),
        ("scheduler",),
    ),
}


def choose_cluster(file: StudyFile | None, flags: dict[str, Any]) -> ClusterTable:
    """Lay the flags over the file's table, and check that nothing is missing or ignored."""
    given = dict(flags)
    if given.keys() & {"scheduler", "scheduler_file"}:
        given.setdefault("kind", "scheduler")
    update = dict(given)
    for pair in _ALTERNATIVES:
        if given.keys() >= set(pair):
            raise DefinitionError(f"Give {_flag(pair[0])} or {_flag(pair[1])}, not both.")
        if given.keys() & set(pair):
            update = dict.fromkeys(pair) | update
    table = (file.table.cluster if file else ClusterTable()).model_copy(update=update)
    for key in given:
        if table.kind not in (kinds := _KINDS_OF_FLAG.get(key, (table.kind,))):
            raise DefinitionError(
                f"{_flag(key)} is for --cluster {'|'.join(kinds)}, and this would run on "
                f"{table.kind}. Leave it out, or change --cluster."
            )
    with in_file(file.path if file else None), under("cluster"):
        _check_complete(table, file.table.run.timeout if file else None)
    return table


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _check_complete(table: ClusterTable, timeout: float | None) -> None:
    if table.kind == "scheduler":
        if not (table.scheduler or table.scheduler_file):
            raise Mistake("is missing. Give it, scheduler_file, or either as a flag.", "scheduler")
        if table.tls_ca_file or table.tls_cert or table.tls_key:
            for key in ("tls_ca_file", "tls_cert"):
                if getattr(table, key) is None:
                    raise Mistake(f"is needed for TLS. Give it here, or as {_flag(key)}.", key)
    if table.kind in BATCH_KINDS:
        if not (table.interface or table.host):
            raise Mistake(
                "is missing, and no port is opened to a network unless you name it. Give the one "
                "on which the compute nodes reach this machine (`ip -brief address` lists them), "
                'as interface = "ib0" or --interface ib0; or give this machine\'s address as host.',
                "interface",
            )
        if timeout and timeout >= table.walltime:
            raise Mistake(
                f"is {table.walltime:g} s, so a run that takes its timeout of {timeout:g} s would "
                "be cut short in every job. Make it several times the timeout.",
                "walltime",
            )


@contextmanager
def connect(
    table: ClusterTable,
    file: StudyFile | None = None,
    model: object = None,
    run_seconds: float | None = None,
) -> Iterator[Client]:
    """Start or reach the workers for a model, and say where they are."""
    cores = (file and file.table.run.given().get("cores")) or cores_of(model)
    memory = file.table.run.memory if file else None
    workers: AbstractContextManager[Client]
    if table.kind == "local":
        workers = local_client(
            table.workers or _local_runs(cores, memory), cores=cores, dashboard=table.dashboard
        )
    elif table.kind == "scheduler":
        workers = _existing(table)
    else:
        logs = table.logs or (file.path.parent if file else Path()) / "job-logs"
        tell(f"{table.kind.upper()} jobs to keep in the queue: {table.jobs}. Their logs: {logs}")
        workers = _batch(table, _request(table, cores, ranks_of(model), memory), logs, run_seconds)
    with workers as client:
        if table.dashboard:
            tell(f"Dashboard: {client.dashboard_link}")
        yield client


def _local_runs(cores: int, memory: int | None) -> int:
    """How many runs fit this machine at once."""
    return max(1, min(CPU_COUNT // cores, MEMORY_LIMIT // (memory or 1)))


def _existing(table: ClusterTable) -> AbstractContextManager[Client]:
    tls = None
    if table.tls_ca_file and table.tls_cert:
        tls = Tls(ca_file=table.tls_ca_file, cert=table.tls_cert, key=table.tls_key)
    scheduler = table.scheduler_file or table.scheduler or ""
    return existing_client(scheduler, tls=tls, patience=table.connect_timeout)


def _request(table: ClusterTable, cores: int, ranks: int, memory: int | None) -> JobRequest:
    return JobRequest(
        table.kind,
        cores=cores,
        ranks=ranks,
        memory=memory or JobRequest.memory,
        runs_per_job=table.runs_per_job,
        walltime=table.walltime,
        queue=table.queue,
        account=table.account,
        directives=table.directives,
        setup=table.setup,
    )


def _batch(
    table: ClusterTable, request: JobRequest, logs: Path, run_seconds: float | None
) -> AbstractContextManager[Client]:
    if run_seconds and request.known_walltime and run_seconds > request.known_walltime:
        raise too_long("The runs", run_seconds, request.known_walltime)
    return batch_client(
        request,
        table.jobs,
        logs=logs,
        interface=table.interface,
        host=table.host,
        dashboard=table.dashboard,
    )
