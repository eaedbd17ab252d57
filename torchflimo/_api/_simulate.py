"""`simulate`: running a simulator outside a fit."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._devices import as_tensor, is_pandas, own_torch_state, place, refuse_too_many_uniforms
from .._landscape import (
    MOST_ATTEMPTS,
    Context,
    Model,
    redraw_until_given,
    simulate_datasets,
    simulate_samples,
)
from .._planning import build_model, check_inside, read_context, read_theta, resolve_settings
from .._simulator import for_call
from .._uniforms import Stream, check_count, row_keys
from .._warnings import warn

_NUMBERS_AT_ONCE = 2**20


@own_torch_state()
def simulate(
    simulator: Callable,
    theta: Any,
    n_datasets: int | None = None,
    *,
    context: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    n_draw: int | None = None,
    seed: int | None = 0,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
    given: Callable | None = None,
    n_units: Any = None,
) -> Tensor:
    """Simulate data sets (D, *event), independent of the uniforms of any fit with the same seed.

    Args:
        simulator: as in `batch_infer`, like the keywords.
        theta: (p,), (D, p), or by name in a dictionary, Series or DataFrame.
        n_datasets: D; by default as many as theta has rows.
        given: a data set for which it does not hold is drawn again.
        n_units: if the simulator makes one unit, how many each data set has: a number, or (D,).
            The result is then (D, n, *event), padded with NaN, and `given` applies to each unit.
    """
    options = {"bounds": bounds, "n_draw": n_draw, "seed": seed, "device": device, "dtype": dtype}
    settings = resolve_settings(simulator, theta, {**options, "method": "auto", "given": given})
    device, dtype, names = settings.device, settings.dtype, list(settings.bounds)
    table = theta if is_pandas(theta) and theta.ndim == 2 and len(theta) > 1 else None
    theta = read_theta(theta, names, "theta", dtype).to(device, dtype)
    lower, upper = theta.new_tensor(list(settings.bounds.values())).T
    theta = theta.where(~theta.isnan() | (lower < upper), lower)
    if missing := [names[column] for column in theta.isnan().any(0).nonzero()[:, 0].tolist()]:
        raise ValueError(f"theta has no value for {missing}. Give a number for every parameter.")
    check_inside(theta, settings, "theta")
    sizes = None if n_units is None else _read_sizes(n_units).to(device)
    if n_datasets is None:
        n_datasets = len(theta) if sizes is None else max(len(theta), len(sizes))
    check_count("n_datasets", n_datasets)
    if len(theta) not in (1, n_datasets):
        raise ValueError(f"theta has {len(theta)} rows, but n_datasets is {n_datasets}.")
    theta = theta.expand(n_datasets, -1)
    inputs = read_context(context, n_datasets, dtype, data=table)
    model = build_model(for_call(simulator, settings.bounds, inputs, theta), settings)
    model.check_context(inputs)
    refuse_too_many_uniforms(1, model.raw.n_draw, theta)

    if sizes is not None:
        data = _samples(model, theta, inputs, sizes, settings.seed)
    else:
        data = simulate_datasets(model.raw, theta, inputs, settings.seed)
        if settings.given is not None:
            _condition(model, data, theta, inputs, settings.seed)
    if data[0].isnan().all() and data.isnan().all():
        warn(
            "The simulated data are all NaN. A quantile function gives NaN for an invalid "
            "parameter, such as a negative rate, or a fractional n in an exact binomial."
        )
    return data


def _read_sizes(n_units: Any) -> Tensor:
    """(D or 1,)."""
    sizes = torch.atleast_1d(as_tensor(n_units, "n_units"))
    whole = sizes.dtype != torch.bool and ((sizes >= 1) & (sizes % 1 == 0)).all()
    if sizes.ndim != 1 or not len(sizes) or not whole:
        raise ValueError(
            "n_units must be a whole number of at least 1, or one for each data set, not "
            f"{repr(n_units)[:60]}."
        )
    return sizes.long()


def _samples(model: Model, theta: Tensor, context: Context, sizes: Tensor, seed: int) -> Tensor:
    """(D, n, *event) from theta (D, p), with so many units (D or 1,)."""
    if len(sizes) not in (1, len(theta)):
        raise ValueError(f"n_units has {len(sizes)} entries, for {len(theta)} data sets.")
    keys = row_keys(seed, Stream.DATA, torch.arange(len(theta), device=theta.device))
    context = {name: place(each, theta.device, theta.dtype) for name, each in context.items()}
    data, failed = simulate_samples(model.raw, theta, context, keys, sizes.expand(len(theta)))
    if len(failed):
        raise _too_rare(int(failed[0]))
    return data


def _too_rare(dataset: int) -> ValueError:
    return ValueError(
        f"given held for none of {MOST_ATTEMPTS} simulations of data set {dataset}. Choose a theta "
        "under which such data are not so rare."
    )


def _condition(model: Model, data: Tensor, theta: Tensor, context: Context, seed: int) -> None:
    """Draw again, in place, those of the data (D, *event) for which `given` does not hold."""
    size = max(1, _NUMBERS_AT_ONCE // model.raw.n_draw)
    keys = row_keys(seed, Stream.DATA, torch.arange(len(data), device=data.device))
    for start in range(0, len(data), size):
        rows = slice(start, start + size)
        part = {name: place(each[rows], data.device, data.dtype) for name, each in context.items()}
        if len(failed := redraw_until_given(model.raw, data[rows], theta[rows], part, keys[rows])):
            raise _too_rare(start + int(failed[0]))
