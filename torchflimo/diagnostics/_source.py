"""What a result was made from, and new data sets like the observed ones."""

import torch
from torch import Tensor

from .._draws import Stream, row_keys, subkeys, uniforms
from .._inference._engine import Engine
from .._inference._inputs import Inputs
from .._inference._result import Job, Result
from .._landscape import Context

_UNIFORMS_AT_ONCE = 2**20
_N_SHUFFLES = 3


def job_of(result: Result) -> Job:
    """The engine and the inputs, which have the D axis even if the result has none."""
    if not isinstance(result, Result):
        raise TypeError(f"This needs the result of a fit, not a {type(result).__name__}.")
    if result._job is None:
        raise ValueError(
            "This needs the simulator and the data, which a saved or pickled result does not keep. "
            "Fit again with the seed in its `settings`, and pass that result."
        )
    return result._job


def on_device(job: Job) -> Inputs:
    return job.inputs.to(job.engine.settings.device, job.engine.settings.dtype)


def replicate(engine: Engine, theta: Tensor, context: Context, keys: Tensor) -> Tensor:
    """Data sets (B, *event) from theta (B, p), the full context (B, ...) and keys (B,)."""
    process = engine.model.raw
    size = max(1, _UNIFORMS_AT_ONCE // process.n_draw)
    parts = []
    for start in range(0, len(theta), size):
        rows = slice(start, start + size)
        noise = process.prepare(uniforms(keys[rows], 1, process.n_draw, theta.dtype))
        part = {name: value[rows] for name, value in context.items()}
        parts.append(process.simulate(theta[rows].contiguous(), noise, part)[:, 0])
    return torch.cat(parts)


def replicate_keys(seed: int, datasets: Tensor, count: int) -> Tensor:
    """Keys (D, count) for the data sets at these positions (D,).

    They differ from those of `simulate`, which may have made the observed data with this seed.
    """
    numbers = 1 + torch.arange(count, device=datasets.device)
    return subkeys(row_keys(seed, Stream.DATA, datasets, 1)[:, None], numbers)


def ignores_order(engine: Engine, inputs: Inputs) -> bool:
    """Whether shuffling the observations of data (D, n_obs, ...) leaves their summaries alone.

    Context with an entry for each observation stays in place, so a regression does not pass.
    """
    data, model = inputs.data, engine.model
    if data.ndim < 2 or data.shape[1] < 2:
        return False
    keys = row_keys(0, Stream.CHOICE, torch.arange(_N_SHUFFLES, device=data.device))
    orders = uniforms(keys, 1, data.shape[1], data.dtype)[:, 0].argsort(1)
    context = model.full_context(data, inputs.context)
    summaries = model.observe(data, context)
    tolerance = torch.finfo(data.dtype).eps ** 0.5
    floor = tolerance * float(summaries.nan_to_num(0.0, 0.0, 0.0).abs().median())
    return all(
        torch.allclose(model.observe(shuffled, context), summaries, tolerance, floor, True)
        for shuffled in (data.roll(1, 1), *(data[:, order] for order in orders))
    )
