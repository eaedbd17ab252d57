"""Running a tape on a GPU: one launch for the simulations, and one more for their sums."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backend import Hashed, Reduction, Source, result_shape
from .._tape import Tape
from .._trimming import trimmed
from .._words import lay_out
from . import _driver
from ._emit import emit_kernel
from ._jit import INTERPRETED, kernel_from, sum_rows

_MOST_LINES = 1500  # in the blocks of a kernel, which take Triton about 4 ms each
_WARPS_A_PROCESSOR = 32  # the most programs that a multiprocessor holds at once
_SHARE_FOR_SCRATCH = 1 / 32  # of the card's memory: for the slots, and again for lines to be summed
_COST_OF_A_LAUNCH = 2**38  # additions; a display's watchdog ends a launch after a few seconds
_SIMULATIONS_A_STEP = 16  # of a sum. It fixes their order, so it is the same on every card.
_SUMS_A_THREAD = 4  # with more, they would not fit in its registers
# Fusing would round a node differently in different blocks. Our programs have their own "fma".
OPTIONS = {"num_warps": 1, "num_stages": 1, "enable_fp_fusion": False}


class Card(NamedTuple):
    """What a launch needs to know of a device."""

    lanes: int  # threads in a warp
    n_programs: int  # that run at once
    memory: int  # bytes


def describe_card(device: torch.device) -> Card:
    if INTERPRETED:  # it pays for each operation, and little for each lane
        return Card(lanes=1024, n_programs=2, memory=2**34)
    card = torch.cuda.get_device_properties(device)
    lanes = getattr(card, "warp_size", 64 if torch.version.hip else 32)
    return Card(lanes, card.multi_processor_count * _WARPS_A_PROCESSOR, card.total_memory)


class _Loaded(NamedTuple):
    kernel: Any
    tables: Tensor
    n_exchange_slots: int


class TritonExecutable:
    """A source may be of any real type, which saves the launch that would convert it."""

    def __init__(
        self, tape: Tape, dtype: torch.dtype, most_nodes: int, device: torch.device, card: Card
    ) -> None:
        self.dtype, self.device, self.card = dtype, device, card
        double = dtype == torch.float64
        laid = lay_out(trimmed(tape, min(most_nodes, _MOST_LINES)), double, card.lanes)
        self.cost = laid.cost + laid.n_inputs + len(laid.outputs)
        self._forms, self._n_inputs = laid.forms, laid.n_inputs
        self.n_slots, self._n_outputs = laid.n_slots, len(laid.outputs) - 1
        self._tape = self._upload(laid.words if double else laid.words.astype(np.int32))
        self._outputs = self._upload(card.lanes * laid.outputs)
        self._loaded: dict[int, _Loaded] = {}  # by the number of sources

    def run(
        self, sources: Sequence[Source | Hashed], n_rows: int, n_sim: int, reduction: Reduction
    ) -> Tensor:
        n, lanes = self._n_outputs, self.card.lanes
        results = self._empty(result_shape(n_rows, n_sim, n, reduction))
        if not results.numel():
            return results
        fields = [self._describe(source, n_rows) for source in sources]
        if sum(each[-1] for each in fields) != self._n_inputs:
            raise ValueError("A kernel's sources must hold all of its inputs.")
        kernel, tables, n_exchange_slots = self._load(len(sources))

        room = int(self.card.memory * _SHARE_FOR_SCRATCH) // self.dtype.itemsize
        width = 8 // self.dtype.itemsize  # of a double, which the exchange holds
        scratch = (self.n_slots + n_exchange_slots * width) * lanes
        n_programs = max(1, min(self.card.n_programs, room // scratch))
        n_items = max(_COST_OF_A_LAUNCH // self.cost, n_programs * lanes)
        if reduction != Reduction.NONE:
            n_items = min(n_items, room // (n + 1))
        span = min(n_rows, max(1, n_items // n_sim))  # rows in a launch
        n_programs = min(n_programs, -(-span * n_sim // lanes))
        slots = self._empty((n_programs, self.n_slots, lanes))
        exchanges = self._empty((n_programs, n_exchange_slots, lanes * width))
        lines = None if reduction == Reduction.NONE else self._empty((span, n_sim, n + 1))
        for start in range(0, n_rows, span):
            part = results[start : start + span]
            self.launch(
                kernel,
                n_programs,
                *(self._tape, tables, slots, exchanges, self.n_slots, n_exchange_slots),
                *(start * n_sim, (start + len(part)) * n_sim, n_sim),
                *((part, self._outputs, n) if lines is None else (lines, self._outputs, n + 1)),
                *(field for each in fields for field in each),
            )
            if lines is not None:
                entries = lanes * _SUMS_A_THREAD // _SIMULATIONS_A_STEP
                self.launch(
                    sum_rows,
                    -(-part.numel() // entries),
                    *(lines, part, len(part), n_sim, n),
                    MOMENTS=reduction == Reduction.MOMENTS,
                    ENTRIES=entries,
                    SIMULATIONS=_SIMULATIONS_A_STEP,
                )
        return results

    def launch(self, kernel: Any, n_programs: int, *arguments: Any, **constants: Any) -> None:
        # Triton launches on the current device, and its interpreter computes with NumPy.
        quiet = np.errstate(all="ignore") if INTERPRETED else contextlib.nullcontext()
        with quiet, torch.cuda.device(self.device if self.device.type == "cuda" else -1):
            kernel[(n_programs,)](*arguments, **constants, **OPTIONS)

    def _load(self, n_sources: int) -> _Loaded:
        if n_sources not in self._loaded:
            double, lanes = self.dtype == torch.float64, self.card.lanes
            text, tables, n_slots = emit_kernel(self._forms, n_sources, double, lanes)
            self._loaded[n_sources] = _Loaded(kernel_from(text), self._upload(tables), n_slots)
        return self._loaded[n_sources]

    def _upload(self, words: np.ndarray) -> Tensor:
        return torch.from_numpy(words).to(self.device)

    def _empty(self, shape: tuple[int, ...]) -> Tensor:
        return torch.empty(shape, dtype=self.dtype, device=self.device)

    def _describe(self, source: Source | Hashed, n_rows: int) -> tuple[Any, ...]:
        """As `SOURCE_FIELDS`. A pointer that the kind does not use has its type all the same."""
        if isinstance(source, Hashed):
            kind = _driver.HASHED_ANTITHETIC if source.antithetic else _driver.HASHED
            keys = source.keys.expand(n_rows) if len(source.keys) == 1 else source.keys
            return self._empty((1,)), keys.contiguous(), kind.value, 0, 0, source.count
        values, rows = source
        shape, strides = values.shape, values.stride()
        if values.device != self._tape.device or (strides[-1] != 1 and shape[-1] > 1):
            raise ValueError("A kernel reads contiguous numbers on its own device.")
        return (
            values.view(torch.uint8) if values.dtype == torch.bool else values,
            self._outputs if rows is None else rows,
            (_driver.STORED if rows is None else _driver.INDEXED).value,
            strides[0] * (shape[0] > 1),
            strides[1] * (len(shape) == 3 and shape[1] > 1),
            shape[-1],
        )
