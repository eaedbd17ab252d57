"""A look at a simulator before its summaries are chosen: is it sound, and what does it make?"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._hooks import GAPS
from .._landscape import Context, Model, Space
from .._planning import (
    Inputs,
    Settings,
    build_model,
    build_objective,
    check_model,
    lengthened,
    probe_points,
)
from .._uniforms import uniforms
from ._design import designs, main_curves
from ._pool import Pool
from ._simulating import DataSets, each_repeated, own_key
from ._structure import Structure, detect, layout_of

_N_POINTS = 8
_N_SIM, _LEAST_SIM = 64, 32  # at each; with fewer, no correlation could be significant
_N_SIM_FOR_CURVES = 16
_AMPLE_VALUES = 2**16  # at a point
_MARGIN = 0.1  # of the bounds, near which models degenerate


class Survey(NamedTuple):
    model: Model
    space: Space
    pool: Pool | None  # None if the data are too few to need summaries
    inputs: Inputs  # with the gaps and the designs in their context


def survey(simulator: Any, settings: Settings, inputs: Inputs) -> Survey:
    """The settings have `summary="auto"`, under which the data are their own summaries."""
    model = build_model(simulator, settings)
    model.check_context(inputs.context)
    objective = build_objective(model, settings)
    space, (x, context) = objective.space, probe_points(model, objective, inputs, settings)
    event = check_model(model, space.to_theta(x), context, inputs).event
    layout = layout_of(tuple(event))
    if layout.n * layout.d <= space.n_free or not space.n_free:
        return Survey(model, space, None, inputs)
    if (axis := inputs.padded_axis) is not None:
        inputs = replace(inputs, data=lengthened(inputs.data, 1 + axis, event[axis]))

    def simulate(context: Context, n_sim: int) -> Tensor:
        return simulate_everywhere(model, settings, context, n_sim)

    n_sim = max(_LEAST_SIM, min(_N_SIM, _AMPLE_VALUES // (layout.n * layout.d)))
    y = simulate({name: value[:1] for name, value in context.items()}, n_sim)
    structure = detect(layout, y)

    def scouted() -> Tensor:
        """Each data set's own, if the context could make them differ."""
        contexts = (context_of(model, inputs, row, settings) for row in range(len(inputs)))
        each = (simulate(own, _N_SIM_FOR_CURVES) for own in contexts) if context else [y]
        curves = [main_curves(structure, one, space.n_free) for one in each]
        return torch.stack(curves).to(inputs.data.device)

    return Survey(model, space, Pool(structure), _prepared(inputs, structure, settings, scouted))


def _prepared(inputs: Inputs, structure: Structure, settings: Settings, scouted: Any) -> Inputs:
    data = inputs.data.to(settings.dtype)
    context = inputs.context | designs(structure, inputs.context, data, settings.n_free, scouted)
    if (gaps := data.isnan()).any():
        context[GAPS] = gaps
    return replace(inputs, data=data, context=context)


def simulate_everywhere(model: Model, settings: Settings, context: Context, n_sim: int) -> Tensor:
    """(K, n_sim, *event) at K points spread over the bounds, with one row's context."""
    space, key = build_objective(model, settings).space, own_key(settings, 0)
    u = uniforms(key, _N_POINTS, space.n_free, settings.dtype, "latin-hypercube")
    theta = space.to_theta(space.pull_inside(space.quantile(_MARGIN + (1 - 2 * _MARGIN) * u)))
    datasets = DataSets(model.raw, settings, kernel=False)
    return datasets(each_repeated(theta, n_sim), context, key)[0]


def context_of(model: Model, inputs: Inputs, row: int, settings: Settings) -> Context:
    """Of one data set, on the device."""
    part = inputs.part(row, row + 1).to(settings.device, settings.dtype)
    return model.own_context(part.data, part.context)
