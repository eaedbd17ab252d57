"""Compiling each bundled model from an empty cache, and reusing it on other data."""

from typing import Any

from report import Report
from torch._dynamo.utils import counters

from .measuring import in_child, timed
from .targets import Target
from .workloads import WORKLOADS, converged


def run(report: Report, device: str) -> list[Target]:
    names = list(WORKLOADS)[: 1 if report.quick else None]
    rows = [in_child(_measure, name, device, report.quick, cold=not report.quick) for name in names]
    report.table("compiling", rows)
    slowest = max(row["Compiling, s"] for row in rows)
    recompiled = sum(row["New graphs"] for row in rows)
    return [
        Target("Compiling: seconds for the slowest bundled model", slowest, 60, at_most=True),
        Target("Compiling: new graphs for other data and batch size", recompiled, 0, at_most=True),
    ]


def _measure(name: str, device: str, quick: bool) -> dict[str, Any]:
    workload = WORKLOADS[name]
    n_datasets = 12 if quick else workload.n_datasets
    fit = workload.stage(n_datasets // 4, device, compile=True)
    compiling = timed(fit).seconds - timed(fit).seconds
    n_graphs = counters["stats"]["unique_graphs"]
    second = timed(workload.stage(n_datasets, device, seed=1, compile=True))
    return {
        "Model": name,
        "Compiling, s": compiling,
        "Graphs": n_graphs,
        "Second batch": n_datasets,
        "New graphs": counters["stats"]["unique_graphs"] - n_graphs,
        "Compiled, s": second.seconds,
        "Eager, s": timed(workload.stage(n_datasets, device, seed=1)).seconds,
        "Converged": converged(second.result),
    }
