"""Before a fit: checking the simulator against the data, choosing a method, sizing chunks."""

import math
import time
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._devices import free_memory
from .._draws import Stream, probe_uniforms
from .._landscape import (
    N_PROBES,
    Context,
    Footprint,
    Model,
    Terms,
    Texture,
    check_process,
    probe_texture,
    typical_points,
)
from .._solvers import find_method
from ._engine import Engine, Plan, build_model, build_terms, first_look
from ._inputs import Inputs
from ._settings import Settings

MOST_PARAMETERS_WITH_UNCERTAINTY = 256
_MOST_CORRELATED_SUMMARIES = 256
_MOST_PARAMETERS_BY_DIFFERENCES = 32
_MOST_PARAMETERS_BY_SIMPLEX = 12
_MOST_RECORDED_OPERATIONS = 120
_SIMULATIONS_A_SUMMARY = 4
_MOST_CHOSEN_SIMULATIONS = 400
# Numbers in the largest tensor of a call. On a CPU it should stay in the cache.
_CPU_TENSOR = 2**20
_CPU_PILOT_TENSOR = 2**18


def plan_fit(simulator: Any, inputs: Inputs, settings: Settings, choose_n_sim: bool) -> Engine:
    deadline = math.inf if settings.time_limit is None else time.time() + settings.time_limit
    model = build_model(simulator, settings)
    model.check_context(inputs.context)
    terms = build_terms(model, settings)
    x, context = probe_points(model, terms, inputs.part(0, 4 * N_PROBES), settings)
    theta = terms.space.to_theta(typical_points(terms, x)[0])
    footprint = check_model(model, theta, context, inputs)
    _check_functions(terms, theta, footprint.n_summaries)
    if footprint.constant:
        _warn_of_constants(terms, footprint.constant, x, context)

    method, rough = _choose_method(terms, x, context, settings)
    m = footprint.n_summaries
    n_cov = settings.n_cov or min(max(40 * m, 1000), 4000 if m <= 256 else 1000)
    uncertainty = settings.uncertainty
    if uncertainty is None:
        uncertainty = settings.n_free <= MOST_PARAMETERS_WITH_UNCERTAINTY
    full = m <= min(n_cov // 4, _MOST_CORRELATED_SUMMARIES)
    if settings.distance == "optimal" and not full and m <= _MOST_CORRELATED_SUMMARIES:
        raise ValueError(f"n_cov is {n_cov}, too few to weigh {m} summaries. Use {4 * m} or more.")
    if choose_n_sim and settings.distance == "optimal" and full:
        # Every spare summary adds simulation noise to the slopes, which passes for information.
        n_sim = min(_SIMULATIONS_A_SUMMARY * (m - settings.n_free), _MOST_CHOSEN_SIMULATIONS)
        settings = replace(settings, n_sim=max(settings.n_sim, n_sim))
    lone_row = len(inputs) * settings.n_restarts == 1
    sizes = _sizes(footprint, model.fitted.n_draw, method, full, n_cov, uncertainty, settings)
    plan = Plan(
        *(method, rough, m, n_cov, full, uncertainty, footprint.stepwise, _reusable(footprint)),
        *(*sizes, lone_row and sizes[0] >= 32, deadline),
    )
    engine = Engine(simulator, settings, plan)
    vars(engine).update(model=model, terms=plan.applied_to(terms))  # built already
    return engine


def probe_points(
    model: Model, terms: Terms, inputs: Inputs, settings: Settings
) -> tuple[Tensor, Context]:
    """Starting points (N_PROBES, q) and context of the first data sets, sound ones first."""
    inputs = replace(inputs, R=None, random_init=False).to(settings.device, settings.dtype)
    space = terms.space
    try:
        context, start = first_look(model, space, inputs)
    except (IndexError, RuntimeError) as error:
        raise ValueError(
            f"{model.raw.name} could not read data sets of shape {tuple(inputs.data.shape[1:])}: "
            f"{error}\nbatch_infer takes data (D, *event); infer takes one data set."
        ) from error
    centre = space.centre().expand(len(inputs), -1)
    start = centre if start is None else start
    unsound = start.isnan().any(1) | inputs.data.reshape(len(inputs), -1).isnan().any(1)
    rows = torch.arange(N_PROBES, device=centre.device) % (~unsound).sum().clamp(min=1)
    rows = unsound.long().argsort(stable=True)[rows]
    start = start.where(~start.isnan(), centre)
    return start[rows], {name: value[rows] for name, value in context.items()}


def check_model(model: Model, theta: Tensor, context: Context, inputs: Inputs) -> Footprint:
    pair = theta[:2], {name: value[:2] for name, value in context.items()}
    footprint = check_process(model.raw, *pair)
    event = tuple(inputs.data.shape[1:])
    if footprint.event != event:
        hint = "Make n_draw and the simulator match the data, which have shape (D, *event)."
        if footprint.event == tuple(inputs.data.shape):
            hint = "For a single data set, call infer or sample, or add a leading axis."
        elif footprint.event == event[1:]:
            hint = "For several data sets, call batch_infer or batch_sample."
        given = f"have shape {event}" if event else "are single numbers"
        raise ValueError(
            f"{model.raw.name} simulates data sets of shape {footprint.event}, but those given "
            f"{given}. {hint}"
        )
    if model.fitted is model.raw:
        return footprint
    shortcut = check_process(model.fitted, *pair)
    if shortcut.n_summaries != footprint.n_summaries:
        raise ValueError(
            f"{model.raw.name} has {footprint.n_summaries} summaries and its shortcut has "
            f"{shortcut.n_summaries}. They must compute the same ones."
        )
    return shortcut


def _check_functions(terms: Terms, theta: Tensor, m: int) -> None:
    summaries = theta.new_ones(len(theta), m)
    for name, function, arguments in (
        ("penalty", terms.penalty, (theta,)),
        ("distance", terms.distance, (summaries, 2 * summaries)),
    ):
        if callable(function) and getattr(function(*arguments), "shape", None) != (len(theta),):
            shapes = " and ".join(str(tuple(argument.shape)) for argument in arguments)
            raise ValueError(
                f"{name} must return one number a row: from shapes {shapes}, a tensor "
                f"({len(theta)},). Sum over the last axis only."
            )


def _warn_of_constants(terms: Terms, suspects: list[int], x: Tensor, context: Context) -> None:
    """A few simulations may miss a rare event, so look again, all over the bounds."""
    rows = torch.arange(8 * len(x), device=x.device)
    u = probe_uniforms((len(rows), 1, x.shape[1]), x, Stream.STARTS)
    scattered = terms.space.spread(u[:, 0])
    R = probe_uniforms((len(rows), 4, terms.process.n_draw), x, Stream.STARTS)
    summaries = terms.process.summaries(
        terms.space.to_theta(torch.cat([x, scattered[len(x) :]])),
        terms.process.prepare(R),
        {name: value[rows % len(x)] for name, value in context.items()},
    ).flatten(0, 1)
    same = ((summaries == summaries[0]) | summaries.isnan()).all(0).tolist()
    if constant := [index for index in suspects if same[index]]:
        named = ", ".join(f"{index} (always {float(summaries[0, index]):g})" for index in constant)
        warnings.warn(
            f"Constant summary at index {named[:200]}: it says nothing of the parameters, and "
            "can be removed.",
            stacklevel=5,
        )


def _choose_method(
    terms: Terms, x: Tensor, context: Context, settings: Settings
) -> tuple[str, bool]:
    """The method's name, and whether the landscape is rough."""
    if settings.method == "secant":
        return "secant", True
    if settings.method == "gauss-newton" and settings.uncertainty is False:
        return "gauss-newton", False  # only standard errors would need to know
    texture = probe_texture(terms, x, context)
    if settings.method == "auto":
        return _best_method(texture, settings), texture.rough
    if find_method(settings.method).needs_gradient and not texture.differentiable:
        raise ValueError(
            f"method={settings.method!r} needs gradients, and none reach theta through "
            f"{terms.process.name}. Use method='auto', or write it in PyTorch with relaxed draws."
        )
    return settings.method, texture.rough


def _best_method(texture: Texture, settings: Settings) -> str:
    smooth = texture.differentiable and not texture.rough
    if settings.squared and texture.smooth_penalty:
        if not smooth:
            return "secant"
        return "gauss-newton" if settings.n_free <= _MOST_PARAMETERS_BY_DIFFERENCES else "l-bfgs"
    if settings.n_free == 1:
        return "brent"
    return "l-bfgs" if smooth and settings.n_free > _MOST_PARAMETERS_BY_SIMPLEX else "nelder-mead"


def _reusable(footprint: Footprint) -> bool:
    """Recording a long simulator would cost more in time and memory than it saves."""
    return footprint.n_operations <= _MOST_RECORDED_OPERATIONS and not footprint.stepwise


def _sizes(
    footprint: Footprint,
    n_draw: int,
    method: str,
    full: bool,
    n_cov: int,
    uncertainty: bool,
    settings: Settings,
) -> tuple[int, int]:
    """How many rows of the fit, and how many simulations of the pilot, run at once."""
    free = free_memory(settings.device) // settings.dtype.itemsize
    on_cpu = settings.device.type == "cpu"
    budget = _CPU_TENSOR if on_cpu else min(free // 64, 2**28)
    m, p = footprint.n_summaries, settings.n_free
    # Noise is stored, not copied at each operation, and a time loop touches one slice at a time.
    largest = max(footprint.largest, n_draw) / (8 if footprint.stepwise else 1)
    if find_method(method).needs_gradient or _reusable(footprint):  # both keep every tensor
        largest = max(largest, footprint.total / 16)
    matrices = m * m * full + (p * (m + p) if uncertainty or method != "l-bfgs" else 0)
    row = max(settings.n_sim * largest, matrices / 2, 16)

    pilot = n_cov * (n_draw + m) if uncertainty or settings.distance == "optimal" else 0
    needed = 4 * (settings.n_sim * max(footprint.largest, n_draw) + matrices + pilot)
    if needed > free:
        gigabytes = settings.dtype.itemsize / 1e9
        raise MemoryError(
            f"One inference needs about {needed * gigabytes:,.0f} GB, and {settings.device} has "
            f"{free * gigabytes:,.0f} GB. Lower n_sim ({settings.n_sim:,}), n_cov ({n_cov:,}) or "
            f"n_draw ({n_draw:,}), or pass uncertainty=False."
        )
    pilot_budget = _CPU_PILOT_TENSOR if on_cpu and not footprint.stepwise else budget
    return max(1, int(budget / row)), max(256, int(pilot_budget / largest))
