"""The best cut of a sample in two groups (Otsu 1979)."""

import torch
from torch import Tensor


def best_cut(scores: Tensor, least_group: int) -> Tensor:
    """The share (B,) of the variance of centred scores (B, n) that lies between the two groups.

    NaN is skipped. The share is 0 if the groups are two single values, as of a coin.
    """
    count = (~scores.isnan()).sum(1, keepdim=True)
    scores = scores.sort(1).values.nan_to_num(0.0)  # NaN is last
    below = torch.arange(1, scores.shape[1] + 1, device=scores.device)
    between = scores.cumsum(1).square() * count / (below * (count - below))
    between = between.where((below >= least_group) & (count - below >= least_group), 0.0)
    share = between.amax(1) / scores.square().sum(1)
    return share.where(share < 1 - torch.finfo(scores.dtype).eps ** 0.5, 0.0)
