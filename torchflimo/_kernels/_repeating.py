"""Running a solver's whole iteration in machine code, where a step is nothing but kernels.

One step is watched. If PyTorch computed nothing from the state meanwhile, the same launches are
the next step too, so the solver stays written once.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ._backend import Hashed, Source
from ._packed import Packed
from ._shadows import identity


def run_repeated(
    step: Callable[[Any], Any], state: Any, running: int, most_steps: int, deadline: float
) -> tuple[Any, Tensor | None]:
    """`state = step(state)` for each row while its `status` is `running`, and the steps (B,) made.

    Where that cannot be done it makes one step, and gives None for their number.
    """
    if not isinstance(state, Packed) or not state.source.values.is_cpu:
        return step(state), None
    from . import _cpu

    matrix, rows = state.source
    matrix = matrix if rows is None else matrix.index_select(0, rows)
    with _cpu.watching() as launches, _Watch(matrix, launches) as watch:
        new = step(Packed(state.layout, Source(matrix)))
    feeds = watch.feeds(new, state)
    if feeds is None:
        return new, None
    cycle = _cpu.Cycle(launches, [[each and _cpu.Feed(*each) for each in own] for own in feeds])
    status = new.layout.places[new.layout.names["status"]][1]
    steps = torch.ones(len(matrix), dtype=torch.int64, device="cpu")
    while time.time() <= deadline:  # Ctrl-C is heard here too
        rows = ((cycle.state[:, status] == running) & (steps < most_steps)).nonzero()[:, 0]
        if not len(rows):
            break
        cycle.run(rows.contiguous(), steps, most_steps, status, running)
    return Packed(new.layout, Source(cycle.state)), steps


class _Watch(TorchDispatchMode):
    """Notices any operator that does more with the state, or a launch's results, than view them."""

    def __init__(self, state: Tensor, launches: Sequence[Any]) -> None:
        super().__init__()
        self._state, self._launches, self._computed = state, launches, False

    def _followed(self) -> dict[int, tuple[int | None, Tensor]]:
        results = {
            identity(each.results): (i, each.results) for i, each in enumerate(self._launches)
        }
        return {identity(self._state): (None, self._state), **results}

    def _dispatch(self, func: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not self._computed:
            given = [*args, *(kwargs or {}).values()]
            given += [each for own in given if isinstance(own, list | tuple) for each in own]
            read = {identity(each) for each in given if isinstance(each, Tensor)}
            if not read.isdisjoint(self._followed()):
                views = result if isinstance(result, list | tuple) else [result]
                same = all(isinstance(each, Tensor) and identity(each) in read for each in views)
                self._computed = func._schema.is_mutable or not same
        return result

    def feeds(self, new: Any, old: Packed) -> list[list[tuple[int | None, int] | None]] | None:
        """For each source of each launch, what it views and from which byte. None if it cannot."""
        launches, followed, n_rows = self._launches, self._followed(), len(self._state)
        if self._computed or not isinstance(new, Packed) or new.layout.kinds != old.layout.kinds:
            return None
        if not launches or identity(new.source.values) != identity(launches[-1].results):
            return None
        feeds = []
        for launch in launches:
            own: list[tuple[int | None, int] | None] = []
            for source in launch.sources:
                viewed = (
                    None if isinstance(source, Hashed) else followed.get(identity(source.values))
                )
                if launch.n_rows != n_rows or (viewed and not _is_row_by_row(source, viewed[1])):
                    return None
                own.append(viewed and (viewed[0], source[0].data_ptr() - viewed[1].data_ptr()))
            feeds.append(own)
        return feeds


def _is_row_by_row(source: Source, whole: Tensor) -> bool:
    values, rows = source
    return (
        rows is None
        and len(values) == len(whole)
        and (len(whole) == 1 or values.stride(0) == whole[0].numel())
    )


# Defined in the class, it would be wrapped so as to import torch.compile, which takes seconds.
_Watch.__torch_dispatch__ = _Watch._dispatch  # type: ignore[assignment]
