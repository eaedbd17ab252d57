"""The drift-diffusion model of choices and response times, by Euler steps."""

# ruff: noqa: RUF012 (a simulator states its bounds as a class attribute)

import math

import torch
from torch import Tensor

import torchflimo
from torchflimo import quantiles, run_steps

N_STEPS, STEP = 400, 0.005  # seconds


class DriftDiffusion(torchflimo.Simulator):
    """One trial in each of two conditions: (2, 2), with the time and the choice last."""

    bounds = {"easy": (-1.0, 5.0), "hard": (-1.0, 5.0), "gap": (0.5, 3.0), "delay": (0.05, 0.8)}
    truth, n_draw = (2.0, 0.8, 1.3, 0.3), N_STEPS

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        def step(state: tuple, shock: Tensor, drift: Tensor, half_gap: Tensor) -> tuple:
            evidence, time = state
            undecided = evidence.abs() < half_gap
            move = drift * STEP + math.sqrt(STEP) * shock
            return evidence + undecided * move, time + undecided * STEP

        shocks, trials = quantiles.normal(R), []
        for drift in theta[:, :2].split(1, 1):
            last = run_steps(step, (0.0, 0.0), shocks, drift, theta[:, 2:3] / 2, keep=[N_STEPS])
            trials.append(torch.cat([last[1] + theta[:, 3:, None], (last[0] > 0).to(R)], -1))
        return torch.stack(trials, -2)


def participants(count: int, seed: int) -> list[Tensor]:
    """Each has 60 to 200 trials in either condition. A row has one, and NaN for the other."""
    generator = torch.Generator().manual_seed(seed)
    sizes = torch.randint(60, 201, (count, 2), generator=generator)
    model = DriftDiffusion()
    both = torchflimo.simulate(model, model.truth, n_units=sizes.sum(1), seed=seed)
    data = []
    for trials, (easy, hard) in zip(both, sizes.tolist(), strict=True):
        trials[:easy, 1] = trials[easy:, 0] = math.nan
        data.append(trials[: easy + hard])
    return data
