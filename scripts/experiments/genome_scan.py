"""The genome scan on loci of known selection: errors, power, and the estimate of ne."""

import warnings
from typing import NamedTuple

import numpy as np
from references.wright_fisher import simulate
from report import Report
from torchflimo.simulators import genome_scan

SELECTED_SHARE, SELECTION = 0.01, 0.2

POOL_SIZE, DEPTH, READ_ERROR, INVARIANT_PER_LOCUS = 60, 200, 0.002, 4


class Design(NamedTuple):
    ne: int
    times: range
    size: int
    n_replicates: int
    first_frequencies: tuple[float, float]  # the ends of a uniform distribution
    ne_given: bool = False


DESIGNS = {
    "Paper's, Ne given": Design(1000, range(0, 46, 5), 300, 1, (0.2, 0.2), ne_given=True),
    "Paper's": Design(1000, range(0, 46, 5), 300, 1, (0.2, 0.2)),
    "Small population": Design(100, range(0, 46, 5), 30, 1, (0.2, 0.2)),
    "Rare alleles": Design(1000, range(0, 46, 5), 50, 1, (0.01, 0.05)),
    "Three replicates": Design(500, range(0, 61, 15), 60, 3, (0.05, 0.95)),
}
POOLED_DESIGNS = {
    "Three replicates, five times": Design(300, range(0, 61, 15), POOL_SIZE, 3, (0.05, 0.95)),
    "Five replicates, two times": Design(1000, range(0, 41, 40), POOL_SIZE, 5, (0.05, 0.95)),
}


def run(report: Report) -> None:
    n_loci, names = (200, ["Paper's"]) if report.quick else (10_000, list(DESIGNS))
    rows = [{"Design": name} | _measure(DESIGNS[name], n_loci) for name in names]
    report.table("genome-scan", rows)
    pooled = list(POOLED_DESIGNS.items())[: 1 if report.quick else None]
    rows = [
        {"Design": name, "Pool size": "given" if pool_size else "not given"}
        | _measure(design, n_loci, pooled=True, pool_size=pool_size)
        for name, design in pooled
        for pool_size in (POOL_SIZE, None)
    ]
    report.table("genome-scan-pooled", rows)


def _measure(
    design: Design, n_loci: int, pooled: bool = False, pool_size: int | None = None
) -> dict[str, object]:
    rng, n_selected = np.random.default_rng(0), round(SELECTED_SHARE * n_loci)
    selected = rng.permutation(n_loci) < n_selected
    x0 = rng.uniform(*design.first_frequencies, (n_loci, 1))
    sizes = np.full((n_loci, design.n_replicates, len(design.times)), design.size)
    counts = simulate(rng, SELECTION * selected[:, None], x0, design.ne, design.times, sizes)
    if pooled:
        counts, sizes = _sequence(rng, counts / design.size)
        selected = np.pad(selected, (0, len(counts) - n_loci))
    with warnings.catch_warnings():  # the table counts the failures
        warnings.filterwarnings("ignore", ".* failed with ")
        if pooled and pool_size is None:  # the table shows the harm that this warns of
            warnings.filterwarnings("ignore", "Most loci look selected")
        ne = design.ne if design.ne_given else None
        scan = genome_scan(counts, sizes, design.times, ne=ne, pool_size=pool_size)
    tested, found = np.isfinite(scan.pvalue), scan.qvalue <= 0.05
    neutral = scan.pvalue[~selected & tested]
    untested = (
        {"Invariant sites tested": int(tested[n_loci:].sum())}
        if pooled
        else {"Monomorphic": int(scan.monomorphic.sum())}
    )
    best = np.argsort(scan.pvalue)[:n_selected]
    return {
        "True Ne": design.ne,
        "Ne used": round(scan.ne),
        "Neutral with p < 0.05": f"{(neutral < 0.05).mean():.1%}",
        "p < 0.001": f"{(neutral < 0.001).mean():.2%}",
        f"Selected among the best {n_selected}": int(selected[best].sum()),
        "q <= 0.05: true, false": f"{(found & selected).sum()}, {(found & ~selected).sum()}",
        **untested,
        "Failed fits": int((np.isnan(scan.s) & tested).sum()),
    }


def _sequence(rng: np.random.Generator, pools: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reads and depths from the pools' frequencies (D, n_replicates, T), then invariant sites.

    The first replicate's first sample is the founder's, and is listed for every replicate.
    """
    x = np.concatenate([pools, np.zeros((INVARIANT_PER_LOCUS * len(pools), *pools.shape[1:]))])
    depths = rng.poisson(DEPTH, x.shape)
    reads = rng.binomial(depths, x + READ_ERROR * (1 - 2 * x))
    for values in reads, depths:
        values[:, :, 0] = values[:, :1, 0]
    return reads, depths
