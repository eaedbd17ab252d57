"""Whether the present model is the one that made a stored chunk, judged on the chunk's own rows.

A fingerprint sees only the first data sets. So each chunk carries a sketch of what the model makes
of each of its own: their summaries, and one simulation at the estimate.
"""

import functools

import torch
from torch import Tensor

from .._landscape import inverse_covariance
from .._planning import Observations, datasets_at_once
from .._solvers import Status
from .._uniforms import Stream, inside_unit, row_keys, uniforms
from ._backlog import ChunkedJob, Results, Span

_NUMBERS_AT_ONCE = 2**22  # in a simulation's largest tensor
_NOT_FINITE = 1e3  # beyond the asinh of any finite number
# A difference is put down to rounding up to this many times the effect of a nudge. Under chaos
# both are random, and the effect is that much the smaller in about one row of 10^8.
_LEEWAY = 100
_REFITTED_ROWS = 32  # of a chunk without a sketch; each takes n_cov simulations
_LEAST_SHARE_OF_MISFITS = 0.1  # since weights from heavy tails can be far off in a row or two


class Witness:
    def __init__(self, job: ChunkedJob) -> None:
        self._job, self._engine, self._settings = job, job.engine, job.engine.settings
        self._per_dataset = max(1, job.total // len(job.inputs))
        # Data are read in blocks of their own, so that small chunks share the work.
        self._block = datasets_at_once(job.inputs, self._settings)
        self._observed = functools.lru_cache(2)(self._observe_block)

    def sketch(self, span: Span, chunk: Results, stretch: float = 1.0) -> Tensor:
        """(n_datasets, 2, 2) on the CPU: of the observed and the simulated, a sum and its scale.

        `stretch` scales the simulator's inputs, to imitate other rounding.
        """
        datasets = self.datasets(span)
        units = (datasets * self._per_dataset - span.start).clamp(min=0)
        p = len(self._settings.bounds)
        theta = chunk.get("theta", torch.full((span.length, p), torch.nan, device="cpu"))
        theta = theta.reshape(span.length, -1, p)[:, 0].cpu()[units]
        at_once = max(1, _NUMBERS_AT_ONCE // self._engine.plan.dry_run.largest)
        blocks = (datasets // self._block).unique_consecutive(return_counts=True)[1].tolist()
        parts = [part for block in datasets.split(blocks) for part in block.split(at_once)]
        return torch.cat([self._sketch(part, theta[part - datasets[0]], stretch) for part in parts])

    def datasets(self, span: Span) -> Tensor:
        first, last = span.start // self._per_dataset, (span.stop - 1) // self._per_dataset
        return torch.arange(first, last + 1, device="cpu")

    def changed(self, span: Span, chunk: Results, stored: Tensor, tolerance: float) -> Tensor:
        """The data sets whose sketch is no longer the stored one."""
        present = self.sketch(span, chunk)
        excess = (present - stored).abs().amax(-1) - tolerance * stored[..., 1]  # (n_datasets, 2)
        if (excess > 0).any():  # chaos, or a count at its threshold, magnifies rounding
            nudged = [self.sketch(span, chunk, 1 + step) for step in (tolerance, -tolerance)]
            excess -= _LEEWAY * (torch.stack(nudged) - present).abs().amax((0, -1))
        return self.datasets(span)[(excess > 0).any(1)]

    def no_longer_fitted(self, span: Span, chunk: Results) -> Tensor:
        """For a chunk without a sketch: data sets whose loss has plainly risen at the estimate.

        Only a loss in units of the summaries' own scatter can show that.
        """
        engine, settings, datasets = self._engine, self._settings, self.datasets(span)
        if (
            "estimate" not in chunk
            or not settings.distance.simulates_weights
            or settings.penalty is not None
            or settings.reduce != "mean"
            or settings.observed
        ):
            return datasets[:0]
        sound = (chunk["status"][:, 0] == Status.CONVERGED) & chunk["weights_settled"]
        rows = sound.nonzero()[:, 0]
        rows = rows[:: max(1, -(-len(rows) // _REFITTED_ROWS))]
        if not len(rows):
            return rows
        inputs = self._job.inputs.part(*span).to(settings.device, settings.dtype)
        observations, risen = engine.observe(inputs), []
        for part in rows.split(engine.plan.rows_at_once):
            on_device = part.to(settings.device)
            landscape = engine.landscape(inputs, observations, on_device, 0 * on_device)
            x = engine.objective.space.to_free(chunk["theta"][part, 0].to(settings.device))
            scatter = engine.pilot.scatter(landscape, x, engine.plan.full_covariance)
            loss = landscape.whitened(inverse_covariance(scatter)).loss(x).cpu()
            # The weights were simulated at a nearby point, and chaos makes the noise another.
            noise = 2 * landscape.observed.shape[1] / engine.plan.n_sim
            risen.append(loss.sqrt() > 2 * chunk["loss"][part, 0].sqrt() + 1 + 3 * noise**0.5)
        found = datasets[rows[torch.cat(risen)]]
        return found if len(found) >= _LEAST_SHARE_OF_MISFITS * len(rows) else found[:0]

    def _observe_block(self, index: int) -> Observations:
        inputs = self._job.inputs.part(index * self._block, (index + 1) * self._block)
        return self._engine.observe(inputs.to(self._settings.device, self._settings.dtype))

    def _sketch(self, datasets: Tensor, theta: Tensor, stretch: float) -> Tensor:
        """Of data sets (n,) in one block. Those without an estimate are not simulated."""
        objective, device = self._engine.objective, self._settings.device
        space, process = objective.space, objective.process
        observations = self._observed(int(datasets[0]) // self._block)
        sketch = torch.zeros(len(datasets), 2, 2, dtype=torch.float64, device="cpu")
        sketch[:, 0] = _fold(observations.summaries[(datasets % self._block).to(device)])
        if (known := theta.isfinite().all(1)).any():
            datasets = datasets[known].to(device)
            x = (stretch * space.to_free(theta[known].to(device))).clamp(space.lower, space.upper)
            R = uniforms(row_keys(0, Stream.STARTS, datasets), 1, process.n_draw, x.dtype)
            noise, rows = process.prepare(inside_unit(stretch * R)), datasets % self._block
            context = {name: value[rows] for name, value in observations.context.items()}
            sketch[known, 1] = _fold(process.summaries(space.to_theta(x), noise, context))
        return sketch


def _fold(values: Tensor) -> Tensor:
    """(n, ...) -> (n, 2). Weights show a change of order, and asinh a small value beside a huge."""
    values = values.reshape(len(values), -1).cpu().double().asinh()
    weights = torch.arange(1, 1 + values.shape[1], dtype=values.dtype, device="cpu").sin()
    marked = values.nan_to_num(_NOT_FINITE, 2 * _NOT_FINITE, -2 * _NOT_FINITE)
    return torch.stack([marked @ weights, values.nan_to_num(0.0, 0.0, 0.0).abs().sum(1)], 1)
