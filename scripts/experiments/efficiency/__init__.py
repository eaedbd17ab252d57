"""How near do automatic summaries and units come to the exact likelihood, and at what cost?"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from report import Report, show, show_progress
from torch import Tensor

import torchflimo
from torchflimo.diagnostics import Recovery

from ..trial import cases as trial
from . import datasets, diffusion, held_out, units
from .case import Case

Row = dict[str, object]

N_DATASETS, _QUICK_DATASETS = 200, 3
_SEED = 11  # of the data
_FAR = 5.0  # times the likelihood's root mean square error
_MOST_TIMED, _LARGE_SAMPLE, _N_LARGE_SAMPLES = 24, 100_000, 4


def run(report: Report, parts: Sequence[str] | None = None, n_datasets: int | None = None) -> None:
    count = n_datasets or (_QUICK_DATASETS if report.quick else N_DATASETS)
    for part in parts or (_QUICK_PARTS if report.quick else PARTS):
        rows = []
        with warnings.catch_warnings(action="ignore"):
            for row in PARTS[part](count):
                rows.append(row)
                show_progress(row)
                if report.quick:
                    break
        (show if part == "trial" else report.table)(f"efficiency-{part}", rows)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("efficiency", "It also takes --datasets.")
    group.add_argument("--studies", nargs="+", choices=list(PARTS), help="by default all")


def compare(case: Case, count: int, new: bool) -> Row:
    """Ratios and coverage are the worst parameter's, with default settings."""
    data = torchflimo.simulate(
        case, case.truth, count, context=case.context(count), n_units=case.n_units, seed=_SEED
    )
    truth = torch.tensor(case.truth, dtype=data.dtype)
    least = _rmse(case.maximum_likelihood(data) - truth)

    def fit(data: Tensor, summary: Any = "auto", **options: Any) -> torchflimo.Fit:
        options |= {"context": case.context(len(data)), "constraint": case.constraint}
        return torchflimo.batch_infer(
            case, data, summary=summary, units=bool(case.n_units), **options
        )

    automatic, ordinary = fit(data), fit(data, case.ordinary)
    far = ((automatic.estimate - truth).abs() > _FAR * least).any(1)
    row: Row = {
        "Model": type(case).__name__ + " (new)" * new,
        "Detected": automatic.settings["structure"],
        "Data sets": count,
        "Values": data[0].numel(),
        "Error ratio": f"{(_rmse(automatic.estimate - truth) / least).max():.2f}",
        "With ordinary summaries": f"{(_rmse(ordinary.estimate - truth) / least).max():.2f}",
        "Coverage": _coverage(automatic, truth),
        "Failed": int(automatic.estimate.isnan().any(1).sum()),
        "Far off (unmarked)": f"{int(far.sum())} ({int((far & ~automatic.doubtful).sum())})",
        "ms": _milliseconds(partial(fit, refine=False), data[:_MOST_TIMED]),
    }
    if case.n_units:
        del row["Detected"], row["Values"]
        large = torchflimo.simulate(
            case, truth, min(count, _N_LARGE_SAMPLES), n_units=_LARGE_SAMPLE
        )
        row["ms at n = 100,000"] = _milliseconds(partial(fit, refine=False), large)
    return row


def _cases(old: Sequence[type], new: Sequence[type], count: int) -> Iterator[Row]:
    for kind in (*new, *old):
        yield compare(kind(), count, kind in new)


def _diffusion(count: int) -> Iterator[Row]:
    model, data = diffusion.DriftDiffusion(), diffusion.participants(count, _SEED)
    start = time.process_time()
    fit = torchflimo.batch_infer(model, data, units=True)
    yield {
        "Participants": count,
        "Seconds each": (time.process_time() - start) / count,
        "Coverage": _coverage(fit, torch.tensor(model.truth)),
    }


def _trial(count: int) -> Iterator[Row]:
    """Without a likelihood, the measure is the error under each model's own summaries."""
    for name in trial.NAMES:
        try:
            case = trial.load(name)
        except trial.MissingDataError:
            continue
        yield against_own_summaries(case, count)


def against_own_summaries(case: trial.Case, count: int) -> Row:
    truth, data = case.simulate(count)
    twins, errors = case.twins(truth), []
    options = {"context": case.batch_context(count), **case.options}
    for summary in (None, "auto"):
        fit = torchflimo.batch_infer(case.model, data, summary=summary, **options)
        gaps = (twins - fit.estimate[:, None]).norm(dim=-1).nan_to_num()
        nearest = twins[torch.arange(count), gaps.argmin(1)]
        errors.append(_rmse(fit.estimate - nearest))
    return {
        "Model": case.name,
        "Detected": fit.settings["structure"],
        "Error over own summaries'": f"{(errors[1] / errors[0]).max():.2f}",
        "Coverage": _coverage(fit, nearest),
    }


def _rmse(errors: Tensor) -> Tensor:
    """(D, p) -> (p,), over the data sets that have an estimate."""
    return errors.square().nanmean(0).sqrt()


def _coverage(fit: torchflimo.Fit, truth: Tensor) -> str:
    return f"{Recovery(fit, truth).coverage().min():.1%}"


def _milliseconds(fit: Callable[[Tensor], Any], data: Tensor) -> int:
    """Of processor time for each data set, with the kernels compiled by an earlier call."""
    start = time.process_time()
    fit(data)
    return round(1000 * (time.process_time() - start) / len(data))


PARTS: dict[str, Callable[[int], Iterator[Row]]] = {
    "datasets": partial(_cases, datasets.CASES, held_out.DATASETS),
    "units": partial(_cases, units.CASES, held_out.UNITS),
    "diffusion": _diffusion,
    "trial": _trial,
}
_QUICK_PARTS = ("datasets", "units")
