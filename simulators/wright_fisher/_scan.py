"""A scan for selection: the Wright-Fisher model fitted to every locus, with a test of s = 0.

The estimate is a flimo fit on few simulations. The score test comes from the filter behind the
model's summaries, so far into the tail of a million tests it carries no simulation noise. The
standard error is the filter's, widened by the gap between the fit and the filter's own estimate.
"""

import math
import warnings
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from torchflimo import Fit, Status, batch_infer, draw_uniforms

from ._data import informative, polymorphic, read_times
from ._dynamics import merge_generations
from ._founder import find_copies
from ._loci import Loci, read_loci
from ._model import S_LIMITS, WrightFisher
from ._ne import estimate_ne, sign_of_selection
from ._reads import Filters, read_pool_size
from ._scan_result import GenomeScan
from ._score import tune

_MORE_SIMULATIONS = 8
_NEUTRAL = (0.0, 0.0)
# The summaries are standardised and uncorrelated already, so they need no simulated weights.
_QUICK_FIT: dict[str, Any] = {
    "refine": False,
    "n_sim": 8,
    "distance": "euclidean",
    "n_starts": 1,
    "xtol": 1e-2,
    "uncertainty": False,
}


def genome_scan(
    counts: Any,
    sizes: Any,
    times: Any,
    *,
    ne: float | None = None,
    h: float = 0.5,
    model: str = "gaussian",
    pool_size: Any = None,
    min_count: int | None = None,
    min_depth: int | None = None,
    max_depth: int | None = None,
    shared_founder: bool | None = None,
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
        pool_size: for pooled sequencing, where counts and sizes are reads, the gene copies in
            each pool: one number, or an array that broadcasts to the counts. `math.inf` stands for
            pools far larger than the depth.
        min_count: the fewest copies of a locus's rarer allele, over all samples. By default, loci
            that read errors could explain are left out if there is a `pool_size`, or if they
            outnumber the other polymorphic loci. 1 keeps them all.
        min_depth: a sample of a smaller size counts as missing.
        max_depth: a locus with a sample of a larger size is left out.
        shared_founder: whether the replicates were one population at the first time. By default
            they were if they all have the same first sample, which counts once in any case.
        **options: keywords of `batch_infer`, such as `checkpoint`, `executor` and `progress`.
            With `uncertainty=True` the standard errors are simulated, at several times the cost.
    """
    if taken := sorted({"context", "init", "R"} & options.keys()):
        raise ValueError(f"genome_scan takes no {taken[0]}=. Call batch_infer with a WrightFisher.")
    times = read_times(times)
    loci = read_loci(counts, sizes, len(times))
    n_replicates = loci.counts.shape[1] if loci.counts.ndim == 3 else None
    given = {name: value for name, value in options.items() if value is not None}
    # Check the arguments before any work.
    WrightFisher(1000 if ne is None else ne, times, h, model, n_replicates=n_replicates)
    filters = Filters(min_count, min_depth, max_depth)
    pool_size = read_pool_size(pool_size, loci.counts.shape)
    like = _example_tensor(given)
    loci.check()

    copies = find_copies(loci)
    shared = copies.share_a_founder(shared_founder)
    loci = copies.counted_once(loci)
    monomorphic = ~loci.anywhere(polymorphic, shared)
    loci, filtered, filter_notes = filters.apply(loci, shared, are_reads=pool_size is not None)
    filtered &= ~monomorphic
    usable = loci.anywhere(informative, shared) & ~filtered
    loci = loci.select(usable)
    if pool_size is not None and np.isfinite(pool_size).any():
        loci = loci.as_gene_copies(pool_size[usable], whole=model == "binomial")

    estimated, start = ne is None, "shared" if shared else "estimated"
    if ne is None:
        ne = _estimate_ne(loci, times, h, shared, like)
    simulator = WrightFisher(ne, times, h, model, n_replicates=n_replicates, start=start)
    simulator._checks_counts = False

    s, x0, stderr, z, pvalue, qvalue, loss = np.full((7, len(usable)), math.nan)
    status = np.full(len(usable), Status.INVALID_DATA, dtype=np.int8)
    bounds = S_LIMITS
    if usable.any():
        from scipy.stats import false_discovery_control  # slow to import

        found, bounds = _fit(simulator, loci, like, given)
        s[usable], x0[usable], stderr[usable], loss[usable], status[usable] = found
        z[usable] = _tune_all(loci, times, ne, h, _NEUTRAL, shared, like)[2]
        pvalue[usable] = 2 * ndtr(-np.abs(z[usable]))
        qvalue[usable] = false_discovery_control(pvalue[usable])
    return GenomeScan(
        s=s,
        stderr=stderr,
        x0=x0,
        z=z,
        pvalue=pvalue,
        qvalue=qvalue,
        status=status,
        loss=loss,
        monomorphic=monomorphic,
        ne=float(ne),
        ne_estimated=estimated,
        s_bounds=bounds,
        filtered=filtered,
        notes=(*copies.notes(shared_founder), *filter_notes),
    )


def _example_tensor(options: dict[str, Any]) -> Tensor:
    """A tensor on the device, and of the precision, that the filter's passes use."""
    # With an executor, the device is the workers' and this machine may lack it.
    device = "cpu" if "executor" in options else options.get("device", "cpu")
    example = draw_uniforms(1, 1, 1, device=device, dtype=options.get("dtype", torch.float64))
    return example if example.is_mps else example.double()  # Apple GPUs have no float64


def _fit(
    simulator: WrightFisher, loci: Loci, like: Tensor, options: dict[str, Any]
) -> tuple[np.ndarray, tuple[float, float]]:
    """(5, D): s, x0, the standard error of s, the loss and the status. Also the bounds of s."""
    counts, sizes, shared = loci.counts, loci.sizes, simulator.start == "shared"
    fit = _fit_quietly(simulator, counts, sizes, _QUICK_FIT | options)
    found, bounds, simulated = _columns(fit), fit.bounds["s"], fit.covariance is not None
    del fit
    s, _, stderr, _, status = found  # views
    filter_s, filter_stderr, _ = _tune_all(
        loci, simulator.times, simulator.ne, simulator.h, bounds, shared, like
    )
    # A rare allele may be lost in every one of a few simulations, which then say nothing of s.
    doubtful = ~(np.abs(s - filter_s) <= filter_stderr) & (status != Status.TIME_LIMIT)
    if doubtful.any():
        thorough = _QUICK_FIT | options
        thorough.update(checkpoint=None, progress=False)
        thorough["n_sim"] *= _MORE_SIMULATIONS
        again = _columns(_fit_quietly(simulator, counts[doubtful], sizes[doubtful], thorough))
        found[:, doubtful] = np.where(np.isnan(again[0]), found[:, doubtful], again)
    for kind in map(Status, np.unique(status[np.isnan(s)]).astype(int)):
        warnings.warn(
            f"{(status == kind).sum():,} of {len(s):,} fits failed with {kind.name.lower()}: "
            f"{kind.explanation}.",
            stacklevel=3,
        )
    if not simulated:
        stderr[:] = np.hypot(filter_stderr, s - filter_s)  # the gap holds the simulation error
    return found, bounds


def _fit_quietly(
    simulator: WrightFisher, counts: np.ndarray, sizes: np.ndarray, options: dict[str, Any]
) -> Fit:
    """With no warning of failed rows, which a second fit may mend."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* inferences? failed with ")
        return batch_infer(simulator, counts, context={"sizes": sizes}, **options)


def _columns(fit: Fit) -> np.ndarray:
    first = fit.converged.long().argmax(1, keepdim=True)  # the first restart that succeeded
    outcome = [values.gather(1, first)[:, 0] for values in (fit.loss, fit.status)]
    columns = [*fit.estimate.T, fit.stderr[:, 0], *outcome]
    return np.stack([column.cpu().numpy() for column in columns], dtype=float)


def _tune_all(
    loci: Loci,
    times: tuple[int, ...],
    ne: float,
    h: float,
    limits: tuple[float, float],
    shared: bool,
    like: Tensor,
) -> np.ndarray:
    """(3, D): the filter's best s within the limits, its standard error, and its score."""
    schedule, results = merge_generations(times, ne, h), np.empty((3, len(loci)))
    for rows, counts, sizes in loci.blocks():
        tuning = tune(counts.to(like), sizes.to(like), schedule, h, limits, shared)
        results[:, rows] = torch.stack([tuning.s, tuning.stderr, tuning.z]).cpu().numpy()
    return results


def _estimate_ne(loci: Loci, times: tuple[int, ...], h: float, shared: bool, like: Tensor) -> float:
    some = loci.evenly_spaced()

    def statistic(ne: float) -> np.ndarray:
        return _tune_all(some, times, ne, h, _NEUTRAL, shared, like)[2]

    counts, sizes = some.counts.copy(), some.sizes.copy()  # (n, n_populations, T)
    if shared:  # each replicate's drift counts from the founder
        for values in counts, sizes:
            values[..., 0] = values[..., 0].sum(1, keepdims=True)
    ne = estimate_ne(counts, sizes, times, statistic)
    if sign := sign_of_selection(counts, sizes, statistic(ne)):
        warnings.warn(
            f"Most loci look selected: {sign}. Selection then passes for drift, so the estimate "
            f"ne = {ne:,.0f} is too low, and the p-values are wrong. Reads of pools can look so "
            "too, without `pool_size=N`. Otherwise take ne from neutral loci, or from loci all "
            "over the genome. Give ne.",
            stacklevel=3,
        )
    return ne
