"""`check_simulator`: the rules that a simulator must keep, tried outside a fit."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._devices import own_torch_state
from .._landscape import (
    N_PROBES,
    Context,
    Objective,
    check_process,
    probe_smoothness,
    typical_points,
)
from .._planning import (
    build_model,
    build_objective,
    check_model,
    probe_points,
    read_inputs,
    resolve_settings,
    warn_of_constants,
)
from .._simulator import for_call
from .._uniforms import Stream, probe_uniforms
from ._simulate import simulate


@own_torch_state()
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
    inputs = read_inputs([0.0] if data is None else data, context, init, None, settings, True)
    inputs = inputs.to(settings.device, settings.dtype)
    simulator = for_call(simulator, settings.bounds, inputs.context, inputs.init)
    model = build_model(simulator, settings)
    objective = build_objective(model, settings)
    model.check_context(inputs.context)
    if data is None:
        theta = objective.space.to_theta(objective.space.interior)[None]
        theta = theta if inputs.init is None else inputs.init.where(~inputs.init.isnan(), theta)
        pair = {name: value[[0, 0]] for name, value in inputs.context.items()}
        bare = replace(settings, summary=lambda y: y.reshape(*y.shape[:2], -1))
        check_process(build_model(simulator, bare).raw, theta[[0, 0]], pair)
        simulated = simulate(simulator, theta, context=inputs.context, **options)  # type: ignore[arg-type]
        inputs = replace(inputs, data=simulated)
    x, full_context = probe_points(model, objective, inputs, settings)
    inner = typical_points(objective, x)[0]
    dry_run = check_model(model, objective.space.to_theta(inner), full_context, inputs)
    _check_values(objective, inner, full_context, gradients)
    if dry_run.constant:
        warn_of_constants(objective, dry_run.constant, x, full_context)
    if gradients and probe_smoothness(objective, x, full_context, dry_run.n_summaries).rough:
        raise ValueError(
            f"The gradient of {objective.process.name} does not show the trend of its summaries: "
            "it is piecewise constant or chaotic. That is sound for a discrete model: fit it with "
            "method='auto' or 'secant', and check it with gradients=False."
        )


def _check_values(objective: Objective, x: Tensor, context: Context, gradients: bool) -> None:
    """Summaries and their gradients at x (N_PROBES, q) must exist and be finite."""
    process, space = objective.process, objective.space
    noise = process.prepare(probe_uniforms((N_PROBES, 16, process.n_draw), x, Stream.DATA))
    near = space.describe(x[0])
    summaries = objective.reduced(x, noise, context)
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
            total = (objective.reduced(x, noise, context) * mixture).sum()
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
            ".detach(), .item(), NumPy or exact discrete draws. If that "
            "is intended, fit with method='auto', and check with gradients=False."
        )
