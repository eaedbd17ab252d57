"""Whether 95% intervals hold the truth, and whether the fits that are far off say so.

A failed fit counts as not covering. Only data that the model refuses as invalid, such as a locus
that never shows its allele, are left out. Where several values of the parameters give exactly the
same data, a fit is judged against the one nearest to its estimate.
"""

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from benchmarks.targets import Target
from torch import Tensor

import torchflimo

from .cases import Case
from .logarithms import in_logarithms, positive

KINDS = ("default", "unrefined", "logarithms")
LEVEL = 0.95
_N_TO_WARM_UP = 16  # data sets, on which the kernels are compiled before the clock starts


@dataclass(frozen=True)
class Study:
    """One model's fits of one kind, to the D data sets that count."""

    fit: torchflimo.Fit  # of all data sets
    valid: Tensor  # which of those count
    estimate: Tensor  # (D, p) as the model's own parameters
    interval: Tensor  # (D, p, 2) likewise
    covered: Tensor  # (D, p)
    gross: Tensor  # (D,)
    seconds: float  # of the processor, per fit

    @property
    def coverage(self) -> Tensor:
        """(p,)."""
        return self.covered.double().mean(0)


def study(case: Case, n_datasets: int, kind: str) -> Study:
    """Every kind fits the same data sets."""
    truth, data = case.simulate(n_datasets)
    model = in_logarithms(case.model) if kind == "logarithms" else case.model
    options = {**case.options, "refine": False} if kind == "unrefined" else case.options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* failed with ")  # they count as not covering
        for count in (min(n_datasets, _N_TO_WARM_UP), n_datasets):
            start, context = time.process_time(), case.batch_context(count)
            fit = torchflimo.batch_infer(model, data[:count], context=context, **options)
    seconds = (time.process_time() - start) / n_datasets
    valid = fit.status[:, 0] != torchflimo.Status.INVALID_DATA
    logged = positive(case.model) & (kind == "logarithms")
    estimate, interval = fit.estimate[valid], fit.interval(LEVEL)[valid]
    estimate = estimate.exp().where(logged, estimate)
    interval = interval.exp().where(logged[:, None], interval)
    covered, gross = judge(case.twins(truth[valid]), estimate, interval)
    return Study(fit, valid, estimate, interval, covered, gross, seconds)


def judge(truths: Tensor, estimate: Tensor, interval: Tensor) -> tuple[Tensor, Tensor]:
    """Which intervals cover (D, p), and which fits are gross errors (D,).

    An error is gross if a parameter's truth is over twice as far from the estimate as the
    interval's end on that side.

    Args:
        truths: (D, k, p) the values that the data cannot tell apart.
        estimate: (D, p).
        interval: (D, p, 2).
    """
    nearest = (truths - estimate[:, None]).square().sum(-1).argmin(1)
    truth = truths[torch.arange(len(truths)), nearest]
    lower, upper = interval.unbind(-1)
    gross = (truth < 2 * lower - estimate) | (truth > 2 * upper - estimate)
    return (lower <= truth) & (truth <= upper), gross.any(1)


def shift(case: Case, default: Study, logarithms: Study) -> float:
    """The largest move of a median estimate, in median standard errors of the logarithms' fit."""
    own = default.estimate.log().where(positive(case.model), default.estimate)
    move = own.nanmedian(0).values - logarithms.fit.estimate.nanmedian(0).values
    return float((move.abs() / logarithms.fit.stderr.nanmedian(0).values).max())


def row(case: Case, studies: dict[str, Study]) -> dict[str, object]:
    cells: dict[str, object] = {"Model": case.label}
    if default := studies.get("default"):
        fit, lowest = default.fit, int(default.coverage.argmin())
        cells |= {
            "Lowest coverage": f"{default.coverage[lowest]:.1%} ({fit.names[lowest]})",
            "Refined": _share(fit.refined[default.valid]),
            "Doubtful": _share(fit.doubtful[default.valid]),
            "Gross errors": _share(default.gross),
            "ms a fit": 1e3 * default.seconds,
        }
    if unrefined := studies.get("unrefined"):
        cells["Unrefined: coverage"] = f"{unrefined.coverage.min():.1%}"
        cells["Unrefined: ms"] = 1e3 * unrefined.seconds
    if logarithms := studies.get("logarithms"):
        cells["Logarithms: coverage"] = f"{logarithms.coverage.min():.1%}"
        cells["Logarithms: shift"] = f"{shift(case, default, logarithms):.2f}" if default else ""
    return cells


def targets(found: Sequence[tuple[Case, dict[str, Study]]]) -> list[Target]:
    marks, ratios = [], []
    for case, studies in found:
        if not (default := studies.get("default")):
            continue
        lowest = 100 * float(default.coverage.min())
        marks.append(Target(f"{case.name}: lowest coverage, %", lowest, 91, 93))
        if "logarithms" in studies:
            moved = shift(case, default, studies["logarithms"])
            marks.append(Target(f"{case.name}: shift in logarithms", moved, 0.3, at_most=True))
        if "unrefined" in studies:
            ratios.append(math.log(default.seconds / studies["unrefined"].seconds))
    if ratios:
        mean = math.exp(sum(ratios) / len(ratios))
        marks.append(Target("Time over the unrefined, geometric mean", mean, 3, 1.5, at_most=True))
    return marks


def _share(flags: Tensor) -> str:
    return f"{flags.double().mean():.1%}"
