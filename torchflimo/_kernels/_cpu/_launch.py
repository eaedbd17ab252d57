"""Running a tape: the choice of a driver, and the shares of the threads."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._backend import Hashed, Reduction, Source, result_shape
from .._tape import Tape
from ._by_item import ByItem
from ._by_row import ByRow
from ._driver import HASHED, STORED
from ._emit import Module, emit_blocks
from ._jit import Library
from ._text import LANES
from ._threads import Task, run_on_threads

# In additions on one lane, which take about a tenth of a nanosecond each.
_COST_OF_A_NUMBER = 4  # to read or write it
_COST_OF_A_SPAN = 200_000  # so that taking the next span costs nothing beside it
_COST_OF_A_LAUNCH = 500_000_000  # for each thread; Ctrl-C is heard between launches
_SPANS_OF_A_THREAD = 8  # so that threads end together
_TILES_OF_A_THREAD = 8  # of rows; with fewer, idle lanes and threads cost more than is saved


class NativeExecutable:
    def __init__(self, tape: Tape, dtype: torch.dtype) -> None:
        double, slot = dtype == torch.float64, LANES * dtype.itemsize
        self.dtype, self.n_outputs = dtype, len(tape.outputs)
        self.cost = tape.cost + _COST_OF_A_NUMBER * (tape.n_inputs + len(tape.outputs)) + 1
        self._library = Library(emit_blocks(tape.blocks, double))
        self._n_inputs = tape.n_inputs
        self._slot_bytes = slot * max(tape.n_slots, 1)
        self._outputs = np.array([slot * each for each in tape.outputs], dtype=np.int64)
        self._tape = self._lay_out(tape, slot)
        self._addresses = self._tape.ctypes.data, self._outputs.ctypes.data

    def _lay_out(self, tape: Tape, slot: int) -> np.ndarray:
        """For each call, its block's address and its entries, with slots in bytes; then a 0."""
        addresses = [self._library.address(f"block_{i}") for i in range(len(tape.blocks))]
        codes = {"slot": 1, "store": 1, "constant": 2}
        patterns = [
            [0, *(codes[node[0]] for node in block.nodes if node[0] in codes)]
            for block in tape.blocks
        ]
        words, kinds = [], []
        for block, entries in tape.calls:
            words += [addresses[block], *entries]
            kinds += patterns[block]
        laid, kind = np.array([*words, 0], dtype=np.int64), np.array([*kinds, 0])
        laid[kind == 1] *= slot
        if self.dtype == torch.float32:
            with np.errstate(over="ignore"):
                laid[kind == 2] = (
                    laid[kind == 2].view(np.float64).astype(np.float32).view(np.uint32)
                )
        return laid

    def run(
        self, sources: Sequence[Source | Hashed], n_rows: int, n_sim: int, reduction: Reduction
    ) -> Tensor:
        n_outputs = self.n_outputs - 1
        shape = result_shape(n_rows, n_sim, n_outputs, reduction)
        results = torch.empty(shape, dtype=self.dtype, device="cpu")
        n_items, cost = n_rows * n_sim, self.cost
        if reduction == Reduction.MOMENTS:
            cost += n_outputs**2
        # One thread sums a whole row, in order.
        by_row = _fills_lanes_with_rows(sources, n_rows, n_sim)
        unit = LANES * n_sim if by_row else LANES if reduction == Reduction.NONE else n_sim
        n_threads = min(
            torch.get_num_threads(), -(-n_items // unit), 1 + n_items * cost // _COST_OF_A_SPAN
        )
        n_threads = max(n_threads, 1)
        launch = unit * max(n_threads, n_threads * _COST_OF_A_LAUNCH // (cost * unit))
        share = min(n_items, launch) // n_threads
        span = (
            max(share // _SPANS_OF_A_THREAD, min(share, 16 * LANES), 1) if n_threads > 1 else launch
        )
        span = -(-span // unit) * unit

        driver = ByRow if by_row else ByItem
        each = self._slot_bytes + driver.scratch_bytes(self._n_inputs, n_outputs, reduction)
        scratch = torch.empty(n_threads * each, dtype=torch.uint8, device="cpu")  # aligned to 64
        fields = [span, n_sim, self._addresses[0], scratch.data_ptr(), each, self._slot_bytes]
        fields += [len(sources), self._addresses[1], n_outputs, results.data_ptr(), reduction]
        for source in sources:
            fields += self._describe(source)
        task = _compiled(by_row, self.dtype == torch.float64)
        for start in range(0, n_items, launch):
            run_on_threads(task, [start, 0, min(start + launch, n_items), *fields], n_threads)
        return results

    def _describe(self, source: Source | Hashed) -> list[int]:
        if isinstance(source, Hashed):
            keys = source.keys
            return [
                HASHED + source.antithetic,
                keys.data_ptr(),
                0,
                8 * keys.stride(0),
                0,
                source.count,
            ]
        values, rows = source
        shape, strides, size = values.shape, values.stride(), self.dtype.itemsize
        if values.dtype != self.dtype or not values.is_cpu or (strides[-1] != 1 and shape[-1] > 1):
            raise ValueError("A kernel reads contiguous numbers of its own type and device.")
        row_bytes = size * strides[0] * (shape[0] > 1)
        simulation_bytes = size * strides[1] * (len(shape) == 3 and shape[1] > 1)
        listed = 0 if rows is None else rows.data_ptr()
        return [STORED, values.data_ptr(), listed, row_bytes, simulation_bytes, shape[-1]]


def _fills_lanes_with_rows(sources: Sequence[Source | Hashed], n_rows: int, n_sim: int) -> bool:
    """Whether `ByRow` can read these sources, and has enough rows to be the quicker."""
    if n_sim == 1 or n_rows < _TILES_OF_A_THREAD * LANES * torch.get_num_threads():
        return False
    match sources:
        case [Source(values=own), Source()]:
            return own.shape[1:-1].numel() == 1  # the same for all of a row's simulations
    return False


@functools.cache
def _compiled(by_row: bool, double: bool) -> Task:
    driver = ByRow(double) if by_row else ByItem(double)
    return Task(Library(Module(driver.emit(), set()), has_variables=True))
