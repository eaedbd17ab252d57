"""The observed data among data sets simulated from the fitted model."""

from itertools import cycle
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from .._devices import own_torch_state
from .._planning import Engine, Inputs, ignores_order
from .._results import (
    Draws,
    Fit,
    Result,
    check_level,
    chunks,
    job_of,
    plausible_theta,
    replicate,
    require,
    require_data,
)
from .._solvers import Status
from ._canvas import (
    ACCENT,
    INK,
    PALE,
    array,
    legend,
    one_axes,
    one_dataset,
    plain,
    remark,
    whole_ticks,
)

_KINDS = ("sample", "series", "frequencies", "summaries")
_MOST_MARKERS = 120
_MOST_NAMED_SUMMARIES = 30
_N_REPLICATES = 400
_SEED = 0


@own_torch_state()
def fit(
    result: Fit | Draws,
    kind: str | None = None,
    *,
    x: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot one data set over the median and the pointwise range of data simulated from its fit.

    Args:
        result: a fit, simulated at its estimate, or draws, simulated at each in turn.
        kind: "sample" (a histogram; the default if the summaries ignore the data's order),
            "frequencies" (counts over the context's "sizes"; the default if it has them), "series"
            (values in order, along the last axis), or "summaries" (in standard deviations; the
            default for other data with several axes).
        x: (n_obs,) the times or covariate of a series; by default the simulator's `times`.
        level: the share of simulations inside the band.
    """
    require(result, Result, "infer or sample")
    result = one_dataset(result)
    check_level(level)
    if kind is not None and kind not in _KINDS:
        raise ValueError(f"There is no kind {kind!r}. Choose one of {_KINDS}.")
    engine, inputs = job_of(result).engine, next(chunks(job_of(result))).inputs
    if kind not in (None, "summaries"):
        require_data(job_of(result), f"A plot of the kind {kind!r}")
    event, sizes = inputs.data.shape[1:], _sizes(inputs)
    kind = kind or _natural_kind(engine, inputs, x is not None, sizes is not None)
    if kind == "frequencies" and sizes is None:
        raise ValueError("Frequencies need a context 'sizes' with the sample size of each count.")

    theta = plausible_theta(result, _N_REPLICATES, _SEED)
    digest = engine.model.observe if kind == "summaries" else lambda y, _: y.reshape(len(y), -1)
    observed, others = (array(each[0]) for each in replicate(engine, inputs, theta, _SEED, digest))
    others = others if (fitted := bool(theta.isfinite().all())) else others[:0]
    if kind in ("series", "frequencies"):
        x, x_label = _positions(x, engine.simulator, event[-1] if event else 1)

    ax = one_axes(ax)
    if kind == "sample":
        _sample(ax, observed, others, level)
    elif kind == "summaries":
        _summaries(ax, observed, others, level)
        if (names := result.settings.get("summaries")) and len(names) <= _MOST_NAMED_SUMMARIES:
            ax.set_xticks(range(len(names)), [*map(plain, names)], rotation=45, ha="right")
    else:
        divisor = sizes if kind == "frequencies" else 1.0
        lines = ((values / divisor).reshape(-1, len(x)) for values in (observed, others))
        _series(ax, x, *lines, level=level, joined=x_label != "x")
        ax.set(xlabel=x_label, ylabel="value" if kind == "series" else "frequency in the sample")
    if not fitted:
        remark(ax, "no fit: " + Status(int(result.status[0])).name.lower().replace("_", " "))
    legend(ax)
    return ax


def _sizes(inputs: Inputs) -> np.ndarray | None:
    """One for each value of the flattened data, NaN where there is no sample."""
    if "sizes" not in inputs.context:
        return None
    event, sizes = tuple(inputs.data.shape[1:]), array(inputs.context["sizes"][0])
    if sizes.shape != event[len(event) - sizes.ndim :]:
        return None
    return np.broadcast_to(np.where(sizes > 0, sizes, np.nan), event).ravel()


def _natural_kind(engine: Engine, inputs: Inputs, has_x: bool, has_sizes: bool) -> str:
    n_axes = inputs.data.ndim - 1
    if engine.settings.observed:
        return "summaries"
    if has_sizes and n_axes in (1, 2):
        return "frequencies"
    if has_x:
        return "series"
    if n_axes != 1:
        return "summaries"
    sound = engine.observe(inputs).summaries.isfinite().all()
    return "sample" if sound and ignores_order(engine, inputs, staying=inputs.context) else "series"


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
    ax: Axes, x: np.ndarray, observed: np.ndarray, others: np.ndarray, *, level: float, joined: bool
) -> None:
    """Lines (n_lines, n) over the band of all the simulated ones (N, n)."""
    order = np.argsort(x, kind="stable")
    lower, median, upper = _band(others, level)[:, order]
    x, observed = x[order], observed[:, order]
    if (known := np.isfinite(median)).any():
        label = f"{100 * level:g}% of simulations"
        ax.fill_between(x[known], lower[known], upper[known], color=PALE, lw=0, label=label)
        ax.plot(x[known], median[known], color=ACCENT, label="their median")
    few = len(x) <= _MOST_MARKERS
    for index, (line, marker) in enumerate(zip(observed, cycle("os^vD"))):
        seen, marker = np.isfinite(line), marker if few or not joined else ""
        style: dict[str, Any] = {"marker": marker, "ms": 3.5 if few else 1.5, "lw": 0.6 * joined}
        ax.plot(x[seen], line[seen], color=INK, label=None if index else "data", **style)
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
        label = f"{100 * level:g}% of simulations"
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
        ax.bar(x, upper - lower, 0.7, lower, color=PALE, label=f"{100 * level:g}% of simulations")
        ax.axhline(0.0, color=ACCENT, label="their median")
        ax.set_ylabel("standard deviations from the median")
        ax.use_sticky_edges = False
    ax.plot(x, observed, "o", color=INK, ms=4, label="data")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
