"""Rearranging the observations within data sets."""

from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from .._hooks import GAPS, is_private
from .._uniforms import Stream, row_keys, uniforms
from ._engine import Engine
from ._inputs import Inputs

_N_SHUFFLES = 3


def shuffles(count: int, data: Tensor, seed: int) -> Tensor:
    """Random orders (count, n_obs) for data (D, n_obs, ...)."""
    keys = row_keys(seed, Stream.CHOICE, torch.arange(count, device=data.device))
    return uniforms(keys, 1, data.shape[1], data.dtype)[:, 0].argsort(dim=1, stable=True)


def rearranged(inputs: Inputs, orders: Tensor, staying: Collection[str] = ()) -> Inputs:
    """Each data set in each of these orders (K, n_obs), as D * K data sets.

    Context (D, n_obs, ...) moves with the observations, unless its name is among `staying`.
    """
    repeated = replace(inputs, R=None).map(lambda each: each.repeat_interleave(len(orders), 0))
    moved = {
        name: value[:, orders].flatten(0, 1)
        for name, value in inputs.context.items()
        if name not in staying
        and value.shape[1:2] == orders.shape[1:]
        and (name == GAPS or not is_private(name))
    }
    data = inputs.data[:, orders].flatten(0, 1)
    return replace(repeated, data=data, context={**repeated.context, **moved})


def ignores_order(engine: Engine, inputs: Inputs, staying: Collection[str] = ()) -> bool:
    """Whether shuffling the observations of data (D, n_obs, ...) leaves the summaries alone.

    Derived context is not derived again: summaries tuned to the data can be 0 in any order.
    """
    data, model = inputs.data, engine.model
    if data.ndim < 2 or data.shape[1] < 2:
        return False
    given = torch.arange(data.shape[1], device=data.device)
    shuffled = torch.cat([given.roll(1)[None], shuffles(_N_SHUFFLES, data, 0)])
    # With half of the observations doubled, the summaries show what a real change looks like.
    orders = torch.cat([given[None], shuffled, shuffled[:, given // 2]])
    context = dict(model.full_context(data, inputs.context))
    mixed = rearranged(replace(inputs, context=context), orders, staying)
    summaries = model.observe(mixed.data, mixed.context)
    summaries = summaries.unflatten(0, (len(data), -1))  # (D, K, m)
    first, eps = summaries[:, :1], torch.finfo(data.dtype).eps
    moved, real = (summaries[:, 1:] - first).abs().chunk(2, 1)
    real = real.nan_to_num(0.0, 0.0).amax(1, keepdim=True)
    rounding = 100 * eps * (first.abs() + real.amax(2, keepdim=True))
    return not (moved > rounding + eps**0.5 * real).any()
