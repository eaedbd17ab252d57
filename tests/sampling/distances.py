"""Weighted draws against an exact distribution."""

import numpy as np
import torch
from scipy import stats


def assert_follows(draws, cdf, column=0):
    """The weighted Kolmogorov-Smirnov distance is below its 1-in-10,000 level."""
    kept = draws.weights > 0
    theta, order = draws.theta[kept, column].cpu().sort()
    mass = draws.weights[kept].cpu()[order].cumsum(0)
    distance = (mass - torch.as_tensor(cdf(theta.numpy()))).abs().max()
    assert distance < stats.kstwobign.isf(1e-4) / draws.ess.sqrt()


def cdf_of(density, lower, upper):
    """From a density that need not be normalised."""
    grid = np.linspace(lower, upper, 20001)
    mass = density(grid).cumsum()
    return lambda x: np.interp(x, grid, mass / mass[-1])
