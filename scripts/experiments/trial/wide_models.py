"""Models whose positive parameters may lie anywhere over several decades.

Each has a ridge that runs to an upper bound, along which the model tends to a simpler one.
"""

# ruff: noqa: RUF012 (a simulator states its bounds as a class attribute)

import torch
from torch import Tensor

from torchflimo import Simulator, quantiles


class Telegraph(Simulator):
    """Transcripts of a gene that switches on and off, counted in 224 cells at steady state.

    With short bursts, only the ratio of `synthesis` to `off` shows.
    """

    bounds = {"on": (0.01, 50.0), "off": (0.01, 1000.0), "synthesis": (1.0, 10_000.0)}
    truth = (1.0, 10.0, 60.0)
    n_draw = 2 * 224

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        on, off, synthesis = theta[:, :, None, None].unbind(1)  # (B, 1, 1) each
        u_activity, u_count = R.chunk(2, -1)
        return quantiles.poisson(u_count, synthesis * quantiles.beta(u_activity, on, off))

    def summary(self, y: Tensor) -> Tensor:
        """The mean, three moments of log(1 + y), and the share of empty cells (..., 5)."""
        logs = y.log1p()
        centred = logs - logs.mean(-1, keepdim=True)
        return torch.stack([y, logs, centred**2, centred**3, 1 - y.clamp(max=1)], -1).mean(-2)


class Parasites(Simulator):
    """Worms in each of 40 hosts: negative binomial, and Poisson as `aggregation` grows."""

    bounds = {"burden": (0.01, 1000.0), "aggregation": (0.01, 1000.0)}
    truth = (4.0, 4.0)
    n_draw = 40

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        burden, k = theta[:, :, None, None].unbind(1)  # (B, 1, 1) each
        return quantiles.negative_binomial(R, k, burden / (k + burden))

    def summary(self, y: Tensor) -> Tensor:
        """The mean, the standard deviation, and the mean of log(1 + y) (..., 3)."""
        return torch.stack([y.mean(-1), y.std(-1), y.log1p().mean(-1)], -1)


class Enzyme(Simulator):
    """Michaelis-Menten rates in triplicate, with log-normal errors, at too little substrate."""

    bounds = {"vmax": (0.01, 10_000.0), "km": (0.01, 10_000.0), "noise": (0.001, 10.0)}
    truth = (20.0, 25.0, 0.2)
    substrate = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
    n_draw = 3 * len(substrate)

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        vmax, km, noise = theta[:, :, None, None, None].unbind(1)  # (B, 1, 1, 1) each
        substrate = R.new_tensor(self.substrate)[:, None]
        errors = quantiles.log_normal(R.unflatten(-1, (-1, 3)), 0.0, noise)
        return vmax * substrate / (km + substrate) * errors

    def summary(self, y: Tensor) -> Tensor:
        """The mean log rate at each concentration, and the pooled log variance (..., 7)."""
        logs = y.log()
        return torch.cat([logs.mean(-1), logs.var(-1).mean(-1, keepdim=True).log()], -1)


class Predation(Simulator):
    """Prey eaten in five arenas at each of six densities, by Holling's disc equation.

    Its bounds start at zero, and are far wider than any predator needs.
    """

    bounds = {"attack": (0.0, 100.0), "handling": (0.0, 100.0)}
    truth = (1.5, 0.2)
    offered = (5.0, 10.0, 20.0, 40.0, 60.0, 80.0)
    n_draw = 5 * len(offered)

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        attack, handling = theta[:, :, None, None, None].unbind(1)  # (B, 1, 1, 1) each
        prey = R.new_tensor(self.offered)[:, None]
        risk = 1 - torch.exp(-attack / (1 + attack * handling * prey))
        return quantiles.binomial(R.unflatten(-1, (-1, 5)), prey, risk)

    def summary(self, y: Tensor) -> Tensor:
        return y.mean(-1)
