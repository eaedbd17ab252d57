"""Whether 95% intervals hold the truth, and whether the fits that are far off say so.

A failed fit counts as not covering. Only data that the model refuses as invalid, such as a locus
that never shows its allele, are left out. Where several values of the parameters give exactly the
same data, a fit is judged against the one nearest to its estimate.
"""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from benchmarks.targets import Target
from torch import Tensor

import torchflimo

from .cases import Case

OPTIONS = {"default": {}, "refined": {"refine": True}}
LEVEL = 0.95
_LEAST_COVERAGE = {"epidemic": 91, "ricker": 92, "wright-fisher": 92, "": 90}  # %, by prefix
_CHANCE = 3  # standard errors by which the lowest of several sound coverages may fall short


@dataclass(frozen=True)
class Study:
    """One model's D fits of one kind."""

    name: str
    kind: str
    fit: torchflimo.Fit
    valid: Tensor  # (D,) the data sets that count
    covered: Tensor  # (D, p)
    gross: Tensor  # (D,)
    has_twins: bool
    width_ratio: float | None  # the median, over the default's; of refined fits only
    seconds: float  # of the processor, per fit

    @property
    def coverage(self) -> Tensor:
        """(p,)."""
        return self.covered[self.valid].double().mean(0)

    @property
    def covers(self) -> bool:
        """Whether every parameter's coverage is compatible with the level.

        Where there are twins, intervals cover only the nearest, and doubt is in place.
        """
        error = math.sqrt(LEVEL * (1 - LEVEL) / max(1, int(self.valid.sum())))
        return not self.has_twins and bool(self.coverage.min() >= LEVEL - _CHANCE * error)

    @property
    def doubtful_share(self) -> float:
        return float(self.fit.doubtful[self.valid].double().mean())

    def row(self) -> dict[str, object]:
        fit, valid = self.fit, self.valid
        n_gross, n_caught = int(self.gross.sum()), int((self.gross & fit.doubtful).sum())
        lowest = int(self.coverage.argmin())
        return {
            "Model": self.name,
            "Fit": self.kind,
            "Data sets": int(valid.sum()),
            "Lowest coverage": f"{self.coverage[lowest]:.1%} ({fit.names[lowest]})",
            "Highest": f"{self.coverage.max():.1%}",
            "Width over the default's": "" if self.width_ratio is None else self.width_ratio,
            "Failed": _share(fit.estimate[valid].isnan().any(1)),
            "Not identified": _share(~fit.identified[valid].all(1)),
            "Doubtful": f"{self.doubtful_share:.1%}",
            "Gross errors": _share(self.gross[valid]),
            "Doubtful among them": f"{n_caught} of {n_gross}" if n_gross else "",
            "Processor ms per fit": 1e3 * self.seconds,
            "Backend": fit.settings["backend"],
        }


def study(case: Case, n_datasets: int, kinds: Sequence[str]) -> Iterator[Study]:
    """Fit the same data sets in each of the ways that `kinds` names from `OPTIONS`."""
    truth, data = case.simulate(n_datasets)
    shared = {"context": case.batch_context(n_datasets), **case.options}
    default_width, has_twins = None, case.twins(truth).shape[1] > 1
    for kind in kinds:
        start = time.process_time()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* failed with ")  # the table counts these
            fit = torchflimo.batch_infer(case.model, data, **shared, **OPTIONS[kind])
        seconds = (time.process_time() - start) / n_datasets
        interval = fit.interval(LEVEL)
        covered, gross = judge(case.twins(truth), fit.estimate, interval)
        width, ratio = interval.diff()[..., 0], None
        if kind == "default":
            default_width = width
        elif default_width is not None:
            ratio = float((width / default_width).nanmedian())
        valid = fit.status[:, 0] != torchflimo.Status.INVALID_DATA
        yield Study(case.name, kind, fit, valid, covered, gross, has_twins, ratio, seconds)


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


def targets(studies: Sequence[Study]) -> list[Target]:
    default, refined = ([each for each in studies if each.kind == kind] for kind in OPTIONS)
    found = []
    for each in refined:
        must = next(mark for start, mark in _LEAST_COVERAGE.items() if each.name.startswith(start))
        lowest = 100 * float(each.coverage.min())
        found.append(Target(f"Refined, {each.name}: lowest coverage, %", lowest, must))
    if compared := [each for each in refined if each.width_ratio is not None]:
        widest = max(compared, key=lambda each: each.width_ratio)
        title = f"Refined: median width over the default's, at worst ({widest.name})"
        found.append(Target(title, widest.width_ratio, 1.4, at_most=True))
    if sound := [each for each in default if each.covers]:
        loudest = max(sound, key=lambda each: each.doubtful_share)
        title = f"Default, where intervals cover: % doubtful, at worst ({loudest.name})"
        found.append(Target(title, 100 * loudest.doubtful_share, 10, at_most=True))
    for group in (default, refined):
        caught = [flag for each in group for flag in each.fit.doubtful[each.gross].tolist()]
        if caught:
            title = f"{group[0].kind.capitalize()}: % doubtful among {len(caught)} gross errors"
            found.append(Target(title, 100 * sum(caught) / len(caught), 80))
    return found


def _share(flags: Tensor) -> str:
    return f"{flags.double().mean():.1%}"
