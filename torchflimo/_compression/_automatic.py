"""`summary="auto"`: a job that chooses each row's summaries, before the job that matches them."""

import math
import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from scipy.special import chdtri
from torch import Tensor

from .._hooks import GAPS
from .._landscape import Context, find_distance
from .._planning import Engine, Inputs, Settings, datasets_at_once
from .._running import ChunkedJob, Results, run_chunks
from .._solvers import Status
from ._auxiliary import calibrate
from ._building import CLOUD, PVALUE, RIVAL, RIVAL_GAP, SETTLED, START, Builder, repeated
from ._compressing import FINAL, SPLIT, Compressor, compression_of
from ._pool import Pool
from ._summaries import (
    BROAD_DESIGN,
    CENTRE,
    LIMIT,
    SCALE,
    WEIGHTS,
    Broad,
    Compressed,
    Confined,
    Guided,
    Statistics,
)
from ._survey import context_of, survey

_FOLDER = "summaries"  # inside the checkpoint of the fit
_DATASETS_A_CHUNK = 64  # some seconds of work
# The first fit need only come within a standard error or so.
_FIRST_N_SIM, _FIRST_N_STARTS = 16, 3
_FIRST_N_COV, _FIRST_N_COV_A_SUMMARY = 160, 5
# With as many summaries as parameters, weights do not matter, and this gives a variance to 7%.
_N_COV, _N_COV_A_PARAMETER = 400, 10


def summaries_folder(checkpoint: str | os.PathLike | None) -> Path | None:
    """Where the chosen summaries of a run are kept."""
    return None if checkpoint is None else Path(checkpoint, _FOLDER)


def choose_for_each(
    simulator: Any, settings: Settings, inputs: Inputs, for_draws: bool
) -> tuple[Settings, Inputs]:
    """The settings with a summary, and the inputs with each row's constants and start."""
    started = time.time()
    _, _, pool, inputs = survey(simulator, settings, inputs)
    if pool is None:
        return replace(settings, summary=Statistics()), inputs
    built = _build(simulator, settings, inputs, pool)
    changes: dict[str, Any] = {"summary": Guided(pool) if for_draws else Confined(pool)}
    changes["n_cov"] = settings.n_cov or max(_N_COV, _N_COV_A_PARAMETER * settings.n_free)
    if not for_draws:
        changes["n_starts"] = 1
    if settings.time_limit is not None:
        changes["time_limit"] = max(0.0, settings.time_limit - (time.time() - started))
    if (built.pop("status") == Status.TIME_LIMIT).any():
        changes |= {"checkpoint": None, "time_limit": 0.0}  # it would record unfinished summaries
    built = {name: value.to(inputs.data.device) for name, value in built.items()}
    init = built.pop(START)
    inputs = replace(
        inputs, context=_without_broad(inputs.context) | built, init=init, random_init=False
    )
    return replace(settings, **changes), inputs


def choose_for_all(
    simulator: Any, settings: Settings, inputs: Inputs, around: Tensor
) -> tuple[Settings, Inputs]:
    """One summary for all rows, from simulations of the first among the parameters (N, p)."""
    model, space, pool, inputs = survey(simulator, settings, inputs)
    if pool is None:
        return replace(settings, summary=Statistics()), inputs
    compressor = Compressor(model.raw, space, pool, settings)
    u = compressor.coordinates.of(space.to_free(around.to(space.lower)))
    cloud = compressor.coordinates.limited(u.mean(0)[None], torch.atleast_2d(u.T.cov())[None])
    first = context_of(model, inputs, 0, settings)
    first = {name: value for name, value in first.items() if name != GAPS}
    constants = compressor.calibrate(cloud, first, FINAL, whole=True)
    data = inputs.data[:1].to(u)
    found = compressor.improve(cloud, data, {**first, **constants}, FINAL)[0]
    shared = {
        name: value.to(inputs.data.device).expand(len(inputs), *value.shape[1:])
        for name, value in {**constants, **compression_of(found)}.items()
    }
    inputs = replace(inputs, context=_without_broad(inputs.context) | shared)
    return replace(settings, summary=Compressed(pool)), inputs


def _without_broad(context: Context) -> dict[str, Tensor]:
    return {name: value for name, value in context.items() if name != BROAD_DESIGN}


def _build(simulator: Any, settings: Settings, inputs: Inputs, pool: Pool) -> Results:
    broad = Broad(pool)
    anchors = [broad.anchor(part) for part in inputs.data.split(datasets_at_once(inputs, settings))]
    context = {name: torch.cat([each[name] for each in anchors]) for name in anchors[0]}
    inputs = replace(inputs, context=inputs.context | context, R=None)
    first = inputs.part(0, 1).to(torch.device("cpu"), settings.dtype)
    m = broad(first.data[:, None], **first.context).shape[-1]
    first_settings = replace(
        settings,
        summary=broad,
        distance=find_distance("optimal"),
        reduce="mean",
        scheme="independent",
        method="secant",  # it serves smooth and rough landscapes, and compiles no derivatives
        n_sim=_FIRST_N_SIM,
        n_cov=max(_FIRST_N_COV, _FIRST_N_COV_A_SUMMARY * m),
        n_restarts=1,
        uncertainty=False,
        refine=False,
        trace=False,
        loss_threshold=None,
        max_iter=None,
        ftol=1e-3,
        xtol=None,
        compile=None if settings.compile else settings.compile,  # the fit itself will warn
        checkpoint=summaries_folder(settings.checkpoint),
    )
    engine = Engine.for_inputs(simulator, first_settings, inputs, for_draws=False, earlier={})
    plan = replace(engine.plan, n_starts=settings.n_starts or _FIRST_N_STARTS)
    engine = replace(engine, plan=plan)
    blank = _blank(pool, first, settings)
    return run_chunks(
        ChunkedJob(
            engine=engine,
            inputs=inputs,
            runner=partial(Builder, pool=pool, blank=blank),
            blank=partial(repeated, blank),
            arguments=lambda start, stop: (inputs.part(start, stop),),
            total=len(inputs),
            size=min(_DATASETS_A_CHUNK, engine.plan.rows_at_once),
            unit="choices of summaries",
        )
    )


def _blank(pool: Pool, first: Inputs, settings: Settings) -> Results:
    """One row (1, ...) of every array of a chunk. Its summaries are 0 for any valid data."""
    like, p, q = first.data, len(settings.bounds), settings.n_free
    y = torch.zeros_like(like)[:, None, None].expand(1, 1 + q, 2, *like.shape[1:])
    constants = calibrate(pool, y, first.context, (1.0,))
    m = pool(like[:, None], {**first.context, **constants}).shape[-1]
    unknown = {START: (p,), CLOUD: (q, q), PVALUE: (), SPLIT: (), RIVAL: (p,), RIVAL_GAP: ()}
    return {
        **constants,
        **{name: like.new_full((1, *shape), math.nan) for name, shape in unknown.items()},
        CENTRE: like.new_zeros(1, m),
        SCALE: like.new_zeros(1, m),
        LIMIT: like.new_ones(1),
        WEIGHTS: like.new_zeros(1, m, q),
        SETTLED: like.new_ones(1, dtype=torch.bool),
        "status": like.new_full((1,), Status.INVALID_DATA, dtype=torch.int64),
    }


def pool_pvalue(context: Context) -> Tensor | None:
    """(D,) small where the model does not reproduce the pool; None without such summaries."""
    return context.get(PVALUE)


def with_doubts(results: Results, context: Context) -> Results:
    """The arrays of a fit, with what the choice of its summaries has shown.

    The fit matches q summaries exactly, so the test of the model is that of the whole pool.
    """
    if PVALUE not in context:
        return results
    like, (m, q) = results["estimate"], context[WEIGHTS].shape[1:]
    fitted = like.isfinite().all(1)
    pvalue = context[PVALUE].cpu().double().clamp(min=torch.finfo(torch.float64).tiny)
    dof = max(1, m - q)
    statistic = torch.from_numpy(chdtri(dof, pvalue.numpy())).to(like).where(fitted, math.nan)
    unmatched = results["misfit"].nan_to_num(0.0) if "misfit" in results else 0.0
    changes = {"misfit": statistic + unmatched, "misfit_dof": dof + 0 * statistic}
    if "worst_summary" in results:
        changes["worst_summary"] = torch.full_like(results["worst_summary"], -1)
    if "split" in results:
        changes["split"] = results["split"].fmax(context[SPLIT].to(like).where(fitted, math.nan))
    settled = context[SETTLED].to(like.device) | ~fitted
    changes["weights_settled"] = settled & results.get("weights_settled", True)
    if "rival" in results:
        none = results["rival"].isnan().all(1) & fitted
        changes["rival"] = context[RIVAL].to(like).where(none[:, None], results["rival"])
        changes["rival_gap"] = context[RIVAL_GAP].to(like).where(none, results["rival_gap"])
    return results | changes
