"""Draws for one chunk: each is an inference from a single simulation.

Unweighted, they are a confidence distribution. For a posterior, each exact root counts with the
weight prior / |det J|, J being the Jacobian of that draw's summaries (Meeds and Welling 2015).
A draw with several roots keeps one, chosen by weight, and carries the weight of them all.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._estimation import ROOT_LOSS, Minimum, random_points, ridge_inverse, search, solve
from .._landscape import Landscape, concatenate
from .._planning import Engine, Inputs, Prior, plan_for_draws
from .._running import Results
from .._solvers import Status, fine_slopes, succeeded, wide_slopes
from .._uniforms import Branch, Stream, branch_keys, inside_unit, row_keys, subkeys, uniforms
from ._warm_start import N_MODES, WarmStart, find_warm_start, is_plausible

_N_STARTS_WITH_MODES = 12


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
        return self._draw(warm_start, landscape, datasets, branch_keys(keys, Branch.NEXT_STAGE))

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
        block = max(1, drawing.plan.rows_at_once // _N_STARTS_WITH_MODES)
        routes = ((_one_mode, valid & ~several, len(keys)), (_modes, several, block))
        for draw, chosen, size in routes:
            for rows in chosen.nonzero()[:, 0].split(size):
                if not len(rows):
                    continue
                part = landscape if len(rows) == len(keys) else landscape.take(rows)
                x, loss, status, log_weight = draw(
                    drawing, warm_start, self.prior, part, datasets[rows], keys[rows]
                )
                results["theta"][rows] = space.to_theta(x).where(loss.isfinite()[:, None], math.nan)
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
    }


def _one_mode(
    engine: Engine,
    warm_start: WarmStart,
    prior: Prior | None,
    landscape: Landscape,
    datasets: Tensor,
    keys: Tensor,
) -> tuple[Tensor, ...]:
    """x (B, q), loss, status and log weight (B,), from the warm start and others if it fails."""
    found = search(engine, landscape, warm_start.x[datasets], keys, reweigh=False)
    if prior is None:
        astray = ~is_plausible(warm_start, landscape, datasets, found.x) & found.loss.isfinite()
        if len(rows := astray.nonzero()[:, 0]):  # a further start found a spurious match
            warm = solve(
                engine, landscape.take(rows), warm_start.x[datasets[rows]], engine.plan.stopping
            )
            for field, values in zip(found, warm, strict=True):
                field[rows] = values
        log_weight = torch.zeros_like(found.loss).where(succeeded(found.status), -math.inf)
        return found.x, found.loss, found.status, log_weight
    x = found.x.where(found.x.isfinite(), warm_start.x[datasets])
    slopes = fine_slopes(landscape, x)[1]
    return found.x, found.loss, *_weigh(warm_start, prior, landscape, datasets, found, x, slopes)


def _modes(
    engine: Engine,
    warm_start: WarmStart,
    prior: Prior | None,
    landscape: Landscape,
    datasets: Tensor,
    keys: Tensor,
) -> tuple[Tensor, ...]:
    """The same, from every known mode and some random starts."""
    assert warm_start.modes is not None
    n_rows, n_starts = len(keys), max(engine.settings.n_starts or 0, _N_STARTS_WITH_MODES)
    attempts = torch.arange(n_starts, device=keys.device)
    start = random_points(engine, subkeys(keys[:, None], attempts).flatten())
    known = torch.cat([warm_start.x[:, None], warm_start.modes], 1)[datasets]
    start = concatenate([known, start.view(n_rows, n_starts, -1)[:, 1 + N_MODES :]], 1).flatten(
        0, 1
    )
    rows = torch.arange(n_rows * n_starts, device=keys.device) // n_starts
    landscape, datasets = landscape.take(rows), datasets[rows]
    found = solve(engine, landscape, start, engine.plan.stopping)
    x = found.x.where(found.x.isfinite(), start)

    def by_draw(values: Tensor) -> Tensor:
        return values.unflatten(0, (n_rows, n_starts))

    rough = engine.plan.rough
    if prior is None:
        whitened = landscape.whitened(warm_start.whitening.take(datasets))
        slopes = (wide_slopes if rough else fine_slopes)(whitened, x)[1]
        usable = by_draw(is_plausible(warm_start, landscape, datasets, x)) | (attempts == 0)
        usable &= by_draw(succeeded(found.status))
        status, loss = found.status, by_draw(found.loss).where(usable, math.inf)
        best = loss.amin(1, keepdim=True)
        tie = (1e-5 * by_draw(landscape.magnitude)).square() + (1.0 if rough else 1e-6) * best.abs()
        if rough and engine.settings.distance.simulates_weights:
            tie = tie + 1
        log_weight = torch.zeros_like(loss).where((loss <= best + tie) & loss.isfinite(), -math.inf)
    else:
        slopes = fine_slopes(landscape, x)[1]
        status, log_weight = _weigh(warm_start, prior, landscape, datasets, found, x, slopes)
        log_weight = by_draw(log_weight)

    # Several starts end at each root, and it counts once.
    gaps = (by_draw(x)[:, None] - by_draw(x)[:, :, None]) @ by_draw(slopes)  # (B, i, j, m)
    same = gaps.norm(dim=-1) < (landscape.resolution[0] if rough else 0.01)
    repeated = (same & log_weight.isfinite()[..., None] & (attempts[:, None] < attempts)).any(1)
    log_weight = log_weight.masked_fill(repeated, -math.inf)
    u = uniforms(branch_keys(keys, Branch.NEXT_STAGE), 1, n_starts, x.dtype)[:, 0]
    choice = (log_weight - (-u.log()).log()).argmax(1) + n_starts * rows[::n_starts]  # Gumbel-max
    total = log_weight.logsumexp(1) if prior is not None else log_weight.amax(1)
    return found.x[choice], found.loss[choice], status[choice], total


def _weigh(
    warm_start: WarmStart,
    prior: Prior,
    landscape: Landscape,
    datasets: Tensor,
    found: Minimum,
    x: Tensor,
    slopes: Tensor,
) -> tuple[Tensor, Tensor]:
    """The status and log weight (B,) of ends x (B, q), where the Jacobians are (B, q, q)."""
    log_prior = prior.log_density(landscape.objective.space.to_theta(x))
    root = (found.exact | (found.loss <= ROOT_LOSS)) & (log_prior > -math.inf)
    root &= is_plausible(warm_start, landscape, datasets, x)
    regular = ridge_inverse(slopes @ slopes.mT)[1].all(-1)
    log_weight = log_prior - torch.linalg.slogdet(slopes).logabsdet
    regular &= log_weight.isfinite()
    # A descent that ends short of a root has shown that there is none nearby, however it ended.
    searched = found.loss.isfinite() & (found.status != Status.TIME_LIMIT)
    status = found.status.masked_fill(searched, Status.NO_ROOT)
    status = status.where(~root, torch.where(regular, Status.CONVERGED, Status.FLAT))
    return status, log_weight.where(root & regular, -math.inf)
