"""The simulations of a study whose data sets are samples of independent units.

A fit of one sample borrows from that sample's own covariance, and takes its means as normal. A
study does neither where it can help it, since small biases add up over its data sets.
"""

import math

import torch
from torch import Tensor

from .._landscape import OVERLAP
from .._planning import Engine
from .._uniforms import subkeys, uniforms
from ._simulating import ATTEMPTS, Known, Simulating

_UNITS_A_POINT, _POINTS_AT_ONCE = 64, 8
_UNSEEN_UNITS = 4.0  # since a feature between 0 and 1 has a variance of at most a quarter
_RIDGE_POWER = 0.5  # of the machine epsilon: features may be collinear


def simulating_for(engine: Engine, kinds: tuple[str, ...]) -> Simulating:
    return (SimulatingUnits if engine.settings.units else Simulating)(engine, kinds)


class SimulatingUnits(Simulating):
    """`n_sim` counts units."""

    def means(self, u: Tensor, known: Known, n_sim: int) -> Tensor:
        return super().means(u, known, n_sim) * _present(known)[:, None]

    def moments(self, u: Tensor, known: Known, n_sim: int) -> tuple[Tensor, Tensor]:
        means, covariances = super().moments(u, known, n_sim)
        return means * _present(known)[:, None], covariances * known.context[OVERLAP][:, None]

    def unseen_variance(self, u: Tensor, known: Known, n_sim: int) -> Tensor:
        """That of one more unit, as variable as any. A large sample has rarer ones than n_sim."""
        variances = [
            self.moments(part, known, _UNITS_A_POINT)[1].diagonal(0, 2, 3).nan_to_num(0.0).amax(1)
            for part in u.split(_POINTS_AT_ONCE, 1)
        ]
        return torch.stack(variances).amax(0) * _UNSEEN_UNITS / n_sim

    def copies(self, u: Tensor, known: Known, keys: Tensor, n_sim: int) -> Tensor:
        """A sample of up to n_sim units is simulated whole, unless some features have gaps."""
        overlap = known.context[OVERLAP]
        sizes = (1 / overlap[:, 0, 0]).round()
        small = (sizes <= n_sim) & (overlap == overlap[:, :1, :1]).flatten(1).all(1)
        summaries = u.new_empty(len(u), self.engine.plan.n_summaries)
        if len(rows := small.nonzero()[:, 0]):
            summaries[rows] = self._samples(u[rows], known.take(rows), keys[rows], sizes[rows])
        if len(rows := (~small).nonzero()[:, 0]):
            summaries[rows] = self._normal(u[rows], known.take(rows), keys[rows], n_sim)
        return summaries

    def _samples(self, u: Tensor, known: Known, keys: Tensor, sizes: Tensor) -> Tensor:
        """The means (B, m) of each row's first so many (B,) units that are not lost."""
        theta, rows = self.theta(u), torch.arange(len(u), device=u.device)
        summaries = u.new_full((len(u), self.engine.plan.n_summaries), math.nan)
        for factor in ATTEMPTS[:-1]:
            count = factor * int(sizes[rows].max())
            for part in rows.split(self._rows_at_once(count, known)):
                noise = self.simulations.draw(subkeys(keys[part], 1), count)
                features = self.simulations.each(theta[part], noise, known.take(part).context)
                finite = features.isfinite().all(-1)
                used = finite & (finite.cumsum(1) <= sizes[part, None])
                means = features.where(used[..., None], 0.0).sum(1) / sizes[part, None]
                summaries[part] = means.where((used.sum(1) == sizes[part])[:, None], math.nan)
            if not len(rows := rows[summaries[rows].isnan().any(1)]):
                break
        return summaries

    def _normal(self, u: Tensor, known: Known, keys: Tensor, n_sim: int) -> Tensor:
        """Each row has units of its own, so that their errors average out over the study."""
        theta, scheme, parts = self.theta(u), self.engine.settings.scheme, []
        for rows in torch.arange(len(u), device=u.device).split(self._rows_at_once(n_sim, known)):
            own = known.take(rows)
            noise = self.simulations.draw(subkeys(keys[rows], 1), n_sim, scheme)
            mean, covariance, _ = self.simulations.moments(theta[rows], noise, own.context)
            covariance = covariance * own.context[OVERLAP]
            variance = covariance.diagonal(0, 1, 2)
            ridge = (variance * torch.finfo(u.dtype).eps ** _RIDGE_POWER).where(variance > 0, 1.0)
            factor = torch.linalg.cholesky_ex(covariance + ridge.diag_embed()).L
            z = torch.special.ndtri(uniforms(subkeys(keys[rows], 2), mean.shape[1], 1, u.dtype))
            parts.append(mean * _present(own) + (factor @ z)[..., 0] * (variance > 0))
        return torch.cat(parts)


def _present(known: Known) -> Tensor:
    """(B, m or 1): whether any of a sample's units has each feature."""
    return known.context[OVERLAP].diagonal(0, 1, 2) > 0
