"""`batch_sample` and `sample`: the distribution of estimates from single simulations."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._devices import resolve_dtype
from .._landscape import Smoothness, resolve_bounds
from .._planning import Engine, Job, Prior, read_uniforms, typical_of_prior
from .._results import Draws, counted, failures
from .._running import ChunkedJob, refuse_if_too_large, run_chunks
from .._sampling import Sampler, blank_draws, drawing_engine
from .._solvers import Status
from .._uniforms import check_count
from ._jobs import plan_job, record_settings

_ENOUGH_EFFECTIVE_DRAWS = 100


def batch_sample(
    simulator: Callable, data: Any, n_samples: int, *, prior: Any = None, **options: Any
) -> Draws:
    """Draw from the distribution of the parameters, for each of D data sets.

    Each draw is a fit to one simulation. Without a prior, the draws are the paper's empirical
    distribution, whose quantiles are confidence limits. With one, they are weighted into the
    posterior given the summaries, which needs a simulator that is continuous in theta.

    Args:
        simulator: as in `batch_infer`.
        data: (D, *event).
        n_samples: draws for each data set.
        prior: a `torch.distributions` object over the parameters, or a dictionary of them by
            name, in which case the others are flat. The bounds truncate it.
        **options: those of `batch_infer`. `n_sim` is 1 and `n_restarts` is `n_samples`;
            `chunk_size` counts draws, and `n_starts=1` skips the search for other modes.
    """
    return _sample(simulator, data, n_samples, prior, options, single=False)


def sample(
    simulator: Callable, data: Any, n_samples: int, *, prior: Any = None, **options: Any
) -> Draws:
    """Draw from the distribution of the parameters for one data set (*event).

    It takes the arguments of `batch_sample`. Data, context and result have no D axis.
    """
    return _sample(simulator, data, n_samples, prior, options, single=True)[0]


@torch.no_grad()
def _sample(
    simulator: Any, data: Any, n_samples: int, given: Any, options: dict[str, Any], single: bool
) -> Draws:
    check_count("n_samples", n_samples)
    options, R = _draw_options(simulator, n_samples, given is not None, options)
    prior = None
    if given is not None:
        bounds = resolve_bounds(getattr(simulator, "bounds", None), options.get("bounds"))
        dtype = resolve_dtype(options.get("dtype") or torch.float64, torch.device("cpu"))
        prior = Prior(given, bounds, dtype)
        options["bounds"] = prior.narrow(bounds)
    engine, inputs = plan_job(simulator, data, options, single, for_draws=True)
    if R is not None and len(R) not in (1, len(inputs)):
        raise ValueError(f"R has uniforms for {len(R)} data sets, but there are {len(inputs)}.")
    inputs, settings = replace(inputs, R=R), engine.settings
    smoothness = engine.plan.smoothness
    assert smoothness is not None
    if prior is not None:
        _check_weighable(engine, smoothness)
        typical_of_prior(prior, engine.objective.space)
    elif engine.plan.rough and smoothness.chaotic:
        warnings.warn(
            f"{engine.model.raw.name} is chaotic: a single simulation is no fixed function of "
            "theta, and its draws come out too narrow. Use the standard errors of infer.",
            stacklevel=4,
        )
    total = len(inputs) * n_samples
    refuse_if_too_large(total * (len(settings.bounds) + 4), engine, "Ask for fewer draws at once.")

    size = drawing_engine(engine).plan.rows_at_once
    # Whole data sets where they fit, and no more of them than a point fit would take.
    size = min(size // n_samples, max(1, engine.plan.rows_at_once)) * n_samples or size

    def arguments(start: int, stop: int) -> tuple[Any, ...]:
        covered = inputs.part(start // n_samples, (stop - 1) // n_samples + 1)
        return covered, start, stop

    runner = partial(Sampler, prior=prior, n_samples=n_samples)
    flat = run_chunks(
        ChunkedJob(
            engine=engine,
            inputs=inputs,
            runner=runner,
            blank=partial(blank_draws, engine),
            arguments=arguments,
            total=total,
            size=size,
            unit="draws",
            prior=prior,
        )
    )
    results = {name: values.unflatten(0, (-1, n_samples)) for name, values in flat.items()}
    recorded = {
        "n_sim": 1,
        "n_restarts": n_samples,
        "prior": prior and prior.text,
    }
    draws = Draws(
        names=tuple(settings.bounds),
        bounds=dict(settings.bounds),
        weights=normalise(results.pop("log_weight")),
        method=engine.plan.method,
        settings=record_settings(engine) | recorded,
        _job=Job(engine, inputs),
        **results,
    )
    _warn(draws, weighted=prior is not None)
    return draws


def normalise(log_weights: Tensor) -> Tensor:
    """(D, n) -> weights that sum to 1, or NaN where none is positive."""
    weights = log_weights.softmax(-1)
    return weights.where((log_weights > -math.inf).any(-1, keepdim=True), math.nan)


def _draw_options(
    simulator: Any, n_samples: int, weighted: bool, options: Mapping[str, Any]
) -> tuple[dict[str, Any], Tensor | None]:
    """The options of the point fit that the draws start from, and the user's R for the draws."""
    options = dict(options)
    for name, value in (("n_sim", 1), ("n_restarts", n_samples), ("trace", False)):
        if options.get(name) not in (None, value):
            raise ValueError(
                f"Drawing a distribution fixes {name} at {value}: each draw is a fit to one "
                f"simulation. Leave {name} out, or use batch_infer."
            )
        options[name] = value
    R = read_uniforms(options.pop("R", None), simulator, options)
    if weighted:
        if options.get("penalty") is not None:
            raise ValueError("A posterior needs exact roots, which a penalty moves. Use the prior.")
        options["distance"] = "optimal"  # a root is a root under every distance
    return options | {"n_sim": None, "n_restarts": 1, "reduce": "mean", "uncertainty": False}, R


def _check_weighable(engine: Engine, smoothness: Smoothness) -> None:
    m, q = engine.plan.n_summaries, engine.settings.n_free
    if not 0 < q <= m:
        raise ValueError(
            f"A posterior needs free parameters, and a summary for each: there are {q} and {m}. "
            "Add summaries, or change which parameters are fixed."
        )
    if smoothness.rough:
        raise ValueError(
            f"{engine.model.raw.name} is piecewise constant or chaotic in theta, so its draws have "
            "no Jacobian to weigh them by. Relax its discrete draws (relax=True), or leave out the "
            "prior for a confidence distribution."
        )


def _warn(draws: Draws, weighted: bool) -> None:
    n_samples = draws.status.shape[1]
    # A draw without a root is part of a posterior's arithmetic, not a fault.
    sentences = failures(draws.status.masked_fill(draws.status == Status.NO_ROOT, 0), "draw")
    if empty := int((draws.ess == 0).sum()):
        sentences = failures(draws.status, "draw")
        sentences.append(
            f"Every draw failed for {counted(empty, 'data set')}: the weights are NaN."
        )
    few = (draws.ess > 0) & (draws.ess < min(_ENOUGH_EFFECTIVE_DRAWS, 0.2 * n_samples))
    if weighted and few.any():
        sentences.append(
            f"The weights degenerate for {counted(int(few.sum()), 'data set')}: the effective "
            f"sample size is as low as {float(draws.ess[few].min()):.1f} of {n_samples:,}. Raise "
            "n_samples, or check that the prior and the data agree."
        )
    if sentences:
        warnings.warn(" ".join(sentences), stacklevel=5)
