"""Simulators for the benchmark, written as a user would. They run on the last release too."""

import torch
from torch import Tensor, nn

import torchflimo
from torchflimo import quantiles, summaries


def _normal(*shape: int) -> Tensor:
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class GammaSample(torchflimo.Simulator):
    def __init__(self) -> None:
        super().__init__()
        self.bounds, self.n_draw = {"shape": (0.1, 20.0), "rate": (0.01, 100.0)}, 200

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        return quantiles.gamma(R, theta[:, 0, None, None], theta[:, 1, None, None])

    def summary(self, y: Tensor) -> Tensor:
        return torch.stack([y.mean(-1), y.log().mean(-1)], -1)


class WeibullSample(torchflimo.Simulator):
    def __init__(self, n: int) -> None:
        super().__init__()
        self.bounds, self.n_draw = {"scale": (0.01, 100.0), "shape": (0.2, 10.0)}, n

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        return quantiles.weibull(R, theta[:, 0, None, None], theta[:, 1, None, None])

    def summary(self, y: Tensor) -> Tensor:
        return summaries.moments(y.log())


class Autoregression(torchflimo.Simulator):
    def __init__(self, n: int) -> None:
        super().__init__()
        self.bounds, self.n_draw = {"rho": (-0.95, 0.95), "sigma": (0.1, 5.0)}, n

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        rho, sigma = theta[:, :, None].unbind(1)
        return torchflimo.run_steps(lambda x, z: rho * x + sigma * z, 0.0, quantiles.normal(R))

    def summary(self, y: Tensor) -> Tensor:
        return torch.stack([y.square().mean(-1), (y[..., 1:] * y[..., :-1]).mean(-1)], -1)


class Resampled(torchflimo.Simulator):
    """100 values, whose residuals are drawn from a table."""

    def __init__(self, n_entries: int) -> None:
        super().__init__()
        self.bounds, self.n_draw = {"mu": (-9.0, 9.0), "sigma": (0.1, 9.0)}, 100
        self.table = _normal(n_entries)

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        residuals = self.table[(R * len(self.table)).long()]
        return theta[:, 0, None, None] + theta[:, 1, None, None] * residuals

    def summary(self, y: Tensor) -> Tensor:
        return summaries.moments(y)


class PoissonRegression(torchflimo.Simulator):
    """Relaxed counts of about 20, five for each coefficient."""

    def __init__(self, p: int) -> None:
        super().__init__()
        self.bounds, self.n_draw = {"beta": ([-5.0] * p, 5.0)}, 5 * p
        self.design = _normal(5 * p, p) / p**0.5

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        return quantiles.poisson(R, (3 + theta @ self.design.T).exp()[:, None], relax=True)

    def summary(self, y: Tensor) -> Tensor:
        return y @ self.design


def convolutional_summary(model: Autoregression, width: int = 32) -> nn.Module:
    """Its convolutions keep their random weights, and its last layer is fitted by least squares."""
    torch.manual_seed(0)
    layers = [nn.Unflatten(1, (1, -1)), nn.Conv1d(1, width, 5), nn.ReLU()]
    layers += [nn.Conv1d(width, width, 5), nn.ReLU(), nn.AdaptiveAvgPool1d(1), nn.Flatten()]
    layers += [nn.Linear(width, 2)]
    network = nn.Sequential(*layers).requires_grad_(False)
    theta = torch.rand(2000, 2) * torch.tensor([1.6, 1.5]) + torch.tensor([-0.8, 0.5])
    features = network[:-1](model(theta, torch.rand(2000, 1, model.n_draw).clamp(min=1e-6))[:, 0])
    design = nn.functional.pad(features, (0, 1), value=1.0).double()
    fitted = torch.linalg.pinv(design) @ theta.double()
    network[-1].weight.copy_(fitted[:-1].T)
    network[-1].bias.copy_(fitted[-1])
    return network
