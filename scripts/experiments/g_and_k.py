"""The paper's g-and-k experiments by its own protocols, beside the defaults and the likelihood."""

import os
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure
from references import g_and_k as exact
from report import Report
from torch import Tensor
from torchflimo.simulators import GAndK

import torchflimo

NAMES = ("A", "B", "g", "k")
TRUTH = np.array([3, 1, 2, 0.5])
OTHER_TRUTHS = np.array([[3, 1, 4, 0.5], [3, 1, 1, 0.2], [1, 3, 2, 1]])
N_OBS = 1000
PAPER = {  # variances over MCMC's, and seconds a fit
    "wflimo": ((1.14, 1.03, 1.97, 1.50), 3.1),
    "oflimo": ((1.30, 1.72, 3.62, 7.08), 0.59),
    "oflimo-short": ((1.45, 1.91, 3.79, 8.36), 0.016),
}
METHODS = ("wflimo", "wflimo by the median", "oflimo", "oflimo-short", "default")
PAPER_DISTANCES = (0.076, 0.082, 0.25, 0.28)
PROTOCOL = {
    "bounds": dict.fromkeys(NAMES, (0.0, 10.0)),
    "scheme": "independent",
    "n_starts": 1,
    "uncertainty": False,
}
OCTILES = PROTOCOL | {"distance": "relative", "init": "random"}
WASSERSTEIN = PROTOCOL | {
    "distance": "absolute",
    "method": "nelder-mead",
    "ftol": 1e-4,
    "xtol": 1e-3,
}


class SortedGAndK(GAndK):
    """All the order statistics, for sorted data. Q increases, so sorting R once is enough."""

    def prepare(self, R: Tensor) -> tuple[Tensor, Tensor]:
        return super().prepare(R.sort(-1).values)

    def summary(self, y: Tensor) -> Tensor:
        return y


class Estimates(NamedTuple):
    theta: np.ndarray  # (D, 4), NaN where the fit failed
    seconds: float  # of processor time, for each data set


def run(report: Report) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* failed with")  # the tables count them
        _point_estimates(report, 3 if report.quick else 100)
        _other_parameters(report, 2 if report.quick else 50)
        _efficiency(report, 10 if report.quick else 2000)
        _real_data(report)
        _distributions(report)


def _estimate(method: str, data: np.ndarray, quick: bool) -> Estimates:
    restarts = WASSERSTEIN | {"n_sim": 1, "n_restarts": 20}
    if quick:
        restarts |= {"n_restarts": 2, "ftol": 0.1, "xtol": 0.1}
    start = time.process_time()
    if method == "likelihood":
        theta = np.stack([exact.maximum_likelihood(sample).theta for sample in data])
    elif method == "wflimo by the median":
        theta = torchflimo.batch_infer(SortedGAndK(N_OBS), data, **restarts).estimate.numpy()
    elif method == "wflimo":
        fit = torchflimo.batch_infer(SortedGAndK(N_OBS), data, init="random", **restarts)
        best = fit.loss.where(fit.converged, torch.inf).argmin(1)
        theta = fit.theta[range(len(data)), best].where(fit.estimate.isfinite(), torch.nan).numpy()
    elif method == "default":
        theta = torchflimo.batch_infer(GAndK(N_OBS), data).estimate.numpy()
    else:
        options = OCTILES | {"n_sim": 1000 if method == "oflimo" and not quick else 10}
        theta = torchflimo.batch_infer(GAndK(N_OBS, "octiles"), data, **options).estimate.numpy()
    return Estimates(theta, (time.process_time() - start) / len(data))


def _simulate(truth: np.ndarray, n_datasets: int, seed: int) -> np.ndarray:
    return np.sort(exact.simulate(truth, (n_datasets, N_OBS), seed))


def _columns(values: Any, form: str = ".2f") -> dict[str, object]:
    return {name: format(value, form) for name, value in zip(NAMES, values, strict=True)}


def _point_estimates(report: Report, n_datasets: int) -> None:
    data = _simulate(TRUTH, n_datasets, seed=0)
    results = {method: _estimate(method, data, report.quick) for method in ("likelihood", *METHODS)}
    rows: list[dict[str, object]] = []
    for method in METHODS:
        if method in PAPER:
            ratios, seconds = PAPER[method]
            rows.append(
                {"Method": f"{method}, paper", **_columns(ratios), "ms per fit": 1e3 * seconds}
            )
        theta, seconds = results[method]
        found = np.isfinite(theta).all(1)
        pairs = zip(*_variance_ratio(theta[found], results["likelihood"].theta[found]), strict=True)
        cells = _columns([f"{ratio:.2f} ± {error:.2f}" for ratio, error in pairs], "")
        tally = {"ms per fit": 1e3 * seconds, "Failed": int((~found).sum())}
        rows.append({"Method": f"{method}, ours", **cells, **tally})
    limit = exact.octile_covariance(TRUTH, N_OBS) / exact.cramer_rao(TRUTH, N_OBS)
    rows.insert(-1, {"Method": "octiles, large-sample theory", **_columns(limit.diagonal())})
    report.table("g-and-k-variance", rows)
    report.figure("g-and-k-estimates", _plot_estimates(results))


def _variance_ratio(theta: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of paired estimates (D, 4), with its standard error by the delta method."""
    ratio = theta.var(0) / base.var(0)
    influence = ((theta - theta.mean(0)) ** 2 - ratio * (base - base.mean(0)) ** 2) / base.var(0)
    return ratio, influence.std(0) / len(theta) ** 0.5


def _other_parameters(report: Report, n_datasets: int) -> None:
    rows = []
    for seed, truth in enumerate(OTHER_TRUTHS[: 1 if report.quick else None], 1):
        data, bound = _simulate(truth, n_datasets, seed), exact.cramer_rao(truth, N_OBS).diagonal()
        for method in METHODS:
            theta = _estimate(method, data, report.quick).theta
            errors = np.sqrt(np.nanmean((theta - truth) ** 2, 0) / bound)
            cells = zip(np.nanmedian(theta, 0), errors, strict=True)
            rows.append(
                {"Truth": ", ".join(f"{value:g}" for value in truth), "Method": method}
                | _columns([f"{median:.2f} ({error:.1f})" for median, error in cells], "")
                | {"Failed": int(np.isnan(theta).any(1).sum())}
            )
    report.table("g-and-k-other-parameters", rows)


def _efficiency(report: Report, n_datasets: int) -> None:
    fit = torchflimo.batch_infer(GAndK(N_OBS), _simulate(TRUTH, n_datasets, seed=10))
    theta, bound = fit.estimate.numpy(), exact.cramer_rao(TRUTH, N_OBS).diagonal()
    figures = (
        ("Variance over the bound", np.nanvar(theta, 0, ddof=1) / bound, ".2f"),
        ("Bias, in standard deviations", (np.nanmean(theta, 0) - TRUTH) / bound**0.5, ".2f"),
        ("The bound's standard deviation", bound**0.5, ".4f"),
    )
    rows = [{"Figure": name, **_columns(values, form)} for name, values, form in figures]
    rows.append({"Figure": "Failed", **_columns(np.isnan(theta).sum(0), "d")})
    report.table("g-and-k-efficiency", rows)


def _real_data(report: Report) -> None:
    prices = get_sample_data("goog.npz")["price_data"]["adj_close"]
    samples = {"Google shares": np.diff(np.log(prices))}
    if folder := os.environ.get("TORCHFLIMO_DATA"):
        rates = pd.read_csv(Path(folder) / "gk" / "usd_cad.csv")
        samples["US/Canadian dollar"] = rates["log_return"].to_numpy(copy=True)
    rows = []
    for name, sample in samples.items():
        fit = torchflimo.infer(GAndK(len(sample)), sample)
        best, covariance = exact.maximum_likelihood(sample)
        ours, stderr = fit.estimate.numpy(), covariance.diagonal() ** 0.5
        for label, cells in (
            ("likelihood", map("{:.3g} ({:.2g})".format, best, stderr)),
            ("default", map("{:.3g} ({:.2g})".format, ours, fit.stderr.tolist())),
            ("gap, in standard errors", map("{:.2f}".format, (ours - best) / stderr)),
        ):
            rows.append({"Daily log returns": name, "Fit": label, **_columns(cells, "")})
    report.table("g-and-k-real-data", rows)


def _distributions(report: Report) -> None:
    n_datasets, n_draws, n_steps = (1, 128, 100) if report.quick else (10, 1024, 5000)
    data = _simulate(TRUTH, n_datasets, seed=20)
    chains = [exact.posterior(sample, n_steps, seed) for seed, sample in enumerate(data)]
    flat = torch.distributions.Uniform(*exact.PRIOR_BOX)
    results = {
        "wflimo": torchflimo.batch_sample(
            SortedGAndK(N_OBS), data, 8 if report.quick else n_draws, **WASSERSTEIN
        ),
        "default without a prior": torchflimo.batch_sample(GAndK(N_OBS), data, n_draws),
        "default with the flat prior": torchflimo.batch_sample(
            GAndK(N_OBS), data, n_draws, prior=flat
        ),
    }
    rows = [{"Method": "wflimo, paper", **_columns(PAPER_DISTANCES), "Data sets": 1}]
    for method, draws in results.items():
        each = zip(draws.theta.numpy(), draws.weights.numpy(), chains, strict=True)
        distances = [kolmogorov_smirnov(*arguments) for arguments in each]
        rows.append(
            {"Method": f"{method}, ours", **_columns(np.median(distances, 0))}
            | {"Data sets": len(distances), "Effective size": round(float(draws.ess.median()))}
        )
    size = round(np.median([exact.effective_size(chain).min() for chain in chains]))
    rows.append({"Method": "MCMC", "Data sets": n_datasets, "Effective size": size})
    report.table("g-and-k-distributions", rows)
    report.figure("g-and-k-distributions", _plot_distributions(results, chains[0]))


def kolmogorov_smirnov(theta: np.ndarray, weights: np.ndarray, chain: np.ndarray) -> np.ndarray:
    """Each marginal's distance (p,) between weighted draws (n, p) and a chain (n', p)."""
    masses = np.concatenate([weights, np.full(len(chain), -1 / len(chain))])
    return np.array(
        [
            np.abs(np.bincount(np.unique(values, return_inverse=True)[1], masses).cumsum()).max()
            for values in np.concatenate([theta, chain]).T
        ]
    )


def _plot_estimates(results: Mapping[str, Estimates]) -> Figure:
    figure = Figure(figsize=(12, 3), layout="constrained")
    panels = figure.subplots(1, 4, sharey=True)
    for column, axes in enumerate(panels):
        values = [theta[np.isfinite(theta[:, column]), column] for theta, _ in results.values()]
        axes.boxplot(values, orientation="horizontal", medianprops={"color": "black"})
        axes.axvline(TRUTH[column], color="C0", linestyle="--")
        axes.set(xlabel=f"Estimate of {NAMES[column]}")
    panels[0].set_yticks(range(1, len(results) + 1), list(results))
    panels[0].invert_yaxis()
    return figure


def _plot_distributions(results: Mapping[str, torchflimo.Draws], chain: np.ndarray) -> Figure:
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    panels = figure.subplots(1, 4, sharey=True)
    for column, axes in enumerate(panels):
        axes.ecdf(chain[:, column], color="0.75", linewidth=5, label="MCMC")
        for (method, draws), style in zip(results.items(), (":", "--", "-"), strict=True):
            kept = draws.weights[0] > 0
            theta, weights = draws.theta[0, kept, column].numpy(), draws.weights[0, kept].numpy()
            axes.ecdf(theta, weights, linestyle=style, label=method)
        # Draws of almost no weight lie all over the prior, and would set the axis.
        centre, reach = chain[:, column].mean(), 5 * chain[:, column].std()
        axes.set(xlabel=NAMES[column], xlim=(centre - reach, centre + reach))
    panels[0].set(ylabel="Cumulative probability")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
