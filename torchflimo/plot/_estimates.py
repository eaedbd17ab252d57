"""Estimates over many data sets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._results import Draws, Fit, Result, require
from ._canvas import (
    ACCENT,
    INK,
    PALE,
    Names,
    array,
    chosen,
    legend,
    panels,
    plain,
    remark,
    true_values,
    whole_ticks,
)
from ._fit import bin_edges

_MOST_INTERVALS = 40


def estimates(
    result: Fit | Draws,
    names: Names = None,
    *,
    kind: str | None = None,
    labels: Sequence[Any] | None = None,
    truth: Any = None,
    level: float = 0.95,
    axes: Any = None,
) -> np.ndarray:
    """Plot every data set's estimate, a panel for each parameter. Returns the axes (len(names),).

    Args:
        result: a fit, or draws, whose medians are shown.
        names: the parameters; by default all that are not fixed.
        kind: "intervals" (the default up to 40 data sets) or "histogram".
        labels: the D data sets' names; by default the index of pandas data.
        truth: values to mark: (p,), (D, p) or a dictionary by name.
        level: of the intervals.
    """
    require(result, Result, "batch_infer or batch_sample")
    result = result._batched()
    columns, true = chosen(result, names), true_values(truth, result)
    values = array(result.quantile(0.5) if isinstance(result, Draws) else result.estimate)
    intervals, n_datasets = array(result.interval(level)), len(values)
    kind = kind or ("intervals" if n_datasets <= _MOST_INTERVALS else "histogram")
    if kind not in ("intervals", "histogram"):
        raise ValueError(f"kind must be 'intervals' or 'histogram', not {kind!r}.")
    labels = result._index if labels is None else labels
    if labels is not None and len(labels) != n_datasets:
        raise ValueError(f"There are {len(labels)} labels for {n_datasets} data sets.")

    height = 2.7 if kind == "histogram" else float(np.clip(1.2 + 0.16 * n_datasets, 2.2, 8.0))
    axes = panels(axes, len(columns), (3.2, height))
    for ax, column in zip(axes, columns, strict=True):
        if kind == "histogram":
            histogram(ax, values[:, column], true[:, column])
        else:
            _intervals(ax, values[:, column], intervals[:, column], true[:, column], level)
            _name_rows(ax, labels, n_datasets, first=ax is axes[0])
        ax.set_xlabel(plain(result.names[column]))
    legend(axes[0], 2)
    return axes


def histogram(ax: Axes, values: np.ndarray, true: np.ndarray) -> None:
    found, remarks = values[np.isfinite(values)], []
    if len(found) < len(values):
        remarks.append(f"{len(values) - len(found):,} of {len(values):,} failed")
    if len(found):
        counts, edges = np.histogram(found, bin_edges(found))
        ax.stairs(counts, edges, fill=True, fc=PALE, ec=ACCENT, lw=1.2)
        if hidden := len(found) - counts.sum():
            remarks.append(f"{hidden:,} off the axis")
        if np.isfinite(true).all() and np.ptp(true) > 0:
            ax.stairs(np.histogram(true, edges)[0], edges, color=INK, ls="--", label="truth")
    if np.ptp(true) == 0:
        ax.axvline(true[0], color=INK, ls="--", label="truth")
    ax.set_ylabel("data sets")
    whole_ticks(ax.yaxis)
    remark(ax, ", ".join(remarks))


def _intervals(
    ax: Axes, values: np.ndarray, intervals: np.ndarray, true: np.ndarray, level: float
) -> None:
    rows, across = np.arange(len(values)), ax.get_yaxis_transform()
    bounded = np.isfinite(intervals).all(1)
    if bounded.any():
        ax.hlines(
            rows[bounded], *intervals[bounded].T, color=ACCENT, label=f"{100 * level:g}% interval"
        )
    if (endless := np.isinf(intervals).any(1)).any():
        ax.hlines(rows[endless], 0, 1, ACCENT, ":", transform=across, label="not identified")
    ax.plot(values, rows, "o", color=INK, ms=3.5)
    if np.ptp(true) == 0:
        ax.axvline(true[0], color=INK, ls="--", lw=1, label="truth")
    elif np.isfinite(true).any():
        ax.plot(true, rows, "x", color=INK, ms=5, label="truth")
    failed = rows[np.isnan(values)]
    if len(values) > _MOST_INTERVALS and len(failed):
        remark(ax, f"{len(failed):,} of {len(values):,} failed")
        return
    for row in failed:
        ax.text(0.02, row, "failed", transform=across, va="center", size="small", style="italic")


def _name_rows(ax: Axes, labels: Sequence[Any] | None, n_datasets: int, first: bool) -> None:
    ax.set_ylim(n_datasets - 0.4, -0.6)
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    if labels is not None:
        step = -(-n_datasets // _MOST_INTERVALS)
        names = [plain(label) for label in list(labels)[::step]]
        ax.set_yticks(range(0, n_datasets, step), names, size="small")
    place = ax.get_subplotspec()
    if first or (place is not None and place.is_first_col()):
        ax.set_ylabel("data set")
    else:
        ax.tick_params(labelleft=False)
