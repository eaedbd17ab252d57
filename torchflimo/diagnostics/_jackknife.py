"""The jackknife, for a simulator whose number of observations is fixed.

Leaving a group out would change that number, so the group is replaced, always by the same one.
To first order, the estimate then moves by (I_0 - I_j) / g, for g groups with influences I_j. So
g / (g - 1) times the sum of squares about their mean is the usual jackknife variance, exactly so
for a mean. All refits share their uniforms: fresh simulation noise would be counted g times.
"""

import math
from dataclasses import replace

import pandas
import torch
from torch import Tensor

from .._api import run_fit
from .._devices import own_torch_state
from .._landscape import concatenate
from .._planning import Job, ignores_order, rearranged, shuffles
from .._results import (
    Fit,
    chunks,
    free_columns,
    free_names,
    job_of,
    require_data,
    require_fit,
    rerun,
)
from .._uniforms import Stream, check_count, resolve_seed, row_keys, uniforms
from ._around import with_uncertainty
from ._frames import frame


@own_torch_state()
def jackknife(fit: Fit, *, n_groups: int = 100, seed: int | None = 0) -> pandas.DataFrame:
    """Standard errors from the data's own spread, which hold even if the model is wrong.

    The observations, along the data's first axis, must be exchangeable: a sample, not a series.
    Context with an entry for each of them moves with it. Summaries that depend on their order are
    refused, but dependence that the summaries do not look at goes unnoticed.

    Columns:
        estimate, stderr: the fit's own.
        jackknife_stderr: it leaves out simulation error.
        largest_shift: the most that leaving out one group moves the estimate.
        observation: that group's position in the data, if groups are single observations.
        failed: refits that did not converge; the others stand in for them.

    Args:
        fit: the refits start from its estimates.
        n_groups: the most refits of a data set. More observations are grouped at random.
    """
    require_fit(fit)
    check_count("n_groups", n_groups, 3)
    job, whole, seed = job_of(fit), fit._batched(), resolve_seed(seed)
    require_data(job, "The jackknife")
    settings, free = job.engine.settings, free_columns(fit)
    n_obs = job.inputs.data.shape[1] if job.inputs.data.ndim > 1 else 1
    if n_obs < 3:
        raise ValueError(f"The jackknife needs at least 3 observations, and there are {n_obs}.")
    size = max(1, min(math.ceil(n_obs / n_groups), n_obs // 3))
    count = min(n_groups, n_obs // size)
    # The refits differ little, so the model's own looser tolerances would blur them.
    changes = {
        "refine": False,
        "n_restarts": 1,
        "n_starts": 1,
        "ftol": None,
        "xtol": None,
        "max_iter": None,
    }
    engine = rerun(job.engine, {"uncertainty": False, "n_starts": 1}, **changes)
    key = row_keys(seed, Stream.FIT, torch.zeros(1, dtype=torch.int64, device=settings.device))
    R = uniforms(
        key, engine.plan.n_sim, engine.objective.process.n_draw, settings.dtype, settings.scheme
    )

    parts = []
    for rows, inputs in chunks(job, count):
        if not ignores_order(engine, inputs):
            raise ValueError(
                "The jackknife needs exchangeable observations, and these summaries depend on "
                "their order. For a series, measure the error with diagnostics.recovery."
            )
        groups = shuffles(1, inputs.data, seed)[0, : count * size].view(count, size)
        orders = torch.arange(n_obs, device=groups.device).repeat(count, 1)
        orders.scatter_(1, groups, groups[:1].expand_as(groups))
        inputs = replace(inputs, init=whole.estimate[rows], random_init=False)
        refits = replace(rearranged(inputs, orders), R=R[None])
        theta = run_fit(Job(engine, refits)).estimate.unflatten(0, (-1, count))
        theta = theta.where(whole.estimate[rows, None].isfinite(), math.nan)
        parts.append(_jackknife_columns(theta[..., free], groups, n_obs))
    columns = {"estimate": whole.estimate[:, free], "stderr": with_uncertainty(fit).stderr[:, free]}
    columns |= concatenate(parts)
    return frame(fit, "parameter", free_names(fit), columns, observation="Int64", failed="int64")


def _jackknife_columns(theta: Tensor, groups: Tensor, n_obs: int) -> dict[str, Tensor]:
    """The columns (D, q), from the refits (D, g, q) that replace each of the groups (g, size)."""
    count, size = groups.shape
    found = theta.isfinite().sum(1).to(theta.dtype)
    deviations = theta - theta.nanmean(1, keepdim=True)
    variance = n_obs / size * deviations.square().nansum(1) / (found - 1)
    largest = deviations.abs().nan_to_num().argmax(1)
    shift = deviations.take_along_dim(largest[:, None], 1)[:, 0] * n_obs / (n_obs - size)
    observation = groups[largest, 0].to(theta.dtype)
    return {
        "jackknife_stderr": variance.sqrt().where(found > 1, math.nan),
        "largest_shift": shift.where(found > 1, math.nan),
        "observation": observation.where((found > 1) & (size == 1), math.nan),
        "failed": count - found,
    }
