"""Default calls of the bundled models, from raw data to standard errors, with their profile."""

import sys
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable

from report import Report

from .measuring import timed
from .targets import Target
from .workloads import WORKLOADS, converged

# Functions of the engine. A moment belongs to the first of them that is running.
STAGES = {
    "plan_job": "Checks",
    "Engine.observe": "Summaries and guess",
    "Engine.noise": "Drawing R",
    "assess": "Standard errors",
    "Pilot.scatter": "Weights",
    "search": "Solving",
}
_SAMPLING_INTERVAL = 0.002


def run(report: Report, device: str) -> list[Target]:
    rates, profiles, targets = [], [], []
    patience = 0.0 if report.quick else 0.5
    for name, workload in WORKLOADS.items():
        n_datasets = 2 if report.quick else workload.n_datasets
        fit = workload.stage(n_datasets, device)
        lone = timed(workload.stage(1, device), patience)  # which also warms up
        batch = timed(fit, patience)
        rates.append(
            {
                "Model": name,
                "One fit, ms": 1e3 * lone.seconds,
                "Batch": n_datasets,
                "ms a fit in the batch": 1e3 * batch.seconds / n_datasets,
                "Fits a second": n_datasets / batch.seconds,
                "Converged": converged(batch.result),
            }
        )
        profiles.append({"Model": name} | {stage: f"{s:.0%}" for stage, s in profile(fit).items()})
        if name.startswith("Ricker"):
            title = "Ricker by default: seconds a fit in a batch of 100"
            targets.append(Target(title, batch.seconds / n_datasets, 0.1, at_most=True))
    report.table("default-rates", rates)
    report.table("default-profile", profiles)
    return targets


def profile(call: Callable[[], object]) -> dict[str, float]:
    """Each stage's share of a call's time, from samples of the stack."""
    seconds: Counter[str] = Counter()
    caller, done = threading.get_ident(), threading.Event()

    def sample() -> None:
        last = time.perf_counter()
        while not done.wait(_SAMPLING_INTERVAL):
            stack = traceback.walk_stack(sys._current_frames()[caller])
            running = {frame.f_code.co_qualname for frame, _ in stack}
            stage = next((STAGES[name] for name in STAGES if name in running), "Other")
            now = time.perf_counter()
            seconds[stage] += now - last
            last = now

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        call()
    finally:
        done.set()
        sampler.join()
    return {stage: seconds[stage] / (seconds.total() or 1) for stage in (*STAGES.values(), "Other")}
