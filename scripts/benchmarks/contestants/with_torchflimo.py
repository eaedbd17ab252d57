"""torchflimo through `batch_infer`, on simulators written as a user would write them."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from benchmarks.tasks import coupled as chain
from benchmarks.tasks import octiles as gk
from benchmarks.tasks import pooling as pooled
from benchmarks.tasks import wright_fisher as wf
from torch import Tensor, nn

import torchflimo
from torchflimo import quantiles


class Octiles(torchflimo.Simulator):
    """The octiles of a g-and-k sample, from those of a uniform one."""

    bounds = dict.fromkeys("ABgk", (gk.LOWER, gk.UPPER))
    n_draw = 7

    def prepare(self, R: Tensor) -> tuple[Tensor, Tensor]:
        z = quantiles.normal(R)
        return z, z.square().log1p()

    def simulate(self, theta: Tensor, noise: tuple[Tensor, Tensor]) -> Tensor:
        a, b, g, k = theta[:, :, None, None].unbind(1)
        z, log_tail = noise
        return a + b * (0.2 + 1.6 * (g * z).sigmoid()) * (k * log_tail).exp() * z

    def summary(self, y: Tensor) -> Tensor:
        e1, e2, e3, e4, e5, e6, e7 = y.unbind(-1)
        spread = e6 - e2
        skewness, kurtosis = (e6 + e2 - 2 * e4) / spread, (e7 - e5 + e3 - e1) / spread
        return torch.stack([e4, spread, skewness, kurtosis], -1)


class Locus(torchflimo.Simulator):
    """An allele's sampled frequencies, after the known first one."""

    bounds = dict.fromkeys("s", (wf.LOWER, wf.UPPER))
    n_draw = wf.N_GENERATIONS + wf.N_SAMPLES

    def forward(self, theta: Tensor, R: Tensor, *, first: Tensor) -> Tensor:
        """s (B, 1), R (B, n_sim, n_draw), first frequencies (B,) -> (B, n_sim, N_SAMPLES)."""
        s, x, z = theta, first[:, None], quantiles.normal(R)
        seen = []
        for generation in range(wf.N_GENERATIONS):
            selected = x * (1 + 0.5 * s * (1 + x)) / (1 + s * x)
            x = _resample(selected, z[..., generation], wf.NE)
            if (generation + 1) % wf.INTERVAL == 0:
                seen.append(_resample(x, z[..., wf.N_GENERATIONS + len(seen)], wf.SAMPLE_SIZE))
        return torch.stack(seen, -1)


class Coupled(torchflimo.Simulator):
    bounds = dict.fromkeys("w", ([-np.inf] * chain.N_PARAMETERS, np.inf))
    n_draw = chain.N_PARAMETERS

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        return chain.values(theta[:, None], quantiles.normal(R), torch)


class Pooling(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(*pair).double() for pair in pairwise(pooled.WIDTHS))
        for layer, (weight, bias) in zip(self.layers, pooled.LAYERS, strict=True):
            layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})

    def forward(self, y: Tensor) -> Tensor:
        each, hidden, last = self.layers
        moments = torch.stack([y.mean(-1), (y * y).mean(-1)], -1)
        return last(hidden(each(y[..., None]).tanh().mean(-2)).tanh()) + moments


def _normal_sample(theta: Tensor, R: Tensor) -> Tensor:
    return quantiles.normal(R, theta[:, :1, None], theta[:, 1:, None])


def _resample(x: Tensor, score: Tensor, size: int) -> Tensor:
    return (x + (x * (1 - x) * (1 / size)).clamp(min=wf.LEAST_VARIANCE).sqrt() * score).clamp(0, 1)


def octiles(problem: gk.Problem, device: str, **options: Any) -> Callable[[], np.ndarray]:
    data, R, starts = (
        torch.as_tensor(array, device=device)
        for array in (problem.octiles, problem.uniforms[:, None], problem.starts)
    )
    options |= {"R": R, "init": starts, "distance": "relative", "xtol": 1e-3}
    return _Solver(Octiles(), data, **options)


def wright_fisher(problem: wf.Problem, device: str, **options: Any) -> Callable[[], np.ndarray]:
    data = torch.as_tensor(problem.frequencies, device=device)
    R = torch.as_tensor(problem.uniforms[None], device=device)
    options |= {"context": {"first": data[:, 0]}, "init": [0.0], "distance": "euclidean"}
    return _Solver(Locus(), data[:, 1:], R=R, xtol=2e-3, **options)


def coupled(problem: chain.Problem, device: str, **options: Any) -> Callable[[], np.ndarray]:
    data, R = (torch.as_tensor(each, device=device) for each in (problem.data, problem.uniforms))
    options |= {"init": np.zeros(chain.N_PARAMETERS), "distance": "euclidean", "n_starts": 1}
    return _Solver(Coupled(), data, R=R[:, None], method="l-bfgs", xtol=3e-3, **options)


def pooling(problem: pooled.Problem, device: str, **options: Any) -> Callable[[], np.ndarray]:
    data, R = (torch.as_tensor(each, device=device) for each in (problem.data, problem.uniforms))
    options |= {"bounds": pooled.BOUNDS, "n_draw": pooled.N_OBS, "summary": Pooling()}
    options |= {"init": pooled.START, "distance": "euclidean", "n_starts": 1}
    return _Solver(_normal_sample, data, R=R[:, None], xtol=1e-3, **options)


class _Solver:
    """It does the peers' work: their tolerances, and no standard errors."""

    def __init__(self, model: Callable, data: Tensor, **options: Any) -> None:
        options = {"method": "gauss-newton", "uncertainty": False, "progress": False} | options
        self.fit = partial(torchflimo.batch_infer, model, data, **options)
        self.backend = ""

    def __call__(self) -> np.ndarray:
        fit = self.fit()
        self.backend = fit.settings["backend"]
        return fit.estimate.cpu().numpy()
