"""The summaries that the core is given: broad ones for a first fit, and compressed ones after."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._hooks import OwnSummary
from .._landscape import Context
from ..summaries import cross_sums, lagged, ramp_means, smoothed, squash
from ._pool import KNOTS, WARP, Pool
from ._regression import strangeness
from ._warping import fit_warp, knots_of, warp

CENTRE = "<centre>"  # (B, m) of the pool
WEIGHTS = "<weights>"  # (B, m, q)
SCALE = "<scale>"  # (B, m) that standardises the pool
LIMIT = "<limit>"  # (B,) of its strangeness
BROAD_DESIGN = "<broad design>"  # (B, k, n) curves along which the data may vary
_BROAD_POWER = 0.5
_N_KNOTS, _KNOT_REACH = 5, 1.8  # in normal scores
_LONGEST_GAP = 3  # between those of a few values whose differences show their spread
_BROAD_MEMORY = 0.85
_LEAST_VARIANCE = 0.01  # of the data's own, so that a constant simulation has correlations
_MOST_CROSSED_VARIABLES = 3  # with more, only each variable's own past counts


@dataclass(frozen=True)
class PoolSummary(OwnSummary):
    """Every feature of the pool."""

    pool: Pool

    @property
    def structure(self) -> str:
        return self.pool.structure.name

    def __call__(self, y: Tensor, **context: Tensor) -> Tensor:
        return self.pool(y, context)


class Compressed(PoolSummary):
    """One combination of the pool for each free parameter."""

    def __call__(self, y: Tensor, **context: Tensor) -> Tensor:
        deviations = self.pool(y, context) - context[CENTRE][:, None]
        return self._guarded(deviations @ context[WEIGHTS], deviations, context)

    def _guarded(self, summaries: Tensor, deviations: Tensor, context: Context) -> Tensor:
        """Far from where they were made, so few summaries may match by accident."""
        return summaries


class Confined(Compressed):
    """For a fit: NaN for data unlike any at the start, so that the simulation is lost."""

    def _guarded(self, summaries: Tensor, deviations: Tensor, context: Context) -> Tensor:
        near = strangeness(deviations, context[SCALE]) <= context[LIMIT][:, None]
        return summaries.where(near[..., None], math.nan)


class Guided(Compressed):
    """For draws, which seek modes everywhere: one more summary says how strange the data are."""

    def _guarded(self, summaries: Tensor, deviations: Tensor, context: Context) -> Tensor:
        strange = (strangeness(deviations, context[SCALE]) + _LEAST_VARIANCE).sqrt()
        return torch.cat([summaries, strange[..., None]], -1)


class Broad(PoolSummary):
    """A few robust moments, which hold all over the bounds and need only find a neighbourhood."""

    def anchor(self, data: Tensor) -> Context:
        """The constants that put each data set (D, *event) on a standard scale."""
        table = self.pool.structure.table(data[:, None])
        constants = fit_warp(table, _BROAD_POWER)[0]
        return {WARP: constants, KNOTS: knots_of(warp(table, constants), _N_KNOTS, _KNOT_REACH)}

    def __call__(self, y: Tensor, **context: Tensor) -> Tensor:
        structure = self.pool.structure
        z, weights = self.pool.standardised(y, context)
        if structure.few:
            x, gaps = squash(z[:, :, 0]), range(1, min(structure.n, _LONGEST_GAP + 1))
            spreads = [(x[..., gap:] - x[..., :-gap]).abs().mean(-1, keepdim=True) for gap in gaps]
            return torch.cat([x, *spreads], -1)
        quarters = ramp_means(z, context[KNOTS][:, None], weights)[..., 1:-1]
        z = squash(z)
        mean = (z * weights).sum(-1, keepdim=True)
        std = (((z - mean).square() * weights).sum(-1, keepdim=True) + _LEAST_VARIANCE).sqrt()
        x = (z - mean) / std * (weights > 0)
        parts = [mean, std.log(), quarters]
        parts += [((x - shift).abs() * weights).sum(-1) for shift in (-1.0, 0.0, 1.0)]
        sizes = (x.abs() - (x.abs() * weights).sum(-1, keepdim=True)) * (weights > 0)
        crossed = structure.d <= _MOST_CROSSED_VARIABLES
        for variable, weight in enumerate(weights.unbind(2)):
            own = [x[:, :, variable], sizes[:, :, variable]]
            weighted = [weight * each for each in own]
            if variable:
                earlier = [*x.unbind(2)[:variable], *sizes.unbind(2)[: variable * crossed]]
                parts.append(cross_sums(weighted[:1], earlier))
            if structure.serial:
                past = [*x.unbind(2), *sizes.unbind(2)] if crossed else own
                parts.append(cross_sums(weighted, [lagged(each) for each in past]))
                parts.append(cross_sums(weighted[:1], [lagged(each, 2) for each in own]))
                for now, each in zip(weighted, own, strict=True):
                    parts.append((now * smoothed(each, _BROAD_MEMORY)).sum(-1, keepdim=True))
            if structure.varying:
                design = context[BROAD_DESIGN][:, None].unbind(2)
                parts.append(cross_sums([weight * z[:, :, variable]], design))
        return torch.cat([part.flatten(2) for part in parts], -1)


class Statistics(OwnSummary):
    """Data with no more values than there are parameters are their own summaries."""

    structure = "statistics"

    def __call__(self, y: Tensor, **context: Tensor) -> Tensor:
        return y.reshape(*y.shape[:2], -1)
