"""Infer the level, persistence and noise of a hidden log variance from daily returns."""

import torch
from torch import Tensor

import torchflimo
from torchflimo import quantiles

DAYS, LAGS = 2000, (0, 1, 2, 3, 5, 8, 13, 21)
TRUTH = {"mu": -9.0, "phi": 0.9, "sigma": 0.5}


class Volatility(torchflimo.Simulator):
    """Normal returns whose log variance is mu + h, where h is a stationary autoregression."""

    bounds = {"mu": (-15.0, 5.0), "phi": (0.0, 0.995), "sigma": (0.01, 2.0)}
    n_draw = 2 * DAYS + 1

    def prepare(self, R: Tensor) -> tuple[Tensor, ...]:
        """Normal scores of the first h (B, n_sim, 1), its steps and returns (B, n_sim, DAYS)."""
        return quantiles.normal(R).split([1, DAYS, DAYS], -1)

    def simulate(self, theta: Tensor, noise: tuple[Tensor, ...]) -> Tensor:
        """(B, 3) -> returns (B, n_sim, DAYS)."""
        mu, phi, sigma = theta[:, :, None].unbind(1)  # (B, 1) each
        z_first, z_steps, z_returns = noise
        first = sigma / (1 - phi**2).sqrt() * z_first[..., 0]
        h = torchflimo.run_steps(self.step, first, z_steps, phi, sigma)
        return torch.exp((mu[..., None] + h) / 2) * z_returns

    def step(self, h: Tensor, z: Tensor, phi: Tensor, sigma: Tensor) -> Tensor:
        """The next day's h (B, n_sim)."""
        return phi * h + sigma * z

    def summary(self, y: Tensor) -> Tensor:
        """(..., DAYS) -> the mean and autocovariances of log squared returns (..., 9)."""
        squares = y.square()
        x = (squares + 0.02 * squares.mean(-1, keepdim=True)).log()  # The offset tames zeros.
        mean = x.mean(-1)
        x = x - mean[..., None]
        return torch.stack([mean, *((x[..., k:] * x[..., : DAYS - k]).mean(-1) for k in LAGS)], -1)


if __name__ == "__main__":
    returns = torchflimo.simulate(Volatility(), TRUTH)[0]
    fit = torchflimo.infer(Volatility(), returns)
    print(f"Truth: {TRUTH}\n{fit}")
