"""The exact likelihood of Wright-Fisher time series, sharing no code with the package.

The hidden state is the number of copies among `ne`, uniform at the first sample. Genotypes have
fitnesses 1, 1 + sh and 1 + s. The forward algorithm runs on all data sets at once, so each value
of s costs one transition matrix.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import interpolate, sparse, special, stats

Array = NDArray[np.float64]

LARGEST_DENSE = 2000


def after_selection(x: Array, s: float | Array, h: float) -> Array:
    homozygotes, heterozygotes = x * x * (1 + s), 2 * x * (1 - x) * (1 + s * h)
    return (homozygotes + heterozygotes / 2) / (homozygotes + heterozygotes + (1 - x) ** 2)


def simulate(
    rng: np.random.Generator,
    s: ArrayLike,
    x0: ArrayLike,
    ne: int,
    times: ArrayLike,
    sizes: ArrayLike,
    h: float = 0.5,
) -> Array:
    """Counts shaped like `sizes` (..., n_times); `s` and `x0` broadcast to its leading axes."""
    sizes, times = np.asarray(sizes), np.asarray(times)
    x = np.broadcast_to(x0, sizes.shape[:-1]).astype(float)
    counts = np.empty(sizes.shape)
    for k, gap in enumerate(np.diff(times, prepend=times[0])):
        for _ in range(gap):
            x = rng.binomial(ne, after_selection(x, np.asarray(s), h)) / ne
        counts[..., k] = rng.binomial(sizes[..., k].astype(int), x)
    return counts


def transition(s: float, ne: int, h: float) -> sparse.csr_array:
    """One generation (ne + 1, ne + 1), from row to column, to eight standard deviations."""
    copies = np.arange(ne + 1)
    p = after_selection(copies / ne, s, h).clip(0, 1)[:, None]
    width = min(ne + 1, int(8 * ne**0.5) + 20)
    columns = (np.rint(ne * p).astype(int) - width // 2).clip(0, ne + 1 - width) + np.arange(width)
    log_choose = -special.betaln(copies + 1, ne - copies + 1) - np.log(ne + 1)
    log_p, log_q = np.log(p.clip(1e-300)), np.log((1 - p).clip(1e-300))
    log_mass = log_choose[columns] + columns * log_p + (ne - columns) * log_q
    mass = np.exp(log_mass.clip(-80))  # the floor keeps products clear of slow denormal numbers
    starts = np.arange(ne + 2) * width
    return sparse.csr_array((mass.ravel(), columns.ravel(), starts), shape=(ne + 1, ne + 1))


def log_likelihood(
    grid: ArrayLike, counts: ArrayLike, sizes: ArrayLike, ne: int, times: ArrayLike, h: float = 0.5
) -> Array:
    """Log-likelihoods (D, n_grid) of counts (D, n_times) at each s of the grid."""
    counts, sizes, gaps = np.asarray(counts), np.asarray(sizes), np.diff(np.asarray(times))
    x = np.arange(ne + 1) / ne
    samples, sample_of = np.unique(
        np.stack([counts, sizes]).reshape(2, -1), axis=1, return_inverse=True
    )
    emission = stats.binom.pmf(samples[0, :, None], samples[1, :, None], x).clip(1e-100)
    sample_of = sample_of.reshape(counts.shape)
    columns = []
    for s in np.asarray(grid):
        step = transition(s, ne, h)
        use_powers = ne <= LARGEST_DENSE and len(counts) * gaps.sum() > ne
        powers = {g: np.linalg.matrix_power(step.toarray(), g) for g in set(gaps) if use_powers}
        belief = np.full((len(counts), ne + 1), 1 / (ne + 1))
        total = np.zeros(len(counts))
        for k, gap in enumerate([0, *gaps]):
            if gap in powers:
                belief = belief @ powers[gap]
            else:
                for _ in range(gap):
                    belief = belief @ step
            belief = belief * emission[sample_of[:, k]]
            evidence = belief.sum(1)
            total += np.log(evidence)
            belief = (belief / evidence[:, None]).clip(1e-100)
        columns.append(total)
    return np.stack(columns, 1)


def estimate(
    grid: ArrayLike, counts: ArrayLike, sizes: ArrayLike, ne: int, times: ArrayLike, h: float = 0.5
) -> Array:
    """(D, 3): the most likely s and its 95% likelihood-ratio interval, within the grid's range.

    A cubic spline fills in the grid, whose spacing may thus be a few standard errors.
    """
    grid = np.asarray(grid)
    fine = np.linspace(grid[0], grid[-1], 4001)
    coarse = log_likelihood(grid, counts, sizes, ne, times, h)
    curve = interpolate.CubicSpline(grid, coarse, axis=1)(fine)
    inside = curve >= curve.max(1, keepdims=True) - stats.chi2.ppf(0.95, 1) / 2
    lower, upper = fine[inside.argmax(1)], fine[::-1][inside[:, ::-1].argmax(1)]
    return np.stack([fine[curve.argmax(1)], lower, upper], 1)
