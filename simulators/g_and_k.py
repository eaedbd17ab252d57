"""The g-and-k distribution, which has a quantile function but no density in closed form:

    Q(u) = A + B (1 + 0.8 tanh(g z / 2)) (1 + z^2)^k z,    z the normal score of u.

Q increases, so the order statistics of a sample are Q of uniform ones. Those at ranks
r_1 < ... < r_K of n are partial sums, over the total, of K + 1 gamma variables whose shapes are the
gaps r_1, r_2 - r_1, ..., n + 1 - r_K. A fit therefore simulates K values, not n.
"""

import math
from itertools import pairwise
from statistics import NormalDist

import torch
from torch import Tensor

from torchflimo import Simulator, quantiles, summaries

_ASYMMETRY = 0.8
_N_RANKS = 31
_STANDARD = NormalDist()


class GAndK(Simulator):
    """A sample of `n_obs` values with location A, scale B, skewness g and tail weight k.

    Args:
        n_obs: the sample's size. Data have shape (D, n_obs).
        statistics: "order" for up to 31 order statistics, evenly spaced in normal score, which
            lose almost nothing against the likelihood; "octiles" for the paper's four robust
            measures of location, scale, skewness and kurtosis.
    """

    def __init__(self, n_obs: int, statistics: str = "order") -> None:
        super().__init__()
        if statistics not in ("order", "octiles"):
            raise ValueError(f"statistics must be 'order' or 'octiles', not {statistics!r}.")
        if n_obs < 8:
            raise ValueError(f"Four parameters need a sample of at least 8 values, not {n_obs}.")
        # Below k = 0, Q fails to increase for some g.
        self.bounds = {
            "A": (-math.inf, math.inf),
            "B": (0.0, math.inf),
            "g": (-10.0, 10.0),
            "k": (0.0, 10.0),
        }
        self.n_obs = self.n_draw = n_obs
        self.octiles = statistics == "octiles"
        self.ranks = _octile_ranks(n_obs) if self.octiles else _normal_ranks(n_obs)
        self.defaults = {"n_sim": 16, "scheme": "antithetic", "n_cov": 384}

    def prepare(self, R: Tensor) -> tuple[Tensor, Tensor]:
        return _noise(quantiles.normal(R))

    def simulate(self, theta: Tensor, noise: tuple[Tensor, Tensor]) -> Tensor:
        """(B, 4) and noise (B, n_sim, n_obs) -> (B, n_sim, n_obs)."""
        return _transform(theta, *noise)

    def summary(self, y: Tensor) -> Tensor:
        """(..., n_obs) -> (..., m)."""
        ordered = summaries.order_statistics(y, self.ranks)
        return _octile_measures(ordered) if self.octiles else ordered

    def guess(self, data: Tensor) -> Tensor:
        """Solve for the parameters (D, 4) that give the median and two pairs of quantiles."""
        inner, outer = _STANDARD.inv_cdf(0.75), _STANDARD.inv_cdf(0.95)
        levels = [0.05, 0.25, 0.5, 0.75, 0.95]
        lowest, low, median, high, highest = summaries.quantiles(data, levels).unbind(-1)
        skew = (highest + lowest - 2 * median) / (highest - lowest) / _ASYMMETRY
        g = 2 / outer * skew.clamp(-0.98, 0.98).atanh()
        tails = (highest - lowest) / outer / ((high - low) / inner)
        k = (tails.log() / math.log((1 + outer**2) / (1 + inner**2))).clamp(0.01, 5.0)
        return torch.stack([median, (high - low) / (2 * inner * (1 + inner**2) ** k), g, k], -1)

    def shortcut(self) -> Simulator:
        return _OrderStatistics(self.n_obs, self.ranks, self.octiles)


class _OrderStatistics(Simulator):
    """The values at K ranks of a g-and-k sample, from K + 1 uniforms."""

    def __init__(self, n_obs: int, ranks: list[int], octiles: bool) -> None:
        super().__init__()
        self.gaps = [later - earlier for earlier, later in pairwise([0, *ranks, n_obs + 1])]
        self.n_draw = len(self.gaps)
        self.octiles = octiles

    def prepare(self, R: Tensor) -> tuple[Tensor, Tensor]:
        spacings = quantiles.gamma(R, R.new_tensor(self.gaps), 1.0)
        below = spacings[..., :-1].cumsum(-1)
        above = spacings[..., 1:].flip(-1).cumsum(-1).flip(-1)
        # The nearer tail keeps the score accurate where the share rounds to 1.
        score = quantiles.normal(below.minimum(above) / (below + above))
        return _noise(score.copysign(below - above))

    def simulate(self, theta: Tensor, noise: tuple[Tensor, Tensor]) -> Tensor:
        return _transform(theta, *noise)

    def summary(self, y: Tensor) -> Tensor:
        return _octile_measures(y) if self.octiles else y


def _noise(score: Tensor) -> tuple[Tensor, Tensor]:
    return score, score.square().log1p()


def _transform(theta: Tensor, score: Tensor, log_tail: Tensor) -> Tensor:
    """Q at parameters (B, 4), from z and log(1 + z^2), each (B, n_sim, n)."""
    a, b, g, k = theta[:, :, None, None].unbind(1)
    # 1 + c tanh(x / 2) = 1 - c + 2 c sigmoid(x), and the sigmoid is much the faster.
    skew = torch.addcmul((1 - _ASYMMETRY) * b, 2 * _ASYMMETRY * b, (g * score).sigmoid())
    return torch.addcmul(a, skew, (k * log_tail).exp() * score)


def _octile_measures(octiles: Tensor) -> Tensor:
    """(..., 7) -> (..., 4): median, interquartile range, Bowley's skewness, Moors' kurtosis."""
    e1, e2, e3, e4, e5, e6, e7 = octiles.unbind(-1)
    spread = e6 - e2
    return torch.stack([e4, spread, (e6 + e2 - 2 * e4) / spread, (e7 - e5 + e3 - e1) / spread], -1)


def _octile_ranks(n_obs: int) -> list[int]:
    return [round(eighths * (n_obs + 1) / 8) for eighths in range(1, 8)]


def _normal_ranks(n_obs: int) -> list[int]:
    """The most extreme values of a large sample are too erratic to weigh, and are left out."""
    first = min(3, 1 + n_obs // 100)
    reach = -_STANDARD.inv_cdf(first / (n_obs + 1))
    count = min(_N_RANKS, max(7, round(n_obs**0.5)))
    scores = (reach * (2 * index / (count - 1) - 1) for index in range(count))
    return sorted({round(_STANDARD.cdf(score) * (n_obs + 1)) for score in scores})
