"""torchflimo demo: one real data set, then many simulated ones."""

import time
from pathlib import Path

import numpy as np

from .. import batch_infer, infer, simulate
from ..simulators import GAndK
from ._outputs import check_outputs, save_plot, use_file_backend

_PLOT = Path("torchflimo-demo.png")
N_DATASETS = 10_000


def run_demo() -> int:
    use_file_backend()
    from matplotlib import cbook

    from .. import plot

    check_outputs({"--plot": _PLOT})
    with np.load(str(cbook.get_sample_data("goog.npz", asfileobj=False))) as archive:
        prices = archive["price_data"]
    returns = np.diff(np.log(prices["adj_close"]))
    first, last = prices["date"][[0, -1]]
    print(f"The g-and-k distribution of Google's {len(returns):,} daily log returns,")
    print(f"{first} to {last}: location A, scale B, skewness g and tail weight k.\n")
    model = GAndK(len(returns))
    fit = infer(model, returns)
    print(fit, end="\n\n", flush=True)
    axes = plot.fit(fit)
    axes.set(xlabel="daily log return", ylabel="days")
    save_plot(axes, _PLOT)

    print(f"\nNow {N_DATASETS:,} data sets, simulated at that estimate.\n", flush=True)
    data = simulate(model, fit.estimate, N_DATASETS)
    started = time.perf_counter()
    fits = batch_infer(model, data)
    seconds = time.perf_counter() - started
    lower, upper = fits.interval().unbind(-1)
    covered = ((lower <= fit.estimate) & (fit.estimate <= upper)).double().mean().item()
    print(fits, end="\n\n")
    print(f"{covered:.1%} of the 95% intervals hold the true value.")
    print(f"{seconds:.1f} s: {N_DATASETS / seconds:,.0f} fits a second, with standard errors.")
    return 0
