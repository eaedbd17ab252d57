"""Running chunks on a Dask client or a `concurrent.futures` executor, a few for each worker."""

import math
import os
import sys
import time
import uuid
from collections import defaultdict
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import torch

from ._inputs import Inputs
from ._work import Backlog, Results, Span, Work
from ._worker import Parcel, Seat, Task, run_task

_CHUNKS_PER_SLOT = 2  # one running, and the next at hand
_SECONDS_BETWEEN_COUNTS = 2.0  # of a cluster's workers, which come and go


class Pool:
    """Either kind of executor behind one interface. `slots` chunks can run at once."""

    def __init__(self, executor: Any) -> None:
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise TypeError(
                "executor must be a dask.distributed.Client or a concurrent.futures executor, "
                f"such as ProcessPoolExecutor(4), not {executor!r}."
            )
        dask, client = sys.modules.get("distributed"), getattr(executor, "_client", executor)
        self._client = client if dask and isinstance(client, dask.Client) else None
        self._executor = client.get_executor(pure=False) if executor is self._client else executor
        self._counted = -math.inf
        self.slots: int = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        # OpenMP hangs in a forked process that uses more than one thread.
        context = getattr(executor, "_mp_context", None)
        forked = context is not None and context.get_start_method() == "fork"
        self.seats: dict[str | None, Seat] = {
            None: Seat(None, sys.maxsize if forked else self.slots)
        }

    def count_workers(self) -> None:
        if self._client is None or time.monotonic() < self._counted + _SECONDS_BETWEEN_COUNTS:
            return
        threads, self._counted = self._client.nthreads(), time.monotonic()
        self.slots = max(1, sum(threads.values()))
        self.seats = dask_seats(threads)

    def submit(self, task: Task) -> Future:
        if self._client is None:
            return self._executor.submit(run_task, task)
        import dask

        # A chunk's data go in its task, so that Dask can run it again when a worker dies.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._executor.submit(run_task, task)


def dask_seats(threads: dict[str, int]) -> dict[str | None, Seat]:
    """From the number of threads at each worker's address."""
    machines = defaultdict(list)
    for address in sorted(threads):
        machines[address.rpartition(":")[0]].append(address)
    seats: dict[str | None, Seat] = {
        address: Seat(number, sum(threads[each] for each in addresses))
        for addresses in machines.values()
        for number, address in enumerate(addresses)
    }
    return seats | {None: Seat(None, max((seat.neighbours for seat in seats.values()), default=1))}


def run_on_pool(work: Work, backlog: Backlog, pool: Pool) -> Generator[tuple[Span, Results]]:
    """Yield chunks, on the CPU, as they finish. Closing the generator cancels the rest."""
    job, engine, to_do = uuid.uuid4().hex, Parcel(work.engine), len(backlog)
    in_flight: dict[Future, Span] = {}
    threads = torch.get_num_threads()
    try:
        while backlog or in_flight:
            pool.count_workers()
            while backlog and len(in_flight) < _CHUNKS_PER_SLOT * pool.slots:
                span = backlog.take(_fair_share(work, to_do, pool.slots))
                arguments = Parcel([_compact(each) for each in work.arguments(*span)])
                task = Task(job, engine, work.function, arguments, span, pool.seats)
                in_flight[pool.submit(task)] = span
            done, _ = wait(in_flight, _SECONDS_BETWEEN_COUNTS, FIRST_COMPLETED)
            # Chunks that succeeded are handed over before another's error is raised.
            for future in sorted(done, key=lambda each: each.cancelled() or bool(each.exception())):
                span = in_flight.pop(future)
                if (chunk := future.result().open()) is None:
                    backlog.halve(span)
                else:
                    yield span, chunk
    finally:
        for future in in_flight:
            future.cancel()
        torch.set_num_threads(threads)  # workers in this process share the setting


def _fair_share(work: Work, to_do: int, slots: int) -> int | None:
    """The largest chunk that leaves one for every slot, in whole data sets where it can be."""
    if work.engine.settings.chunk_size:
        return None
    share, per_dataset = max(1, to_do // slots), max(1, work.total // len(work.inputs))
    return share // per_dataset * per_dataset or share


def _compact(argument: Any) -> Any:
    """Pickling a view would send the whole of its storage."""
    if isinstance(argument, Inputs):
        return argument.map(lambda tensor: tensor.to("cpu", copy=True))
    return argument
