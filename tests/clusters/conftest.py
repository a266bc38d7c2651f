"""Real daemons on loopback, each started and stopped by its fixture."""

import getpass
import os
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.clusters.support import daemon, free_port
from tests.support import need, need_program, wait_until

SLURM_CONF = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
MailProg=/bin/true
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=32000
PartitionName=main Nodes={host} Default=YES
"""


def slurm_says(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


@pytest.fixture(scope="module")
def slurm():
    """A one-node SLURM. Gives a function that runs one of its commands and splits the output."""
    need("dask_jobqueue")
    need("cryptography")
    munged, slurmctld, slurmd = map(need_program, ("munged", "slurmctld", "slurmd"))
    with ExitStack() as stack:
        # Not pytest's folder, whose path is too long for a Unix socket.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        settings = {"host": socket.gethostname().split(".")[0], "user": getpass.getuser()}
        settings |= {"controller_port": free_port(), "node_port": free_port(), "folder": folder}
        (folder / "slurm.conf").write_text(SLURM_CONF.format(**settings))
        (folder / "munge.key").touch(mode=0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        stack.enter_context(daemon([munged, "-F", f"--socket={folder}/munge.socket", *files]))
        wait_until((folder / "munge.socket").exists)
        stack.enter_context(daemon([slurmctld, "-D"]))
        stack.enter_context(daemon([slurmd, "-D"]))
        wait_until(lambda: slurm_says("sinfo", "--noheader", "--format=%t") == ["idle"])
        yield slurm_says
        slurm_says("scancel", "--partition=main")
        wait_until(lambda: not slurm_says("squeue", "--noheader"))


@pytest.fixture
def pem(tmp_path):
    """A file with a self-signed certificate and its key, which serves every role."""
    need("cryptography")
    from distributed import Security

    security = Security.temporary()
    file = tmp_path / "tls.pem"
    file.write_text(security.tls_client_cert + security.tls_client_key)
    return file


MPI_PROGRAM = r"""
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>

int main(int count, char **words) {
    double mine = atof(words[1]), sum;
    int rank;
    MPI_Init(&count, &words);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Reduce(&mine, &sum, 1, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);
    const char *tasks = getenv("SLURM_NTASKS"), *threads = getenv("OMP_NUM_THREADS");
    if (!rank) printf("sum threads tasks\n%.17g %s %s\n", sum, threads, tasks ? tasks : "0");
    return MPI_Finalize();
}
"""


@pytest.fixture
def mpi_program(tmp_path, monkeypatch):
    """Prints the sum of its argument over the ranks, its threads, and the job's tasks."""
    need_program("mpirun")
    (tmp_path / "sum.c").write_text(MPI_PROGRAM)
    subprocess.run([need_program("mpicc"), "-o", "sum", "sum.c"], cwd=tmp_path, check=True)
    for name in ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"):
        monkeypatch.setenv(name, "1")
    # The ranks talk through shared memory, and their launcher on loopback.
    for name, value in {"pml": "ob1", "btl": "self,vader", "oob_tcp_if_include": "lo"}.items():
        monkeypatch.setenv(f"OMPI_MCA_{name}", value)
    return tmp_path / "sum"
