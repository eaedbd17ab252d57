"""Running a tape on PyTorch's threads."""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from .._backend import Hashed, Reduction, Source, result_shape
from .._tape import Tape
from ._driver import HASHED, STORED, emit_driver, scratch_bytes
from ._emit import Module, emit_blocks
from ._jit import Library
from ._text import LANES

# In additions on one lane, which take about a tenth of a nanosecond each.
_COST_OF_A_NUMBER = 4  # to read or write it
_COST_OF_A_SPAN = 200_000  # so that taking the next span costs nothing beside it
_COST_OF_A_LAUNCH = 500_000_000  # for each thread; Ctrl-C is heard between launches
_SPANS_OF_A_THREAD = 8  # so that threads end together


class NativeExecutable:
    def __init__(self, tape: Tape, dtype: torch.dtype) -> None:
        double, slot = dtype == torch.float64, LANES * dtype.itemsize
        self.dtype, self.n_outputs = dtype, len(tape.outputs)
        self.cost = tape.cost + _COST_OF_A_NUMBER * (tape.n_inputs + len(tape.outputs)) + 1
        self._library = Library(emit_blocks(tape.blocks, double))
        self._drive = _driver(double)[0]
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
        unit = LANES if reduction == Reduction.NONE else n_sim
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

        each = scratch_bytes(self._slot_bytes, n_outputs, reduction)
        scratch = torch.empty(n_threads * each, dtype=torch.uint8, device="cpu")  # aligned to 64
        fields = [span, n_sim, self._addresses[0], scratch.data_ptr(), each, self._slot_bytes]
        fields += [len(sources), self._addresses[1], n_outputs, results.data_ptr(), reduction]
        for source in sources:
            fields += self._describe(source)
        for start in range(0, n_items, launch):
            job = (ctypes.c_int64 * (3 + len(fields)))(
                start, 0, min(start + launch, n_items), *fields
            )
            _run_on_threads(self._drive, ctypes.addressof(job), n_threads)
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


@functools.cache
def _driver(double: bool) -> tuple[Callable[[int], None], Library]:
    library = Library(Module(emit_driver(double), set()), has_variables=True)
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(library.address("drive")), library


def _run_on_threads(drive: Callable[[int], None], job: int, n_threads: int) -> None:
    if n_threads == 1:
        drive(job)
    elif (parallel := _openmp()) is not None:
        parallel(drive, job, n_threads, 0)
    else:
        others = [_pool(os.getpid()).submit(drive, job) for _ in range(n_threads - 1)]
        try:
            drive(job)
        finally:  # they write to memory that the caller holds
            for other in others:
                other.result()


@functools.cache
def _openmp() -> Callable | None:
    """PyTorch's own threads spin after each operation, so others would have to fight them."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count())
