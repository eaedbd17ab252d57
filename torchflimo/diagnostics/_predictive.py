"""The predictive check: statistics of the data among those of data simulated from their fit.

The p-value is two-sided and counts ties in both tails: twice the smaller of (1 + k) / (1 + n) for
the k of n simulations at or below the observed value, and for those at or above it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas
import torch
from torch import Tensor

from .._devices import own_torch_state
from .._landscape import Context, concatenate
from .._planning import build_model
from .._results import (
    Draws,
    Fit,
    Result,
    check_level,
    chunks,
    job_of,
    plausible_theta,
    replicate,
    require,
    require_data,
)
from .._uniforms import check_count, resolve_seed
from ._frames import frame

_GENERAL = ("mean", "std", "min", "max", "skewness", "autocorrelation")


@own_torch_state()
def predictive_check(
    result: Fit | Draws,
    statistics: Callable | Mapping[str, Callable] | None = None,
    *,
    n_replicates: int = 1000,
    level: float = 0.95,
    seed: int | None = 0,
) -> pandas.DataFrame:
    """Check features of the data against data simulated from their fit: a line a statistic.

    A statistic that was fitted passes too easily, so choose some that were not.

    Columns:
        observed: the data's statistic.
        median, lower, upper: those of the simulations where it is finite.
        pvalue: two-sided; small where the model does not reproduce it.
        n_replicates: how many simulations those are.

    Args:
        result: a fit, simulated at its estimate, or draws, simulated at each in turn.
        statistics: a function or module written like a `summary`, or a dictionary of them by name.
            By default the mean, standard deviation, extremes, skewness and lag-1 autocorrelation
            of the flattened data.
        level: the share of simulations between `lower` and `upper`.
    """
    require(result, Result, "infer, sample or their batch forms")
    check_count("n_replicates", n_replicates)
    check_level(level)
    job, seed = job_of(result), resolve_seed(seed)
    require_data(job, "A predictive check")
    statistics = _general if statistics is None else statistics
    named = statistics if isinstance(statistics, Mapping) else {"": statistics}
    if not named or not all(map(callable, named.values())):
        raise TypeError("statistics must be a function, or a dictionary of functions by name.")
    models = {
        name: build_model(
            job.engine.simulator,
            replace(job.engine.settings, summary=function, given=None, units=False),
        )
        for name, function in named.items()
    }
    widths = {}

    def digest(data: Tensor, context: Context) -> Tensor:
        parts = {name: model.observe(data, context) for name, model in models.items()}
        widths.update({name: part.shape[1] for name, part in parts.items()})
        return torch.cat(list(parts.values()), 1)

    theta = plausible_theta(result, n_replicates, seed)
    parts = [
        _compare(*replicate(job.engine, inputs, theta[rows], seed, digest), level)
        for rows, inputs in chunks(job, n_replicates)
    ]
    own = {name: model.raw.summary_names for name, model in models.items()}
    labels = _GENERAL if statistics is _general else own.get("") or _labels(widths, own)
    return frame(result, "statistic", labels, concatenate(parts), n_replicates="int64")


def _compare(observed: Tensor, simulated: Tensor, level: float) -> dict[str, Tensor]:
    """The columns (D, k), from the observed statistics (D, k) and simulated ones (D, n, k)."""
    simulated = simulated.where(simulated.isfinite(), math.nan)
    count = simulated.isfinite().sum(1).to(observed.dtype)
    # Equal counts can give statistics that differ by rounding.
    slack = 16 * torch.finfo(observed.dtype).eps * observed.abs().nan_to_num(posinf=0.0)
    below = (simulated <= (observed + slack)[:, None]).sum(1)
    above = (simulated >= (observed - slack)[:, None]).sum(1)
    pvalue = (2 * (1 + below.minimum(above)) / (1 + count)).clamp(max=1.0)
    levels = observed.new_tensor([0.5, 0.5 - level / 2, 0.5 + level / 2])
    median, lower, upper = simulated.nanquantile(levels, 1)
    return {
        "observed": observed,
        "median": median,
        "lower": lower,
        "upper": upper,
        "pvalue": pvalue.where((count > 0) & ~observed.isnan(), math.nan),
        "n_replicates": count,
    }


def _labels(widths: dict[str, int], own: Mapping[str, Sequence[str] | None]) -> Sequence[Any]:
    """From each function's number of values, and their names if it returns a dictionary."""
    if list(widths) == [""]:
        return range(widths[""])
    return [
        name if width == 1 else f"{name}[{index}]"
        for name, width in widths.items()
        for index in own[name] or range(width)
    ]


def _general(y: Tensor) -> Tensor:
    """(B, n_sim, *event) -> (B, n_sim, 6), leaving out missing values."""
    y = y.reshape(*y.shape[:2], -1)
    missing, mean = y.isnan(), y.nanmean(-1)
    centred = y - mean[..., None]
    variance = centred.square().nanmean(-1)
    lagged = (centred[..., 1:] * centred[..., :-1]).nanmean(-1)
    lowest = y.masked_fill(missing, math.inf).amin(-1)
    highest = y.masked_fill(missing, -math.inf).amax(-1)
    skewness = centred.pow(3).nanmean(-1) / variance**1.5
    values = torch.stack([mean, variance.sqrt(), lowest, highest, skewness, lagged / variance], -1)
    return values.masked_fill(missing.all(-1, keepdim=True), math.nan)
