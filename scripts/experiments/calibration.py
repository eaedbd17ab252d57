"""Is the uncertainty honest? Coverage, the misfit test, and published reference posteriors."""

import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from report import Report
from scipy import stats
from torch import Tensor, distributions
from torchflimo.simulators import GAndK, Normal

import torchflimo
from torchflimo import quantiles


def run(report: Report) -> None:
    n_datasets = 10 if report.quick else 1000
    report.table("coverage", _coverage(n_datasets))
    if folder := os.environ.get("TORCHFLIMO_DATA"):
        rows = []
        for task, (*_, n_samples) in TASKS.items():
            if report.quick and task == "gaussian_linear":
                continue
            distances, ess = reference_distances(
                task, Path(folder), 200 if report.quick else n_samples
            )
            rows.append(
                {
                    "Task": task.replace("_", " "),
                    "Draws": n_samples,
                    "Effective size": round(ess),
                    "Largest distance of a marginal": max(distances),
                }
            )
        report.table("reference-posteriors", rows)


def _coverage(n_datasets: int) -> list[dict[str, object]]:
    rows = []
    for name, model, truth in (
        ("Normal(100)", Normal(100), [3, 2]),
        ("GAndK(1000)", GAndK(1000), [3, 1, 2, 0.5]),
    ):
        fit = torchflimo.batch_infer(model, torchflimo.simulate(model, truth, n_datasets))
        lower, upper = fit.interval().unbind(-1)
        covered = ((lower <= lower.new_tensor(truth)) & (lower.new_tensor(truth) <= upper)).double()
        shares = zip(fit.names, covered.mean(0).tolist(), strict=True)
        coverage = ", ".join(f"{parameter} {share:.1%}" for parameter, share in shares)
        rows.append({"Model": name, "Data from": "the model", "95% intervals cover": coverage})
        rows[-1] |= _rejections(fit)
    # Two bumps, which no g-and-k distribution has.
    u = torchflimo.draw_uniforms(n_datasets // 10, 2, 1000)
    bumps = quantiles.normal(u[:, 0]) + 4 * (u[:, 1] < 0.3)
    wrong = {"Model": "GAndK(1000)", "Data from": "0.7 N(0, 1) + 0.3 N(4, 1)"}
    return [*rows, wrong | _rejections(torchflimo.batch_infer(GAndK(1000), bumps))]


def _rejections(fit: torchflimo.Fit) -> dict[str, object]:
    pvalue = fit.misfit_pvalue
    share = "no test" if pvalue.isnan().all() else f"{(pvalue < 0.05).double().mean():.1%}"
    return {"Misfit test rejects at 5%": share, "Data sets": len(pvalue)}


def reference_distances(task: str, folder: Path, n_samples: int) -> tuple[list[float], float]:
    """Kolmogorov-Smirnov distances of the marginals to the published draws, and our own size."""
    simulator, n_draw, prior, _ = TASKS[task]
    observed = pd.read_csv(folder / "sbibm" / f"{task}_observation.csv").to_numpy()[0]
    published = pd.read_csv(folder / "sbibm" / f"{task}_posterior.csv").to_numpy()
    bounds = {f"t{index}": (-math.inf, math.inf) for index in range(published.shape[1])}
    draws = torchflimo.sample(
        simulator, observed, n_samples, prior=prior, bounds=bounds, n_draw=n_draw
    )
    ours = draws.resample(200_000).numpy()
    return np.asarray(stats.ks_2samp(ours, published).statistic).tolist(), float(draws.ess)


def _linear(theta: Tensor, R: Tensor) -> Tensor:
    return quantiles.normal(R, theta[:, None], 0.1**0.5)


def _mixture(theta: Tensor, R: Tensor) -> Tensor:
    return quantiles.normal(R[..., 1:], theta[:, None], 0.1 + 0.9 * (R[..., :1] < 0.5).to(R.dtype))


def _two_moons(theta: Tensor, R: Tensor) -> Tensor:
    first, second = theta[:, :, None].unbind(1)
    angle, radius = math.pi * (R[..., 0] - 0.5), quantiles.normal(R[..., 1], 0.1, 0.01)
    across = radius * angle.cos() + 0.25 - (first + second).abs() / 2**0.5
    return torch.stack([across, radius * angle.sin() + (second - first) / 2**0.5], -1)


# Of Lueckmann et al. (2021): the simulator, its n_draw, the prior, and our number of draws.
TASKS: dict[str, tuple[Callable, int, distributions.Distribution, int]] = {
    "gaussian_linear": (_linear, 10, distributions.Normal(0.0, 0.1**0.5), 1_000_000),
    "gaussian_mixture": (_mixture, 3, distributions.Uniform(-10.0, 10.0), 10_000),
    "two_moons": (_two_moons, 2, distributions.Uniform(-1.0, 1.0), 10_000),
}
