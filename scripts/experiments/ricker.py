"""The paper's seven Ricker scenarios, the model's options, and real series."""

import math
import os
import time
import warnings
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import pandas as pd
import torch
from matplotlib.figure import Figure
from report import Report
from torch import Tensor
from torchflimo.simulators import Ricker

import torchflimo

Truth = tuple[float, float, float]
Row = dict[str, object]

N_STEPS = 50
NAMES = ("r", "sigma", "phi")
GROWTH = math.exp(3.8)
CENTRAL = (GROWTH, 0.3, 10.0)
HIGH_GROWTH = (GROWTH * 2, 0.3, 10.0)
# At n_sim = 100: the medians, the standard deviations and the detected outliers.
PAPER: dict[Truth, tuple[Truth, Truth, int]] = {
    CENTRAL: ((44, 0.30, 10), (8.5, 0.13, 0.56), 0),
    (GROWTH / 2, 0.3, 10): ((21, 0.31, 10), (7.4, 0.14, 23), 12),
    HIGH_GROWTH: ((82, 0.41, 10), (17, 0.20, 0.87), 0),
    (GROWTH, 0.15, 10): ((42, 0.15, 10), (7.6, 0.13, 9.0), 1),
    (GROWTH, 0.6, 10): ((44, 0.54, 9.9), (15, 0.21, 0.91), 0),
    (GROWTH, 0.3, 5): ((42, 0.30, 5.0), (12, 0.19, 21), 5),
    (GROWTH, 0.3, 20): ((44, 0.26, 20), (10, 0.14, 1.4), 0),
}
PAPER_WITH_500 = ((45, 0.27, 10), (8.8, 0.14, 0.58), 0)  # the central scenario
PROTOCOL: dict[str, Any] = {
    "distance": "relative",
    "method": "nelder-mead",
    "n_starts": 20,
    "loss_threshold": 1.0,
    "ftol": 0.02,
    "xtol": 0.02,
    "uncertainty": False,
}
# The file, its column, and the maximum of the exact likelihood.
SERIES = {
    "pomp's example": ("pomp_ricker.csv", "y", (44.86, 0.192, 10.20)),
    "Great tits": ("parus.csv", "pop", (2.32, 0.250, 237.0)),
}


class Study(NamedTuple):
    estimate: Tensor  # (D, 3), failed fits included where they ended somewhere
    stderr: Tensor  # (D, 3)
    failed: int
    seconds: float  # a fit, within its batch


def run(report: Report) -> None:
    size, n_batches = (2, 1) if report.quick else (100, 3)
    scenarios = [CENTRAL] if report.quick else list(PAPER)
    data = {
        truth: torchflimo.simulate(Ricker(N_STEPS), truth, size * n_batches, seed=seed)
        for seed, truth in enumerate(scenarios)
    }
    default = {truth: _fit(Ricker(N_STEPS), y, size) for truth, y in data.items()}
    central = data[CENTRAL][:size]
    report.table("ricker-options", _options(central, report.quick))
    if folder := os.environ.get("TORCHFLIMO_DATA"):
        report.table("ricker-series", _real_series(Path(folder) / "ricker"))

    protocol = {truth: _by_protocol(y[:size], 100, report.quick) for truth, y in data.items()}
    rows = []
    for truth in scenarios:
        rows.append(_row(_label(truth), "paper", *PAPER[truth]))
        rows.append(_our_row("ours, its protocol", truth, protocol[truth]))
        rows.append(_our_row("ours, default", truth, default[truth]) | {"ms per fit": ""})
    report.table("ricker-scenarios", rows)
    report.figure("ricker", _plot({"ours, its protocol": protocol, "ours, default": default}))
    more = _our_row("ours, its protocol", CENTRAL, _by_protocol(central[:50], 500, report.quick))
    report.table("ricker-500", [_row(_label(CENTRAL), "paper", *PAPER_WITH_500), more])
    hardest = CENTRAL if report.quick else HIGH_GROWTH
    helped = _by_protocol(data[hardest][:50], 100, report.quick, start=hardest)
    row = _our_row("its protocol, started at the truth", hardest, helped)
    report.table("ricker-start", [row | {"Truth": _label(hardest)}])


def _fit(model: Ricker, data: Tensor, size: int, **options: Any) -> Study:
    """Fit the series (D, n_steps) in batches of this size, each with its own seed."""
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*See the result's status")  # the tables count these
        fits = [
            torchflimo.batch_infer(model, batch, seed=seed, progress=False, **options)
            for seed, batch in enumerate(data.split(size))
        ]
    return Study(
        torch.cat([fit.theta[:, 0] for fit in fits]),
        torch.cat([fit.stderr for fit in fits]),
        sum(int((~fit.converged).sum()) for fit in fits),
        (time.process_time() - began) / len(data),
    )


def _by_protocol(data: Tensor, n_sim: int, quick: bool, start: Truth | None = None) -> Study:
    model = Ricker(N_STEPS, statistics="paper")
    data = data[(model.summary(data) != 0).all(-1)]  # the relative distance is undefined otherwise
    u = torchflimo.draw_uniforms(len(data), 1, 2, seed=0)[:, 0]
    r, sigma = 10 * 20 ** u[:, 0], 0.1 * 10 ** u[:, 1]
    init = torch.stack([r, sigma, data.mean(-1) / r.log()], -1)
    options = PROTOCOL | ({"max_iter": 3, "n_starts": 1} if quick else {})
    return _fit(model, data, len(data), n_sim=n_sim, init=start or init, **options)


def _label(truth: Truth) -> str:
    return f"{truth[0]:.0f}, {truth[1]:g}, {truth[2]:g}"


def _cells(medians: Any, deviations: Any) -> Row:
    return {
        name: f"{median:.3g} ({deviation:.3g})"
        for name, median, deviation in zip(NAMES, medians, deviations, strict=True)
    }


def _row(scenario: str, source: str, medians: Any, deviations: Any, failed: int) -> Row:
    return {"Truth": scenario, "Fit": source, **_cells(medians, deviations), "Flagged": failed}


def _our_row(source: str, truth: Truth, study: Study) -> Row:
    estimate = study.estimate
    factor = (estimate / estimate.new_tensor(truth))[:, [0, 2]].log().abs().amax(-1).exp()
    return _row("", source, estimate.quantile(0.5, 0), estimate.std(0), study.failed) | {
        "Wild": int((~(factor < 3)).sum()),
        "Series": len(estimate),
        "ms per fit": 1e3 * study.seconds,
    }


def _shares(covered: Tensor) -> str:
    """(D, 3) -> a percentage for each parameter."""
    return ", ".join(f"{100 * share:.0f}" for share in covered.double().mean(0).tolist())


def _covered(truth: Truth, study: Study, level: float) -> Tensor:
    """Whether (D, 3) normal-theory intervals hold the truth. That of a failed fit does not."""
    error = study.estimate - study.estimate.new_tensor(truth)
    return error.abs() <= NormalDist().inv_cdf(0.5 + level / 2) * study.stderr


def _options(data: Tensor, quick: bool) -> list[Row]:
    """What each option does to the estimates of the central scenario's series (D, n_steps)."""
    variants: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "default": ({}, {}),
        "`initial=None`": ({"initial": None}, {}),
        "`relax=True`": ({"relax": True}, {}),
        '`statistics="paper"`': ({"statistics": "paper"}, {}),
        "`dtype=torch.float32`": ({}, {"dtype": torch.float32}),
    }
    rows: list[Row] = []
    seconds: list[float] = []
    for name, (arguments, options) in list(variants.items())[-1 if quick else 0 :]:
        study = _fit(Ricker(N_STEPS, **arguments), data, len(data), **options)
        cells = _cells(study.estimate.quantile(0.5, 0), study.estimate.std(0))
        covered = _shares(_covered(CENTRAL, study, 0.95))
        rows.append({"Call": name, **cells, "Coverage": covered})
        seconds.append(study.seconds)
        rows[-1]["Time over the default's"] = f"{seconds[-1] / seconds[0]:.1f}"
    return rows


def _real_series(folder: Path) -> list[Row]:
    rows: list[Row] = []
    for name, (file, column, reference) in SERIES.items():
        counts = pd.read_csv(folder / file)[column].tolist()
        fit = torchflimo.infer(Ricker(len(counts), initial=None), counts)
        cells = {
            parameter: f"{value:.3g} [{lower:.3g}, {upper:.3g}]"
            for parameter, value, (lower, upper) in zip(
                NAMES, fit.estimate, fit.interval(), strict=True
            )
        }
        rows.append({"Series": name, "Fit": "ours", **cells})
        exact = dict(zip(NAMES, reference, strict=True))
        rows.append({"Series": "", "Fit": "maximum likelihood", **exact})
    return rows


def _plot(results: dict[str, dict[Truth, Study]]) -> Figure:
    figure = Figure(figsize=(10, 7), layout="constrained")
    panels = figure.subplots(3, sharex=True)
    scenarios = list(next(iter(results.values())))
    places = torch.arange(len(scenarios))
    for column, axes in enumerate(panels):
        true = torch.tensor([truth[column] for truth in scenarios])
        medians, deviations = (
            torch.tensor([PAPER[truth][part][column] for truth in scenarios]) / true
            for part in (0, 1)
        )
        axes.errorbar(places - 0.25, medians, deviations, fmt="ks", label="paper")
        for (name, studies), shift, marker in zip(results.items(), (0, 0.25), "^o", strict=True):
            ratios = [study.estimate[:, column] / truth[column] for truth, study in studies.items()]
            centres = [float(ratio.quantile(0.5)) for ratio in ratios]
            spreads = [float(ratio.std()) for ratio in ratios]
            axes.errorbar(places + shift, centres, spreads, fmt=marker, label=name)
        axes.axhline(1, color="grey", ls=":")
        reach = (0.6, 1.2, 0.25)[column]
        axes.set(ylabel=f"{NAMES[column]} over its true value", ylim=(1 - reach, 1 + reach))
    panels[-1].set_xticks(places, [_label(truth) for truth in scenarios])
    panels[-1].set_xlabel("true r, sigma, phi")
    figure.legend(*panels[0].get_legend_handles_labels(), ncols=3, loc="outside upper center")
    return figure
