"""A scan for selection: the Wright-Fisher model fitted to every locus, with a test of s = 0.

The estimate is a flimo fit on few simulations. Its standard error, and the score test, come from
the filter behind the model's summaries: they cost no simulation, and far into the tail of a
million tests they carry no simulation noise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from torchflimo import Fit, Status, batch_infer

from ._data import check_counts, drop_missing, informative, polymorphic, read_times
from ._dynamics import merge_generations
from ._model import S_LIMITS, WrightFisher
from ._ne import estimate_ne
from ._score import tune

if TYPE_CHECKING:
    import pandas

_SAMPLES_AT_ONCE = 2**17
_MOST_LOCI_FOR_NE = 50_000
_MORE_SIMULATIONS = 8
_NEUTRAL = (0.0, 0.0)
# The summaries are standardised and uncorrelated already, so they need no simulated weights.
_QUICK_FIT: dict[str, Any] = {
    "n_sim": 8,
    "distance": "euclidean",
    "n_starts": 1,
    "xtol": 1e-2,
    "uncertainty": False,
}


@dataclass(frozen=True, eq=False, repr=False)
class GenomeScan:
    """The result of `genome_scan`. Arrays are NumPy's, (D,), and NaN where a locus has no value.

    Attributes:
        s: the selection coefficient.
        stderr: its standard error.
        x0: the frequency at the first time.
        z: the score statistic of s = 0: standard normal at a neutral locus, positive for s > 0.
        pvalue: its two-sided p-value.
        qvalue: the false discovery rate (Benjamini-Hochberg) among the loci that were tested.
        status: values of `Status`. `INVALID_DATA` marks a locus that was not fitted or tested.
        loss: the fit's squared distance.
        monomorphic: whether no population showed both alleles.
        ne: the effective size that was used, in gene copies.
        ne_estimated: whether it came from the data.
        s_bounds: the limits of s.
    """

    s: np.ndarray
    stderr: np.ndarray
    x0: np.ndarray
    z: np.ndarray
    pvalue: np.ndarray
    qvalue: np.ndarray
    status: np.ndarray
    loss: np.ndarray
    monomorphic: np.ndarray
    ne: float
    ne_estimated: bool
    s_bounds: tuple[float, float]

    def interval(self, level: float = 0.95) -> np.ndarray:
        """(D, 2) normal-theory confidence intervals of s, cut at its bounds."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not be {level!r}.")
        reach = NormalDist().inv_cdf(0.5 + level / 2) * self.stderr
        return np.stack([self.s - reach, self.s + reach], -1).clip(*self.s_bounds)

    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """A line a locus, in the order given. The status "monomorphic" is told apart."""
        import pandas

        names = [*(status.name.lower() for status in Status), "monomorphic"]
        codes = np.where(self.monomorphic, len(Status), self.status)
        lower, upper = self.interval(level).T
        columns = {
            "status": pandas.Categorical.from_codes(codes, names).remove_unused_categories(),
            "loss": self.loss,
            "s": self.s,
            "s_stderr": self.stderr,
            "s_lower": lower,
            "s_upper": upper,
            "x0": self.x0,
            "z": self.z,
            "pvalue": self.pvalue,
            "qvalue": self.qvalue,
        }
        return pandas.DataFrame(columns).rename_axis("dataset")

    def __repr__(self) -> str:
        tested = np.isfinite(self.pvalue)
        tallies = {
            "loci": len(tested),
            "tested": tested.sum(),
            "significant at a false discovery rate of 5%": (self.qvalue <= 0.05).sum(),
            "monomorphic": self.monomorphic.sum(),
            "sampled only once": (~tested & ~self.monomorphic).sum(),
            "tested, but the fit failed": (tested & np.isnan(self.s)).sum(),
        }
        source = "estimated" if self.ne_estimated else "given"
        lines = [f"  {name}: {int(count):,}" for name, count in tallies.items()]
        return "\n".join([f"Genome scan with ne = {self.ne:,.0f} ({source})", *lines])


def genome_scan(
    counts: Any,
    sizes: Any,
    times: Any,
    *,
    ne: float | None = None,
    h: float = 0.5,
    model: str = "gaussian",
    **options: Any,
) -> GenomeScan:
    """Estimate and test selection at each of D loci.

    Args:
        counts: copies of the allele, (D, n_times) or (D, n_replicates, n_times). NaN is missing.
        sizes: gene copies sampled, of that shape or one that broadcasts to it. 0 is missing.
        times: the generations of the samples.
        ne: the effective size in gene copies. By default it is estimated from all loci, of which
            most must be neutral.
        h: as in `WrightFisher`.
        model: as in `WrightFisher`.
        **options: keywords of `batch_infer`, such as `checkpoint`, `executor` and `progress`.
            With `uncertainty=True` the standard errors are simulated, at several times the cost.
    """
    if taken := sorted({"context", "init", "R"} & options.keys()):
        raise ValueError(f"genome_scan takes no {taken[0]}=. Call batch_infer with a WrightFisher.")
    times = read_times(times)
    counts, sizes = _read_counts(counts, sizes, len(times))
    n_replicates = counts.shape[1] if counts.ndim == 3 else None
    estimated = ne is None
    # Check the arguments before any work.
    WrightFisher(1000 if ne is None else ne, times, h, model, n_replicates=n_replicates)

    usable, monomorphic = np.empty((2, len(counts)), dtype=bool)
    for rows, *block in _blocks(counts, sizes, check=True):
        usable[rows], monomorphic[rows] = informative(*block).any(1), ~polymorphic(*block).any(1)
    if not usable.all():
        counts, sizes = counts[usable], sizes[usable]
    if ne is None:
        ne = _estimate_ne(counts, sizes, times, h)
    simulator = WrightFisher(ne, times, h, model, n_replicates=n_replicates)

    s, x0, stderr, z, pvalue, qvalue, loss = np.full((7, len(usable)), math.nan)
    status = np.full(len(usable), Status.INVALID_DATA, dtype=np.int8)
    bounds = S_LIMITS
    if usable.any():
        from scipy.stats import false_discovery_control  # slow to import

        given = {name: value for name, value in options.items() if value is not None}
        found, bounds = _fit(simulator, counts, sizes, given)
        s[usable], x0[usable], stderr[usable], loss[usable], status[usable] = found
        z[usable] = _tune_all(counts, sizes, times, ne, h, _NEUTRAL)[2]
        pvalue[usable] = 2 * ndtr(-np.abs(z[usable]))
        qvalue[usable] = false_discovery_control(pvalue[usable])
    return GenomeScan(
        *(s, stderr, x0, z, pvalue, qvalue, status, loss, monomorphic),
        *(float(ne), estimated, bounds),
    )


def _fit(
    simulator: WrightFisher, counts: np.ndarray, sizes: np.ndarray, options: dict[str, Any]
) -> tuple[np.ndarray, tuple[float, float]]:
    """(5, D): s, x0, the standard error of s, the loss and the status. Also the bounds of s."""
    fit = batch_infer(simulator, counts, context={"sizes": sizes}, **(_QUICK_FIT | options))
    found, bounds, simulated = _columns(fit), fit.bounds["s"], fit.covariance is not None
    del fit
    s, _, stderr, _, status = found  # views
    filter_s, filter_stderr, _ = _tune_all(
        counts, sizes, simulator.times, simulator.ne, simulator.h, bounds
    )
    # A rare allele may be lost in every one of a few simulations, which then say nothing of s.
    doubtful = ~(np.abs(s - filter_s) <= filter_stderr) & (status != Status.TIME_LIMIT)
    if doubtful.any():
        thorough = _QUICK_FIT | options
        thorough.update(checkpoint=None, progress=False)
        thorough["n_sim"] *= _MORE_SIMULATIONS
        context = {"sizes": sizes[doubtful]}
        again = _columns(batch_infer(simulator, counts[doubtful], context=context, **thorough))
        found[:, doubtful] = np.where(np.isnan(again[0]), found[:, doubtful], again)
    if not simulated:
        stderr[:] = np.hypot(filter_stderr, s - filter_s)  # the gap holds the simulation error
    return found, bounds


def _columns(fit: Fit) -> np.ndarray:
    first = fit.converged.long().argmax(1, keepdim=True)  # the first restart that succeeded
    outcome = [values.gather(1, first)[:, 0] for values in (fit.loss, fit.status)]
    columns = [*fit.estimate.T, fit.stderr[:, 0], *outcome]
    return np.stack([column.cpu().numpy() for column in columns], dtype=float)


def _read_counts(counts: Any, sizes: Any, n_times: int) -> tuple[np.ndarray, np.ndarray]:
    """As arrays of one shape, in the precision they came in."""
    counts, sizes = (
        np.asarray(each.detach().cpu() if isinstance(each, Tensor) else each)
        for each in (counts, sizes)
    )
    counts, sizes = (
        each if each.dtype.kind in "iuf" else each.astype(float) for each in (counts, sizes)
    )
    if counts.ndim not in (2, 3) or counts.shape[-1] != n_times or not counts.size:
        raise ValueError(
            f"counts must have shape (D, {n_times}) or (D, n_replicates, {n_times}) for these "
            f"times, and hold a locus, not have shape {counts.shape}."
        )
    if sizes.shape == counts.shape:
        return counts, sizes
    try:
        return counts, np.broadcast_to(sizes, counts.shape).copy()
    except ValueError:
        raise ValueError(
            f"sizes must have the shape of the counts, {counts.shape}, not {sizes.shape}."
        ) from None


def _blocks(
    counts: np.ndarray, sizes: np.ndarray, check: bool = False
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Rows, and their counts and sizes (B, n_populations, T), with 0 in both where missing."""
    length = max(1, _SAMPLES_AT_ONCE // math.prod(counts.shape[1:]))
    for start in range(0, len(counts), length):
        rows = slice(start, start + length)
        block = [torch.from_numpy(each[rows].astype(np.float64)) for each in (counts, sizes)]
        if check:
            check_counts(block[0], block[1], first=start)
        shape = len(block[0]), -1, counts.shape[-1]
        yield rows, *drop_missing(block[0].reshape(shape), block[1].reshape(shape))


def _tune_all(
    counts: np.ndarray,
    sizes: np.ndarray,
    times: tuple[int, ...],
    ne: float,
    h: float,
    limits: tuple[float, float],
) -> np.ndarray:
    """(3, D): the filter's best s within the limits, its standard error, and its score."""
    schedule, results = merge_generations(times, ne, h), np.empty((3, len(counts)))
    for rows, *block in _blocks(counts, sizes):
        tuning = tune(block[0], block[1], schedule, h, limits)
        results[:, rows] = tuning.s, tuning.stderr, tuning.z
    return results


def _estimate_ne(counts: np.ndarray, sizes: np.ndarray, times: tuple[int, ...], h: float) -> float:
    """From evenly spaced loci."""
    chosen = slice(None, None, max(1, math.ceil(len(counts) / _MOST_LOCI_FOR_NE)))
    shape = len(counts[chosen]), math.prod(counts.shape[1:-1]), len(times)
    block = (
        torch.from_numpy(each[chosen].astype(float).reshape(shape)) for each in (counts, sizes)
    )
    counts, sizes = (each.numpy() for each in drop_missing(*block))
    return estimate_ne(
        counts, sizes, times, lambda ne: _tune_all(counts, sizes, times, ne, h, _NEUTRAL)[2]
    )
