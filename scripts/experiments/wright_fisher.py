"""Wright-Fisher against the exact likelihood: the paper's protocols, the default, real series."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from references import wright_fisher as exact
from report import Report
from scipy import stats
from torch import Tensor
from torchflimo.simulators import WrightFisher, genome_scan

import torchflimo

TIMES = tuple(range(0, 46, 5))
X0, SAMPLED_SHARE = 0.2, 0.3
# (model, n_sim): the most data sets it fits. The paper has 100 throughout.
PROTOCOLS = {
    ("binomial", 10): 100,
    ("binomial", 200): 100,
    ("beta-spikes", 10): 100,
    ("beta-spikes", 200): 25,
    ("gaussian", 10): 1000,
    ("gaussian", 200): 100,
}
SWEEP = (10, 20, 50, 100, 200, 500, 1000)
N_COMPARED = 300
# File: ne, and the exact likelihood's estimate and 95% interval, from an independent program.
REAL_SERIES = {
    "moth_medionigra": (1000, -0.109, -0.217, 0.003),
    "lct_rs4988235": (10_000, 0.080, 0.057, 0.105),
    "horse_asip": (5000, 0.0012, -0.0011, 0.0035),
    "horse_mc1r": (5000, 0.0020, -0.0007, 0.0053),
}


class Scenario(NamedTuple):
    ne: int
    s: float
    grid: tuple[float, float, int]  # of the exact likelihood
    correlations: tuple[float, ...]  # the paper's, for each of the protocols
    differences: tuple[float, ...]  # its median differences from the exact estimate, in 0.001


SCENARIOS = (
    Scenario(
        *(1000, 0.1, (-0.05, 0.25, 11)),
        *((0.85, 0.87, 0.82, 0.88, 0.84, 0.87), (2.5, 0.45, 0.22, 1.5, 8.8, 1.3)),
    ),
    Scenario(
        *(100, 0.1, (-0.99, 1.0, 41)),
        *((0.89, 0.91, 0.93, 0.93, 0.88, 0.94), (11, 11, 9.6, 14, 16, 16)),
    ),
    Scenario(
        *(1000, 0.01, (-0.15, 0.15, 11)),
        *((0.86, 0.89, 0.85, 0.89, 0.88, 0.90), (3.2, 2.5, -0.5, 2.8, 0.43, 0.95)),
    ),
    Scenario(
        *(1000, 1.0, (0.5, 1.7, 11)),
        *((0.75, 0.72, 0.65, 0.69, 0.64, 0.69), (-21, -15, -30, -18, -25, -22)),
    ),
)


@dataclass(frozen=True)
class Study:
    """Data sets from the reference simulator, with their exact and default estimates."""

    scenario: Scenario
    counts: np.ndarray  # (D, n_times)
    sizes: np.ndarray  # (D, n_times)
    best: np.ndarray  # (D, 3) the exact estimate and its interval
    fit: torchflimo.Fit

    @property
    def label(self) -> str:
        return f"Ne {self.scenario.ne:,}, s {self.scenario.s:g}"

    @property
    def default(self) -> np.ndarray:
        return self.fit.estimate[:, 0].numpy()


def run(report: Report) -> None:
    with warnings.catch_warnings():  # the tables count the failures
        warnings.filterwarnings("ignore", ".* failed with ")
        if report.quick:
            studies = [_study(SCENARIOS[1], 6, 1)]
        else:
            studies = [
                _study(each, 1000 if each.s == 0.1 else N_COMPARED, seed)
                for seed, each in enumerate(SCENARIOS)
            ]
        report.table("wright-fisher-default", [_accuracy(study) for study in studies])
        drawing = {"n_samples": 4, "n_starts": 1} if report.quick else {"n_samples": 200}
        report.table("wright-fisher-coverage", [_coverage(each, drawing) for each in studies[:2]])
        if not report.quick and (folder := os.environ.get("TORCHFLIMO_DATA")):
            report.table("wright-fisher-real", [_real(Path(folder), name) for name in REAL_SERIES])
        _compare_protocols(report, studies)
        _sweep(report)


def fit_as_in_paper(
    counts: np.ndarray, ne: int, model: str, n_sim: int, **options: Any
) -> torchflimo.Fit:
    size = SAMPLED_SHARE * ne

    def frequencies(y: Tensor) -> Tensor:
        return y / size

    return torchflimo.batch_infer(
        WrightFisher(ne, TIMES, model=model, start="observed"),
        counts,
        context={"sizes": np.full(counts.shape, size)},
        summary=frequencies,
        reduce="median",
        distance="absolute",
        penalty=lambda theta: 0.01 * theta[:, 0].abs(),
        n_sim=n_sim,
        scheme="independent",
        bounds={"s": (-0.99, 2.0)},
        init=[0.0],
        xtol=1e-3,
        uncertainty=False,
        **options,
    )


def _study(scenario: Scenario, n_datasets: int, seed: int) -> Study:
    ne = scenario.ne
    sizes = np.full((n_datasets, len(TIMES)), SAMPLED_SHARE * ne)
    counts = exact.simulate(np.random.default_rng(seed), scenario.s, X0, ne, TIMES, sizes)
    best = exact.estimate(np.linspace(*scenario.grid), counts, sizes, ne, TIMES)
    fit = torchflimo.batch_infer(WrightFisher(ne, TIMES), counts, context={"sizes": sizes})
    return Study(scenario, counts, sizes, best, fit)


def _accuracy(study: Study) -> dict[str, object]:
    solved = np.isfinite(study.default[:N_COMPARED])
    both = np.stack([study.default, study.best[:, 0]])[:, :N_COMPARED][:, solved]
    errors = np.abs(both - study.scenario.s)
    ours, best = np.sqrt((errors**2).mean(1))
    return {
        "Scenario": study.label,
        "Solved": f"{solved.sum()} of {len(solved)}",
        "Paper's best correlation": max(study.scenario.correlations),
        "Our correlation": f"{np.corrcoef(both)[0, 1]:.4f}",
        "RMS error": ours,
        "Exact estimate's": best,
        "Ratio": f"{ours / best:.2f}",
        "Ratio of median errors": f"{np.median(errors[0]) / np.median(errors[1]):.2f}",
    }


def _coverage(study: Study, drawing: dict[str, Any]) -> dict[str, object]:
    ne, s = study.scenario[:2]
    context = {"sizes": study.sizes[:N_COMPARED]}
    draws = torchflimo.batch_sample(
        WrightFisher(ne, TIMES), study.counts[:N_COMPARED], context=context, **drawing
    )
    intervals = {
        "`batch_infer`": study.fit.interval()[:, 0].numpy(),
        "`batch_sample`": draws.interval()[:, 0].numpy(),
        "`genome_scan`": genome_scan(study.counts, study.sizes, TIMES, ne=ne).interval(),
        "Exact likelihood ratio": study.best[:, 1:],
    }
    return {"Ne": ne} | {
        name: f"{((ends[:, 0] <= s) & (s <= ends[:, 1])).mean():.1%} of {len(ends):,} "
        f"({np.nanmedian(np.diff(ends)):.3f})"
        for name, ends in intervals.items()
    }


def _real(folder: Path, name: str) -> dict[str, object]:
    ne, *reference = REAL_SERIES[name]
    series = pd.read_csv(folder / "wright_fisher" / f"{name}.csv")
    model = WrightFisher(ne, series["generation"])
    form = "{:.3f} [{:.3f}, {:.3f}]" if abs(reference[0]) > 0.01 else "{:.4f} [{:.4f}, {:.4f}]"
    row = {"Series": name.replace("_", " "), "Ne": ne, "Exact": form.format(*reference)}
    for title, refine in (("Default", None), ("refine=False", False)):
        fit = torchflimo.infer(
            model, series["count"], context={"sizes": series["n"]}, refine=refine
        )
        cell = form.format(float(fit.estimate[0]), *fit.interval()[0].tolist())
        row[title] = cell + ", doubtful" * bool(fit.doubtful)
    return row


def _compare_protocols(report: Report, studies: list[Study]) -> None:
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    rows = []
    for study, axes in zip(studies, figure.subplots(1, len(SCENARIOS)), strict=False):
        scenario, best = study.scenario, study.best[:100, 0]
        papers = zip(PROTOCOLS.items(), scenario.correlations, scenario.differences, strict=True)
        for ((model, n_sim), n_datasets), correlation, difference in papers:
            if report.quick and (model, n_sim) != ("gaussian", 10):
                continue
            fit = fit_as_in_paper(study.counts[:n_datasets], scenario.ne, model, n_sim)
            found = fit.estimate[:, 0].numpy()
            paper = f"{correlation:.2f}", f"{difference:g}"
            rows.append(_agreement(study, f"{model}, {n_sim}", found, *paper))
        rows.append(_agreement(study, "**default**", study.default[:100], "", ""))
        axes.axline((scenario.s, scenario.s), slope=1, color="grey", lw=0.8)
        axes.plot(best, found, "x", ms=4, label="paper's protocol")
        axes.plot(best, study.default[:100], "k.", ms=3, label="default")
        axes.set(title=study.label, xlabel="exact estimate of s")
    figure.axes[0].set_ylabel("flimo estimate of s")
    figure.axes[0].legend()
    report.table("wright-fisher-protocols", rows)
    report.figure("wright-fisher", figure)


def _agreement(
    study: Study, form: str, found: np.ndarray, paper_correlation: str, paper_difference: str
) -> dict[str, object]:
    """With bootstrap intervals, since a few lost alleles can dominate a correlation."""
    solved = np.isfinite(found)
    pair = found[solved], study.best[: len(found), 0][solved]
    rows = np.random.default_rng(0).integers(solved.sum(), size=(2000, solved.sum()))
    resampled = [each[rows] for each in pair]
    low, high = np.nanquantile(stats.pearsonr(*resampled, axis=1).statistic, [0.025, 0.975])
    least, most = 1e3 * np.quantile(np.median(np.subtract(*resampled), 1), [0.025, 0.975])
    return {
        "Scenario": study.label,
        "Form, n_sim": form,
        "Solved": f"{solved.sum()} of {len(solved)}",
        "Correlation: paper": paper_correlation,
        "ours": f"{np.corrcoef(pair)[0, 1]:.3f} [{low:.2f}, {high:.2f}]",
        "1000 x median difference: paper": paper_difference,
        "ours ": f"{1e3 * np.median(np.subtract(*pair)):.1f} [{least:.1f}, {most:.1f}]",
    }


def _sweep(report: Report) -> None:
    """One data set, fitted again and again with other uniforms."""
    ne, n_restarts, n_sims = (100, 3, SWEEP[:1]) if report.quick else (10_000, 100, SWEEP)
    sizes = np.full((1, len(TIMES)), SAMPLED_SHARE * ne)
    counts = exact.simulate(np.random.default_rng(len(SCENARIOS)), 0.1, X0, ne, TIMES, sizes)
    best = exact.estimate(np.linspace(0.06, 0.14, 5), counts, sizes, ne, TIMES)[0, 0]
    options: dict[str, Any] = {"context": {"sizes": sizes}, "uncertainty": False}
    fits = {
        "paper's protocol": [
            fit_as_in_paper(counts, ne, "gaussian", n_sim, n_restarts=n_restarts)
            for n_sim in n_sims
        ],
        "default": [
            torchflimo.batch_infer(
                WrightFisher(ne, TIMES), counts, n_sim=n_sim, n_restarts=n_restarts, **options
            )
            for n_sim in n_sims
        ],
    }
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    centre, spread = figure.subplots(1, 2, subplot_kw={"xscale": "log", "xlabel": "n_sim"})
    centre.axhline(best, color="grey", ls=":", label="exact estimate")
    paper = 0.01 / np.sqrt(n_sims)
    spread.plot(n_sims, paper, color="grey", ls=":", label="paper: 0.01 / sqrt(n_sim)")
    columns = {"n_sim": list(n_sims), "Deviation: paper": [f"{each:.1e}" for each in paper]}
    shifts = {}
    for (name, each), style in zip(fits.items(), ("x-", "k.-"), strict=True):
        s = np.stack([fit.theta[0, :, 0].numpy() for fit in each])  # (n_sims, n_restarts)
        mean, deviation = s.mean(1), s.std(1, ddof=1)
        centre.errorbar(n_sims, mean, deviation, fmt=style, label=name)
        spread.plot(n_sims, deviation, style)
        columns[f"ours, {name}"] = [f"{value:.1e}" for value in deviation]
        shifts[f"Mean over exact: {name}"] = [f"{value / best - 1:+.1%}" for value in mean]
    centre.set_ylabel("s: mean and standard deviation")
    spread.set(ylabel="standard deviation of s", yscale="log")
    centre.legend(loc="center right")
    spread.legend()
    report.table("wright-fisher-sweep", pd.DataFrame(columns | shifts).to_dict("records"))
    report.figure("wright-fisher-sweep", figure)
