"""Where an analysis runs, and the two shapes of its task graph: a task and a tree."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self
from uuid import uuid4

import dask
import numpy as np
from dask.core import flatten, get
from dask.delayed import Delayed, delayed
from dask.task_spec import Alias, DataNode, Task

FAN_IN = 4
_WORTH_THREADS = 2**21


@dataclass(frozen=True)
class Scheduler:
    """A client, the name of one of dask's own schedulers, or None for whichever is active."""

    choice: Any = None

    @classmethod
    def for_arrays(cls, arrays: Sequence[Any], client: Any) -> Self:
        """Arrays in memory are analysed here: sending them would take longer than the work."""
        if any(dask.is_dask_collection(array) for array in arrays):
            return cls(client)
        large = sum(array.size for array in arrays) > _WORTH_THREADS
        return cls("threads" if large else "synchronous")

    # Tiles come optimized, and there is nothing to gain above them.
    def compute(self, tasks: Any) -> Any:
        """Replace each task in some nested lists by its result."""
        return dask.compute(tasks, scheduler=self.choice, optimize_graph=False)[0]

    def load(self, arrays: Sequence[Any]) -> list[Any]:
        """Bring lazy arrays into this process's memory."""
        loaded = dask.compute(*arrays, scheduler=self.choice)
        return [np.ma.filled(x.astype(float), np.nan) if np.ma.isMA(x) else x for x in loaded]

    def persist(self, tasks: Any) -> Any:
        """Like `compute`, but results stay with the workers, behind new tasks.

        It waits for them, so that idle workers do not read ahead what they cannot yet use.
        """
        persisted = dask.persist(tasks, scheduler=self.choice, optimize_graph=False)[0]
        waiting = (one for one in flatten([persisted]) if isinstance(one, Delayed))
        self.compute([task("ready", id, one) for one in waiting])
        return persisted

    def keep(self, tasks: list[Delayed]) -> list[Delayed]:
        """Persist a few tasks out of a large graph."""
        return self.persist(culled(tasks))


def culled(tasks: list[Delayed]) -> list[Delayed]:
    """Each task drags along the graph of the whole output, of which it may need little."""
    return list(dask.optimize(*tasks))


def task(name: str, function: Callable[..., Any], *arguments: Any, **constants: Any) -> Delayed:
    """Put off a call. `name` is what the dashboard shows, and only `arguments` may be tasks."""
    call = delayed(partial(function, **constants), name=name, traverse=False)
    return call(*arguments, dask_key_name=f"{name}-{uuid4().hex}")


def tree(name: str, combine: Callable[..., Any], parts: Sequence[Delayed]) -> Delayed:
    """Combine neighbours, a few at a time and in order, until one is left."""
    while len(parts) > 1:
        groups = [parts[start : start + FAN_IN] for start in range(0, len(parts), FAN_IN)]
        parts = [task(name, combine, *group) if len(group) > 1 else group[0] for group in groups]
    return parts[0]


class Loader:
    """The tasks behind one block of a lazy array, to be run within another task.

    A block that is a task of its own is read as soon as a worker is free, and then waits in memory
    for whatever else its user needs.
    """

    def __init__(self, graph: dict[Any, Any], key: Any) -> None:
        self._graph, self._key = graph, key

    def __call__(self) -> Any:
        return get(self._graph, [self._key])[0]


def loaders_of(blocks: Sequence[Delayed]) -> dict[Any, Loader]:
    """A `Loader` for each block of one array that shares no work with another, by its key."""
    graph = dict(blocks[0].dask)
    if not all(type(node) in (Task, Alias, DataNode) for node in graph.values()):
        return {}
    users = Counter(key for node in graph.values() for key in node.dependencies)
    users.update(block.key for block in blocks)

    def own_tasks(key: Any) -> dict[Any, Any] | None:
        found, todo = {}, [key]
        while todo:
            key = todo.pop()
            node = found[key] = graph.get(key)
            if node is None or (users[key] > 1 and not _is_small(node)):
                return None
            todo += node.dependencies
        return found

    each = {block.key: own_tasks(block.key) for block in blocks}
    return {key: Loader(tasks, key) for key, tasks in each.items() if tasks}


def _is_small(node: Any) -> bool:
    return isinstance(node, DataNode) and not hasattr(node.value, "nbytes")
