"""The workers as the driver knows them: who can work, who is set aside, and what they cost."""

import functools
import logging
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from distributed.comm import get_address_host

from sobol_dask.clusters.supervisor import Supervisor
from sobol_dask.errors import SobolDaskError
from sobol_dask.evaluation.link import Seen
from sobol_dask.evaluation.messages import Lifetime, Ready

IDLE_SECONDS = 15.0  # A job with nothing to do is released after this long.
_JOINING_SECONDS = 60.0
_GRACE_SECONDS = 5.0  # For a sound worker to follow a broken one into somebody else's cluster.
_HOSTS_THAT_AGREE = 3
_HUNG_SECONDS, _HUNG_FACTOR = 30.0, 10

_host = functools.lru_cache(maxsize=2**14)(get_address_host)


@dataclass(eq=False)
class Worker:
    address: str
    host: str
    joined: float
    seen: Seen = field(default_factory=lambda: Seen(threads=0, cores=0))
    slots: int = 0  # The runs that it can make at once.
    ready: bool = False
    lifetime: Lifetime = field(default_factory=Lifetime)
    proven: bool = False  # A run has succeeded on it.
    streak: int = 0
    ending: bool = False  # It has declined an ordinary run for lack of time.
    interrupted: bool = False  # A signal has ended a run on it.
    aside: bool = False
    released: bool = False
    running: set[int] = field(default_factory=set)  # Serials of tasks that it has started.
    pinned: set[int] = field(default_factory=set)  # And of those that wait for it alone.
    active: float = 0.0  # When it last began or ended a task.

    @property
    def load(self) -> int:
        return len(self.running | self.pinned)

    @property
    def usable(self) -> bool:
        return not (self.aside or self.ending or self.released or self.seen.paused)


class Pool:
    def __init__(self, cores: int, supervisor: Supervisor | None) -> None:
        self.workers: dict[str, Worker] = {}
        self.slots = 0
        self.uniform = True  # Any free thread can take any task, so dask may place them.
        self._paid = 0.0
        self.set_aside_hosts: dict[str, str] = {}
        self.supervised = supervisor is not None
        self.pays_by_the_job = bool(supervisor and supervisor.queued)
        self.cores, self._supervisor = cores, supervisor
        self._gone: dict[str, Worker] = {}
        self._unnamed: list[tuple[str, BaseException]] = []
        self._needed_all = -math.inf  # When the tasks could last use every job that is wanted.
        self._updated: float | None = None
        self._loaded_in = -1.0  # The longest that a worker took to be ready.
        self._a_sound_worker_left = False
        self._errors: list[tuple[float, str, BaseException]] = []  # Since the last success.

    def get(self, address: str, now: float) -> Worker:
        """Events may come before the scheduler has listed their worker, or after it has left."""
        if address not in self.workers:
            if address in self._gone and now < self._gone[address].active + _GRACE_SECONDS:
                return self._gone[address]
            self.workers[address] = Worker(address, _host(address), now, active=now)
        return self.workers[address]

    def update(self, seen: Mapping[str, Seen], now: float) -> list[Worker]:
        """Take the scheduler's list, and return the workers that have left."""
        self._paid, self._updated = self.paid_until(now), now
        left = [self.workers.pop(address) for address in self.workers.keys() - seen.keys()]
        self._a_sound_worker_left |= any(worker.ready and not worker.aside for worker in left)
        self._gone = {a: w for a, w in self._gone.items() if a not in seen and now < w.active + 60}
        for worker in left:
            self._gone[worker.address], worker.active = worker, now
        slots = Counter(slots_of(seen, self.cores))
        for address, found in seen.items():
            worker = self.get(address, now)
            worker.seen, worker.slots = found, slots[address]
        self.count()
        return left

    def paid_until(self, now: float) -> float:
        """Add up the seconds of every slot so far."""
        slots = sum(worker.slots for worker in self.workers.values())
        return self._paid + slots * (now - (now if self._updated is None else self._updated))

    def count(self) -> None:
        present = [w for w in self.workers.values() if not (w.seen.paused or w.released)]
        self.slots = sum(worker.slots for worker in present if worker.usable)
        self.uniform = all(w.usable and w.slots == w.seen.threads for w in present)
        self.uniform &= bool(present) or self.cores == 1 or self.supervised

    def hear_ready(self, event: Ready, now: float) -> None:
        worker = self.get(event.worker, now)
        worker.ready, worker.host, worker.active = True, event.host, now
        worker.lifetime = event.lifetime.shifted(now)
        self._loaded_in = max(self._loaded_in, now - worker.joined)
        self._paid += event.startup * max(worker.slots, 1) * self.pays_by_the_job

    def hear_success(self, worker: Worker) -> None:
        worker.proven = True
        self._errors.clear()

    def able(self, seconds: float, now: float) -> Iterable[Worker]:
        """The workers that would take a run of this length."""
        workers = self.workers.values()
        return (
            w for w in workers if w.ready and w.slots and w.usable and w.lifetime.fits(seconds, now)
        )

    def expects_more(self, now: float) -> bool:
        loading = (w for w in self.workers.values() if not w.ready and w.usable)
        coming = bool(self._supervisor and self._supervisor.coming)
        return coming or any(now < worker.joined + _JOINING_SECONDS for worker in loading)

    def set_aside(self, worker: Worker, error: BaseException, now: float) -> None:
        if worker.aside:
            return
        worker.aside = True
        self._errors.append((now, worker.host, error))
        self._unnamed.append((worker.host, error))
        self.count()

    def tend(self, *, tasks: int, seconds: float, now: float) -> list[Worker]:
        """Keep as many workers as these tasks can use, and return those that are let go.

        `seconds` is what the shortest of their runs needs.
        """
        hangs = (
            max(10 * self._loaded_in, 5 * _JOINING_SECONDS) if self._loaded_in >= 0 else math.inf
        )
        for worker in self.workers.values():
            if not worker.ready and now > worker.joined + hangs:
                self.set_aside(worker, SobolDaskError("It hangs while loading the model."), now)
        self._give_up_if_all_are_broken(now)
        if self._loaded_in >= 0 or self.pays_by_the_job:
            self._name_the_bad()
        return self._release(self._supervisor, tasks, seconds, now) if self._supervisor else []

    def set_aside_the_hung(self, longest_run: float, now: float) -> list[Worker]:
        """Give up on workers that have never finished a run, once they hold up the others."""
        began = now - max(_HUNG_SECONDS, _HUNG_FACTOR * longest_run)
        unproven = (w for w in self.workers.values() if w.running and not (w.proven or w.aside))
        hung = [worker for worker in unproven if worker.active < began]
        proven = [worker for worker in self.able(0, now) if worker.proven] if hung else []
        idle = any(not worker.load and now > worker.active + _GRACE_SECONDS for worker in proven)
        # Where most are still at work, it is the finished runs that were unusually short.
        if not idle or len(hung) > len(proven):
            return []
        for worker in hung:
            error = SobolDaskError("Its first run takes far longer than any run has elsewhere.")
            self.set_aside(worker, error, now)
        return hung

    def longest_life(self) -> float:
        known = (w for w in self.workers.values() if w.ready or not self.supervised)
        return max((worker.lifetime.length for worker in known), default=math.inf)

    def _name_the_bad(self) -> None:
        while self._unnamed:
            host, error = self._unnamed.pop()
            if host not in self.set_aside_hosts:
                self.set_aside_hosts[host] = reason = str(error).partition("\n")[0]
                logging.getLogger("sobol_dask").warning(
                    "A worker on %s is set aside, and its runs are made elsewhere. %s", host, reason
                )

    def _give_up_if_all_are_broken(self, now: float) -> None:
        if not self._errors:
            return
        when, host, error = self._errors[-1]
        others = [worker for worker in self.workers.values() if not worker.aside]
        if supervisor := self._supervisor:
            # Only a queue can offer another machine.
            stuck = not (supervisor.queued or supervisor.coming or self._loaded_in >= 0)
            agreed = len({host for _, host, _ in self._errors}) >= _HOSTS_THAT_AGREE
            hopeless = not others and (stuck or agreed)
            # Replacements keep coming, so ask whether any worker has outlasted a whole generation.
            if len(self._errors) >= (generation := supervisor.count + 2):
                hopeless |= all(w.joined >= self._errors[-generation][0] for w in others)
        else:
            hopeless = not (others or self._a_sound_worker_left) and now > when + _GRACE_SECONDS
        if hopeless:
            error.add_note(f"No other worker could do better than this one, on {host}.")
            raise error

    def _release(
        self, supervisor: Supervisor, tasks: int, seconds: float, now: float
    ) -> list[Worker]:
        workers = [worker for worker in self.workers.values() if not worker.released]
        if supervisor.queued:
            each = max((worker.slots for worker in workers), default=1)
            needed = min(max(math.ceil(tasks / max(each, 1)), 1), supervisor.count)
            # A study that is extended at once would otherwise lose its places in the queue.
            if needed >= supervisor.wanted:
                self._needed_all = now
            if needed >= supervisor.wanted or now > self._needed_all + IDLE_SECONDS:
                supervisor.wanted = needed
        surplus = sum(worker.usable for worker in workers) - supervisor.wanted
        sound = {worker.host for worker in workers if worker.proven and not worker.aside}
        for worker in (worker for worker in workers if not worker.running):
            idle = not worker.pinned and now > worker.active + IDLE_SECONDS
            if worker.aside:
                if not (supervisor.queued or self._loaded_in >= 0):
                    continue
            elif idle and worker.usable and surplus > 0:
                surplus -= 1
            elif not (worker.ending or (idle and not worker.lifetime.fits(seconds, now))):
                continue
            worker.released = True
            avoid = worker.host if worker.aside and worker.host not in sound else None
            supervisor.release(worker.address, broken=worker.aside, avoid=avoid)
        self.count()
        return [worker for worker in workers if worker.released]


def slots_of(workers: Mapping[str, Seen], cores: int) -> list[str]:
    """Name a worker for each run that fits at once. Small workers of one host pool their cores."""
    slots: list[str] = []
    spare: Counter[str] = Counter()
    for address in sorted(workers):
        host, worker = _host(address), workers[address]
        count, spare[host] = divmod(spare[host] + worker.cores, cores)
        slots += [address] * min(count, worker.threads)
    # Where no host has that many cores, one run on each is the nearest to what was asked.
    return slots or list({_host(address): address for address in workers}.values())
