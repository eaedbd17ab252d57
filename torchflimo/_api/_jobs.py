"""From arguments to a planned job, and from a job to a `Fit`."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from .._compression import choose_summaries, summaries_folder, with_doubts
from .._devices import own_torch_state
from .._fitting import blank_fit, chunk_fitter
from .._hooks import GAPS, OwnSummary
from .._planning import (
    Engine,
    Inputs,
    Job,
    Settings,
    datasets_at_once,
    match_summaries,
    read_inputs,
    read_uniforms,
    resolve_settings,
    screen,
)
from .._results import Fit
from .._running import ChunkedJob, earlier_choices, recorded_seed, refuse_if_too_large, run_chunks
from .._simulator import for_call


@own_torch_state()
def plan_job(
    simulator: Any,
    data: Any,
    options: Mapping[str, Any],
    single: bool,
    for_draws: bool = False,
    around: Tensor | None = None,
) -> Job:
    """Check everything that can be checked before the work starts.

    With parameters (N, p) in `around`, automatic summaries are made once from simulations there,
    for all data sets, and not from each one's own fit.
    """
    options = dict(options)
    R = read_uniforms(options.pop("R", None), simulator, options)
    context, init = options.pop("context", None), options.pop("init", None)
    if options.get("seed", 0) is None:
        folder = options.get("checkpoint")
        seeds = [recorded_seed(each) for each in (folder, summaries_folder(folder))]
        options["seed"] = next((seed for seed in seeds if seed is not None), None)
    if for_draws:
        if options.get("refine"):
            raise ValueError("refine is for point fits. Leave it out when drawing a distribution.")
        options["refine"] = False
    settings = resolve_settings(simulator, data, options)
    inputs = read_inputs(data, context, init, R, settings, single)
    simulator = for_call(simulator, settings.bounds, inputs.context, inputs.init)
    earlier = earlier_choices(simulator, settings)
    planned = {name: earlier.pop(name) for name in earlier.keys() & {"method", "uncertainty"}}
    settings = replace(settings, **earlier) if earlier else settings
    distance = options.get("distance")
    if distance is None:
        distance = getattr(simulator, "defaults", {}).get("distance")
    named = partial(match_summaries, data=data, distance=distance)
    return plan_inputs(simulator, settings, inputs, named, single, for_draws, planned, around)


@own_torch_state()
def plan_inputs(
    simulator: Any,
    settings: Settings,
    inputs: Inputs,
    named: Callable[[Job], Job] = lambda job: job,
    single: bool = False,
    for_draws: bool = False,
    earlier: Mapping[str, Any] | None = None,
    around: Tensor | None = None,
) -> Job:
    """The rest of `plan_job`, once the arguments are read. `named` orders labelled summaries."""
    settings, inputs = choose_summaries(simulator, settings, inputs, for_draws, around)
    planned_gaps = GAPS in inputs.context
    plan = partial(Engine.for_inputs, simulator, for_draws=for_draws, earlier=earlier or {})
    engine, inputs = screen(named(Job(plan(settings, inputs), inputs)), single=single)
    if GAPS in inputs.context and not planned_gaps:
        # The kernel must make the gaps too. A shortcut cannot, and a stated n_draw rules it out.
        engine = plan(replace(engine.settings, n_draw=engine.model.raw.n_draw), inputs)
    p = len(settings.bounds)
    each = settings.n_restarts * (p + 3 + engine.plan.trace_length * (p + 1))
    each += p * (p + 3) * engine.plan.uncertainty
    refuse_if_too_large(len(inputs) * each, engine, "Fit fewer data sets or restarts in one call.")
    return Job(engine, inputs)


def run_fit(job: Job) -> Fit:
    engine, inputs = job
    settings, started = engine.settings, time.monotonic()
    rows = engine.rows_in_a_chunk(inputs)
    size = min(rows // settings.n_restarts, datasets_at_once(inputs, settings))
    chunks = run_chunks(
        ChunkedJob(
            engine=engine,
            inputs=inputs,
            runner=chunk_fitter,
            blank=partial(blank_fit, engine),
            arguments=lambda start, stop: (inputs.part(start, stop),),
            total=len(inputs),
            size=max(1, size),
            unit="data sets",
        )
    )
    engine = engine.as_run
    results: dict[str, Any] = with_doubts(chunks, inputs.context)
    if settings.trace:
        steps = int((~results["trace"][..., -1].isnan()).sum(-1).max())
        results["trace"] = results["trace"][:, :, :steps].clone()
    return Fit(
        names=tuple(settings.bounds),
        bounds=dict(settings.bounds),
        method=engine.plan.method,
        settings=record_settings(engine),
        _job=Job(engine, inputs),
        _seconds=time.monotonic() - started,
        **results,
    )


def record_settings(engine: Engine) -> dict[str, Any]:
    model = engine.model
    decided: dict[str, Any] = {
        "n_sim": engine.plan.n_sim,
        "n_cov": engine.plan.n_cov,
        "n_draw": model.raw.n_draw,
        "backend": engine.plan.backend if model.fitted.obstacle is None else "python",
        "obstacle": engine.plan.obstacle,
    }
    if isinstance(summary := engine.settings.summary, OwnSummary):
        decided["structure"] = summary.structure
    if (names := engine.model.raw.summary_names) is not None:
        decided["summaries"] = list(names)
    return {"simulator": model.raw.name, **engine.settings.record(), **decided}
