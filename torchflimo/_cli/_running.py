"""The options that say how a job runs, as keywords of the library, with any cluster started."""

import logging
import sys
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any

import torch

from ._options import RunOptions

_SECONDS_TO_CONNECT = 10
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def execution(options: RunOptions) -> Iterator[dict[str, Any]]:
    # Whatever a user's model prints must not end up in the table.
    with ExitStack() as stack, redirect_stdout(sys.stderr):
        try:
            yield {
                "seed": options.seed,
                "device": options.device,
                "dtype": getattr(torch, options.dtype),
                **({} if options.compile is None else {"compile": options.compile}),
                "chunk_size": options.chunk_size,
                "progress": options.progress,
                "checkpoint": options.checkpoint,
                "executor": _connect(options, stack),
            }
        except KeyboardInterrupt as interrupt:
            if options.checkpoint is None:
                interrupt.add_note("With --checkpoint FOLDER, a run can be resumed.")
            else:
                interrupt.add_note(f"The same command resumes from {options.checkpoint}.")
            raise


@contextmanager
def _explaining_lost_work(killed_worker: type[Exception]) -> Iterator[None]:
    try:
        yield
    except killed_worker as error:
        raise OSError(
            "Every worker that ran one of the chunks died, most likely for want of memory. Lower "
            "--chunk-size, or give the workers more."
        ) from error
    except CancelledError as error:
        raise OSError(
            "The Dask scheduler went away or cancelled the work. With --checkpoint FOLDER, the "
            "same command resumes."
        ) from error


def _connect(options: RunOptions, stack: ExitStack) -> Any:
    if options.workers is None and options.scheduler is None:
        return None
    if options.workers is not None and options.scheduler is not None:
        raise ValueError("--workers starts a cluster and --scheduler joins one. Give just one.")
    try:
        import dask
        import distributed
    except ImportError:
        raise ImportError("Clusters need Dask. Run: pip install 'torchflimo[dask]'") from None
    stack.enter_context(_explaining_lost_work(distributed.KilledWorker))
    if options.scheduler is not None:
        try:
            return stack.enter_context(
                distributed.Client(options.scheduler, timeout=_SECONDS_TO_CONNECT)
            )
        except (OSError, ValueError) as error:
            raise OSError(
                f"Cannot reach a Dask scheduler at {options.scheduler} ({error}). Give the address "
                "that it printed, such as tcp://HOST:8786."
            ) from error
    # One chunk at a time in each process. Dask would give each a single core.
    share = max(1, torch.get_num_threads() // (options.workers or 1))
    limits = {f"distributed.nanny.pre-spawn-environ.{name}": share for name in _THREAD_LIMITS}
    stack.enter_context(dask.config.set(limits))
    cluster = distributed.LocalCluster(
        n_workers=options.workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
    return stack.enter_context(distributed.Client(stack.enter_context(cluster)))
