"""The shape of the summaries' distribution, where it is not the normal one.

Summaries that are standardised by their mean and covariance at theta have much the same law all
over a posterior. So that law is learned once for a data set, as a mixture of normals, and takes the
normal's place in the synthetic likelihood. It then knows of skewness, and of a minimum's hard edge.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._importance import fit_normals, log_normals, matrix_root
from .._landscape import centre

_N_COMPONENTS, _N_EM_STEPS = 6, 40
_PENALTY = 1.0  # Akaike's, in log-likelihood for each number that the mixture holds
_COARSE = 0.04  # least variance over variance: a count's step is then half a standard deviation


class Shape(NamedTuple):
    learned: Tensor  # (D,) bool; elsewhere the normal law stands
    share: Tensor  # (D, K)
    centre: Tensor  # (D, K, m)
    factor: Tensor  # (D, K, m, m)

    def log_likelihood(
        self, normal: Tensor, residual: Tensor, covariance: Tensor, datasets: Tensor
    ) -> Tensor:
        """(B,), from the normal one, the observed less the mean (B, m), and S (B, m, m)."""
        factor = matrix_root(covariance)
        scores = torch.linalg.solve_triangular(factor, residual[..., None], upper=False).mT
        components = (field[datasets] for field in self[1:])
        value = log_normals(scores[:, None], *components).logsumexp(1)[:, 0]
        value = value - factor.diagonal(0, 1, 2).log().sum(1)
        return value.where(self.learned[datasets] & value.isfinite() & normal.isfinite(), normal)


def learn_shape(summaries: Tensor, least_variance: Tensor) -> Shape:
    """From simulations (D, K, n, m) at K points of each posterior, and least variances (D, m)."""
    n_datasets, _, n_sim, m = summaries.shape
    flat = summaries.flatten(0, 1)
    _, deviations, lost = centre(flat)
    covariance = deviations.mT @ deviations
    scores = torch.linalg.solve_triangular(matrix_root(covariance), deviations.mT, upper=False).mT
    scores = scores * ((1 - lost) * n_sim).sqrt()[:, None, None]
    usable = flat.sum(-1).isfinite() & (lost < 0.5)[:, None]
    scores = scores.where(usable[..., None], 0.0).reshape(n_datasets, -1, m)
    count = usable.view(n_datasets, -1).sum(1)
    weights = usable.view(n_datasets, -1).to(scores.dtype) / count[:, None]

    mixture = fit_normals(scores, weights, _N_COMPONENTS, _N_EM_STEPS)
    normal = -(scores.square().sum(-1) + m * math.log(2 * math.pi)) / 2
    gain = ((log_normals(scores[:, None], *mixture).logsumexp(1) - normal) * weights).sum(1) * count
    n_numbers = (_N_COMPONENTS - 1) * (m + 1) * (m + 2) / 2
    # The shape of a coarse count changes with its mean, and collinear summaries have no density.
    variance = covariance.diagonal(0, 1, 2).view(n_datasets, -1, m)
    coarse = (least_variance[:, None] > _COARSE * variance).flatten(1).any(1)
    collinear = ((scores.square() * weights[..., None]).sum(1) < 0.5).any(1)
    return Shape((gain > _PENALTY * n_numbers) & ~coarse & ~collinear, *mixture)
