"""Confidence intervals from the draws of a refined fit.

Plain quantiles of the draws cover too seldom, for two reasons.

- The draws stop at a bound, so no quantile reaches it, and a truth next to it is never covered. A
  confidence distribution goes on past the bound, and its interval is cut there afterwards. So the
  share that the bound cut off is estimated from the density next to it, and is part of the tail.
- On average, the quantile t of n draws leaves t + (1/2 - t) / n of their distribution beyond it
  (Hyndman and Fan 1996, definitions 5 and 6). So the tail is made smaller by as much.
"""

from statistics import NormalDist

import torch
from torch import Tensor

_LEAST_TAIL_DRAWS = 2.5  # beyond a quantile; farther out, the tail is continued as a normal one
_NEXT_TO_BOUND = 0.05  # of the way from a bound to the median
# A normal density that is cut 1.96 standard deviations out has lost this multiple of the share
# next to the bound. Its 95% interval then just reaches the bound, as the exact one does.
_LOST_A_DRAW_NEXT_TO_BOUND = 3.9


def refined_ends(draws: Tensor, ess: Tensor | float, box: Tensor, level: float) -> Tensor:
    """The lower and upper ends (B, p, 2), which may lie outside the box.

    Args:
        draws: (B, n, p) equally weighted.
        ess: (B, 1, 1) their effective number.
        box: (B, p, 2) the least and the greatest value of each parameter, which may be infinite.
        level: the share to be covered.
    """
    n, tail = draws.shape[1], (1 - level) / 2
    known = max(tail, _LEAST_TAIL_DRAWS / n)
    ordered = draws.mT.sort(-1).values
    inwards = torch.stack([ordered, ordered.flip(-1)], 2)  # (B, p, 2, n) from either end
    median = _quantile(inwards, torch.full_like(box, 0.5))

    near = (inwards - box[..., None]).abs() < _NEXT_TO_BOUND * (median - box).abs()[..., None]
    lost = _LOST_A_DRAW_NEXT_TO_BOUND * near.to(draws.dtype).mean(-1)
    # As a divisor, the allowance for few draws is the same to first order, and leaves some tail.
    share = known / (1 + (0.5 - known) / (known * ess)) - lost
    ends = _quantile(inwards, share)
    if known > tail:
        ends = median + (ends - median) * NormalDist().inv_cdf(tail) / NormalDist().inv_cdf(known)
    return ends.where(share > 0, box)


def _quantile(ordered: Tensor, share: Tensor) -> Tensor:
    """The value (...) that this share (...) of the ordered values (..., n) comes before."""
    n = ordered.shape[-1]
    position = (share * n - 0.5).nan_to_num(0.0).clamp(0, n - 1)[..., None]
    before, after = (ordered.gather(-1, at.long()) for at in (position.floor(), position.ceil()))
    return before.lerp(after, position.frac())[..., 0]
