import torch

from ._inversion import logit_quantile
from ._tails import gamma_limit


def log_gamma_quantile(u, a):
    return logit_quantile(torch.minimum(u, 1 - u), 1 - 2 * (u > 0.5).to(u.dtype), a, gamma_limit(a))
