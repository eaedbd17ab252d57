"""What runs on an executor's worker: one chunk, with that worker's own engine, device and cores."""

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

from ._engine import Engine
from ._work import Results, Span, attempt

_own = threading.local()  # the last job's engine, whose caches no other thread may touch
_thread_numbers = itertools.count()


class Parcel:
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
        from cloudpickle import dumps
    except ImportError:
        dumps = pickle.dumps
    try:
        return dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"The simulator or one of its functions cannot be sent to the workers ({error}). "
            "Define it in an importable module, without open files or locks; install cloudpickle "
            "for lambdas and notebooks; or use a ThreadPoolExecutor."
        ) from error


class Seat(NamedTuple):
    """A worker's place on its machine."""

    number: int | None  # None if the worker has to find out
    neighbours: int  # chunks that the machine runs at once


@dataclass(frozen=True)
class Task:
    job: str  # tells a worker whether the engine it holds is still the right one
    engine: Parcel
    function: Callable[..., Results]
    arguments: Parcel
    span: Span
    seats: dict[str | None, Seat]  # by Dask address; None stands for any other worker


def run_task(task: Task) -> Parcel:
    """It holds the chunk's results on the CPU, or None if memory ran out."""
    seat = task.seats.get(_dask_address(), task.seats[None])
    threads = torch.get_num_threads()
    torch.set_num_threads(max(1, min(threads, _cores() // seat.neighbours)))
    try:
        if getattr(_own, "job", None) != task.job:
            sent = task.engine.open()
            device = own_device(sent.settings.device, seat)
            settings = replace(sent.settings, device=device, executor=None)
            _own.job, _own.engine = task.job, Engine(sent.simulator, settings, sent.plan)
        chunk = attempt(task.function, task.span, _own.engine, *task.arguments.open())
        return Parcel(chunk and {name: values.cpu() for name, values in chunk.items()})
    finally:
        torch.set_num_threads(threads)


def own_device(device: torch.device, seat: Seat) -> torch.device:
    """A kind of GPU without an index stands for all that the worker sees, taken in turn."""
    if device.type not in ("cuda", "xpu") or device.index is not None:
        return device
    count = getattr(torch, device.type).device_count()
    if not count:
        raise ValueError(f"A worker sees no {device.type} device. Give it one, or use the CPU.")
    number = seat.number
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
