"""torchflimo through `batch_infer`, on simulators written as a user would write them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from benchmarks.tasks import octiles as gk
from benchmarks.tasks import wright_fisher as wf
from benchmarks.workloads import backend
from torch import Tensor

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


class _Solver:
    """It does the peers' work: their tolerances, and no standard errors."""

    def __init__(self, model: torchflimo.Simulator, data: Tensor, **options: Any) -> None:
        options |= {"method": "gauss-newton", "uncertainty": False, "progress": False}
        self.fit = partial(torchflimo.batch_infer, model, data, **options)
        self.backend = ""

    def __call__(self) -> np.ndarray:
        fit = self.fit()
        self.backend = backend(fit)
        return fit.estimate.cpu().numpy()
