"""The OpenMP runtime whose threads PyTorch uses."""

import ctypes
import functools
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch

_SOFT_PAUSE = 1  # omp_pause_soft: threads may end, and every setting stays


@functools.cache
def runtime_function(name: str) -> Callable | None:
    """From the libraries that PyTorch has loaded; None if they lack it or cannot be searched."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)
    except (AttributeError, OSError):
        return None


@functools.cache
def survive_forks() -> None:
    """A forked child would wait for ever for GNU OpenMP's idle threads, which stay in the parent.

    So they are ended before each fork, and each process starts its own when it next needs them.
    A runtime too old for that leaves the child one thread.
    """
    if not hasattr(os, "register_at_fork"):
        return
    if (pause := runtime_function("omp_pause_resource_all")) is not None:
        os.register_at_fork(before=functools.partial(pause, _SOFT_PAUSE))
    else:
        os.register_at_fork(after_in_child=functools.partial(torch.set_num_threads, 1))


@contextmanager
def at_most_threads(count: int) -> Iterator[None]:
    """Limits the calling thread alone, where the runtime can be reached.

    `torch.set_num_threads` also sets the count that every thread started meanwhile keeps for life.
    """
    before = torch.get_num_threads()
    with ExitStack() as stack:
        if count < before:
            set_count = runtime_function("omp_set_num_threads") or torch.set_num_threads
            set_count(count)
            stack.callback(set_count, before)
            if (set_for_mkl := runtime_function("MKL_Set_Num_Threads_Local")) is not None:
                stack.callback(set_for_mkl, set_for_mkl(count))  # it returns the earlier count
        yield
