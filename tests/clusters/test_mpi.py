"""A real MPI program, on this machine. test_slurm.py runs it in jobs."""

import numpy as np
import pytest

import sobol_dask as sd
from sobol_dask.models.mpi import Processes
from tests.support import uniforms


@pytest.mark.parametrize(
    ("command", "options", "expected"),
    [
        ("solver", {}, (1, None, 1)),
        ("solver -n {{cores}}", {"cores": 4}, (4, None, 4)),
        ("mpirun -np {{cores}} solver", {"cores": 4}, (4, 4, 1)),
        ("env /opt/bin/srun --ntasks={{cores}} solver", {"cores": 4}, (4, 4, 1)),
        ("mpirun -np {{ranks}} solver", {"ranks": 3, "threads": 2}, (6, 3, 2)),
        ("./solve.sh {{ranks}}", {"ranks": 2, "cores": 8}, (8, 2, 4)),
        ("./solve.sh {{ranks}}", {"threads": 2, "cores": 8}, (8, 4, 2)),
        ("solver", {"threads": 2}, (2, None, 2)),
    ],
)
def test_cores_are_divided_among_ranks(command, options, expected):
    counts = dict.fromkeys(("cores", "ranks", "threads")) | options
    assert Processes.define(command.split(), **counts) == Processes(*expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranks": 0}, "ranks must be a whole number"),
        ({"ranks": 4, "cores": 2}, "contradict"),
        ({"ranks": 2, "threads": 2}, r"Write {{ranks}}"),
    ],
)
def test_counts_that_disagree_are_refused(options, message):
    with pytest.raises(sd.DefinitionError, match=message):
        sd.Command(["mpirun", "-np", "{{cores}}", "solver"], **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "options", "threads"),
    [("{{cores}}", {"cores": 2}, 1), ("{{ranks}}", {"ranks": 3, "threads": 2}, 2)],
)
def test_an_mpi_program_gets_its_ranks_and_threads(count, options, threads, mpi_program, store):
    study = sd.Study.create(store, uniforms("a"), 2)
    study.run(sd.Command(["mpirun", "-np", count, mpi_program, "{{a}}"], **options))
    ranks = options.get("ranks", 2)
    np.testing.assert_allclose(study.outputs["sum"], ranks * study.samples.a, rtol=1e-15)
    assert (study.outputs.threads == threads).all()
