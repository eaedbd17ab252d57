"""What a result was made from, and new data sets like the observed ones."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._landscape import (
    Context,
    DataSampler,
    eager_data,
    fastest_data,
    redraw_until_given,
    simulate_samples,
)
from .._planning import Engine, Inputs, Job, choose_stopping
from .._uniforms import Stream, row_keys, subkeys
from ._draws import Draws
from ._fit import Fit
from ._result import Result

_NUMBERS_AT_ONCE = 2**21


class Chunk(NamedTuple):
    """Consecutive data sets."""

    rows: slice  # within the result
    inputs: Inputs  # on the device


def require(result: Any, kind: type, makers: str) -> None:
    if not isinstance(result, kind):
        raise TypeError(f"This takes the result of {makers}, not a {type(result).__name__}.")


def require_fit(fit: Fit) -> None:
    require(fit, Fit, "infer or batch_infer")


def require_data(job: Job, what: str) -> None:
    if job.engine.settings.observed:
        raise ValueError(
            f"{what} needs the data, and this result was made from Observed summaries. "
            "diagnostics.misfit compares those with the model's."
        )


def job_of(result: Result) -> Job:
    """The engine and the inputs, which have the D axis even if the result has none."""
    if "derived_from" in result.settings:
        raise ValueError(
            "This needs the simulator's own parameters, and this result holds derived quantities. "
            "Pass the result that transform was called on."
        )
    if result._job is None:
        raise ValueError(
            "This needs the simulator and the data, which a saved or pickled result does not keep. "
            "Fit again with the seed in its `settings`, and pass that result."
        )
    return result._job


def rerun(engine: Engine, plan: dict[str, Any], **settings: Any) -> Engine:
    """The engine with these changes, for work in this process that leaves no files."""
    settings |= {"executor": None, "checkpoint": None, "trace": False, "loss_threshold": None}
    changed = replace(engine.settings, time_limit=None, **settings)
    plan = {"stopping": choose_stopping(changed), "trace_length": 0, "lone_row": False, **plan}
    return Engine.for_plan(engine.simulator, changed, replace(engine.plan, **plan))


def chunks(job: Job, copies: int = 1, most: int | None = None) -> Iterator[Chunk]:
    """At most so many data sets at a time, and few enough to hold so many copies of each."""
    settings = job.engine.settings
    size = _NUMBERS_AT_ONCE // (copies * job.inputs.data[0].numel())
    size = max(1, min(size, most or size))
    for start in range(0, len(job.inputs), size):
        inputs = job.inputs.part(start, start + size).to(settings.device, settings.dtype)
        yield Chunk(slice(start, start + len(inputs)), inputs)


def plausible_theta(result: Result, count: int, seed: int) -> Tensor:
    """(D, count, p): a fit's estimate repeated, or resampled draws. NaN where there is none."""
    result = result._batched()
    if isinstance(result, Draws):
        return result.resample(count, seed=seed)
    assert isinstance(result, Fit)
    return result.estimate[:, None].expand(-1, count, -1)


def replicate(
    engine: Engine,
    inputs: Inputs,
    theta: Tensor,
    seed: int,
    digest: Callable[[Tensor, Context], Tensor],
) -> tuple[Tensor, Tensor]:
    """The digest (D, k) of the data, and (D, count, k) of data simulated from theta (D, count, p).

    `digest` turns data (B, *event) and their context into (B, k). Simulations lack the values that
    the data lack, and `given` holds for them, or else they are NaN. Their uniforms differ from
    those of `simulate`, which may have made the data. For `Observed`, data means summaries.
    """
    process, data, (n_datasets, count) = engine.model.raw, inputs.data, theta.shape[:2]
    context = engine.model.own_context(data, inputs.context)
    observed = digest(data, context)
    simulated = observed.new_full((n_datasets, count, observed.shape[1]), torch.nan)
    size = max(1, _NUMBERS_AT_ONCE // max(process.n_draw, data[0].numel()))
    sample: DataSampler | None = None
    if engine.settings.compile is False:
        sample = partial(eager_data, process)
    for rows in theta.isfinite().all(-1).nonzero().split(size):
        if not len(rows):
            break
        datasets, numbers = rows.unbind(1)
        keys = subkeys(row_keys(seed, Stream.DATA, inputs.offset + datasets, 1), numbers)
        part = {name: value[datasets] for name, value in context.items()}
        at = theta[datasets, numbers]
        if engine.model.units:
            sizes = torch.full_like(keys, data.shape[1])
            y, failed = simulate_samples(process, at, part, keys, sizes)
        else:
            sample = sample or fastest_data(process, at, part)
            y = sample(at, keys, part).clone()
            failed = redraw_until_given(process, y, at, part, keys)
        if engine.model.observed:
            y = process.summarise(y[:, None], part)[:, 0]
        digested = digest(y.where(~data[datasets].isnan(), torch.nan), part)
        simulated[datasets, numbers] = digested.index_fill(0, failed, torch.nan)
    return observed, simulated
