"""Studies of many data sets: against exact answers, on real data, and on the wrong population."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas
from references import mixed_models
from report import Report, show_progress

import torchflimo

from .models import AUTOMATIC, COUNTS, DRUG, EPIDEMICS, GROUPS, RESPONSES, Case, Deviates, Study

_CASES = (GROUPS, COUNTS, RESPONSES, DRUG, EPIDEMICS)
_N_STUDIES, _N_SEEDS = 200, 5
_N_AUTOMATIC, _N_OF_A_SHAPE = 50, 100  # studies; automatic summaries take seconds for each
_N_IN_A_SHAPE = 100  # data sets


def _with_outliers(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.standard_normal(count) + 8.0 * (np.arange(count) < 3)


# Each has the mean 0 and the standard deviation 1, the outliers apart.
_SHAPES: dict[str, Deviates | None] = {
    "normal": None,
    "skewed (gamma with shape 2)": lambda rng, count: (rng.gamma(2.0, size=count) - 2) / 2**0.5,
    "heavy-tailed (t with 4 degrees)": lambda rng, count: rng.standard_t(4, count) / 2**0.5,
    "three outliers, at 8 sd": _with_outliers,
}


def run(report: Report) -> None:
    if report.quick:
        rows, sizes = accuracy(COUNTS, 2, 12), (1, 12)
    else:
        rows = [row for case in _CASES for row in accuracy(case, _N_STUDIES)]
        rows, sizes = rows + accuracy(AUTOMATIC, _N_AUTOMATIC), (_N_OF_A_SHAPE, _N_IN_A_SHAPE)
    report.table("population-accuracy", rows)
    report.table("population-shapes", [wrong_shape(title, *sizes) for title in _SHAPES])
    if not report.quick and (folder := os.environ.get("TORCHFLIMO_DATA")):
        report.table("population-theophylline", theophylline(Path(folder)))


def accuracy(case: Case, n_studies: int, n_datasets: int | None = None) -> list[dict[str, object]]:
    """A row for each unknown, and one for the data sets' own intervals."""
    truth = np.array(list(case.truth.values()))
    estimates, exact, covered, own, doubtful = [], [], [], [], []
    for seed in range(n_studies):
        study = case.study(seed, n_datasets)
        fit = _quiet_fit(case, study, seed)
        estimates.append(_on_scales(fit, fit.estimate.numpy()))
        covered.append(_holds(fit.interval().numpy(), truth))
        first = next(name for name in fit.each.names if f"sd({name})" in fit.names)
        own.append(_holds(fit.each.interval()[:, fit.each.names.index(first)].numpy(), study.own))
        doubtful.append(bool(fit.doubtful))
        if study.exact is not None:
            exact.append(study.exact())
    errors = np.array(estimates) - _on_scales(fit, truth)
    reference = np.std(exact if exact else errors, 0, ddof=1)
    rows: list[dict[str, object]] = [
        {
            "Study": f"{case.title} ({len(fit.each)} data sets)" * (at == 0),
            "Unknown": f"`{name}`",
            "SD over exact": f"{errors[:, at].std(ddof=1) / reference[at]:.2f}" * bool(exact),
            "Bias in SDs": f"{errors[:, at].mean() / reference[at]:+.2f}",
            "95% intervals cover": f"{np.mean(covered, 0)[at]:.1%}",
            "Doubtful": f"{np.mean(doubtful):.1%}" * (at == 0),
        }
        for at, name in enumerate(fit.names)
    ]
    rows.append({"Unknown": f"each `{first}`", "95% intervals cover": f"{np.mean(own):.1%}"})
    for row in rows:
        show_progress(row)
    return rows


def wrong_shape(title: str, n_studies: int, n_datasets: int) -> dict[str, object]:
    """The four values for each mean, with means from another distribution."""
    fits = [
        _quiet_fit(GROUPS, GROUPS.study(seed, n_datasets, _SHAPES[title]), seed)
        for seed in range(n_studies)
    ]
    truth = np.array(list(GROUPS.truth.values()))
    estimates = np.mean([fit.estimate.numpy() for fit in fits], 0)
    covered = np.mean([_holds(fit.interval().numpy(), truth) for fit in fits], 0)
    row: dict[str, object] = {"Population": title}
    for at, (name, value) in enumerate(GROUPS.truth.items()):
        row[f"`{name}` = {value:g}"] = f"{estimates[at]:.2f}, {covered[at]:.0%}"
    for column, words in (("Called not normal", "not normal"), ("Outliers named", "Outlying")):
        row[column] = f"{np.mean([words in repr(fit) for fit in fits]):.0%}"
    show_progress(row)
    return row


def theophylline(folder: Path) -> list[dict[str, object]]:
    """The twelve subjects of Boeckmann, Sheiner and Beal (1994), with several seeds."""
    table = pandas.read_csv(folder / "pharmacology" / "theophylline.csv")
    y, time, dose = (np.array(table[name]).reshape(12, -1) for name in ("conc", "Time", "Dose"))
    context = {"dose": dose[:, 0], "time": time}
    fits = [
        torchflimo.infer_population(DRUG.simulator, y, context=context, seed=seed, **DRUG.options)
        for seed in range(_N_SEEDS)
    ]
    exact = mixed_models.drug(y, **context)
    found = np.array([_on_scales(fit, fit.estimate.numpy()) for fit in fits])
    rows: list[dict[str, object]] = [
        {"": "Exact likelihood"},
        {"": f"Lowest of {_N_SEEDS} seeds"},
        {"": "Highest"},
        {"": "Standard error, on average"},
    ]
    errors = np.mean([_errors_on_scales(fit) for fit in fits], 0)
    for row, values in zip(rows, (exact, found.min(0), found.max(0), errors), strict=True):
        for name, value in zip(fits[0].names, values, strict=True):
            row[f"`{name}`" if name.startswith("sd(") else f"log `{name}`"] = f"{value:.3f}"
    return rows


def _quiet_fit(case: Case, study: Study, seed: int) -> torchflimo.Population:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a fit that warns is doubtful, and is counted as such
        return case.fit(study, seed=seed)


def _logged(fit: torchflimo.Population) -> np.ndarray:
    return np.array([fit.each.scales.get(name) == "log" for name in fit.names])


def _on_scales(fit: torchflimo.Population, values: np.ndarray) -> np.ndarray:
    return np.log(values, where=_logged(fit), out=values.copy())


def _errors_on_scales(fit: torchflimo.Population) -> np.ndarray:
    return fit.stderr.numpy() / np.where(_logged(fit), fit.estimate.numpy(), 1.0)


def _holds(intervals: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return (intervals[:, 0] <= truth) & (truth <= intervals[:, 1])
