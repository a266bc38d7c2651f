"""SIMULATED: hour-long runs in four-hour jobs, on a virtual clock.

The driver's code is the real one: its task queue, dispatcher, pool, triage and supervisor, and the
rule by which a worker declines a task. The queue, dask and the workers are stand-ins.
"""

import argparse
import heapq
import itertools
import tempfile
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import stats

import sobol_dask as sd
from sobol_dask.clusters.supervisor import Supervisor
from sobol_dask.design import DONE, PENDING
from sobol_dask.evaluation.dispatcher import Dispatcher
from sobol_dask.evaluation.ledger import Ledger
from sobol_dask.evaluation.link import Seen
from sobol_dask.evaluation.losses import Losses
from sobol_dask.evaluation.messages import Cut, Declined, Ended, Lifetime, Ready, Reply, Started
from sobol_dask.evaluation.messages import decline as rule
from sobol_dask.evaluation.options import RunOptions
from sobol_dask.evaluation.pool import Pool
from sobol_dask.evaluation.repeats import Repeat
from sobol_dask.evaluation.task_queue import TaskQueue
from sobol_dask.evaluation.tasks import BlockTask, PilotTask
from sobol_dask.models.outputs import as_fields
from sobol_dask.models.runner import Outcomes
from sobol_dask.store import Claim, Location, Snapshot, pilots, runs

HOUR = 3600.0
WALLTIME = 4 * HOUR
QUEUE_WAIT, STARTUP, LOADING = 300.0, 45.0, 20.0  # The first is the mean of an exponential.
PREEMPTIONS_AN_HOUR = 0.01
ARMS = 8


@dataclass(eq=False)
class Job:
    name: str
    began: float | None = None
    over: bool = False
    lifetime: Lifetime | None = None
    task: int | None = None
    pinned: deque = field(default_factory=deque)
    longest: float = 0.0

    @property
    def address(self):
        return f"tcp://{self.name}:1"


class Cluster:
    """Stands in for the batch queue, as a launcher, and for dask, as the driver's link."""

    interval, queued = 1.0, True

    def __init__(self, snapshot, workers, spread, seed):
        self.rng = np.random.default_rng(seed)
        self.location, self.status = snapshot.location, snapshot.status()
        self.seconds = HOUR * self.rng.lognormal(-(spread**2) / 2, spread, snapshot.shape)
        self.clock = self.paid = self.jobs_begun = 0
        self.agenda, self.order, self.events = [], itertools.count(), deque()
        self.jobs, self.connected, self.idle = {}, {}, {}
        self.tasks, self.queue = {}, []
        self.supervisor = Supervisor(self, workers, "scheduler", self.now)
        self.supervise()

    def now(self):
        return self.clock

    def after(self, seconds, action, *arguments):
        heapq.heappush(self.agenda, (self.clock + seconds, next(self.order), action, arguments))

    def supervise(self):
        while self.supervisor.step():
            pass
        self.after(10, self.supervise)

    # The batch queue.

    def launch(self, name, scheduler, avoid):
        self.jobs[name] = job = Job(name)
        self.after(self.rng.exponential(QUEUE_WAIT), self.begin, job)

    def ended(self, names):
        return {name for name in names if self.jobs[name].over}

    def retire(self, name):
        self.end(self.jobs.pop(name))
        return ""

    def begin(self, job):
        if not job.over:
            job.began, self.jobs_begun = self.clock, self.jobs_begun + 1
            self.after(
                min(WALLTIME, self.rng.exponential(HOUR / PREEMPTIONS_AN_HOUR)), self.end, job
            )
            self.after(STARTUP, self.connect, job)
            self.after(STARTUP + LOADING, self.load, job)

    def end(self, job):
        if job.over:
            return
        job.over = True
        self.paid += 0 if job.began is None else self.clock - job.began
        self.idle.pop(job, None)
        if self.connected.pop(job.address, None):
            self.supervisor.left(job.address)
        if job.task in self.tasks and not self.tasks[job.task][2]:
            self.enqueue(job.task, urgent=True)

    # The workers.

    def connect(self, job):
        if not job.over:
            self.connected[job.address] = job
            self.supervisor.joined(job.address, job.name)
            self.take_next(job)

    def load(self, job):
        if not job.over:
            age = self.clock - job.began
            lifetime = Lifetime.of(now=0, age=age, left=WALLTIME - age, just_started=True)
            job.lifetime = lifetime.shifted(self.clock)
            self.events.append(Ready(job.address, job.name, lifetime, STARTUP))

    def take_next(self, job):
        job.task = None
        while job.task not in self.tasks and (job.pinned or self.queue):
            job.task = job.pinned.popleft() if job.pinned else heapq.heappop(self.queue)[1]
        if job.task not in self.tasks:
            job.task, self.idle[job] = None, None
            return
        task, terms, _ = self.tasks[job.task]
        if job.lifetime is None:
            self.after(2.5, self.reply, job, Reply(declined=Declined.LOADING))
        elif why := rule(
            replace(terms, seconds=max(terms.seconds, job.longest)), job.lifetime, 0, self.clock
        ):
            self.after(0.5, self.reply, job, Reply(declined=why))
        else:
            self.events.append(Started(job.address, job.task))
            self.start(job, task)

    def start(self, job, task):
        if isinstance(task, BlockTask):
            run = tuple(task.block)  # Such long runs get a block each.
            if self.status[run] != PENDING:
                self.after(0.2, self.reply, job, Reply(self.status[run].reshape(1)))
                return
        else:
            run = task.run if isinstance(task, PilotTask) else task.candidates[0]
        seconds, left = float(self.seconds[run]), job.lifetime.end - self.clock
        if seconds < left:
            self.after(seconds, self.finish, job, task, run)
        else:
            cut = Cut(run, left, expired=True, had_whole_job=self.clock < job.lifetime.new_until)
            self.after(left, self.reply, job, Reply(cut=cut))

    def finish(self, job, task, run):
        if job.over:
            return
        seconds, result = float(self.seconds[run]), Repeat(made=True)
        job.longest, stored = max(job.longest, seconds), seconds * (self.status[run] == PENDING)
        self.status[run] = DONE
        if isinstance(task, PilotTask):
            outcomes = Outcomes(np.array([seconds]), {}, fields=as_fields(1.0))
            result = runs.save_pilot(self.location, run, outcomes)
        elif isinstance(task, BlockTask):
            result = self.status[run].reshape(1)
        self.reply(job, Reply(result, successes=[seconds], stored_seconds=stored))

    def reply(self, job, reply):
        if not job.over:
            self.events.append(Ended(job.address, job.task, reply))
            self.tasks.pop(job.task, None)
            self.take_next(job)

    # dask.

    def submit(self, task, terms, *, on, urgent):
        self.tasks[terms.serial] = task, terms, on
        if on is None:
            self.enqueue(terms.serial, urgent)
        elif job := self.connected.get(on):
            job.pinned.append(terms.serial)
            self.wake(job)

    def enqueue(self, serial, urgent):
        heapq.heappush(self.queue, (not urgent, serial))
        self.wake(next(iter(self.idle), None))

    def wake(self, job):
        if job in self.idle:
            del self.idle[job]
            self.take_next(job)

    def cancel(self, serial):
        self.tasks.pop(serial, None)

    def halt(self, address):
        if job := self.connected.get(address):
            job.lifetime = Lifetime(0, self.clock, self.clock)

    def require_client(self):
        pass

    def receive(self):
        if not self.events:
            self.clock, _, action, arguments = heapq.heappop(self.agenda)
            action(*arguments)
        return self.events.popleft() if self.events else None

    def workers(self, progress):
        return {
            address: Seen(1, 1, serials=() if job.task is None else (job.task,))
            for address, job in self.connected.items()
        }


def simulate(workers, *, spread=0.25, runs_each=8, seed=0):
    with tempfile.TemporaryDirectory() as folder:
        inputs = {f"x{index}": stats.uniform() for index in range(ARMS - 2)}
        study = sd.Study.create(folder, inputs, workers * runs_each // ARMS, seed=0)
        snapshot = Snapshot.open(Location.of(study.store))
        pilots.prepare(snapshot.location)
        cluster = Cluster(snapshot, workers, spread, seed)
        with Claim(snapshot.location) as claim:
            ledger = Ledger(snapshot, snapshot.status(), claim, makes_runs=True)
            pool = Pool(1, cluster.supervisor)
            dispatcher = Dispatcher(cluster, pool, Losses(gives_up=True), ledger.progress)
            queue = TaskQueue(ledger, dispatcher, claim, RunOptions(), {}, pilot_only=False)
            queue.run(lambda: None)
    reported = queue.usage()
    for job in cluster.jobs.values():
        cluster.end(job)
    return {
        "done": int((cluster.status == DONE).sum()),
        "failed": ledger.progress.failed,
        "hours": cluster.clock / HOUR,
        "jobs": cluster.jobs_begun,
        "lost": reported.lost,
        "useful": cluster.seconds.sum() / cluster.paid,
        "reported": reported.useful_share,
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it works")
    workers = 40 if parser.parse_args(argv).quick else 1000
    print(f"SIMULATED: {8 * workers:,} runs of about 1 h, in {workers:,} jobs of 4 h at a time.\n")
    print("| Spread of times | Hours (ideal 8) | Jobs | Lost | Failed | Useful | As reported |")
    print("|--:|--:|--:|--:|--:|--:|--:|")
    for spread in (0.1, 0.3):
        found = simulate(workers, spread=spread)
        assert found["done"] == 8 * workers
        row = "| {hours:.1f} | {jobs:,} | {lost} | {failed} | {useful:.1%} | {reported:.1%} |"
        print(f"| {spread:.0%}", row.format(**found), flush=True)


if __name__ == "__main__":
    main()
