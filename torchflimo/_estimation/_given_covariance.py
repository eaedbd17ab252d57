"""A covariance of the summaries that came with the data, in place of the simulated one."""

import torch

from .._landscape import Landscape, Scatter, Weights, inverse_covariance


def given_scatter(landscape: Landscape) -> Scatter | None:
    """How the observed summaries vary, if the user said."""
    if (covariance := landscape.covariance) is None:
        return None
    std = covariance.diagonal(0, 1, 2).sqrt()
    correlation = covariance / std[:, None] / std[..., None]
    return Scatter(std, correlation, torch.zeros_like(std[:, 0]), landscape.observed)


def given_weights(landscape: Landscape) -> Weights | None:
    """The inverse of that covariance."""
    scatter = given_scatter(landscape)
    return None if scatter is None else inverse_covariance(scatter)
