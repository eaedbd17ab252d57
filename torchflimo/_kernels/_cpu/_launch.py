"""Running a tape: the choice of a driver, and the shares of the threads."""

import functools
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._backend import Hashed, Reduction, Source, result_shape
from .._tape import Tape
from .._trimming import trimmed
from .._words import FIRST_FORM, lay_out
from ._by_element import ByElement, suits_elements
from ._by_item import ByItem
from ._by_row import ByRow
from ._driver import HASHED, JOB, SOURCE, STORED, Driver
from ._emit import Module
from ._forms import emit_forms
from ._jit import Library
from ._text import LANES
from ._threads import Task, run_on_threads

# In additions on one lane, which take about a tenth of a nanosecond each.
_COST_OF_A_NUMBER = 4  # to read or write it
COST_OF_A_SPAN = 200_000  # so that taking the next span costs nothing beside it
COST_OF_A_LAUNCH = 500_000_000  # for each thread; Ctrl-C is heard between launches
_COST_OF_SHARING, _COST_OF_A_LINE = 1_000_000, 40  # of a second launch, and of each number for it
_SPANS_OF_A_THREAD = 8  # so that threads end together
_TILES_OF_A_THREAD = 8  # of rows; with fewer, idle lanes and threads cost more than is saved


_MOST_KEPT_SCRATCH = 2**28  # bytes. Fresh pages would cost a large kernel as much as its work.
_local = threading.local()


class Launch(NamedTuple):
    executable: "NativeExecutable"
    sources: Sequence[Source | Hashed]
    n_rows: int  # -1 if it took two launches, which cannot be repeated
    n_sim: int
    reduction: Reduction
    results: Tensor


@contextmanager
def watching() -> Iterator[list[Launch]]:
    """The launches that this thread makes meanwhile."""
    launches: list[Launch] = []
    _local.launches = launches
    try:
        yield launches
    finally:
        _local.launches = None


class NativeExecutable:
    def __init__(self, tape: Tape, dtype: torch.dtype, most_nodes: int) -> None:
        tape, double = trimmed(tape, most_nodes), dtype == torch.float64
        self.by_element = suits_elements(tape)
        lanes = 1 if self.by_element else LANES
        laid, slot = lay_out(tape, double, lanes), lanes * dtype.itemsize
        self.dtype, self.n_outputs, self.n_slots = dtype, len(laid.outputs) - 1, laid.n_slots
        self.cost = laid.cost + _COST_OF_A_NUMBER * (laid.n_inputs + len(laid.outputs)) + 1
        self._slot_bytes, self._n_inputs = (
            -(-slot * (laid.n_slots + LANES) // 64) * 64,
            laid.n_inputs,
        )
        self._library = Library(emit_forms(laid.forms, double, self.by_element), has_variables=True)
        self._words, self._outputs = (
            laid.words,
            slot * (_runs(laid.outputs) if self.by_element else laid.outputs),
        )
        addresses = [self._library.address(f"form_{i}") for i in range(len(laid.forms))]
        numbers = self._words[laid.form_places] - FIRST_FORM
        self._words[laid.form_places] = [addresses[each] for each in numbers.tolist()]
        self._addresses = self._words.ctypes.data, self._outputs.ctypes.data

    def run(
        self, sources: Sequence[Source | Hashed], n_rows: int, n_sim: int, reduction: Reduction
    ) -> Tensor:
        """One thread sums a whole row, in order. Few or long rows are simulated first, by all."""
        row_cost, lines = n_sim * self.cost, n_rows * n_sim * (self.n_outputs + 1)
        idle = (
            n_rows < torch.get_num_threads()
            and row_cost > _COST_OF_SHARING + _COST_OF_A_LINE * lines
        )
        if reduction == Reduction.NONE or not (idle or row_cost > COST_OF_A_LAUNCH):
            results = self._launch(sources, n_rows, n_sim, reduction, self.n_outputs)
            if (launches := getattr(_local, "launches", None)) is not None:
                launches.append(Launch(self, sources, n_rows, n_sim, reduction, results))
            return results
        if (launches := getattr(_local, "launches", None)) is not None:
            launches.append(Launch(self, sources, -1, n_sim, reduction, torch.empty(0)))
        flagged = self._launch(sources, n_rows, n_sim, Reduction.NONE, self.n_outputs + 1)
        summing = _passing_on(self.n_outputs + 1, self.dtype)
        return summing._launch([Source(flagged)], n_rows, n_sim, reduction, self.n_outputs)

    def _launch(
        self,
        sources: Sequence[Source | Hashed],
        n_rows: int,
        n_sim: int,
        reduction: Reduction,
        n_outputs: int,
    ) -> Tensor:
        shape = result_shape(n_rows, n_sim, n_outputs, reduction)
        results = torch.empty(shape, dtype=self.dtype, device="cpu")
        n_items, cost = n_rows * n_sim, self.cost
        if reduction == Reduction.MOMENTS:
            cost += n_outputs**2
        many = n_rows >= _TILES_OF_A_THREAD * LANES * torch.get_num_threads()
        driver = self.driver(sources, n_sim, many and LANES * n_sim * cost < COST_OF_A_LAUNCH)
        unit = (
            LANES * n_sim
            if driver is ByRow
            else driver.tile
            if reduction == Reduction.NONE
            else n_sim
        )
        n_threads = min(
            torch.get_num_threads(), -(-n_items // unit), 1 + n_items * cost // COST_OF_A_SPAN
        )
        n_threads = max(n_threads, 1)
        launch = unit * max(n_threads, n_threads * COST_OF_A_LAUNCH // (cost * unit))
        share = min(n_items, launch) // n_threads
        least = min(share, 16 * LANES, COST_OF_A_SPAN // cost)
        span = max(share // _SPANS_OF_A_THREAD, least, 1) if n_threads > 1 else launch
        span = -(-span // unit) * unit

        each = self.scratch_bytes(n_outputs, reduction, driver)
        scratch = borrow_scratch(n_threads * each)
        fields = self.fields(
            span,
            n_sim,
            scratch.data_ptr(),
            each,
            len(sources),
            n_outputs,
            results.data_ptr(),
            reduction,
        )
        for source in sources:
            fields += self.describe(source)
        if sum(fields[len(JOB) - 3 + SOURCE.index("count") :: len(SOURCE)]) != self._n_inputs:
            raise ValueError("A kernel's sources must hold all of its inputs, and no more.")
        task = compiled_driver(driver, self.dtype == torch.float64)
        for start in range(0, n_items, launch):
            run_on_threads(task, [start, 0, min(start + launch, n_items), *fields], n_threads)
        return results

    def driver(self, sources: Sequence[Source | Hashed], n_sim: int, many: bool) -> type[Driver]:
        """`many` rows can fill the lanes, if they have their own inputs and then stored noise."""
        match sources:
            case _ if self.by_element:
                return ByElement
            case [Source(values=own), Source()] if many and n_sim > 1:
                return ByRow if own.shape[1:-1].numel() == 1 else ByItem
        return ByItem

    def scratch_bytes(self, n_outputs: int, reduction: Reduction, driver: type[Driver]) -> int:
        """Of one thread."""
        return self._slot_bytes + driver.scratch_bytes(n_outputs, reduction)

    def fields(
        self, span: int, n_sim: int, scratch: int, each: int, n_sources: int, *results: int
    ) -> list[int]:
        """Those of `JOB` from the span on."""
        tape, outputs = self._addresses
        return [span, n_sim, tape, scratch, each, self._slot_bytes, n_sources, outputs, *results]

    def describe(self, source: Source | Hashed) -> list[int]:
        if isinstance(source, Hashed):
            keys = source.keys
            return [
                HASHED + source.antithetic,
                keys.data_ptr(),
                0,
                8 * keys.stride(0) * (len(keys) > 1),
                0,
                source.count,
                0,
            ]
        values, rows = source
        shape, strides, size = values.shape, values.stride(), self.dtype.itemsize
        if values.dtype != self.dtype or not values.is_cpu or (strides[-1] != 1 and shape[-1] > 1):
            raise ValueError("A kernel reads contiguous numbers of its own type and device.")
        row_bytes = size * strides[0] * (shape[0] > 1)
        simulation_bytes = size * strides[1] * (len(shape) == 3 and shape[1] > 1)
        listed = 0 if rows is None else rows.data_ptr()
        return [STORED, values.data_ptr(), listed, row_bytes, simulation_bytes, shape[-1], 0]


def borrow_scratch(n_bytes: int) -> Tensor:
    """Aligned to 64 bytes."""
    kept = getattr(_local, "scratch", None)
    if kept is None or kept.numel() < n_bytes:
        kept = torch.empty(n_bytes, dtype=torch.uint8, device="cpu")
        _local.scratch = kept if n_bytes <= _MOST_KEPT_SCRATCH else None
    return kept


@functools.lru_cache(maxsize=16)
def _passing_on(count: int, dtype: torch.dtype) -> NativeExecutable:
    return NativeExecutable(Tape(sizes=[count], inputs=[0], outputs=[0]), dtype, 0)


def _runs(slots: np.ndarray) -> np.ndarray:
    """The last one, and then the first and the length of each run of consecutive ones."""
    starts = np.flatnonzero(np.diff(slots, prepend=-2) != 1)
    return np.append(slots[-1], np.stack([slots[starts], np.diff(starts, append=len(slots))], 1))


def compiled_driver(driver: type[Driver], double: bool) -> Task:
    return _compiled(cast(Any, driver), double)  # mypy does not know that a class can be hashed


@functools.cache
def _compiled(driver: type[Driver], double: bool) -> Task:
    return Task(Library(Module(driver(double).emit(), set()), has_variables=True))
