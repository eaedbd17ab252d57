"""Models from five further fields. Only `Psychometric` has shaped a rule of the package."""

# ruff: noqa: RUF012 (a simulator states its bounds as a class attribute)

import torch
from torch import Tensor

from torchflimo import Simulator, quantiles, summaries

from .models import autocovariances


class Aftershocks(Simulator):
    """Earthquakes in ten periods after a main shock, at Omori's rate K / (t + c)^p."""

    bounds = {"K": (0.1, 10_000.0), "c": (0.0001, 10.0), "p": (0.3, 3.0)}
    truth = (20.0, 0.05, 1.1)
    days = (0.0, 0.03, 0.1, 0.3, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
    n_draw = len(days) - 1

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        productivity, delay, decay = theta[:, :, None, None].unbind(1)  # (B, 1, 1) each
        so_far = ((R.new_tensor(self.days) + delay) ** (1 - decay) - 1) / (1 - decay)
        return quantiles.poisson(R, productivity * so_far.diff())

    def summary(self, y: Tensor) -> Tensor:
        return y.sqrt()


class Psychometric(Simulator):
    """Right answers out of 40 at each of seven contrasts, with two choices and a few lapses."""

    bounds = {"threshold": (0.001, 1.0), "slope": (0.5, 10.0), "lapse": (0.0, 0.2)}
    truth = (0.05, 2.5, 0.03)
    contrasts = (0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.2)
    n_draw = len(contrasts)

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        threshold, slope, lapse = theta[:, :, None, None].unbind(1)  # (B, 1, 1) each
        seen = 1 - torch.exp(-((R.new_tensor(self.contrasts) / threshold) ** slope))
        return quantiles.binomial(R, 40, 0.5 + (0.5 - lapse) * seen)


class Floods(Simulator):
    """A river's highest flow in each of 50 years, from a generalised extreme value distribution."""

    bounds = {"location": (1.0, 10_000.0), "scale": (0.1, 5000.0), "shape": (-0.5, 1.0)}
    truth = (300.0, 100.0, 0.15)
    n_draw = 50

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        location, scale, shape = theta[:, :, None, None].unbind(1)  # (B, 1, 1) each
        return location + scale * torch.expm1(shape * quantiles.gumbel(R)) / shape

    def summary(self, y: Tensor) -> Tensor:
        return summaries.quantiles(y, [0.05, 0.25, 0.5, 0.75, 0.9, 0.98])


class Claims(Simulator):
    """An insurer's losses in 60 months, each the sum of a Poisson number of gamma claims."""

    bounds = {"rate": (0.01, 100.0), "size": (1.0, 100_000.0), "shape": (0.05, 50.0)}
    truth = (1.5, 800.0, 1.2)
    n_draw = 2 * 60

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        rate, size, shape = theta[:, :, None, None].unbind(1)  # (B, 1, 1) each
        u_number, u_total = R.chunk(2, -1)
        number = quantiles.poisson(u_number, rate)
        return quantiles.gamma(u_total, shape * number.clamp(min=1), shape / size) * (number > 0)

    def summary(self, y: Tensor) -> Tensor:
        """The share of months without a claim, and three moments (..., 4)."""
        without = (y == 0).to(y.dtype).mean(-1)
        moments = [y.mean(-1).log1p(), y.std(-1).log1p(), y.sqrt().mean(-1).log1p()]
        return torch.stack([without, *moments], -1)


class OpticalTrap(Simulator):
    """200 noisy positions of a bead in a trap: an Ornstein-Uhlenbeck process, seen by a camera."""

    bounds = {"stiffness": (0.001, 10.0), "diffusion": (0.001, 1000.0), "blur": (0.0, 10.0)}
    truth = (0.2, 1.0, 1.0)
    n_draw = 2 * 200

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        stiffness, diffusion, blur = theta[:, :, None].unbind(1)  # (B, 1) each
        kicks, errors = quantiles.normal(R).chunk(2, -1)
        spread, memory = (diffusion / stiffness).sqrt(), torch.exp(-stiffness)
        path = [spread * kicks[..., 0]]
        for kick in kicks[..., 1:].unbind(-1):
            path.append(memory * path[-1] + spread * (1 - memory**2).sqrt() * kick)
        return torch.stack(path, -1) + blur[..., None] * errors

    def summary(self, y: Tensor) -> Tensor:
        """The log variance, and autocorrelations (..., 6)."""
        products = autocovariances(y, (0, 1, 2, 3, 5, 8))
        return torch.cat([products[..., :1].log(), products[..., 1:] / products[..., :1]], -1)
