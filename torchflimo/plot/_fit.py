"""The observed data among data sets simulated from the fitted model."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from .._draws import check_count, resolve_seed
from .._inference import Draws, Fit
from .._inference._result import Result, check_level
from .._inference._tables import failures
from ..diagnostics._source import ignores_order, job_of, on_device, replicate, replicate_keys
from ._canvas import (
    ACCENT,
    INK,
    PALE,
    array,
    legend,
    one_axes,
    one_dataset,
    remark,
    require,
    whole_ticks,
)

_KINDS = ("sample", "series", "frequencies", "summaries")
_MOST_MARKERS = 120


@torch.no_grad()
def fit(
    result: Fit | Draws,
    kind: str | None = None,
    *,
    x: Any = None,
    sizes: Any = None,
    level: float = 0.95,
    n_datasets: int = 400,
    seed: int | None = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot one data set over the median and the pointwise range of data simulated from its fit.

    Args:
        result: a fit, simulated at its estimate, or draws, simulated at each in turn.
        kind: "sample" (a histogram; the default if the summaries ignore the data's order),
            "frequencies" (counts over `sizes`; the default if there are sizes), "series" (values
            in order), or "summaries" (in standard deviations; the default unless data are 1-D).
        x: (n_obs,) the times or covariate of a series; by default the simulator's `times`.
        sizes: (n_obs,) sample sizes; by default the context's "sizes".
        level: the share of simulations inside the band.
        n_datasets: how many to simulate.
    """
    require(result, Result, "infer or sample")
    result = one_dataset(result)
    check_level(level)
    check_count("n_datasets", n_datasets, 2)
    if kind is not None and kind not in _KINDS:
        raise ValueError(f"There is no kind {kind!r}. Choose one of {_KINDS}.")
    engine, inputs = job_of(result).engine, on_device(job_of(result))
    data, context = inputs.data, engine.model.full_context(inputs.data, inputs.context)
    if sizes is None and "sizes" in context and context["sizes"].shape in (data.shape, (1,)):
        sizes = context["sizes"][0]
    if kind is None and data.ndim != 2:
        kind = "summaries"
    elif kind is None and sizes is not None:
        kind = "frequencies"
    elif kind is None:
        kind = "sample" if x is None and ignores_order(engine, inputs) else "series"
    if kind == "frequencies" and sizes is None:
        raise ValueError("Frequencies need the sample sizes. Pass sizes=, one for each count.")

    if isinstance(result, Draws):
        theta = result.resample(n_datasets, seed=seed)
    else:
        theta = result.estimate.expand(n_datasets, -1)
    simulated = data[:0]
    repeated = {name: value.expand(n_datasets, *value.shape[1:]) for name, value in context.items()}
    if fitted := bool(theta.isfinite().all()):
        position = torch.full((1,), inputs.offset, device=data.device)
        keys = replicate_keys(resolve_seed(seed), position, n_datasets)[0]
        simulated = replicate(engine, theta, repeated, keys)
    if kind == "summaries":
        data = engine.model.observe(data, context)
        simulated = engine.model.observe(simulated, repeated) if fitted else data[:0]
    observed = array(data).ravel()
    others = array(simulated).reshape(-1, len(observed))
    if kind in ("series", "frequencies"):
        x, x_label = _positions(x, engine.simulator, len(observed))

    ax = one_axes(ax)
    if kind == "sample":
        _sample(ax, observed, others, level)
    elif kind == "summaries":
        _summaries(ax, observed, others, level)
    else:
        divisor = np.broadcast_to(array(sizes), observed.shape) if kind == "frequencies" else 1.0
        divisor = np.where(divisor > 0, divisor, np.nan)
        _series(ax, x, observed / divisor, others / divisor, level, joined=x_label != "x")
        ax.set(xlabel=x_label, ylabel="frequency in the sample" if kind != "series" else "value")
    if not fitted:
        remark(ax, "no fit: " + failures(result.status, "inference")[0].split(":")[0])
    legend(ax)
    return ax


def _positions(x: Any, simulator: Any, n_obs: int) -> tuple[np.ndarray, str]:
    """Where the observations stand (n_obs,), and what to call that."""
    if x is not None:
        if (x := array(x)).shape != (n_obs,):
            raise ValueError(f"x has shape {x.shape}, but there are {n_obs} observations.")
        return x, "x"
    times = getattr(simulator, "times", None)
    if isinstance(times, list | tuple | range | np.ndarray | torch.Tensor) and len(times) == n_obs:
        return array(times), "time"
    return np.arange(1.0, n_obs + 1), "observation"


def _band(values: np.ndarray, level: float) -> np.ndarray:
    """The lower end, median and upper end (3, n) of the finite ones among values (N, n)."""
    values = np.where(np.isfinite(values), values, np.nan)
    band, known = np.full((3, values.shape[1]), np.nan), np.isfinite(values).any(0)
    if known.any():
        band[:, known] = np.nanquantile(
            values[:, known], [0.5 - level / 2, 0.5, 0.5 + level / 2], 0
        )
    return band


def _series(
    ax: Axes, x: np.ndarray, observed: np.ndarray, others: np.ndarray, level: float, joined: bool
) -> None:
    order = np.argsort(x, kind="stable")
    lower, median, upper = _band(others, level)[:, order]
    x, observed = x[order], observed[order]
    if (known := np.isfinite(median)).any():
        label = f"{level:.0%} of simulations"
        ax.fill_between(x[known], lower[known], upper[known], color=PALE, lw=0, label=label)
        ax.plot(x[known], median[known], color=ACCENT, label="their median")
    seen, few = np.isfinite(observed), len(x) <= _MOST_MARKERS
    style = {"marker": "o" if few or not joined else "", "ms": 3.5 if few else 1.5}
    ax.plot(x[seen], observed[seen], color=INK, lw=0.6 * joined, label="data", **style)
    if joined and (x == x.round()).all():
        whole_ticks(ax.xaxis)


def _sample(ax: Axes, observed: np.ndarray, others: np.ndarray, level: float) -> None:
    others = others[:, np.isfinite(observed)]
    observed = observed[np.isfinite(observed)]
    ax.set(xlabel="value", ylabel="observations")
    if not len(observed):
        return
    edges = bin_edges(observed)
    if len(others):
        counts = np.stack([np.histogram(row[np.isfinite(row)], edges)[0] for row in others])
        lower, median, upper = _band(counts, level)
        label = f"{level:.0%} of simulations"
        ax.stairs(upper, edges, baseline=lower, fill=True, color=PALE, label=label)
        ax.stairs(median, edges, baseline=None, color=ACCENT, lw=1.5, label="their median")
    counts = np.histogram(observed, edges)[0]
    ax.plot((edges[1:] + edges[:-1]) / 2, counts, "o", color=INK, ms=3.5, label="data")
    whole_ticks(ax.yaxis)
    if hidden := len(observed) - counts.sum():
        remark(ax, f"{hidden:,} of {len(observed):,} values lie off the axis")


def bin_edges(values: np.ndarray) -> np.ndarray:
    """Bins for finite values, without the far tails. Whole numbers are shared out evenly."""
    first, low, high, last = np.quantile(values, [0.02, 0.25, 0.75, 0.98])
    reach = 4 * (high - low) if high > low else np.inf
    inside = values[(values >= min(first, low - reach)) & (values <= max(last, high + reach))]
    start, stop = inside.min(), inside.max()
    count = int(np.clip(1.2 * np.sqrt(len(values)), 5, 40))
    if (values == values.round()).all():
        width = np.ceil((stop - start + 1) / count)
        return start - 0.5 + width * np.arange(np.ceil((stop - start + 1) / width) + 1)
    if stop - start <= 1e-12 * abs(stop):
        return start + 0.01 * abs(start) * np.array([-1.5, -0.5, 0.5, 1.5])
    return np.linspace(start, stop, count + 1)


def _summaries(ax: Axes, observed: np.ndarray, others: np.ndarray, level: float) -> None:
    x, others = np.arange(len(observed)), others[np.isfinite(others).all(1)]
    ax.set(xlabel="summary", ylabel="value", xlim=(-0.7, len(x) - 0.3))
    if len(others) > 1:
        centre, spread = np.median(others, 0), others.std(0)
        spread = np.where(spread > 0, spread, 1.0)
        observed = (observed - centre) / spread
        lower, _, upper = _band((others - centre) / spread, level)
        ax.bar(x, upper - lower, 0.7, lower, color=PALE, label=f"{level:.0%} of simulations")
        ax.axhline(0.0, color=ACCENT, label="their median")
        ax.set_ylabel("standard deviations from the median")
        ax.use_sticky_edges = False
    ax.plot(x, observed, "o", color=INK, ms=4, label="data")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
