"""Running a long job in chunks: in order, with progress, and smaller when memory runs out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._devices import free_memory
from ._engine import Engine
from ._inputs import Inputs

Results = dict[str, Tensor]
_SECONDS_BEFORE_PROGRESS = 2.0


@dataclass(frozen=True)
class Work:
    """A job of `total` units: data sets for a fit, draws for a distribution.

    `function(engine, *arguments(start, stop))` gives tensors with leading axis stop - start, and
    among them a `status`. They do not depend on how the units are split.
    """

    engine: Engine
    inputs: Inputs
    function: Callable[..., Results]
    arguments: Callable[[int, int], tuple[Any, ...]]
    total: int
    size: int  # of a chunk, unless the user gave one
    unit: str


def run_chunks(work: Work) -> Results:
    settings = work.engine.settings
    size = settings.chunk_size or work.size
    results: Results = {}
    with _progress_bar(work) as bar:
        start = 0
        while start < work.total:
            stop = min(start + size, work.total)
            try:
                chunk = work.function(work.engine, *work.arguments(start, stop))
            except (MemoryError, RuntimeError) as error:
                if not _out_of_memory(error) or stop - start == 1:
                    raise
                size = (stop - start) // 2
                continue
            _store(results, chunk, start, work)
            bar.update(stop - start)
            start = stop
    return results


def _store(results: Results, chunk: Results, start: int, work: Work) -> None:
    for name, values in chunk.items():
        if len(values) == work.total:
            results[name] = values
            continue
        if name not in results:
            results[name] = values.new_empty(work.total, *values.shape[1:])
        results[name][start : start + len(values)] = values


def _out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(
        words in str(error) for words in ("out of memory", "can't allocate memory")
    )


def _progress_bar(work: Work) -> Any:
    """By default it appears on a terminal or in a notebook, once the work proves long."""
    progress = work.engine.settings.progress
    if progress is False or (progress is None and work.total <= work.size):
        return _Silent()
    return tqdm(
        total=work.total,
        unit=f" {work.unit}",
        delay=0.0 if progress else _SECONDS_BEFORE_PROGRESS,
        disable=False if progress else None,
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
