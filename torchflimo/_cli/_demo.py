"""torchflimo demo: a bundled model on real data, then a plain function on many data sets."""

import inspect
import time
from pathlib import Path

import numpy as np

from .. import Simulator, batch_infer, diagnostics, infer, infer_population, model, simulate
from ..simulators import GAndK
from ._outputs import check_outputs, save_plot, use_file_backend

_PLOT = Path("torchflimo-demo.png")
N_DATASETS, _N_TOWNS = 100, 40
_TRUTH = {"beta": 1.0, "gamma": 0.4}
_SPREAD = 0.2  # of the logarithm of beta, among towns


def epidemic(beta: float, gamma: float, rng: np.random.Generator) -> list[int]:
    """How many of 1000 people are ill on each of 14 days, after 20 first cases."""
    healthy, ill, days = 980, 20, []
    for _ in range(14):
        caught = rng.binomial(healthy, 1 - np.exp(-beta * ill / 1000))
        healthy, ill = healthy - caught, ill + caught - rng.binomial(ill, 1 - np.exp(-gamma))
        days.append(ill)
    return days


def run_demo() -> int:
    use_file_backend()
    check_outputs({"--plot": _PLOT})
    _fit_share_returns()
    simulator = model(epidemic, {"beta": (0.1, 3.0), "gamma": (0.05, 1.5)})
    _fit_epidemics(simulator)
    _pool_towns(simulator)
    return 0


def _fit_share_returns() -> None:
    from matplotlib import cbook

    from .. import plot

    with np.load(str(cbook.get_sample_data("goog.npz", asfileobj=False))) as archive:
        prices = archive["price_data"]
    returns = np.diff(np.log(prices["adj_close"]))
    first, last = prices["date"][[0, -1]]
    print(f"1. Real data: the g-and-k distribution of Google's {len(returns):,} daily log returns,")
    print(f"{first} to {last}, with location A, scale B, skewness g and tail weight k.\n")
    fit = infer(GAndK(len(returns)), returns)
    print(fit, end="\n\n")

    summaries = diagnostics.misfit(fit).drop("all")
    worst = int(summaries["residual"].abs().idxmax())
    observed, simulated = summaries.loc[worst, ["observed", "simulated"]]
    print(
        "The fit worked, and the misfit is a finding about the shares: their best days are more\n"
        f"extreme than this distribution allows. Summary {worst} is a return that "
        f"{(returns >= observed).sum()} days reached.\n"
        f"It is {observed:.3f} in the data, and {simulated:.3f} in the fitted model.",
        flush=True,
    )
    axes = plot.fit(fit)
    axes.set(xlabel="daily log return", ylabel="days")
    save_plot(axes, _PLOT)


def _fit_epidemics(simulator: Simulator) -> None:
    print(f"\n2. An ordinary function, with no summaries given:\n\n{inspect.getsource(epidemic)}")
    truth = " and ".join(f"{name} = {value}" for name, value in _TRUTH.items())
    print(f"Fitting {N_DATASETS:,} epidemics simulated at {truth}.\n", flush=True)
    data = simulate(simulator, _TRUTH, N_DATASETS)
    started = time.perf_counter()
    fits = batch_infer(simulator, data)
    seconds = time.perf_counter() - started
    covered = float(diagnostics.Recovery(fits, _TRUTH).to_frame()["coverage"].mean())
    print(fits, end="\n\n")
    print(f"Summaries were chosen for a {fits.settings['structure']}.")
    print(f"{covered:.1%} of the 95% intervals hold the true value.")
    print(f"That took {seconds:.1f} s with default settings, compiling included.")


def _pool_towns(simulator: Simulator) -> None:
    print(f"\n3. A study of {_N_TOWNS} towns with one gamma, and a beta each.")
    print(f"The betas' logarithms were drawn with a standard deviation of {_SPREAD}.\n", flush=True)
    betas = np.random.default_rng(0).lognormal(np.log(_TRUTH["beta"]), _SPREAD, _N_TOWNS)
    outbreaks = simulate(simulator, np.stack([betas, np.full(_N_TOWNS, _TRUTH["gamma"])], 1))
    print(infer_population(simulator, outbreaks, shared=["gamma"]))
