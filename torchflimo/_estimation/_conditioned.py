"""The landscape that a search sees under `given`: with a slope in place of a cliff.

Where too few simulations meet the condition, the loss is NaN. Data that only just met it themselves
pull towards that edge, which lies elsewhere for each set of uniforms, so a descent would stall
there or begin beyond it. Here one more residual rises as the edge comes near.
"""

import math
from dataclasses import dataclass, fields
from functools import partial
from typing import Self

import torch
from torch import Tensor

from .._landscape import LEAST_FINITE_SHARE, Landscape
from .._planning import Engine

_MARGIN = 2.0  # standard errors of the share that is kept, so that other uniforms keep enough too
_STEEPNESS = 4.0  # standard deviations, for each factor of e by which too few are kept


@dataclass(eq=False)
class _Conditioned(Landscape):
    least_kept: float = 0.0  # simulations

    def take(self, rows: Tensor) -> Self:
        part = super().take(rows)
        part.least_kept = self.least_kept
        return part

    def residuals(self, points: Tensor) -> Tensor:
        """(B, K, q) -> (B, K, m + 1)."""
        simulate = partial(self.objective.simulations.at_points, "mean_and_count")
        both = self.objective.where_feasible(
            lambda theta: simulate(theta, self.noise, self.context), points
        )
        means, count = both[..., :-1], both[..., -1:]
        shortfall = _STEEPNESS * (self.least_kept / count).log().clamp(min=0.0)
        return torch.cat([self.weights.apply(means - self.observed[:, None]), shortfall], -1)

    def loss(self, x: Tensor) -> Tensor:
        return self.squared_loss(x, self.residual(x))


def conditioned(engine: Engine, landscape: Landscape, n_sim: int | None) -> Landscape:
    """For a whitened landscape of n_sim simulations; the same one without `given`.

    Without n_sim, the further residual is always 0, and the cliff is merely gone.
    """
    settings, plan, share = engine.settings, engine.plan, LEAST_FINITE_SHARE
    suited = plan.method == "secant" and settings.reduce == "mean" and plan.full_covariance
    if settings.given is None or settings.units or not suited:
        return landscape
    least = 0.0
    if n_sim is not None:
        noise = math.sqrt(share * (1 - share) * (1 / n_sim + 1 / plan.n_cov))
        least = n_sim * min(share + _MARGIN * noise, 1.0)
    own = {field.name: getattr(landscape, field.name) for field in fields(Landscape)}
    return _Conditioned(**own, least_kept=least)
