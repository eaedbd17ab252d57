"""The genome scan on loci of known selection: errors, power, and the estimate of ne."""

import warnings
from typing import NamedTuple

import numpy as np
from references.wright_fisher import simulate
from report import Report
from torchflimo.simulators import genome_scan

SELECTED_SHARE, SELECTION = 0.01, 0.2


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


def run(report: Report) -> None:
    n_loci, names = (200, ["Paper's"]) if report.quick else (10_000, list(DESIGNS))
    rows = [{"Design": name} | _measure(DESIGNS[name], n_loci) for name in names]
    report.table("genome-scan", rows)


def _measure(design: Design, n_loci: int) -> dict[str, object]:
    rng, n_selected = np.random.default_rng(0), round(SELECTED_SHARE * n_loci)
    selected = rng.permutation(n_loci) < n_selected
    x0 = rng.uniform(*design.first_frequencies, (n_loci, 1))
    sizes = np.full((n_loci, design.n_replicates, len(design.times)), design.size)
    counts = simulate(rng, SELECTION * selected[:, None], x0, design.ne, design.times, sizes)
    with warnings.catch_warnings():  # the table counts the failures
        warnings.filterwarnings("ignore", ".* failed with ")
        scan = genome_scan(counts, sizes, design.times, ne=design.ne if design.ne_given else None)
    neutral, found = scan.pvalue[~selected & ~scan.monomorphic], scan.qvalue <= 0.05
    best = np.argsort(scan.pvalue)[:n_selected]
    return {
        "True Ne": design.ne,
        "Ne used": round(scan.ne),
        "Neutral with p < 0.05": f"{(neutral < 0.05).mean():.1%}",
        "p < 0.001": f"{(neutral < 0.001).mean():.2%}",
        f"Selected among the best {n_selected}": int(selected[best].sum()),
        "q <= 0.05: true, false": f"{(found & selected).sum()}, {(found & ~selected).sum()}",
        "Monomorphic": int(scan.monomorphic.sum()),
        "Failed fits": int((np.isnan(scan.s) & ~scan.monomorphic).sum()),
    }
