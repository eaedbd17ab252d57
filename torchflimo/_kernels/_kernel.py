"""A traced simulation as a kernel, which runs any number of rows and simulations."""

import copy
import functools
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from ._backend import Executable, Hashed, Reduction, Source
from ._interpolation import interpolate_routines
from ._operations import OPERATIONS
from ._passes import split
from ._program import Program, to_bits
from ._recorder import UntraceableError
from ._routines import to_program
from ._tape import Tape, record
from ._tape_derivative import differentiate_tape
from ._tracer import trace

_TRITON_DEVICES = ("cuda",)  # PyTorch gives that name to ROCm's too
_MOST_KEPT = 32  # kernels in memory
# Nodes to compile, at about 0.3 ms each: of the work on a row, which is seldom, and a Jacobian.
_MOST_ROW_NODES, _MOST_DIFFERENTIATED_NODES = 300, 2500
_kept: OrderedDict[tuple, "Kernel"] = OrderedDict()
_lock = threading.Lock()


def find_backend(device: torch.device) -> tuple[str, Callable[[Tape, torch.dtype], Executable]]:
    """The name of the back end for this device, and what loads a tape on it."""
    if device.type == "cpu":
        from ._cpu import NativeExecutable

        return "native", NativeExecutable
    if device.type not in _TRITON_DEVICES:
        raise UntraceableError(f"there are no kernels for the device '{device.type}'")
    try:
        from ._triton import CheckedExecutable, find_fault
    except ImportError as error:
        raise UntraceableError(f"kernels for a GPU need Triton 3.2 or later ({error})") from error
    if (fault := find_fault(device)) is not None:
        raise UntraceableError(fault)
    return "triton", functools.partial(CheckedExecutable, device=device)


def load(tape: Tape, like: Tensor) -> Executable:
    """For the device and precision of `like`."""
    return find_backend(like.device)[1](tape, like.dtype)


def inverse_factors(matrices: Tensor, diagonal: float) -> Tensor:
    """That of the CPU's back end, which is imported only when it is needed."""
    from . import _cpu

    return _cpu.inverse_factors(matrices, diagonal)


def flagged(program: Program, checked: bool = False) -> Program:
    """With a last output, the flag. If `checked`, it is NaN unless the others are all finite."""
    nodes, zero = [*program.nodes, ("constant", to_bits(0.0))], len(program.nodes)
    for output in program.outputs if checked else ():
        nodes += [("stop", output), ("fma", len(nodes), zero, len(nodes) - 1)]
    return Program(nodes, [*program.outputs, len(nodes) - 1], program.n_inputs)


@contextmanager
def _without_collection() -> Iterator[None]:
    """The passes make millions of tuples and no cycles. Looking for some doubles their time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def as_source(values: Tensor, dtype: torch.dtype, rows: Tensor | None = None) -> Source:
    """From (N, ...) of any type. A GPU's kernel converts as it reads."""
    if values.dtype != dtype and values.is_cpu:
        values = values.to(dtype)
    if values.ndim != 2:
        values = values.flatten(1) if values.ndim > 2 else values[:, None]
    return Source(values if values.stride(1) == 1 else values.contiguous(), rows)


def trace_kernel(
    function: Callable[..., Tensor], rows: Sequence[Tensor], R: Tensor
) -> tuple["Kernel", Hashable]:
    """The kernel of function(*rows, R), from one row (1, ...) of each and R (1, 1, n_draw).

    It traces at every call, so it is never stale. Equal traces share their machine code. It
    also returns what tells apart functions of equal traces, which may differ on several rows.
    """
    find_backend(R.device)  # without one, there is no use in tracing
    traced = trace(lambda *inputs: [function(*inputs)], [*rows, R])[0]
    n_row_inputs = traced.n_inputs - R.numel()
    key = (traced.digest(), n_row_inputs, R.dtype, R.device)
    with _lock:
        kernel = _kept.pop(key, None)
    if kernel is None:
        with _without_collection():
            double = R.dtype == torch.float64
            program = interpolate_routines(to_program(traced), n_row_inputs, double)
            kernel = Kernel(program, n_row_inputs, R.new_empty(0))
    with _lock:
        _kept[key] = kernel
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return kernel, traced.sources


class Kernel:
    """Row inputs are `Source`s that hold, in turn, the numbers of the traced rows."""

    def __init__(self, program: Program, n_row_inputs: int, like: Tensor) -> None:
        noise, row, main = split(program, n_row_inputs)
        self.n_outputs, self.n_noise = len(main.outputs), len(noise.outputs)
        self._program = flagged(main, checked=True)
        self._noise_tape = record(flagged(noise))
        self._row_tape = record(flagged(row), _MOST_ROW_NODES)
        self._main_tape = record(self._program)
        self._elsewhere: dict[torch.device, Kernel] = {}
        self._load(like)

    def _load(self, like: Tensor) -> None:
        self.backend, self._like = find_backend(like.device)[0], like
        self._noise = load(self._noise_tape, like)
        self._row, self._main = load(self._row_tape, like), load(self._main_tape, like)
        self.cost = self._main.cost
        self._differentiated = functools.cache(self._differentiate)

    def to(self, device: torch.device) -> "Kernel":
        """The same tapes, loaded on another device."""
        if device not in self._elsewhere:
            twin = copy.copy(self)
            twin._load(self._like.to(device))
            self._elsewhere[device] = twin
        return self._elsewhere[device]

    def prepare(self, uniforms: Source | Hashed, n_rows: int, n_sim: int) -> Tensor:
        """All that depends on the uniforms alone: (n_rows, n_sim, n_noise)."""
        return self._noise.run([uniforms], n_rows, n_sim, Reduction.NONE)

    def run(
        self,
        inputs: Sequence[Source],
        noise: Source,
        n_rows: int,
        reduction: Reduction,
        derivatives: tuple[int, ...] = (),
    ) -> Tensor:
        """With `derivatives`, the outputs are followed by theirs in each of those row inputs."""
        row, main = self._differentiated(derivatives) if derivatives else (self._row, self._main)
        shared = Source(row.run(inputs, n_rows, 1, Reduction.NONE))
        return main.run([shared, noise], n_rows, noise.values.shape[1], reduction)

    @_without_collection()
    def _differentiate(self, derivatives: tuple[int, ...]) -> tuple[Executable, Executable]:
        q, main = len(derivatives), self._main_tape
        seeds = [
            (derivatives.index(i),) if i in derivatives else () for i in range(max(derivatives) + 1)
        ]
        tape, values, tangents, _ = differentiate_tape(self._row_tape, seeds, seeded=True)
        handed = [slot for each in tangents for slot in each.values()]
        row = tape._replace(outputs=[*handed, *values])

        most_nodes = _MOST_DIFFERENTIATED_NODES // (
            1 + 2 * q
        )  # a node has about two for each tangent
        if sum(node[0] in OPERATIONS for block in main.blocks for node in block.nodes) > most_nodes:
            main = record(self._program, most_nodes)
        directions = [tuple(each) for each in tangents[:-1]]
        tape, (*values, flag), tangents, zero = differentiate_tape(main, directions, seeded=False)
        slopes = [each.get(j, zero) for j in range(q) for each in tangents[:-1]]
        return load(row, self._like), load(
            tape._replace(outputs=[*values, *slopes, flag]), self._like
        )
