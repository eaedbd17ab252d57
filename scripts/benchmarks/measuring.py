"""Clocks, peak memory, and fresh processes to measure them in."""

import multiprocessing
import os
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, Generic, TypeVar
from unittest import mock

import psutil

T = TypeVar("T")
_SAMPLING_INTERVAL = 0.01
_MOST_REPEATS = 20


@dataclass(frozen=True)
class Timing(Generic[T]):
    result: T
    seconds: float
    processor_seconds: float  # over all threads and workers


def n_cores() -> int:
    """What every contestant may use: OMP_NUM_THREADS, which PyTorch obeys, or else all cores."""
    process = psutil.Process()
    available = process.cpu_affinity() if hasattr(process, "cpu_affinity") else None
    return int(os.environ.get("OMP_NUM_THREADS") or len(available or ()) or psutil.cpu_count())


@contextmanager
def one_core() -> Iterator[None]:
    """Processes that start meanwhile have one thread, and where the system allows it one core."""
    process = psutil.Process()
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, OMP_NUM_THREADS="1"))
        if hasattr(process, "cpu_affinity"):
            stack.callback(process.cpu_affinity, cores := process.cpu_affinity())
            process.cpu_affinity(cores[:1])
        yield


def timed(call: Callable[[], T], patience: float = 0.0) -> Timing[T]:
    """The fastest of as many calls as start within `patience` seconds; at least one."""
    return min(_repeat(call, patience), key=lambda timing: timing.seconds)


def median_timed(call: Callable[[], T], patience: float) -> Timing[T]:
    """The median of those calls. Unlike the fastest, it does not favour code that repeats more."""
    timings = _repeat(call, patience)
    seconds = statistics.median(timing.seconds for timing in timings)
    used = statistics.median(timing.processor_seconds for timing in timings)
    return Timing(timings[-1].result, seconds, used)


def _repeat(call: Callable[[], T], patience: float) -> list[Timing[T]]:
    timings: list[Timing[T]] = []
    stop = time.perf_counter() + patience
    while not timings or (time.perf_counter() < stop and len(timings) < _MOST_REPEATS):
        used, start = _processor_seconds(), time.perf_counter()
        result = call()
        seconds = time.perf_counter() - start
        timings.append(Timing(result, seconds, _processor_seconds() - used))
    return timings


def _processor_seconds() -> float:
    workers = (psutil.Process(child.pid).cpu_times() for child in multiprocessing.active_children())
    return time.process_time() + sum(times.user + times.system for times in workers)


def resident_bytes() -> int:
    return psutil.Process().memory_info().rss


@contextmanager
def peak_memory() -> Iterator[Callable[[], int]]:
    """Sample this process's resident bytes during a block. Yields a reader of their peak."""
    peak, done = resident_bytes(), threading.Event()

    def watch() -> None:
        nonlocal peak
        process = psutil.Process()
        while not done.wait(_SAMPLING_INTERVAL):
            peak = max(peak, process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield lambda: max(peak, resident_bytes())
    finally:
        done.set()
        watcher.join()


def in_child(function: Callable[..., T], *arguments: Any, cold: bool = False) -> T:
    """Call a function in a new process. `cold` gives it an empty cache of compiled code."""
    with tempfile.TemporaryDirectory() as folder, new_process() as child:
        if cold:
            child.submit(_use_cache, folder).result()
        return child.submit(function, *arguments).result()


def new_process(packages: Path | None = None) -> ProcessPoolExecutor:
    """One process. It takes torchflimo from the folder `packages`, if that is given."""
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, _import_from if packages else None, (packages,))


def _use_cache(folder: str) -> None:
    os.environ["TORCHFLIMO_CACHE"] = os.environ["TRITON_CACHE_DIR"] = folder


def _import_from(packages: Path) -> None:
    sys.path.insert(0, str(packages))
    for name in ("torchflimo", "torchflimo.simulators"):
        if not Path(found := import_module(name).__file__).is_relative_to(packages):
            raise ImportError(f"{name} should come from {packages}, but came from {found}.")
