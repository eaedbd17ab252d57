"""A traced simulation as a kernel, which runs any number of rows and simulations."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ._backend import Executable, Hashed, Reduction, Source
from ._derivative import differentiate
from ._interpolation import interpolate_routines
from ._passes import split
from ._program import Builder, Program, pruned, to_bits
from ._recorder import UntraceableError
from ._routines import to_program
from ._tape import Tape, record
from ._tracer import trace

_MOST_KEPT = 32  # kernels in memory
_kept: OrderedDict[tuple, "Kernel"] = OrderedDict()
_lock = threading.Lock()


def find_backend(device: torch.device) -> tuple[str, Callable[[Tape, torch.dtype], Executable]]:
    """The name of the back end for this device, and what loads a tape on it."""
    if device.type == "cpu":
        from ._cpu import NativeExecutable

        return "native", NativeExecutable
    raise UntraceableError(f"there are no kernels for the device '{device.type}'")


def load(program: Program, like: Tensor, n_checked: int = 0) -> Executable:
    """For the device and precision of `like`. The flag is NaN unless so many outputs are finite."""
    nodes, zero = [*program.nodes, ("constant", to_bits(0.0))], len(program.nodes)
    for output in program.outputs[:n_checked]:
        nodes.append(("fma", output, zero, len(nodes) - 1))
    flagged = Program(nodes, [*program.outputs, len(nodes) - 1], program.n_inputs)
    return find_backend(like.device)[1](record(flagged), like.dtype)


def as_source(values: Tensor, dtype: torch.dtype, rows: Tensor | None = None) -> Source:
    """From (N, ...) of any type."""
    if values.dtype != dtype:
        values = values.to(dtype)
    if values.ndim != 2:
        values = values.flatten(1) if values.ndim > 2 else values[:, None]
    return Source(values if values.stride(1) == 1 else values.contiguous(), rows)


def trace_kernel(function: Callable[..., Tensor], rows: Sequence[Tensor], R: Tensor) -> "Kernel":
    """The kernel of function(*rows, R), from one row (1, ...) of each and R (1, 1, n_draw).

    It traces at every call, so it is never stale. Equal traces share their machine code.
    """
    backend = find_backend(R.device)[0]
    traced = trace(lambda *inputs: [function(*inputs)], [*rows, R])[0]
    n_row_inputs = traced.n_inputs - R.numel()
    key = (traced.digest(), n_row_inputs, R.dtype, R.device)
    with _lock:
        kernel = _kept.pop(key, None)
    if kernel is None:
        program = interpolate_routines(to_program(traced), n_row_inputs, R.dtype == torch.float64)
        kernel = Kernel(program, n_row_inputs, R.new_empty(0), backend)
    with _lock:
        _kept[key] = kernel
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return kernel


class Kernel:
    """Row inputs are `Source`s that hold, in turn, the numbers of the traced rows."""

    def __init__(self, program: Program, n_row_inputs: int, like: Tensor, backend: str) -> None:
        self.parts, self.backend, self._like = split(program, n_row_inputs), backend, like
        self.n_outputs, self.n_noise = len(program.outputs), len(self.parts.noise.outputs)
        self._noise, self._row = load(self.parts.noise, like), load(self.parts.row, like)
        self._main = load(self.parts.main, like, self.n_outputs)
        self._differentiated = functools.cache(self._differentiate)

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

    def _differentiate(self, derivatives: tuple[int, ...]) -> tuple[Executable, Executable]:
        _, row, main = self.parts
        builder = Builder()
        seeds = {
            index: {direction: builder.constant(1)} for direction, index in enumerate(derivatives)
        }
        inputs = [(builder.input(index), seeds.get(index, {})) for index in range(row.n_inputs)]
        handed = differentiate(builder, row, inputs)
        outputs = [each for value, tangents in handed for each in (value, *tangents.values())]
        row = pruned(Program(builder.nodes, outputs, row.n_inputs))

        builder, n_inputs = Builder(), len(outputs) + self.n_noise
        received = map(builder.input, range(n_inputs))
        inputs = [(next(received), {j: next(received) for j in tangents}) for _, tangents in handed]
        results = differentiate(builder, main, [*inputs, *((each, {}) for each in received)])
        zero = builder.constant(0)
        outputs = [value for value, _ in results]
        outputs += [
            tangents.get(j, zero) for j in range(len(derivatives)) for _, tangents in results
        ]
        main = pruned(Program(builder.nodes, outputs, n_inputs))
        return load(row, self._like), load(main, self._like, self.n_outputs)
