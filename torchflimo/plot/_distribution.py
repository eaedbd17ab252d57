"""Weighted draws: each parameter alone, and in pairs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._results import Draws, require
from ._canvas import (
    ACCENT,
    INK,
    PALE,
    Names,
    array,
    chosen,
    legend,
    new_axes,
    next_line,
    one_dataset,
    panels,
    plain,
    remark,
    true_values,
)

_TAIL = 0.002  # of the weight, at each end, that may lie off the axis
_MOST_PAIRED = 8
_MOST_POINTS = 4000


def marginals(
    draws: Draws,
    names: Names = None,
    *,
    truth: Any = None,
    level: float = 0.95,
    label: str | None = None,
    axes: Any = None,
) -> np.ndarray:
    """Plot each parameter's weighted histogram. Returns the axes (len(names),).

    A further call on the same axes adds its outline in another style.

    Args:
        draws: for one data set.
        names: the parameters; by default all that are not fixed.
        truth: values to mark: (p,) or a dictionary by name.
        level: of the shaded interval.
        label: for the legend.
    """
    require(draws, Draws, "sample")
    draws = one_dataset(draws)
    columns, true = chosen(draws, names), true_values(truth, draws)[0]
    intervals = array(draws.interval(level))
    axes = panels(axes, len(columns))
    for ax, column in zip(axes, columns, strict=True):
        _marginal(ax, draws, column, true[column], intervals[column], level, label)
        ax.set(xlabel=plain(draws.names[column]), ylabel="density")
    legend(axes[0], 2)
    remark(axes[0], (f"{label}: " if label else "") + _account(draws))
    return axes


def pairs(
    draws: Draws, names: Names = None, *, truth: Any = None, level: float = 0.95, axes: Any = None
) -> np.ndarray:
    """Plot marginals on the diagonal and pairs below it. Returns the axes (len(names), len(names)).

    A point's area is its weight. The arguments are those of `marginals`.
    """
    require(draws, Draws, "sample")
    draws = one_dataset(draws)
    columns, true = chosen(draws, names, _MOST_PAIRED), true_values(truth, draws)[0]
    intervals, count = array(draws.interval(level)), len(columns)
    if axes is None:
        axes = new_axes(count, count, (max(1.9, 5.2 / count),) * 2, sharex="col")
    axes = panels(axes, count * count).reshape(count, count)
    theta, weights = _counted(draws)
    if len(weights) > _MOST_POINTS:
        theta, weights = array(draws.resample(_MOST_POINTS)), np.ones(_MOST_POINTS)
    area = min(20.0, 5000 / max(len(weights), 1)) * len(weights) * weights / weights.sum()

    for index, column in enumerate(columns):
        diagonal = axes[index, index]
        _marginal(diagonal, draws, column, true[column], intervals[column], level, None)
        diagonal.set_yticks([])
        axes[-1, index].set_xlabel(plain(draws.names[column]))
        axes[index, 0].set_ylabel(plain(draws.names[column]) if index else "density")
    limits = [diagonal.get_xlim() for diagonal in axes.diagonal()]  # before points stretch them
    for row, column in np.ndindex(count, count):
        ax, across, up = axes[row, column], columns[column], columns[row]
        if column > row:
            ax.set_axis_off()
        elif column < row:
            ax.scatter(*theta.T[[across, up]], area.clip(max=200), ACCENT, alpha=0.45, lw=0)
            ax.plot(true[across], true[up], "P", color=INK, mec="white", ms=9)
            ax.set(xlim=limits[column], ylim=limits[row])
            ax.tick_params(labelleft=column == 0)
    corner = axes[0, -1]
    handles, labels = axes[0, 0].get_legend_handles_labels()
    title = _account(draws).replace(", ", "\n")
    corner.legend(handles, labels, title=title, loc="upper right", frameon=False, alignment="left")
    return axes


def _counted(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The draws (n, p) that have weight, and their weights (n,)."""
    weights = array(draws.weights)
    return array(draws.theta)[weights > 0], weights[weights > 0]


def _marginal(
    ax: Axes,
    draws: Draws,
    column: int,
    true: float,
    interval: np.ndarray,
    level: float,
    label: str | None,
) -> None:
    theta, weights = _counted(draws)
    if len(weights):
        start, stop = array(draws.interval(1 - 2 * _TAIL)[column])
        margin = 0.5e-3 * (abs(stop) or 1.0) if stop - start <= 1e-12 * abs(stop) else 0.0
        count = int(np.clip(2.5 * float(draws.ess) ** (1 / 3), 5, 60))
        edges = np.linspace(start - margin, stop + margin, count + 1)
        density = np.histogram(theta[:, column], edges, weights=weights)[0] / np.diff(edges)
        style = next_line(ax, "marginal")
        if style["color"] == ACCENT:
            inner = np.clip(edges, *interval)
            ax.stairs(density, inner, fill=True, color=PALE, label=f"{100 * level:g}% interval")
        ax.stairs(density, edges, lw=1.4, label=label, **style)
    if np.isfinite(true):
        ax.axvline(true, color=INK, lw=1.2, label="truth")


def _account(draws: Draws) -> str:
    total, failed = len(draws.status), int((~draws.converged).sum())
    parts = [f"{total:,} draws", *[f"{failed:,} failed"] * (failed > 0)]
    if round(ess := float(draws.ess)) < total - failed:
        parts.append(f"effective size {ess:,.0f}")
    return ", ".join(parts)
