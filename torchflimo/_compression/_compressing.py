"""Compressing the pool around given parameters. It knows nothing of how they were found."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._landscape import Context, Process, Space
from .._planning import Settings
from ._auxiliary import calibrate, simulations_fitted
from ._cloud import Cloud, Coordinates
from ._pool import Pool
from ._regression import Regression, outlyingness, regress, split_of, strangeness, typical
from ._simulating import SIMULATIONS_A_POINT, DataSets, Features, each_repeated, own_key
from ._summaries import CENTRE, LIMIT, SCALE, WEIGHTS
from ._warping import POWERS

SPLIT = "<split>"  # (B,) the share of the pool's variance between two groups of simulations
# The cloud's variance over that of the regression's errors. A wider cloud meets curvature, and a
# narrower one shows the parameters less clearly.
SPREAD = 3.0
_STEP = 2.0  # standard deviations of the cloud, for the curves
_LEAST_FEATURES = 48  # a smaller pool gets as many simulations as one of this size

_LEAST_TESTED, _TESTED_A_FEATURE = 512, 4  # simulations behind the test of the model
_MARGIN = 2.0  # on the strangest of them, so that none is lost within two standard errors
_TEST = 7  # the purpose of their key


class Effort(NamedTuple):
    """What a compression spends. With k simulations a feature, variances grow by about 1.5 / k."""

    a_feature: int  # simulations
    most: int  # simulations, unless that leaves under the sketch's number a feature
    for_curves: int  # simulations at each step
    powers: Sequence[float]
    purpose: int  # the first of three keys


SKETCH = Effort(a_feature=6, most=0, for_curves=24, powers=(0.5,), purpose=1)
FINAL = Effort(a_feature=48, most=5120, for_curves=96, powers=POWERS, purpose=4)


class Compressor:
    """For one simulator and pool. A context has the user's entries, the gaps and the design."""

    def __init__(self, process: Process, space: Space, pool: Pool, settings: Settings) -> None:
        self.pool, self.settings, self.coordinates = pool, settings, Coordinates(space)
        self._datasets = DataSets(process, settings)
        self._features = Features(process, pool, settings)

    def calibrate(
        self, cloud: Cloud, context: Context, effort: Effort, whole: bool = False
    ) -> Context:
        """The pool's constants, from simulations at each cloud's centre, or over the `whole`."""
        u, n_sim = cloud.centre[:, None], simulations_fitted(self.pool)
        if self.pool.structure.varying:
            u, n_sim = self.coordinates.steps(cloud, _STEP), effort.for_curves
        u = each_repeated(u, n_sim)
        if whole:
            spread = self.coordinates.points(cloud, n_sim, self._key(effort, 1))
            u = (u - u[:, :1]) / (2 * _STEP) + spread[:, None]
        y = self._datasets.usable(self._theta(u), context, self._key(effort, 0))
        return calibrate(self.pool, y, context, effort.powers)

    def points(self, cloud: Cloud, m: int, effort: Effort) -> Tensor:
        """The coordinates (B, K, q) at which to simulate a pool of m features."""
        m = max(m, _LEAST_FEATURES)
        n_sim = max(min(effort.a_feature * m, effort.most), SKETCH.a_feature * m)
        return self.coordinates.points(cloud, n_sim // SIMULATIONS_A_POINT, self._key(effort, 1))

    def simulate(self, u: Tensor, context: Context, effort: Effort) -> tuple[Tensor, Tensor]:
        """At points (B, K, q): features (B, N, m), and the coordinates (B, N, q) behind each."""
        features = self._features(self._theta(u), context, self._key(effort, 2))
        return features, u.repeat_interleave(SIMULATIONS_A_POINT, 1)

    def improve(
        self, cloud: Cloud, data: Tensor, context: Context, effort: Effort
    ) -> tuple[Regression, Cloud]:
        """The regression in this cloud, and the cloud around what it makes of data (B, *event)."""
        coordinates, observed = self.coordinates, self.pool(data[:, None], context)[:, 0]
        u = self.points(cloud, observed.shape[1], effort)
        found = regress(*self.simulate(u, context, effort))
        predicted = found.predict(observed)
        predicted = predicted.where(predicted.isfinite(), cloud.centre)
        aim = coordinates.limited(predicted, SPREAD * found.scatter)
        # Beyond the cloud the regression is a guess, so the next centre is among its points.
        within = cloud.scores(aim.centre[:, None]).abs().amax(-1) <= SPREAD
        within &= coordinates.space.feasible(coordinates.parameters(aim.centre))[:, None]
        options = torch.cat([aim.centre.where(within, cloud.centre)[:, None], u], 1)
        nearest = aim.scores(options).square().sum(-1).nan_to_num(math.inf).argmin(1)
        centre = options.take_along_dim(nearest[:, None, None], 1)[:, 0]
        return found, aim._replace(centre=centre)

    def judge(self, u: Tensor, data: Tensor, context: Context) -> tuple[Tensor, dict[str, Tensor]]:
        """From simulations at u (B, q): the p-value (B,) of the data (B, *event), and the entries
        that tell data like those from others.
        """
        observed = self.pool(data[:, None], context)
        n_sim = max(_LEAST_TESTED, _TESTED_A_FEATURE * observed.shape[2])
        theta = self._theta(u)[:, None].expand(-1, n_sim // SIMULATIONS_A_POINT, -1)
        features = self._features(theta, context, own_key(self.settings, _TEST))
        centre, scale = typical(features)
        each = strangeness(torch.cat([observed, features], 1) - centre[:, None], scale)
        limit = _MARGIN * each.nan_to_num(0.0).amax(1).clamp(min=1.0)
        # The regression maps an outbreak that died out to the middle, so only the pool shows it.
        split = split_of((features - centre[:, None]) * scale[:, None])
        entries = {CENTRE: centre, SCALE: scale, LIMIT: limit, SPLIT: split}
        return outlyingness(features, observed[:, 0]), entries

    def _theta(self, u: Tensor) -> Tensor:
        return self.coordinates.space.to_theta(self.coordinates.inside(u))

    def _key(self, effort: Effort, index: int) -> Tensor:
        return own_key(self.settings, effort.purpose + index)


def compression_of(found: Regression) -> dict[str, Tensor]:
    """The entries of the context that `Compressed` reads, scaled to errors of about 1."""
    std = found.scatter.diagonal(0, 1, 2).sqrt()[:, None]
    return {CENTRE: found.centre, WEIGHTS: (found.weights / std).nan_to_num(0.0, 0.0, 0.0)}
