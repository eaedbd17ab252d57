"""A loop over data sets, shared out among one worker process a core."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing.util import Finalize

import numpy as np
from benchmarks.measuring import n_cores


def loop(fit: Callable[..., np.ndarray], rows: Sequence[np.ndarray]) -> Callable[[], np.ndarray]:
    """The call that applies `fit` to each row of the arrays (D, ...), and returns (D, p)."""
    if len(rows[0]) == 1 or n_cores() == 1:
        return lambda: np.stack(list(map(fit, *rows)))
    chunk = max(1, len(rows[0]) // (8 * n_cores()))
    return lambda: np.stack(list(_workers().map(fit, *rows, chunksize=chunk)))


@cache
def _workers() -> ProcessPoolExecutor:
    pool = ProcessPoolExecutor(n_cores(), multiprocessing.get_context("spawn"), _use_one_thread)
    # A child process waits for its own children before `atexit` could stop them.
    Finalize(None, pool.shutdown, exitpriority=100)
    return pool


def _use_one_thread() -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
