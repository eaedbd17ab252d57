"""A program as a kernel, which runs any number of rows and simulations."""

import copy
import functools
import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from ._arrays import Access, Memory, Write, measure
from ._backend import Executable, Hashed, Reduction, Source
from ._fusion import record
from ._interpolation import interpolate_routines
from ._loading import find_backend, load, load_unflagged
from ._passes import narrow, split
from ._program import Program, to_bits
from ._recorder import Fault
from ._tape import Tape, feeding
from ._variants import Tapes, seeds, with_gradient, with_slopes, with_tangents

Noise = Source | Hashed  # prepared already, or where it is used
_MOST_ROW_NODES = 500  # to compile: the work on a row is seldom
# Up to this many columns, all slopes take one pass. Beyond, the code would grow with them, so
# each row runs once for every few.
_MOST_SLOPES_AT_ONCE, _SLOPES_IN_A_PASS, _CURVATURES_IN_A_PASS = 16, 8, 4


@contextmanager
def without_collection() -> Iterator[None]:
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


def _count_simulations(noise: Noise) -> int:
    return noise.n_sim if isinstance(noise, Hashed) else noise.values.shape[1]


def take_rows(source: Noise, rows: Tensor) -> Noise:
    """These rows (B',), which may repeat, without a copy of their numbers."""
    if isinstance(source, Hashed):
        return source if len(source.keys) == 1 else source._replace(keys=source.keys[rows])
    if source.values.shape[0] == 1:
        return source
    if source.rows is None:
        return Source(source.values, rows.to(torch.int64).contiguous())
    return Source(source.values, source.rows.index_select(0, rows))


class Kernel:
    """Row inputs are `Source`s that hold, in turn, the numbers of the traced rows.

    The program's last outputs count its faults. `like` has the kernel's device and precision.
    """

    obstacle: str | None = None  # why a part of the function runs in PyTorch
    has_derivatives = True

    @without_collection()
    def __init__(
        self, program: Program, n_row_inputs: int, like: Tensor, faults: Sequence[Fault] = ()
    ) -> None:
        program = narrow(program, n_row_inputs)
        smooth = interpolate_routines(program, n_row_inputs, like.dtype == torch.float64)
        program = program if smooth is program else narrow(smooth, n_row_inputs)
        noise, row, main = split(program, n_row_inputs)
        self._noise_tape = record(noise)
        self._tapes = Tapes(record(row), record(_flagged(main, len(faults))))
        self.faults, self._n_last = faults, len(faults) + 1
        self.n_outputs = self._tapes.main.count(self._tapes.main.outputs[: -self._n_last])
        self.n_noise = self._noise_tape.count(self._noise_tape.outputs)
        self._derive = functools.cache(without_collection()(self._derived))
        self._elsewhere: dict[torch.device, Kernel] = {}
        self._load(like)

    def _load(self, like: Tensor) -> None:
        self.backend, self.dtype, self._like = find_backend(like.device)[0], like.dtype, like
        self._noise = load_unflagged(self._noise_tape, like)
        self.executables = functools.cache(without_collection()(self._loaded))
        self._seeds = functools.cache(self._seeded)
        main = self.executables(False)[1]
        self.cost, self.n_slots = main.cost, main.n_slots

    def _derived(self, derivation: Callable[..., Tapes] | None = None, *arguments: object) -> Tapes:
        return derivation(self._tapes, self._n_last, *arguments) if derivation else self._tapes

    def _loaded(self, hashed: bool, *derivation: object) -> list[Executable]:
        row, main, back = self._derive(*derivation)
        if hashed:
            main = feeding(self._noise_tape, main, len(main.inputs) - len(self._noise_tape.outputs))

        def for_rows(tape: Tape) -> Executable:
            return load_unflagged(tape, self._like, _MOST_ROW_NODES)

        return [for_rows(row), load(main, self._like), *([for_rows(back)] if back else [])]

    def _seeded(self, columns: tuple[int, ...], n_directions: int) -> Tensor:
        return torch.from_numpy(seeds(self._tapes.row, columns, n_directions)).to(self._like)

    def to(self, device: torch.device) -> "Kernel":
        """The same tapes, loaded on another device."""
        if device not in self._elsewhere:
            twin = copy.copy(self)
            twin._load(self._like.to(device))
            self._elsewhere[device] = twin
        return self._elsewhere[device]

    def prepare(self, uniforms: Noise, n_rows: int, n_sim: int) -> Tensor:
        """All that depends on the uniforms alone: (n_rows, n_sim, n_noise)."""
        return self.prepare_from([uniforms], n_rows, n_sim)

    def prepare_from(self, sources: Sequence[Noise], n_rows: int, n_sim: int) -> Tensor:
        return self._noise.run(sources, n_rows, n_sim, Reduction.NONE)

    def run(
        self,
        inputs: Sequence[Source],
        noise: Noise,
        n_rows: int,
        reduction: Reduction,
        derivatives: tuple[int, ...] = (),
    ) -> Tensor:
        """With `derivatives`, the outputs are followed by theirs in each of those row inputs."""
        if len(derivatives) > _MOST_SLOPES_AT_ONCE:
            return self._in_passes(inputs, noise, n_rows, derivatives, reduction)
        derivation = (with_slopes, derivatives) if derivatives else ()
        return self._simulate(derivation, inputs, noise, n_rows, reduction)

    def _simulate(
        self,
        derivation: tuple,
        inputs: Sequence[Noise],
        noise: Noise,
        n_rows: int,
        reduction: Reduction,
    ) -> Tensor:
        row, main, *_ = self.executables(isinstance(noise, Hashed), *derivation)
        shared = row.run(inputs, n_rows, 1, Reduction.NONE)
        results = main.run([Source(shared), noise], n_rows, _count_simulations(noise), reduction)
        return self._checked(results, reduction) if self.faults else results

    def _checked(self, results: Tensor, reduction: Reduction) -> Tensor:
        """Without the counts of faults, which must be 0."""
        n = results.shape[-1] - (reduction == Reduction.MEAN) - len(self.faults)
        n = self.n_outputs if reduction == Reduction.MOMENTS else n
        stop = n + len(self.faults)
        counts = results[..., n:stop].flatten(0, -2)
        for fault, happened in zip(self.faults, (counts > 0).any(0).tolist(), strict=True):
            if happened:
                raise fault.kind(fault.message)
        parts = [results[..., :n], results[..., stop : stop + 1]]
        if reduction == Reduction.MOMENTS:
            parts.append(results[:, stop + 1 :].unflatten(1, (stop, stop))[:, :n, :n].flatten(1))
        return torch.cat(parts, -1)

    def _repeated(
        self, sources: Sequence[Noise], n_rows: int, columns: tuple[int, ...], n_directions: int
    ) -> tuple[Tensor, list[Noise]]:
        """Each row once for every group of columns: those rows, and the seeds and the sources."""
        seeded = self._seeds(columns, n_directions)
        places = torch.arange(n_rows * len(seeded), device=seeded.device)
        rows, groups = places // len(seeded), places % len(seeded)
        return rows, [Source(seeded, groups), *(take_rows(each, rows) for each in sources)]

    def _in_passes(
        self,
        inputs: Sequence[Source],
        noise: Noise,
        n_rows: int,
        columns: tuple[int, ...],
        reduction: Reduction,
    ) -> Tensor:
        assert reduction == Reduction.MEAN
        rows, (*own, noise) = self._repeated([*inputs, noise], n_rows, columns, _SLOPES_IN_A_PASS)
        derivation, m = (with_tangents, columns, _SLOPES_IN_A_PASS), self.n_outputs
        sums = self._simulate(derivation, own, noise, len(rows), reduction).unflatten(
            0, (n_rows, -1)
        )
        slopes = sums[:, :, m:-1].flatten(1)[:, : len(columns) * m]
        return torch.cat([sums[:, 0, :m], slopes, sums[:, 0, -1:]], 1)

    def pull_back(
        self, inputs: Sequence[Source], noise: Noise, columns: tuple[int, ...], cotangent: Source
    ) -> Tensor:
        """The gradient (B, q) of cotangent (B, m) . mean outputs."""
        derivation, n_rows = (with_gradient, columns, 0), len(cotangent.values)
        sums = self._simulate(derivation, [*inputs, cotangent], noise, n_rows, Reduction.MEAN)
        back = self.executables(isinstance(noise, Hashed), *derivation)[2]
        gradient = back.run([Source(sums[:, :-1]), *inputs], n_rows, 1, Reduction.NONE)[:, 0]
        return _select(gradient, columns)

    def curvature(
        self, inputs: Sequence[Source], noise: Noise, columns: tuple[int, ...], cotangent: Source
    ) -> Tensor:
        """As `pull_back`, for the Hessian (B, q, q): forward mode over reverse."""
        k, n_rows = min(len(columns), _CURVATURES_IN_A_PASS), len(cotangent.values)
        rows, (*own, noise) = self._repeated([*inputs, cotangent, noise], n_rows, columns, k)
        derivation = (with_gradient, columns, k)
        sums = self._simulate(derivation, own, noise, len(rows), Reduction.MEAN)
        back = self.executables(isinstance(noise, Hashed), *derivation)[2]
        n_tangents = (sums.shape[1] - 1) // (k + 1) * k
        sources = [Source(sums[:, :n_tangents]), own[0], Source(sums[:, n_tangents:-1]), *own[1:-1]]
        lines = back.run(sources, len(rows), 1, Reduction.NONE)
        lines = lines.view(n_rows, -1, lines.shape[-1] // k)[:, : len(columns)]
        return _select(lines, columns)


def _select(values: Tensor, columns: tuple[int, ...]) -> Tensor:
    """Along the last axis."""
    return (
        values[..., : len(columns)]
        if columns == tuple(range(len(columns)))
        else values[..., columns]
    )


def _flagged(program: Program, n_faults: int) -> Program:
    """With a last output, the flag, which is NaN unless the others are all finite."""
    nodes, extents = [*program.nodes, ("constant", to_bits(0.0))], measure(program.nodes)
    flag = zero = len(program.nodes)
    for output in program.outputs[: len(program.outputs) - n_faults]:
        nodes.append(("stop", output))
        if (size := extents[output][0]) > 1:
            total = Memory(1, (Write(Access((size,), (0,))),), "add")
            nodes += [("mul", len(nodes) - 1, zero), (total, len(nodes))]
        nodes.append(("fma", len(nodes) - 1, zero, flag))
        flag = len(nodes) - 1
    return Program(nodes, [*program.outputs, flag], program.n_inputs)
