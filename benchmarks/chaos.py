"""Make one study in calm and again under faults, and compare the two bit for bit.

The seed fixes the faults, their order and their victims, but not the moments at which they land.
At most one worker is bad at a time: two that fail alike look like a model that fails.
"""

import argparse
import contextlib
import errno
import io
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

MIX = {"storage error": 890, "worker killed": 80, "bad node": 20, "driver killed": 10}
WORKERS, ARMS = 4, 4
ERRORS = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT)


def dask_setup(_):
    """Make this process fail its next use of the store whenever it gets one of the `errors`."""
    plain, errors = io.open, Path("errors").absolute()

    def flaky(file, *arguments, **keywords):
        for token in errors.iterdir() if ".zarr/" in str(file) else ():
            with contextlib.suppress(FileNotFoundError):  # Another process was quicker.
                token.unlink()
                code = int(token.suffix[1:])
                raise OSError(code, os.strerror(code))
        return plain(file, *arguments, **keywords)

    io.open = flaky


def drive(n, seconds):
    import dask.config
    import numpy as np
    from scipy import stats

    import sobol_dask as sd
    from sobol_dask.clusters import local_client

    def model(a, b):
        if Path("bad", str(os.getppid())).exists():
            raise OSError("the scratch disk is gone")
        time.sleep(seconds)
        if a > 0.97:
            raise ValueError("no convergence")
        return {"curve": np.sin(a * np.arange(50)) * b, "sum": a + b}

    study = sd.Study.create("study.zarr", {"a": stats.uniform(), "b": stats.norm()}, n, seed=0)
    preload = {"distributed.worker.preload": ["benchmarks.chaos"]}
    with dask.config.set(preload), local_client(WORKERS) as client:
        dask_setup(None)
        study.run(model, client=client, progress=False)


class Trial:
    def __init__(self, folder, n, seconds):
        self.folder, self.n, self.seconds = Path(folder), n, seconds
        for name in ("errors", "bad"):
            (self.folder / name).mkdir()
        self.stops = []  # The last words of drivers that ended without being killed.
        self.start()

    def start(self):
        path = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
        with (self.folder / "log").open("a") as log:
            self.driver = subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    "benchmarks.chaos",
                    "--drive",
                    str(self.n),
                    str(self.seconds),
                ],
                cwd=self.folder,
                env=os.environ | {"PYTHONPATH": path},
                stderr=log,
            )

    def until(self, condition):
        """Wait, and start the driver again as a user would. Give None if the study is finished."""
        while not (found := condition()):
            if self.driver.poll() == 0:
                return None
            if self.driver.returncode is not None:
                self.stops.append((self.folder / "log").read_text().splitlines()[-1])
                assert len(self.stops) < 20, self.stops
                self.start()
            time.sleep(0.05)
        return found

    def share_stored(self):
        with contextlib.suppress(FileNotFoundError, TypeError):
            manifest = json.loads((self.folder / "study.zarr/zarr.json").read_text())
            rows = manifest["attributes"]["sobol_dask"]["layout"]["rows"]
            return (
                (len(list((self.folder / "study.zarr/status").iterdir())) - 1)
                * rows
                / (ARMS * self.n)
            )
        return 0

    def working(self):
        """List the workers that have a model's process."""
        import psutil

        with contextlib.suppress(psutil.Error):
            return [each for each in psutil.Process(self.driver.pid).children() if each.children()]
        return []

    def harm(self, kind, number, rng):
        """Tell whether the fault was dealt before the study finished."""
        if kind == "storage error":
            (self.folder / "errors" / f"{number}.{rng.choice(ERRORS)}").touch()
            return self.until(lambda: not any((self.folder / "errors").iterdir()))
        if kind == "bad node":
            bad = self.folder / "bad"
            self.until(lambda: not any((bad / str(each.pid)).exists() for each in self.working()))
        if not (workers := self.until(self.working)):
            return False
        victim = workers[int(rng.random() * len(workers))]
        if kind == "bad node":
            (self.folder / "bad" / str(victim.pid)).touch()
        elif kind == "worker killed":
            victim.kill()
        else:
            self.driver.kill()
            self.driver.wait()
            self.start()
        return True


def contents(folder):
    import sobol_dask as sd

    study = sd.Study.open(Path(folder, "study.zarr"))
    outputs = study.outputs.compute()
    assert (study.verify(), study.status().pending) == ([], 0)
    arrays = {name: outputs[name].values.tobytes() for name in ("curve", "sum", "status")}
    return (arrays, study.failures().reason.to_dict()), study.status()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it works")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--drive", nargs=2, type=float, help=argparse.SUPPRESS)
    options = parser.parse_args(argv)
    if options.drive:
        return drive(int(options.drive[0]), options.drive[1])
    n, scale = (256, 10) if options.quick else (1024, 1)
    rng, dealt = random.Random(options.seed), Counter()
    faults = [kind for kind, count in MIX.items() for _ in range(count // scale)]
    rng.shuffle(faults)
    with tempfile.TemporaryDirectory() as calm, tempfile.TemporaryDirectory() as rough:
        Trial(calm, n, 0).until(lambda: False)
        start, trial = time.monotonic(), Trial(rough, n, 0.1)
        try:
            for number, kind in enumerate(faults):
                # The first few hit the pilot, and the last leaves a fifth of the study.
                due = 0.8 * (number / len(faults) - 0.02)
                trial.until(lambda due=due: trial.share_stored() >= due)
                dealt[kind] += bool(trial.harm(kind, number, rng))
            trial.until(lambda: False)
        finally:
            trial.driver.kill()
        (expected, _), (found, status) = contents(calm), contents(rough)
    print(f"{status.total:,} runs on {WORKERS} workers, in {time.monotonic() - start:.0f} s.")
    print(
        f"{dealt.total():,} faults:", ", ".join(f"{kind} {count}" for kind, count in dealt.items())
    )
    print(f"Drivers that stopped by themselves: {len(trial.stops)}", *trial.stops, sep="\n  ")
    print(f"Failed runs: {status.failed}, and {len(expected[1])} in calm.")
    print("Outputs, status and reasons equal those of the calm study:", found == expected)
    return sys.exit(found != expected)


if __name__ == "__main__":
    main()
