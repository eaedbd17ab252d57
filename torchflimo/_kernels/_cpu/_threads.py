"""Calling machine code on PyTorch's threads."""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch

from ._jit import Library


class Task:
    """A library's function `drive(job)`."""

    def __init__(self, library: Library) -> None:
        self._library = library  # the code lives as long as it does
        self.drive = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(library.address("drive"))


def run_on_threads(task: Task, fields: Sequence[int], n_threads: int) -> None:
    """Each thread calls the task on one shared array of int64 with these fields."""
    array = (ctypes.c_int64 * len(fields))(*fields)
    drive, job = task.drive, ctypes.addressof(array)
    if n_threads == 1:
        drive(job)
    elif (parallel := _openmp()) is not None:
        parallel(drive, job, n_threads, 0)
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
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count())
