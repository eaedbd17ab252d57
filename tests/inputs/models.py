"""Simulators as users write them, with answers in closed form."""

import torch

import torchflimo
from torchflimo import quantiles, summaries

N_OBS = 40


class Gauss(torchflimo.Simulator):
    def __init__(self):
        super().__init__()
        self.bounds = {"m": (-20.0, 20.0), "s": (0.01, 20.0)}
        self.n_draw = N_OBS

    def forward(self, theta, R):
        return quantiles.normal(R, theta[:, 0, None, None], theta[:, 1, None, None])

    def summary(self, y):
        return summaries.moments(y)


class Shifted(Gauss):
    def forward(self, theta, R, shift):
        return super().forward(theta, R) + shift.reshape(len(R), 1, -1)


def means(theta, R):
    """Each parameter is seen once, with standard error 0.1."""
    return theta[:, None] + 0.1 * quantiles.normal(R)


def named_moments(y):
    return {"mean": y.mean(-1), "sd": y.std(-1), "ends": torch.stack([y.amin(-1), y.amax(-1)], -1)}


def nanmean(y):
    return y.nanmean(-1)


def samples(n_datasets, device="cpu"):
    return torchflimo.simulate(Gauss(), [3.0, 2.0], n_datasets, device=device)
