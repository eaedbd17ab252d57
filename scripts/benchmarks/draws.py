"""1024 draws for one g-and-k sample, against exact-likelihood MCMC of the same effective size."""

from functools import partial
from typing import Any

import numpy as np
import torch
from references import g_and_k as exact
from report import Report
from torchflimo.simulators import GAndK

import torchflimo

from .measuring import n_cores, timed
from .targets import Target
from .tasks.octiles import N_OBS, TRUTH

_CHAINS = {"random-walk MCMC": (False, 10_000), "independence MCMC": (True, 2500)}


def run(report: Report, device: str) -> list[Target]:
    n_draws, patience = (128, 0.0) if report.quick else (1024, 1.0)
    sample = exact.simulate(TRUTH, (N_OBS,), seed=0)
    flat = torch.distributions.Uniform(*torch.tensor(exact.PRIOR_BOX, device=device))

    def draw(**options: Any) -> float:
        draws = torchflimo.sample(GAndK(N_OBS), sample, n_draws, device=device, **options)
        return float(draws.ess)

    # Each method's draws, effective size, and seconds on all cores.
    runs: dict[str, tuple[int, float, float]] = {}
    for name, options in (
        ("torchflimo, no prior", {}),
        ("torchflimo, flat prior", {"prior": flat}),
        ("the same with `n_starts=1`", {"prior": flat, "n_starts": 1}),
    ):
        timing = timed(partial(draw, **options), patience)
        runs[name] = (n_draws, timing.result, timing.seconds)
    for name, (independent, n_steps) in _CHAINS.items():
        n_steps = 200 if report.quick else n_steps
        chain = timed(partial(exact.posterior, sample, n_steps, 0, independent))
        size = float(np.min(exact.effective_size(chain.result)))
        runs[name] = (n_steps, size, chain.seconds / n_cores())  # as if each core ran a chain

    cost = {name: seconds * n_draws / size for name, (_, size, seconds) in runs.items()}
    rows = [
        {"Method": name, "Draws": count, "Effective size": round(size), "Seconds": seconds}
        | {f"Seconds for an effective {n_draws}": cost[name]}
        for name, (count, size, seconds) in runs.items()
    ]
    report.table("draws", rows)
    ours = cost["torchflimo, flat prior"]
    return [
        Target(f"1024 draws: times faster than {name}", cost[name] / ours, 20) for name in _CHAINS
    ]
