"""The figures that the page on plots shows."""

import numpy as np
import torch
from matplotlib.figure import Figure
from report import Report
from torchflimo.simulators import GAndK, Normal, WrightFisher

import torchflimo
from torchflimo import diagnostics, plot

TRUTH = [3.0, 1.0, 2.0, 0.5]


def run(report: Report) -> None:
    sample = torchflimo.simulate(GAndK(1000), TRUTH)[0]
    report.figure("plot-fits", _fits(sample))
    report.figure("plot-pairs", _pairs(sample, 200 if report.quick else 2000))
    report.figure("plot-recovery", _recovery(20 if report.quick else 400))


def _fits(sample: torch.Tensor) -> Figure:
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplots(2, 2)
    fit = torchflimo.infer(GAndK(len(sample)), sample)
    plot.fit(fit, ax=axes[0, 0])
    plot.landscape(fit, ["B", "k"], ax=axes[0, 1])
    for label, form in (("relaxed", "gaussian"), ("exact", "binomial")):
        model = WrightFisher(200, [0, 5, 10, 15], model=form)
        fit = torchflimo.infer(model, [6, 8, 14, 17], context={"sizes": 30}, n_sim=2)
        plot.landscape(fit, "s", limits={"s": (0.0, 0.5)}, label=label, ax=axes[1, 1])
    plot.fit(fit, ax=axes[1, 0])
    return figure


def _pairs(sample: torch.Tensor, n_draws: int) -> Figure:
    figure = Figure(figsize=(6.5, 6), layout="constrained")
    prior = {"g": torch.distributions.Normal(2.0, 0.15)}
    draws = torchflimo.sample(GAndK(len(sample)), sample, n_draws, prior=prior)
    plot.pairs(draws, ["B", "g", "k"], truth=TRUTH, axes=figure.subplots(3, 3, sharex="col"))
    return figure


def _recovery(n_datasets: int) -> Figure:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    *panels, last = figure.subplots(1, 3, width_ratios=[1, 1, 1.5])
    study = diagnostics.recovery(Normal(30), {"mu": np.linspace(-2, 2, n_datasets), "sigma": 1.0})
    plot.recovery(study, axes=panels)
    plot.coverage(study, ax=last)
    return figure
