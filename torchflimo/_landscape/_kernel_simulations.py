"""Running a process on many rows: the fast path, through a kernel traced from the user's code."""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from .._kernels import Hashed, Reduction, Source, as_source, trace_kernel
from .._uniforms import Stream, probe_uniforms
from ._model import Context, Process
from ._noise import Prepared
from ._simulations import LEAST_FINITE_SHARE, Moments, Simulations

_MOST_SUMMED_PRODUCTS = 64  # summaries; beyond, a matrix product is quicker than the kernel's sums


class DataKernel(Simulations):
    """The kernel gives the data, and the summary runs eagerly."""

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
        self.kernel, sources = trace_kernel(simulation, rows, R)
        self.sources = (sources, self.event)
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
        source = Source(R if R.stride(-1) == 1 else R.contiguous())
        return Source(self.kernel.prepare(source, *R.shape[:2]))

    def draw(self, keys: Tensor, n_sim: int, scheme: str = "independent") -> Prepared:
        if scheme not in ("independent", "antithetic"):
            return super().draw(keys, n_sim, scheme)
        hashed = Hashed(keys, self.process.n_draw, scheme == "antithetic")
        return Source(self.kernel.prepare(hashed, len(keys), n_sim))

    def each(self, theta: Tensor, noise: Prepared, context: Context) -> Tensor:
        flat = self._run(theta, noise, context, Reduction.NONE)
        return self.process.summarise_given(flat.view(*flat.shape[:2], *self.event), context)

    def _run(
        self,
        theta: Tensor,
        noise: Source,
        context: Context,
        reduction: Reduction,
        columns: tuple[int, ...] = (),
    ) -> Tensor:
        tensors, n_rows = [theta, *(context[name] for name in self._names)], theta.shape[0]
        n_noises = (noise.values if noise.rows is None else noise.rows).shape[0]
        # A kernel reads memory unchecked.
        assert all(each.shape[0] == n_rows for each in tensors)
        assert n_noises == n_rows or noise.values.shape[0] == 1
        inputs = [as_source(each, self.dtype) for each in tensors]
        return self.kernel.run(inputs, noise, n_rows, reduction, columns)

    def _stacks(self, n_points: int) -> bool:
        return False  # the data of all points would be in memory at once


class SummaryKernel(DataKernel):
    """The kernel gives the summaries, and their sums and derivatives."""

    has_jacobian = True

    def __init__(self, process: Process, theta: Tensor, context: Context) -> None:
        super().__init__(process, theta, context)
        self.sums_moments = self.kernel.n_outputs <= _MOST_SUMMED_PRODUCTS
        self.numbers_kept = self.kernel.n_noise

    def _traced(self, y: Tensor, context: Context) -> Tensor:
        return self.process.summarise_given(y, context)

    def each(self, theta: Tensor, noise: Prepared, context: Context) -> Tensor:
        return self._run(theta, noise, context, Reduction.NONE)

    def mean(self, theta: Tensor, noise: Prepared, context: Context) -> Tensor:
        return _if_enough(self._run(theta, noise, context, Reduction.MEAN), noise)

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
        return _if_enough(sums, noise).view(-1, 1 + len(columns), self.kernel.n_outputs)

    def _stacks(self, n_points: int) -> bool:
        return True


def _if_enough(sums: Tensor, noise: Source) -> Tensor:
    """Means and a count (B, k + 1) -> the means (B, k), or NaN where too few were finite."""
    least = LEAST_FINITE_SHARE * noise.values.shape[1]
    means = sums[:, :-1]
    return means if least <= 1 else means.masked_fill_(sums[:, -1:] < least, math.nan)
