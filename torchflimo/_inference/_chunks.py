"""Running a long job in chunks: here or on workers, resumably, and smaller when memory runs out."""

from collections.abc import Generator
from contextlib import closing
from typing import Any

from tqdm.auto import tqdm

from .._devices import free_memory
from ._checkpoint import Checkpoint
from ._engine import Engine
from ._executors import Pool, run_on_pool
from ._work import Backlog, Results, Span, Work, attempt

__all__ = ["Results", "Work", "refuse_if_too_large", "run_chunks"]

_SECONDS_BEFORE_PROGRESS = 2.0


def run_chunks(work: Work) -> Results:
    """The tensors of all the chunks, joined along their first axis on the device asked for."""
    settings = work.engine.settings
    pool = None if settings.executor is None else Pool(settings.executor)
    checkpoint = None if settings.checkpoint is None else Checkpoint(settings.checkpoint, work)
    results: Results = {}
    finished = []
    for span, chunk in checkpoint.finished() if checkpoint else ():
        _gather(results, chunk, span, work)
        finished.append(span)
    backlog = Backlog(work.total, settings.chunk_size or work.size, finished)
    chunks = _run_here(work, backlog) if pool is None else run_on_pool(work, backlog, pool)
    with closing(chunks), _progress_bar(work, backlog) as bar:
        for span, chunk in chunks:
            if checkpoint:
                checkpoint.store(span, chunk)
            _gather(results, chunk, span, work)
            bar.update(span.length)
    return results


def _run_here(work: Work, backlog: Backlog) -> Generator[tuple[Span, Results]]:
    while backlog:
        span = backlog.take()
        if (chunk := attempt(work.function, span, work.engine, *work.arguments(*span))) is None:
            backlog.halve(span)
        else:
            yield span, chunk


def _gather(results: Results, chunk: Results, span: Span, work: Work) -> None:
    device = work.engine.settings.device
    for name, values in chunk.items():
        if span.length == work.total:
            results[name] = values.to(device)
            continue
        if name not in results:
            results[name] = values.new_empty(work.total, *values.shape[1:], device=device)
        results[name][span.start : span.stop] = values.to(device)


def _progress_bar(work: Work, backlog: Backlog) -> Any:
    """By default it appears on a terminal or in a notebook, once the work proves long."""
    settings = work.engine.settings
    one_chunk = len(backlog) <= backlog.size and settings.executor is None
    if settings.progress is False or (settings.progress is None and one_chunk):
        return _Silent()
    return tqdm(
        total=work.total,
        initial=work.total - len(backlog),
        unit=f" {work.unit}",
        delay=0.0 if settings.progress else _SECONDS_BEFORE_PROGRESS,
        disable=False if settings.progress else None,
    )


class _Silent:
    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def update(self, count: int) -> None:
        pass


def refuse_if_too_large(numbers: int, engine: Engine, remedy: str) -> None:
    """Raise at once if results of this many numbers cannot fit in memory."""
    settings = engine.settings
    needed, free = numbers * settings.dtype.itemsize, free_memory(settings.device)
    if needed > free:
        raise MemoryError(
            f"The results alone need {needed / 1e9:,.0f} GB, and {settings.device} has "
            f"{free / 1e9:,.0f} GB. {remedy}"
        )
