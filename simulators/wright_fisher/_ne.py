"""The effective size from many loci, by the temporal method.

Between a population's first and last samples, of frequencies a and b and sizes n and n', a neutral
locus has E (a - b)^2 = H (1/n + 1/n' + F (1 - 1/n')), where F = 1 - (1 - 1/ne)^t, and
(a + b - 2ab) / 2 estimates H without bias. Both sides are summed over the loci and solved for ne.
Selected loci would pass for drift, so those whose test statistic is far out are set aside.
That fails where most loci are selected, which `sign_of_selection` looks for.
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
# Each of these three means that selection causes a third of the squared change, or so.
_MOST_MEAN_Z = 0.6
_MOST_INFLATION = 1.25
_MOST_PERSISTENCE = 1 / 6
_MEDIAN_SIZE_ERROR = 1.17  # the relative standard error of a median of |z|, times the root of D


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
    places, n, frequencies = _three_samples(counts, sizes)
    n, (first, _, last) = n[..., ::2], np.moveaxis(frequencies, -1, 0)
    span = np.diff(np.asarray(times)[places[..., ::2]])[..., 0]
    twice = (sizes > 0).sum(-1) >= 2
    heterozygosity = twice * (first + last - 2 * first * last) / 2
    beyond_sampling = twice * (first - last) ** 2 - heterozygosity * (1 / n).sum(-1)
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


def sign_of_selection(counts: np.ndarray, sizes: np.ndarray, z: np.ndarray) -> str | None:
    """What shows, if anything, that the loci behind an estimate of ne are not mostly neutral.

    Such an estimate absorbs selection, so that few of the statistics z (D,) are large. But drift
    has no direction, no agreement between replicates, and no memory.
    """
    noise = _FAR_OUT / math.sqrt(len(z))
    kept = np.abs(z) <= _FAR_OUT
    if abs(z.clip(-_FAR_OUT, _FAR_OUT).mean()) > max(_MOST_MEAN_Z, noise):
        return "their frequencies move in one direction"
    inflation = np.median(np.abs(z)) / _MEDIAN_OF_NORMAL_SIZE
    if counts.shape[1] > 1 and inflation > max(_MOST_INFLATION, 1 + _MEDIAN_SIZE_ERROR * noise):
        return "the replicates change alike"

    _, n, frequencies = _three_samples(counts[kept], sizes[kept])
    first, middle, last = np.moveaxis(frequencies, -1, 0)
    usable = ((sizes[kept] > 0).sum(-1) >= 3) & (n[..., 1] > 1)
    # The middle sample's error enters both changes, with opposite signs.
    sampling = middle * (1 - middle) / np.where(usable, n[..., 1] - 1, 1)
    products = (usable * ((middle - first) * (last - middle) + sampling)).sum(1)  # (n_kept,)
    squared_change = (usable * (last - first) ** 2).sum()
    chance = _FAR_OUT * np.linalg.norm(products)
    if products.sum() > max(_MOST_PERSISTENCE * squared_change / 2, chance):
        return "their frequencies keep moving the way they began"
    return None


def _three_samples(counts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Places, sizes and frequencies (D, n_populations, 3) of the first, middle and last samples."""
    rank = (sizes > 0).cumsum(-1)
    ranks = (1, (rank[..., -1:] + 1) // 2, rank[..., -1:])
    places = np.stack([(rank >= each).argmax(-1) for each in ranks], -1)
    n = np.take_along_axis(sizes, places, -1).clip(min=1)
    return places, n, np.take_along_axis(counts, places, -1) / n
