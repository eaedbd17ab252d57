"""What runs on an executor's worker: one chunk, with that worker's own engine, device and cores."""

import io
import itertools
import multiprocessing
import os
import pickle
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from .._devices import own_torch_state
from .._openmp import at_most_threads
from .._planning import Engine, Plan, Settings
from ._backlog import Results, Span, attempt

_own = threading.local()  # the last job's runner, whose caches no other thread may touch
_thread_numbers = itertools.count()


class LazyPickle:
    """A value that is pickled only if it leaves the process, and unpickled only where it is used.

    It travels as plain bytes: past a Dask scheduler that lacks the user's modules, and past
    multiprocessing, which would put each tensor in shared memory.
    """

    def __init__(self, value: Any) -> None:
        self._value, self._bytes = value, b""

    def __getstate__(self) -> dict[str, bytes]:
        self._bytes = self._bytes or _dumps(self._value)
        return {"_bytes": self._bytes}

    def open(self) -> Any:
        return self._value if hasattr(self, "_value") else pickle.loads(self._bytes)


def _dumps(value: Any) -> bytes:
    try:
        from cloudpickle import Pickler
    except ImportError:
        Pickler = pickle.Pickler

    class WithTorchScript(Pickler):
        def reducer_override(self, each: Any) -> Any:
            if isinstance(each, torch.jit.ScriptModule):  # it has a format of its own instead
                torch.jit.save(each, stored := io.BytesIO())
                return torch.jit.load, (io.BytesIO(stored.getvalue()), "cpu")
            return getattr(super(), "reducer_override", lambda _: NotImplemented)(each)

    try:
        WithTorchScript(buffer := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
        return buffer.getvalue()
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"The simulator or one of its functions cannot be sent to the workers ({error}). "
            "Define it in an importable module, without open files or locks; install cloudpickle "
            "for lambdas and notebooks; or use a ThreadPoolExecutor."
        ) from error


class Placement(NamedTuple):
    """A worker's place on its machine."""

    number: int | None  # None if the worker has to find out
    neighbours: int  # chunks that the machine runs at once


class Setup(NamedTuple):
    """What a worker needs to build a job's runner on its own device."""

    simulator: Any
    settings: Settings
    plan: Plan
    runner: Callable[[Engine], Callable[..., Results]]


@dataclass(frozen=True)
class ChunkRequest:
    job_id: str  # tells a worker whether the runner it holds is still the right one
    setup: LazyPickle
    arguments: LazyPickle
    span: Span
    placements: dict[str | None, Placement]  # by Dask address; None stands for any other worker


def run_request(request: ChunkRequest) -> LazyPickle:
    """It holds the chunk's results on the CPU, or None if memory ran out."""
    placement = request.placements.get(_dask_address(), request.placements[None])
    with at_most_threads(max(1, _cores() // placement.neighbours)), own_torch_state():
        run = _own_runner(request, placement)
        chunk = attempt(run, request.span, *request.arguments.open())
    return LazyPickle(chunk and {name: values.cpu() for name, values in chunk.items()})


def _own_runner(request: ChunkRequest, placement: Placement) -> Callable[..., Results]:
    if getattr(_own, "job_id", None) != request.job_id:
        setup: Setup = request.setup.open()
        settings = replace(setup.settings, device=own_device(setup.settings.device, placement))
        _own.run = setup.runner(Engine.for_plan(setup.simulator, settings, setup.plan))
        _own.job_id = request.job_id
    return _own.run


def own_device(device: torch.device, placement: Placement) -> torch.device:
    """A kind of GPU without an index stands for all that the worker sees, taken in turn."""
    if device.type not in ("cuda", "xpu") or device.index is not None:
        return device
    count = getattr(torch, device.type).device_count()
    if not count:
        raise ValueError(f"A worker sees no {device.type} device. Give it one, or use the CPU.")
    number = placement.number
    if number is None:  # a pool numbers its processes, and we number the threads of each
        if not hasattr(_own, "number"):
            _own.number = sum(multiprocessing.current_process()._identity) + next(_thread_numbers)
        number = _own.number
    return torch.device(device.type, number % count)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _dask_address() -> str | None:
    try:
        return sys.modules["distributed"].get_worker().address
    except (KeyError, ValueError):
        return None
