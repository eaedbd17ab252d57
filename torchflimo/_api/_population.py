"""`infer_population`: data sets that belong together."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._devices import own_torch_state
from .._planning import Job, MismatchError, Observed
from .._population import Design, Structure, fit_population, read_structure, usable_datasets
from .._results import Population, report_population
from .._uniforms import check_count
from ._jobs import plan_job, record_settings, run_fit

_MOST_FITTED_ALONE = 100  # their median then starts the fit within a tenth of their scatter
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
        options: those of `batch_infer` for the model (context, summary, bounds, n_draw, given,
            init) and for running it (seed, device, dtype, compile, chunk_size, progress, executor).
            `n_sim` raises the simulations behind each data set's weights, and `max_iter` bounds
            the rounds of simulated studies (12). Any other is refused.
    """
    job = plan_population(simulator, data, options)
    labelled = data.summaries if isinstance(data, Observed) else data
    bounds, n_datasets = job.engine.settings.bounds, len(job.inputs)
    structure = read_structure(bounds, shared, scale, covariates, n_datasets, labelled)
    return run_population(job, structure, options.get("max_iter"))


def plan_population(simulator: Any, data: Any, options: Mapping[str, Any]) -> Job:
    """The job of the data sets' separate fits, from which the study starts."""
    _refuse_options(simulator, options)
    if options.get("max_iter") is not None:
        check_count("max_iter", options["max_iter"])
    quick = {"max_iter": None, "n_restarts": 1, "refine": False, "uncertainty": False}
    job = plan_job(simulator, data, {**options, **quick}, single=False)
    if not job.engine.plan.full_covariance:
        raise ValueError(
            f"{job.engine.plan.n_summaries:,} summaries are too many for a study to weigh. Pass a "
            "summary= that gives fewer."
        )
    return job


@own_torch_state()
def run_population(job: Job, structure: Structure, rounds: int | None) -> Population:
    usable = usable_datasets(job)
    design = Design(structure, usable.rows)
    unpooled = _fit_alone(job, usable.rows)
    job = job._replace(engine=job.engine.as_run)
    alone = job.engine.objective.space.to_free(unpooled)
    try:
        findings = fit_population(job, usable, design, alone, rounds)
    except MismatchError as error:
        job = job._replace(engine=job.engine.without_kernel(job.inputs, str(error), begun=False))
        findings = fit_population(job, usable, design, alone, rounds)
    settings = {
        name: value for name, value in record_settings(job.engine).items() if name not in _REFUSED
    }
    settings |= {"max_iter": rounds, "n_sim": findings.n_sim}
    return report_population(job, findings, usable.rows, unpooled, settings)


def _refuse_options(simulator: Any, options: Mapping[str, Any]) -> None:
    asked = {"constraint": getattr(simulator, "defaults", {}).get("constraint")}
    asked |= {name: value for name, value in options.items() if value is not None}
    for name, (neutral, reason) in _REFUSED.items():
        value = asked.get(name)
        if value is not None and not (type(value) is type(neutral) and value == neutral):
            raise ValueError(f"infer_population cannot honour {name}: {reason}. Leave it out.")


def _fit_alone(job: Job, usable: Tensor) -> Tensor:
    """(D, p) the separate estimates of some of these data sets (B,), and NaN for the others."""
    engine, inputs = job
    count = min(len(usable), _MOST_FITTED_ALONE)
    rows = usable[torch.arange(count, device="cpu") * len(usable) // count]
    some = inputs.map(lambda tensor: tensor[rows.to(tensor.device)])
    quiet = replace(engine, settings=replace(engine.settings, progress=False))
    estimate = run_fit(Job(quiet, some)).estimate
    unpooled = estimate.new_full((len(inputs), estimate.shape[1]), math.nan)
    return unpooled.index_copy(0, rows.to(estimate.device), estimate)
