"""The progress bar of a job. By default it appears on a terminal, once the work proves long."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

from .._simulator import ON_SIMULATION
from ._backlog import Backlog, ChunkedJob

_SECONDS_BEFORE_PROGRESS = 2.0
_SIMULATIONS_AN_UPDATE = 16  # of the bar, which costs about a microsecond


@contextmanager
def progress(job: ChunkedJob, backlog: Backlog) -> Iterator[Callable[[int], Any]]:
    """Gives the function to call with the length of each finished chunk."""
    settings, process = job.engine.settings, job.engine.objective.process
    one_chunk = len(backlog) <= backlog.size and settings.executor is None
    brief = one_chunk and process.obstacle is None
    if settings.progress is False or (settings.progress is None and brief):
        yield lambda length: None
        return
    with tqdm(
        total=job.total,
        initial=job.total - len(backlog),
        unit=f" {job.unit}",
        miniters=0,
        delay=0.0 if settings.progress else _SECONDS_BEFORE_PROGRESS,
        disable=False if settings.progress else None,
    ) as bar:
        token = ON_SIMULATION.set(_counter(bar))
        try:
            yield bar.update
        finally:
            ON_SIMULATION.reset(token)


def _counter(bar: Any) -> Callable[[], None]:
    """For a function that runs one simulation at a time, where even one row takes long."""
    counts = itertools.count(1)

    def count() -> None:
        if (done := next(counts)) % _SIMULATIONS_AN_UPDATE == 0:
            bar.set_postfix_str(f"{done:,} simulations, one at a time", refresh=False)
            bar.update(0)

    return count
