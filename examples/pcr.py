"""Infer the species' shares of a DNA sample from reads that PCR amplification has distorted."""

import torch
from torch import Tensor

import torchflimo
from torchflimo import quantiles

EFFICIENCIES = [0.90, 0.85, 0.80, 0.95]  # of each species, known from a mock community
MOLECULES, CYCLES, CAPACITY, READS = 1000, 40, 1e12, 10_000
TRUTH = {"b": 2.0, "c": 4.0, "d": 0.25}


class Metabarcoding(torchflimo.Simulator):
    """Species a to d. Reads show only ratios, so the parameters are abundances relative to a."""

    bounds = {"b": (0.01, 100.0), "c": (0.01, 100.0), "d": (0.01, 100.0)}
    n_draw = (CYCLES + 2) * 4  # for each species: pipetting, the cycles, sequencing

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        """(B, 3), (B, n_sim, n_draw) -> reads (B, n_sim, 4)."""
        abundance = torch.cat([torch.ones_like(theta[:, :1]), theta], -1)[:, None]  # (B, 1, 4)
        u_pipette, *u_cycles, u_reads = R.split(4, -1)  # (B, n_sim, 4) each
        efficiency = theta.new_tensor(EFFICIENCIES)
        molecules = quantiles.multinomial(u_pipette, MOLECULES, abundance)
        for u in u_cycles:
            room = (1 - molecules.sum(-1, keepdim=True) / CAPACITY).clamp(min=0)
            molecules = molecules + quantiles.binomial(u, molecules, efficiency * room)
        return quantiles.multinomial(u_reads, READS, molecules)

    def summary(self, y: Tensor) -> Tensor:
        """(..., 4) -> log ratios to species a (..., 3)."""
        logs = y.log1p()
        return logs[..., 1:] - logs[..., :1]


if __name__ == "__main__":
    reads = torchflimo.simulate(Metabarcoding(), TRUTH)[0]
    fit = torchflimo.infer(Metabarcoding(), reads)
    print(f"Reads: {reads.long().tolist()}\nTruth: {TRUTH}\n{fit}")
