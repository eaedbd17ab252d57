"""A job that splits into chunks, and the list of what remains of it."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._devices import is_out_of_memory
from .._planning import Engine, Inputs, MismatchError
from .._priors import Prior

Results = dict[str, Tensor]


@dataclass(frozen=True, kw_only=True)
class ChunkedJob:
    """A job of `total` units: data sets for a fit, draws for a distribution.

    Each process builds one `runner(engine)`. Called with `arguments(start, stop)`, it gives
    tensors with leading axis stop - start, and among them a `status`. They do not depend on how
    the units are split.
    """

    engine: Engine
    inputs: Inputs
    runner: Callable[[Engine], Callable[..., Results]]
    arguments: Callable[[int, int], tuple[Any, ...]]
    blank: Callable[[int], Results]  # so many units of every array, with neutral values
    total: int
    size: int  # of a chunk, unless the user gave one
    unit: str
    prior: Prior | None = None


class Span(NamedTuple):
    """The units from `start` up to `stop`."""

    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start


class RefutedChunkError(Exception):
    """A chunk failed its audit. The arguments are the reason and the span."""


class Backlog:
    """The units that are neither finished nor under way, handed out a chunk at a time."""

    def __init__(self, total: int, size: int, finished: Iterable[Span] = ()) -> None:
        self.size = size
        self._gaps: deque[Span] = deque()
        reached = 0
        for start, stop in sorted([*finished, Span(total, total)]):
            if start > reached:
                self._gaps.append(Span(reached, start))
            reached = max(reached, stop)

    def __len__(self) -> int:
        return sum(gap.length for gap in self._gaps)

    def take(self, most: int | None = None) -> Span:
        gap = self._gaps.popleft()
        span = Span(gap.start, min(gap.stop, gap.start + min(self.size, most or self.size)))
        if span.stop < gap.stop:
            self._gaps.appendleft(Span(span.stop, gap.stop))
        return span

    def halve(self, span: Span) -> None:
        """Take back a chunk that did not fit in memory, and hand out smaller ones from now on."""
        self.size = min(self.size, span.length // 2)
        if self._gaps and self._gaps[0].start == span.stop:
            span = Span(span.start, self._gaps.popleft().stop)
        self._gaps.appendleft(span)


def attempt(function: Callable[..., Results], span: Span, *arguments: Any) -> Results | None:
    """A chunk's results, or None if memory ran out and a smaller chunk can be tried."""
    try:
        return function(*arguments)
    except MismatchError as error:
        raise RefutedChunkError(str(error), span) from None
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        if span.length == 1:
            error.add_note("Even a chunk of one does not fit. Lower n_sim, n_cov or n_restarts.")
            raise
    # The error has let go of its tensors. cuBLAS cannot use what PyTorch's allocator keeps.
    torch.cuda.empty_cache()
    return None
