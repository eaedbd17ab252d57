"""Trying the simulator on the first data sets, before a fit: where, and what is checked."""

import math
import operator
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from .._hooks import OwnSummary
from .._landscape import (
    N_PROBES,
    Context,
    DryRun,
    Model,
    Objective,
    Simulations,
    Smoothness,
    Space,
    check_process,
    kernel_dry_run,
    probe_smoothness,
)
from .._uniforms import Stream, probe_uniforms
from .._warnings import warn
from ._inputs import Inputs
from ._settings import Settings

N_DATASETS_PROBED = 4 * N_PROBES  # enough to find sound ones among
# A second look for constant summaries: points for each probe, and simulations at each.
_POINTS_A_PROBE, _N_SIM_A_POINT = 8, 4


def context_and_start(model: Model, space: Space, inputs: Inputs) -> tuple[Context, Tensor | None]:
    """The full context, and a start (D, q) from `init` and the simulator's guess.

    A small call probes the very data sets that it then fits, so the last answer for a few is kept.
    """
    given = (inputs.data, inputs.init, inputs.random_init, space, *inputs.context.values())
    earlier, found = model.last_read
    if len(given) != len(earlier) or not all(map(operator.is_, given, earlier)):
        found = _context_and_start(model, space, inputs)
        model.last_read = (given, found) if len(inputs) <= N_DATASETS_PROBED else ((), None)
    return found


def _context_and_start(model: Model, space: Space, inputs: Inputs) -> tuple[Context, Tensor | None]:
    context = model.full_context(inputs.data, inputs.context)
    if inputs.random_init:
        return context, None
    start = inputs.init
    if start is None or start.isnan().any():
        guess = model.guess(inputs.data, context, len(space.names))
        if guess is not None:
            guess = guess.where(guess.isfinite(), math.nan)
            start = guess if start is None else start.where(~start.isnan(), guess)
    if start is None:
        return context, None
    return context, space.pull_inside(space.to_free(start).clamp(space.lower, space.upper))


def probe_points(
    model: Model, objective: Objective, inputs: Inputs, settings: Settings
) -> tuple[Tensor, Context]:
    """Starting points (N_PROBES, q) and context of the first data sets, sound ones first."""
    inputs = replace(inputs.part(0, N_DATASETS_PROBED), R=None, random_init=False)
    inputs = inputs.to(settings.device, settings.dtype)
    space = objective.space
    try:
        context, start = context_and_start(model, space, inputs)
    except (IndexError, RuntimeError) as error:
        raise ValueError(
            f"{model.raw.name} could not read data sets of shape {tuple(inputs.data.shape[1:])}: "
            f"{error}\nbatch_infer takes data (D, *event); infer takes one data set."
        ) from error
    centre = space.interior.expand(len(inputs), -1)
    start = centre if start is None else start
    values = model.observe(inputs.data, context) if model.units else inputs.data
    unsound = start.isnan().any(1) | values.reshape(len(inputs), -1).isnan().any(1)
    rows = torch.arange(N_PROBES, device=centre.device) % (~unsound).sum().clamp(min=1)
    rows = unsound.long().argsort(stable=True)[rows]
    start = start.where(~start.isnan(), centre)
    return space.pull_inside(start[rows]), {name: value[rows] for name, value in context.items()}


def probe_landscape(
    model: Model,
    objective: Objective,
    inputs: Inputs,
    settings: Settings,
    at_start: tuple[Tensor, Context],
    m: int,
) -> Smoothness:
    """For m summaries. `at_start` holds the `probe_points`.

    An `init` places only the parameters that have no box, unless the simulator shows nothing then.
    """
    if inputs.init is not None:
        # With an init, a simulator may never have been meant to run elsewhere.
        with suppress(ArithmeticError, IndexError, RuntimeError, ValueError):
            x, context = probe_points(model, objective, replace(inputs, init=None), settings)
            x = x.where(objective.space.boxed, at_start[0])
            if not (found := probe_smoothness(objective, x, context, m)).blind:
                return found
    return probe_smoothness(objective, *at_start, m, roam=inputs.init is None)


def check_model(
    model: Model,
    theta: Tensor,
    context: Context,
    inputs: Inputs,
    simulations: Simulations | None = None,
) -> DryRun:
    """`simulations` run the fitted process. A kernel spares it an eager run."""
    pair = theta[:2], {name: value[:2] for name, value in context.items()}
    traced = simulations and kernel_dry_run(simulations, theta, context)
    dry_run = traced if traced and model.fitted is model.raw else check_process(model.raw, *pair)
    try:
        _check_shapes(model, dry_run, inputs)
    except ValueError:
        if dry_run is traced:  # a mistake in the simulator may be the cause
            check_process(model.raw, *pair)
        raise
    if model.fitted is not model.raw:
        dry_run = _check_shortcut(model, dry_run, traced or check_process(model.fitted, *pair))
    # With the data's own covariance, a model needs no noise of its own.
    return dry_run if inputs.covariance is None else dry_run._replace(constant=[])


def _check_shapes(model: Model, dry_run: DryRun, inputs: Inputs) -> None:
    event, axis = tuple(inputs.data.shape[1 + model.units :]), inputs.padded_axis
    if axis is not None and model.fitted is model.raw and len(event) == len(dry_run.event):
        # Data that were padded will be padded further, to the simulator's length.
        event = (*event[:axis], max(event[axis], dry_run.event[axis]), *event[axis + 1 :])
    if model.observed:
        if event != (dry_run.n_summaries,):
            raise ValueError(
                f"Observed holds {event[0]} summaries, but those of {model.raw.name} are "
                f"{dry_run.n_summaries}. Give it a summary that computes the same ones."
            )
    elif dry_run.event != event:
        hint = "Make n_draw and the simulator match the data, which have shape (D, *event)."
        if dry_run.event == tuple(inputs.data.shape):
            hint = "For a single data set, call infer or sample, or add a leading axis."
        elif dry_run.event == event[1:]:
            hint = "For several data sets, call batch_infer or batch_sample."
        if dry_run.event == event[1:] or (len(event) == 1 and dry_run.event == (1,)):
            hint += " If it simulates one unit of a sample, pass units=True."
        given = f"have shape {event}" if event else "are single numbers"
        raise ValueError(
            f"{model.raw.name} simulates data sets of shape {dry_run.event}, but those given "
            f"{given}. {hint}"
        )


def _check_shortcut(model: Model, dry_run: DryRun, shortcut: DryRun) -> DryRun:
    if shortcut.n_summaries != dry_run.n_summaries:
        raise ValueError(
            f"{model.raw.name} has {dry_run.n_summaries} summaries and its shortcut has "
            f"{shortcut.n_summaries}. They must compute the same ones."
        )
    return shortcut


def check_functions(objective: Objective, theta: Tensor, m: int) -> None:
    objective.distance.check_size(m)
    summaries = theta.new_ones(len(theta), m)
    for name, function, arguments in (
        ("penalty", objective.penalty, (theta,)),
        ("distance", objective.distance.option, (summaries, 2 * summaries)),
    ):
        if callable(function) and getattr(function(*arguments), "shape", None) != (len(theta),):
            shapes = " and ".join(str(tuple(argument.shape)) for argument in arguments)
            raise ValueError(
                f"{name} must return one number a row: from shapes {shapes}, a tensor "
                f"({len(theta)},). Sum over the last axis only."
            )


def warn_of_constants(
    objective: Objective, suspects: list[int], x: Tensor, context: Context
) -> None:
    """Of summaries that never change, and of a simulator that ignores R.

    A few simulations may miss a rare event, so look again, all over the bounds.
    """
    space, process, simulations = objective.space, objective.process, objective.simulations
    rows = torch.arange(_POINTS_A_PROBE * len(x), device=x.device)
    u = probe_uniforms((len(rows), 1, x.shape[1]), x, Stream.STARTS)
    theta = space.to_theta(torch.cat([x, space.pull_inside(space.quantile(u[len(x) :, 0]))]))
    context = {name: value[rows % len(x)] for name, value in context.items()}
    R = probe_uniforms((len(rows), _N_SIM_A_POINT, process.n_draw), x, Stream.STARTS)
    summaries = simulations.each(theta, simulations.prepare(R), context)
    flat = summaries.flatten(0, 1)
    first = flat.nanmedian(0).values
    same = (((flat == first) | flat.isnan()).all(0) & ~first.isnan()).tolist()
    constant = [index for index in suspects if same[index]]
    if constant and not isinstance(getattr(process.summary_hook, "function", None), OwnSummary):
        names = process.summary_names or [f"at index {index}" for index in range(len(same))]
        named = ", ".join(f"{names[index]} (always {float(first[index]):g})" for index in constant)
        warn(
            f"Constant summary {named[:200]}: it says nothing of the parameters, and can be "
            "removed."
        )
    if len(constant) < len(suspects) == len(same):
        others = simulations.each(theta, simulations.prepare(R.roll(1, 0)), context)
        if torch.equal(summaries.nan_to_num(), others.nan_to_num()):
            warn(
                f"The summaries of {process.name} do not depend on R, so standard errors and "
                "draws will be wrong. Take all randomness from R, as in quantiles.normal(R, loc, "
                "scale), and none from a generator of its own; under torchflimo.model, draw from "
                "rng. For a model without noise, give the data's covariance in Observed."
            )
