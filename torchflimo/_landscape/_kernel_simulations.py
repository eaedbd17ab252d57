"""Running a process on many rows: the fast path, through a kernel traced from the user's code."""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from .._kernels import (
    Hashed,
    Reduction,
    Source,
    UntraceableError,
    as_source,
    trace_kernel,
)
from .._uniforms import Stream, probe_uniforms
from ._model import Context, Process
from ._noise import Prepared
from ._simulations import Moments, Simulations

_MOST_SUMMED_PRODUCTS = 64  # summaries; beyond, a matrix product is quicker than the kernel's sums
_MOST_STORED = 2**23  # numbers in a row's noise; more are hashed anew wherever they are used
# In one simulation with its summary. Beyond, a network's layers leave the cache in a kernel.
_MOST_PRODUCTS = 2**23
_LEAST_SCALE = 1e-3  # of a parameter near 0, for the step of a difference


class DataKernel(Simulations):
    """The kernel gives the data, and the summary runs eagerly."""

    most_products: float = math.inf

    def __init__(self, process: Process, theta: Tensor, context: Context) -> None:
        """Traced at the first row of theta (B, p) and of the context."""
        super().__init__(process, theta.dtype, stack=True)
        self._names, self.event = tuple(context), torch.Size()

        def simulation(theta: Tensor, *inputs: Tensor) -> Tensor:
            own = dict(zip(self._names, inputs, strict=False))
            y = process.simulate(theta, process.prepare(inputs[-1]), own)
            self.event = y.shape[2:]
            return self._traced(y, own)

        R = probe_uniforms((1, 1, process.n_draw), theta, Stream.PILOT)
        rows = [each[:1] for each in (theta, *context.values())]
        self.kernel = trace_kernel(simulation, rows, R, self.most_products)
        self.backend = self.kernel.backend

    def to(self, process: Process, device: torch.device) -> Self:
        """For the same process on another device, without tracing it there."""
        twin = copy.copy(self)
        twin.process, twin.kernel = process, self.kernel.to(device)
        twin.backend = twin.kernel.backend
        return twin

    def _traced(self, y: Tensor, context: Context) -> Tensor:
        """What the kernel makes of the data."""
        return y

    def prepare(self, R: Tensor) -> Prepared:
        R = R.to(self.kernel.dtype)
        source = Source(R if R.stride(-1) == 1 else R.contiguous())
        return Source(self.kernel.prepare(source, *R.shape[:2]))

    def draw(self, keys: Tensor, n_sim: int, scheme: str = "independent") -> Prepared:
        kernel = self.kernel
        if (
            scheme not in ("independent", "antithetic")
            or kernel.dtype != self.dtype
            or kernel.obstacle
        ):
            return super().draw(keys, n_sim, scheme)
        hashed = Hashed(keys, self.process.n_draw, scheme == "antithetic", n_sim)
        if n_sim * kernel.n_noise > _MOST_STORED:
            return hashed
        return Source(kernel.prepare(hashed, len(keys), n_sim))

    def each(self, theta: Tensor, noise: Prepared, context: Context) -> Tensor:
        flat = self._run(theta, noise, context, Reduction.NONE)
        return self.process.summarise_given(flat.view(*flat.shape[:2], *self.event), context)

    def _run(
        self,
        theta: Tensor,
        noise: Prepared,
        context: Context,
        reduction: Reduction,
        columns: tuple[int, ...] = (),
    ) -> Tensor:
        inputs = self._inputs(theta, noise, context)
        return self.kernel.run(inputs, noise, len(theta), reduction, columns).to(self.dtype)

    def _inputs(self, theta: Tensor, noise: Prepared, context: Context) -> list[Source]:
        tensors, n_rows = [theta, *(context[name] for name in self._names)], theta.shape[0]
        stored, rows = (noise.keys, None) if isinstance(noise, Hashed) else noise
        # A kernel reads memory unchecked.
        assert all(each.shape[0] == n_rows for each in tensors)
        assert (stored if rows is None else rows).shape[0] == n_rows or stored.shape[0] == 1
        return [as_source(each, self.kernel.dtype) for each in tensors]

    def _stacks(self, n_points: int) -> bool:
        return False  # the data of all points would be in memory at once


class SummaryKernel(DataKernel):
    """The kernel gives the summaries, and their sums and derivatives."""

    most_products = _MOST_PRODUCTS
    _has_curvature = True

    def __init__(self, process: Process, theta: Tensor, context: Context) -> None:
        super().__init__(process, theta, context)
        self.sums_moments = (
            self.kernel.n_outputs <= _MOST_SUMMED_PRODUCTS and not self.kernel.obstacle
        )
        self.has_jacobian = self.has_gradient = self.kernel.has_derivatives
        self.numbers_kept = None if self.kernel.obstacle else self.kernel.n_noise

    def _traced(self, y: Tensor, context: Context) -> Tensor:
        return self.process.summarise_given(y, context)

    def each(self, theta: Tensor, noise: Prepared, context: Context) -> Tensor:
        return self._run(theta, noise, context, Reduction.NONE)

    def mean(self, theta: Tensor, noise: Prepared, context: Context) -> Tensor:
        return self._run(theta, noise, context, Reduction.MEAN)[:, :-1]

    def moments(self, theta: Tensor, noise: Prepared, context: Context) -> Moments:
        m = self.kernel.n_outputs
        if not self.sums_moments:
            return super().moments(theta, noise, context)
        sums = self._run(theta, noise, context, Reduction.MOMENTS)
        return Moments(sums[:, :m], sums[:, m + 1 :].unflatten(1, (m, m)), sums[:, m])

    def jacobian(
        self, theta: Tensor, noise: Prepared, context: Context, columns: tuple[int, ...]
    ) -> Tensor:
        sums = self._run(theta, noise, context, Reduction.MEAN, columns)
        return sums[:, :-1].view(-1, 1 + len(columns), self.kernel.n_outputs)

    def pull_back(
        self,
        theta: Tensor,
        noise: Prepared,
        context: Context,
        columns: tuple[int, ...],
        cotangent: Tensor,
    ) -> Tensor:
        inputs, weights = (
            self._inputs(theta, noise, context),
            as_source(cotangent, self.kernel.dtype),
        )
        return self.kernel.pull_back(inputs, noise, columns, weights).to(self.dtype)

    def curvature(
        self,
        theta: Tensor,
        noise: Prepared,
        context: Context,
        columns: tuple[int, ...],
        cotangent: Tensor,
    ) -> Tensor:
        inputs, weights = (
            self._inputs(theta, noise, context),
            as_source(cotangent, self.kernel.dtype),
        )
        if self._has_curvature:
            try:
                return self.kernel.curvature(inputs, noise, columns, weights).to(self.dtype)
            except UntraceableError:
                self._has_curvature = False
        # Some quantiles have only a first derivative, which is then differenced.
        lines = []
        for column in columns:
            moved = theta.clone()
            step = torch.finfo(self.dtype).eps ** (1 / 3) * theta[:, column].abs().clamp(
                min=_LEAST_SCALE
            )
            ends = []
            for sign in (1, -1):
                moved[:, column] = theta[:, column] + sign * step
                ends.append(self.pull_back(moved, noise, context, columns, cotangent))
            lines.append((ends[0] - ends[1]) / (2 * step[:, None]))
        return (torch.stack(lines, 1) + torch.stack(lines, 2)) / 2

    def _stacks(self, n_points: int) -> bool:
        return not self.kernel.obstacle
