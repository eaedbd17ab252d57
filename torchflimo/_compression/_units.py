"""`units=True`: the features of a unit, and how many units to simulate."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._planning import Inputs, Settings, build_model, datasets_at_once
from ._simulating import DataSets, own_key
from ._survey import context_of, simulate_everywhere
from ._unit_features import find_features

_NOISE_SHARE = 1 / 20  # of an estimate's variance, which widens an interval by 2.5%
_MOST_SOBOL_DIMENSIONS = 32  # in more, Sobol points gain little and cost more to draw
_LEAST_UNITS, _UNITS_A_FEATURE = 1024, 32  # for the covariance of the features
_MOST_UNITS, _MOST_UNIFORMS = 2**16, 2**24
_N_SURVEYED = 256  # units at each point
_N_FOR_KNOTS = 4096


def prepare_units(
    simulator: Any, settings: Settings, inputs: Inputs, around: Tensor | None = None
) -> tuple[Settings, Inputs]:
    """The settings with a summary and a number of units, and the inputs with any knots.

    Those are each sample's own, or else the same for all, from simulations at `around` (N, p).
    """
    _refuse_options(settings, inputs)
    automatic = isinstance(settings.summary, str)
    model = build_model(simulator, settings)
    model.check_context(inputs.context)
    context = context_of(model, inputs, 0, settings)
    units = simulate_everywhere(model, settings, context, _N_SURVEYED if automatic else 1)
    data = _as_samples(inputs, units.shape[2:], model.raw.name).to(settings.dtype)
    inputs = replace(inputs, data=data, padded_axis=None)
    table = data.reshape(*data.shape[:2], -1)
    sizes = (~table.isnan()).sum(1).amax(1)
    if automatic:
        features = find_features(units.reshape(-1, table.shape[2]), table)
        if around is None:
            parts = table.split(datasets_at_once(inputs, settings))
            each = [features.anchor(part) for part in parts]
            anchors = {name: torch.cat([one[name] for one in each]) for name in each[0]}
        else:
            points = around.to(units)[torch.arange(_N_FOR_KNOTS) % len(around)][None, None]
            simulate = DataSets(model.raw, settings, kernel=False)
            pooled = simulate(points, context, own_key(settings, 0))[0].to(data)
            shared = features.anchor(pooled, int(sizes.median()))
            anchors = {name: value.expand(len(data), -1, -1) for name, value in shared.items()}
        settings = replace(settings, summary=features)
        inputs = replace(inputs, context=inputs.context | anchors)
        m = features(data[:1, :1], **{name: each[:1] for name, each in anchors.items()}).shape[-1]
    else:
        m = model.raw.summarise(units[:1], context).shape[-1]
    n_draw = model.raw.n_draw
    scheme = "sobol" if n_draw <= _MOST_SOBOL_DIMENSIONS else "independent"
    scheme = settings.scheme if "scheme" in settings.explicit else scheme
    n_sim = settings.n_sim or units_needed(int(sizes.max()), m, n_draw, scheme)
    if n_sim < 4 * m:
        raise ValueError(
            f"With units=True, n_sim counts simulated units, and {n_sim} are too few to weigh {m} "
            f"features. Use {4 * m} or more, or leave n_sim out."
        )
    return replace(settings, n_sim=n_sim, scheme=scheme), inputs


def units_needed(n: int, m: int, n_draw: int, scheme: str) -> int:
    """A power of two, for samples of n units with m features.

    The mean over N Sobol points in s dimensions has a variance like N^-(1 + 1/s), even where the
    features jump (He and Wang 2015). That of the data's mean is like 1 / n.
    """
    power = n_draw / (n_draw + 1) if scheme == "sobol" else 1.0
    wanted = min((max(n, 1) / _NOISE_SHARE) ** power, _MOST_UNITS, _MOST_UNIFORMS / n_draw)
    return 2 ** round(math.log2(max(wanted, _LEAST_UNITS, _UNITS_A_FEATURE * m)))


def _as_samples(inputs: Inputs, event: torch.Size, name: str) -> Tensor:
    """The data as (D, n, *event). They may lack the event's axes of length 1, or have more."""
    data = inputs.data
    lengths = [[length for length in shape if length > 1] for shape in (data.shape[2:], event)]
    if data.ndim < 2 or lengths[0] != lengths[1] or inputs.padded_axis not in (None, 0):
        raise ValueError(
            f"With units=True, a data set has the shape (n, *unit). {name} simulates units of "
            f"shape {tuple(event)}, but the data sets have shape {tuple(data.shape[1:])}. Make it "
            "simulate a single unit; and pass one sample to infer, or several to batch_infer."
        )
    return data.reshape(*data.shape[:2], *event)


def _refuse_options(settings: Settings, inputs: Inputs) -> None:
    refusals = {
        "Observed summaries do not say how many units they came from. Give Observed their "
        "covariance, and leave units out.": settings.observed,
        "It draws its own uniforms. Leave R out, and pass seed= to repeat a result.": inputs.R
        is not None,
        "It matches the means of features. Leave reduce out.": settings.reduce != "mean",
    }
    for text, refused in refusals.items():
        if refused:
            raise ValueError(f"units=True cannot serve here. {text}")
