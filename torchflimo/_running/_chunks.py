"""Running a long job in chunks: here or on workers, resumably, and smaller when memory runs out."""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace

from .._devices import free_memory, own_torch_state
from .._planning import Engine
from ._backlog import Backlog, ChunkedJob, RefutedChunkError, Results, Span, attempt
from ._checkpoint import Checkpoint
from ._executors import Pool, run_on_pool
from ._progress import progress


@own_torch_state()
def run_chunks(job: ChunkedJob) -> Results:
    """The tensors of all the chunks, joined along their first axis on the device asked for."""
    folder, executor = job.engine.settings.checkpoint, job.engine.settings.executor
    pool = None if executor is None else Pool(executor)
    checkpoint = None if folder is None else Checkpoint(folder, job)
    results: Results = {}
    finished = []
    for span, chunk in checkpoint.finished() if checkpoint else ():
        _gather(results, chunk, span, job)
        finished.append(span)
    if checkpoint and (remaining := len(Backlog(job.total, job.size, finished))):
        checkpoint.note_other_release(remaining)

    def run(job: ChunkedJob, left_out: Sequence[Span] = ()) -> None:
        with closing(_chunks(job, [*finished, *left_out], pool)) as chunks:
            for span, chunk in chunks:
                if checkpoint:
                    checkpoint.store(span, chunk)
                _gather(results, chunk, span, job)
                finished.append(span)

    # A kernel goes on after a failed audit while it has passed more chunks than it has failed.
    refuted: list[Span] = []
    slow = None
    while not refuted or len(refuted) < len(finished):
        try:
            run(job, refuted)
            break
        except RefutedChunkError as error:
            reason, span = error.args
            refuted.append(span)
            slow = slow or _slowed(job, reason, begun=bool(finished or checkpoint))
    if slow is not None:
        run(slow)
    return results


def _slowed(job: ChunkedJob, reason: str, begun: bool) -> ChunkedJob:
    """The same job on the user's own code."""
    engine = job.engine.without_kernel(job.inputs, reason, begun)
    share = min(1.0, engine.plan.rows_at_once / job.engine.plan.rows_at_once)
    return replace(job, engine=engine, size=max(1, int(share * job.size)))


def _chunks(
    job: ChunkedJob, left_out: Sequence[Span], pool: Pool | None
) -> Generator[tuple[Span, Results]]:
    """The other chunks, as they finish."""
    backlog = Backlog(job.total, job.engine.settings.chunk_size or job.size, left_out)
    chunks = _run_here(job, backlog) if pool is None else run_on_pool(job, backlog, pool)
    with closing(chunks), progress(job, backlog) as advance:
        for span, chunk in chunks:
            yield span, chunk
            advance(span.length)


def _run_here(job: ChunkedJob, backlog: Backlog) -> Generator[tuple[Span, Results]]:
    run = job.runner(job.engine)
    while backlog:
        span = backlog.take()
        if (chunk := attempt(run, span, *job.arguments(*span))) is None:
            backlog.halve(span)
        else:
            yield span, chunk


def _gather(results: Results, chunk: Results, span: Span, job: ChunkedJob) -> None:
    device = job.engine.settings.device
    for name, values in chunk.items():
        if span.length == job.total:
            results[name] = values.to(device)
            continue
        if name not in results:
            results[name] = values.new_empty(job.total, *values.shape[1:], device=device)
        results[name][span.start : span.stop] = values.to(device)


def refuse_if_too_large(numbers: int, engine: Engine, remedy: str) -> None:
    """Raise at once if results of this many numbers cannot fit in memory."""
    settings = engine.settings
    needed, free = numbers * settings.dtype.itemsize, free_memory(settings.device)
    if needed > free:
        raise MemoryError(
            f"The results alone need {needed / 1e9:,.0f} GB, and {settings.device} has "
            f"{free / 1e9:,.0f} GB. {remedy}"
        )
