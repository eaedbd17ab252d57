"""`simulate`: running a simulator outside a fit."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._landscape import simulate_datasets
from .._planning import build_model, check_inside, read_context, read_theta, resolve_settings
from .._uniforms import check_count


@torch.no_grad()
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
) -> Tensor:
    """Simulate data sets (D, *event), independent of the uniforms of any fit with the same seed.

    Args:
        simulator: as in `batch_infer`, like the keywords.
        theta: (p,), (D, p) or a dictionary by name.
        n_datasets: D; by default as many as theta has rows.
    """
    options = {"bounds": bounds, "n_draw": n_draw, "seed": seed, "device": device, "dtype": dtype}
    settings = resolve_settings(simulator, theta, {**options, "method": "auto"})
    device, dtype, names = settings.device, settings.dtype, list(settings.bounds)
    theta = read_theta(theta, names, "theta", dtype).to(device, dtype)
    lower, upper = theta.new_tensor(list(settings.bounds.values())).T
    theta = theta.where(~theta.isnan() | (lower < upper), lower)
    if missing := [names[column] for column in theta.isnan().any(0).nonzero()[:, 0].tolist()]:
        raise ValueError(f"theta has no value for {missing}. Give a number for every parameter.")
    check_inside(theta, settings.bounds, "theta")
    n_datasets = len(theta) if n_datasets is None else n_datasets
    check_count("n_datasets", n_datasets)
    if len(theta) not in (1, n_datasets):
        raise ValueError(f"theta has {len(theta)} rows, but n_datasets is {n_datasets}.")
    theta, inputs = theta.expand(n_datasets, -1), read_context(context, n_datasets, dtype)
    model = build_model(simulator, settings)
    model.check_context(inputs)

    data = simulate_datasets(model.raw, theta, inputs, settings.seed)
    if data[0].isnan().all() and data.isnan().all():
        warnings.warn(
            "The simulated data are all NaN. A quantile function gives NaN for an invalid "
            "parameter, such as a negative rate, or a fractional n in an exact binomial.",
            stacklevel=3,
        )
    return data
