"""Running chunks on a Dask client or a `concurrent.futures` executor, a few for each worker."""

import math
import os
import sys
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from typing import Any

import torch

from .._planning import Inputs
from .._warnings import warn
from ._backlog import Backlog, ChunkedJob, Results, Span
from ._worker import ChunkRequest, LazyPickle, Placement, Setup, run_request

_CHUNKS_PER_SLOT = 2  # one running, and the next at hand
_SECONDS_BETWEEN_COUNTS = 2.0  # of a cluster's workers, which come and go
_NO_WORKERS = (
    "The Dask cluster has no workers, so the call is waiting for one. Start some, as with "
    "cluster.scale(4), or pass time_limit= to stop waiting."
)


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
        self._visible: dict[str, str | None] = {}  # each Dask worker's list of GPUs
        self.empty = False  # a cluster may have no workers, or none yet
        self.slots: int = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        # OpenMP hangs in a forked process that uses more than one thread.
        context = getattr(executor, "_mp_context", None)
        forked = context is not None and context.get_start_method() == "fork"
        self.placements: dict[str | None, Placement] = {
            None: Placement(None, sys.maxsize if forked else self.slots)
        }

    def count_workers(self, device: torch.device) -> None:
        if self._client is None or time.monotonic() < self._counted + _SECONDS_BETWEEN_COUNTS:
            return
        threads, self._counted = self._client.nthreads(), time.monotonic()
        self.slots, self.empty = max(1, sum(threads.values())), not threads
        if device.type == "cuda" and (new := sorted(threads.keys() - self._visible.keys())):
            self._visible |= self._client.run(
                os.getenv, "CUDA_VISIBLE_DEVICES", workers=new, on_error="ignore"
            )
        self.placements = dask_placements(threads, self._visible)

    def submit(self, request: ChunkRequest) -> Future:
        if self._client is None:
            return self._executor.submit(run_request, request)
        import dask

        # A chunk's data go in its task, so that Dask can run it again when a worker dies.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._executor.submit(run_request, request)


def dask_placements(
    threads: Mapping[str, int], visible: Mapping[str, str | None]
) -> dict[str | None, Placement]:
    """From the number of threads at each worker's address, and the GPUs that it is shown.

    A worker is numbered among those of its machine that see the same list. dask-cuda gives each a
    list of its own, with its own GPU first, so each of those is number 0.
    """
    machines: Counter[str] = Counter()
    alike = defaultdict(list)
    for address in sorted(threads):
        machine = address.rpartition(":")[0]
        machines[machine] += threads[address]
        alike[machine, visible.get(address)].append(address)
    placements: dict[str | None, Placement] = {
        address: Placement(number, machines[machine])
        for (machine, _), addresses in alike.items()
        for number, address in enumerate(addresses)
    }
    return placements | {None: Placement(None, max(machines.values(), default=1))}


def run_on_pool(job: ChunkedJob, backlog: Backlog, pool: Pool) -> Generator[tuple[Span, Results]]:
    """Yield chunks as they finish. Closing the generator cancels the rest."""
    engine, job_id, to_do = job.engine, uuid.uuid4().hex, len(backlog)
    settings = replace(engine.settings, executor=None)
    setup = LazyPickle(Setup(engine.simulator, settings, engine.plan, job.runner))
    in_flight: dict[Future, Span] = {}
    threads, deadline = torch.get_num_threads(), engine.plan.stopping.deadline
    waited = warned = False
    try:
        while backlog or in_flight:
            pool.count_workers(settings.device)
            if pool.empty and waited:
                if not warned:
                    warn(_NO_WORKERS)
                    warned = True
                if time.time() > deadline:
                    yield from _give_up(job, backlog, in_flight)
                    return
            while backlog and len(in_flight) < _CHUNKS_PER_SLOT * pool.slots:
                span = backlog.take(_fair_share(job, to_do, pool.slots))
                arguments = LazyPickle([_compact(each) for each in job.arguments(*span)])
                request = ChunkRequest(job_id, setup, arguments, span, pool.placements)
                in_flight[pool.submit(request)] = span
            done, _ = wait(in_flight, _SECONDS_BETWEEN_COUNTS, FIRST_COMPLETED)
            waited = not done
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
        torch.set_num_threads(threads)  # for a system on which workers share the setting


def _give_up(
    job: ChunkedJob, backlog: Backlog, in_flight: dict[Future, Span]
) -> Generator[tuple[Span, Results]]:
    """Past the deadline a runner searches no more, so this process can mark the rest as late."""
    run = job.runner(job.engine)
    spans = [*in_flight.values()]
    while backlog:
        spans.append(backlog.take())
    for span in spans:
        yield span, run(*job.arguments(*span))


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
