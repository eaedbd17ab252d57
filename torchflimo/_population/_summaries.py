"""Automatic summaries for a study: the values of small data sets join their compression.

A compression that must serve a whole population cannot follow each data set's own curve, and so
misses much of what the residuals say. The working model can, and if the values are normal given
the parameters, it needs nothing else.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._hooks import GAPS, OwnSummary
from .._planning import Inputs, Settings, build_model
from .._uniforms import Stream, probe_uniforms

_MOST_VALUES = 64  # a data set's weights cost as the cube of this
_N_POINTS, _N_SIM = 4, 1024  # to judge normality; a skewness of 0.35 then shows
_CLEARLY = 4.5  # standard errors, for one of some hundred statistics
_ROUNDING = 1000  # machine epsilons of a value


@dataclass(frozen=True)
class Values(OwnSummary):
    """A data set's values, after their compression if there is one."""

    compressed: Any = None

    @property
    def structure(self) -> str:
        return "normal values" if self.compressed is None else self.compressed.structure

    def __call__(self, y: Tensor, **context: Tensor) -> Tensor:
        """(B, S, *event) -> (B, S, m). A gap is 0, unless there is nothing else."""
        values = y.reshape(*y.shape[:2], -1)
        if GAPS in context:
            gaps = context[GAPS].reshape(len(y), 1, -1)
            values = values.where(~gaps, 0.0).where(~gaps.all(-1, keepdim=True), math.nan)
        if self.compressed is None:
            return values
        return torch.cat([self.compressed(y, **context), values], -1)


def with_values(simulator: Any, settings: Settings, inputs: Inputs, cloud: Tensor) -> Settings:
    """For settings and inputs with a compression, which was made at these parameters (N, p)."""
    compressed: Any = settings.summary
    if inputs.data[0].numel() > _MOST_VALUES or compressed.structure == "statistics":
        return settings
    normal = settings.given is None and _is_normal(simulator, settings, inputs, cloud)
    return replace(settings, summary=Values(None if normal else compressed))


def _is_normal(simulator: Any, settings: Settings, inputs: Inputs, cloud: Tensor) -> bool:
    """By each value's skewness, and Mardia's kurtosis of them all, at a few points."""
    model = build_model(simulator, settings)
    rows = torch.arange(_N_POINTS, device="cpu") * len(inputs) // _N_POINTS
    some = inputs.map(lambda each: each[rows.to(each.device)]).to(settings.device, settings.dtype)
    context = dict(model.full_context(some.data, some.context))
    context.pop(GAPS, None)
    theta = cloud[:_N_POINTS].to(some.data)
    R = probe_uniforms((_N_POINTS, _N_SIM, model.raw.n_draw), theta, Stream.DATA)
    y = model.raw.simulate(theta, model.raw.prepare(R), context).reshape(_N_POINTS, _N_SIM, -1)
    rounding = _ROUNDING * torch.finfo(y.dtype).eps
    for values in y.cpu().double():
        values = values[:, ~(values.std(0) <= rounding * values.mean(0).abs())]
        values = values[:, ~values.isnan().all(0)]  # beyond the end of a short context
        if not values.isfinite().all():
            return False
        if not values.shape[1]:
            continue
        z = (values - values.mean(0)) / values.std(0)
        axes, sizes, _ = torch.linalg.svd(z, full_matrices=False)
        m = int((sizes > math.sqrt(rounding) * sizes[0]).sum())
        kurtosis = (_N_SIM * axes[:, :m].square().sum(1)).square().mean() / (m * (m + 2))
        excess = (kurtosis - (_N_SIM - 1) / (_N_SIM + 1)) * math.sqrt(_N_SIM * m * (m + 2) / 8)
        skew = z.pow(3).mean(0).abs().max() * math.sqrt(_N_SIM / 6)
        if max(excess.abs(), skew) > _CLEARLY:
            return False
    return True
