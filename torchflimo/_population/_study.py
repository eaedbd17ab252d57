"""Passes over the data sets of a study, or over simulated copies of them, a chunk at a time.

What a pass returns is small, and is gathered in float64 on the CPU.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._planning import Engine, Job, datasets_at_once
from .._running import ChunkedJob, Results, run_chunks
from .._solvers import Status
from .._uniforms import Stream, row_keys, subkeys, uniforms
from ._design import Design
from ._simulating import Known
from ._units import simulating_for
from ._working import Scored, Working, score_datasets

# Numbers in the matrices of a chunk's rows. On a CPU, more would leave the cache.
_CPU_MATRICES, _GPU_MATRICES = 2**21, 2**25
_LEAST_ROW = 128  # numbers that a row takes whatever its matrices
_AUDITED_AT_ONCE = 2**12


class Copies(NamedTuple):
    """The scores of simulated data sets: what `Scored` has, with only the diagonal."""

    score: Tensor  # (..., q)
    information: Tensor  # (..., q)
    distance: Tensor  # (...)


class Usable(NamedTuple):
    """The data sets whose summaries are finite."""

    rows: Tensor  # (D,) their positions in the call, on the CPU
    summaries: Tensor  # (D, m)
    known: Known


def usable_datasets(job: Job) -> Usable:
    engine, inputs = job
    settings, size = engine.settings, datasets_at_once(inputs, engine.settings)
    parts = [
        engine.observe(inputs.part(start, start + size).to(settings.device, settings.dtype))
        for start in range(0, len(inputs), size)
    ]
    summaries = torch.cat([part.summaries for part in parts])
    context = {name: _joined([part.context[name] for part in parts]) for name in parts[0].context}
    covariance = None if inputs.covariance is None else inputs.covariance.to(summaries)
    rows = summaries.isfinite().all(1).nonzero()[:, 0]
    return Usable(rows.cpu(), summaries[rows], Known(context, covariance).take(rows))


def _joined(parts: list[Tensor]) -> Tensor:
    """Along the first axis, without copying what is one row for all."""
    first = parts[0]
    if first.stride(0) == 0 and all(each.data_ptr() == first.data_ptr() for each in parts):
        return first[:1].expand(sum(map(len, parts)), *first.shape[1:])
    return torch.cat(parts)


class Study:
    """The scores of the data sets in `left_out` (D,) are NaN, and so are their copies'.

    `bar` is a progress bar, whose total grows with each pass.
    """

    def __init__(self, job: Job, usable: Usable, design: Design, bar: Any) -> None:
        self.engine = replace(job.engine, settings=replace(job.engine.settings, progress=False))
        self.design, self.bar = design, bar
        self.left_out = torch.zeros(len(design), dtype=torch.bool, device="cpu")
        self._inputs, self._summaries, self.known = job.inputs, usable.summaries, usable.known
        self._runner: Callable[[Engine], Callable[..., Results]] = partial(_Chunks, design.kinds)
        if self.engine.settings.executor is None:  # one keeps its uniforms for all passes
            chunks = self._runner(self.engine)
            self._runner = lambda _: chunks

    def observed(self, working: Working, mean: Tensor, rows: Tensor | None = None) -> Scored:
        """The scores of all data sets, or of these (B,), under population means (D, q)."""
        rows = torch.arange(len(mean), device="cpu") if rows is None else rows
        return Scored(**self._run(working, mean, rows, 1, lambda at: self._summaries[rows[at]]))

    def simulated(
        self, working: Working, mean: Tensor, rows: Tensor, laws: Tensor, keys: Tensor
    ) -> Copies:
        """Copies (L, C, B) of these data sets (B,): one for each law (B, L, q + r) and key (B, C).

        They are scored as `observed` would score them.
        """
        centre, variance = self.design.split(laws)
        sd, z = variance.sqrt(), _stratified_normals(keys, self.design.q)
        n_versions = laws.shape[1] * keys.shape[1]
        found = self._run(
            working,
            mean,
            rows,
            n_versions,
            lambda at: _Drawn(
                centre[at, :, None] + sd[at, :, None] * z[at, None], keys[at].clone()
            ),
        )
        return Copies(**{name: values.movedim(0, 2) for name, values in found.items()})

    def audit(self, u: Tensor) -> None:
        """Compare the kernel with the user's own code at each data set's answer (D, q)."""
        simulating = simulating_for(self.engine, self.design.kinds)
        theta = simulating.theta(u.to(simulating.space.lower))
        for rows in torch.arange(len(u), device=theta.device).split(_AUDITED_AT_ONCE):
            status = torch.full_like(rows, Status.CONVERGED)
            self.engine.audit(theta[rows], status, self.known.context, rows)

    def keys(self, stream: Stream, positions: Tensor, count: int = 1) -> Tensor:
        """(B, count) for these positions (B,)."""
        copies = torch.arange(count, device="cpu")
        return row_keys(self.engine.settings.seed, stream, positions[:, None], copies)

    def _run(
        self,
        working: Working,
        mean: Tensor,
        rows: Tensor,
        n_versions: int,
        source: Callable[[slice], Any],
    ) -> Results:
        settings, m = self.engine.settings, self.engine.plan.n_summaries
        row = max(_LEAST_ROW, m * m * (2 + 4 * len(working.noisy)) + 4 * m * mean.shape[1])
        row += self.known.width()
        room = _CPU_MATRICES if settings.device.type == "cpu" else _GPU_MATRICES

        def arguments(start: int, stop: int) -> tuple[Any, ...]:
            self.bar.update(stop - start)
            at = slice(start, stop)
            known = self.known.take(rows[at])
            return working, mean[rows[at]], known, source(at)

        self.bar.total += len(rows)
        job = ChunkedJob(
            engine=self.engine,
            inputs=self._inputs,
            runner=self._runner,
            arguments=arguments,
            blank=lambda _: {},  # only checkpoints need it
            total=len(rows),
            size=max(1, room // (row * n_versions)),
            unit="data sets",
        )
        results = {name: values.cpu().double() for name, values in run_chunks(job).items()}
        for values in results.values():
            values[self.left_out[rows]] = math.nan
        return results


def _stratified_normals(keys: Tensor, q: int) -> Tensor:
    """(B, C, q) from keys (B, C): a Latin hypercube over all the copies, so they vary less."""
    key = subkeys(keys[0, :1], 0)
    u = uniforms(key, keys.numel(), q, torch.float64, "latin-hypercube")
    return torch.special.ndtri(u).view(*keys.shape, q)


class _Drawn(NamedTuple):
    u: Tensor  # (B, L, C, q)
    keys: Tensor  # (B, C)


class _Chunks:
    """What a process does with a chunk."""

    def __init__(self, kinds: tuple[str, ...], engine: Engine) -> None:
        self._simulating = simulating_for(engine, kinds)

    @torch.no_grad()
    def __call__(
        self, working: Working, mean: Tensor, known: Known, source: Tensor | _Drawn
    ) -> Results:
        """`source` is the observed summaries (B, m), or what makes the copies."""
        simulating = self._simulating
        like = simulating.space.lower
        working, mean, known = working.to(like), mean.to(like), known.to(like.device)
        if isinstance(source, Tensor):
            summaries = source.to(like)[:, None]
            return score_datasets(simulating, working, summaries, mean, known)._asdict()
        shape, u = source.u.shape[:3], source.u.to(like).flatten(0, 2)
        keys = source.keys.to(like.device)[:, None].expand(shape).flatten()
        owners = torch.arange(len(mean), device=like.device).repeat_interleave(shape[1] * shape[2])
        summaries = simulating.copies(u, known.take(owners), keys, working.n_sim)
        scored = score_datasets(
            simulating, working, summaries.unflatten(0, (len(mean), -1)), mean, known
        )
        found = Copies(scored.score, scored.information.diagonal(0, 1, 2), scored.distance)
        return {name: values.unflatten(0, shape) for name, values in found._asdict().items()}
