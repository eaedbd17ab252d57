"""Whether the intervals of a function that runs event by event cover the truth."""

import time
from typing import Any

import numpy as np
from benchmarks.ordinary_models import GILLESPIE
from report import Report

import torchflimo

_N_DATASETS = 200


def run(report: Report) -> None:
    small = {"n_sim": 8, "n_cov": 40, "refine": False}
    rows = coverage(None, 1, **small) if report.quick else coverage(None) + coverage("auto")
    report.table("gillespie", rows)


def coverage(summary: Any, n_datasets: int = _N_DATASETS, **options: Any) -> list[dict[str, Any]]:
    """The data come from the function itself, with NumPy's own generator."""
    rng, truth = np.random.default_rng(0), np.array(GILLESPIE.truth)
    data = np.array([GILLESPIE.function(*truth, rng) for _ in range(n_datasets)])
    start = time.process_time()
    fit = torchflimo.batch_infer(GILLESPIE.as_function(summary), data, **options)
    seconds = (time.process_time() - start) / n_datasets
    lower, upper = fit.interval(0.95).numpy().transpose(2, 1, 0)  # (p, D) each
    errors = fit.estimate.numpy().T - truth[:, None]
    return [
        {
            "`summary=`": f"`{summary!r}`",
            "Parameter": f"{name} = {value}",
            "95% intervals that cover": f"{np.mean((low <= value) & (value <= high)):.1%}",
            "Median width": float(np.nanmedian(high - low)),
            "RMSE": float(np.sqrt(np.nanmean(error**2))),
            "Seconds a fit": seconds,
        }
        for name, value, low, high, error in zip(
            fit.names, truth, lower, upper, errors, strict=True
        )
    ]
