"""torchflimo demo: a bundled model on real data, then a plain simulator on many data sets."""

import inspect
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .. import Simulator, batch_infer, diagnostics, infer, quantiles, simulate
from ..simulators import GAndK
from ._outputs import check_outputs, save_plot, use_file_backend

_PLOT = Path("torchflimo-demo.png")
N_DATASETS = 2000
_TRUTH = {"beta": 1.0, "gamma": 0.4}


class Epidemic(Simulator):
    """How many of 1000 people are ill on each of 14 days, after 20 first cases."""

    bounds = {"beta": (0.1, 3.0), "gamma": (0.05, 1.5)}  # noqa: RUF012
    n_draw = 28

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        beta, gamma = theta[:, :, None].unbind(1)
        ill = torch.full_like(R[..., 0], 20)
        healthy, days = 1000 - ill, []
        for day in range(14):
            caught = quantiles.binomial(R[..., day], healthy, 1 - torch.exp(-beta * ill / 1000))
            cured = quantiles.binomial(R[..., 14 + day], ill, 1 - torch.exp(-gamma))
            healthy, ill = healthy - caught, ill + caught - cured
            days.append(ill)
        return torch.stack(days, -1)

    def summary(self, y: Tensor) -> Tensor:
        return y[..., 1::2].sqrt()


def run_demo() -> int:
    use_file_backend()
    check_outputs({"--plot": _PLOT})
    _fit_share_returns()
    _fit_epidemics()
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
    model = GAndK(len(returns))
    fit = infer(model, returns)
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


def _fit_epidemics() -> None:
    print("\n2. A model as you would write it, with exact binomial counts:\n")
    print(*(line.split("  # ")[0] for line in inspect.getsource(Epidemic).splitlines()), sep="\n")
    truth = " and ".join(f"{name} = {value}" for name, value in _TRUTH.items())
    print(f"\nFitting {N_DATASETS:,} epidemics simulated at {truth}.\n", flush=True)
    data = simulate(Epidemic(), _TRUTH, N_DATASETS)
    started = time.perf_counter()
    fits = batch_infer(Epidemic(), data)
    seconds = time.perf_counter() - started
    covered = float(diagnostics.Recovery(fits, _TRUTH).to_frame()["coverage"].mean())
    print(fits, end="\n\n")
    print(f"{covered:.1%} of the 95% intervals hold the true value.")
    print(
        f"{seconds:.1f} s with default settings, compiling included: "
        f"{N_DATASETS / seconds:,.0f} fits a second, with standard errors."
    )
