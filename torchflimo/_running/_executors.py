"""Running chunks on a Dask client or a `concurrent.futures` executor, a few for each worker."""

import math
import os
import sys
import time
import uuid
from collections import defaultdict
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from typing import Any

import torch

from .._planning import Inputs
from ._backlog import Backlog, ChunkedJob, Results, Span
from ._worker import ChunkRequest, LazyPickle, Placement, Setup, run_request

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
        self.placements: dict[str | None, Placement] = {
            None: Placement(None, sys.maxsize if forked else self.slots)
        }

    def count_workers(self) -> None:
        if self._client is None or time.monotonic() < self._counted + _SECONDS_BETWEEN_COUNTS:
            return
        threads, self._counted = self._client.nthreads(), time.monotonic()
        self.slots = max(1, sum(threads.values()))
        self.placements = dask_placements(threads)

    def submit(self, request: ChunkRequest) -> Future:
        if self._client is None:
            return self._executor.submit(run_request, request)
        import dask

        # A chunk's data go in its task, so that Dask can run it again when a worker dies.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._executor.submit(run_request, request)


def dask_placements(threads: dict[str, int]) -> dict[str | None, Placement]:
    """From the number of threads at each worker's address."""
    machines = defaultdict(list)
    for address in sorted(threads):
        machines[address.rpartition(":")[0]].append(address)
    placements: dict[str | None, Placement] = {
        address: Placement(number, sum(threads[each] for each in addresses))
        for addresses in machines.values()
        for number, address in enumerate(addresses)
    }
    return placements | {
        None: Placement(
            None, max((placement.neighbours for placement in placements.values()), default=1)
        )
    }


def run_on_pool(job: ChunkedJob, backlog: Backlog, pool: Pool) -> Generator[tuple[Span, Results]]:
    """Yield chunks, on the CPU, as they finish. Closing the generator cancels the rest."""
    engine, job_id, to_do = job.engine, uuid.uuid4().hex, len(backlog)
    settings = replace(engine.settings, executor=None)
    setup = LazyPickle(Setup(engine.simulator, settings, engine.plan, job.runner))
    in_flight: dict[Future, Span] = {}
    threads = torch.get_num_threads()
    try:
        while backlog or in_flight:
            pool.count_workers()
            while backlog and len(in_flight) < _CHUNKS_PER_SLOT * pool.slots:
                span = backlog.take(_fair_share(job, to_do, pool.slots))
                arguments = LazyPickle([_compact(each) for each in job.arguments(*span)])
                request = ChunkRequest(job_id, setup, arguments, span, pool.placements)
                in_flight[pool.submit(request)] = span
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


def _fair_share(job: ChunkedJob, to_do: int, slots: int) -> int | None:
    """The largest chunk that leaves one for every slot, in whole data sets where it can be."""
    if job.engine.settings.chunk_size:
        return None
    share, per_dataset = max(1, to_do // slots), max(1, job.total // len(job.inputs))
    return share // per_dataset * per_dataset or share


def _compact(argument: Any) -> Any:
    """Pickling a view would send the whole of its storage."""
    if isinstance(argument, Inputs):
        return argument.map(lambda tensor: tensor.to("cpu", copy=True))
    return argument
