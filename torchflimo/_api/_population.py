"""`infer_population`: data sets that belong together."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._compression import choose_summaries, is_automatic
from .._devices import own_torch_state
from .._planning import (
    Inputs,
    Job,
    MismatchError,
    Observed,
    Settings,
    read_inputs,
    resolve_settings,
)
from .._population import (
    Design,
    Usable,
    cloud_around,
    fit_population,
    read_structure,
    usable_datasets,
    with_values,
)
from .._results import Population, report_population
from .._simulator import for_call
from .._uniforms import check_count, resolve_seed
from ._jobs import plan_inputs, plan_job, record_settings, run_fit

_MOST_FITTED_ALONE = 40  # as many as a plot shows; their median is within a fifth of their scatter
# Options of `batch_infer` that a study cannot honour: a value that asks for nothing, and why.
_ONE_SOLVER = "a study has a solver of its own"
_OWN_WEIGHTS = "a study weighs the mean summaries by their simulated covariance"
_OWN_UNIFORMS = "a study draws its own uniforms, from seed"
_REFUSED: dict[str, tuple[Any, str]] = {
    "distance": ("optimal", _OWN_WEIGHTS),
    "reduce": ("mean", _OWN_WEIGHTS),
    "n_cov": (None, "n_sim sets the simulations behind a study's weights"),
    "penalty": (None, "the population takes the place of a penalty"),
    "constraint": (None, "a normal population cannot keep one; write it into the parameters"),
    "R": (None, _OWN_UNIFORMS),
    "scheme": (None, _OWN_UNIFORMS),
    "n_restarts": (1, _OWN_UNIFORMS),
    "method": ("auto", _ONE_SOLVER),
    "n_starts": (None, _ONE_SOLVER),
    "ftol": (None, _ONE_SOLVER),
    "xtol": (None, _ONE_SOLVER),
    "loss_threshold": (None, _ONE_SOLVER),
    "trace": (False, _ONE_SOLVER),
    "refine": (False, "a study's intervals come from simulated studies"),
    "uncertainty": (True, "a study needs its standard errors to know when to stop"),
    "time_limit": (None, "no data set has a result until all have"),
    "checkpoint": (None, "no data set has a result until all have"),
}


def infer_population(
    simulator: Callable,
    data: Any,
    *,
    shared: Iterable[str] = (),
    covariates: Mapping[str, Any] | None = None,
    scale: Mapping[str, str] | None = None,
    **options: Any,
) -> Population:
    """Fit D data sets that belong together, such as the subjects of a study.

    A parameter that is not shared is drawn, for each data set, from a normal population on its
    scale. The result describes those populations, and its `each` has the data sets' own estimates.

    Args:
        simulator: as for `batch_infer`.
        data: as for `batch_infer`. A data set whose summaries are not finite is left out.
        shared: the parameters that have one value for all data sets.
        covariates: what moves a parameter's mean on its scale: {parameter: {name: (D,)}}, or a
            DataFrame for each parameter.
        scale: by name, "log" (the default where the lower bound is 0 or more), "linear" (the
            default otherwise) or "logit".
        options: those of `batch_infer` for the model (context, summary, units, bounds, n_draw,
            given, init) and for running it (seed, device, dtype, compile, chunk_size, progress,
            executor). `n_sim` raises the simulations behind each data set's weights, and
            `max_iter` bounds the rounds of simulated studies (12). Any other is refused.
    """
    return run_population(simulator, data, (shared, scale, covariates), options)


@own_torch_state()
def run_population(
    simulator: Any,
    data: Any,
    arguments: tuple[Any, Any, Any],
    options: Mapping[str, Any],
    index: Any = None,
    vet: Callable[[Tensor], None] = lambda rows: None,
) -> Population:
    """`arguments` are shared, scale and covariates.

    A front end may label the data sets with an `index`, and `vet` the positions of the usable ones.
    """
    _refuse_options(simulator, options)
    if (rounds := options.get("max_iter")) is not None:
        check_count("max_iter", rounds)
    options = {name: value for name, value in options.items() if name not in _REFUSED}
    options |= {"max_iter": None, "n_restarts": 1, "refine": False, "uncertainty": False}
    options["seed"] = resolve_seed(options.get("seed", 0))
    common = {name: value for name, value in options.items() if name not in ("context", "init")}
    settings = resolve_settings(simulator, data, common)
    inputs = read_inputs(data, options.get("context"), options.get("init"), None, settings, False)
    simulator = for_call(simulator, settings.bounds, inputs.context, inputs.init)
    labelled = data.summaries if isinstance(data, Observed) else data
    structure = read_structure(settings.bounds, *arguments, len(inputs), labelled)
    present = inputs.data.reshape(len(inputs), -1).isfinite().any(1).nonzero()[:, 0].cpu()
    Design(structure, present)  # its errors should not wait for any fit

    unpooled = None
    if not settings.observed and is_automatic(simulator, settings):
        quiet = replace(settings, progress=False)
        unpooled = _fit_alone(inputs, present, partial(plan_inputs, simulator, quiet))
        job = _with_common_summaries(simulator, settings, inputs, unpooled)
    else:
        job = plan_job(simulator, data, options, single=False)
    if not job.engine.plan.full_covariance:
        raise ValueError(
            f"{job.engine.plan.n_summaries:,} summaries are too many for a study to weigh. Pass "
            "summary='auto', or a summary that gives fewer."
        )
    usable = usable_datasets(job)
    vet(usable.rows)
    if len(usable.rows) < 2:
        raise ValueError(
            f"Too few data sets: only {len(usable.rows)} of {len(inputs):,} have finite summaries. "
            "If the data have gaps, pass summary='auto', or a summary that skips NaN."
        )
    design = Design(structure, usable.rows)
    if unpooled is None:
        engine = replace(job.engine, settings=replace(job.engine.settings, progress=False))
        unpooled = _fit_alone(job.inputs, usable.rows, partial(Job, engine))
    job = Job(job.engine.as_run, job.inputs if index is None else replace(job.inputs, index=index))
    return _fit_together(job, usable, design, unpooled, rounds)


def _refuse_options(simulator: Any, options: Mapping[str, Any]) -> None:
    asked = {"constraint": getattr(simulator, "defaults", {}).get("constraint")}
    asked |= {name: value for name, value in options.items() if value is not None}
    for name, (neutral, reason) in _REFUSED.items():
        value = asked.get(name)
        if value is not None and not (type(value) is type(neutral) and value == neutral):
            raise ValueError(f"infer_population cannot honour {name}: {reason}. Leave it out.")


def _fit_alone(inputs: Inputs, rows: Tensor, plan: Callable[[Inputs], Job]) -> Tensor:
    """(D, p) the separate estimates of some of these data sets (B,), and NaN for the others."""
    count = min(len(rows), _MOST_FITTED_ALONE)
    rows = rows[torch.arange(count, device="cpu") * len(rows) // count]
    estimate = run_fit(plan(inputs.map(lambda tensor: tensor[rows.to(tensor.device)]))).estimate
    unpooled = estimate.new_full((len(inputs), estimate.shape[1]), math.nan)
    return unpooled.index_copy(0, rows.to(estimate.device), estimate)


def _with_common_summaries(
    simulator: Any, settings: Settings, inputs: Inputs, unpooled: Tensor
) -> Job:
    """Automatic summaries around the population, the same for the data sets and their copies."""
    cloud = cloud_around(unpooled, settings.bounds, settings.seed)
    if settings.units:
        return plan_inputs(simulator, settings, inputs, around=cloud)
    settings, inputs = choose_summaries(simulator, settings, inputs, False, cloud)
    return plan_inputs(simulator, with_values(simulator, settings, inputs, cloud), inputs)


def _fit_together(
    job: Job, usable: Usable, design: Design, unpooled: Tensor, rounds: int | None
) -> Population:
    alone = job.engine.objective.space.to_free(unpooled)
    try:
        findings = fit_population(job, usable, design, alone, rounds)
    except MismatchError as error:
        job = job._replace(engine=job.engine.without_kernel(job.inputs, str(error), begun=False))
        findings = fit_population(job, usable, design, alone, rounds)
    recorded = record_settings(job.engine) | {"max_iter": rounds, "n_sim": findings.n_sim}
    settings = {name: value for name, value in recorded.items() if name not in _REFUSED}
    return report_population(job, findings, usable.rows, unpooled, settings)
