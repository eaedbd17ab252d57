"""Calling machine code on PyTorch's threads."""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from ..._openmp import runtime_function
from ._emit import Module
from ._jit import Library

# Each thread of a team takes a seat, if one is left, and does the job. The others return at once.
_USHER = """
define void @drive(ptr %call) {
  %seats = atomicrmw sub ptr %call, i64 1 monotonic
  %seated = icmp sgt i64 %seats, 0
  br i1 %seated, label %work, label %done
work:
  %at_task = getelementptr i64, ptr %call, i64 1
  %at_job = getelementptr i64, ptr %call, i64 2
  %task = load ptr, ptr %at_task
  %job = load ptr, ptr %at_job
  call void %task(ptr %job)
  br label %done
done:
  ret void
}
"""


class Task:
    """A library's function `drive(job)`."""

    def __init__(self, library: Library) -> None:
        self._library = library  # the code lives as long as it does
        self.address = library.address("drive")
        self.drive = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.address)


def run_on_threads(task: Task, fields: Sequence[int], n_threads: int) -> None:
    """So many threads call the task on one shared array of int64 with these fields."""
    array = (ctypes.c_int64 * len(fields))(*fields)
    drive, job = task.drive, ctypes.addressof(array)
    if n_threads == 1:
        drive(job)
    elif (parallel := _openmp()) is not None:
        # A smaller team than PyTorch's would make GNU OpenMP end threads, and start them again.
        call = (ctypes.c_int64 * 3)(n_threads, task.address, job)
        parallel(_usher().drive, call, max(n_threads, torch.get_num_threads()), 0)
    else:
        others = [_pool(os.getpid()).submit(drive, job) for _ in range(n_threads - 1)]
        try:
            drive(job)
        finally:  # they write to memory that the caller holds
            for other in others:
                other.result()


@functools.cache
def _openmp() -> Callable | None:
    """PyTorch's own threads spin after each operation, so others would have to fight them."""
    parallel: Any = runtime_function("GOMP_parallel")
    if parallel is not None:
        parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
        parallel.restype = None
    return parallel


@functools.cache
def _usher() -> Task:
    return Task(Library(Module(_USHER, set())))


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count())
