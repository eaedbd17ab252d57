"""`simulate` and `check_simulator`: running a simulator outside a fit."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._devices import free_memory, place
from .._draws import Stream, check_count, probe_uniforms, row_keys, uniforms
from .._landscape import (
    N_PROBES,
    Context,
    Terms,
    check_process,
    explained_failure,
    probe_texture,
    typical_points,
)
from ._engine import build_model, build_terms
from ._inputs import check_inside, read_context, read_inputs, read_theta
from ._planning import check_model, probe_points
from ._settings import resolve_settings

_UNIFORMS_AT_ONCE = 2**20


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

    process, data = model.raw, None
    size = max(1, _UNIFORMS_AT_ONCE // process.n_draw)
    for start in range(0, n_datasets, size):
        stop = min(start + size, n_datasets)
        keys = row_keys(settings.seed, Stream.DATA, torch.arange(start, stop, device=device))
        R = uniforms(keys, 1, process.n_draw, dtype)
        part = {name: place(value[start:stop], device, dtype) for name, value in inputs.items()}
        with explained_failure(process, theta[start:stop], R):
            y = process.simulate(theta[start:stop], process.prepare(R), part)
        if y.shape[:2] != (stop - start, 1):
            raise ValueError(
                f"{process.name} returned shape {tuple(y.shape)}, but must return (B, n_sim, "
                f"*event), here ({stop - start}, 1, ...). check_simulator can say more."
            )
        if data is None:
            if (needed := n_datasets * y[0].nbytes) > free_memory(device):
                raise MemoryError(
                    f"These data need {needed / 1e9:,.0f} GB. Simulate fewer at once."
                )
            data = y.new_empty(n_datasets, *y.shape[2:])
        data[start:stop] = y[:, 0]
    assert data is not None
    if data[0].isnan().all() and data.isnan().all():
        warnings.warn(
            "The simulated data are all NaN. A quantile function gives NaN for an invalid "
            "parameter, such as a negative rate, or a fractional n in an exact binomial.",
            stacklevel=3,
        )
    return data


@torch.no_grad()
def check_simulator(
    simulator: Callable,
    data: Any = None,
    *,
    context: Mapping[str, Any] | None = None,
    summary: Callable | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    init: Any = None,
    n_draw: int | None = None,
    gradients: bool = True,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
) -> None:
    """Raise a ValueError that says what to change, if the simulator breaks a rule.

    It looks for hidden randomness, wrong shapes, mixed rows, inputs changed in place, summaries
    that are not finite, and missing or non-finite gradients.

    Args:
        simulator: as in `infer`, like the keywords.
        data: one data set (*event). Without it, one is simulated at `init` or mid-bounds.
        gradients: False for a simulator with exact discrete draws, or written in NumPy.
    """
    options = {"bounds": bounds, "n_draw": n_draw, "device": device, "dtype": dtype}
    settings = resolve_settings(simulator, data, {**options, "summary": summary, "method": "auto"})
    model = build_model(simulator, settings)
    terms = build_terms(model, settings)
    inputs = read_inputs([0.0] if data is None else data, context, init, None, settings, True)
    inputs = inputs.to(settings.device, settings.dtype)
    model.check_context(inputs.context)
    if data is None:
        theta = terms.space.to_theta(terms.space.centre())[None]
        theta = theta if inputs.init is None else inputs.init.where(~inputs.init.isnan(), theta)
        pair = {name: value[[0, 0]] for name, value in inputs.context.items()}
        bare = replace(settings, summary=lambda y: y.reshape(*y.shape[:2], -1))
        check_process(build_model(simulator, bare).raw, theta[[0, 0]], pair)
        simulated = simulate(simulator, theta, context=inputs.context, **options)  # type: ignore[arg-type]
        inputs = replace(inputs, data=simulated)
    x, full_context = probe_points(model, terms, inputs, settings)
    inner = typical_points(terms, x)[0]
    check_model(model, terms.space.to_theta(inner), full_context, inputs)
    _check_values(terms, inner, full_context, gradients)
    if gradients and probe_texture(terms, x, full_context).rough:
        raise ValueError(
            f"The gradient of {terms.process.name} does not show the trend of its summaries: it "
            "is piecewise constant or chaotic. Relax its discrete draws (relax=True), or keep it, "
            "fit it with method='auto' or 'secant', and check it with gradients=False."
        )


def _check_values(terms: Terms, x: Tensor, context: Context, gradients: bool) -> None:
    """Summaries and their gradients at x (N_PROBES, q) must exist and be finite."""
    process, space = terms.process, terms.space
    noise = process.prepare(probe_uniforms((N_PROBES, 16, process.n_draw), x, Stream.DATA))
    at = dict(zip(space.names, space.to_theta(x)[0].tolist(), strict=True))
    near = ", ".join(f"{name} = {value:.3g}" for name, value in list(at.items())[:10])
    summaries = terms.reduced(x, noise, context)
    if bad := (~summaries.isfinite().all(0)).nonzero()[:, 0].tolist():
        raise ValueError(
            f"Summaries {bad[:10]} of {process.name} are not finite near {near}. Guard logarithms "
            "and divisions, or narrow the bounds."
        )
    if not gradients or not space.n_free:
        return
    free = [space.names[index] for index in space.free_columns]
    gradient = torch.zeros_like(x)
    with torch.enable_grad():
        x = x.clone().requires_grad_()
        # Unequal weights keep the summaries' gradients from cancelling.
        mixture = probe_uniforms((N_PROBES, 1, summaries.shape[1]), x, Stream.DATA)[:, 0]
        try:
            total = (terms.reduced(x, noise, context) * mixture).sum()
            gradient = torch.autograd.grad(total, x, materialize_grads=True)[0]
        except (RuntimeError, TypeError):
            pass  # no gradient at all, which is reported below
    if bad := [free[j] for j in (~gradient.isfinite().all(0)).nonzero()[:, 0].tolist()]:
        raise ValueError(
            f"The gradient of {process.name} in {bad} is not finite near {near}. Keep the argument "
            "of sqrt, log and powers above zero, also in the unused branch of a torch.where."
        )
    if bad := [free[j] for j in (gradient == 0).all(0).nonzero()[:, 0].tolist()]:
        raise ValueError(
            f"No gradient reaches {bad} through {process.name}. Look for an unused parameter, "
            ".detach(), .item(), NumPy or exact discrete draws (relax=True smooths them). If that "
            "is intended, fit with method='auto', and check with gradients=False."
        )
