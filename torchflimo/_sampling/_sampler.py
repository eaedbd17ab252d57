"""Draws for one chunk: each is an inference from a single simulation."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._landscape import Landscape
from .._planning import Engine, Inputs, plan_for_draws
from .._priors import Prior
from .._running import Results
from .._solvers import Status
from .._uniforms import Branch, Stream, branch_keys, inside_unit, row_keys
from ._roots import N_STARTS_WITH_MODES, solve_modes, solve_one_mode
from ._warm_start import WarmStart, find_warm_start


def projects(engine: Engine) -> bool:
    """Whether draws match q combinations of the summaries, and not all of them by least squares.

    That would be biased: it also favours parameters that shrink the one simulation's noise.
    """
    settings = engine.settings
    spare = 0 < settings.n_free < engine.plan.n_summaries
    return spare and settings.distance.simulates_weights and settings.penalty is None


def drawing_engine(engine: Engine) -> Engine:
    """The same engine for rows of one simulation."""
    n_matched = engine.settings.n_free if projects(engine) else engine.plan.n_summaries
    return replace(engine, plan=plan_for_draws(engine.plan, engine.settings, n_matched))


class Sampler:
    """Draws chunk after chunk. Those of the same data sets share one warm start."""

    def __init__(self, engine: Engine, *, prior: Prior | None, n_samples: int) -> None:
        self.engine, self.drawing = engine, drawing_engine(engine)
        self.prior, self.n_samples = prior, n_samples
        self._last: tuple[range, WarmStart] | None = None

    @torch.no_grad()
    def __call__(self, inputs: Inputs, start: int, stop: int) -> Results:
        """Draws `start` to `stop`, counted through all data sets of the call; these cover them."""
        settings, drawing = self.engine.settings, self.drawing
        inputs = inputs.to(settings.device, settings.dtype)
        warm_start = self._warm_start(inputs)
        positions = torch.arange(start, stop, device=settings.device)
        datasets, numbers = positions // self.n_samples - inputs.offset, positions % self.n_samples
        keys = row_keys(settings.seed, Stream.SAMPLE, inputs.offset + datasets, numbers)
        if inputs.R is None:
            noise = drawing.noise(keys, 1)
        else:
            noise = drawing.pilot.prepare(inside_unit(inputs.R[datasets % len(inputs.R), numbers]))
        landscape = warm_start.landscape(drawing, noise, datasets)
        results = self._draw(warm_start, landscape, datasets, branch_keys(keys, Branch.NEXT_STAGE))
        self.engine.audit_draws(results, warm_start.observations.context, datasets)
        return results

    def _warm_start(self, inputs: Inputs) -> WarmStart:
        covered, engine = range(inputs.offset, inputs.offset + len(inputs)), self.engine
        if self._last is None or self._last[0] != covered:
            observations = engine.observe(inputs)
            found = find_warm_start(engine, self.drawing, inputs, observations, projects(engine))
            self._last = covered, found
        return self._last[1]

    def _draw(
        self, warm_start: WarmStart, landscape: Landscape, datasets: Tensor, keys: Tensor
    ) -> Results:
        """Solve each row, of these data sets (B,), with starts seeded by the keys (B,)."""
        drawing, space, modes = self.drawing, self.drawing.objective.space, warm_start.modes
        valid = landscape.observed.isfinite().all(-1)
        several = valid & (False if modes is None else ~modes[datasets, 0, 0].isnan())
        results = blank_draws(drawing, len(keys))
        results["several_modes"] = several
        block = max(1, drawing.plan.rows_at_once // N_STARTS_WITH_MODES)
        routes = ((solve_one_mode, valid & ~several, len(keys)), (solve_modes, several, block))
        for draw, chosen, size in routes:
            for rows in chosen.nonzero()[:, 0].split(size):
                if not len(rows):
                    continue
                part = landscape if len(rows) == len(keys) else landscape.take(rows)
                x, loss, status, log_weight = draw(
                    drawing, warm_start, self.prior, part, datasets[rows], keys[rows]
                )
                kept = loss.isfinite()
                if space.constrained:
                    outside = kept & ~space.feasible(x)
                    kept, status = kept & ~outside, status.masked_fill(outside, Status.NO_ROOT)
                    log_weight = log_weight.masked_fill(outside, -math.inf)
                results["theta"][rows] = space.to_theta(x).where(kept[:, None], math.nan)
                results["loss"][rows], results["status"][rows] = loss, status
                results["log_weight"][rows] = log_weight
        return results


def blank_draws(engine: Engine, count: int) -> Results:
    """Every array of so many draws, holding the value that says nothing is known."""
    like = engine.objective.space.lower
    return {
        "theta": like.new_full((count, len(engine.settings.bounds)), math.nan),
        "loss": like.new_full((count,), math.nan),
        "status": like.new_full((count,), Status.INVALID_DATA, dtype=torch.int64),
        "log_weight": like.new_full((count,), -math.inf),
        "several_modes": like.new_zeros(count, dtype=torch.bool),
    }
