"""Time and memory against the number of parameters, for `HighDimNormal` from random starts."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from report import Report
from torchflimo.simulators import HighDimNormal

from .measuring import in_child, peak_memory, resident_bytes, timed
from .targets import Target
from .workloads import Workload

_N_DATASETS = 10
_ABOUT_LINEAR = 1.25  # the exponent of p


def run(report: Report, device: str) -> list[Target]:
    if report.quick:
        rows = _sweep((3, 300), device, patience=0.0)
    else:
        rows = in_child(_sweep, (10, 100, 1000, 3000, 10_000), device, 0.5)
    report.table("dimension", rows)
    first, last = rows[0 if report.quick else 2], rows[-1]
    return [
        Target(
            f"From 1,000 to 10,000 parameters: exponent of {what}",
            math.log(last[column] / first[column], last["p"] / first["p"]),
            _ABOUT_LINEAR,
            aim=1,
            at_most=True,
        )
        for what, column in (("time", "ms per fit"), ("memory", "Working MB"))
    ]


def _sweep(dimensions: Sequence[int], device: str, patience: float) -> list[dict[str, Any]]:
    """In increasing order, since a process keeps the memory that it has freed."""
    _stage([0, 0], 1, device)()
    baseline, rows = resident_bytes(), []
    for p in dimensions:
        fit = _stage([10] + [0] * (p - 1), _N_DATASETS, device)
        with peak_memory() as peak:
            fit()  # it compiles
            timing = timed(fit, patience)
        working = peak() - baseline
        if torch.device(device).type == "cuda":
            working = torch.cuda.max_memory_allocated(device)
        rows.append(
            {
                "p": p,
                "Backend": timing.result.settings["backend"],
                "Method": timing.result.method,
                "ms per fit": 1e3 * timing.seconds / _N_DATASETS,
                "µs per parameter": 1e6 * timing.seconds / _N_DATASETS / p,
                "Working MB": max(1, round(working / 1e6)),
                "Converged": f"{timing.result.converged.double().mean():.1%}",
            }
        )
    return rows


def _stage(truth: list[float], n_datasets: int, device: str) -> Callable[[], Any]:
    workload = Workload(HighDimNormal(len(truth)), truth)
    return workload.batch_call(workload.simulate(n_datasets), device, init="random")
