"""The effective size from many loci, by the temporal method.

Between a population's first and last samples, of frequencies a and b and sizes n and n', a neutral
locus has E (a - b)^2 = H (1/n + 1/n' + F (1 - 1/n')), where F = 1 - (1 - 1/ne)^t, and
(a + b - 2ab) / 2 estimates H without bias. Both sides are summed over the loci and solved for ne.
Selected loci would pass for drift, so those whose test statistic is far out are set aside.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq

FEWEST_LOCI = 50
_FAR_OUT = 4.0  # standard deviations
_N_ROUNDS = 3
_MEDIAN_OF_NORMAL_SIZE = 0.6745
_LIMITS = (4.0, 1e9)


def estimate_ne(
    counts: np.ndarray,
    sizes: np.ndarray,
    times: Sequence[int],
    statistic: Callable[[float], np.ndarray],
) -> float:
    """From polymorphic loci (D, n_populations, T), and their statistics (D,) at a given ne."""
    if len(counts) < FEWEST_LOCI:
        raise ValueError(
            f"Estimating ne takes at least {FEWEST_LOCI} polymorphic loci, and there are "
            f"{len(counts)}: with fewer, selection cannot be told from drift. Give ne."
        )
    sampled = sizes > 0
    ends = np.stack([sampled.argmax(-1), len(times) - 1 - sampled[..., ::-1].argmax(-1)], -1)
    n = np.take_along_axis(sizes, ends, -1).clip(min=1)
    first, last = np.moveaxis(np.take_along_axis(counts, ends, -1) / n, -1, 0)
    span = np.diff(np.asarray(times)[ends])[..., 0]
    heterozygosity = (first + last - 2 * first * last) / 2
    beyond_sampling = (first - last) ** 2 - heterozygosity * (1 / n).sum(-1)
    exposed = heterozygosity * (1 - 1 / n[..., 1])

    def excess(log_ne: float, kept: np.ndarray) -> float:
        drift = -np.expm1(span * math.log1p(-math.exp(-log_ne)))
        return float((beyond_sampling - exposed * drift)[kept].sum())

    def solve(kept: np.ndarray) -> float:
        lowest, highest = np.log(_LIMITS)
        if not excess(lowest, kept) < 0 < excess(highest, kept):
            raise ValueError(
                "ne cannot be estimated: between the first and last samples, the frequencies "
                "change no more than sampling explains, or more than any drift does. Give ne."
            )
        return math.exp(brentq(excess, lowest, highest, args=(kept,)))

    ne = solve(np.ones(len(counts), dtype=bool))
    for round_ in range(_N_ROUNDS):
        size = np.abs(statistic(ne))
        # While selected loci still lower ne, every statistic is too small.
        unit = np.median(size) / _MEDIAN_OF_NORMAL_SIZE if round_ == 0 else 1.0
        ne = solve(size <= _FAR_OUT * unit)
    return ne
