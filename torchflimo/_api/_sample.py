"""`batch_sample` and `sample`: confidence distributions and posteriors."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._compression import pool_pvalue
from .._devices import own_torch_state, resolve_dtype
from .._landscape import resolve_bounds
from .._planning import Job, read_uniforms, too_few
from .._priors import Prior
from .._results import Draws, counted, failures, shape_remarks
from .._running import refuse_if_too_large
from .._sampling import Drawn, draw, relaxation_shift
from .._solvers import Status
from .._uniforms import check_count
from .._warnings import warn
from ._jobs import plan_job, record_settings

_MISFIT_LEVEL = 1e-3  # of a whole call


def batch_sample(
    simulator: Callable, data: Any, n_samples: int, *, prior: Any = None, **options: Any
) -> Draws:
    """Draw from the distribution of the parameters, for each of D data sets.

    Without a prior, each draw is a fit to one simulation: the paper's empirical distribution, whose
    quantiles are confidence limits. With one, the draws are weighted into the posterior given the
    summaries. Where such fits cannot serve, as with spare summaries or discrete draws under a
    prior, and with chaos or `given`, the draws come from the synthetic likelihood. The result's
    `method` says which ran.

    Args:
        simulator: as in `batch_infer`.
        data: (D, *event).
        n_samples: draws for each data set.
        prior: a continuous distribution of torch or `scipy.stats`, or any object with `log_prob`
            and `sample`; a list of them in the parameters' order; a dictionary by name, which may
            hold log densities too and leaves the others flat; or a function from theta (B, p) to
            a log density (B,). The bounds truncate it.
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


@own_torch_state()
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
    job, total = Job(engine, inputs), len(inputs) * n_samples
    refuse_if_too_large(total * (len(settings.bounds) + 6), engine, "Ask for fewer draws at once.")
    started = time.monotonic()
    drawn = draw(job, prior, n_samples)
    engine = engine.as_run
    job = Job(engine, inputs)

    methods = [engine.plan.method] * (not drawn.synthetic.all())
    methods += ["synthetic-likelihood"] * bool(drawn.synthetic.any())
    recorded = {"n_sim": 1, "n_restarts": n_samples, "prior": prior and prior.text}
    draws = Draws(
        names=tuple(settings.bounds),
        bounds=dict(settings.bounds),
        theta=drawn.theta,
        loss=drawn.loss,
        status=drawn.status,
        weights=drawn.weights,
        synthetic=drawn.synthetic,
        nonnormality=drawn.nonnormality,
        method=" and ".join(methods),
        settings=record_settings(engine) | recorded,
        _ess=drawn.ess,
        _job=job,
        _seconds=time.monotonic() - started,
    )
    _warn(draws, drawn, job)
    return draws


def _draw_options(
    simulator: Any, n_samples: int, weighted: bool, options: Mapping[str, Any]
) -> tuple[dict[str, Any], Tensor | None]:
    """The options of the point fit that the draws start from, and the user's R for the draws."""
    options = dict(options)
    for name, value in (("n_sim", 1), ("n_restarts", n_samples), ("trace", False)):
        if options.get(name) not in (None, value):
            raise ValueError(
                f"Drawing a distribution fixes {name} at {value}, and chooses its simulations "
                f"itself. Leave {name} out, or use batch_infer."
            )
        options[name] = value
    R = read_uniforms(options.pop("R", None), simulator, options)
    if weighted:
        if options.get("penalty") is not None:
            raise ValueError("A penalty has no place in a posterior. Use the prior instead.")
        options["distance"] = "optimal"  # a root is a root under every distance
    return options | {"n_sim": None, "n_restarts": 1, "reduce": "mean", "uncertainty": False}, R


def _warn(draws: Draws, drawn: Drawn, job: Job) -> None:
    n_samples = draws.status.shape[1]
    # A draw that nothing matches is part of a posterior's arithmetic, not a fault.
    unlikely = (draws.status == Status.NON_FINITE) & drawn.synthetic[:, None]
    unlikely |= draws.status == Status.NO_ROOT
    sentences = failures(draws.status.masked_fill(unlikely, Status.CONVERGED), "draw")
    if empty := int((draws.ess == 0).sum()):
        sentences = failures(draws.status, "draw")
        sentences.append(
            f"Every draw failed for {counted(empty, 'data set')}: the weights are NaN."
        )
    few = (draws.ess > 0) & too_few(draws.ess, n_samples)
    if (few := few & (drawn.synthetic | (draws.settings["prior"] is not None))).any():
        sentences.append(
            f"The weights degenerate for {counted(int(few.sum()), 'data set')}: the effective "
            f"sample size is as low as {float(draws.ess[few].min()):.1f} of {n_samples:,}. Raise "
            "n_samples, or check that the prior and the data agree."
        )
    if conflicts := int(drawn.conflict.sum()):
        sentences.append(
            f"For {counted(conflicts, 'data set')}, the simulations stay far from the observed "
            "summaries, so the draws only show where they come nearest. Check the model, the "
            "bounds and the prior."
        )
    pvalue = pool_pvalue(job.inputs.context)
    if pvalue is not None and (misfits := int((pvalue < _MISFIT_LEVEL / len(pvalue)).sum())):
        sentences.append(
            f"For {counted(misfits, 'data set')}, the model does not reproduce the features that "
            "the summaries were chosen from, so the draws may mislead. Check the model and the "
            "bounds."
        )
    sentences += shape_remarks(draws)
    if shift := relaxation_shift(job, draws.quantile(0.5)):
        sentences.append(
            f"The simulator's relaxed counts shift the mean of a summary by {shift:.2g} standard "
            "deviations, so these are draws for another model. Use exact counts (relax=False)."
        )
    if sentences:
        warn(" ".join(sentences))
