"""Draws for one chunk: each is an inference from a single simulation.

Unweighted, they are a confidence distribution. For a posterior, each exact root counts with the
weight prior / |det J|, J being the Jacobian of that draw's summaries (Meeds and Welling 2015).
A draw with several roots keeps one, chosen by weight, and carries the weight of them all.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._draws import Stream, inside_unit, row_keys, subkeys, uniforms
from .._landscape import Landscape, concatenate
from .._solvers import Status, fine_slopes, succeeded, wide_slopes
from ._anchor import N_MODES, Anchor, find_anchor, is_plausible
from ._chunks import Results
from ._descent import ROOT_LOSS, Descent, solve
from ._engine import Engine
from ._inputs import Inputs
from ._prior import Prior
from ._search import random_points, search
from ._uncertainty import ridge_inverse

_N_STARTS_WITH_MODES = 12
_MOST_ROWS = 2**16


def projects(engine: Engine) -> bool:
    """Whether draws match q combinations of the summaries, and not all of them by least squares.

    That would be biased: it also favours parameters that shrink the one simulation's noise.
    """
    settings = engine.settings
    spare = 0 < settings.n_free < engine.plan.n_summaries
    return spare and settings.distance == "optimal" and settings.penalty is None


def drawing_engine(engine: Engine) -> Engine:
    """The same engine for rows of one simulation."""
    if "drawing" not in engine.memo:
        settings, plan = engine.settings, engine.plan
        m, q = plan.n_summaries, settings.n_free
        room = min(
            plan.rows_at_once * settings.n_sim, 2**22 // (m * (m * plan.full_covariance + q))
        )
        plan = replace(
            plan,
            n_summaries=q if projects(engine) else m,
            rows_at_once=max(1, min(room, _MOST_ROWS if settings.device.type == "cpu" else room)),
            lone_row=False,
        )
        settings = replace(settings, n_sim=1, scheme="independent")
        engine.memo["drawing"] = Engine(engine.simulator, settings, plan)
    return engine.memo["drawing"]


@torch.no_grad()
def draw_chunk(
    engine: Engine, inputs: Inputs, prior: Prior | None, n_samples: int, start: int, stop: int
) -> Results:
    """Draws `start` to `stop`, counted through all data sets of the call, which these cover."""
    settings, space = engine.settings, engine.terms.space
    drawing = drawing_engine(engine)
    inputs = inputs.to(settings.device, settings.dtype)
    if engine.memo.get("anchored") != (inputs.offset, len(inputs)):
        engine.memo["anchor"] = find_anchor(
            engine, drawing, inputs, engine.observe(inputs), projects(engine)
        )
        engine.memo["anchored"] = (inputs.offset, len(inputs))
    anchor: Anchor = engine.memo["anchor"]

    positions = torch.arange(start, stop, device=settings.device)
    datasets, numbers = positions // n_samples - inputs.offset, positions % n_samples
    keys = row_keys(settings.seed, Stream.SAMPLE, inputs.offset + datasets, numbers)
    if inputs.R is None:
        noise = drawing.noise(keys, 1)
    else:
        noise = drawing.pilot.prepare(inside_unit(inputs.R[datasets % len(inputs.R), numbers]))
    landscape = anchor.landscape(drawing, noise, datasets)
    keys = subkeys(keys, -1)  # the row's own key is spent on its uniforms

    valid = landscape.observed.isfinite().all(-1)
    several = valid & (False if anchor.modes is None else ~anchor.modes[datasets, 0, 0].isnan())
    x = anchor.x.new_full((len(keys), space.n_free), math.nan)
    loss, log_weight = x.new_full((len(x),), math.nan), x.new_full((len(x),), -math.inf)
    status = torch.full_like(keys, Status.INVALID_DATA)
    block = max(1, drawing.plan.rows_at_once // _N_STARTS_WITH_MODES)
    for draw, chosen, size in ((_one_mode, valid & ~several, len(x)), (_modes, several, block)):
        for rows in chosen.nonzero()[:, 0].split(size):
            if len(rows):
                part = landscape if len(rows) == len(x) else landscape.take(rows)
                drawn = draw(drawing, anchor, prior, part, datasets[rows], keys[rows])
                x[rows], loss[rows], status[rows], log_weight[rows] = drawn
    theta = space.to_theta(x).where(loss.isfinite()[:, None], math.nan)
    return {"theta": theta, "loss": loss, "status": status, "log_weight": log_weight}


def _one_mode(
    engine: Engine,
    anchor: Anchor,
    prior: Prior | None,
    landscape: Landscape,
    datasets: Tensor,
    keys: Tensor,
) -> tuple[Tensor, ...]:
    """x (B, q), loss, status and log weight (B,), from the warm start and others if it fails."""
    found = search(engine, landscape, anchor.x[datasets], keys, reweigh=False)
    if prior is None:
        astray = ~is_plausible(anchor, landscape, datasets, found.x) & found.loss.isfinite()
        if len(rows := astray.nonzero()[:, 0]):  # a further start found a spurious match
            warm = solve(engine, landscape.take(rows), anchor.x[datasets[rows]], engine.stopping)
            for field, values in zip(found, warm, strict=True):
                field[rows] = values
        log_weight = torch.zeros_like(found.loss).where(succeeded(found.status), -math.inf)
        return found.x, found.loss, found.status, log_weight
    x = found.x.where(found.x.isfinite(), anchor.x[datasets])
    slopes = fine_slopes(landscape, x)[1]
    return found.x, found.loss, *_weigh(anchor, prior, landscape, datasets, found, x, slopes)


def _modes(
    engine: Engine,
    anchor: Anchor,
    prior: Prior | None,
    landscape: Landscape,
    datasets: Tensor,
    keys: Tensor,
) -> tuple[Tensor, ...]:
    """The same, from every known mode and some random starts."""
    assert anchor.modes is not None
    n_rows, n_starts = len(keys), max(engine.settings.n_starts or 0, _N_STARTS_WITH_MODES)
    attempts = torch.arange(n_starts, device=keys.device)
    start = random_points(engine, subkeys(keys[:, None], attempts).flatten())
    known = torch.cat([anchor.x[:, None], anchor.modes], 1)[datasets]
    start = concatenate([known, start.view(n_rows, n_starts, -1)[:, 1 + N_MODES :]], 1).flatten(
        0, 1
    )
    rows = torch.arange(n_rows * n_starts, device=keys.device) // n_starts
    landscape, datasets = landscape.take(rows), datasets[rows]
    found = solve(engine, landscape, start, engine.stopping)
    x = found.x.where(found.x.isfinite(), start)

    def by_draw(values: Tensor) -> Tensor:
        return values.unflatten(0, (n_rows, n_starts))

    rough = engine.plan.rough
    if prior is None:
        whitened = landscape.whitened(anchor.whitening.take(datasets))
        slopes = (wide_slopes if rough else fine_slopes)(whitened, x)[1]
        usable = by_draw(is_plausible(anchor, landscape, datasets, x)) | (attempts == 0)
        usable &= by_draw(succeeded(found.status))
        status, loss = found.status, by_draw(found.loss).where(usable, math.inf)
        best = loss.amin(1, keepdim=True)
        tie = (1e-5 * by_draw(landscape.magnitude)).square() + (1.0 if rough else 1e-6) * best.abs()
        if rough and engine.settings.distance == "optimal":
            tie = tie + 1
        log_weight = torch.zeros_like(loss).where((loss <= best + tie) & loss.isfinite(), -math.inf)
    else:
        slopes = fine_slopes(landscape, x)[1]
        status, log_weight = _weigh(anchor, prior, landscape, datasets, found, x, slopes)
        log_weight = by_draw(log_weight)

    # Several starts end at each root, and it counts once.
    gaps = (by_draw(x)[:, None] - by_draw(x)[:, :, None]) @ by_draw(slopes)  # (B, i, j, m)
    same = gaps.norm(dim=-1) < (landscape.resolution[0] if rough else 0.01)
    repeated = (same & log_weight.isfinite()[..., None] & (attempts[:, None] < attempts)).any(1)
    log_weight = log_weight.masked_fill(repeated, -math.inf)
    u = uniforms(subkeys(keys, -1), 1, n_starts, x.dtype)[:, 0]
    choice = (log_weight - (-u.log()).log()).argmax(1) + n_starts * rows[::n_starts]  # Gumbel-max
    total = log_weight.logsumexp(1) if prior is not None else log_weight.amax(1)
    return found.x[choice], found.loss[choice], status[choice], total


def _weigh(
    anchor: Anchor,
    prior: Prior,
    landscape: Landscape,
    datasets: Tensor,
    found: Descent,
    x: Tensor,
    slopes: Tensor,
) -> tuple[Tensor, Tensor]:
    """The status and log weight (B,) of ends x (B, q), where the Jacobians are (B, q, q)."""
    log_prior = prior.log_density(landscape.terms.space.to_theta(x))
    root = (found.exact | (found.loss <= ROOT_LOSS)) & (log_prior > -math.inf)
    root &= is_plausible(anchor, landscape, datasets, x)
    regular = ridge_inverse(slopes @ slopes.mT)[1].all(-1)
    log_weight = log_prior - torch.linalg.slogdet(slopes).logabsdet
    regular &= log_weight.isfinite()
    # A descent that ends short of a root has shown that there is none nearby, however it ended.
    searched = found.loss.isfinite() & (found.status != Status.TIME_LIMIT)
    status = found.status.masked_fill(searched, Status.NO_ROOT)
    status = status.where(~root, torch.where(regular, Status.CONVERGED, Status.FLAT))
    return status, log_weight.where(root & regular, -math.inf)
