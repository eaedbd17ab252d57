"""Infer an epidemic's transmission rate, and the share of cases reported, from daily reports."""

import torch
from torch import Tensor

import torchflimo
from torchflimo import quantiles

POPULATION, FIRST_CASES, DAYS = 10_000, 20, 60
RECOVERY = 0.2  # Daily probability, taken as known: one curve hardly tells it from transmission.
TRUTH = {"transmission": 0.5, "reporting": 0.4}


class Epidemic(torchflimo.Simulator):
    """A chain-binomial SIR model with exact counts."""

    bounds = {"transmission": (0.05, 2.0), "reporting": (0.05, 1.0)}
    n_draw = 3 * DAYS  # infections, recoveries and reports

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        """(B, 2), (B, n_sim, 3 * DAYS) -> reported cases (B, n_sim, DAYS)."""
        transmission, reporting = theta[:, :, None].unbind(1)  # (B, 1) each
        u_infection, u_recovery, u_report = R.chunk(3, -1)
        infectious = torch.full_like(R[..., 0], FIRST_CASES)  # (B, n_sim)
        susceptible = POPULATION - infectious
        cases = []
        for day in range(DAYS):
            risk = 1 - torch.exp(-transmission * infectious / POPULATION)
            infected = quantiles.binomial(u_infection[..., day], susceptible, risk)
            recovered = quantiles.binomial(u_recovery[..., day], infectious, RECOVERY)
            susceptible = susceptible - infected
            infectious = infectious + infected - recovered
            cases.append(infected)
        return quantiles.binomial(u_report, torch.stack(cases, -1), reporting[..., None])

    def summary(self, y: Tensor) -> Tensor:
        """(..., DAYS) -> square roots of five-day totals (..., DAYS / 5)."""
        return y.unflatten(-1, (-1, 5)).sum(-1).sqrt()


if __name__ == "__main__":
    reports = torchflimo.simulate(Epidemic(), TRUTH)[0]
    fit = torchflimo.infer(Epidemic(), reports)
    print(f"Truth: {TRUTH}\n{fit}")
